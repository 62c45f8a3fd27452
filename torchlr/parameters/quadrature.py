"""Gauss rules for scipy.stats distributions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

from torchlr.linalg.arrays import Array

# Each rule takes the node count and the distribution's shape parameters. Its nodes need to be
# right only up to a shift and a scale.
_RULES: dict[str, Callable[..., tuple[Array, Array]]] = {
    "uniform": scipy.special.roots_legendre,
    "norm": scipy.special.roots_hermitenorm,
    "beta": lambda count, a, b: scipy.special.roots_jacobi(count, b - 1, a - 1),
    "gamma": lambda count, a: scipy.special.roots_genlaguerre(count, a - 1),
}


def gauss_rule(name: str, distribution: Any, count: int) -> tuple[Array, Array]:
    """Nodes, and weights that sum to 1, which are exact for polynomials of degree 2·count − 1."""
    family = getattr(distribution, "dist", None)
    if not hasattr(family, "name"):
        raise TypeError(
            f"{name} must be a frozen scipy.stats distribution, such as scipy.stats.uniform(-1, 2);"
            f" got {type(distribution).__name__}"
        )
    assert family is not None
    if family.name not in _RULES:
        raise ValueError(f"{name} is {family.name}; there are rules for {', '.join(_RULES)}")
    with np.errstate(all="ignore"):
        mean, deviation = distribution.mean(), distribution.std()
    if np.ndim(mean) or not (np.isfinite(mean) and 0 < deviation < np.inf):
        raise ValueError(
            f"{name} must be one distribution with a positive scale, got "
            f"{family.name} with {distribution.args or distribution.kwds}"
        )
    if count == 1:
        return np.array([mean]), np.ones(1)
    names = family.shapes.split(", ") if family.shapes else []
    given = dict(zip(names, distribution.args, strict=False)) | distribution.kwds
    with np.errstate(all="ignore"):
        nodes, weights = _RULES[family.name](count, *(given[key] for key in names))
        weights = weights / weights.sum()
    if not np.isfinite(weights).all():
        raise ValueError(f"the Gauss rule of {name} overflows: its shape parameters are too large")
    # Two nodes or more have the distribution's mean and variance, which fixes shift and scale.
    centred = nodes - weights @ nodes
    return mean + deviation * centred / np.sqrt(weights @ centred**2), weights
