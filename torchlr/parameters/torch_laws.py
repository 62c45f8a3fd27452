"""torch's distributions, as frozen distributions of scipy.stats or as `Discrete` laws."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.stats
import torch
from torch import Tensor
from torch import distributions as td

from torchlr.linalg.arrays import Array, to_numpy
from torchlr.parameters.discrete import Discrete, tabulated
from torchlr.parameters.frozen import arguments
from torchlr.parameters.wrapped import wrapped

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
    "GeneralizedPareto": ("concentration loc scale", scipy.stats.genpareto),
    # torch gives the whole line as its support, along which the density repeats.
    "VonMises": ("concentration loc", scipy.stats.vonmises_line),
    "Poisson": ("rate", scipy.stats.poisson),
    "Binomial": ("total_count probs", scipy.stats.binom),
    "Bernoulli": ("probs", scipy.stats.bernoulli),
}


def from_torch(name: str, law: td.Distribution) -> Any:
    if (shape := law.batch_shape + law.event_shape).numel() != 1:
        raise ValueError(
            f"{name} must be the distribution of one number, and has the shape {tuple(shape)}: "
            "give each parameter its own"
        )
    with torch.no_grad():
        return _member(name, _in_float64(law), 0)


def _member(name: str, law: Any, k: int) -> Any:
    """Law k of a flattened batch."""
    shape, kind = law.batch_shape + law.event_shape, type(law).__name__
    if kind in _FAMILIES and type(law) is getattr(td, kind):
        attributes, family = _FAMILIES[kind]
        frozen = family(*(_entry(getattr(law, key), shape, k) for key in attributes.split()))
        return tabulated(name, frozen) if hasattr(frozen, "pmf") else frozen
    if type(law) is td.Independent:
        return _member(name, law.base_dist, k)
    if type(law) is td.MixtureSameFamily:
        return _mixture(name, law, k)
    # This class takes for its support all that its last transform can reach.
    if type(law).support is td.TransformedDistribution.support:
        return _transformed(name, _member(name, law.base_dist, k), _Map(law.transforms, shape, k))
    view = _View(law, k)
    if not view.discrete:
        return wrapped(name, view)
    ends, moments = view.support(), view.moments()
    inside = np.clip(0 if moments is None else round(moments[0]), *ends)
    return Discrete.on_lattice(name, view.pdf, float(inside), ends, moments)


def _mixture(name: str, law: td.MixtureSameFamily, k: int) -> Any:
    batch, count = law.component_distribution, law.component_distribution.batch_shape[-1]
    shares = law.mixture_distribution.probs.expand(batch.batch_shape).reshape(-1, count)[k]
    present = shares.nonzero().flatten().tolist()
    parts = [_member(name, batch, k * count + j) for j in present]
    weights = to_numpy(shares[present] / shares.sum())
    mixture = _Mixture(parts, weights)
    if not isinstance(parts[0], Discrete):
        return wrapped(name, mixture)
    masses = [weight * part.masses for weight, part in zip(weights, parts, strict=True)]
    values = np.concatenate([part.values for part in parts])
    return Discrete(values, np.concatenate(masses), mixture.support())


def _transformed(name: str, base: Any, function: "_Map") -> Any:
    if isinstance(base, Discrete):
        values = function(base.values)
        if not np.isfinite(values).all():
            raise ValueError(f"{name} has a transform that is not finite at all its base's values")
        reached = np.r_[values, function(np.array(base.support()))]
        return Discrete(values, base.masses, (np.nanmin(reached), np.nanmax(reached)))
    if (line := function.line()) is not None and line[1] > 0:
        (offset, slope), (shapes, loc, scale) = line, arguments(base)
        return base.dist(*shapes, loc=offset + slope * loc, scale=slope * scale)
    image = _Image(base, function)
    if not (all(t.bijective for t in function.transforms) and np.less(*image.support())):
        raise ValueError(
            f"{name} must have transforms that are one-to-one on the support of its base: give "
            "the base as the parameter, and apply them in the model"
        )
    return wrapped(name, image)


class _View:
    """Law k of a batch. A method that torch lacks raises torch's `NotImplementedError`."""

    def __init__(self, law: Any, k: int) -> None:
        self._law, self._shape, self._k = law, law.batch_shape + law.event_shape, k
        try:
            self._support = getattr(law.support, "base_constraint", law.support)
        except NotImplementedError:
            self._support = td.constraints.real
        self.discrete = self._support.is_discrete

    def support(self) -> tuple[float, float]:
        if self._support is td.constraints.boolean:
            return 0.0, 1.0
        lower = getattr(self._support, "lower_bound", -np.inf)
        upper = getattr(self._support, "upper_bound", np.inf)
        return _entry(lower, self._shape, self._k), _entry(upper, self._shape, self._k)

    def pdf(self, x: Array) -> Array:
        return np.exp(_applied(self._law.log_prob, x, self._shape, self._k))

    def cdf(self, x: Array) -> Array:
        return _applied(self._law.cdf, x, self._shape, self._k)

    def icdf(self, q: Array) -> Array:
        return _applied(self._law.icdf, q, self._shape, self._k)

    def mean(self) -> float:
        return _entry(self._law.mean, self._shape, self._k)

    def variance(self) -> float:
        return _entry(self._law.variance, self._shape, self._k)

    def moments(self) -> tuple[float, float] | None:
        try:
            moments = self.mean(), self.variance()
        except NotImplementedError:
            return None
        return moments if np.isfinite(moments).all() else None


class _Mixture:
    def __init__(self, components: Sequence[Any], weights: Array) -> None:
        self.components, self._weights = components, weights

    def support(self) -> tuple[float, float]:
        ends = np.array([part.support() for part in self.components])
        return float(ends.min()), float(ends.max())

    def pdf(self, x: Array) -> Any:
        return self._averaged(lambda part: part.pdf(x))

    def cdf(self, x: Array) -> Any:
        return self._averaged(lambda part: part.cdf(x))

    def ccdf(self, x: Array) -> Any:
        return self._averaged(lambda part: part.sf(x))

    def mean(self) -> Any:
        return self._averaged(lambda part: part.mean())

    def variance(self) -> Any:
        mean = self.mean()
        return self._averaged(lambda part: part.var() + (part.mean() - mean) ** 2)

    def _averaged(self, function: Callable[[Any], Any]) -> Any:
        return sum(w * function(c) for w, c in zip(self._weights, self.components, strict=True))


class _Map:
    """A chain of transforms, as it acts on entry k of a batch."""

    def __init__(self, transforms: Sequence[Any], shape: torch.Size, k: int) -> None:
        self.transforms = [part for t in transforms for part in getattr(t, "parts", [t])]
        self._chain, self._place = td.ComposeTransform(self.transforms), (shape, k)

    def __call__(self, x: Array) -> Array:
        return _applied(self._chain, x, *self._place)

    def inverse(self, y: Array) -> Array:
        return _applied(self._chain.inv, y, *self._place)

    def log_slopes(self, x: Array) -> Array:
        return _applied(
            lambda t: self._chain.log_abs_det_jacobian(t, self._chain(t)), x, *self._place
        )

    def line(self) -> tuple[float, float] | None:
        """The offset and the slope, if all transforms are affine."""
        offset, slope = 0.0, 1.0
        for transform in self.transforms:
            if type(transform) is not td.AffineTransform:
                return None
            loc, scale = (_entry(x, *self._place) for x in (transform.loc, transform.scale))
            offset, slope = loc + scale * offset, scale * slope
        return offset, slope


class _Image:
    """The law of a monotone function of a continuous parameter."""

    def __init__(self, base: Any, function: _Map) -> None:
        self._base, self._function = base, function
        self._ends = function(np.array(base.support(), float))
        self._rises = bool(self._ends[0] < self._ends[1])

    def support(self) -> tuple[float, float]:
        return float(self._ends.min()), float(self._ends.max())

    def pdf(self, y: Array) -> Array:
        x = self._function.inverse(y)
        return np.asarray(np.exp(self._base.logpdf(x) - self._function.log_slopes(x)))

    def cdf(self, y: Array) -> Any:
        return (self._base.cdf if self._rises else self._base.sf)(self._function.inverse(y))

    def ccdf(self, y: Array) -> Any:
        return (self._base.sf if self._rises else self._base.cdf)(self._function.inverse(y))

    def icdf(self, q: Array) -> Array:
        return self._function((self._base.ppf if self._rises else self._base.isf)(q))

    def iccdf(self, q: Array) -> Array:
        return self._function((self._base.isf if self._rises else self._base.ppf)(q))


def _entry(value: Any, shape: torch.Size, k: int) -> float:
    array = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach()
    return float(array.expand(shape).flatten()[k])


@torch.no_grad()
def _applied(function: Callable[[Tensor], Any], x: Array, shape: torch.Size, k: int) -> Array:
    """Give each x to all members of a batch, and return the results of member k."""
    given = torch.tensor(np.ravel(x), dtype=torch.float64, device="cpu")
    results = function(given.reshape(-1, *[1] * len(shape)).expand(-1, *shape))
    return to_numpy(results.reshape(len(given), shape.numel())[:, k]).reshape(np.shape(x))


def _in_float64(value: Any) -> Any:
    """A copy of a distribution on the CPU, whose density is normalised to all digits.

    It does not check its arguments, since the members of a batch may differ in their supports.
    """
    if isinstance(value, Tensor):
        return value.detach().to("cpu", torch.float64 if value.is_floating_point() else None)
    if type(value) in (list, tuple):
        return type(value)(map(_in_float64, value))
    if not isinstance(value, td.Distribution | td.Transform) or isinstance(value, torch.nn.Module):
        return value
    twin = copy.copy(value)
    for key, item in vars(value).items():
        # A transform and its inverse refer to each other, and only the inverse needs that.
        if key != "_inv" or isinstance(value, td.transforms._InverseTransform):
            vars(twin)[key] = _in_float64(item)
    vars(twin)["_validate_args"] = False
    return twin
