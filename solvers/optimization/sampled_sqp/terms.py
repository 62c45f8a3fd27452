"""The objective's risk and each constraint on the state, as smooth functions of the runs.

A *term* is made at one control, where it chooses its smoothing and has the value without any. A
line search then keeps that smoothing.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import scipy.optimize
import torch
from torch import Tensor

from torchlr import ChanceConstraint, RiskConstraint, RiskMeasure
from torchlr.solvers.optimization.sampled.method import LEAST_IN_TAIL
from torchlr.toolkit import Envelope, Estimate, Samples, corrected_mean, effective_count

# A probability that is off by this many times `tol`, relative, counts as an optimality of `tol`.
_PROBABILITY_SLACK = 6.0
# Beyond the runs, a quantile is extrapolated: it rises by the tail's scale whenever the probability
# falls by a factor e. That is accepted only if the bound would hold at this many times the rate.
# Otherwise the runs have to reach the quantile.
_HEAVY_TAIL = 4.0
# A run is an outlier at this many times the mean influence. Outliers get importance sampling if
# together they matter.
_OUTLIER = 30.0
# An entry of the state with a smaller relative variation counts as deterministic.
_ROUNDING = 1e-12


class Output(NamedTuple):
    """One number for each run: the cost if there are no `entries`, and else the largest excess of
    those entries of the state over their bounds, in multiples of their `scales`."""

    entries: Tensor | None = None
    lower: Tensor = torch.empty(0, device="cpu")
    upper: Tensor = torch.empty(0, device="cpu")
    scales: Tensor | float = 1.0

    def values(self, costs: Tensor, states: Tensor) -> Tensor:
        return costs if self.entries is None else self._excesses(states).amax(1)

    def derivatives(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """For each run, the column of (cost, state) that the output follows, and its factor."""
        if self.entries is None:
            ones = states.new_ones(len(states))
            return 0 * ones, ones
        worst, count = self.sides(states), len(self.entries)
        factors = (1 / (self.scales + 0 * self.entries))[worst % count].double()
        return 1.0 + self.entries[worst % count].double(), factors.where(worst < count, -factors)

    def weights(self, states: Tensor) -> Tensor:
        """For each run, the gradient of an output of the state by that state."""
        columns, factors = self.derivatives(states)
        return torch.zeros_like(states).scatter_(1, columns.long()[:, None] - 1, factors[:, None])

    def sides(self, states: Tensor) -> Tensor:
        """For each run, the index of the bound with the largest excess. Upper bounds come first."""
        return self._excesses(states).argmax(1)

    def _excesses(self, states: Tensor) -> Tensor:
        own = states[:, self.entries]
        return torch.cat(
            [(own - self.upper) / self.scales, (self.lower - own) / self.scales], dim=1
        )


class Term(ABC):
    """As a constraint, its `value` is to be at most zero.

    Attributes:
        unit: a change of the value that counts as an optimality of 1.
        final: whether the runs reach far enough into its tail for a verdict.
    """

    value: float
    unit: float
    final: bool

    def __init__(self, output: Output, samples: Samples, costs: Tensor, states: Tensor) -> None:
        self.output, self.samples, self.values = output, samples, output.values(costs, states)
        changes = self.values - self.values[0]
        self.mean = float(self.values[0] + samples.weights @ changes)
        self.deviation = float(samples.weights @ (self.values - self.mean) ** 2) ** 0.5

    @abstractmethod
    def at(self, values: Tensor) -> float:
        """The smoothed value for other values of the output, at the same points."""

    @abstractmethod
    def linearized(self, values: Tensor) -> tuple[float, Tensor]:
        """The same, and its derivative with respect to each of them."""

    @property
    @abstractmethod
    def slopes(self) -> Tensor:
        """The derivative of the value with respect to each run's output, divided by its weight."""

    @property
    @abstractmethod
    def bending(self) -> Tensor:
        """The share of each run in the gradient of the term's threshold or quantile."""

    @abstractmethod
    def tails(self) -> list[Tensor]:
        """The runs' shares in each tail that decides the term. Empty unless few runs decide it."""

    @property
    @abstractmethod
    def reported(self) -> Estimate:
        """The risk or the probability."""

    @abstractmethod
    def violation(self, unit: float) -> Estimate:
        """The violation in units of the optimality. It is negative where the constraint holds."""

    @abstractmethod
    def change(self, old: Tensor, new: Tensor) -> Tensor:
        """How far the value moves if the output of some runs changes by much, for each unit of
        their probability."""

    def leeway(self, tol: float) -> float:
        """How far the output may rise until what is reported is off by several times `tol`. Beside
        an atom of the law, that is far less than the `unit` tells."""
        return math.inf

    def _largest(self, count: int) -> Tensor:
        shares = torch.zeros_like(self.values)
        shares[self.values.topk(min(count, len(shares))).indices] = 1
        return shares / shares.sum()


class Risk(Term):
    """A risk measure. One with a kink is smoothed by a width that adds about 3 · `accuracy`²
    standard deviations to its value."""

    def __init__(
        self,
        output: Output,
        samples: Samples,
        runs: tuple[Tensor, Tensor],
        risk: RiskMeasure,
        accuracy: float,
    ) -> None:
        super().__init__(output, samples, *runs)
        self._risk, self._accuracy, self.has_kink = risk, accuracy, risk.has_kink
        self.envelope = risk.envelope(self.values, samples.weights)
        threshold = self.envelope.threshold
        found = corrected_mean(threshold, self.envelope.value(self.values) - threshold, samples)
        self.value, self.error, self.unit = float(found.value), float(found.error), self.deviation
        self.shares = samples.weights * self.envelope.slope(self.values)
        # The runs must reach the thinnest tail of a mixture of risk measures too.
        top = samples.weights[self._largest(LEAST_IN_TAIL) > 0].sum()
        seen = effective_count(self.shares) >= LEAST_IN_TAIL and top <= risk.tail_probability
        self.final = samples.whole or not self.deviation or bool(seen)

    def at(self, values: Tensor) -> float:
        measure, offset = self._smoothed
        return self._value(measure, values) - offset

    def linearized(self, values: Tensor) -> tuple[float, Tensor]:
        (measure, offset), weights = self._smoothed, self.samples.weights
        envelope = measure.envelope(values, weights)
        return self._mean(envelope, values) - offset, weights * envelope.slope(values)

    @cached_property
    def slopes(self) -> Tensor:
        return self._smoothed[0].envelope(self.values, self.samples.weights).slope(self.values)

    @property
    def bending(self) -> Tensor:
        weights = self.samples.weights
        shares = weights * self._smoothed[0].envelope(self.values, weights).curvature(self.values)
        return shares / shares.sum() if shares.any() else weights

    def tails(self) -> list[Tensor]:
        if not self.final:
            return [self._largest(LEAST_IN_TAIL)]
        slopes = self.shares / self.samples.weights
        shares = (self.samples.weights * slopes * (slopes - 1).relu()).nan_to_num(0)
        if shares.sum() > 2:
            return [shares / shares.sum()]
        sizes, weights = self.influences(self.values), self.samples.weights
        outliers = weights * sizes * (sizes > _OUTLIER * (weights @ sizes))
        return [outliers / outliers.sum()] if outliers.sum() > weights @ sizes / 10 else []

    def change(self, old: Tensor, new: Tensor) -> Tensor:
        return self.envelope.value(new) - self.envelope.value(old)

    def influences(self, values: Tensor) -> Tensor:
        """How far runs with these values would move the risk, in deviations and for each unit of
        their probability."""
        changes = (self.envelope.value(values) - self.value).abs()
        return changes / max(self.deviation, _ROUNDING * abs(self.value), 1e-300)

    @property
    def reported(self) -> Estimate:
        return Estimate(self.value + float(self.output.upper.sum()), self.error)

    def violation(self, unit: float) -> Estimate:
        return Estimate(self.value / unit, self.error / unit)

    @cached_property
    def _smoothed(self) -> tuple[RiskMeasure, float]:
        """The measure, and what its smoothing adds."""
        if not (self._risk.has_kink and self.deviation):
            return self._risk, 0.0
        width, allowed = self._accuracy * self.deviation, 3 * self._accuracy**2 * self.deviation
        # Smoothing adds about the squared width, but the width itself where the output has an atom.
        while (added := self._value(self._risk.smoothed(width), self.values) - self.value) > (
            2 * allowed + _ROUNDING * abs(self.value)
        ):
            width *= math.sqrt(allowed / added)
        return self._risk.smoothed(width), added

    def _value(self, measure: RiskMeasure, values: Tensor) -> float:
        return self._mean(measure.envelope(values, self.samples.weights), values)

    def _mean(self, envelope: Envelope, values: Tensor) -> float:
        excess = envelope.value(values) - envelope.threshold
        return envelope.threshold + float(self.samples.weights @ excess)


class Chance(Term):
    """The quantile above which an excess lies with the `probability`. Unlike the probability
    itself, it has a slope however far the control is from being feasible.

    It is smoothed by a kernel, after Peña-Ordieres, Luedtke and Wächter, "Solving
    chance-constrained problems via a smooth sample-based nonlinear approximation".
    """

    def __init__(
        self, output: Output, samples: Samples, runs: tuple[Tensor, Tensor], probability: float
    ) -> None:
        super().__init__(output, samples, *runs)
        self._probability, self._states, weights = probability, runs[1], samples.weights
        ordered, order = self.values.sort(descending=True)
        above = weights[order].cumsum(0)

        def quantile(level: float) -> float:
            return float(
                ordered[torch.searchsorted(above, level, right=True).clamp(max=len(above) - 1)]
            )

        level = probability if samples.whole else max(probability, float(above[LEAST_IN_TAIL]))
        self._level, self._quantile, self._least = level, quantile(level), float(above[0])
        lower = min(4 * level, (1 + level) / 2)
        scales = [
            float(weights @ (self.values - self._quantile).relu()) / level,
            (self._quantile - quantile(lower)) / math.log(lower / level),
        ]
        scale = min([s for s in scales if s > 0] or [self.deviation])
        self.unit, rise = _PROBABILITY_SLACK * scale, scale * math.log(level / probability)
        self.final = not rise or self._quantile + _HEAVY_TAIL * max(scales) / scale * rise < 0
        # Until the runs reach the quantile, the farthest one that they show stands in for it.
        self.value = self._quantile + rise * self.final
        count = effective_count(weights * (self.values >= self._quantile))
        self._width = max(0.6 * scale * count**-0.2, _ROUNDING * abs(self._quantile), 1e-300)

    def at(self, values: Tensor) -> float:
        weights, width = self.samples.weights, self._width
        level = float(weights @ ((self.values - self._quantile) / width).sigmoid())
        centre = float(values.median())
        centred = values - centre
        margin = 50 * width + _ROUNDING * float(centred.abs().max())

        def surplus(t: float) -> float:
            return float(weights @ ((centred - t) / width).sigmoid()) - level

        ends = float(centred.min()) - margin, float(centred.max()) + margin
        found = scipy.optimize.brentq(surplus, *ends, xtol=max(1e-10 * width, 1e-307), maxiter=2000)
        return float(centre + found + self.value - self._quantile)

    def linearized(self, values: Tensor) -> tuple[float, Tensor]:
        value = self.at(values)
        kernel = self._kernel(values - (value - self.value))
        return value, self.samples.weights * kernel

    @cached_property
    def slopes(self) -> Tensor:
        return self._kernel(self.values)

    def _kernel(self, values: Tensor) -> Tensor:
        distances = ((values - self._quantile) / self._width).abs()
        kernel = distances.sigmoid() * (distances.min() - distances).exp() * distances.sigmoid()
        return kernel / (self.samples.weights @ kernel)

    @property
    def bending(self) -> Tensor:
        return self.samples.weights * self.slopes

    def change(self, old: Tensor, new: Tensor) -> Tensor:
        """Runs count that leap across the bound. The target's probability of them uses up any
        slack."""
        scale = self.unit / _PROBABILITY_SLACK
        leaps = ((new > 0).double() - (old > 0).double()) * ((new - old).abs() > scale / 2)
        return leaps * max(scale, -self.value) / max(self._probability, float(self.reported.value))

    def leeway(self, tol: float) -> float:
        ordered, order = self.values.sort(descending=True)
        above = self.samples.weights[order].cumsum(0)
        level = self._level * (1 + 4 * _PROBABILITY_SLACK * tol)
        return self._quantile - float(ordered[torch.searchsorted(above[:-1], level, right=True)])

    def tails(self) -> list[Tensor]:
        shares = self.samples.weights * (self.values >= self._quantile)
        sides = self.output.sides(self._states)
        masses = torch.bincount(sides, shares)
        likely = (masses > masses.sum() / masses.count_nonzero() / 20).nonzero()[:, 0]
        return [shares * (sides == side) / masses[side] for side in likely]

    @cached_property
    def reported(self) -> Estimate:
        found = corrected_mean(0.0, (self.values > 0).double(), self.samples)
        # If no run violates the bound, the probability is below about that of the nearest one.
        unseen = self._least if self.deviation and not found.value else 0.0
        return Estimate(float(found.value), max(float(found.error), unseen))

    def violation(self, unit: float) -> Estimate:
        found = self.reported
        scale = _PROBABILITY_SLACK * min(self._probability, 1 - self._probability)
        excess = found.value - self._probability
        # Where the excess has an atom at its quantile, the probability does not show the slack.
        value = excess / scale if excess > 0 and self.final else self.value / unit
        sure = not found.value or found.value + 4 * found.error < self._probability
        return Estimate(value, 0.0 if sure else found.error / scale)


def terms_of(
    name: str,
    constraint: ChanceConstraint | RiskConstraint,
    samples: Samples,
    runs: tuple[Tensor, Tensor],
    accuracy: float,
) -> list[Term]:
    """One term for each bounded entry. A joint constraint implies those, and adds one for
    itself."""
    states, size = runs[1], len(constraint.upper)
    if not states.shape[1]:
        raise ValueError(f"{name} is on the model's state: return a pair, the costs and the state")
    if size not in (1, states.shape[1]):
        raise ValueError(f"{name} has {size} bounds for a state of {states.shape[1]} entries")
    lower, upper = (end.expand(states.shape[1]) for end in (constraint.lower, constraint.upper))
    entries = (lower.isfinite() | upper.isfinite()).nonzero()[:, 0]
    outputs = [Output(k, lower[k], upper[k]) for k in entries[:, None]]
    if isinstance(constraint, RiskConstraint):
        return [Risk(output, samples, runs, constraint.risk, accuracy) for output in outputs]
    if constraint.joint and len(entries) > 1:
        own = states[:, entries]
        scales = (samples.weights @ (own - samples.weights @ own) ** 2).sqrt()
        varying = scales > _ROUNDING * own.abs().amax(0)
        # An entry that is certain has no scale. Its own term keeps it within its bounds.
        kept = entries[varying] if varying.any() else entries[:1]
        outputs.append(
            Output(kept, lower[kept], upper[kept], scales[varying] if varying.any() else 1.0)
        )
    return [Chance(output, samples, runs, constraint.probability) for output in outputs]
