"""How far a control is from being optimal, by a measure that depends on no units."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchlr.solvers.optimization.sampled.method import LEAST_IN_TAIL, RELIABLE_RUNS, Assessment
from torchlr.solvers.optimization.sampled_newton.hessians import Hessian
from torchlr.solvers.optimization.sampled_newton.objective import NewtonObjective
from torchlr.solvers.optimization.sampled_newton.outcomes import Outcomes
from torchlr.solvers.optimization.sampled_newton.smoothing import softened
from torchlr.solvers.optimization.sampled_newton.step import LocalModel, Proposal, newton_step
from torchlr.toolkit import Estimate, RiskMeasure, effective_count, max_rank

_DIGITS = 1e-7  # A step below this fraction of a control's value is negligible.
_LEAST_DAMPING = 1e-12  # The least damping, which keeps a step finite where the loss is linear.
# Each entry of the gradient may be this many times `tol`, relative to the terms that it sums. The
# test only has to catch a Hessian that is far too large in some direction.
_SLACK = 3.0
# On a kink, the remaining decrease is estimated by that of the most recent steps: this many, plus
# one for each control.
_STEPS_ON_KINK = 8
# The target for the objective's relative standard error is _VALUE_ERROR · tol, but not below the
# smaller of `tol` and _LEAST_VALUE_ERROR. It is worth a few more runs, but no large sample.
_LEAST_VALUE_ERROR, _VALUE_ERROR = 1e-4, 0.1
# Importance sampling starts when the runs' influences have a mean square of this many times their
# squared mean. Below that, it would spoil more of the evenness of Sobol points than it gains.
_CONCENTRATION = 4.0


class Gradient:
    """The objective and its gradient at some outcomes.

    Attributes:
        value: the objective, with the risk `measure` in the place of its own.
        terms: for each entry of the gradient, the mean of its absolute values in the runs.
        errors: the standard error of each entry.
        free: where no bound holds the control, or may not.
    """

    def __init__(self, objective: NewtonObjective, at: Outcomes, measure: RiskMeasure) -> None:
        self.objective, self.at, self.measure, self.risk = objective, at, measure, at.risk(measure)
        self.own = objective.control_gradient(at.control)
        self.value: Estimate = self.risk.value.plus(float(self.own @ at.control) / 2)
        self.total = self.risk.gradient + self.own
        self.terms = self.risk.shares.abs() @ at.gradients.abs() + self.own.abs()
        self.deviations = torch.cat([self.risk.of_runs, self.risk.of_tensor])
        self.errors = self.deviations.norm(dim=0)
        model = objective.model
        self.room = model.lower - at.control, model.upper - at.control
        unsure = (self.total.abs() < 3 * self.errors) & (model.lower < model.upper)
        self.free = model.free(at.control, self.total) | unsure

    @property
    def tail_count(self) -> float:
        """The effective number of the runs that carry the risk."""
        return effective_count(self.risk.shares)


@dataclass(frozen=True)
class CurvatureHistory:
    """What the steps so far have shown.

    Attributes:
        hessian, sizes: of the loss, and of the controls.
        newton: the step for the mean of the loss, if it is known better than the Hessian.
        damping: the multiple of terms / sizes that a step adds to the Hessian.
        kinked: whether the optimum lies on a kink, where the gradient need not vanish.
        gains: those of the steps so far.
    """

    hessian: Hessian
    newton: Proposal | None
    sizes: Tensor
    damping: float
    kinked: bool
    gains: tuple[float, ...]


class Decrement(Assessment):
    """The optimality is the Newton decrement √(gᵀ H⁻¹ g) of the gradient, relative to the root mean
    square of that of the single runs. Its square is thus the gain that is left, as a share of what
    knowing the parameters would gain.

    If all runs share their minimiser, that reference vanishes. So it has a floor, at which the
    optimality is `tol` for a step in the seventh digit.

    Attributes:
        gain: what is left to gain.
        soft: the risk measure, smoothed so that enough samples show its curvature.
    """

    def __init__(self, gradient: Gradient, history: CurvatureHistory) -> None:
        objective, at, total = gradient.objective, gradient.at, gradient.total
        self.gradient, self.at, self.history, self.final = gradient, at, history, objective.final
        self.control, self.samples, self.entries = at.control, at.samples, at.rows.shape[1]
        self.rank = 1 if at.variate is None else max_rank(at.variate.tensor)
        self.tol = tol = objective.options.tol
        self.metric = gradient.terms / history.sizes
        self.soft = softened(gradient.measure, at.population, at.envelope(gradient.measure))
        self.risk_rows = at.population.curvature(at.envelope(self.soft))
        hessian = history.hessian.plus(self.risk_rows).plus_diagonal(_LEAST_DAMPING * self.metric)
        self._newton = None if len(self.risk_rows) else history.newton
        self.gain = (self._newton or newton_step(hessian, total, gradient.room)).gain
        if history.kinked:  # On a kink BFGS converges, but irregularly.
            self.gain = max(self.gain, sum(history.gains[-len(total) - _STEPS_ON_KINK :]))
        # Where the loss is flat, noise can move a control no further than to its bounds.
        widths = (gradient.room[1] - gradient.room[0]).clamp(min=1e-300)
        self.hessian = hessian.plus_diagonal((gradient.errors / widths).where(gradient.free, 0.0))
        self.negligible = self._negligible()
        self.reference = self._reference() + 2 * self.negligible / tol**2
        if self._optimality().value <= 10 * tol and len(self.risk_rows):
            # A risk measure may bend so sharply that its curvature hides a gain.
            self.gain = max(self.gain, self.proposal.gain)
        self.parts = [self._optimality()]
        # An added constant has next to no effect on the scale.
        effects = float(gradient.terms @ at.control.abs()) + 1e-9 * abs(gradient.value.value)
        self.scale = at.deviation + effects or 1.0
        self.shortfall = self._shortfall()

    @cached_property
    def objective(self) -> Estimate:
        gradient, objective = self.gradient, self.gradient.objective
        if gradient.measure == objective.risk:
            return gradient.value
        risk = Estimate(*map(float, self.at.value(objective.risk)))
        return risk.plus(objective.control_cost(self.control))

    def value_at(self, at: Outcomes) -> float:
        """The smoothed objective at other outcomes."""
        risk = float(at.value(self.gradient.measure).value)
        return risk + self.gradient.objective.control_cost(at.control)

    @cached_property
    def proposal(self) -> Proposal:
        """The next step."""
        if self._newton is not None:
            return self._newton
        history, gradient = self.history, self.gradient
        damped = history.hessian.plus_diagonal(max(history.damping, _LEAST_DAMPING) * self.metric)
        model = LocalModel(
            self.at.population, gradient.measure, gradient.total, damped, gradient.room
        )
        return model.best_step()

    def norms(self, rows: Tensor) -> Tensor:
        """The norm of each row of gradients, in the units of the optimality."""
        squares = self.hessian.inverse_squares(self.gradient.free, rows)
        return (squares / max(self.reference, 2 * self.gain, 1e-300)).sqrt()

    def noise(self, deviations: Tensor) -> float:
        """The standard error of the optimality, for these rows of a gradient's covariance."""
        return float(self.norms(deviations).norm())

    def influences(self, points: Tensor | None = None) -> Tensor:
        objective, risk, rows = self.gradient.objective, self.gradient.risk, self.at.rows
        if points is not None:
            rows = objective.run(objective.outputs(self.control), points)
        gradients = rows[:, 1 : 1 + len(self.control)]
        return risk.envelope.slope(rows[:, 0]).abs() * self.norms(gradients - risk.centre)

    def tails(self) -> list[Tensor]:
        weights, shares = self.samples.weights, self.gradient.risk.shares
        return concentrated(self.influences(), weights, self.at.losses, shares)

    def risk_shares(self) -> list[Tensor]:
        return [self.gradient.risk.shares]

    def _shortfall(self) -> float:
        if self.samples.whole:
            return 0.0
        in_tail = LEAST_IN_TAIL / max(self.gradient.tail_count, 1)
        if len(self.samples.weights) >= RELIABLE_RUNS:
            return in_tail
        wanted = max(_VALUE_ERROR * self.tol, min(self.tol, _LEAST_VALUE_ERROR)) * self.scale
        return max(in_tail, float(self.gradient.value.error) / wanted)

    def _reference(self) -> float:
        gradient, at, free = self.gradient, self.at, self.gradient.free
        shares = gradient.risk.shares.abs()
        squares = self.hessian.inverse_squares(free, torch.cat([at.gradients, gradient.own[None]]))
        terms = gradient.terms * free
        # A direction without curvature must not inflate the reference.
        effects = float(terms @ self.history.sizes) + 4 * at.deviation
        return min(float(shares @ squares[:-1]), effects) + float(squares[-1])

    def _negligible(self) -> float:
        """The decrease that is too small for the digits of the control or of the objective to
        resolve."""
        gradient, history = self.gradient, self.history
        digits = min(_DIGITS, self.tol / 10)
        slopes, size = gradient.total.abs() * gradient.free, abs(float(gradient.value.value))
        rounding = 1e-18 * size
        if history.kinked:
            slopes, rounding = gradient.terms * gradient.free, 1e-13 * size
            digits = min(_DIGITS, self.tol**2)
        # A control that tends to zero has no relative accuracy, so its earlier size is used.
        at_zero = min(
            digits * float(slopes @ history.sizes) / 100, _DIGITS * max(history.gains, default=0)
        )
        return digits * float(slopes @ self.at.control.abs()) + at_zero + rounding

    def _optimality(self) -> Estimate:
        gradient = self.gradient
        value = math.sqrt(2 * self.gain / max(self.reference, 2 * self.gain, 1e-300))
        error = self.noise(gradient.deviations)
        if self.history.kinked:
            return Estimate(value, error)
        squares = gradient.risk.shares.abs() @ self.at.gradients**2 + gradient.own**2
        slopes = (gradient.total.abs() - 4 * gradient.errors).clamp(min=0)
        room = torch.where(gradient.total > 0, -gradient.room[0], gradient.room[1])
        gains = slopes * room.minimum(slopes / self.metric)
        entries = (slopes**2 / squares).minimum(gains / max(self.reference, 1e-300))
        count = max(1, int(gradient.free.sum()))
        plain = math.sqrt(float(entries.nan_to_num(0).sum()) / count) / _SLACK
        return Estimate(max(value, plain), error)


def concentrated(
    influences: Tensor, weights: Tensor, losses: Tensor, shares: Tensor
) -> list[Tensor]:
    """The runs' shares in a tail, if few of them have most of the influence on the optimum."""
    mean = weights @ influences
    if weights @ influences**2 > _CONCENTRATION * mean**2:
        tail = weights * (influences - mean).relu()
    elif effective_count(shares) < 2:  # One run has no influence, as it is the threshold too.
        tail = (losses == losses.max()).to(weights)
    else:
        return []
    return [tail / tail.sum()]
