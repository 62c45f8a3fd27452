"""Risk measures."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
import torch
from torch import Tensor

from torchlr import checks
from torchlr.linalg.arrays import Array, as_real, as_vector, to_numpy
from torchlr.linalg.differentiation import recording

Elementwise = Callable[[Tensor], Tensor]

_VANISHING = 1e-60  # A probability that changes no risk. Zero would have no logarithm.
# This is added under a square root, so that its first three derivatives stay finite.
_LEAST_SQUARE = 1e-200


class Envelope(NamedTuple):
    """A function φ such that the risk is E φ(cost), and its gradient E[φ′(cost) ∇cost].

    Most measures are the least E φ over a family, so the choice of φ needs no derivative.

    Attributes:
        value, slope, curvature: φ, φ′ and φ″, as functions of a torch tensor of costs.
        threshold: the cost around which φ bends: the value at risk of a CVaR, or else the mean.
    """

    value: Elementwise
    slope: Elementwise
    curvature: Elementwise
    threshold: float


class RiskMeasure:
    """The base of all risk measures. For your own, write `value` in torch.

    A constant that is added to the cost has to add itself to the risk. A measure with a kink, as
    the CVaR has, is optimised faster if it writes `envelope` and `smoothed` instead.

    >>> class MeanVariance(lr.RiskMeasure):
    ...     def value(self, costs, weights):
    ...         mean = weights @ costs
    ...         return mean + weights @ (costs - mean) ** 2
    >>> model = lr.Model(lambda u, p: -u[:, 0] * p[:, 0], [scipy.stats.norm(1, 1)], start=[0.0])
    >>> round(float(lr.minimize(lr.RiskControl(model=model, risk=MeanVariance())).x), 1)
    0.5
    """

    @property
    def tail_probability(self) -> float:
        """The probability of the upper tail on which a part of the measure depends, or else 1."""
        return 1.0

    @property
    def has_kink(self) -> bool:
        """Whether an optimiser is to choose its own smoothing."""
        return False

    def value(self, costs: Tensor, weights: Tensor) -> Tensor:
        """Compute the risk. It must be differentiable by torch in both arguments.

        Args:
            costs, weights: N costs, and their probabilities.

        Returns:
            A torch scalar.
        """
        return weights @ self.envelope(costs.detach(), weights.detach()).value(costs)

    def envelope(self, costs: Tensor, weights: Tensor) -> Envelope:
        """Linearise the risk in the law of the costs.

        By default this is the influence function of `value`: its derivative by the probability of
        one more cost.

        Args:
            costs, weights: as in `value`.

        Returns:
            A `toolkit.Envelope`.
        """
        mean = float(weights @ costs)
        centred = costs - mean
        with recording():
            value = self.value(varied := centred.detach().clone().requires_grad_(), weights.clone())
            (shares,) = torch.autograd.grad(value, varied)
        risk = mean + float(value.detach())
        if not (math.isfinite(risk) and shares.isfinite().all()):
            # A standard deviation is not differentiable at constant costs.
            if costs.min() == costs.max():
                return Expectation().envelope(costs, weights)
            fault = "has no finite derivative" if math.isfinite(risk) else f"is {risk}"
            raise ValueError(
                f"the risk {type(self).__name__} {fault} for costs between {costs.min():g} and "
                f"{costs.max():g}, with weights from {weights.min():.2g}"
            )

        @recording()
        def influence(order: int, cost: Tensor) -> Tensor:
            at = (cost.detach() - mean).flatten().requires_grad_()
            masses = torch.full_like(at, _VANISHING).requires_grad_()
            joined = torch.cat([weights * (1 - masses.sum()), masses])
            found = self.value(torch.cat([centred, at]), joined)
            for variable in [masses, *[at] * order]:
                if not found.requires_grad:
                    return torch.zeros_like(cost)
                (found,) = torch.autograd.grad(
                    found.sum(), variable, create_graph=True, materialize_grads=True
                )
            return found.detach().reshape(cost.shape)

        def slope(cost: Tensor) -> Tensor:
            # At the sampled costs themselves, use their own derivatives. For a cost that is exactly
            # a quantile, these differ from the influence of an added cost.
            own = cost.equal(costs) and bool((weights > 0).all())
            return shares / weights if own else influence(1, cost)

        return Envelope(
            value=lambda cost: risk + influence(0, cost),
            slope=slope,
            curvature=lambda cost: influence(2, cost).clamp(min=0),
            threshold=mean,
        )

    def smoothed(self, width: float) -> "RiskMeasure":
        """Round the measure's kink, if it has one.

        Args:
            width: the least width of the rounding, in the units of the cost.

        Returns:
            A `RiskMeasure`.
        """
        return self


@dataclass(frozen=True)
class Expectation(RiskMeasure):
    """The mean of the cost."""

    def envelope(self, costs: Tensor, weights: Tensor) -> Envelope:
        return Envelope(torch.clone, torch.ones_like, torch.zeros_like, float(weights @ costs))


@dataclass(frozen=True)
class MeanStd(RiskMeasure):
    """The mean of the cost, plus a multiple of its standard deviation.

    Attributes:
        std_weight: that multiple, which must not be negative.
    """

    std_weight: float = 1.0

    def __post_init__(self) -> None:
        checks.number("std_weight", self.std_weight, allow_zero=True)

    def smoothed(self, width: float) -> RiskMeasure:
        return _SmoothedMeanStd(self.std_weight, width)

    def envelope(self, costs: Tensor, weights: Tensor) -> Envelope:
        return self._envelope(costs, weights, 0.0)

    def _envelope(self, costs: Tensor, weights: Tensor, width: float) -> Envelope:
        # The deviation is the least of s / 2 + E (cost − m)² / (2 s) over m and s.
        mean = float(weights @ costs)
        variance = max(
            float(weights @ (costs - mean) ** 2), 0.0
        )  # Control variates can give negative weights.
        std = max(math.hypot(math.sqrt(variance), width), _resolution(mean))
        weight = self.std_weight
        return Envelope(
            value=lambda cost: cost + weight * (std + ((cost - mean) ** 2 + width**2) / std) / 2,
            slope=lambda cost: 1 + weight * (cost - mean) / std,
            curvature=lambda cost: torch.full_like(cost, weight / std),
            threshold=mean,
        )


@dataclass(frozen=True)
class _SmoothedMeanStd(MeanStd):
    """`MeanStd` with the deviation √(variance + width²), which has no kink at zero variance."""

    width: float = 0.0

    def envelope(self, costs: Tensor, weights: Tensor) -> Envelope:
        return self._envelope(costs, weights, self.width)


@dataclass(frozen=True)
class CVaR(RiskMeasure):
    """The conditional value at risk: the mean of the cost above one of its quantiles.

    With a smoothing ε, it is

        min over t of  t + E[ε log(1 + exp((cost − t) / ε))] / (1 − level).

    Attributes:
        level: that of the quantile, such as 0.9 for the worst tenth of the cases.
        smoothing: ε, in the units of the cost. It adds at most ε log 2 / (1 − level). Without one,
            the measure is the CVaR itself: the optimiser smooths it by less than its tolerance can
            see, and reports the value without smoothing.
    """

    level: float
    smoothing: float | None = None

    def __post_init__(self) -> None:
        checks.fraction("level", self.level)
        if self.smoothing is not None:
            checks.number("smoothing", self.smoothing)

    @property
    def tail_probability(self) -> float:
        return 1 - self.level

    @property
    def has_kink(self) -> bool:
        return self.smoothing is None

    def smoothed(self, width: float) -> RiskMeasure:
        return replace(self, smoothing=max(self.smoothing or 0.0, width) or None)

    def envelope(self, costs: Tensor, weights: Tensor) -> Envelope:
        tail, middle = 1 - self.level, float(weights @ costs)
        centred = costs - middle  # A large constant would leave the threshold too few digits.
        width = max(self.smoothing or 0.0, _resolution(float(centred.abs().max())))
        t = _threshold(to_numpy(centred), to_numpy(weights), tail, width)

        def scaled(cost: Tensor) -> Tensor:
            return (cost - middle - t) / width

        def value(cost: Tensor) -> Tensor:
            softplus = torch.logaddexp(scaled(cost), cost.new_zeros(()))
            return middle + t + width * softplus / tail

        def slope(cost: Tensor) -> Tensor:
            return scaled(cost).sigmoid() / tail

        def curvature(cost: Tensor) -> Tensor:
            return scaled(cost).sigmoid() * (-scaled(cost)).sigmoid() / (width * tail)

        return Envelope(value, slope, curvature, middle + t)


@dataclass(frozen=True)
class CVaRMixture(RiskMeasure):
    """A weighted mean of the CVaRs at several levels.

    Args:
        levels: probabilities below 1. The level 0 stands for the mean cost.
        weights: one for each level, summing to 1. By default they are equal.
        smoothing: as in `CVaR`.
    """

    levels: Sequence[float]
    weights: Sequence[float] | None = None
    smoothing: float | None = None

    def __post_init__(self) -> None:
        levels = as_real("levels", self.levels).reshape(-1).tolist()
        if not levels:
            raise ValueError("levels is empty")
        given = [1 / len(levels)] * len(levels) if self.weights is None else self.weights
        weights = as_vector("weights", given, len(levels)).tolist()
        if min(weights) < 0 or abs(sum(weights) - 1) > 1e-6:
            raise ValueError(f"weights must not be negative, and must sum to 1; got {weights}")
        object.__setattr__(self, "levels", tuple(levels))
        object.__setattr__(self, "weights", tuple(weight / sum(weights) for weight in weights))
        self._parts()

    @property
    def tail_probability(self) -> float:
        return 1 - max(self.levels)

    @property
    def has_kink(self) -> bool:
        return self.smoothing is None and max(self.levels) > 0

    def smoothed(self, width: float) -> RiskMeasure:
        return replace(self, smoothing=max(self.smoothing or 0.0, width) or None)

    def envelope(self, costs: Tensor, weights: Tensor) -> Envelope:
        parts = [part.envelope(costs, weights) for part in self._parts()]
        shares = costs.new_tensor(self.weights)

        def mixed(k: int) -> Elementwise:
            return lambda cost: torch.stack([part[:3][k](cost) for part in parts], -1) @ shares

        return Envelope(mixed(0), mixed(1), mixed(2), max(part.threshold for part in parts))

    def _parts(self) -> list[RiskMeasure]:
        return [CVaR(level, self.smoothing) if level else Expectation() for level in self.levels]


@dataclass(frozen=True)
class Entropic(RiskMeasure):
    """The entropic risk, log E[exp(aversion · cost)] / aversion.

    Attributes:
        aversion: a positive number, in the inverse units of the cost.
    """

    aversion: float = 1.0

    def __post_init__(self) -> None:
        checks.number("aversion", self.aversion)

    def value(self, costs: Tensor, weights: Tensor) -> Tensor:
        largest = costs.detach().max()
        # expm1 and log1p keep the digits if the aversion is slight.
        if self.aversion * largest.abs() < 1:
            return (weights @ (self.aversion * costs).expm1()).log1p() / self.aversion
        return largest + (weights @ (self.aversion * (costs - largest)).exp()).log() / self.aversion


@dataclass(frozen=True)
class MeanSemideviation(RiskMeasure):
    """The mean of the cost, plus a multiple of the root mean square of its excess over the mean.

    Attributes:
        weight: that multiple. The measure is coherent for a weight of up to 1.
    """

    weight: float = 1.0

    def __post_init__(self) -> None:
        checks.number("weight", self.weight, allow_zero=True)

    def value(self, costs: Tensor, weights: Tensor) -> Tensor:
        mean = weights @ costs
        return mean + self.weight * (weights @ (costs - mean).relu() ** 2 + _LEAST_SQUARE).sqrt()


def _threshold(costs: Array, weights: Array, tail: float, width: float) -> float:
    """The t at which the mean of sigmoid((cost − t) / width) is `tail`.

    It lies near the quantile, and costs far from there count as 0 or 1. Negative weights, as of a
    control variate, can move it anywhere.
    """
    order, reach = costs.argsort(), 40 * width
    costs, weights = costs[order], weights[order]
    low, high = costs[0] - reach, costs[-1] + reach
    if weights.min() >= 0:
        ends = np.searchsorted(weights[::-1].cumsum(), tail * np.array([1 + 1e-9, 1 - 1e-9]))
        low, high = costs[::-1][ends.clip(max=len(costs) - 1)] + (-reach, reach)

    def excess(t: float) -> float:
        start, end = costs.searchsorted((t - reach, t + reach))
        near = weights[start:end] @ scipy.special.expit((costs[start:end] - t) / width)
        return float(near + weights[end:].sum() - tail)

    return float(scipy.optimize.brentq(excess, low, high, xtol=1e-12 * width, maxiter=500))


def _resolution(size: float) -> float:
    """A positive width that is lost in the rounding errors of costs of this size."""
    return max(1e-13 * abs(size), 1e-150)


def check_risk(risk: object) -> RiskMeasure:
    if not isinstance(risk, RiskMeasure):
        raise TypeError(
            f"risk must be Expectation(), CVaR(…) or another instance of RiskMeasure, got {risk!r}"
        )
    kind = type(risk)
    if kind.envelope is not RiskMeasure.envelope:
        return risk
    if kind.value is RiskMeasure.value:
        raise TypeError(f"risk must implement value(costs, weights), and {kind.__name__} does not")
    with recording():
        costs, weights = torch.tensor(
            [[-1.0, 0.0, 2.0], [0.5, 0.25, 0.25]], dtype=torch.float64, device="cpu"
        )
        found = risk.value(costs.requires_grad_(), weights.requires_grad_())
        if not (isinstance(found, Tensor) and found.requires_grad and found.numel() == 1):
            raise TypeError(
                f"{kind.__name__}.value must compute one number from its arguments in torch"
            )
        slopes, by_weights = torch.autograd.grad(found, (costs, weights), allow_unused=True)
    if by_weights is None or slopes is None:
        raise ValueError(
            f"{kind.__name__}.value must use both the costs and their weights, with a derivative "
            "by each. A quantile has none: bound it by a ChanceConstraint, or take a CVaR"
        )
    if abs(float(slopes.sum()) - 1) > 1e-6:
        raise ValueError(
            f"risk must rise by 1 if all costs do, and {kind.__name__} does not. For "
            "an expected utility, apply it in the model and take Expectation()"
        )
    return risk
