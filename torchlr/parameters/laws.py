"""Distributions: which are accepted, and how one is written down without code."""

import numbers
from typing import Any

import numpy as np
import scipy.special
import scipy.stats
from scipy.interpolate import PchipInterpolator

from torchlr.linalg.arrays import Array, as_real
from torchlr.parameters.adapters import adapted, of_own_class
from torchlr.parameters.density import Density
from torchlr.parameters.discrete import Discrete, tabulated
from torchlr.parameters.frozen import arguments, family_name
from torchlr.parameters.wrapped import Wrapped


def check_law(name: str, given: Any) -> Any:
    """Check a law, and return a `Discrete` or a frozen continuous scipy.stats distribution."""
    if isinstance(given, Discrete):
        return given
    if isinstance(given, numbers.Real) or getattr(given, "shape", None) == ():
        return Discrete([float(as_real(name, given))], [1.0])
    law = adapted(name, given)
    if isinstance(law, Discrete):
        return law
    if isinstance(law, scipy.stats.rv_histogram) or hasattr(law, "xk"):
        law = law.freeze()
    family = getattr(law, "dist", None)
    if isinstance(family, scipy.stats.rv_discrete):
        return tabulated(name, law)
    if not isinstance(family, scipy.stats.rv_continuous):
        if "multivariate" in type(law).__name__:
            raise TypeError(
                f"{name} is a law of several numbers that torchlr does not take: join single ones "
                "by lr.Correlated, or give lr.Empirical of its samples"
            )
        raise TypeError(
            f"{name} must be a frozen scipy.stats distribution, such as scipy.stats.uniform(-1, 2),"
            f" one of torch's, or a number; got {type(law).__name__}"
        )
    if family_name(law) == "vonmises":  # Its density repeats along the whole line.
        law = scipy.stats.vonmises_line(*law.args, **law.kwds)
    described = f"{family.name} with {law.args or law.kwds}"
    with np.errstate(all="ignore"):
        support = np.array(law.support())
        if support.ndim > 1 or np.isnan(support).any() or support[0] == support[1]:
            raise ValueError(
                f"{name} must be one distribution with a positive scale, got {described}"
            )
        known = family_name(law) or family.name == "adapted"
        if np.isinf(support).any() and known and not np.isfinite(law.std()):
            raise ValueError(
                f"{name} has no finite variance, so no rule converges: got {described}"
            )
    if family_name(law) or isinstance(family, Wrapped | Tabulated | scipy.stats.rv_histogram):
        return law
    return of_own_class(name, law)


def with_quick_quantiles(law: Any) -> Any:
    """Tabulate a law that has no formula for its quantiles, since scipy would search for each."""
    if isinstance(law, Discrete):
        return law
    searches = type(law.dist)._ppf is scipy.stats.rv_continuous._ppf
    if isinstance(law.dist, Wrapped):
        searches = law.dist.name == "adapted" or not hasattr(law.dist.view, "icdf")
    return Tabulated(*Density(law).table())() if searches else law


def described(law: Any) -> dict[str, Any]:
    """Plain data, from which `restored` makes the law again. A user's own class gives a table."""
    if isinstance(law, Discrete):
        return {"atoms": law.values.tolist(), "masses": law.masses.tolist(), "ends": law.support()}
    if name := family_name(law):
        shapes, loc, scale = arguments(law)
        return {"family": name, "arguments": [*shapes, loc, scale]}
    if (bins := getattr(law.dist, "_hbins", None)) is not None:
        edges = np.interp(bins, bins[[0, -1]], law.support())
        return {"edges": edges.tolist(), "masses": np.diff(law.cdf(edges)).tolist()}
    values, scores = law.dist.table if isinstance(law.dist, Tabulated) else Density(law).table()
    support = [float(end) for end in law.support()]
    return {"values": values.tolist(), "scores": scores.tolist(), "support": support}


def restored(data: dict[str, Any]) -> Any:
    if "atoms" in data:
        return Discrete(data["atoms"], data["masses"], data["ends"])
    if "edges" in data:
        return scipy.stats.rv_histogram((data["masses"], data["edges"]), density=False)()
    if "values" in data:
        lower, upper = data["support"]
        return Tabulated(np.array(data["values"]), np.array(data["scores"]), a=lower, b=upper)()
    family = getattr(scipy.stats, data["family"], None)
    if not isinstance(family, scipy.stats.rv_continuous):
        raise ValueError(f"scipy.stats has no continuous distribution {data['family']!r}")
    return family(*data["arguments"])


class Tabulated(scipy.stats.rv_continuous):  # type: ignore[misc]
    """The law that has these values at these normal scores."""

    def __init__(self, values: Array, scores: Array, **options: Any) -> None:
        self.table = values, scores
        self._values = PchipInterpolator(scores, values)
        self._scores = PchipInterpolator(values, scores)
        super().__init__(**{"a": values[0], "b": values[-1], "name": "tabulated"} | options)

    def _updated_ctor_param(self) -> dict[str, Any]:
        values, scores = self.table
        return {**super()._updated_ctor_param(), "values": values, "scores": scores}

    def _score(self, x: Array, derivative: int = 0) -> Array:
        return np.asarray(self._scores(np.clip(x, *self.table[0][[0, -1]]), derivative))

    def _value(self, scores: Array) -> Array:
        return np.asarray(self._values(np.clip(scores, *self.table[1][[0, -1]])))

    def _pdf(self, x: Array) -> Any:
        return scipy.stats.norm.pdf(self._score(x)) * self._score(x, 1)

    def _cdf(self, x: Array) -> Any:
        return scipy.special.ndtr(self._score(x))

    def _sf(self, x: Array) -> Any:
        return scipy.special.ndtr(-self._score(x))

    def _stats(self) -> tuple[Any, Any, None, None]:
        scores = np.linspace(-9, 9, 4097)
        values, weights = self._value(scores), scipy.special.softmax(-(scores**2) / 2)
        return (mean := weights @ values), weights @ (values - mean) ** 2, None, None

    def _ppf(self, q: Array) -> Array:
        return self._value(scipy.special.ndtri(q))

    def _isf(self, q: Array) -> Array:
        return self._value(-scipy.special.ndtri(q))
