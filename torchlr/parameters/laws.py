"""Distributions: which are accepted, and how one is written down without code."""

from typing import Any

import numpy as np
import scipy.special
import scipy.stats
from scipy.interpolate import PchipInterpolator

from torchlr.linalg.arrays import Array, as_list
from torchlr.parameters.density import Density


def check_laws(name: str, distributions: Any) -> list[Any]:
    listed = as_list(name, distributions, "frozen scipy.stats distributions")
    checked: dict[int, Any] = {}
    for k, law in enumerate(listed):
        if id(law) not in checked:
            checked[id(law)] = _check_law(f"{name}[{k}]", law)
    return [checked[id(law)] for law in listed]


def _check_law(name: str, law: Any) -> Any:
    law = law.freeze() if isinstance(law, scipy.stats.rv_histogram) else law
    family = getattr(law, "dist", None)
    if isinstance(family, scipy.stats.rv_discrete):
        raise ValueError(f"{name} is discrete, and a continuous distribution is needed")
    if not isinstance(family, scipy.stats.rv_continuous):
        raise TypeError(
            f"{name} must be a frozen scipy.stats distribution, such as scipy.stats.uniform(-1, 2);"
            f" got {type(law).__name__}"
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
        if np.isinf(support).any() and family_name(law) and not np.isfinite(law.std()):
            raise ValueError(
                f"{name} has no finite variance, so no rule converges: got {described}"
            )
    return law


def family_name(law: Any) -> str | None:
    """If scipy.stats has the family under that name."""
    name: str = law.dist.name
    return name if type(getattr(scipy.stats, name, None)) is type(law.dist) else None


def arguments(law: Any) -> tuple[list[float], float, float]:
    """The shape parameters, the location and the scale."""
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, law.args, strict=False)) | law.kwds
    *shapes, loc, scale = (float(given[name]) for name in names)
    return shapes, loc, scale


def with_quick_quantiles(law: Any) -> Any:
    """scipy finds each quantile by a search, unless a family has a formula."""
    if type(law.dist)._ppf is not scipy.stats.rv_continuous._ppf:
        return law
    return Tabulated(*Density(law).table())()


def described(law: Any) -> dict[str, Any]:
    """Plain data, from which `restored` makes the law again. A user's own class gives a table."""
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

    def _ppf(self, q: Array) -> Array:
        return self._value(scipy.special.ndtri(q))

    def _isf(self, q: Array) -> Array:
        return self._value(-scipy.special.ndtri(q))
