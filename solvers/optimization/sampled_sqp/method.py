"""Sequential quadratic programming on one sample, as the loop needs it."""

import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchlr import ModelError, RiskControl, Status
from torchlr.solvers.optimization.controls import infeasible, moved
from torchlr.solvers.optimization.sampled.cost import cost_tensor
from torchlr.solvers.optimization.sampled.method import RELIABLE_RUNS, Method
from torchlr.solvers.optimization.sampled.objective import Objective
from torchlr.solvers.optimization.sampled.sizes import NEGLIGIBLE, first_sizes
from torchlr.solvers.optimization.sampled_sqp.admissible import Admissible
from torchlr.solvers.optimization.sampled_sqp.assessment import Subproblem
from torchlr.solvers.optimization.sampled_sqp.descent import Descent
from torchlr.solvers.optimization.sampled_sqp.point import Point, run, run_for_point
from torchlr.toolkit import Samples, Stall, Stop

_RUNS_FOR_SIZES = 16  # The runs that estimate the controls' sizes.
_FIRST_ACCURACY = 0.2  # The accuracy for which the first smoothing of a risk is chosen.
# The perturbation of a default start, relative to the controls' sizes. A symmetric start may be a
# saddle point.
_JITTER = 1e-3


class SQP(Method[Subproblem]):
    """`given` tells whether the start is the caller's, and so may be optimal already."""

    first_runs = RELIABLE_RUNS

    def __init__(self, problem: RiskControl, objective: Objective, *, given: bool) -> None:
        self._problem, self.objective, self._given = problem, objective, given
        self._admissible, self._tol = Admissible(problem), objective.options.tol
        self._restoring, self._steps = Stall(), 0
        self._feasible: Tensor | None = None

    def start(self, control: Tensor, samples: Samples) -> Subproblem:
        admissible, sizes = self._admissible, self._sizes(control)
        if not self._given:
            signs = torch.arange(1, len(sizes) + 1, device="cpu").square().cos()
            control = self.objective.model.clamp(control + _JITTER * signs * sizes)
        control = admissible.on_linear(control, sizes)
        nearest = admissible.nearest(control, sizes, steps=30)
        control = control if nearest is None else nearest
        sizes = sizes.maximum(control.abs())
        self._descent = Descent(self._problem, self.objective, admissible, sizes)
        self._descent.accuracy = max(_FIRST_ACCURACY, self._tol)
        return self._descent.start(control, samples)

    def assess(self, control: Tensor, samples: Samples, last: Subproblem) -> Subproblem:
        descent, self._restoring, self._steps = self._descent, Stall(), 0
        descent.accuracy = min(descent.accuracy, max(last.error / 2, self._tol))
        return descent.start(control, samples, last.active)

    def step(self, point: Subproblem) -> Subproblem:
        self._steps += 1
        if self._steps >= self.steps_of_iteration(point):
            raise Stop("making no more progress", self.objective.options.advice)
        if point.proposal is None:
            return self._restored(point)
        if not point.constraints.violations.any():
            self._feasible = point.control
        try:
            return self._descent.step(point)
        except Stop as stop:
            if stop.status is Status.UNBOUNDED:
                raise
        self._descent.forget()
        return self._descent.step(self._descent.assessed(point.point))

    def steps_of_iteration(self, point: Subproblem) -> int:
        return 30 + 3 * len(point.control)  # BFGS takes a few for each control.

    def least_runs(self) -> int:
        return RELIABLE_RUNS

    def finish(self) -> bool:
        self._descent.accuracy = self._tol
        return False  # The values that are reported have no smoothing.

    def downhill(self, point: Subproblem) -> Tensor | None:
        samples = self._few(RELIABLE_RUNS, "saddle", point.samples)
        with suppress(ModelError):
            return self._descent.downhill(point, samples)
        return None

    def probe(self, point: Subproblem, step: Tensor) -> tuple[Tensor, float]:
        """The rise is that of the Lagrangian."""
        objective, here = self.objective, point.point
        control = moved(objective.model, point.control, step)
        if (nearest := self._admissible.nearest(control, point.sizes)) is None:
            return control, math.inf
        runs = run(objective, nearest, point.samples)
        rise = here.risk.at(runs[0]) + objective.control_cost(nearest) - here.objective
        for k, multiplier in zip(here.working, point.multipliers.tolist(), strict=False):
            term = here.terms[k]
            rise += multiplier * (term.at(term.output.values(*runs)) - term.value)
        assert point.proposal is not None
        return nearest, rise + 2 * abs(
            float(step / point.sizes @ point.hessian @ point.proposal.step)
        )

    def under_law(self, point: Subproblem, samples: Samples) -> Subproblem | None:
        runs = run_for_point(self.objective, point.control, samples)
        accuracy = point.point.accuracy
        law = Point(self._problem, self.objective, point.control, samples, runs, accuracy)
        return self._descent.assessed(law) if law.risk.final else None

    def details(self, point: Subproblem) -> dict[str, Any]:
        here = point.point
        details = here.constraints.details(point.control, here.risk, lambda term: term.reported)
        cost = cost_tensor(self.objective, point.control, point.samples, here.runs[0])
        return details | {"cost": cost}

    def _restored(self, point: Subproblem) -> Subproblem:
        """A step towards constraints that no step of the controls' sizes can meet. They are called
        infeasible only once the violation no longer falls and the sizes no longer grow. If
        an earlier control met them, the steps from there were too long, and start again shorter."""
        with suppress(Stop):
            nearer = self._descent.step(point)
            violation = float((nearer.constraints.violations * nearer.scales).norm())
            growing = bool((nearer.sizes > 2 * point.sizes).any())
            if nearer.proposal is not None or not self._restoring(violation, progress=growing):
                return nearer
        if self._feasible is None:
            raise self._infeasible(point)
        control, self._feasible = self._feasible, None
        self._descent.reach /= 4
        self._descent.forget()
        return self._descent.start(control, point.samples)

    def _infeasible(self, point: Subproblem) -> Stop:
        here = point.point
        owners = here.constraints.owners(here.working, lambda given: len(given.lower))
        row = int(point.constraints.violations.argmax())
        if row < len(here.working) and not here.gradients[1 + row].any():
            broken = here.terms[here.working[row]].value > 0
            return Stop(
                f"as the state of constraints[{owners[row]}] does not change with the control here",
                "if it is clipped or an indicator, return the signed margin instead",
                Status.INFEASIBLE if broken else Status.STAGNATED,
            )
        return infeasible(owners[row])

    def _sizes(self, control: Tensor) -> Tensor:
        """The size of each control. Where neither the start, the bounds nor the cost gives one, or
        that is negligible for a constraint which is violated, it is the change that would bring a
        constraint to its bound."""
        objective, model = self.objective, self.objective.model
        samples = self._few(_RUNS_FOR_SIZES, "sizes")
        runs = run_for_point(objective, control, samples)
        point = Point(self._problem, objective, control, samples, runs, accuracy=1.0)
        sizes = first_sizes(objective, control, samples, point.magnitudes[0], point.risk.deviation)
        certain = self._admissible.rows(control, sizes)
        terms = [point.terms[k] for k in point.working]
        slopes = torch.cat([point.gradients[1:], certain.matrix / sizes]).abs()

        def reach(gaps: Tensor) -> Tensor:
            lengths = gaps[:, None] / slopes
            return torch.cat([lengths.where(lengths > 0, math.inf), math.inf * sizes[None]]).amin(0)

        values = sizes.new_tensor([term.value for term in terms])
        gaps = values.abs() + sizes.new_tensor([term.deviation for term in terms])
        to_bound = reach(torch.cat([gaps, certain.lower.abs().minimum(certain.upper.abs())]))
        room = model.upper - model.lower
        unknown = (control == 0) & room.isinf() & (sizes == 1) & to_bound.isfinite()
        needed = reach(torch.cat([values, certain.violations])).nan_to_num(posinf=0).minimum(room)
        return to_bound.where(unknown, needed.where(sizes < NEGLIGIBLE * needed, sizes))

    def _few(self, count: int, name: str, like: Samples | None = None) -> Samples:
        objective, focus = self.objective, None if like is None else like.focus
        grid, seed = objective.model.grid, objective.options.seed
        return Samples(grid, count, seed, name, continuous=objective.continuous, focus=focus)
