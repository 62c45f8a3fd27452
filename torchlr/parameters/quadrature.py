"""Quadrature rules for scipy.stats distributions, and interpolation at their nodes."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.special
import scipy.stats

from torchlr import checks
from torchlr.linalg.arrays import Array, as_real, to_numpy

# Each rule takes the node count and the distribution's shape parameters. Its nodes need to be
# right only up to a shift and a scale.
_GAUSS: dict[str, Callable[..., tuple[Array, Array]]] = {
    "uniform": scipy.special.roots_legendre,
    "norm": scipy.special.roots_hermitenorm,
    "beta": lambda count, a, b: scipy.special.roots_jacobi(count, b - 1, a - 1),
    "gamma": lambda count, a: scipy.special.roots_genlaguerre(count, a - 1),
    "expon": scipy.special.roots_laguerre,
    "chi2": lambda count, df: scipy.special.roots_genlaguerre(count, df / 2 - 1),
}


@dataclass(frozen=True, eq=False)
class Rule:
    """Nodes, and weights that sum to 1: the Gauss rule of a variable z, mapped to the parameter.

    z is the parameter itself if `base` is None. Otherwise z has the distribution `base`, and the
    same cumulative probability as the parameter.
    """

    distribution: Any
    base: Any
    abscissae: Array
    weights: Array

    @cached_property
    def nodes(self) -> Array:
        if self.base is None:
            return self.abscissae
        return _transport(self.abscissae, self.base, self.distribution)

    def at_values(self, values: Array) -> Array:
        """The Lagrange polynomials in z, with a row for each value of the parameter."""
        if self.base is None:
            return self._lagrange(values)
        return self._lagrange(_transport(values, self.distribution, self.base).clip(-9, 9))

    def at_probabilities(self, uniforms: Array) -> Array:
        """The same at the quantiles of these probabilities."""
        return self._lagrange((self.base or self.distribution).ppf(uniforms))

    def _lagrange(self, points: Array) -> Array:
        # The first barycentric form, which is stable also outside the nodes, in logarithms.
        gaps = self.abscissae[:, None] - self.abscissae + np.eye(len(self.weights))
        offsets = points[:, None] - self.abscissae
        hits = offsets == 0
        logs, signs = np.log(np.abs(offsets + hits)), np.sign(offsets + hits)
        sizes = np.exp(logs.sum(1, keepdims=True) - logs - np.log(np.abs(gaps)).sum(1))
        values = sizes * signs.prod(1, keepdims=True) * signs * np.sign(gaps).prod(1)
        return np.asarray(np.where(hits.any(1, keepdims=True), hits, values))


def make_rule(name: str, distribution: Any, count: int) -> Rule:
    family = getattr(distribution, "dist", None)
    if isinstance(family, scipy.stats.rv_discrete):
        raise ValueError(f"{name} is discrete, and a continuous distribution is needed")
    if not isinstance(family, scipy.stats.rv_continuous):
        raise TypeError(
            f"{name} must be a frozen scipy.stats distribution, such as scipy.stats.uniform(-1, 2);"
            f" got {type(distribution).__name__}"
        )
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        support, mean, deviation = distribution.support(), distribution.mean(), distribution.std()
        described = f"{family.name} with {distribution.args or distribution.kwds}"
        if np.ndim(mean) or np.isnan(support).any() or deviation == 0:
            raise ValueError(
                f"{name} must be one distribution with a positive scale, got {described}"
            )
        if not np.isfinite(deviation):
            raise ValueError(
                f"{name} has no finite variance, so no rule converges: got {described}"
            )
        if count == 1:
            return Rule(distribution, None, np.array([mean]), np.ones(1))
        if family.name in _GAUSS:
            rules = [_gauss_rule(distribution, count)]
        else:
            # A normal variable suits tails, and is exact for the log-normal. With a bounded support
            # a uniform one may be better.
            bases = [scipy.stats.norm()]
            if np.isfinite(support).all():
                bases.append(scipy.stats.uniform())
            found = [_gauss_rule(base, count) for base in bases]
            rules = [Rule(distribution, r.distribution, r.abscissae, r.weights) for r in found]
        rules = [rule for rule in rules if np.isfinite([rule.nodes, rule.weights]).all()]
    if not rules:
        raise ValueError(f"the rule of {name} overflows with {count} nodes: take fewer")
    return min(rules, key=lambda r: abs(r.weights @ (r.nodes - mean) ** 2 - deviation**2))


def check_points(points: Any, rules: Sequence[Rule]) -> Array:
    values = to_numpy(as_real("points", points))
    if values.ndim != 2 or values.shape[1] != len(rules):
        hint = checks.transposed(values.shape, 1, len(rules))
        raise ValueError(f"points must have shape (N, {len(rules)}), got {values.shape}{hint}")
    for k, (rule, column) in enumerate(zip(rules, values.T, strict=True)):
        lower, upper = rule.distribution.support()
        slack = 1e-6 * np.ptp(rule.nodes)
        if (outside := (column < lower - slack) | (column > upper + slack)).any():
            raise ValueError(
                f"points[{outside.argmax()}, {k}] is {column[outside][0]:g}, outside the "
                f"support [{lower:g}, {upper:g}] of that parameter"
            )
    return values


def _gauss_rule(distribution: Any, count: int) -> Rule:
    family = distribution.dist
    names = family.shapes.split(", ") if family.shapes else []
    given = dict(zip(names, distribution.args, strict=False)) | distribution.kwds
    nodes, weights = _GAUSS[family.name](count, *(given[key] for key in names))
    weights = weights / weights.sum()
    # Two nodes or more have the distribution's mean and variance, which fixes shift and scale.
    centred = nodes - weights @ nodes
    nodes = distribution.mean() + distribution.std() * centred / np.sqrt(weights @ centred**2)
    return Rule(distribution, None, nodes, weights)


def _transport(values: Array, source: Any, target: Any) -> Array:
    """The quantiles of `target` at the probabilities of `values`, each from its nearer tail."""
    below, above = source.cdf(values), source.sf(values)
    return np.asarray(np.where(below < above, target.ppf(below), target.isf(above)))
