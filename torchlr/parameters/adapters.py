"""Laws of other interfaces, and users' own classes, as frozen distributions of scipy.stats."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.stats
import torch

from torchlr.linalg.arrays import Array
from torchlr.parameters.discrete import Discrete
from torchlr.parameters.frozen import arguments, defines
from torchlr.parameters.torch_laws import from_torch
from torchlr.parameters.wrapped import wrapped

# The methods of a view, with those of a frozen distribution and the hooks that make them its own.
_METHODS = {
    "cdf": ("cdf", "_cdf"),
    "ccdf": ("sf", "_cdf", "_sf"),
    "icdf": ("ppf", "_ppf"),
    "iccdf": ("isf", "_ppf", "_isf"),
    "mean": ("mean", "_stats", "_munp"),
    "variance": ("var", "_stats", "_munp"),
}


def adapted(name: str, law: Any) -> Any:
    """Convert a law of torch or of scipy's newer interface. Return any other object as it is."""
    if isinstance(law, torch.distributions.Distribution):
        return from_torch(name, law)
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
    parts = [adapted(name, part) for part in getattr(law, "components", ())]
    return wrapped(name, _View(law, {key: key for key in _METHODS}, parts))


def of_own_class(name: str, law: Any) -> Any:
    """Check a frozen distribution of a user's subclass of `rv_continuous`.

    Only the methods that the class defines are used. scipy derives the others by a quadrature that
    misses narrow modes.
    """
    if not defines(law, "pdf", "_pdf", "_cdf"):
        raise TypeError(f"{name} must define _pdf or _cdf, and {type(law.dist).__name__} does not")
    shapes, loc, scale = arguments(law)
    methods = {key: names[0] for key, names in _METHODS.items() if defines(law, *names)}
    kind = _View if defines(law, "pdf", "_pdf") else _Differentiated
    return wrapped(name, kind(law.dist(*shapes), methods), "custom").dist(loc=loc, scale=scale)


class _View:
    """The view of a law that has these `methods` under other names."""

    def __init__(self, law: Any, methods: dict[str, str], components: Any = ()) -> None:
        self._law, self.components = law, components
        self._methods = {"support": "support", "pdf": "pdf", **methods}

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("_methods", ()):
            raise AttributeError(name)
        return getattr(self._law, self._methods[name])


class _Differentiated(_View):
    """The view of a law that has no formula for its density.

    scipy's differences have a fixed step, and give rounding errors for 0 where the CDF is constant.
    """

    def pdf(self, x: Array) -> Array:
        lower, upper = self.support()
        step = 1e-3 * np.minimum(self._width, np.minimum(x - lower, upper - x))
        near, far = (self.cdf(x + k * step) - self.cdf(x - k * step) for k in (1, 2))
        return np.asarray(np.maximum(8 * near - far, 0) / (12 * np.where(step > 0, step, 1)))

    @cached_property
    def _width(self) -> float:
        """The least distance between two deciles."""
        return float(np.diff(self._law.ppf(np.arange(1, 10) / 10)).min())
