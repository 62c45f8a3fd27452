"""What a frozen distribution of scipy.stats says about itself, and how far that is trusted."""

from typing import Any

import scipy.stats

# The rest of a law is searched for if this much probability is missing, and the law is refused if
# the second amount still is. A normalising constant of few digits may give the third amount too
# much.
SUSPECT, MISSING, EXCESS = 1e-12, 1e-6, 1e-3
VARIANCE_RTOL = 1e-3  # A law may compute its own moments by a quadrature that is no better.


def family_name(law: Any) -> str | None:
    """Return the name of the law's family if it is one of scipy.stats, else None."""
    if (family := getattr(law, "dist", None)) is None:
        return None
    name: str = family.name
    return name if type(getattr(scipy.stats, name, None)) is type(family) else None


def defines(law: Any, *methods: str) -> bool:
    """Whether the law's class has any of these methods of its own, and not scipy's general ones."""
    discrete = isinstance(law.dist, scipy.stats.rv_discrete)
    general = scipy.stats.rv_discrete if discrete else scipy.stats.rv_continuous
    return any(getattr(type(law.dist), key) is not getattr(general, key) for key in methods)


def arguments(law: Any) -> tuple[list[float], float, float]:
    """The shape parameters, the location and the scale."""
    *shapes, loc, scale = map(float, _given(law))
    return shapes, loc, scale


def unshifted(law: Any) -> tuple[Any, float]:
    """A discrete law without its `loc`, and that `loc`."""
    *shapes, loc, _ = _given(law)
    return law.dist(*shapes), float(loc)


def _given(law: Any) -> list[Any]:
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, law.args, strict=False)) | law.kwds
    return [given[name] for name in names]
