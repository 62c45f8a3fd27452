"""The penalty that suits the scales of a problem."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchlr import StateConstraints
from torchlr.solvers.optimization.moreau_yosida.objective import GROWTH, PenalizedObjective
from torchlr.solvers.optimization.moreau_yosida.violation import Violation
from torchlr.solvers.optimization.sampled_newton.objective import SampledNewton
from torchlr.solvers.optimization.sampled_newton.outcomes import Outcomes
from torchlr.toolkit import Stop

# The target probability that any bound is violated. The result is within a factor of two of it.
_PROBABILITY = 1e-3
# The smoothing width, in standard deviations of each entry. A state of bounded range stays about
# this far inside its bounds.
_SMOOTHING = 0.03
# An entry that does not vary is given this fraction of its size as its standard deviation.
_CERTAIN = 1e-3
# The largest total penalty weight, relative to the cost's scale. A bound that is still violated at
# this weight is taken to be infeasible.
_HEAVIEST = 1e9


class AutomaticPenalty(PenalizedObjective):
    """A penalty whose weight is adapted until a violation has the probability `_PROBABILITY`.

    Each entry of the state is measured in its own standard deviations. The probability of a
    violation is about inversely proportional to the weight, which predicts the next weight.
    """

    least_samples = round(2.048 / _PROBABILITY)

    def __init__(
        self, options: SampledNewton, problem: StateConstraints, checks: int, weight: float | None
    ) -> None:
        super().__init__(options, problem, checks, weight)
        self._smoothing, self._too_light, self._too_heavy = problem.smoothing, 0.0, math.inf
        self._sizes = self._deviations = torch.zeros_like(self._last.masses)
        if not self._last.sides:
            self.least_samples = 0

    @property
    def final(self) -> bool:
        return True

    def begin(self, at: Outcomes, scale: float) -> bool:
        if not self._last.sides:
            return False
        self._scale, deviations = scale or 1.0, self._measured(at)
        size = float((self._distances(at) / deviations) ** 2 @ self._last.masses)
        self._too_light = 2 * self._scale / max(size, self._total)
        self._set(self._first_weight or self._too_light, deviations)
        return True

    def advance(self, at: Outcomes, gain: float, *, decisive: bool) -> bool:
        if not (self._last.sides and (decisive or self._is_settled(at, gain))):
            return False
        excess = torch.stack(self.penalty.excesses(self.states(at))).amax(0)
        factor, deviations = self._factor(at, excess, decisive), self._measured(at)
        # How the deviations of the entries near their bounds have changed. The weight is rescaled
        # so that their penalty stays about the same.
        changes = (deviations / self._deviations)[(excess > -self._deviations).any(0)]
        if factor == 1 and not (len(changes) and changes.log().abs().max() > math.log(3)):
            return False
        self._changed_at = at.control
        rescaling = float(changes.median()) ** 2 if len(changes) else 1.0
        self._too_light, self._too_heavy = rescaling * self._too_light, rescaling * self._too_heavy
        self._set(self.penalty.weight * factor * rescaling, deviations)
        return True

    def _factor(self, at: Outcomes, excess: Tensor, decisive: bool) -> float:
        """The factor by which to change the weight. The new weight lies between those that have
        proved too light and too heavy, so the search ends."""
        weight, weights = self.penalty.weight, at.samples.weights
        ratio = float(weights[(excess > 0).any(1)].sum()) / _PROBABILITY
        if ratio > (1.5 if decisive else 2) and weight * self._total < _HEAVIEST * self._scale:
            self._too_light = weight if decisive else self._too_light
            if decisive or 2 * weight < self._too_heavy:
                return min(ratio, GROWTH, max(1.5, math.sqrt(self._too_heavy / weight)))
        # A state of bounded range may never break a bound that the smoothing holds it just inside.
        nearly = float(weights @ (excess / self.penalty.smoothing).amax(1).sigmoid()) / _PROBABILITY
        if decisive and nearly < 0.5 and 2 * self._too_light < weight:
            self._too_heavy = weight
            return max(nearly, math.sqrt(self._too_light / weight))
        return 1.0

    def finish(self) -> bool:
        return False

    def _verdict(self, left: Violation, control: Tensor) -> Mapping[str, Any]:
        if left.of_any.value - 3 * left.of_any.error <= 2 * _PROBABILITY:
            return {"note": str(left)}
        found = super()._verdict(left, control)
        if "stop" in found:
            return found
        if self.penalty.weight * self._total >= _HEAVIEST * self._scale:
            cause = f"found no penalty that keeps the bounds: {left}"
            return {"stop": Stop(cause, "widen them, or try another start")}
        if not self.continuous:
            return {"warnings": (f"{left}, between the nodes: give the model the distributions",)}
        return {"note": str(left)}

    @property
    def _total(self) -> float:
        return float(self._last.masses.sum())

    def _measured(self, at: Outcomes) -> Tensor:
        states, weights = self.states(at), at.samples.weights
        means = weights @ states
        bounds = torch.stack([bound for _, bound in self._last.sides]).abs().nan_to_num(posinf=0)
        self._sizes = torch.maximum(self._sizes, means.abs() / 100)
        sizes = means.abs().maximum(bounds.amax(0)).maximum(self._sizes)
        deviations = (weights @ (states - means) ** 2).sqrt()
        return deviations.where(deviations > 1e-9 * sizes, _CERTAIN * sizes.where(sizes > 0, 1.0))

    def _set(self, weight: float, deviations: Tensor) -> None:
        self._deviations, last = deviations, self._last
        smoothing = _SMOOTHING * deviations if self._smoothing is None else last.smoothing
        masses = last.masses / deviations**2
        self.penalty = replace(last, masses=masses, weight=weight, smoothing=smoothing)
