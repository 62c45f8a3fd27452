"""The two solvers of `Obstacle`: their options, and their measure of the error."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch

from torchlr import LinearSolver, LowRankTensor, Obstacle
from torchlr.solvers.optimization.interior_point import barrier, by_fibres
from torchlr.solvers.optimization.interior_point.bounds import Bounds, rms
from torchlr.solvers.optimization.interior_point.exact import ExactSolves
from torchlr.solvers.optimization.options import CrossOptimizer, cross_solver_of, linear_solver_of
from torchlr.solvers.reciprocal import RECIPROCAL_METHODS
from torchlr.toolkit import (
    Check,
    Estimate,
    Iterate,
    ModelOnGrid,
    Restart,
    SobolPoints,
    Stream,
    Truncation,
    as_tensor,
    checks,
    fibres,
    max_rank,
    sequential_check,
)

_CROSS = "cross-of-exact-solves"
_LEAST_SOLVES = 128  # The fewest exact solves that check an iterate.


@dataclass(frozen=True, kw_only=True)
class _ObstacleOptimizer(CrossOptimizer):
    """The check of the iterates, which both methods share."""

    statement: ClassVar[type] = Obstacle
    measure: ClassVar[str] = "error"

    def __post_init__(self) -> None:
        checks.integer("max_evaluations", self.max_evaluations, minimum=4 * _LEAST_SOLVES)
        super().__post_init__()

    def _barrier_methods(self, fibrewise: bool) -> barrier.Methods | None:
        """The solvers for the barrier method, or None to run the cross of exact solves instead."""
        return None

    @torch.no_grad()
    def iterate(self, problem: Obstacle, *, format: str, x0: Any) -> Iterator[Iterate]:
        """Feasible tensors, each with its error on fresh solves or by the duality gap."""
        bounds = Bounds(problem, format, self.seed)
        load = as_tensor(problem.load, problem.operator.shape, format)
        start = _start(x0, problem, bounds, format)
        goal = Truncation(self.tol, self.max_rank, self.seed)
        exact, noise = self._exact(problem), 100 * torch.finfo(problem.load.dtype).eps
        methods = self._barrier_methods(exact is not None)
        if methods is None:
            if exact is None:
                raise ValueError(
                    "cross-of-exact-solves needs an operator with parameters, which is diagonal in "
                    'each of them: use solver="interior-point" with method="barrier"'
                )
            method = _CROSS
            cross_solver = cross_solver_of(self.cross_solver)
            candidates = by_fibres.iterates(exact, cross_solver, bounds, load, start, goal, noise)
        else:
            method = "interior-point"
            resumed = x0.state["barrier"] if isinstance(x0, Restart) else None
            candidates = barrier.BarrierMethod(
                problem, bounds, load, methods, goal, certify=exact is None
            ).iterates(start, resumed)
        streams = Stream(self.seed, "checks")
        for candidate in candidates:
            y, slack, certain = _feasible(candidate.y, bounds, noise)
            error, spread = (
                _error(problem, exact, y, self.tol, streams.spawn())
                if exact
                else (candidate.bound, None)
            )
            yield Iterate(
                x=y,
                optimality=error,
                error=spread,
                rank=max_rank(y),
                evaluations=exact.evaluations if exact else None,
                restart=Restart(y, {"barrier": candidate.barrier}),
                details=partial(
                    _details,
                    problem,
                    load,
                    y,
                    slack,
                    certain,
                    barrier=candidate.barrier,
                    method=method,
                ),
            )

    def _exact(self, problem: Obstacle) -> ModelOnGrid | None:
        """The solver of single fibres, if the operator does not couple them."""
        A = problem.operator
        if A.coupled_mode is not None or len(A.shape) < 2:
            return None
        return ModelOnGrid(
            ExactSolves(problem, min(self.tol / 1000, 1e-6)),
            A.shape[1:],
            name="the obstacle solver",
            executor=self.executor,
            max_evaluations=self.max_evaluations,
        )


@dataclass(frozen=True, kw_only=True)
class CrossOfExactSolves(_ObstacleOptimizer):
    """Solves `Obstacle` by a cross of the exact solutions at single points of the grid.

    The operator must be diagonal in the parameters. An active set method solves the single
    problems, and the tensor that joins them is moved inside the bounds. `tol` bounds the relative
    error in the norm of the mass matrix, in the root mean square over the grid, as fresh exact
    solves measure it, with twice their standard error.

    Attributes:
        max_iterations: the most steps to take.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
        tol: the relative error to reach, as described above.
        max_rank: a cap on the ranks, which wins over the tolerance.
        max_evaluations: the most exact solves.
        seed: fixes the random numbers. No global generator is used.
        executor: runs the exact solves.
        cross_solver: the name of the method of the crosses, or an instance.
    """


@dataclass(frozen=True, kw_only=True)
class InteriorPoint(_ObstacleOptimizer):
    """Solves `Obstacle` by a barrier method on the tensor, or by `CrossOfExactSolves`.

    The result's `method` and its message say which ran. Where single problems can be solved
    exactly, `tol` and the other options are as for `CrossOfExactSolves`. Elsewhere `tol` bounds the
    relative error in the energy norm, by the duality gap. The ranks grow as the barrier falls, so
    on a large problem the barrier method reaches errors of a few thousandths, and no less.

    It is Algorithm 2 of Garreis and Ulbrich, "Constrained optimization with low-rank tensors and
    applications to parametric problems with PDEs", with these departures:

    - The reciprocal of the slack and its square come from crosses, unless `reciprocal` is given.
    - After a reduction of the barrier, the Hessian keeps the old one. The step is then the tangent
      of the central path, and the barrier can be halved in each step. The paper's factor is 0.65.
    - The paper shortens the whole step to 0.8 of the way to the bound. Here only the spatial
      indices that would go further are held back, and a line search checks that the step descends.
    - The start and the first barrier follow from the problem's scale. The ranks follow from
      tolerances, where the paper fixes them, and the run ends by a check of the error.
    - There may be two bounds.

    Attributes:
        max_iterations: the most steps to take.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
        tol: the relative error to reach, as described above.
        max_rank: a cap on the ranks, which wins over the tolerance.
        max_evaluations: the most exact solves.
        seed: fixes the random numbers. No global generator is used.
        executor: runs the exact solves.
        cross_solver: the name of the method of the crosses, or an instance.
        method: "barrier" or "cross-of-exact-solves". "auto" takes the cross, unless the operator
            couples the parameters, or `linear_solver` or `reciprocal` is given.
        linear_solver: that of the barrier method's Newton steps, by default AMEn.
        reciprocal: a method of `lr.reciprocal`. The paper has "newton-schulz", and "solve" where
            that fails. Their errors are checked without sampling, which is slow at high ranks.
    """

    method: str = "auto"
    linear_solver: str | LinearSolver | None = None
    reciprocal: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("method", self.method, ("auto", "barrier", _CROSS))
        linear_solver_of(self.linear_solver or "amen", self.executor)
        if self.reciprocal is not None:
            checks.choice("reciprocal", self.reciprocal, RECIPROCAL_METHODS)
        for name in ("linear_solver", "reciprocal"):
            if self.method == _CROSS and getattr(self, name) is not None:
                raise ValueError(f'{name} has no use in method="{_CROSS}": leave one out')

    def _barrier_methods(self, fibrewise: bool) -> barrier.Methods | None:
        asked = self.method == "barrier" or self.linear_solver or self.reciprocal
        if self.method == _CROSS or (fibrewise and not asked):
            return None
        linear = linear_solver_of(self.linear_solver or "amen", self.executor)
        return barrier.Methods(linear, cross_solver_of(self.cross_solver), self.reciprocal)


def _start(x0: Any, problem: Obstacle, bounds: Bounds, format: str) -> LowRankTensor | None:
    if x0 is None:
        return None
    shape = problem.operator.shape
    if isinstance(x0, Restart):
        return as_tensor(x0.x, shape, format)
    start = as_tensor(checks.tensor("x0", x0, shape).detach(), shape, format)
    for side, slack in zip(bounds.sides, bounds.slacks(start)[0], strict=True):
        if slack.min() < -1e-12 * rms(start):
            where = "below the lower bound" if side.sign > 0 else "above the upper bound"
            raise ValueError(
                f"x0 is infeasible: at the spatial index {int(slack.argmin())} it is "
                f"{-slack.min():.3g} {where}"
            )
    return start


def _feasible(y: LowRankTensor, bounds: Bounds, noise: float) -> tuple[LowRankTensor, float, bool]:
    """Repair y until a new search finds no violation. It may find some that the repair missed.

    Returns y, its smallest slack, and whether the search saw all entries.
    """
    slack, certain = bounds.least(y)
    while slack < -noise * rms(y):
        y = bounds.repaired(y, noise * rms(y))
        slack, certain = bounds.least(y)
    return y, slack, certain


def _error(
    problem: Obstacle, exact: ModelOnGrid, y: LowRankTensor, tol: float, stream: Stream
) -> Estimate:
    """The relative error on fresh solves."""
    whole, points = math.prod(exact.shape) <= _LEAST_SOLVES, SobolPoints(len(exact.shape), stream)
    indices = np.zeros((0, len(exact.shape)), np.int64)

    def sample(count: int) -> Check:
        nonlocal indices
        if whole:
            indices, _ = exact.measure.enumerate(len(exact.shape))
        else:
            added = exact.measure.quantiles(points.draw(count - len(indices)))
            indices = np.vstack([indices, added])
        solutions = exact.at(indices).T
        differences = fibres(y, indices).T - solutions
        errors, sizes = ((v * (problem.mass @ v)).sum(0).numpy() for v in (differences, solutions))
        return Check.of(errors, sizes if sizes.any() else 1 + sizes, len(errors) * whole)

    most = max(_LEAST_SOLVES, min(4 * _LEAST_SOLVES, exact.remaining // 2))
    return sequential_check(
        sample, tol, first=_LEAST_SOLVES, least=_LEAST_SOLVES, most=most
    ).estimate


def _details(
    problem: Obstacle,
    load: LowRankTensor,
    y: LowRankTensor,
    slack: float,
    certain: bool,
    **more: Any,
) -> dict[str, Any]:
    found = "every entry is feasible" if certain else "no violation found"
    caveat = "" if slack >= 0 else " up to rounding"
    ran = "a cross of exact solves" if more["method"] == _CROSS else "the barrier method"
    return more | {
        "objective": float(problem.operator.bilinear(y, y) / 2 - y.dot(load)),
        "slack": slack,
        "note": f"{ran} ran; {found}{caveat}, with a least slack of {slack:.2e}",
    }
