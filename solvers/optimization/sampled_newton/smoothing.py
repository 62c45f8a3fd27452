"""How much the kink of a risk measure is smoothed."""

import math

from torchlr.solvers.optimization.sampled_newton.assessment import Gradient
from torchlr.solvers.optimization.sampled_newton.outcomes import Outcomes
from torchlr.toolkit import RiskMeasure

# The final smoothing of a kink, as a fraction of `tol` times the loss's deviation. Its error is of
# the order of the squared width for a continuous loss, but of the width where the loss has an atom.
_OWN_WIDTH = 1 / 30
# The smoothing width is this fraction of the remaining decrease, and falls by at most this factor
# in a step. A smaller value gives fewer but harder steps.
_SHARE = 0.1


class Smoothing:
    """A continuation: far from the optimum, a sharp kink would only shorten the steps.

    Attributes:
        width: the smoothing beyond that of the problem.
        softness: scales the further smoothing of the curvature alone. See `softened`.
    """

    def __init__(self, risk: RiskMeasure, tol: float) -> None:
        self._risk, self._tol = risk, tol
        self.width, self.softness = 0.0, 1.0

    def measure(self, at: Outcomes) -> RiskMeasure:
        final = self._final(at)
        return final.smoothed(self.width) if self.width else final

    def begin(self, at: Outcomes, gain: float) -> None:
        self._set(at, _SHARE * min(gain, at.deviation))

    def sharpen(self, at: Outcomes, gain: float) -> None:
        width = max(_SHARE * self.width, min(self.width, _SHARE * gain))
        self._set(at, min(width, _SHARE * at.deviation))

    def _set(self, at: Outcomes, width: float) -> None:
        final = self._final(at)
        matters = width > self._tol * at.deviation and final.smoothed(width) != final
        self.width = width if matters else 0.0

    def _final(self, at: Outcomes) -> RiskMeasure:
        if self._risk.has_kink:
            return self._risk.smoothed(_OWN_WIDTH * self._tol * at.deviation)
        return self._risk


def softened(gradient: Gradient, softness: float) -> RiskMeasure:
    """The risk measure, smoothed so that about √n of the n samples in its tail contribute to its
    curvature."""
    at, measure = gradient.at, gradient.measure
    samples, losses = at.population[:2]
    if samples.whole or measure.tail_probability == 1:
        return measure
    shares = samples.weights * gradient.risk.envelope.slope(losses)
    return measure.smoothed(softness * at.deviation * math.sqrt(float(shares.square().sum())) / 2)
