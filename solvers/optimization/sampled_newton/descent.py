"""Steps on one set of samples, and what they show of the objective."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchlr.solvers.optimization.controls import moved, unbounded
from torchlr.solvers.optimization.sampled_newton.assessment import Decrement
from torchlr.solvers.optimization.sampled_newton.curvature import Curvature
from torchlr.solvers.optimization.sampled_newton.objective import NewtonObjective
from torchlr.solvers.optimization.sampled_newton.outcomes import Outcomes
from torchlr.toolkit import Estimate, Samples, Stop, line_search

# With this damping, the first step moves a control by at most ten times its size.
_FIRST_DAMPING = 0.1
# Each full step divides the damping by this. A larger factor would soon give steps that have to be
# shortened again.
_RELAXATION = 8.0
# The objective is unbounded if it has fallen by _BOUNDLESS_FALL times its first scale, or if a
# control has grown by a fifth in each of _BOUNDLESS_STEPS steps in a row. No choice of units
# explains either.
_BOUNDLESS_FALL, _BOUNDLESS_STEPS = 1e30, 60


class Descent:
    """A line search along the steps of the method of Levenberg and Marquardt.

    Attributes:
        length: the share of the last step that was taken. It is 0 if none was.
        reach: how far that moved a control, beside its size.
        growth: the number of steps in a row in which a control outgrew its size.
    """

    def __init__(
        self,
        objective: NewtonObjective,
        curvature: Curvature,
        evaluate: Callable[[Tensor, Samples], Outcomes],
    ) -> None:
        self._objective, self._curvature, self._evaluate = objective, curvature, evaluate
        self.damping, self.length, self.reach, self.growth = _FIRST_DAMPING, 1.0, math.inf, 0
        self.gains: list[float] = []
        self._first_scale = 0.0
        self.secant: tuple[Tensor, Tensor] | None = None

    def step(self, point: Decrement, step: Tensor) -> Outcomes:
        """Search along `step`. Raises `Stop` if no lower objective is found, but updates the
        Hessian even then."""
        gradient, at, model = point.gradient, point.at, self._objective.model
        slope = float(gradient.total @ step)
        # A linear term is added to the sampled objective, so that it has the best known slope.
        tilt = float((gradient.risk.gradient - gradient.risk.sampled) @ step)
        self._first_scale = self._first_scale or point.scale + abs(slope)
        blocked: list[Outcomes] = []

        def evaluate(length: float) -> tuple[tuple[Outcomes, float], Estimate]:
            trial = self._evaluate(moved(model, at.control, length * step), at.samples)
            if not blocked or -slope * length > point.negligible / 10:
                blocked[:] = [trial]
            return (trial, length), Estimate(point.value_at(trial) + length * tilt)

        def slope_at(trial: tuple[Outcomes, float]) -> float:
            own = self._objective.control_gradient(trial[0].control)
            return float((trial[0].risk(gradient.measure).sampled + own) @ step) + tilt

        before = point.value_at(at)
        try:
            if not slope < 0:
                raise Stop("as it found no direction of descent", "check the model's derivatives")
            found, self.length = line_search(
                evaluate, Estimate(before, model.noise), slope, slope_at=slope_at
            )
        except Stop:
            self.length = self.reach = 0.0
            self.gains.append(0.0)
            for trial in blocked:
                self._learn(point, trial)
            raise
        self._learn(point, found)
        self._adapt(point, step, slope)
        self._record(at, found, before - point.value_at(found))
        return found

    def reset_to_bfgs(self, point: Decrement) -> None:
        """Restart the Hessian on a kink, where differences have spoilt it. A large gain is
        recorded, since the small steps so far do not show convergence."""
        self._curvature.reset_to_bfgs(point.gradient)
        self.gains.append(max(point.reference, point.gain))

    def check_bounded(self) -> None:
        """Raise `Stop` if the problem seems unbounded."""
        if sum(self.gains) > _BOUNDLESS_FALL * self._first_scale or self.growth >= _BOUNDLESS_STEPS:
            raise unbounded()

    def _learn(self, point: Decrement, new: Outcomes) -> None:
        step = new.control - point.at.control
        shares = new.samples.weights * new.envelope(point.gradient.measure).slope(new.losses)
        change = shares @ (new.gradients - point.at.gradients) + self._objective.control_gradient(
            step
        )
        self.secant = step, change
        self._curvature.update(step, change)

    def _adapt(self, point: Decrement, step: Tensor, slope: float) -> None:
        """Adapt the damping, so that the next step is about as long as the one that the line search
        accepted."""
        if self.length == 1:
            self.damping /= _RELAXATION
            return
        assert self._curvature.hessian is not None
        learnt = float(
            step @ self._curvature.hessian.times(step) + (point.risk_rows @ step).square().sum()
        )
        missing = -slope / self.length / 2 - learnt
        self.damping = max(self.damping / 2, missing / (float(point.metric @ step**2) or math.inf))

    def _record(self, old: Outcomes, new: Outcomes, gain: float) -> None:
        sizes = self._curvature.sizes
        self.reach = float(((new.control - old.control).abs() / sizes).max())
        self.growth = self.growth + 1 if (new.control.abs() > 1.2 * sizes).any() else 0
        self._curvature.sizes = torch.maximum(sizes, new.control.abs())
        self.gains.append(max(gain, 0.0))
