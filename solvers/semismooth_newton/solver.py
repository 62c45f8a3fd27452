"""The options of the semismooth Newton method, and its verdict."""

from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch

from torchlr import checks
from torchlr.linalg.arrays import as_vector
from torchlr.linalg.truncation import Truncation
from torchlr.models.workers import check_executor
from torchlr.solvers.semismooth_newton.estimator import Estimator
from torchlr.solvers.semismooth_newton.iteration import Estimate, newton
from torchlr.solvers.semismooth_newton.model import NominalModel
from torchlr.solvers.semismooth_newton.tensors import StateAndAdjoint
from torchlr.solving.monitor import Monitor, Stall
from torchlr.solving.solution import Solution, Status
from torchlr.solving.solver import LinearSolver, Optimizer, resolve_linear
from torchlr.statements.fields import sample_of
from torchlr.statements.linear_control import LinearControl


@dataclass(frozen=True, kw_only=True)
class SemismoothNewton(Optimizer):
    """Solves `LinearControl`, starting from the optimum at the mean parameters.

    After Garreis and Ulbrich, "Constrained optimization with low-rank tensors and applications to
    parametric problems with PDEs". The optimality measure is the absolute norm

        ‖u − clamp(u − ∇J(u) / regularization, lower, upper)‖,

    with gradient and norm in the inner product of the lumped control mass. The gradient comes
    from the adjoint tensor, corrected by exact solves at Sobol points that the tensors never saw.
    The reported measure includes their standard error, added in squares, and the method has
    converged only if it is at most `tol` with twice that error.

    Attributes:
        linear_solver: the name of the solver for state and adjoint, or an instance.
        rtol: the relative accuracy wanted of the returned state and adjoint, as a preconditioned
            residual. The method goes further if `tol` needs that.
        rank_budget: the rank at which it stops pursuing `rtol`, and leaves the rest to the
            samples. The budget is raised if that would take too many.
        max_rank: a cap on the ranks that is never raised.
        max_evaluations: the most exact solves to spend on one gradient.
        executor: runs the exact solves, and those of a linear solver that takes one.
    """

    statement: ClassVar[type] = LinearControl

    max_iterations: int = 50
    linear_solver: str | LinearSolver = "als-cross"
    tol: float = 3e-5
    rtol: float = 1e-4
    rank_budget: int = 180
    max_rank: int | None = None
    max_evaluations: int = 65536
    seed: int = 0
    executor: Executor | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_executor(self.executor)
        self._linear_solver()
        checks.number("tol", self.tol)
        Truncation(checks.number("rtol", self.rtol), self.max_rank, self.seed)
        checks.integer("rank_budget", self.rank_budget)
        checks.integer("max_evaluations", self.max_evaluations)

    @torch.no_grad()
    def minimize(self, problem: LinearControl, *, format: str, x0: Any) -> Solution:
        monitor, stall = Monitor(self, "optimality"), Stall(patience=6, gain=0.9)
        model = NominalModel(problem)
        start = None if x0 is None else as_vector("x0", x0, len(model.lumped)).to(model.lumped)
        estimator = Estimator(
            model,
            StateAndAdjoint(model, self._linear_solver(), format, self.max_rank),
            tol=self.tol,
            limits=Truncation(self.rtol, self.max_rank, self.seed),
            rank_budget=self.rank_budget,
            max_evaluations=self.max_evaluations,
            executor=self.executor,
        )
        best, status = None, None
        for current in newton(model, estimator, start, self.tol):
            assert current.state is not None
            rank = current.state._max_rank()
            monitor.record(current.control, current.optimality, rank, current.objective)
            best = min(best or current, current, key=lambda e: e.optimality + e.error)
            if current.meets(self.tol):
                best, status = current, Status.CONVERGED
            elif estimator.out_of_samples and current.measured <= current.error:
                status = Status.MAX_EVALUATIONS
            elif monitor.exhausted:
                status = Status.MAX_ITERATIONS
            elif stall(current.optimality):
                status = Status.STAGNATED
            if status is not None:
                break
        assert best is not None
        assert status is not None
        like = sample_of(problem._target)
        return Solution(
            x=best.control.to(like),
            status=status,
            message=self._message(status, best),
            residual=best.optimality,
            iterations=monitor.iterations,
            history=tuple(monitor.history),
            objective=best.objective,
            state=best.state and best.state.to(like),
            adjoint=best.adjoint and best.adjoint.to(like),
            error=best.error,
            evaluations=estimator.evaluations,
        )

    def _linear_solver(self) -> LinearSolver:
        return resolve_linear(self.linear_solver, self.executor)

    def _message(self, status: Status, best: Estimate) -> str:
        measure = f"{best.optimality:.2e} (standard error {best.error:.1e})"
        if status is Status.CONVERGED:
            return f"SemismoothNewton converged: the optimality is {measure}"
        cap = "" if self.max_rank is None else f" or the rank cap max_rank={self.max_rank}"
        causes = {
            Status.MAX_EVALUATIONS: (
                f"at max_evaluations={self.max_evaluations}: raise it{cap}, or loosen tol"
            ),
            Status.MAX_ITERATIONS: f"after max_iterations={self.max_iterations}: raise it, or "
            "continue with x0",
            Status.STAGNATED: "making no more progress: loosen tol, or raise the regularization",
        }
        short = f"an optimality of {measure}, short of tol={self.tol:.2e}"
        return f"SemismoothNewton stopped at {short}, {causes[status]}"
