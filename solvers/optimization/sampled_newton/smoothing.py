"""How much the kink of a risk measure is smoothed."""

import math

from torchlr.solvers.optimization.sampled_newton.population import Population
from torchlr.toolkit import Envelope, RiskMeasure

# The smoothing of a kink, as a fraction of `tol` times the loss's deviation. Its error is of the
# order of the squared width for a continuous loss, but of the width where the loss has an atom.
_WIDTH = 1 / 30
# The deviation counts as at least this share of the controls' effect. Else an optimum where the
# loss is certain would stay a kink, however near the control came.
_LEAST_DEVIATION = 1e-6


def smoothed(risk: RiskMeasure, deviation: float, effects: float, tol: float) -> RiskMeasure:
    """The measure that is minimised: the risk, with any kink rounded by less than `tol` can see."""
    if not risk.has_kink:
        return risk
    return risk.smoothed(_WIDTH * tol * max(deviation, _LEAST_DEVIATION * effects))


def softened(measure: RiskMeasure, population: Population, envelope: Envelope) -> RiskMeasure:
    """The measure, smoothed so that about √n of the n samples in its tail contribute to its
    curvature. That is then an estimate of the curvature under the law."""
    samples, losses = population[:2]
    if samples.whole or measure.tail_probability == 1:
        return measure
    shares = samples.weights * envelope.slope(losses)
    return measure.smoothed(population.deviation * math.sqrt(float(shares.square().sum())) / 2)
