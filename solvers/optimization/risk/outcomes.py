"""The cost and its gradient at one control, as a tensor, and the risk that follows from it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr import LowRankTensor
from torchlr.solvers.linear.block_amen.frames import from_right
from torchlr.solvers.optimization.outputs import Cross, first_output, relative_error
from torchlr.toolkit import (
    Envelope,
    Estimate,
    ProductMeasure,
    RiskMeasure,
    Samples,
    corrected_mean,
    mode_products,
    to_cores,
)


class Risk(NamedTuple):
    value: float
    value_error: float
    threshold: float
    gradient: Tensor
    sampling_error: Tensor
    """The standard error of each entry of the gradient that the samples of the tensor leave."""
    tensor_error: Tensor
    """That which is left after the runs have corrected the tensor."""


class Outcomes:
    """Mode 0 of `tensor` holds the cost and then its gradient, and so does each row of `exact`,
    from runs at the points `held_out`. Those correct the tensor's means, as in §3.2 of the paper.

    At the samples, the costs are `costs`, and the gradients `coordinates @ basis.T`.
    """

    def __init__(
        self,
        samples: Samples,
        control: Tensor,
        tensor: LowRankTensor,
        held_out: Samples,
        exact: Tensor,
    ) -> None:
        self.samples, self.control, self.tensor, self.held_out = samples, control, tensor, held_out
        self.exact, self.predicted = exact, held_out.values(tensor)
        first, *self._cores = to_cores(tensor)
        self.basis, self.coordinates = first[0, 1:], samples.coordinates(self._cores)
        self.costs = self.coordinates @ first[0, 0]
        self.cost = first_output(tensor)

    def envelope(self, measure: RiskMeasure) -> Envelope:
        return measure.envelope(self.costs, self.samples.weights)

    def cost_error(self) -> float:
        """Of the cost's tensor at the held-out points, relative, in the root mean square."""
        return relative_error(self.held_out, self.predicted[:, 0], self.exact[:, 0])

    def sampled_risk(self, measure: RiskMeasure) -> Estimate:
        """Quicker than `risk`, and good enough for a line search."""
        envelope = self.envelope(measure)
        sampled = self.samples.weights @ envelope.value(self.costs)
        misses = envelope.value(self.exact[:, 0]) - envelope.value(self.predicted[:, 0])
        return corrected_mean(sampled, misses, self.held_out)

    def risk(self, measure: RiskMeasure, cross: Cross, starts: dict[str, LowRankTensor]) -> Risk:
        """With two levels of control variates.

        Functions of the cost are crossed from its tensor at a modest rank, each from its last one
        in `starts`. Their means are exact, and the samples correct them for what the rank leaves
        out. The held-out runs then correct for the error of the cost's tensor.
        """
        samples, envelope, grid = self.samples, self.envelope(measure), self.samples.grid

        def crossed(name: str, function: Callable[[Tensor], Tensor]) -> LowRankTensor:
            weights = dict(enumerate(ProductMeasure(grid.weights).weights))
            starts[name] = cross.of_entries(function, [self.cost], weights, starts.get(name))
            return starts[name]

        values, slopes = envelope.value(self.costs), envelope.slope(self.costs)
        mean_value, mean_slope, mean_term = 0.0, 0.0, torch.zeros_like(self.coordinates[0])
        if not samples.whole:
            excess = crossed("value", lambda cost: envelope.value(cost) - envelope.threshold)
            slope = crossed("slope", envelope.slope)
            mean_value, mean_slope = float(grid.mean(excess)), float(grid.mean(slope))
            values, slopes = values - samples.values(excess), slopes - samples.values(slope)
            mean_term = self._mean_with(slope)
        # The threshold fits the samples. Moving it to fit the whole grid is of first order.
        centre = self.centre(samples.weights * envelope.curvature(self.costs))
        known = self.basis @ (mean_term + (1 - mean_slope) * centre)
        terms = slopes[:, None] * (self.coordinates - centre)
        gradient = corrected_mean(known, terms, samples, basis=self.basis)
        value = corrected_mean(mean_value, values, samples)

        def integrand(rows: Tensor) -> Tensor:
            costs, centred = rows[:, :1], rows[:, 1:] - self.basis @ centre
            return torch.cat([envelope.value(costs), envelope.slope(costs) * centred], dim=1)

        misses = integrand(self.exact) - integrand(self.predicted)
        value = corrected_mean(value, misses[:, 0], self.held_out)
        corrected = corrected_mean(gradient.value, misses[:, 1:], self.held_out)
        return Risk(
            value=float(value.value),
            value_error=float(value.error),
            threshold=envelope.threshold,
            gradient=corrected.value,
            sampling_error=gradient.error,
            tensor_error=corrected.error,
        )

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
        weighted = mode_products(factor, dict(enumerate(self.samples.grid.weights)))
        first = self.basis.new_zeros(1, 1, len(self._cores[0]))
        return from_right([first, *self._cores], to_cores(weighted))[0][0]
