"""How much the kink of a risk measure is smoothed."""

import math

from torchlr.solvers.optimization.sampled_newton.outcomes import Outcomes
from torchlr.toolkit import RiskMeasure

# The smoothing of a kink, as a fraction of `tol` times the loss's deviation. Its error is of the
# order of the squared width for a continuous loss, but of the width where the loss has an atom.
_WIDTH = 1 / 30


def smoothed(risk: RiskMeasure, at: Outcomes, tol: float) -> RiskMeasure:
    """The measure that is minimised: the risk, with any kink rounded by less than `tol` can see."""
    return risk.smoothed(_WIDTH * tol * at.deviation) if risk.has_kink else risk


def softened(measure: RiskMeasure, at: Outcomes) -> RiskMeasure:
    """The measure, smoothed so that about √n of the n samples in its tail contribute to its
    curvature. That is then an estimate of the curvature under the law."""
    samples, losses = at.population[:2]
    if samples.whole or measure.tail_probability == 1:
        return measure
    shares = samples.weights * at.envelope(measure).slope(losses)
    return measure.smoothed(at.deviation * math.sqrt(float(shares.square().sum())) / 2)
