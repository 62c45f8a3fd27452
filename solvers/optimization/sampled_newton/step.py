"""The step: the minimum of the risk of a quadratic model of each sample's loss."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr.solvers.optimization.sampled_newton.hessians import Hessian
from torchlr.solvers.optimization.sampled_newton.population import Population
from torchlr.toolkit import Envelope, Estimate, RiskMeasure, Stop, effective_count, line_search

# The most Newton steps on the local model. Each is one pass over the samples, and runs no
# simulation.
_MOST_STEPS = 30
# Those steps end once their slope is this fraction of the first. The local model is seldom as
# exact.
_RTOL = 1e-4
# The factor on the smoothing between rounds. A smaller one gives fewer but harder rounds.
_SHARPENING = 0.1
_MOST_ROUNDS = 12


class Proposal(NamedTuple):
    step: Tensor
    gain: float
    """By how much the model falls."""


def newton_step(hessian: Hessian, gradient: Tensor, room: tuple[Tensor, Tensor]) -> Proposal:
    """The Newton step within `room`, which holds the lower and upper bounds on the step."""
    step = hessian.minimizer(gradient, *room)
    return Proposal(step, max(0.0, -float(step @ (gradient + hessian.times(step) / 2))))


class _Point(NamedTuple):
    step: Tensor
    population: Population
    envelope: Envelope
    value: float


class LocalModel:
    """Each sample keeps its own gradient, so the curvature of the risk measure is exact however
    fine its smoothing is. Only the `hessian` of the loss is shared. The test (27) of "TTRISK",
    which keeps the threshold near some samples, is not needed: the threshold is always the best
    one.

    Args:
        gradient: the true one at the present control, which the model is tilted to have.
        room: the least and the largest step.
    """

    def __init__(
        self,
        population: Population,
        measure: RiskMeasure,
        gradient: Tensor,
        hessian: Hessian,
        room: tuple[Tensor, Tensor],
    ) -> None:
        losses = population.losses
        self._population = population._replace(losses=losses - losses.mean())
        self._measure, self._hessian, self._room = measure, hessian, room
        self._gradient, self._tilt = gradient, torch.zeros_like(gradient)
        self._start = self._at(self._tilt, measure)
        self._tilt = gradient - self._slope(self._start)

    def best_step(self) -> Proposal:
        """Minimise the local model by Newton's method. If the measure bends at only a few samples,
        or all losses are equal, its curvature is valid only for uselessly short steps. The measure
        is then smoothed first, and less in each round."""
        population, start = self._population, self._start
        plain = newton_step(self._hessian, self._gradient, self._room)
        weights = population.samples.weights
        shares = weights * start.envelope.curvature(population.losses)
        if not shares.any():
            return plain
        width = float((population.moved(plain.step).losses - population.losses).std(correction=0))
        spread = float(population.losses.std(correction=0))
        best = self._descended(start, self._measure)
        if effective_count(shares) < 2 * (len(plain.step) + 1) or spread < 1e-6 * width:
            step = start.step
            for _ in range(_MOST_ROUNDS):
                if (wide := self._measure.smoothed(width)) == self._measure:
                    break
                step, width = self._descended(self._at(step, wide), wide).step, _SHARPENING * width
            other = self._descended(self._at(step, self._measure), self._measure)
            best = min(best, other, key=lambda point: point.value)
        return Proposal(best.step, start.value - best.value)

    def _descended(self, point: _Point, measure: RiskMeasure) -> _Point:
        def trial(step: Tensor, change: Tensor, length: float) -> tuple[_Point, Estimate]:
            found = self._at(step + length * change, measure)
            return found, Estimate(found.value)

        first = None
        for _ in range(_MOST_STEPS):
            slope = self._slope(point)
            hessian = self._hessian.plus(point.population.curvature(point.envelope))
            change = hessian.minimizer(slope, *(end - point.step for end in self._room))
            descent = float(slope @ change)
            if descent >= _RTOL * (first := first or descent):
                break
            try:
                point = line_search(
                    partial(trial, point.step, change), Estimate(point.value), descent
                )
            except Stop:
                break
        return point

    def _at(self, step: Tensor, measure: RiskMeasure) -> _Point:
        population = self._population.moved(step)
        weights = population.samples.weights
        envelope = measure.envelope(population.losses, weights)
        rest = step @ (self._tilt + self._hessian.times(step) / 2)
        value = float(weights @ envelope.value(population.losses) + rest)
        return _Point(step, population, envelope, value)

    def _slope(self, point: _Point) -> Tensor:
        population = point.population
        shares = population.samples.weights * point.envelope.slope(population.losses)
        of_risk = population.gradient(shares @ population.coordinates)
        return of_risk + self._tilt + self._hessian.times(point.step)
