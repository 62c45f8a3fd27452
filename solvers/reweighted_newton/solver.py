"""The iteration over the weights, and its verdict."""

import math
import warnings
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchlr import checks
from torchlr.errors import ConvergenceWarning
from torchlr.linalg.factors import Diagonal
from torchlr.linalg.truncation import Truncation
from torchlr.models.evaluator import Evaluator
from torchlr.solvers.cross.solver import Cross
from torchlr.solvers.nonlinear.optimality import is_met
from torchlr.solvers.nonlinear.outputs import Group, cross_outputs, exported, rounded, rows_of
from torchlr.solvers.nonlinear.solver import CrossOptimizer
from torchlr.solvers.reweighted_newton.quadratic import QuadraticProblems
from torchlr.solvers.reweighted_newton.step import newton_sizes
from torchlr.solving.monitor import Monitor, Stall
from torchlr.solving.solution import Restart, Solution
from torchlr.statements.fields import as_tensor, sample_of
from torchlr.statements.sparsity import SparseControl
from torchlr.tensors.interface import LowRankTensor, check_tensor

_METHODS, _SPACES = ("newton", "plain"), ("full", "reduced")


class _Iterate(NamedTuple):
    """The solution of the quadratic problems for the `sizes`. Its control has the sizes `found`."""

    sizes: Tensor
    found: Tensor
    state: LowRankTensor
    pulls: LowRankTensor
    control: LowRankTensor
    objective: float
    majorant: float
    optimality: float
    error: float
    runs: int

    @property
    def residual(self) -> float:
        return math.hypot(self.optimality, self.error)


@dataclass(frozen=True, kw_only=True)
class ReweightedNewton(CrossOptimizer):
    """Solves `SparseControl` as a sequence of quadratic problems, each by one cross.

    After Antil, Dolgov and Onwunta, "Tensor train solution to uncertain optimization problems with
    shared sparsity penalty". The optimality is the root mean square of the gradient, relative to
    that of the misfit's gradient. It includes the error of the cross on held-out solves.

    Attributes:
        method: "plain" is the paper's Algorithm 1, which takes the weights from the last control.
            "newton" finds them with the exact Hessian's action, in far fewer iterations.
        space: "full" factorises each KKT system. "reduced" factorises only the operator, and
            iterates on the control.
        max_evaluations: the most solves for one cross. `executor` runs them.
    """

    statement: ClassVar[type] = SparseControl

    max_iterations: int = 200
    tol: float = 1e-5
    method: str = "newton"
    space: str = "full"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, known in (("method", _METHODS), ("space", _SPACES)):
            if getattr(self, name) not in known:
                raise ValueError(checks.unknown(name, getattr(self, name), known))

    @torch.no_grad()
    def minimize(self, problem: SparseControl, *, format: str, x0: Any) -> Solution:
        monitor, stall = Monitor(self, "optimality"), Stall(30, 0.99)
        sizes, best = _start(problem, x0), None
        damping, ceiling, runs = 0.1, math.inf, 0
        if isinstance(x0, Restart):
            damping, ceiling, runs = (x0.state[name] for name in ("damping", "ceiling", "runs"))
        while True:
            restart = Restart(sizes, {"damping": damping, "ceiling": ceiling, "runs": runs})
            reduced = self.space == "reduced"
            quadratic = QuadraticProblems(problem, _compliances(problem, sizes), reduced=reduced)
            at = self._solved(problem, quadratic, sizes)
            runs += at.runs
            if sizes.isinf().all():
                _check_smoothing(problem, at.control)
            monitor.record(at.control, at.residual, at.pulls._max_rank(), at.objective, restart)
            converged = is_met(self.tol, at.optimality, at.error)
            if best is None or converged or at.objective <= best.objective:
                best = at
            if converged or monitor.exhausted or (stall(at.residual) and at is not best):
                break
            # The plain step cannot raise the majorant, and so follows a step that did.
            rose = at.majorant > ceiling + at.error * abs(at.majorant)
            damping = min(1.0, damping * (8 if rose else 1 / 4))
            ceiling = at.majorant
            sizes = at.found
            if self.method == "newton" and at.sizes.isfinite().all() and not rose:
                sizes = newton_sizes(problem, quadratic, at.pulls, at.sizes, damping, self.seed)

        def finished(x: LowRankTensor) -> LowRankTensor:
            x = rounded(x, problem.grid, Truncation(self.tol / 1000))
            return exported(x, format, sample_of(problem._target))

        status = self._status(converged, monitor)
        return Solution(
            x=finished(best.pulls)._map({0: Diagonal(_compliances(problem, best.sizes))}),
            status=status,
            message=self._message(status, best.residual, best.error),
            residual=best.residual,
            iterations=monitor.iterations,
            history=tuple(monitor.history),
            objective=best.objective,
            state=finished(best.state),
            error=best.error,
            evaluations=runs,
        )

    def _solved(
        self, problem: SparseControl, quadratic: QuadraticProblems, sizes: Tensor
    ) -> _Iterate:
        grid, n = problem.grid, problem.operator.shape[0]
        areas, beta = problem.sparsity.areas, problem.sparsity_weight
        compliances = _compliances(problem, sizes)
        runs = Evaluator(
            "the quadratic problem",
            quadratic,
            grid.shape,
            executor=self.executor,
            max_evaluations=self.max_evaluations,
        )
        cross = Cross(
            rtol=self.tol / 4, max_rank=self.max_rank, seed=self.seed, checks=32, max_iterations=6
        )
        groups = [Group(n), Group(len(areas), lambda _: areas.sqrt())]
        crossed = cross_outputs(runs, groups, grid, cross, None)
        state, pulls = rows_of(crossed.x, 0, n), rows_of(crossed.x, n)
        strengths = grid._mean_square(pulls)
        misfits = state - as_tensor(problem._target, state.shape, "tt")
        weights = {k: Diagonal(w) for k, w in enumerate(grid.weights, start=1)}
        squares = compliances**2 * strengths
        misfit = misfits._dot(misfits._map({0: problem._mass, **weights}))
        smooth = float(misfit + problem.regularization * areas @ squares) / 2
        found = (squares + problem.sparsity.smoothing**2).sqrt()
        gradient = float(areas @ (squares * (beta / found - beta / sizes) ** 2))
        return _Iterate(
            sizes,
            found,
            state,
            pulls,
            control=pulls._map({0: Diagonal(compliances)}),
            objective=smooth + beta * float(areas @ found),
            majorant=smooth + beta * float(areas @ (found**2 / sizes + sizes)) / 2,
            optimality=math.sqrt(gradient / (float(areas @ strengths) or 1.0)),
            error=crossed.residual,
            runs=runs.calls,
        )


def _check_smoothing(problem: SparseControl, unpenalized: LowRankTensor) -> None:
    size = float(problem.grid._mean_square(unpenalized).max().sqrt())
    if problem.sparsity_weight and 0 < size < 20 * problem.sparsity.smoothing:
        warnings.warn(
            f"smoothing={problem.sparsity.smoothing:g} is not small beside the control, which is "
            f"at most {size:.1e}, so the result will not be sparse: lower it",
            ConvergenceWarning,
            stacklevel=2,
        )


def _compliances(problem: SparseControl, sizes: Tensor) -> Tensor:
    return 1 / (problem.regularization + problem.sparsity_weight / sizes)


def _start(problem: SparseControl, x0: Any) -> Tensor:
    """Infinite sizes give the control without the penalty."""
    areas = problem.sparsity.areas
    if isinstance(x0, Restart):
        return torch.as_tensor(x0.x)
    if x0 is None:
        return torch.full_like(areas, math.inf)
    control = check_tensor("x0", x0, (len(areas), *problem.grid.shape))
    return problem.sparsity._sizes(control.detach().to(areas))
