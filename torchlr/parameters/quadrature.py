"""Quadrature rules for scipy.stats distributions, and interpolation at their nodes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from torchlr.linalg.arrays import Array
from torchlr.parameters.discrete import Discrete
from torchlr.parameters.frozen import family_name
from torchlr.parameters.polynomials import Recurrence
from torchlr.parameters.variables import CLASSICAL, Variable


@dataclass(frozen=True, eq=False)
class Rule:
    """A quadrature rule: `abscissae` in a parameter's variable, and weights that sum to 1."""

    variable: Variable
    abscissae: Array
    weights: Array

    @classmethod
    def gauss(cls, variable: Variable, count: int) -> "Rule":
        return cls(variable, *variable.gauss(count))

    @property
    def distribution(self) -> Any:
        return self.variable.distribution

    @cached_property
    def nodes(self) -> Array:
        return self.variable.values(self.abscissae)

    @cached_property
    def sites(self) -> Array:
        """The points at which a model is run: the nodes, or nearby values of a discrete law."""
        return self.distribution.sites(self.nodes) if self.variable.discrete else self.nodes

    @cached_property
    def from_sites(self) -> Array:
        """The matrix that interpolates from the values at `sites` to those at the nodes."""
        return (
            replace(self, abscissae=self.variable.of(self.sites))._lagrange(self.abscissae)
            if self.variable.discrete
            else np.eye(len(self.weights))
        )

    @property
    def complete(self) -> bool:
        """Whether the parameter takes no values but the nodes."""
        return self.variable.discrete and len(self.weights) == len(self.distribution.values)

    @property
    def interpolatory(self) -> "Rule":
        """The same nodes, with the means of their Lagrange polynomials as weights. Those differ
        only where a rule was reweighted to have its law's variance."""
        if self.variable.kind == "value":
            return self
        return replace(self, weights=self.variable.gauss(len(self.weights))[1])

    @cached_property
    def recurrence(self) -> Recurrence:
        """The recurrence of the variable's orthonormal polynomials, as many as there are nodes."""
        return Recurrence.of(self.abscissae, self.weights, len(self.weights))

    @cached_property
    def vandermonde(self) -> Array:
        """The matrix that maps coefficients of the orthonormal polynomials to nodal values."""
        return self.recurrence.at(self.abscissae)

    @property
    def projection(self) -> Array:
        """The inverse of `vandermonde`."""
        return self.vandermonde.T * self.weights

    def polynomials(self, values: Array) -> Array:
        """The orthonormal polynomials, with a row for each value of the parameter."""
        return self.recurrence.at(self.variable.of(values))

    def at_values(self, values: Array) -> Array:
        """The Lagrange polynomials, with a row for each value of the parameter."""
        return self._lagrange(self.variable.of(values))

    def at_probabilities(self, uniforms: Array) -> Array:
        """The Lagrange polynomials at the quantiles of these probabilities."""
        return self._lagrange(self.variable.at_probabilities(uniforms))

    def at_scores(self, scores: Array) -> Array:
        """The Lagrange polynomials at these normal scores."""
        return self._lagrange(self.variable.at_scores(scores))

    def _lagrange(self, points: Array) -> Array:
        if self.complete and np.isin(points, self.abscissae).all():  # There may be thousands.
            return np.asarray(points[:, None] == self.abscissae, float)
        # The first barycentric form, which is stable also outside the nodes, in logarithms.
        gaps = self.abscissae[:, None] - self.abscissae + np.eye(len(self.weights))
        offsets = points[:, None] - self.abscissae
        hits = offsets == 0
        logs, signs = np.log(np.abs(offsets + hits)), np.sign(offsets + hits)
        sizes = np.exp(logs.sum(1, keepdims=True) - logs - np.log(np.abs(gaps)).sum(1))
        values = sizes * signs.prod(1, keepdims=True) * signs * np.sign(gaps).prod(1)
        return np.asarray(np.where(hits.any(1, keepdims=True), hits, values))


def make_rules(laws: Sequence[Any], counts: Sequence[int], *, mapped: bool = False) -> list[Rule]:
    """The Gauss rule of each law. If `mapped`, that of a normal or uniform variable instead, for
    all but the classical laws."""
    made: dict[tuple[int, int], Rule] = {}
    for k, (law, count) in enumerate(zip(laws, counts, strict=True)):
        if (id(law), count) not in made:
            try:
                rule = made[id(law), count] = _rule(law, count, mapped)
            except ValueError as error:
                raise ValueError(f"distributions[{k}]: {error}") from error
            if not np.isfinite([rule.nodes, rule.weights]).all():
                raise ValueError(
                    f"the rule of distributions[{k}] overflows with {count} nodes: take fewer"
                )
    return [made[id(law), count] for law, count in zip(laws, counts, strict=True)]


def _rule(law: Any, count: int, mapped: bool) -> Rule:
    if isinstance(law, Discrete):
        return Rule(Variable(law, "value"), *law.rule(count))
    if count == 1:
        return Rule(Variable(law, "value"), np.array([law.mean()]), np.ones(1))
    with np.errstate(all="ignore"):
        if mapped and family_name(law) not in (*CLASSICAL, "lognorm"):
            return _mapped_rule(law, count)
        rule = Rule.gauss(Variable.own(law), count)
        return _with_exact_variance(rule) if rule.variable.kind != "value" and not mapped else rule


def _mapped_rule(law: Any, count: int) -> Rule:
    """Map a normal variable's rule, or on a bounded support a uniform one's if that is better."""
    kinds = ("normal", "uniform") if np.isfinite(law.support()).all() else ("normal",)
    mean, variance = law.mean(), law.var()

    def error(rule: Rule) -> float:
        return float(
            np.nan_to_num(abs(rule.weights @ (rule.nodes - mean) ** 2 - variance), nan=1e300)
        )

    return min((Rule.gauss(Variable(law, kind), count) for kind in kinds), key=error)


def _with_exact_variance(rule: Rule) -> Rule:
    """Make the rule's mean and variance exact, by the least relative change of its weights.

    The rule is left as it is if a weight would become negative.
    """
    law = rule.distribution
    powers = ((rule.nodes - law.mean()) / law.std()) ** np.arange(3)[:, None]
    if len(rule.weights) < 3 or not np.isfinite(powers**2).all():
        return rule
    roots, missing = np.sqrt(rule.weights), np.array([1, 0, 1]) - powers @ rule.weights
    weights = rule.weights + roots * np.linalg.lstsq(powers * roots, missing)[0]
    return replace(rule, weights=weights) if (weights > 0).all() else rule
