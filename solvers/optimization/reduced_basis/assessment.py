"""How far a control is from the least risk of a misfit, as many projected runs show it."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Literal, NamedTuple

from torch import Tensor

from torchlr import Expectation
from torchlr.solvers.optimization.controls import moved
from torchlr.solvers.optimization.sampled.method import LEAST_IN_TAIL, Assessment
from torchlr.solvers.optimization.sampled.objective import Objective
from torchlr.solvers.optimization.sampled_newton.assessment import concentrated
from torchlr.solvers.optimization.sampled_newton.hessians import Hessian
from torchlr.solvers.optimization.sampled_newton.population import Population
from torchlr.solvers.optimization.sampled_newton.smoothing import smoothed, softened
from torchlr.solvers.optimization.sampled_newton.step import LocalModel, Proposal, newton_step
from torchlr.toolkit import (
    Estimate,
    ProjectedModel,
    RiskMeasure,
    Samples,
    corrected_mean,
    effective_count,
)

Measure = Literal["decrement", "control", "gradient"]
"""What the optimality is: the relative Newton decrement, the control's relative error, or the norm
of the projected gradient."""

_DIGITS = 1e-7  # A step below this fraction of the control is negligible.
# An optimum at zero has no size of its own. So its error counts relative to at least this share of
# the steps that single runs would take.
_FLOOR = 1e-3
# Where the parameters hardly matter, knowing them would gain next to nothing. That gain counts as
# at least this share of the objective, or of what the control itself gains if that is less.
_LEAST_GAIN = 0.25
_STEP_SHARE = 0.1  # The least width of a bend, beside what a step changes the costs by.


class Runs(NamedTuple):
    """The costs and gradients of one control at the samples of a `population`."""

    control: Tensor
    population: Population

    @classmethod
    def of(cls, model: ProjectedModel, control: Tensor, samples: Samples) -> "Runs":
        return cls(control, Population(samples, *model.coordinates(control, samples.points)))

    def value(self, objective: Objective, risk: RiskMeasure) -> Estimate:
        samples, losses = self.population[:2]
        envelope = risk.envelope(losses, samples.weights)
        start = envelope.threshold
        found = corrected_mean(start, envelope.value(losses) - start, samples)
        return Estimate(*map(float, found)).plus(objective.control_cost(self.control))


class Slope:
    """The gradient of the objective, whose risk is smoothed to this `measure`.

    Attributes:
        shares: those of the runs in the gradient.
    """

    def __init__(
        self, objective: Objective, runs: Runs, measure: RiskMeasure | None = None
    ) -> None:
        self.objective, self.runs, (control, population) = objective, runs, runs
        weights, losses = population.samples.weights, population.losses
        if measure is None:
            along = control if population.basis is None else control @ population.basis
            effects = float(weights @ (population.coordinates @ along).abs())
            measure = smoothed(objective.risk, population.deviation, effects, objective.options.tol)
        self.measure, self.envelope = measure, measure.envelope(losses, weights)
        self.slopes = self.envelope.slope(losses)
        self.shares, self.own = weights * self.slopes, objective.control_gradient(control)
        self.total = population.gradient(self.shares @ population.coordinates) + self.own
        self.value = float(weights @ self.envelope.value(losses)) + float(self.own @ control) / 2


class Misfit(Assessment):
    """The Hessian is known here, and gradients stay in the coordinates of the basis.

    A kink of one sample is none of the law. So curvature and steps are those of a `soft` measure,
    unless the law has atoms or the sample is a whole grid.

    Args:
        hessian: of the weighted costs and the regularization, without the risk's own curvature.
        sharp: whether steps are to hit the kinks.
        thorough: whether to look for a gain that a bend of the risk hides from its curvature.
    """

    final = True

    def __init__(
        self, slope: Slope, hessian: Hessian, kind: Measure, *, sharp: bool, thorough: bool = False
    ) -> None:
        self.slope, self.hessian, self._kind = slope, hessian, kind
        self.sharp, self.thorough = sharp, sharp or thorough
        (self.control, population), model = slope.runs, slope.objective.model
        self.population, self.samples = population, population.samples
        self.entries = 2 + population.coordinates.shape[1]
        self._room = model.lower - self.control, model.upper - self.control
        self._newton, self._soft = newton_step(hessian, slope.total, self._room), slope.measure
        if not isinstance(slope.measure, Expectation):
            self._soft = self._softened()
        self.soft = self._soft.envelope(population.losses, self.samples.weights)
        self._centred = population.coordinates - population.centre(self.soft)
        terms = slope.slopes[:, None] * self._centred
        deviations = population.gradient(self.samples.deviations(terms))
        errors, widths = deviations.norm(dim=0), model.upper - model.lower
        unsure = (slope.total.abs() < 3 * errors) & (widths > 0)
        self._free = model.free(self.control, slope.total) | unsure
        # Where the objective is flat, noise can move a control no further than to its bounds.
        flat = (errors / widths).where(self._free, 0.0)
        self._inverse = self._of_single_runs = hessian.plus_diagonal(flat).inverse(self._free)
        self.bends = bool(len(rows := population.curvature(self.soft)))
        if self.bends:
            self._newton = newton_step(full := hessian.plus(rows), slope.total, self._room)
            self._inverse = full.plus_diagonal(flat).inverse(self._free)
        self.scale = population.deviation + self._effect or 1.0
        value, self._unit = self._measured()
        self.parts = [Estimate(value / self._unit, float(self.norms(deviations).norm()))]
        in_tail = max(effective_count(slope.shares), 1)
        self.shortfall = 0.0 if self.samples.whole else LEAST_IN_TAIL / in_tail

    @cached_property
    def objective(self) -> Estimate:
        return self.slope.runs.value(self.slope.objective, self.slope.objective.risk)

    @cached_property
    def proposal(self) -> Proposal:
        """The next step."""
        if not self.bends:
            return self._newton
        measure = self.slope.measure if self.sharp else self._soft
        model = LocalModel(self.population, measure, self.slope.total, self.hessian, self._room)
        return model.best_step()

    def predicted(self) -> "Misfit":
        """The point after the next step, as its local model foresees it."""
        found, (step, gain) = copy.copy(self), self.proposal
        found.control = moved(self.slope.objective.model, self.control, step)
        found.parts, found.objective = [Estimate(0.0, self.error)], self.objective.plus(-gain)
        return found

    def norms(self, rows: Tensor) -> Tensor:
        """The norm of each row of gradients, in the units of the optimality."""
        return (rows * self._metric(rows)).sum(1).clamp(min=0).sqrt() / self._unit

    @cached_property
    def spreads(self) -> Tensor:
        """That norm of each run's gradient, less the gradient of the risk's threshold."""
        return self._squares(self._metric, self._centred).sqrt() / self._unit

    def influences(self, points: Tensor | None = None) -> Tensor:
        if points is None:
            return self.slope.slopes.abs() * self.spreads
        found = self.slope.objective.model.with_gradients(self.control, points)
        centre = self.population.gradient(self.population.centre(self.soft))
        return self.slope.envelope.slope(found[:, 0]).abs() * self.norms(found[:, 1:] - centre)

    def tails(self) -> list[Tensor]:
        weights, losses = self.samples.weights, self.population.losses
        return concentrated(self.influences(), weights, losses, self.slope.shares)

    def risk_shares(self) -> list[Tensor]:
        return [self.slope.shares]

    @property
    def _effect(self) -> float:
        """The cost of setting the control to zero, if it were optimal."""
        return float(self.control @ self.hessian.times(self.control)) / 2

    def _softened(self) -> RiskMeasure:
        """A bend that is far narrower than a step moves the costs would tell nothing of that
        step."""
        slope, population = self.slope, self.population
        soft = softened(slope.measure, population, slope.envelope)
        if self.sharp:
            return soft
        changes = population.moved(self._newton.step).losses - population.losses
        return soft.smoothed(_STEP_SHARE * population._replace(losses=changes).deviation)

    def _measured(self) -> tuple[float, float]:
        """The measure, and its unit. This sets `reference` too."""
        slope, model, tol = self.slope, self.slope.objective.model, self.slope.objective.options.tol
        shares, masses = slope.shares.abs(), model.lumped_mass
        _, losses, runs, _ = self.population
        if self._kind == "decrement":
            gain = max(self._newton.gain, self.proposal.gain if self.thorough else 0.0)
            # No run can gain more than its whole misfit.
            gains = self._squares(self._of_single_runs, runs).minimum(2 * losses.abs())
            own = float(slope.own @ self._of_single_runs(slope.own[None])[0])
            floor = 2 * self._effect * (min(_DIGITS, tol / 10) / tol) ** 2
            floor += 2 * _LEAST_GAIN * min(self._effect, abs(slope.value))
            self.reference = max(float(shares @ gains) + own, floor, 2 * gain, 1e-300)
            return math.sqrt(2 * gain), math.sqrt(self.reference)
        self.reference = 2 * self._effect
        if self._kind == "gradient":
            trial = model.clamp(
                self.control - slope.total / masses / slope.objective.regularization
            )
            return math.sqrt(masses @ (self.control - trial) ** 2), 1.0
        steps = math.sqrt(shares @ self._squares(self._metric, runs))
        size = math.sqrt(masses @ self.control**2)
        return math.sqrt(masses @ self._newton.step**2), max(size, _FLOOR * steps) or 1.0

    def _metric(self, rows: Tensor) -> Tensor:
        """The symmetric map whose quadratic form is the squared measure of a gradient."""
        objective = self.slope.objective
        if self._kind == "gradient":
            return rows.mul(self._free).div(
                objective.model.lumped_mass * objective.regularization**2
            )
        steps = self._inverse(rows)
        if self._kind == "decrement":
            return steps
        return self._inverse(steps * objective.model.lumped_mass)

    def _squares(self, metric: Callable[[Tensor], Tensor], coordinates: Tensor) -> Tensor:
        basis = self.population.basis
        images = metric(coordinates) if basis is None else coordinates @ (metric(basis.T) @ basis)
        return (coordinates * images).sum(1).clamp(min=0)
