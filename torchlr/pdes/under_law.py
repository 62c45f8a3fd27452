"""The state or the adjoint of a linear PDE, as a surrogate under the law of its parameters."""

import math
import time
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from torchlr.drivers import resonance
from torchlr.drivers.decay import between_nodes
from torchlr.drivers.gridding import finer_grid, first_grid
from torchlr.drivers.parametric import hidden_variation
from torchlr.drivers.solution import Solution, Status
from torchlr.drivers.verdict import with_caveats
from torchlr.linalg.arrays import Array
from torchlr.linalg.streams import Stream
from torchlr.parameters.grid import ParameterGrid
from torchlr.pdes.fields import Fields
from torchlr.pdes.law_check import LawCheck
from torchlr.sampling.check import Check
from torchlr.sampling.samples import Samples
from torchlr.surrogates.failures import Failures
from torchlr.surrogates.surrogate import Form, Surrogate

# The shares of the tolerance for the solution at the nodes, and for its interpolation. They add in
# squares, and leave a margin for the check's own error.
_AT_NODES = _BETWEEN = 0.5
_MOST_FAILURES = 3  # The checks that may fail in a row without a clear gain.
_SPOILT = 0.03  # An error above this is reason to look for a resonance.

Solver = Callable[[ParameterGrid, float, float], Solution]
"""Solves on a grid, to a tolerance, given the seconds that were spent before."""


def under_law(
    pde: Fields, solver: Solver, exact: Callable[[Tensor], Tensor], rtol: float, seed: int
) -> Surrogate:
    """Solve on grids that grow as the solution's coefficients ask, until `exact` solves at fresh
    points of the law agree with it."""
    grid, start = first_grid(pde.parameters), time.perf_counter()
    streams, tightening, errors, searched = Stream(seed, "under the law"), 1.0, [], False
    while True:
        found = solver(grid, _AT_NODES * tightening * rtol, time.perf_counter() - start)
        parts = pde.parts(found.x)
        coarseness = between_nodes(grid, parts, math.inf).error
        finer = finer_grid(grid, parts, _BETWEEN * tightening * rtol)
        stop = None if found.converged or found.status is Status.STAGNATED else found.status
        cause = found.message
        if not (searched or stop) and (coarseness > _SPOILT or not found.converged):
            searched = True
            if (where := _resonance(pde, grid, seed)) is not None:
                stop, cause = Status.STAGNATED, f"{where}: narrow that range, or add damping"
        if finer is not None and coarseness > rtol and not stop:
            grid = finer
            continue
        law = LawCheck(grid, found.x, pde.kinds, exact, streams.spawn())
        check = law.sequential(rtol)
        errors.append(check.value)
        if stop or check.bound <= rtol:
            break
        tightening /= 2
        finer = finer_grid(grid, parts, _BETWEEN * tightening * rtol, least=int(finer is None))
        if len(errors) > _MOST_FAILURES and errors[-1] > errors[-1 - _MOST_FAILURES] / 2:
            stop = Status.STAGNATED
            if found.converged:
                cause = f"grids of up to {max(grid.shape)} nodes do not resolve it: loosen rtol"
            break
        grid = finer or grid
    surrogate = _surrogate(found, grid, check, law.errors, time.perf_counter() - start)
    return _judged(
        surrogate, check, rtol, stop if check.bound > rtol or "singular" in cause else None, cause
    )


def _resonance(pde: Fields, grid: ParameterGrid, seed: int) -> str | None:
    tried = torch.cat(
        [
            resonance.corners(grid, 8, seed),
            Samples(grid, 8, seed, "resonance", continuous=True).points,
        ]
    )
    point = resonance.singular_point(pde.operator, grid, grid._centre, tried)
    return None if point is None else resonance.described(grid, point)


def _judged(
    found: Surrogate, check: Check, rtol: float, stop: Status | None, cause: str
) -> Surrogate:
    measured = f"{check.value:.2e}, against exact solves under the law"
    if stop is not None:
        message = f"solve stopped at an error of {measured}, for rtol={rtol:.2e}: {cause}"
        return replace(found, status=stop, message=message)
    found = replace(
        found, status=Status.CONVERGED, message=f"solve converged: the error is {measured}"
    )
    variance = float(found.variance().sum())
    deviation = math.sqrt(variance / (variance + float(found.mean().square().sum()) or 1.0))
    return with_caveats(found, hidden_variation(check.value, deviation, rtol))


def _surrogate(
    found: Solution, grid: ParameterGrid, check: Check, errors: Array, seconds: float
) -> Surrogate:
    train = found.x.detach().to("cpu", torch.float64)._train()
    zeros = torch.zeros(len(errors), dtype=torch.float64, device="cpu")
    # The check has looked into the tails, so no statistic counts as an extrapolation.
    extremes = torch.stack([zeros - 1e300, zeros + 1e300])
    given: dict[str, Any] = {field.name: getattr(found, field.name) for field in fields(Solution)}
    stats = {"seconds": seconds, "max_rank": found.stats["max_rank"], "error_bound": check.bound}
    given |= {"residual": check.value, "error": check.value, "stats": stats}
    return Surrogate(
        **given | {"evaluations": len(check.terms)},
        grid=grid,
        failures=Failures.none(len(grid.shape)),
        _form=Form(train, zeros, 1 + zeros, torch.from_numpy(errors), extremes),
    )
