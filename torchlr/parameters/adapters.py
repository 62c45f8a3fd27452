"""torch's distributions and scipy's newer objects, as frozen distributions of scipy.stats."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.stats
import torch

from torchlr.linalg.arrays import Array, to_numpy
from torchlr.parameters.discrete import Discrete

# These torch families are mapped to scipy's, which have their own Gauss rules or exact quantiles in
# the tails. The strings name the attributes of torch's object.
_FAMILIES: dict[str, tuple[str, Callable[..., Any]]] = {
    "Normal": ("loc scale", scipy.stats.norm),
    "Uniform": ("low high", lambda a, b: scipy.stats.uniform(a, b - a)),
    "LogNormal": ("loc scale", lambda m, s: scipy.stats.lognorm(s, scale=np.exp(m))),
    "Beta": ("concentration1 concentration0", scipy.stats.beta),
    "Gamma": ("concentration rate", lambda a, rate: scipy.stats.gamma(a, scale=1 / rate)),
    "Exponential": ("rate", lambda rate: scipy.stats.expon(scale=1 / rate)),
    "Chi2": ("df", scipy.stats.chi2),
    "StudentT": ("df loc scale", scipy.stats.t),
    "Laplace": ("loc scale", scipy.stats.laplace),
    "Gumbel": ("loc scale", scipy.stats.gumbel_r),
    "HalfNormal": ("scale", lambda scale: scipy.stats.halfnorm(scale=scale)),
    "Weibull": ("concentration scale", lambda k, scale: scipy.stats.weibull_min(k, scale=scale)),
    "Pareto": ("alpha scale", lambda alpha, scale: scipy.stats.pareto(alpha, scale=scale)),
    "Poisson": ("rate", scipy.stats.poisson),
    "Binomial": ("total_count probs", scipy.stats.binom),
    "Bernoulli": ("probs", scipy.stats.bernoulli),
}


def adapted(name: str, law: Any) -> Any:
    """Convert a law of torch or of scipy's newer interface. Return any other object as it is."""
    if isinstance(law, torch.distributions.Distribution):
        return _from_torch(name, law)
    if not all(hasattr(law, method) for method in ("icdf", "ccdf", "support")):
        return law
    ends = np.array(law.support(), float)
    if ends.ndim > 1 or np.isnan(ends).any():
        raise ValueError(f"{name} must be one distribution with valid parameters, got {law}")
    if isinstance(law, scipy.stats.Normal):
        return scipy.stats.norm(float(law.mean()), float(law.standard_deviation()))
    if isinstance(law, scipy.stats.Uniform):
        return scipy.stats.uniform(ends[0], np.ptp(ends))
    median = float(law.icdf(0.5))
    # The density comes first, since the mass function of a truncated law recurses without end.
    if hasattr(law, "pmf") and np.isinf(law.pdf(median)) and law.pmf(median) > 0:
        return Discrete.on_lattice(name, law.pmf, median, ends)
    return _Adapted(law, a=ends[0], b=ends[1])()


def _from_torch(name: str, law: Any) -> Any:
    if (shape := law.batch_shape + law.event_shape).numel() != 1:
        raise ValueError(
            f"{name} must be the distribution of one number, and has the shape {tuple(shape)}: "
            "give each parameter its own"
        )
    kind = type(law).__name__
    if kind in _FAMILIES and type(law) is getattr(torch.distributions, kind):
        attributes, family = _FAMILIES[kind]
        return family(*(float(getattr(law, key).detach()) for key in attributes.split()))
    view = _TorchView(law)
    if law.has_enumerate_support:
        values = to_numpy(law.enumerate_support()).ravel()
        return Discrete(values, view.pdf(values))
    if law.support.is_discrete:
        return Discrete.on_lattice(name, view.pdf, round(view.mean()), view.support())
    return _Adapted(view, a=view.support()[0], b=view.support()[1])()


class _TorchView:
    """A torch distribution with the methods of scipy's newer ones.

    A method that torch lacks raises torch's own error.
    """

    def __init__(self, law: Any) -> None:
        self._law = law

    def support(self) -> tuple[float, float]:
        support = getattr(self._law.support, "base_constraint", self._law.support)
        lower = torch.as_tensor(getattr(support, "lower_bound", -np.inf), device="cpu").min()
        return float(lower), float(
            torch.as_tensor(getattr(support, "upper_bound", np.inf), device="cpu").max()
        )

    def pdf(self, x: Array) -> Array:
        return np.exp(self._at(self._law.log_prob, x))

    def cdf(self, x: Array) -> Array:
        return self._at(self._law.cdf, x)

    def icdf(self, q: Array) -> Array:
        return self._at(self._law.icdf, q)

    def mean(self) -> float:
        return float(self._law.mean.detach())

    def variance(self) -> float:
        return float(self._law.variance.detach())

    @torch.no_grad()
    def _at(self, function: Callable[[Any], Any], x: Array) -> Array:
        return to_numpy(
            function(torch.tensor(np.ravel(x), dtype=torch.float64, device="cpu"))
        ).reshape(np.shape(x))


class _Adapted(scipy.stats.rv_continuous):  # type: ignore[misc]
    """A scipy.stats family that wraps a law. scipy's generic methods fill in what the law lacks."""

    def __init__(self, law: Any, **options: Any) -> None:
        self._law = law
        self.components = [adapted("a component", c) for c in getattr(law, "components", ())]
        super().__init__(**{"name": "adapted"} | options)

    def _updated_ctor_param(self) -> dict[str, Any]:
        return {**super()._updated_ctor_param(), "law": self._law}

    def _pdf(self, x: Array) -> Any:
        return self._law.pdf(x)

    def _cdf(self, x: Array) -> Any:
        return self._either("cdf", super()._cdf, x)

    def _sf(self, x: Array) -> Any:
        return self._either("ccdf", super()._sf, x)

    def _ppf(self, q: Array) -> Any:
        return self._either("icdf", super()._ppf, q)

    def _isf(self, q: Array) -> Any:
        return self._either("iccdf", super()._isf, q)

    def _stats(self) -> tuple[Any, ...]:
        moments = (self._either(name, lambda: None) for name in ("mean", "variance"))
        return *moments, None, None

    def _either(self, name: str, general: Callable[..., Any], *arguments: Array) -> Any:
        try:
            return getattr(self._law, name)(*arguments)
        except (AttributeError, NotImplementedError):
            return general(*arguments)
