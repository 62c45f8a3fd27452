"""`evolve` under the law of some parameters."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchlr.drivers.evolution_run import Trajectory
from torchlr.drivers.parametric import hidden_variation
from torchlr.drivers.solution import Status
from torchlr.drivers.verdict import with_caveats
from torchlr.linalg.exponential import BlowUp
from torchlr.linalg.truncation import Truncation
from torchlr.models.fields import as_tensor
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.joint import Parameters
from torchlr.pdes.trajectories import Trajectories
from torchlr.pdes.transient_equation import TransientEquation
from torchlr.pdes.under_law import refined
from torchlr.registry import FORMATS
from torchlr.sampling.edges import Edges
from torchlr.tensors.interface import LowRankTensor
from torchlr.watching import tallied

_ROUNDING = 0.05  # The share of the tolerance for rounding each state by itself.


@torch.no_grad()
def evolved_under_law(
    parameters: Parameters,
    given: Mapping[str, Any],
    times: tuple[float, ...],
    goal: Truncation,
    options: Mapping[str, Any],
) -> Trajectory:
    """If the solution blows up at some point, the result has the times before that."""
    start = time.perf_counter()
    with tallied() as solves:
        try:
            found = _evolved(parameters, given, times, goal, dict(options))
        except BlowUp as error:
            cause = f"the solution blows up before the time {error.time:.6g}, {error.__notes__[0]}"
            remedy = (
                "check the sign of A, as the equation is M x′ = A x + f, and whether a coefficient "
                "may turn negative under the law"
            )
            if len(earlier := tuple(t for t in times if t < error.time)) < 2:
                raise ValueError(f"{cause}: {remedy}") from None
            found = evolved_under_law(parameters, given, earlier, goal, options)
            if found.status is not Status.UNBOUNDED:
                known = f"The {len(earlier)} states so far have an error of {found.error:.2e}"
                message = f"evolve stopped, as {cause}: {remedy}. {known}"
                found = replace(found, status=Status.UNBOUNDED, message=message)
    work = {"seconds": time.perf_counter() - start, "full_solves": sum(solves)}
    return replace(found, stats={**found.stats, **work})


def _evolved(
    parameters: Parameters,
    given: Mapping[str, Any],
    times: tuple[float, ...],
    goal: Truncation,
    options: dict[str, Any],
) -> Trajectory:
    FORMATS.get(format := options.pop("format", "tt"))
    equation = TransientEquation(parameters, given, np.array(times), goal.rtol)
    pde = Trajectories(equation, options | {"seed": goal.seed, "max_rank": goal.max_rank})
    rtol, loss = (1 - _ROUNDING) * goal.rtol, _ROUNDING * min(goal.rtol, 0.1)
    found, grid, check, _, stop, _ = refined(pde, pde, pde.exact, pde.at_edges, rtol, goal.seed)
    keeps_total = equation.start is not None and equation.keeps_total(Edges(grid).points)
    weights = dict(enumerate(grid.weights, start=1))
    states = [pde.at(found.x, k).round(rtol=loss, weights=weights) for k in range(len(times))]
    deviations = [_deviation(grid, x) for x in states]
    states = [_in_full(equation, pde, x, k, keeps_total) for k, x in enumerate(states)]
    margin = check.bound / (check.value or 1.0)
    errors = [float(error) * margin + loss for error in check.values]
    errors[0] *= equation.start is None
    measured = f"{max(errors):.2e}, against exact trajectories under the law"
    message = f"evolve converged: the error is at most {measured}"
    if stop is not None:
        message = f"evolve stopped at an error of {measured}, for rtol={goal.rtol:.2e}, {stop}"
    results = tuple(as_tensor(x, x.shape, format) for x in states)
    stats = {"max_rank": found.stats["max_rank"], "basis": pde.rank}
    path = Trajectory(
        x=results[-1],
        times=times,
        states=results,
        errors=tuple(errors),
        grid=grid,
        status=Status.CONVERGED if stop is None else stop.status,
        message=message,
        residual=max(errors),
        error=max(errors),
        iterations=found.iterations,
        history=found.history,
        evaluations=pde.exact_runs,
        method=found.method,
        computed_in="tt",
        stats=stats | {"conserved": ("total",) * keeps_total, "warnings": ()},
    )
    if stop is not None:
        return path
    hidden = hidden_variation(check.value, max(deviations), goal.rtol)
    return with_caveats(path, [*hidden, *equation.lag_warnings(goal.rtol, goal.seed)])


def _deviation(grid: ParameterGrid, x: LowRankTensor) -> float:
    return math.sqrt(float(grid.variance(x).sum()) / (float(grid.mean_square(x).sum()) or 1.0))


def _in_full(
    equation: TransientEquation, pde: Trajectories, x: LowRankTensor, k: int, keeps_total: bool
) -> LowRankTensor:
    """A total is restored by an orthogonal projection, which can only lower the error."""
    basis = torch.from_numpy(pde.sizes[k] * pde.basis).to(x.dtype)
    x = x._map_mode(0, basis.__matmul__)
    if equation.start is None or (k and not keeps_total):
        return x
    start = equation.start.to(x.dtype)
    if not k:
        return as_tensor(start, x.shape)
    weights = torch.from_numpy(equation.mass.sum(0)).to(x.dtype)
    along = weights.conj() / weights.norm() ** 2
    without = x._map_mode(0, lambda columns: columns - torch.outer(along, weights @ columns))
    return without + as_tensor(along * (weights @ start), x.shape)
