"""The options of the semismooth Newton method."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchlr import LinearControl, LinearSolver, Optimizer, Status
from torchlr.solvers.optimization.options import linear_solver_of
from torchlr.solvers.optimization.semismooth_newton.estimator import Estimator
from torchlr.solvers.optimization.semismooth_newton.iteration import Assessment, newton
from torchlr.solvers.optimization.semismooth_newton.measures import AbsoluteMeasure, RelativeMeasure
from torchlr.solvers.optimization.semismooth_newton.model import NominalModel
from torchlr.solvers.optimization.semismooth_newton.tensors import StateAndAdjoint
from torchlr.toolkit import Default, Deferred, Iterate, Stop, Truncation, checks, max_rank


@dataclass(frozen=True, kw_only=True)
class SemismoothNewton(Optimizer):
    """Solves `LinearControl`, starting from the optimum at the mean parameters.

    After Garreis and Ulbrich, "Constrained optimization with low-rank tensors and applications to
    parametric problems with PDEs". A `tol` that is given bounds the absolute norm

        ‖u − clamp(u − ∇J(u) / regularization, lower, upper)‖,

    with gradient and norm in the inner product of the lumped control mass. The gradient comes
    from the adjoint tensor, corrected by exact solves at Sobol points that the tensors never saw.
    The reported measure includes their standard error, added in squares, and the method has
    converged only if it is at most `tol` with twice that error.

    It departs from the paper's Algorithm 1 in four ways. State and adjoint come from ALS-cross,
    unless `linear_solver="amen"`. Exact solves correct the gradient. Each step minimises, within
    the bounds, a model with the Hessian at the mean parameters and BFGS updates. And the ranks
    follow from the accuracy that the gradient needs.

    Attributes:
        max_iterations: the most steps to take.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
        linear_solver: the name of the solver for state and adjoint, or an instance.
        tol: by default it bounds the control's relative error instead, in any units.
        rtol: the relative accuracy wanted of the returned state and adjoint, as a preconditioned
            residual under the grid's weights. The method goes further if `tol` needs that. If it is
            not given, and no executor runs the solves, they are brought to 1e-4 only when they are
            first read. Whoever wants the control alone then does not pay for them.
        rank_budget: the rank at which it stops pursuing `rtol`, and leaves the rest to the samples.
            The budget is raised if that would take too many.
        max_rank: a cap on the ranks that is never raised.
        max_evaluations: the most exact solves to spend on one gradient.
        seed: fixes the random numbers. No global generator is used.
        executor: runs the exact solves, and those of a linear solver that takes one.
    """

    statement: ClassVar[type] = LinearControl
    advice: ClassVar[str] = "loosen tol, or raise the regularization"

    max_iterations: int = 50
    linear_solver: str | LinearSolver = "als-cross"
    tol: float = Default(3e-5)
    rtol: float = Default(1e-4)
    rank_budget: int = 180
    max_rank: int | None = None
    max_evaluations: int = 65536
    seed: int = 0
    executor: Executor | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.executor(self.executor)
        linear_solver_of(self.linear_solver, self.executor)
        checks.number("tol", self.tol)
        Truncation(checks.number("rtol", self.rtol), self.max_rank, self.seed)
        checks.integer("rank_budget", self.rank_budget)
        checks.integer("max_evaluations", self.max_evaluations)

    def for_problem(self, problem: LinearControl) -> Self:
        """It needs the whole state in the cost."""
        if problem.observation is not None:
            raise ValueError(
                'the semismooth Newton method takes no observation: take solver="reduced-basis"'
            )
        return self

    def _first_guess(self, problem: LinearControl, x0: Any) -> Tensor:
        start = 0.0 if x0 is None else checks.vector("x0", x0, len(problem.lower)).to(problem.lower)
        return (torch.zeros_like(problem.lower) + start).clamp(problem.lower, problem.upper)

    @torch.no_grad()
    def iterate(self, problem: LinearControl, *, format: str, x0: Any) -> Iterator[Iterate]:
        """Newton steps, each with a gradient that is as accurate as it needs to be."""
        model, solver = NominalModel(problem), linear_solver_of(self.linear_solver, self.executor)
        start = None if x0 is None else checks.vector("x0", x0, len(model.lumped)).to(model.lumped)
        relative = isinstance(self.tol, Default)
        # An executor may be shut down before the state is read.
        deferred = isinstance(self.rtol, Default) and getattr(solver, "executor", None) is None
        estimator = Estimator(
            model,
            StateAndAdjoint(model, solver, format, self.max_rank),
            RelativeMeasure(model, self.seed) if relative else AbsoluteMeasure(model),
            tol=self.tol,
            limits=Truncation(self.rtol, self.max_rank, self.seed),
            deferred=deferred,
            rank_budget=self.rank_budget,
            max_evaluations=self.max_evaluations,
            executor=self.executor,
        )
        for now in newton(
            model, estimator, start, self.tol, relative=relative, misled=estimator.sample_hessian
        ):
            assert now.fields is not None
            yield Iterate(
                x=now.control,
                optimality=now.optimality,
                error=now.error,
                objective=now.objective,
                objective_error=now.objective_error,
                rank=max_rank(now.fields.state),
                evaluations=estimator.evaluations,
                details=partial(_details, now, estimator, deferred),
            )
            if estimator.out_of_samples and now.optimality <= now.error:
                cap = "" if self.max_rank is None else f" or the rank cap max_rank={self.max_rank}"
                cause = f"at max_evaluations={self.max_evaluations}"
                raise Stop(cause, f"raise it{cap}, or loosen tol", Status.MAX_EVALUATIONS)


def _details(now: Assessment, estimator: Estimator, later: bool) -> dict[str, Any]:
    final = estimator.final(now)
    if later:
        fields = {"state": Deferred(final.state), "adjoint": Deferred(final.adjoint)}
    else:  # These too pass on their verdicts when they are read.
        state, adjoint = final.state(), final.adjoint()
        fields = {"state": Deferred(lambda: state), "adjoint": Deferred(lambda: adjoint)}
    return fields | {"rough_state": estimator.rough_state(now)}
