"""Steps on one set of samples, and what they show of the objective."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchlr import ModelError
from torchlr.solvers.optimization.controls import moved, unbounded
from torchlr.solvers.optimization.sampled_newton.assessment import Assessment
from torchlr.solvers.optimization.sampled_newton.curvature import Curvature
from torchlr.solvers.optimization.sampled_newton.objective import Objective
from torchlr.solvers.optimization.sampled_newton.outcomes import Outcomes
from torchlr.toolkit import Estimate, Stop, line_search

# With this damping, the first step moves a control by at most ten times its size.
_FIRST_DAMPING = 0.1
# Each full step divides the damping by this. A larger factor would soon give steps that have to be
# shortened again.
_RELAXATION = 8.0
# The objective is unbounded if it has fallen by _BOUNDLESS_FALL times its first scale, or if a
# control has grown by a fifth in each of _BOUNDLESS_STEPS steps in a row. No choice of units
# explains either.
_BOUNDLESS_FALL, _BOUNDLESS_STEPS = 1e30, 60
# The trial steps along a direction of negative curvature, relative to the controls' sizes.
_SADDLE_PROBES = (0.1, -0.1, 0.01, -0.01)


class Descent:
    """A line search along the steps of the method of Levenberg and Marquardt.

    Attributes:
        length: the share of the last step that was taken. It is 0 if none was.
        reach: how far that moved a control, beside its size.
        growth: the number of steps in a row in which a control outgrew its size.
    """

    def __init__(
        self, objective: Objective, curvature: Curvature, evaluate: Callable[[Tensor], Outcomes]
    ) -> None:
        self._objective, self._curvature, self._evaluate = objective, curvature, evaluate
        self.damping, self.length, self.reach, self.growth = _FIRST_DAMPING, 1.0, math.inf, 0
        self.gains: list[float] = []
        self._first_scale = 0.0
        self.secant: tuple[Tensor, Tensor] | None = None

    def step(self, now: Assessment, step: Tensor) -> Outcomes:
        """Search along `step`. Raises `Stop` if no lower objective is found, but updates the
        Hessian even then."""
        gradient, at = now.gradient, now.at
        slope = float(gradient.total @ step)
        # A linear term is added to the sampled objective, so that it has the best known slope.
        tilt = float((gradient.risk.gradient - gradient.risk.sampled) @ step)
        self._first_scale = self._first_scale or now.value_scale + abs(slope)
        blocked: list[Outcomes] = []

        def evaluate(length: float) -> tuple[tuple[Outcomes, float], Estimate]:
            trial = self._evaluate(moved(self._objective.model, at.control, length * step))
            if not blocked or -slope * length > now.negligible / 10:
                blocked[:] = [trial]
            return (trial, length), Estimate(self._value(now, trial) + length * tilt)

        def slope_at(trial: tuple[Outcomes, float]) -> float:
            own = self._objective.control_gradient(trial[0].control)
            return float((trial[0].risk(gradient.measure).sampled + own) @ step) + tilt

        before = self._value(now, at)
        try:
            if not slope < 0:
                raise Stop("as it found no direction of descent", "check the model's derivatives")
            found, self.length = line_search(evaluate, Estimate(before), slope, slope_at=slope_at)
        except Stop:
            self.length = self.reach = 0.0
            self.gains.append(0.0)
            for trial in blocked:
                self._learn(now, trial)
            raise
        self._learn(now, found)
        self._adapt(now, step, slope)
        self._record(at, found, before - self._value(now, found))
        return found

    def leave_saddle(self, now: Assessment) -> Outcomes | None:
        """A lower point along a direction of negative curvature, if there is one."""
        at, model = now.at, self._objective.model
        direction = self._curvature.downhill(
            now.gradient.free | (now.gradient.total == 0), now.risk_rows
        )
        if direction is None:
            return None
        direction = direction / (direction / self._curvature.sizes).abs().max()
        enough = (
            self._value(now, at) - now.tol**2 * now.reference - 1e-13 * abs(self._value(now, at))
        )
        for share in _SADDLE_PROBES:
            try:
                trial = self._evaluate(model.clamp(at.control + share * direction))
            except ModelError:
                continue
            linear = abs(float(now.gradient.total @ (trial.control - at.control)))
            if self._value(now, trial) < enough - 2 * linear:
                return trial
        return None

    def start_blind(self, now: Assessment) -> None:
        """Restart the Hessian on a kink, where differences have spoilt it. A large gain is
        recorded, since the small steps so far do not show convergence."""
        self._curvature.start_blind(now.gradient)
        self.gains.append(max(now.reference, now.gain))

    def check_bounded(self, *, trusted: bool) -> None:
        """Raise `Stop` if the problem seems unbounded. A growing control counts only if the samples
        are `trusted` to represent the objective."""
        fallen = sum(self.gains) > _BOUNDLESS_FALL * self._first_scale
        if fallen or (trusted and self.growth >= _BOUNDLESS_STEPS):
            raise unbounded()

    def _value(self, now: Assessment, at: Outcomes) -> float:
        risk = float(at.value(now.gradient.measure).value)
        return risk + self._objective.control_cost(at.control)

    def _learn(self, now: Assessment, new: Outcomes) -> None:
        step = new.control - now.at.control
        shares = new.samples.weights * new.envelope(now.gradient.measure).slope(new.losses)
        change = shares @ (new.gradients - now.at.gradients) + self._objective.control_gradient(
            step
        )
        self.secant = step, change
        self._curvature.update(step, change)

    def _adapt(self, now: Assessment, step: Tensor, slope: float) -> None:
        """Adapt the damping, so that the next step is about as long as the one that the line search
        accepted."""
        if self.length == 1:
            self.damping /= _RELAXATION
            return
        assert self._curvature.hessian is not None
        learnt = float(
            step @ self._curvature.hessian.times(step) + (now.risk_rows @ step).square().sum()
        )
        missing = -slope / self.length / 2 - learnt
        self.damping = max(self.damping / 2, missing / (float(now.metric @ step**2) or math.inf))

    def _record(self, old: Outcomes, new: Outcomes, gain: float) -> None:
        sizes = self._curvature.sizes
        self.reach = float(((new.control - old.control).abs() / sizes).max())
        self.growth = self.growth + 1 if (new.control.abs() > 1.2 * sizes).any() else 0
        self._curvature.sizes = torch.maximum(sizes, new.control.abs())
        self.gains.append(max(gain, 0.0))
