"""Risk measures, and the control problem that minimises one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import scipy.optimize
import torch
from torch import Tensor

from torchlr import checks
from torchlr.models.model import Model, check_model

Elementwise = Callable[[Tensor], Tensor]


class Envelope(NamedTuple):
    """A function φ such that the risk is E φ(cost), and its gradient E[φ′(cost) ∇cost].

    Every measure here is the least E φ over a family, so the choice of φ needs no derivative.

    Attributes:
        value, slope, curvature: φ, φ′ and φ″, as functions of a torch tensor of costs.
        threshold: the cost around which φ bends: the value at risk of a CVaR, or else the mean.
    """

    value: Elementwise
    slope: Elementwise
    curvature: Elementwise
    threshold: float


@dataclass(frozen=True)
class RiskMeasure(ABC):
    """The base of `Expectation`, `MeanStd` and `CVaR`."""

    @abstractmethod
    def envelope(self, costs: Tensor, weights: Tensor) -> Envelope:
        """The `Envelope` of the risk of these costs, which have these probabilities."""

    def smoothed(self, width: float) -> "RiskMeasure":
        """The measure with its kink, if it has one, rounded over at least this width."""
        return self


@dataclass(frozen=True)
class Expectation(RiskMeasure):
    """The mean of the cost."""

    def envelope(self, costs: Tensor, weights: Tensor) -> Envelope:
        return Envelope(torch.clone, torch.ones_like, torch.zeros_like, float(weights @ costs))


@dataclass(frozen=True)
class MeanStd(RiskMeasure):
    """The mean of the cost, plus `std_weight` times its standard deviation."""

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
        )  # A correction has weights below 0.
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
    """With √(variance + width²) as the deviation, which has a kink where the variance is zero."""

    width: float = 0.0

    def envelope(self, costs: Tensor, weights: Tensor) -> Envelope:
        return self._envelope(costs, weights, self.width)


@dataclass(frozen=True)
class CVaR(RiskMeasure):
    """The mean of the cost above its quantile of this `level`, smoothed:

        min over t of  t + E[ε log(1 + exp((cost − t) / ε))] / (1 − level).

    ε is `smoothing`, in the units of the cost. It adds at most ε log 2 / (1 − level). Without
    one, the measure is the CVaR itself: the optimiser smooths it by less than its tolerance can
    see, and reports the value without smoothing.
    """

    level: float
    smoothing: float | None = None

    def __post_init__(self) -> None:
        checks.fraction("level", self.level)
        if self.smoothing is not None:
            checks.number("smoothing", self.smoothing)

    def smoothed(self, width: float) -> RiskMeasure:
        return replace(self, smoothing=max(self.smoothing or 0.0, width) or None)

    def envelope(self, costs: Tensor, weights: Tensor) -> Envelope:
        tail, middle = 1 - self.level, float(weights @ costs)
        centred = costs - middle  # A large constant would leave the threshold too few digits.
        width = max(self.smoothing or 0.0, _resolution(float(centred.abs().max())))

        def excess(t: float) -> float:
            return float(weights @ torch.sigmoid((centred - t) / width)) - tail

        low, high = float(centred.min()) - 40 * width, float(centred.max()) + 40 * width
        t: float = scipy.optimize.brentq(excess, low, high, xtol=1e-12 * width, maxiter=500)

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


class RiskControl:
    """Minimise risk(model(u, ξ)) + ½ regularization · uᵀ control_mass u, within the bounds.

    For a model of distributions, the risk is that under their law. For a model on a grid, it is
    that of the nodes under their weights, unless `interpolate` asks for the continuous law.

    >>> laws = [scipy.stats.uniform(0, 2)]
    >>> model = lr.Model(lambda u, p: (u[:, 0] - p[:, 0]) ** 2, laws, start=[0.0])
    >>> round(float(lr.minimize(lr.RiskControl(model=model, risk=lr.Expectation())).x), 2)
    1.0
    """

    default_solver = "reduced-newton"

    def __init__(
        self,
        *,
        model: Model,
        risk: RiskMeasure,
        regularization: float = 0.0,
        interpolate: bool = False,
    ) -> None:
        self.model = check_model(model)
        self.risk = check_risk(risk)
        self.interpolate = bool(interpolate)
        self.regularization = checks.number("regularization", regularization, allow_zero=True)

    @property
    def _like(self) -> Tensor:
        return self.model._like

    def __repr__(self) -> str:
        return f"RiskControl({self.model}, {self.risk})"


def _resolution(size: float) -> float:
    """A positive width that is lost in the rounding errors of costs of this size."""
    return max(1e-13 * abs(size), 1e-150)


def check_risk(risk: object) -> RiskMeasure:
    if not isinstance(risk, RiskMeasure):
        raise TypeError(f"risk must be Expectation(), MeanStd(…) or CVaR(…), got {risk!r}")
    return risk
