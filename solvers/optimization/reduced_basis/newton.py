"""Gauss and Newton's method for the risk of a misfit, within bounds on the control."""

from typing import Any

from torch import Tensor

from torchlr import CVaR
from torchlr.solvers.optimization.controls import moved
from torchlr.solvers.optimization.reduced_basis.assessment import Measure, Misfit, Runs, Slope
from torchlr.solvers.optimization.reduced_basis.hessian import regularized
from torchlr.solvers.optimization.sampled.method import LEAST_IN_TAIL, RELIABLE_RUNS, Method
from torchlr.solvers.optimization.sampled.objective import Objective
from torchlr.solvers.optimization.sampled_newton.hessians import Dense, Hessian
from torchlr.solvers.optimization.sampled_newton.population import representatives
from torchlr.toolkit import (
    Estimate,
    ProjectedModel,
    Samples,
    Stall,
    Stop,
    effective_count,
    line_search,
)

_ANCHORS, _MOST_ANCHORS = 32, 256  # The points of a Hessian, whose number grows with the sample's.
# A step is reliable if it leaves this share of the optimality. After one, a step is taken on trust
# if it is within _NOISE standard errors.
_CONTRACTION, _NOISE = 0.25, 4.0
_SECANTS = 8  # The last steps, whose changes of the gradient correct a dense Hessian.


class GaussNewton(Method[Misfit]):
    """The basis is made anew at each control, so the gradient there is accurate however far a step
    has led. The Hessian only has to be near the true one."""

    first_runs = RELIABLE_RUNS

    def __init__(self, objective: Objective, model: ProjectedModel, kind: Measure) -> None:
        self.objective, self._model, self._kind = objective, model, kind
        self._stall, self._sharp, self._reliable = Stall(), False, False
        self._kinks = 0  # The samples on which steps have stalled before they hit the kinks.
        self._secants: list[tuple[Tensor, Tensor]] = []

    def start(self, control: Tensor, samples: Samples) -> Misfit:
        self._stall, self._secants = Stall(), []
        self._sharp = samples.whole or self._kinks > 1  # One sample's stall may have another cause.
        return self._assessed(Slope(self.objective, self._run(control, samples)))

    def assess(self, control: Tensor, samples: Samples, last: Misfit) -> Misfit:
        if self._model.plain and samples is not last.samples:
            self._model.release()
        return self.start(control, samples)

    def step(self, point: Misfit) -> Misfit:
        value, error = point.optimality
        # The next sample will test so short a step anyway.
        if self._reliable and not point.sharp and value <= min(_NOISE * error, _CONTRACTION):
            return point.predicted()
        here, there = point.slope, self._searched(point)
        old = point.population
        change = there.total - old.gradient(there.shares @ old.coordinates) - here.own
        self._secants = [*self._secants, (there.runs.control - point.control, change)][-_SECANTS:]
        found = self._assessed(Slope(self.objective, there.runs))
        self._reliable = found.optimality.value <= max(_CONTRACTION * value, found.error / 2)
        progress = there.value < here.value - self._noise(point)
        if self._stall(found.optimality.value, progress=progress):
            if self._sharp or not found.bends:
                raise Stop("making no more progress", self.objective.options.advice)
            self._stall, self._sharp, self._kinks = Stall(), True, self._kinks + 1
        return found

    def steps_of_iteration(self, point: Misfit) -> int:
        return 1

    def least_runs(self) -> int:
        return RELIABLE_RUNS

    def second_look(self, point: Misfit) -> Misfit | None:
        if point.thorough or not point.bends:
            return None
        return Misfit(point.slope, point.hessian, self._kind, sharp=False, thorough=True)

    def downhill(self, point: Misfit) -> Tensor | None:
        return None  # This Hessian has no negative curvature.

    def probe(self, point: Misfit, step: Tensor) -> tuple[Tensor, float]:
        raise NotImplementedError("there is no direction to probe")

    def under_law(self, point: Misfit, samples: Samples) -> Misfit | None:
        law = Slope(
            self.objective, Runs.of(self._model, point.control, samples), point.slope.measure
        )
        if effective_count(law.shares) < LEAST_IN_TAIL:
            return None
        # On a kink the gradient itself need not vanish, so its change from the grid's is measured.
        law.total = law.total - point.slope.total * self._model.free(
            point.control, point.slope.total
        )
        return Misfit(law, point.hessian, "decrement", sharp=False)

    def details(self, point: Misfit) -> dict[str, Any]:
        risk, population = self.objective.risk, point.population
        found = {"risk": point.objective.value - self.objective.control_cost(point.control)}
        if isinstance(risk, CVaR):
            envelope = risk.envelope(population.losses, point.samples.weights)
            found["value_at_risk"] = envelope.threshold
        return found

    def _noise(self, point: Misfit) -> float:
        """By how much two bases may differ in the objective."""
        return self.objective.options.tol * point.scale

    def _searched(self, point: Misfit) -> Slope:
        """A short step gains less than the noise of the values, but their slopes still show it."""
        here, step = point.slope, point.proposal.step
        if not (descent := float(here.total @ step)) < 0:
            raise Stop("making no more progress", self.objective.options.advice)

        def trial(length: float) -> tuple[Slope, Estimate]:
            control = moved(self._model, point.control, length * step)
            there = Slope(self.objective, self._run(control, point.samples), here.measure)
            rise = there.value - here.value
            by_slopes = length * (descent + float(there.total @ step)) / 2
            agree = abs(rise - by_slopes) < self._noise(point)
            return there, Estimate(min(rise, by_slopes) if agree else rise)

        return line_search(trial, Estimate(0.0), descent)

    def _run(self, control: Tensor, samples: Samples) -> Runs:
        self._model.centre_on(control)
        self.objective.runs += len(samples.weights)
        return Runs.of(self._model, control, samples)

    def _assessed(self, slope: Slope) -> Misfit:
        return Misfit(slope, self._hessian(slope), self._kind, sharp=self._sharp)

    def _hessian(self, slope: Slope) -> Hessian:
        control, population = slope.runs
        # Runs with a large gradient tend to have a large curvature, so more of them are taken.
        sizes, shares = population.coordinates.norm(dim=1), slope.shares.abs()
        sizes = 1 + sizes / (float(shares @ sizes) or 1.0)
        order = sizes.argsort()
        count = min(max(_ANCHORS, len(sizes) // (2 * _ANCHORS)), _MOST_ANCHORS)
        chosen, weights = representatives((shares * sizes)[order], count)
        points, weights = population.samples.points[order[chosen]], weights / sizes[order[chosen]]
        found = regularized(self.objective, *self._model.curvature(control, points, weights))
        for step, change in self._secants if isinstance(found, Dense) else ():
            found = found.updated(step, change)
        return found
