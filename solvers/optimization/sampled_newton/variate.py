"""A tensor of the loss and its gradient, as a control variate."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlr import LowRankTensor
from torchlr.solvers.linear.block_amen.frames import from_right
from torchlr.solvers.optimization.outputs import Cross
from torchlr.solvers.optimization.sampled_newton.population import Population
from torchlr.toolkit import Envelope, ProductMeasure, Samples, from_cores, mode_products, to_cores


class Fit(NamedTuple):
    """The tensor's `rows` at the points of the runs, its exact `means`, and its own samples."""

    rows: Tensor
    means: Tensor
    population: Population | None
    loss: Tensor
    """The loss as coefficients of the tensor's coordinates, followed by a constant term."""


class Variate:
    """Mode 0 of `tensor` holds the first outputs of an `Objective` at `control`.

    It serves nearby controls too, by moving each loss along its gradient. So a step needs no cross.

    Args:
        samples: of the tensor, for the means of functions of the loss. The mean needs none.
        functions: a cross for those functions. The samples then only correct what it leaves out.
    """

    def __init__(
        self,
        tensor: LowRankTensor,
        control: Tensor,
        samples: Samples | None,
        functions: Cross | None,
    ) -> None:
        self.tensor, self.control = tensor, control
        self.samples, self._functions = samples, functions
        first, *self._cores = to_cores(tensor)
        self._first = first[0]
        self._coordinates_alone = from_cores(
            [torch.eye(first.shape[2], device="cpu").to(first)[None], *self._cores]
        )
        if samples is not None:
            found = samples.coordinates(self._cores)
            self._coordinates = torch.cat([found, torch.ones_like(found[:, :1])], dim=1)
        self._slope: LowRankTensor | None = None

    def at(self, control: Tensor, runs: Samples, exact: Tensor) -> Fit:
        """The tensor's prediction at this control, shifted to have the mean of the `exact` runs.
        The shift keeps prediction and runs on the same side of any kink."""
        first, gradient = self._first.clone(), slice(1, 1 + len(control))
        first[0] += (control - self.control) @ first[gradient]
        rows = runs.coordinates(self._cores) @ first.T
        means = runs.exact_mean(self._coordinates_alone)
        shifts = runs.weights @ (exact[:, : len(first)] - rows)
        basis, population = torch.cat([first, shifts[:, None]], dim=1), None
        if self.samples is not None:
            losses = self._coordinates @ basis[0]
            population = Population(self.samples, losses, self._coordinates, basis[gradient])
        return Fit(rows + shifts, first @ means + shifts, population, basis[0])

    def gradient(self, fit: Fit, envelope: Envelope) -> tuple[Tensor, Tensor, Tensor]:
        """The gradient of the tensor's risk, the same from the samples alone, and the rows of the
        covariance of the former."""
        population = fit.population
        assert population is not None
        samples, centre = population.samples, population.centre(envelope)
        slopes, centred = envelope.slope(population.losses), population.coordinates - centre
        known = sampled = centre + samples.weights * slopes @ centred
        if self._functions is not None and not samples.whole:
            slope = self._crossed(fit.loss, samples, envelope)
            slopes, mean = slopes - samples.values(slope), samples.grid.mean(slope)
            exact = torch.cat([self._mean_with(slope, samples), mean[None]]) - mean * centre
            known = centre + exact + samples.weights * slopes @ centred
        rows = samples.deviations(slopes[:, None] * centred)
        return population.gradient(known), population.gradient(sampled), population.gradient(rows)

    def _crossed(self, loss: Tensor, samples: Samples, envelope: Envelope) -> LowRankTensor:
        """Cross the envelope's slope on the whole grid, starting from that at the last control."""
        assert self._functions is not None
        row, shift = loss[:-1], loss[-1]
        losses = from_cores([torch.tensordot(row, self._cores[0], dims=1)[None], *self._cores[1:]])
        weights = dict(enumerate(ProductMeasure(samples.grid.weights).weights))
        self._slope = self._functions.of_entries(
            lambda values: envelope.slope(values + shift), [losses], weights, self._slope
        )
        return self._slope

    def _mean_with(self, factor: LowRankTensor, samples: Samples) -> Tensor:
        """E[factor · coordinates]."""
        weighted = mode_products(factor, dict(enumerate(samples.grid.weights)))
        first = self._first.new_zeros(1, 1, len(self._cores[0]))
        return from_right([first, *self._cores], to_cores(weighted))[0][0]
