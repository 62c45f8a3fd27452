"""Newton's steps on one sample, as the loop needs them."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchlr import ModelError
from torchlr.solvers.optimization.outputs import rows_of
from torchlr.solvers.optimization.sampled.cost import cost_tensor
from torchlr.solvers.optimization.sampled.method import LEAST_IN_TAIL, RELIABLE_RUNS, Method
from torchlr.solvers.optimization.sampled.sizes import first_sizes
from torchlr.solvers.optimization.sampled_newton.assessment import (
    CurvatureHistory,
    Decrement,
    Gradient,
)
from torchlr.solvers.optimization.sampled_newton.curvature import Curvature, is_dense
from torchlr.solvers.optimization.sampled_newton.descent import Descent
from torchlr.solvers.optimization.sampled_newton.hessians import Dense
from torchlr.solvers.optimization.sampled_newton.objective import NewtonObjective
from torchlr.solvers.optimization.sampled_newton.outcomes import Outcomes
from torchlr.solvers.optimization.sampled_newton.smoothing import smoothed
from torchlr.solvers.optimization.sampled_newton.tensors import Tensors
from torchlr.toolkit import Samples, Stall, Stop

Direction = Callable[[Decrement, Descent], Tensor]

_FIRST_RUNS = 4  # The fewest runs that reveal their own sampling error.
_LEAST_ON_GRID = 16  # The fewest runs for a verdict on a grid, which has no far tails.
# The fewest with a tensor as control variate, whose remaining errors are rarer events.
_LEAST_WITH_TENSOR = 128
# Steps that take fewer runs than this are reported together, and so are ten steps along a kink.
_RUNS_OF_ITERATION = 64
# Steps below this fraction of the controls' sizes that do not lower the optimality indicate a kink.
_CRAWL = 1e-2
_LONGEST_PROBE = 0.1  # The longest step that tests a kink, beside the controls' sizes.


def newton_direction(point: Decrement, descent: Descent) -> Tensor:
    return point.proposal.step


class Newton(Method[Decrement]):
    """A damped Newton method within bounds. On a kink it turns into BFGS.

    Args:
        anchors: the least number of points that differences average over.
        differences: whether steps use differences for the Hessian. A verdict always does.
    """

    objective: NewtonObjective

    def __init__(
        self,
        objective: NewtonObjective,
        tensors: Tensors,
        *,
        anchors: int = 1,
        differences: bool = True,
        direction: Direction = newton_direction,
    ) -> None:
        self.objective, self._tensors = objective, tensors
        self._anchors, self._differences, self._direction = anchors, differences, direction
        self._stall, self._failures = Stall(), 0
        # Without a dense Hessian, a step takes many runs however small the sample is.
        least = _FIRST_RUNS if is_dense(objective) else _RUNS_OF_ITERATION
        in_tail = min(RELIABLE_RUNS, 2 ** math.ceil(math.log2(2 / objective.risk.tail_probability)))
        self.first_runs = max(in_tail, _LEAST_WITH_TENSOR if tensors.always else least)

    def start(self, control: Tensor, samples: Samples) -> Decrement:
        objective, at = self.objective, self._run(control, samples)
        terms = samples.weights @ at.gradients.abs()
        sizes = first_sizes(objective, control, samples, terms, at.deviation)
        self._curvature = Curvature(objective, sizes, self._anchors)
        self._descent = Descent(objective, self._curvature, self._run)
        if objective.begin(at, float(terms @ sizes) + at.deviation):
            at = self._run(control, samples)
        point = self._assessed(at)
        return self._assessed(self._tensors.crossed(point)) if self._tensors.always else point

    def assess(self, control: Tensor, samples: Samples, last: Decrement) -> Decrement:
        self._stall, self._failures = Stall(), 0
        return self._assessed(self._run(control, samples))

    def step(self, point: Decrement) -> Decrement:
        descent, curvature, samples = self._descent, self._curvature, point.samples
        reliable = samples.whole or len(samples.weights) >= min(
            RELIABLE_RUNS, 4 * self.least_runs()
        )
        try:
            at, self._failures = descent.step(point, self._direction(point, descent)), 0
        except Stop:
            # Each failure teaches BFGS one side of a kink, of which there may be one per control.
            at, self._failures = point.at, self._failures + 1
            if not reliable or self._failures > len(at.control) + 3:
                raise
        descent.check_bounded()
        point = self._assessed(at)
        if self._tensors.always and descent.length:
            point = self._assessed(self._tensors.crossed(point))
        stalled = self._stall(point.optimality.value, progress=descent.reach > _CRAWL)
        if curvature.kinked or not (stalled or self._failures):
            return point
        if not reliable:
            raise Stop("making no more progress", self.objective.options.advice)
        descent.reset_to_bfgs(point)
        return self._assessed(point.at)

    def steps_of_iteration(self, point: Decrement) -> int:
        least = 1 if self._curvature.smooth else 10
        return max(least, _RUNS_OF_ITERATION // len(point.samples.weights))

    def least_runs(self) -> int:
        on_grid = _LEAST_WITH_TENSOR if self._tensors.exist else _LEAST_ON_GRID
        least = RELIABLE_RUNS if self.objective.continuous else on_grid
        return max(least, self.objective.least_samples)

    def next_stage(self, point: Decrement, *, solved: bool) -> Decrement | None:
        if self.objective.advance(point.at, point.gain, decisive=solved and not point.final):
            return self._with_new_loss(point)
        return None

    def finish(self) -> bool:
        if changed := self.objective.finish():
            self._forget_loss()
        return changed

    def second_look(self, point: Decrement) -> Decrement | None:
        if self.objective.advance(point.at, point.gain, decisive=True):
            return self._with_new_loss(point)
        if self._curvature.is_stale(point.at):
            return self._assessed(point.at, refresh=True)
        if not self._curvature.smooth and self._falls_across_kink(point):
            self._descent.reset_to_bfgs(point)
            return self._assessed(point.at)
        return None

    def reduce_error(self, point: Decrement, excess: float, *, can_grow: bool) -> bool:
        return self._tensors.improve(point, excess, can_grow=can_grow)

    def downhill(self, point: Decrement) -> Tensor | None:
        free = point.gradient.free | (point.gradient.total == 0)
        direction = self._curvature.downhill(free, point.risk_rows)
        return (
            None if direction is None else direction / (direction / point.history.sizes).abs().max()
        )

    def probe(self, point: Decrement, step: Tensor) -> tuple[Tensor, float]:
        control = self.objective.model.clamp(point.control + step)
        rise = point.value_at(self._run(control, point.samples)) - point.value_at(point.at)
        return control, rise + 2 * abs(float(point.gradient.total @ (control - point.control)))

    def under_law(self, point: Decrement, samples: Samples) -> Decrement | None:
        at = self._tensors.between_nodes(point, self.objective.outcomes(point.control, samples))
        law, history = Gradient(self.objective, at, point.gradient.measure), point.history
        if law.tail_count < LEAST_IN_TAIL:
            return None
        # On a kink the gradient itself need not vanish, so its change from the grid's is measured.
        law.total = law.total - point.gradient.total * point.gradient.free
        history = replace(history, newton=None)
        if history.kinked and isinstance(history.hessian, Dense):
            history = replace(history, hessian=Dense(point.metric.diag()), kinked=False)
        return Decrement(law, history)

    def details(self, point: Decrement) -> dict[str, Any]:
        objective, at, column = self.objective, point.at, self.objective.cost_column
        guess = None if at.variate is None else rows_of(at.variate.tensor, column, column + 1)
        eager = objective.options.tensors != "never"
        cost = cost_tensor(
            objective, at.control, at.samples, at.rows[:, column], guess, eager=eager
        )
        return objective.details(at) | {"cost": cost}

    @property
    def state(self) -> dict[str, Any]:
        return self.objective.state

    def _falls_across_kink(self, point: Decrement) -> bool:
        """Whether the objective falls along the gradient, which BFGS holds to be a wall. A kink of
        an earlier sample need not be one of this sample, nor of the law."""
        gradient, model = point.gradient, self.objective.model
        step = -(gradient.total * gradient.free / point.metric).nan_to_num(0, 0, 0)
        # The point's own reference has shrunk with the curvature that is in doubt.
        effects = float(gradient.terms @ point.history.sizes)
        reference = max(point.reference, min(point.at.deviation, effects))
        allowed = point.tol**2 * reference + model.noise
        # If a parabola falls by more than that anywhere, it does where its slope promises twice it.
        slope = -float(gradient.total @ step)
        if 2 * allowed >= slope * _LONGEST_PROBE:
            return False
        with suppress(ModelError):
            control = model.clamp(point.control + 2 * allowed / slope * step)
            fall = point.value_at(point.at) - point.value_at(self._run(control, point.samples))
            return fall > allowed
        return False

    def _run(self, control: Tensor, samples: Samples) -> Outcomes:
        return self.objective.outcomes(control, samples, self._tensors.variate(samples))

    def _forget_loss(self) -> None:
        self._tensors.drop()
        self._curvature.forget()

    def _with_new_loss(self, point: Decrement) -> Decrement:
        self._forget_loss()
        return self.assess(point.control, point.samples, point)

    def _assessed(self, at: Outcomes, *, refresh: bool = False) -> Decrement:
        objective, curvature = self.objective, self._curvature
        measure = objective.risk
        if measure.has_kink:
            effects = float(at.samples.weights @ at.gradients.abs() @ curvature.sizes)
            measure = smoothed(measure, at.deviation, effects, objective.options.tol)
        gradient = Gradient(objective, at, measure)
        if refresh or curvature.is_needed(at) or (self._differences and curvature.is_due(at)):
            curvature.refresh(gradient)
        assert curvature.hessian is not None
        history = CurvatureHistory(
            hessian=curvature.hessian,
            newton=curvature.newton(at),
            sizes=curvature.sizes,
            damping=0.0 if curvature.kinked else self._descent.damping,
            kinked=curvature.kinked,
            gains=tuple(self._descent.gains),
        )
        return Decrement(gradient, history)
