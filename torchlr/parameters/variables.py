"""The function of a parameter in which a model is taken to be a polynomial, and its Gauss rules."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.special
import scipy.stats

from torchlr.linalg.arrays import Array
from torchlr.parameters.density import Density
from torchlr.parameters.discrete import Discrete
from torchlr.parameters.frozen import arguments, family_name
from torchlr.parameters.laws import with_quick_quantiles
from torchlr.parameters.polynomials import Recurrence
from torchlr.parameters.scores import normal_scores

# Each rule takes the node count and the distribution's shape parameters. Its nodes need to be
# right only up to a shift and a scale.
CLASSICAL: dict[str | None, Callable[..., tuple[Array, Array]]] = {
    "uniform": scipy.special.roots_legendre,
    "norm": scipy.special.roots_hermitenorm,
    "beta": lambda count, a, b: scipy.special.roots_jacobi(count, b - 1, a - 1),
    "gamma": lambda count, a: scipy.special.roots_genlaguerre(count, a - 1),
    "expon": scipy.special.roots_laguerre,
    "chi2": lambda count, df: scipy.special.roots_genlaguerre(count, df / 2 - 1),
}
KINDS = ("value", "log", "normal", "uniform")
_AT_BOUND = 9.0  # The normal score that stands for an end of the support.
_MASS_RTOL = 1e-3  # A family of scipy is refused if its density's integral is further from 1.
# A heavy-tailed mixture is expanded in its normal score if so many nodes give its variance so well.
_TRIAL_NODES, _TRIAL_RTOL = 5, 0.1
_TAIL_SHARE = 1e-7  # Otherwise each of its tails is cut where it holds this share of the variance.


@dataclass(frozen=True, eq=False)
class Variable:
    """The function of a parameter in which polynomials are taken.

    `kind` is "value" for the parameter itself, "log" for its logarithm, and "normal" or "uniform"
    for the variable of that law which has the same cumulative probability.
    """

    distribution: Any
    kind: str
    _rules: dict[int, tuple[Array, Array]] = field(default_factory=dict, repr=False)

    @classmethod
    def own(cls, distribution: Any) -> "Variable":
        """The parameter itself, unless its polynomials would not converge."""
        found = cls(distribution, "value")
        if found.discrete:
            return found
        if family_name(distribution) == "lognorm":
            return cls(distribution, "log")
        if family_name(distribution) not in CLASSICAL and found._density.heavy_tailed:
            scored = cls(distribution, "normal")
            # The quantiles jump from one mode to the next, which no polynomial in a score follows.
            if not (found._density.composite and scored._misses_variance()):
                return scored
        return found

    @property
    def discrete(self) -> bool:
        return isinstance(self.distribution, Discrete)

    @property
    def most_nodes(self) -> float:
        """The most nodes that a rule may have. A discrete law has finitely many polynomials."""
        return self.distribution.most_nodes if self.discrete else math.inf

    def of(self, values: Array) -> Array:
        """The variable at these values of the parameter."""
        law = self._law
        if self.kind == "value":
            return values
        if self.kind == "uniform":
            return np.asarray(law.cdf(values))
        if self.kind == "log":
            if (values <= self.origin).any():
                return np.where(
                    values > self.origin,
                    np.log(np.abs(values - self.origin) + 1e-300),
                    self.at_scores(np.array([-_AT_BOUND])),
                )
            return np.log(values - self.origin)
        return self.scores(values)

    def scores(self, values: Array) -> Array:
        """The normal scores of these values of the parameter, each from its nearer tail."""
        if isinstance(self.distribution, Discrete):
            return self.distribution.scores(values)
        scores = normal_scores(self._law.cdf(values), self._law.sf(values))
        return np.asarray(np.nan_to_num(scores, posinf=_AT_BOUND, neginf=-_AT_BOUND))

    def slopes(self, values: Array) -> Array:
        """The derivative of `of`."""
        if self.kind == "value":
            return np.ones_like(values)
        if self.kind == "log":
            return 1 / np.maximum(values - self.origin, 1e-300)
        base = scipy.stats.norm.pdf(self.of(values)) if self.kind == "normal" else 1
        return np.asarray(self._law.pdf(values) / base)

    def values(self, points: Array) -> Array:
        """The parameter at these values of the variable, never outside its support."""
        if self.kind == "normal":
            points = self.quantiles(points)
        elif self.kind == "uniform":
            points = self._law.ppf(points)
        elif self.kind == "log":
            points = self.origin + np.exp(points)
        return np.asarray(np.clip(points, *self.support))

    def quantiles(self, scores: Array) -> Array:
        """The parameter at these normal scores, each from its nearer tail."""
        if family_name(self.distribution) == "norm":
            _, loc, scale = arguments(self.distribution)
            return loc + scale * scores
        tails, upper, found = scipy.special.ndtr(-np.abs(scores)), scores > 0, np.empty_like(scores)
        found[upper], found[~upper] = self._law.isf(tails[upper]), self._law.ppf(tails[~upper])
        return found

    def ppf(self, uniforms: Array) -> Array:
        """The parameter at the quantiles of these probabilities."""
        return np.asarray(self._law.ppf(uniforms))

    def at_scores(self, scores: Array) -> Array:
        """The variable at these normal scores."""
        if self.kind == "normal":
            return scores
        if self._is_log_normal:
            (deviation,), _, scale = arguments(self.distribution)
            return math.log(scale) + deviation * scores
        return self.of(self.quantiles(scores))

    def at_far_scores(self, scores: Array) -> Array:
        """Like `at_scores`, to a few digits, but also far out where scipy's quantiles fail."""
        closed = self._is_log_normal or family_name(self.distribution) in ("norm", "uniform")
        if closed or self.kind == "normal" or self.discrete:
            return self.at_scores(scores)
        values, known = self._table
        return self.of(np.interp(scores, known, values))

    def at_probabilities(self, uniforms: Array) -> Array:
        """The variable at the quantiles of these probabilities."""
        if self.kind == "normal" or self._is_log_normal:
            return self.at_scores(scipy.special.ndtri(uniforms))
        return uniforms if self.kind == "uniform" else self.of(self._law.ppf(uniforms))

    def gauss(self, count: int) -> tuple[Array, Array]:
        """Return the nodes of the variable's Gauss rule, and weights that sum to 1.

        `count` must be at least 2. A discrete law may give fewer nodes.
        """
        count = int(min(count, self.most_nodes))
        if count not in self._rules:
            self._rules[count] = self._closed_form(count) or self._computed(count)
        return self._rules[count]

    @cached_property
    def support(self) -> tuple[float, float]:
        lower, upper = self.distribution.support()
        return float(lower), float(upper)

    @property
    def origin(self) -> float:
        """What is subtracted before the logarithm is taken."""
        return self.support[0] if self._is_log_normal else 0.0

    @property
    def _is_log_normal(self) -> bool:
        return self.kind == "log" and family_name(self.distribution) == "lognorm"

    @cached_property
    def _law(self) -> Any:
        return with_quick_quantiles(self.distribution)

    @cached_property
    def _density(self) -> Density:
        """The density. Unless `kind` is "log", it omits location and scale to keep digits."""
        law = self.distribution
        return Density(law if self.kind == "log" else law.dist(*arguments(law)[0]))

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        values, scores = self._density.table(37.0)
        _, loc, scale = arguments(self.distribution)
        return values if self.kind == "log" else loc + scale * values, scores

    def _misses_variance(self) -> bool:
        law, (nodes, weights) = self.distribution, self.gauss(_TRIAL_NODES)
        ratio = weights @ (self.values(nodes) - law.mean()) ** 2 / law.var()
        return bool(np.isfinite(law.var()) and abs(ratio - 1) > _TRIAL_RTOL)

    def _closed_form(self, count: int) -> tuple[Array, Array] | None:
        law, name = self.distribution, family_name(self.distribution)
        if isinstance(law, Discrete):
            return law.gauss(count)
        if self.kind == "normal" or self._is_log_normal:
            nodes, weights = scipy.special.roots_hermitenorm(count)
            return self.at_scores(nodes), weights / weights.sum()
        if self.kind == "uniform":
            nodes, weights = scipy.special.roots_legendre(count)
            return (nodes + 1) / 2, weights / 2
        if self.kind == "log" or name not in CLASSICAL:
            return None
        with np.errstate(all="ignore"):
            nodes, weights = CLASSICAL[name](count, *arguments(law)[0])
            weights = weights / weights.sum()
            # Two nodes or more have the law's mean and variance, which fixes shift and scale.
            centred = nodes - weights @ nodes
            nodes = law.mean() + law.std() * centred / np.sqrt(weights @ centred**2)
        return (nodes, weights) if np.isfinite([nodes, weights]).all() else None

    def _computed(self, count: int) -> tuple[Array, Array]:
        if self.kind == "log":
            points, masses = self._density.discretized(count, np.geomspace(*self.support, 33))
            return Recurrence.of(np.log(points), masses, count).gauss()
        points, masses = self._density.discretized(count)
        if (name := family_name(self.distribution)) and not abs(masses.sum() - 1) < _MASS_RTOL:
            raise ValueError(
                f"{name} with {self.distribution.args or self.distribution.kwds} has no rule: "
                f"scipy's density of it integrates to {masses.sum():.6g}"
            )
        if self._density.heavy_tailed and self._density.composite:
            points, masses = _without_tails(points, masses)
        nodes, weights = Recurrence.of(points, masses, count).gauss()
        _, loc, scale = arguments(self.distribution)
        return loc + scale * nodes, weights


def _without_tails(points: Array, masses: Array) -> tuple[Array, Array]:
    """Cut off the ends of ascending points, whose higher moments need not exist."""
    squares = masses * (points - masses @ points / masses.sum()) ** 2
    beyond = np.minimum(squares.cumsum(), squares[::-1].cumsum()[::-1]) / squares.sum()
    rarity = np.minimum(masses.cumsum(), masses[::-1].cumsum()[::-1])
    kept = np.maximum(beyond, rarity) > _TAIL_SHARE
    return points[kept], masses[kept]
