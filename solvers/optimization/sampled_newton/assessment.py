"""How far a control is from being optimal, by a measure that depends on no units."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchlr.solvers.optimization.sampled_newton.hessians import Hessian
from torchlr.solvers.optimization.sampled_newton.objective import Objective
from torchlr.solvers.optimization.sampled_newton.outcomes import Outcomes
from torchlr.solvers.optimization.sampled_newton.population import effective_count
from torchlr.solvers.optimization.sampled_newton.step import LocalModel, Proposal, newton_step
from torchlr.toolkit import Estimate, RiskMeasure

_DIGITS = 1e-7  # A step below this fraction of a control's value is negligible.
_LEAST_DAMPING = 1e-12  # The least damping, which keeps a step finite where the loss is linear.
# Each entry of the gradient may be this many times `tol`, relative to the terms that it sums. The
# test only has to catch a Hessian that is far too large in some direction.
_SLACK = 3.0
# On a kink, the remaining decrease is estimated by that of the most recent steps: this many, plus
# one for each control.
_STEPS_ON_KINK = 8
# The Hessian lacks curvature if the reference decrement exceeds this many times the effect of the
# controls and parameters on the objective.
_FLAT = 100.0


class Gradient:
    """The objective and its gradient at some outcomes.

    Attributes:
        terms: for each entry of the gradient, the mean of its absolute values in the runs.
        errors: the standard error of each entry.
        free: where no bound holds the control, or may not.
    """

    def __init__(self, objective: Objective, at: Outcomes, measure: RiskMeasure) -> None:
        self.at, self.measure, self.risk = at, measure, at.risk(measure)
        self.own = objective.control_gradient(at.control)
        self.objective: Estimate = self.risk.value.plus(float(self.own @ at.control) / 2)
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
class Knowledge:
    """What the steps so far have shown.

    Attributes:
        hessian, sizes: of the loss, and of the controls.
        newton: the step for the mean of the loss, if it is known better than the Hessian.
        damping: the multiple of terms / sizes that a step adds to the Hessian.
        soft: the measure, smoothed so that enough samples show its curvature.
        kinked: whether the optimum lies on a kink, where the gradient need not vanish.
        gains: those of the steps so far.
    """

    hessian: Hessian
    newton: Proposal | None
    sizes: Tensor
    damping: float
    soft: RiskMeasure
    kinked: bool
    gains: tuple[float, ...]


class Assessment:
    """The optimality is the Newton decrement √(gᵀ H⁻¹ g) of the gradient, relative to the root mean
    square of that of the single runs. Its square is thus the gain that is left, as a share of what
    knowing the parameters would gain.

    If all runs share their minimiser, that reference vanishes. So it has a floor, at which the
    optimality is `tol` for a step in the seventh digit.

    Attributes:
        reference: the square of the reference, in the units of the objective.
        gain: what is left to gain.
        flat: whether the Hessian lacks curvature in a direction in which the gradients differ.
    """

    def __init__(self, gradient: Gradient, known: Knowledge, tol: float) -> None:
        self.gradient, self.at, self.known, self.tol = gradient, gradient.at, known, tol
        at, total = gradient.at, gradient.total
        self.metric = gradient.terms / known.sizes
        self.risk_rows = at.population.curvature(at.envelope(known.soft))
        hessian = known.hessian.plus(self.risk_rows).plus_diagonal(_LEAST_DAMPING * self.metric)
        self._newton = None if len(self.risk_rows) else known.newton
        self.gain = (self._newton or newton_step(hessian, total, gradient.room)).gain
        if known.kinked:  # On a kink BFGS converges, but irregularly.
            self.gain = max(self.gain, sum(known.gains[-len(total) - _STEPS_ON_KINK :]))
        # Where the loss is flat, noise can move a control no further than to its bounds.
        widths = (gradient.room[1] - gradient.room[0]).clamp(min=1e-300)
        self.hessian = hessian.plus_diagonal((gradient.errors / widths).where(gradient.free, 0.0))
        self.negligible = self._negligible()
        self.reference = self._reference() + 2 * self.negligible / tol**2
        if self._optimality().value <= 10 * tol and len(self.risk_rows):
            # A risk measure may bend so sharply that its curvature hides a gain.
            self.gain = max(self.gain, self.proposal.gain)
        self.optimality, self.error = map(float, self._optimality())

    @property
    def bound(self) -> float:
        return math.hypot(self.optimality, 2 * self.error)

    @property
    def value_scale(self) -> float:
        """How much the parameters and the controls change the objective. An added constant has next
        to no effect on it."""
        effects = float(self.gradient.terms @ self.at.control.abs())
        return self.at.deviation + effects + 1e-9 * abs(float(self.gradient.objective.value)) or 1.0

    @cached_property
    def proposal(self) -> Proposal:
        """The next step."""
        if self._newton is not None:
            return self._newton
        known, gradient = self.known, self.gradient
        damped = known.hessian.plus_diagonal(max(known.damping, _LEAST_DAMPING) * self.metric)
        model = LocalModel(self.at.population, known.soft, gradient.total, damped, gradient.room)
        return model.best_step()

    def norms(self, rows: Tensor) -> Tensor:
        """The norm of each row of gradients, in the units of the optimality."""
        squares = self.hessian.inverse_squares(self.gradient.free, rows)
        return (squares / max(self.reference, 2 * self.gain, 1e-300)).sqrt()

    def influences(self, losses: Tensor, gradients: Tensor) -> Tensor:
        """How far each of these runs would move the optimality, for each unit of its
        probability."""
        risk = self.gradient.risk
        return risk.envelope.slope(losses).abs() * self.norms(gradients - risk.centre)

    def _reference(self) -> float:
        gradient, at, free = self.gradient, self.at, self.gradient.free
        shares = gradient.risk.shares.abs()
        squares = self.hessian.inverse_squares(free, torch.cat([at.gradients, gradient.own[None]]))
        terms = gradient.terms * free
        # Neither a few huge gradients nor a direction without curvature may inflate the reference.
        typical = float((shares @ squares[:-1].sqrt()) ** 2 + terms @ at.control.abs())
        effects = float(terms @ self.known.sizes) + 4 * at.deviation
        self.flat = typical > _FLAT * effects
        return min(float(shares @ squares[:-1]), typical, effects) + float(squares[-1])

    def _negligible(self) -> float:
        """The decrease that is too small for the digits of the control or of the objective to
        resolve."""
        gradient, known = self.gradient, self.known
        digits = min(_DIGITS, self.tol / 10)
        slopes, size = gradient.total.abs() * gradient.free, abs(float(gradient.objective.value))
        rounding = 1e-18 * size
        if known.kinked:
            slopes, rounding = gradient.terms * gradient.free, 1e-13 * size
            digits = min(_DIGITS, self.tol**2)
        # A control that tends to zero has no relative accuracy, so its earlier size is used.
        at_zero = min(
            digits * float(slopes @ known.sizes) / 100, _DIGITS * max(known.gains, default=0)
        )
        return digits * float(slopes @ self.at.control.abs()) + at_zero + rounding

    def _optimality(self) -> Estimate:
        gradient = self.gradient
        value = math.sqrt(2 * self.gain / max(self.reference, 2 * self.gain, 1e-300))
        error = float(self.norms(gradient.deviations).norm())
        if self.known.kinked:
            return Estimate(value, error)
        squares = gradient.risk.shares.abs() @ self.at.gradients**2 + gradient.own**2
        slopes = (gradient.total.abs() - 4 * gradient.errors).clamp(min=0)
        room = torch.where(gradient.total > 0, -gradient.room[0], gradient.room[1])
        gains = slopes * room.minimum(slopes / self.metric)
        entries = (slopes**2 / squares).minimum(gains / max(self.reference, 1e-300))
        count = max(1, int(gradient.free.sum()))
        plain = math.sqrt(float(entries.nan_to_num(0).sum()) / count) / _SLACK
        return Estimate(max(value, plain), error)
