"""The options and the verdict of an optimiser that takes its gradients from a cross."""

from abc import ABC
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field

from torch import Tensor

from torchlr import checks
from torchlr.linalg.truncation import Truncation
from torchlr.models.evaluator import Evaluator
from torchlr.models.workers import check_executor
from torchlr.parameters.grid import ParameterGrid
from torchlr.solvers.cross.solver import Cross
from torchlr.solvers.nonlinear.outputs import on_grid
from torchlr.solving.monitor import Monitor, Stall
from torchlr.solving.solution import Solution, Status
from torchlr.solving.solver import Optimizer

_COARSEST, _FIRST_RANK, _FIRST_CHECKS = 2e-2, 10, 128


@dataclass(frozen=True, kw_only=True)
class CrossOptimizer(Optimizer, ABC):
    """What such optimisers share.

    Attributes:
        max_evaluations: the most runs of the model for one cross.
        executor: runs the model.
    """

    tol: float = 1e-3
    max_rank: int | None = None
    max_evaluations: int = 10**5
    seed: int = 0
    executor: Executor | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_executor(self.executor)
        checks.integer("max_evaluations", self.max_evaluations, minimum=256)
        Truncation(checks.number("tol", self.tol), self.max_rank, self.seed)

    def _runs(self, function: Callable[[Tensor], Tensor], grid: ParameterGrid) -> Evaluator:
        return on_grid(function, grid, self.executor, self.max_evaluations)

    def _status(self, converged: bool, monitor: Monitor) -> Status:
        if converged:
            return Status.CONVERGED
        if monitor.history[-1].max_rank >= (self.max_rank or float("inf")):
            return Status.MAX_RANK
        return Status.MAX_ITERATIONS if monitor.exhausted else Status.STAGNATED

    def _message(self, status: Status, optimality: float, error: float) -> str:
        name, measure = type(self).__name__, f"{optimality:.2e} (standard error {error:.1e})"
        if status is Status.CONVERGED:
            return f"{name} converged: the optimality is {measure}"
        causes = {
            Status.MAX_RANK: f"at the rank cap max_rank={self.max_rank}: raise it, or loosen tol",
            Status.MAX_ITERATIONS: (
                f"after max_iterations={self.max_iterations}: raise it, or continue with x0"
            ),
            Status.STAGNATED: (
                "making no more progress: loosen tol, or check the model's derivatives"
            ),
        }
        if 2 * error > self.tol:
            causes[Status.STAGNATED] = (
                "held back by that error. The gradient may be rough: loosen tol, or raise "
                "max_evaluations or samples"
            )
        return (
            f"{name} stopped at an optimality of {measure}, short of tol={self.tol:.2e}, "
            f"{causes[status]}"
        )


class Effort:
    """How accurate the tensors are, and how many runs correct their means.

    While those means are too uncertain, the work goes to whichever of the two has had less. So a
    rough gradient, which no rank would capture, costs little more than sampling would.
    """

    def __init__(self, options: CrossOptimizer) -> None:
        self._options, self._slow = options, Stall(10, 0.95)
        self._rtol, self._rank, self._optimality = 2 * options.tol, _FIRST_RANK, 1.0
        self.checks = _FIRST_CHECKS
        self.last: Solution | None = None
        """The last cross, which its caller notes here."""

    @property
    def cross(self) -> Cross:
        rtol, options = min(_COARSEST, max(self._rtol, self._optimality / 30)), self._options
        cap = min(self._rank, options.max_rank or self._rank)
        return Cross(rtol=rtol, max_rank=cap, seed=options.seed, checks=32, max_iterations=1)

    def adapt(self, optimality: float, error: float) -> bool:
        """Whether there is still progress to be made."""
        wanted = max(self._options.tol / 3, optimality / 10)
        last = self.last
        most = self._options.max_evaluations
        ratio = error / wanted
        if last is not None:
            while ratio > 1 and 2 * self.checks <= min(most, last.evaluations or 0):
                self.checks, ratio = 2 * self.checks, ratio / 1.4
            if ratio > 1 and not last.converged:
                self._rank = max(self._rank, 2 * last.x._max_rank())
        if ratio > 1:
            self._rtol = min(self._rtol, self.cross.rtol * max(0.1, 0.7 / ratio))
        self._optimality = optimality
        return not self._slow(optimality + error)
