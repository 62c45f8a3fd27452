"""The continuation in the penalty."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchlr import LowRankTensor, Model, StateConstraints, Status
from torchlr.solvers.optimization.accuracy import AccuracyControl
from torchlr.solvers.optimization.moreau_yosida.gradients import FromModel, FromSurrogate
from torchlr.solvers.optimization.moreau_yosida.penalty import Penalty
from torchlr.solvers.optimization.moreau_yosida.step import NewtonStep
from torchlr.solvers.optimization.moreau_yosida.violation import violation
from torchlr.solvers.optimization.options import CrossOptimizer
from torchlr.solvers.optimization.outputs import first_output, gradient_group, rows_of
from torchlr.toolkit import (
    Estimate,
    Iterate,
    Restart,
    Samples,
    Stop,
    checks,
    corrected_mean,
    max_rank,
    optimality,
    run_at,
)

_GRADIENTS = {"model": FromModel, "surrogate": FromSurrogate}
_GROWTH = 4.0  # Of the penalty, at each step. A larger one takes fewer steps, and each is harder.


class _Assessment(NamedTuple):
    """Mode 0 of `tensor` holds the `outputs` of a `Penalty`."""

    control: Tensor
    tensor: LowRankTensor
    objective: float
    penalized: Estimate
    gradient: Tensor
    optimality: Estimate
    runs: int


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
        cross_solver: the name of the method of the crosses, or an instance.
    """

    statement: ClassVar[type] = StateConstraints
    advice: ClassVar[str] = "loosen tol, or check the model's derivatives"

    gradients: str = "model"
    checks: int = 2048

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("checks", self.checks, minimum=32)
        checks.choice("gradients", self.gradients, _GRADIENTS)

    @torch.no_grad()
    def iterate(self, problem: StateConstraints, *, format: str, x0: Any) -> Iterator[Iterate]:
        """Newton steps, while the penalty rises to that of the problem."""
        model, accuracy = problem.model, AccuracyControl(self)
        x0, state = x0 if isinstance(x0, Restart) else (x0, {})
        u = model.clamp(model.as_control("x0", x0))
        crossed = _GRADIENTS[self.gradients](self)
        final, weight, runs = self._start(problem, u)
        weight = state.get("weight", weight if x0 is None else final.weight)
        last_step = None
        for count in itertools.count():
            penalty = final if count >= self.max_iterations else final.relaxed(weight)
            now = self._assessed(problem, penalty, u, crossed, accuracy)
            runs += now.runs
            yield Iterate(
                x=u,
                optimality=now.optimality.value,
                error=now.optimality.error,
                objective=now.penalized.value,
                objective_error=now.penalized.error,
                rank=max_rank(now.tensor),
                evaluations=runs,
                provisional=penalty is not final,
                restart=Restart(u, {"weight": penalty.weight}),
                details=partial(self._details, final, now),
            )
            accuracy.adapt(*now.optimality)
            weight *= _GROWTH
            if not now.optimality.value:
                continue
            if last_step is None:
                last_step = -now.gradient / model.lumped_mass * model.free(u, now.gradient)
            slopes, alpha = rows_of(now.tensor, 2), problem.regularization
            step = NewtonStep(penalty, alpha, u, slopes, self.seed, self.executor)
            try:
                u = step(now.gradient, last_step)
            except Stop:
                if penalty is final:  # Else a larger penalty gives another direction.
                    raise
            last_step = u - now.control if (u != now.control).any() else None
            runs += step.runs

    def _details(self, penalty: Penalty, now: _Assessment) -> dict[str, Any]:
        """With the violation that is left, on fresh runs."""
        details = {
            "objective": now.objective,
            "penalized": float(now.penalized.value),
            "cost": first_output(now.tensor),
            "violation": 0.0,
        }
        if not penalty.sides:
            return details
        fresh = Samples(penalty.model.grid, self.checks, self.seed, 7, continuous=True)
        left = violation(penalty, now.control, fresh, self.executor)
        error = f"standard error {left.error:.1e}"
        found = f"the probability of violation is {left.probability:.2e} ({error})"
        details |= {"violation": left.probability, "evaluations": left.runs}
        details["stats"] = {"violation_error": left.error, "violation_evaluations": left.runs}
        if not left.unavoidable:
            return details | {"note": found}
        cause = (
            f"found no admissible control that meets the bounds: {found}, by up to "
            f"{left.largest:.3g}. They are likely infeasible"
        )
        return details | {
            "stop": Stop(cause, "widen them, or the control's bounds", Status.INFEASIBLE)
        }

    def _assessed(
        self,
        problem: StateConstraints,
        penalty: Penalty,
        u: Tensor,
        crossed: FromModel,
        accuracy: AccuracyControl,
    ) -> _Assessment:
        """By one cross, whose means are corrected by held-out runs."""
        model, grid = problem.model, problem.model.grid
        own = problem.regularization * model.control_mass.times(u)
        accuracy.last = found = crossed(penalty, u, gradient_group(model, u, own), accuracy.cross)
        held_out = Samples(grid, accuracy.samples, self.seed, 5)
        exact = run_at(partial(penalty.outputs, u), held_out.points, self.executor)
        known = grid.mean(found.x) + torch.cat([(own @ u / 2).expand(2), own])
        means = corrected_mean(known, exact - held_out.values(found.x), held_out)
        gradient, squares = means.part(slice(2, None)), grid.mean_square(found.x)[2:] + own**2
        return _Assessment(
            control=u,
            tensor=found.x,
            objective=float(means.value[0]),
            penalized=means.part(1),
            gradient=gradient.value,
            optimality=optimality(model, u, gradient, squares),
            runs=len(exact) + (found.evaluations or 0),
        )

    def _start(self, problem: StateConstraints, control: Tensor) -> tuple[Penalty, float, int]:
        """The penalty, a weight at which it is as large as the cost, and the runs that took."""
        points = Samples(problem.model.grid, 32, self.seed, 4).points
        found = run_at(partial(_values, problem.model, control), points, self.executor)
        penalty = Penalty.of(problem, found.shape[1] - 1)
        excesses = (excess.nan_to_num(neginf=0) for excess in penalty.excesses(found[:, 1:]))
        size = sum(float((excess**2 @ penalty.masses).mean()) for excess in excesses)
        cost = float(found[:, 0].abs().mean())
        return penalty, 2 * cost / size if cost and size else penalty.weight, len(points)


def _values(model: Model, control: Tensor, points: Tensor) -> Tensor:
    return torch.column_stack(model.run_forward(control, points))
