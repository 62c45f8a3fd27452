"""A `Parametric` statement for an optimiser that needs a grid: it is solved on ever finer ones."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.drivers.base import choose_solver
from torchlr.drivers.gridding import Gridding, finer_grid, first_grid
from torchlr.drivers.optimizer import Optimizer
from torchlr.drivers.solution import Solution, Status
from torchlr.drivers.verdict import amended
from torchlr.linalg.streams import Stream
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.parametric import Parametric
from torchlr.sampling.check import Check
from torchlr.sampling.samples import Samples
from torchlr.statements.linear_control import LinearControl
from torchlr.tensors.interface import LowRankTensor

_RTOL = 1e-3  # By default, the solutions on two grids have to agree to this.
_SOLVER_SHARE = 1 / 3  # The share of the tolerance that the solution on each grid may take.
_DATA_SHARE = 0.03  # The share that approximating the operator or a vector may take.
_SAMPLES = 512


def tolerances(optimizer: Optimizer, problem: Any) -> tuple[Optimizer, float]:
    """The optimiser for each grid, and the `rtol` to which two of its solutions have to agree."""
    if isinstance(problem, LinearControl):  # Its `tol` is no relative error.
        return optimizer, _RTOL
    tol: float = getattr(optimizer, "tol", _RTOL)
    is_default = tol is getattr(type(optimizer), "tol", tol)
    rtol = max(tol, _RTOL) if is_default else tol
    if tol > _SOLVER_SHARE * rtol:
        optimizer = choose_solver("solver", optimizer, Optimizer, tol=_SOLVER_SHARE * rtol)
    return optimizer, rtol


def under_law(
    problem: Any, run: Callable[[Any, int, float], Solution], rtol: float, seed: int
) -> Solution:
    """Solve until the solutions on two grids agree to `rtol`, at points of the law, and return the
    finer one. Their nodes differ, so each is checked where it was not computed.

    Args:
        run: solves a statement on a grid. It also gets the number of that grid, and the seconds
            that were spent before.
    """
    grid, start = first_grid(problem.operator.parameters), time.perf_counter()
    gridding = Gridding(problem.operator._as_matrices("operator"), grid, seed)
    samples = Stream(seed, "finer grids")
    last: tuple[Solution, ParameterGrid] | None = None
    for number in range(100):
        stated = problem._on(grid, partial(_converted, gridding, grid, _DATA_SHARE * rtol))
        found = run(stated, number, time.perf_counter() - start)
        evaluations = (found.evaluations or 0) + (last[0].evaluations or 0 if last else 0)
        stats = {"grid": grid, "seconds": time.perf_counter() - start}
        found = amended(found, evaluations=evaluations, stats={**found.stats, **stats})
        if not found.converged:
            return found
        change = np.inf if last is None else _change(last, (found, grid), samples)
        measured = f"under the law, a coarser grid's solution differs by {change:.1e}"
        if change <= rtol:
            return amended(found, message=f"{found.message}; {measured}")
        tensors = [found.x] if isinstance(found.x, LowRankTensor) else []
        finer = finer_grid(grid, tensors, rtol / 2, least=max(1, min(grid.shape) // 3))
        if finer is None:
            break
        last, grid = (found, grid), finer
    if all(rule.complete for rule in grid._rules):
        return found
    message = (
        f"{found.message}. But {measured}, and {max(grid.shape)} nodes are the most: loosen tol"
    )
    return amended(found, status=Status.STAGNATED, message=message)


def _converted(gridding: Gridding, grid: ParameterGrid, rtol: float, name: str, value: Any) -> Any:
    if not isinstance(value, Parametric):
        return value
    if name == "operator":
        return gridding.operator(value._as_matrices(name), grid, rtol)
    return gridding.tensor(value._family, grid, rtol, load=name == "load")


def _change(
    coarse: tuple[Solution, ParameterGrid], fine: tuple[Solution, ParameterGrid], stream: Stream
) -> float:
    """A bound on the relative root mean square difference."""

    def values(solution: Solution, grid: ParameterGrid) -> Tensor:
        if not isinstance(solution.x, LowRankTensor):
            return torch.as_tensor(solution.x, device="cpu").double().expand(_SAMPLES, -1)
        x = solution.x.to("cpu", torch.float64)
        return Samples(grid, _SAMPLES, stream=stream, continuous=True).values(x)

    before, after = values(*coarse), values(*fine)
    errors, sizes = (rows.square().sum(1).numpy() for rows in (after - before, after))
    return Check.of(errors, sizes).bound
