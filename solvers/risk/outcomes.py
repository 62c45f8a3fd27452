"""The cost and its gradient at one control, as a tensor, and the risk that follows from it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr.formats.tt.trains import Plain
from torchlr.linalg.factors import Diagonal
from torchlr.linalg.truncation import Truncation
from torchlr.solvers.block_amen.frames import from_right
from torchlr.solvers.cross.functions import elementwise
from torchlr.solvers.cross.solver import Cross
from torchlr.solvers.nonlinear.outputs import first_output
from torchlr.solvers.nonlinear.samples import Samples
from torchlr.solving.sampling import REPLICATES
from torchlr.statements.risk import Elementwise, Envelope, RiskMeasure
from torchlr.tensors.interface import LowRankTensor


class Risk(NamedTuple):
    value: float
    threshold: float
    gradient: Tensor
    sampling_error: Tensor
    """The standard error of each entry of the gradient that the samples of the tensor leave."""
    tensor_error: Tensor
    """That which is left after the runs have corrected the tensor."""


class Outcomes:
    """Mode 0 of `tensor` holds the cost and then its gradient, and so does each row of `exact`,
    from runs at the points `checks`. Those correct the tensor's means, as in §3.2 of the paper.

    At the samples, the costs are `costs`, and the gradients `coordinates @ basis.T`.
    """

    def __init__(
        self,
        samples: Samples,
        control: Tensor,
        tensor: LowRankTensor,
        checks: Samples,
        exact: Tensor,
    ) -> None:
        self.samples, self.control, self.tensor, self.checks = samples, control, tensor, checks
        self.exact, self.predicted = exact, checks.fibres(tensor)
        first, *self._cores = tensor._to_cores(Truncation())
        self.basis, self.coordinates = first[0, 1:], samples.of(self._cores)
        self.costs = self.coordinates @ first[0, 0]
        self.cost = first_output(tensor)

    def envelope(self, measure: RiskMeasure) -> Envelope:
        return measure._envelope(self.costs, self.samples.weights)

    def cost_error(self) -> float:
        """Of the cost's tensor at the checks, relative, in the root mean square."""
        return self.checks.relative_error(self.predicted[:, 0], self.exact[:, 0])

    def sampled_risk(self, measure: RiskMeasure) -> tuple[float, float]:
        """Quicker than `risk`, with the standard error of its correction."""
        envelope = self.envelope(measure)
        misses = envelope.value(self.exact[:, 0]) - envelope.value(self.predicted[:, 0])
        bias, error = self.checks.mean(misses)
        return float(self.samples.weights @ envelope.value(self.costs) + bias), float(error)

    def risk(self, measure: RiskMeasure, cross: Cross, starts: dict[str, LowRankTensor]) -> Risk:
        """Functions of the cost are crossed from its tensor at a modest rank, each from its last
        one in `starts`. Their means are exact, and the samples correct them for what the rank
        leaves out."""
        samples, envelope, weights = self.samples, self.envelope(measure), self.samples.weights

        def crossed(name: str, function: Elementwise) -> tuple[LowRankTensor, Tensor]:
            laws = dict(enumerate(samples.measure.weights))
            found = elementwise(function, [self.cost], cross, laws, x0=starts.get(name)).x
            starts[name] = found
            return found, samples.of(found._to_cores(Truncation()))[:, 0]

        values, slopes = envelope.value(self.costs), envelope.slope(self.costs)
        value, total, mean = 0.0, 0.0, torch.zeros_like(self.coordinates[0])
        if not samples.whole:
            excess, of_excess = crossed("value", lambda j: envelope.value(j) - envelope.threshold)
            slope, of_slope = crossed("slope", envelope.slope)
            value, total = float(samples.grid.mean(excess)), float(samples.grid.mean(slope))
            values, slopes, mean = values - of_excess, slopes - of_slope, self._mean_with(slope)
        # The threshold fits the samples. Moving it to fit the whole grid is of first order.
        pivot = self.centre(weights * envelope.curvature(self.costs))
        terms, error = slopes[:, None] * (self.coordinates - pivot), 0 * self.control
        gradient = self.basis @ (mean + (1 - total) * pivot + weights @ terms)
        if not samples.whole:
            replicates = terms.reshape(REPLICATES, -1, len(pivot)).mean(1) @ self.basis.T
            error = replicates.std(0) / math.sqrt(REPLICATES)

        def integrand(rows: Tensor) -> Tensor:
            costs, centred = rows[:, :1], rows[:, 1:] - self.basis @ pivot
            return torch.cat([envelope.value(costs), envelope.slope(costs) * centred], dim=1)

        bias, noise = self.checks.mean(integrand(self.exact) - integrand(self.predicted))
        value += float(weights @ values + bias[0])
        return Risk(value, envelope.threshold, gradient + bias[1:], error, noise[1:])

    def centre(self, shares: Tensor) -> Tensor:
        shares = shares if shares.any() else self.samples.weights
        return shares @ self.coordinates / shares.sum()

    def spread(self, shares: Tensor) -> Tensor:
        """Σ shares · g gᵀ of the centred gradients g. With the measure's curvatures as shares, that
        is its part of the Hessian, once the threshold is eliminated."""
        centred = self.coordinates - self.centre(shares)
        return self.basis @ (centred.T * shares @ centred) @ self.basis.T

    def _mean_with(self, factor: LowRankTensor) -> Tensor:
        """E[factor · coordinates]."""
        weighted = factor._map({k: Diagonal(w) for k, w in enumerate(self.samples.grid.weights)})
        first = self.basis.new_zeros(1, 1, len(self._cores[0]))
        return from_right(Plain([first, *self._cores]), weighted._to_cores(Truncation()))[0][0]
