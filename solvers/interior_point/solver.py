"""The options of the interior point solver, its measure of the error, and its verdict."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch

from torchlr import checks
from torchlr.linalg.arrays import to_numpy
from torchlr.linalg.truncation import Truncation
from torchlr.models.evaluator import Evaluator, OutOfBudget
from torchlr.models.workers import check_executor
from torchlr.solvers.interior_point import barrier, by_fibres
from torchlr.solvers.interior_point.bounds import Bounds, rms
from torchlr.solvers.interior_point.exact import Fibres
from torchlr.solvers.interior_point.iterate import Iterate
from torchlr.solving.monitor import Monitor, Stall
from torchlr.solving.sampling import SobolPoints
from torchlr.solving.solution import Restart, Solution, Status
from torchlr.solving.solver import LinearSolver, Optimizer, resolve_linear
from torchlr.statements.fields import as_tensor, sample_of
from torchlr.statements.obstacle import Obstacle
from torchlr.tensors.interface import LowRankTensor, check_tensor

_CHECKS = 128


@dataclass(frozen=True, kw_only=True)
class InteriorPoint(Optimizer):
    """Solves `Obstacle`, fibre by fibre where it can, and else by a barrier method on the tensor.

    If the operator is diagonal in the parameters, single obstacle problems are solved exactly, a
    cross joins them, and the result is moved inside the bounds. `tol` then bounds the relative
    error in the norm of the mass matrix, in the root mean square over the grid, as fresh exact
    solves measure it, with twice their standard error.

    For any other operator, or if a `linear_solver` is named, it runs the barrier method of Garreis
    and Ulbrich, "Constrained optimization with low-rank tensors and applications to parametric
    problems with PDEs". Its ranks and condition numbers grow as the barrier falls, so it suits
    small problems or loose tolerances. Without exact solves, `tol` bounds the relative error in the
    energy norm, by the duality gap.

    Attributes:
        max_evaluations: the most exact solves.
        executor: runs them.
    """

    statement: ClassVar[type] = Obstacle

    linear_solver: str | LinearSolver | None = None
    tol: float = 1e-3
    max_rank: int | None = None
    max_evaluations: int = 10**5
    seed: int = 0
    executor: Executor | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_executor(self.executor)
        resolve_linear(self.linear_solver or "amen", self.executor)
        Truncation(checks.number("tol", self.tol), self.max_rank, self.seed)
        checks.integer("max_evaluations", self.max_evaluations, minimum=4 * _CHECKS)

    @torch.no_grad()
    def minimize(self, problem: Obstacle, *, format: str, x0: Any) -> Solution:
        A, like = problem.operator, sample_of(problem._load)
        monitor, bounds = Monitor(self, "error"), Bounds(problem, format, self.seed)
        load, start = as_tensor(problem._load, A.shape, format), _start(x0, problem, bounds, format)
        goal = Truncation(self.tol, self.max_rank, self.seed)
        exact, noise = self._exact(problem), 100 * torch.finfo(like.dtype).eps
        if exact is not None and self.linear_solver is None:
            iterates = by_fibres.iterates(exact, bounds, load, start, goal, noise)
            stall = Stall(4, 0.9)
        else:
            solver = resolve_linear(self.linear_solver or "amen", self.executor)
            resumed = x0.state["barrier"] if isinstance(x0, Restart) else None
            iterates = barrier.iterates(problem, bounds, load, start, solver, goal, resumed)
            stall = Stall(12 if self.max_rank is None else 6, 0.9)

        best: tuple[float, float, Iterate] | None = None
        status = Status.MAX_EVALUATIONS
        try:
            for current in (_feasible(found, bounds, noise) for found in iterates):
                error = bound = current.bound
                if exact:
                    keys = (self.seed, 1 + len(monitor.history), 1)
                    error, bound = _error(problem, exact, current.y, keys)
                restart = Restart(current.y, {"barrier": current.barrier})
                monitor.record(current.y, error, current.y._max_rank(), None, restart)
                if best is None or bound <= best[0]:
                    best = bound, error, current
                stalled = math.isfinite(error) and stall(error)
                if bound <= self.tol or monitor.exhausted or stalled:
                    status = self._status(bound, monitor)
                    break
        except OutOfBudget:
            if best is None:
                raise ValueError(
                    f"max_evaluations={self.max_evaluations} does not suffice to check a result"
                ) from None
        assert best is not None
        _, error, current = best
        return Solution(
            x=current.y.to(like),
            status=status,
            message=self._message(status, error, current.slack, current.certain),
            residual=error,
            iterations=monitor.iterations,
            history=tuple(monitor.history),
            objective=float(current.y._bilinear(A, current.y) / 2 - current.y._dot(load)),
            evaluations=exact.calls if exact else None,
            slack=current.slack,
            barrier=current.barrier,
        )

    def _exact(self, problem: Obstacle) -> Evaluator | None:
        """The solver of single fibres, if the operator does not couple them."""
        A = problem.operator
        if A._coupled_mode() is not None or len(A.shape) < 2:
            return None
        return Evaluator(
            "the obstacle solver",
            Fibres(problem, min(self.tol / 1000, 1e-6)),
            A.shape[1:],
            executor=self.executor,
            max_evaluations=self.max_evaluations,
        )

    def _status(self, bound: float, monitor: Monitor) -> Status:
        if bound <= self.tol:
            return Status.CONVERGED
        if any(step.max_rank >= (self.max_rank or math.inf) for step in monitor.history):
            return Status.MAX_RANK
        return Status.MAX_ITERATIONS if monitor.exhausted else Status.STAGNATED

    def _message(self, status: Status, error: float, slack: float, certain: bool) -> str:
        verdict = "every entry is feasible" if certain else "no violation found"
        caveat = "" if slack >= 0 else " up to rounding"
        found = f"{verdict}{caveat}, with a least slack of {slack:.2e}"
        if status is Status.CONVERGED:
            return f"InteriorPoint converged: the error is {error:.2e}; {found}"
        causes = {
            Status.MAX_RANK: f"at the rank cap max_rank={self.max_rank}: raise it, or loosen tol",
            Status.MAX_EVALUATIONS: f"at max_evaluations={self.max_evaluations}: raise it",
            Status.MAX_ITERATIONS: f"after max_iterations={self.max_iterations}: raise it",
            Status.STAGNATED: "making no more progress: loosen tol",
        }
        return (
            f"InteriorPoint stopped at an error of {error:.2e}, above tol={self.tol:.2e}, "
            f"{causes[status]}; {found}"
        )


def _start(x0: Any, problem: Obstacle, bounds: Bounds, format: str) -> LowRankTensor | None:
    if x0 is None:
        return None
    shape = problem.operator.shape
    if isinstance(x0, Restart):
        return as_tensor(x0.x, shape, format)
    start = as_tensor(check_tensor("x0", x0, shape).detach(), shape, format)
    for side, slack in zip(bounds.sides, bounds.slacks(start)[0], strict=True):
        if slack.min() < -1e-12 * rms(start):
            where = "below the lower bound" if side.sign > 0 else "above the upper bound"
            raise ValueError(
                f"x0 is infeasible: at the spatial index {int(slack.argmin())} it is "
                f"{-slack.min():.3g} {where}"
            )
    return start


def _feasible(iterate: Iterate, bounds: Bounds, noise: float) -> Iterate:
    """Repaired until a search finds no violation. It can find more than the repair's own."""
    y = iterate.y
    slack, certain = bounds.least(y)
    while slack < -noise * rms(y):
        y = bounds.repaired(y, noise * rms(y))
        slack, certain = bounds.least(y)
    return iterate._replace(y=y, slack=slack, certain=certain)


def _error(
    problem: Obstacle, exact: Evaluator, y: LowRankTensor, keys: tuple[int, ...]
) -> tuple[float, float]:
    """The relative error on fresh solves, and the same with two standard errors added."""
    whole = math.prod(exact.shape) <= _CHECKS
    if whole:
        indices = np.indices(exact.shape).reshape(len(exact.shape), -1).T.copy()
    else:
        uniforms = SobolPoints(len(exact.shape), *keys).draw(_CHECKS)
        indices = (uniforms * exact.shape).astype(np.int64)
    solutions = exact(indices).T
    differences = y._fibres(torch.from_numpy(indices)).T - solutions
    errors, sizes = (to_numpy((v * (problem._mass @ v)).sum(0)) for v in (differences, solutions))
    spread = 0 if whole else 2 * errors.std() / math.sqrt(_CHECKS)
    size = sizes.mean() or 1.0
    return math.sqrt(errors.mean() / size), math.sqrt((errors.mean() + spread) / size)
