"""A PDE's solution under the law of its parameters: the loop over grids, and its surrogate."""

import math
import time
from collections.abc import Callable
from dataclasses import fields, replace
from functools import cache, partial
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchlr.drivers import resonance
from torchlr.drivers.decay import between_nodes
from torchlr.drivers.gridding import finer_grid, first_grid
from torchlr.drivers.parametric import hidden_variation
from torchlr.drivers.solution import Solution, Status
from torchlr.drivers.verdict import Stop, with_caveats
from torchlr.linalg.arrays import Array, Indices, abs_square, double
from torchlr.linalg.streams import Stream
from torchlr.parameters.families import Family
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.joint import Parameters
from torchlr.parameters.marginal import MarginalGrid
from torchlr.pdes.law_check import MOST_SOLVES, LawCheck
from torchlr.sampling.check import Check
from torchlr.sampling.edges import Edges
from torchlr.sampling.samples import Samples
from torchlr.surrogates.failures import Failures
from torchlr.surrogates.surrogate import Form, Surrogate
from torchlr.tensors.interface import LowRankTensor

# The share of the tolerance for the solution at the nodes, and again for its interpolation. They
# add in squares, and leave a margin for the check's own error.
_SHARE = 0.5
# If solutions are cheap: the grid's share of its usual error, and the most solves of a check.
_CHEAP = 0.5, 64
_DETERMINANTS = 8  # The corners, and the other points, at which a resonance is looked for.
_MOST_FAILURES = 3  # The checks that may fail in a row without a clear gain.
_ROUGH = "the solution may jump or be unbounded in the parameters' range: narrow it, or loosen rtol"
_SPOILT = 0.03  # An error above this is reason to look for a resonance.

Exact = Callable[[Tensor], Tensor]
Solver = Callable[[ParameterGrid, float, float], Solution]
"""Solves on a grid, to a tolerance, given the seconds that were spent before."""


class Unknowns(Protocol):
    """What is solved for. `kinds` and `floors` are as for a `LawCheck`, and the `operator` is one
    that may have a resonance. It is `cheap` if a finer solution costs less than a long check."""

    @property
    def cheap(self) -> bool: ...
    @property
    def parameters(self) -> Parameters: ...
    @property
    def operator(self) -> Family | None: ...
    @property
    def kinds(self) -> Indices: ...
    @property
    def floors(self) -> Array | None: ...

    def parts(self, x: LowRankTensor) -> list[LowRankTensor]:
        """Tensors that the grid has to resolve, each beside its own size."""


class Refined(NamedTuple):
    """The last solution with its grid and its check, and why it fell short, if it did."""

    found: Solution
    grid: ParameterGrid
    check: Check
    law: LawCheck
    stop: Stop | None
    seconds: float


def under_law(pde: Unknowns, solver: Solver, exact: Exact, rtol: float, seed: int) -> Surrogate:
    known: list[Tensor] = []

    def at_edges(points: Tensor) -> Tensor:
        known[:] = known or [exact(points)]
        return known[0]

    found, grid, check, law, stop, seconds = refined(pde, solver, exact, at_edges, rtol, seed)
    return _judged(_surrogate(found, grid, check, law, seconds), rtol, stop)


def refined(
    pde: Unknowns, solver: Solver, exact: Exact, at_edges: Exact, rtol: float, seed: int
) -> Refined:
    """Solve on grids that grow as the solution's coefficients ask, until `exact` solves at fresh
    points of the law agree with it. `at_edges` always gets the same points."""
    grid, start = first_grid(pde.parameters._independent), time.perf_counter()
    streams, joint = Stream(seed, "law"), _under(pde.parameters, grid)
    resonant, edges = cache(partial(_resonance, pde, joint, seed)), Edges(joint).points
    aim, errors = _SHARE * rtol, list[float]()
    slack, most = _CHEAP if pde.cheap else (1.0, MOST_SOLVES)
    while True:
        found = solver(grid, aim, time.perf_counter() - start)
        parts = pde.parts(found.x)
        coarseness = between_nodes(grid, parts, math.inf).error
        finer = finer_grid(grid, parts, slack * aim)
        # A solver that has stagnated may do better on a better operator, and is tried again.
        limited = not found.converged and found.status is not Status.STAGNATED
        stop = Stop("on its grid", found.message, found.status) if limited else None
        if not limited and (coarseness > _SPOILT or not found.converged):
            stop = resonant()
        if finer is not None and coarseness > slack * rtol and stop is None:
            grid = finer
            continue
        joint = _under(pde.parameters, grid)
        law = LawCheck(
            joint, found.x, pde.kinds, exact, at_edges(edges), streams.spawn(), pde.floors
        )
        errors.append((check := law.sequential(rtol, most)).value)
        if check.bound <= rtol and limited:
            stop = None
        elif check.bound > rtol and stop is None and _is_stalled(errors):
            remedy = _ROUGH if found.converged else found.message
            stop = resonant() or Stop(f"on {max(grid.shape)} nodes", remedy)
        if stop is not None or check.bound <= rtol:
            return Refined(found, joint, check, law, stop, time.perf_counter() - start)
        aim /= 2
        grid = finer_grid(grid, parts, slack * aim, least=int(finer is None)) or grid


def _under(parameters: Parameters, grid: ParameterGrid) -> ParameterGrid:
    """The grid with the joint laws that its nodes do not know of."""
    return MarginalGrid._of_rules(grid._rules, parameters) if parameters._joints else grid


def _is_stalled(errors: list[float]) -> bool:
    return len(errors) > _MOST_FAILURES and errors[-1] > errors[-1 - _MOST_FAILURES] / 2


def _resonance(pde: Unknowns, grid: ParameterGrid, seed: int) -> Stop | None:
    if pde.operator is None:
        return None
    inside = Samples(grid, _DETERMINANTS, seed, "resonance", continuous=True).points
    tried = torch.cat([resonance.corners(grid, _DETERMINANTS, seed), inside])
    if (point := resonance.singular_point(pde.operator, grid, grid._centre, tried)) is None:
        return None
    return Stop(f"as {resonance.described(grid, point)}", resonance.REMEDY)


def _judged(found: Surrogate, rtol: float, stop: Stop | None) -> Surrogate:
    measured = f"{found.residual:.2e}, against exact solves under the law"
    if stop is not None:
        message = f"solve stopped at an error of {measured}, for rtol={rtol:.2e}, {stop}"
        return replace(found, status=stop.status, message=message)
    message = f"solve converged: the error is {measured}"
    found = replace(found, status=Status.CONVERGED, message=message)
    variance = float(found.variance().sum())
    deviation = math.sqrt(variance / (variance + float(abs_square(found.mean()).sum()) or 1.0))
    return with_caveats(found, hidden_variation(found.residual, deviation, rtol))


def _surrogate(
    found: Solution, grid: ParameterGrid, check: Check, law: LawCheck, seconds: float
) -> Surrogate:
    train = found.x.detach().to("cpu", double(found.x.dtype))._train()
    zeros = torch.zeros(len(law.errors), dtype=torch.float64, device="cpu")
    # The check has looked into the tails, so no statistic counts as an extrapolation.
    extremes = torch.stack([zeros - 1e300, zeros + 1e300])
    given: dict[str, Any] = {field.name: getattr(found, field.name) for field in fields(Solution)}
    stats = {"seconds": seconds, "max_rank": found.stats["max_rank"], "error_bound": check.bound}
    given |= {"residual": check.value, "error": check.value, "stats": stats}
    given["evaluations"] = len(check.terms)
    return Surrogate(
        **given,
        grid=grid,
        failures=Failures.none(len(grid.shape)),
        _form=Form(train, zeros, 1 + zeros, torch.from_numpy(law.errors), extremes),
        _residuals=None if train.dtype.is_complex else law.residuals,  # They serve only tails.
    )
