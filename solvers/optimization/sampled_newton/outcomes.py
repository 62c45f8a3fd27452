"""The runs of the model at one control, and the risk and gradient that follow from them."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr.solvers.optimization.sampled_newton.population import Population
from torchlr.solvers.optimization.sampled_newton.variate import Variate
from torchlr.toolkit import Envelope, Estimate, RiskMeasure, Samples, corrected_mean


class Risk(NamedTuple):
    """The risk of the loss, and its gradient.

    Attributes:
        shares: of each run in the gradient.
        centre: the gradient of the threshold. Only what differs from it is noise.
        of_runs, of_tensor: rows whose outer products add up to the covariance of the gradient's
            error, from the runs and from the samples of the tensor.
        sampled: the gradient of `Outcomes.value`. `gradient` may be more accurate.
    """

    value: Estimate
    envelope: Envelope
    gradient: Tensor
    sampled: Tensor
    shares: Tensor
    centre: Tensor
    of_runs: Tensor
    of_tensor: Tensor


class Outcomes:
    """`rows` holds the outputs of an `Objective` at the `samples`.

    With a `variate`, the runs only correct the means of its tensor, as in §3.2 of "TTRISK".
    """

    def __init__(
        self, control: Tensor, samples: Samples, rows: Tensor, variate: Variate | None = None
    ) -> None:
        self.control, self.samples, self.rows = control, samples, rows
        self.losses, self.gradients = rows[:, 0], rows[:, 1 : 1 + len(control)]
        self.variate = variate
        self._fit = None if variate is None or samples.whole else variate.at(control, samples, rows)
        self._envelopes: list[tuple[RiskMeasure, Envelope]] = []

    @cached_property
    def population(self) -> Population:
        """The largest set of points at which the loss and its gradient are known: the tensor's
        samples if it has any, and else the runs."""
        if self._fit is None or self._fit.population is None:
            return Population(self.samples, self.losses, self.gradients, None)
        return self._fit.population

    @cached_property
    def deviation(self) -> float:
        return self.population.deviation

    def mean(self, column: int) -> Estimate:
        """Estimate the mean of an output column, which must be one that the tensor holds."""
        values = self.rows[:, column]
        if self._fit is None:
            return corrected_mean(values[0], values - values[0], self.samples)
        differences = values - self._fit.rows[:, column]
        return corrected_mean(self._fit.means[column], differences, self.samples)

    def envelope(self, measure: RiskMeasure) -> Envelope:
        if (known := next((e for m, e in self._envelopes if m == measure), None)) is not None:
            return known
        samples, losses = self.population[:2]
        weights = samples.weights
        if self._fit is not None and self._fit.population is not None:
            losses = torch.cat([losses, self.losses, self._fit.rows[:, 0]])
            weights = torch.cat([weights, self.samples.weights, -self.samples.weights])
        self._envelopes.append((measure, measure.envelope(losses, weights)))
        return self._envelopes[-1][1]

    def value(self, measure: RiskMeasure) -> Estimate:
        """The risk. On the same samples it is a function of the control, without noise."""
        if self._fit is not None and self._fit.population is None:
            return self.mean(0)
        envelope = self.envelope(measure)
        known = Estimate(envelope.threshold)
        values = envelope.value(self.losses) - envelope.threshold
        if self._fit is not None:
            samples, losses = self.population[:2]
            known = corrected_mean(known, envelope.value(losses) - envelope.threshold, samples)
            values = values - (envelope.value(self._fit.rows[:, 0]) - envelope.threshold)
        return corrected_mean(known, values, self.samples)

    def risk(self, measure: RiskMeasure) -> Risk:
        envelope, population, fit = self.envelope(measure), self.population, self._fit
        centre = population.gradient(population.centre(envelope))
        slopes = envelope.slope(self.losses)
        terms = slopes[:, None] * (self.gradients - centre)
        value, known, of_tensor = self.value(measure), centre, 0 * centre[None]
        sampled = known
        if fit is not None:
            predicted = fit.rows[:, 1 : 1 + len(centre)]
            terms = terms - envelope.slope(fit.rows[:, :1]) * (predicted - centre)
            known = sampled = fit.means[1 : 1 + len(centre)]
            if fit.population is not None:
                assert self.variate is not None
                known, sampled, of_tensor = self.variate.gradient(fit, envelope)
        correction = self.samples.weights @ terms
        return Risk(
            value=Estimate(*map(float, value)),
            envelope=envelope,
            gradient=known + correction,
            sampled=sampled + correction,
            shares=self.samples.weights * slopes,
            centre=centre,
            of_runs=self.samples.deviations(terms),
            of_tensor=of_tensor,
        )
