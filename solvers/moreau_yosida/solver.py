"""The continuation in the penalty, and the verdict."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchlr import checks
from torchlr.models.calls import run_at
from torchlr.models.model import Model
from torchlr.solvers.moreau_yosida.gradients import FromModel, FromSurrogate
from torchlr.solvers.moreau_yosida.penalty import Penalty
from torchlr.solvers.moreau_yosida.step import NewtonStep
from torchlr.solvers.moreau_yosida.violation import Violation, violation
from torchlr.solvers.nonlinear.optimality import gradient_weights, is_met, relative_norms
from torchlr.solvers.nonlinear.outputs import exported, first_output, rows_of
from torchlr.solvers.nonlinear.samples import Samples
from torchlr.solvers.nonlinear.solver import CrossOptimizer, Effort
from torchlr.solving.monitor import Monitor
from torchlr.solving.solution import Restart, Solution, Status
from torchlr.statements.state_constraints import StateConstraints
from torchlr.tensors.interface import LowRankTensor

_GRADIENTS = {"model": FromModel, "surrogate": FromSurrogate}
_GROWTH = 4.0


class _Iterate(NamedTuple):
    """Mode 0 of `tensor` holds the `outputs` of a `Penalty`."""

    control: Tensor
    tensor: LowRankTensor
    objective: float
    penalized: float
    gradient: Tensor
    optimality: float
    error: float
    runs: int

    @property
    def residual(self) -> float:
        return math.hypot(self.optimality, self.error)


@dataclass(frozen=True, kw_only=True)
class MoreauYosida(CrossOptimizer):
    """Solves `StateConstraints` by projected Newton steps, while the penalty rises to its value.

    After Antil, Dolgov and Onwunta, "State-constrained optimization problems under uncertainty: a
    tensor train approach". The line search tests the penalised cost, which the paper's does not.
    The optimality is the projected gradient, as in `ReducedNewton`.

    Attributes:
        gradients: "model" crosses the penalised gradient itself. "surrogate" crosses the state and
            its Jacobian, and the gradient from those: fewer runs, if the state has few entries.
        checks: the fresh runs that give `solution.violation`.
        max_evaluations: the most runs of the model for one cross. `executor` runs them.
    """

    statement: ClassVar[type] = StateConstraints

    gradients: str = "model"
    checks: int = 2048

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("checks", self.checks, minimum=32)
        if self.gradients not in _GRADIENTS:
            raise ValueError(checks.unknown("gradients", self.gradients, _GRADIENTS))

    @torch.no_grad()
    def minimize(self, problem: StateConstraints, *, format: str, x0: Any) -> Solution:
        model, monitor, effort = problem.model, Monitor(self, "optimality"), Effort(self)
        x0, state = x0 if isinstance(x0, Restart) else (x0, {})
        u = model._clamp(model._control("x0", x0))
        crossed = _GRADIENTS[self.gradients](self)
        final, weight, runs = self._start(problem, u)
        weight = state.get("weight", weight if x0 is None else final.weight)
        probe = best = None
        while True:
            last = monitor.iterations + 1 >= self.max_iterations
            penalty = final if last else final.eased(weight)
            now = self._assessed(problem, penalty, u, crossed, effort)
            runs += now.runs
            hopeful = effort.adapt(now.optimality, now.error)
            restart = Restart(u, {"weight": penalty.weight})
            monitor.record(u, now.residual, now.tensor._max_rank(), now.penalized, restart)
            if penalty is final:
                converged = is_met(self.tol, now.optimality, now.error)
                if best is None or converged or now.residual < best.residual:
                    best = now
                if converged or monitor.exhausted or not hopeful:
                    break
            if now.optimality:
                if probe is None:
                    probe = -now.gradient / model._lumped * model._free(u, now.gradient)
                slopes, alpha = rows_of(now.tensor, 2), problem.regularization
                step = NewtonStep(penalty, alpha, u, slopes, self.seed, self.executor)
                u = step(now.gradient, probe)
                probe = u - now.control if (u != now.control).any() else None
                runs += step.runs
            weight *= _GROWTH

        status, left = self._status(converged, monitor), Violation(0.0, 0.0, 0.0, False, 0)
        message = self._message(status, best.residual, best.error)
        if final.sides:
            fresh = Samples(model.grid, self.checks, self.seed, 7, continuous=True)
            left = violation(final, best.control, fresh, self.executor)
            status, message = _with_violation(status, message, left)
        return Solution(
            x=best.control.to(model._like),
            status=status,
            message=message,
            residual=best.residual,
            iterations=monitor.iterations,
            history=tuple(monitor.history),
            objective=best.objective,
            penalized=best.penalized,
            violation=left.probability,
            cost=exported(first_output(best.tensor), format, model._like),
            error=best.error,
            evaluations=runs + left.runs,
        )

    def _assessed(
        self,
        problem: StateConstraints,
        penalty: Penalty,
        u: Tensor,
        crossed: FromModel,
        effort: Effort,
    ) -> _Iterate:
        """By one cross, whose means are corrected by held-out runs."""
        model, grid = problem.model, problem.model.grid
        own = problem.regularization * model._times_mass(u)
        effort.last = found = crossed(penalty, u, gradient_weights(model, u, own), effort.cross)
        held = Samples(grid, effort.checks, self.seed, 5)
        exact = run_at(partial(penalty.outputs, u), held.points.numpy(), self.executor)
        bias, noise = held.mean(exact - held.fibres(found.x))
        means = grid.mean(found.x) + bias
        objective, penalized = (means[:2] + own @ u / 2).tolist()
        gradient = means[2:] + own
        squares = grid._mean_square(found.x)[2:] + own**2
        free = model._free(u, gradient)
        optimality, error = relative_norms(model, free, squares, gradient, noise[2:])
        runs = len(exact) + (found.evaluations or 0)
        return _Iterate(u, found.x, objective, penalized, gradient, optimality, error, runs)

    def _start(self, problem: StateConstraints, control: Tensor) -> tuple[Penalty, float, int]:
        """The penalty, a weight at which it is as large as the cost, and the runs that took."""
        points = Samples(problem.model.grid, 32, self.seed, 4).points.numpy()
        found = run_at(partial(_values, problem.model, control), points, self.executor)
        penalty = Penalty.of(problem, found.shape[1] - 1)
        excesses = (excess.nan_to_num(neginf=0) for excess in penalty.excesses(found[:, 1:]))
        size = sum(float((excess**2 @ penalty.masses).mean()) for excess in excesses)
        cost = float(found[:, 0].abs().mean())
        return penalty, 2 * cost / size if cost and size else penalty.weight, len(points)


def _values(model: Model, control: Tensor, points: Tensor) -> Tensor:
    return torch.column_stack(model._values(control, points))


def _with_violation(status: Status, message: str, left: Violation) -> tuple[Status, str]:
    error = f"standard error {left.error:.1e}"
    found = f"the probability of violation is {left.probability:.2e} ({error})"
    if not left.unavoidable:
        return status, f"{message}; {found}"
    return Status.INFEASIBLE, (
        f"MoreauYosida found no admissible control that meets the bounds: {found}, by up to "
        f"{left.largest:.3g}. They are likely infeasible: widen them, or the control's bounds"
    )
