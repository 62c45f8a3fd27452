"""Discrete laws and constants, and rules whose nodes are values that they take."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.optimize

from torchlr.linalg.arrays import Array, Indices
from torchlr.parameters.polynomials import Recurrence
from torchlr.parameters.scores import normal_scores

_LEAST_MASS = 1e-17  # Values with a lower probability are dropped.
_MOST_VALUES = 2**20
_STABLE_NODES = 32  # The polynomials' recurrence is stable up to this many nodes.
# It is also stable up to this multiple of the square root of the number of values.
_STABLE_FACTOR = 3
_FEW_CASES = 8  # With more values, a model is taken to vary smoothly from one to the next.


class Discrete:
    """A law of finitely many rising `values`, with the methods of a frozen scipy distribution.

    `ends` are those of the support, if values that are too unlikely to matter were left out.
    """

    def __init__(self, values: Any, masses: Any, ends: tuple[float, float] | None = None) -> None:
        values, places = np.unique(np.asarray(values, float), return_inverse=True)
        masses = np.bincount(places, np.asarray(masses, float))
        kept = masses > _LEAST_MASS * masses.sum()
        self.values: Array = values[kept]
        self.masses: Array = masses[kept] / masses[kept].sum()
        self._ends = (self.values[0], self.values[-1]) if ends is None else ends
        self._below = np.r_[0, self.masses.cumsum()]
        self._above = np.r_[self.masses[::-1].cumsum()[::-1], 0]

    @classmethod
    def on_lattice(cls, name: str, pmf: Any, inside: float, ends: Any) -> "Discrete":
        """Tabulate a mass function within `ends`, in unit steps from a likely value `inside`."""
        reach = 64
        while reach <= _MOST_VALUES:
            values = inside + np.arange(-reach, reach + 1)
            values = values[(ends[0] <= values) & (values <= ends[1])]
            masses = np.asarray(pmf(values))
            far = np.abs(values - inside) > reach / 2
            if masses.sum() > 0.999 and not (masses[far] > _LEAST_MASS).any():
                return cls(values, masses, (float(ends[0]), float(ends[1])))
            reach *= 4
        raise ValueError(
            f"{name} takes more than {_MOST_VALUES:,} values that matter: give a continuous "
            "distribution in its place"
        )

    def __repr__(self) -> str:
        if len(self.values) == 1:
            return f"Constant({self.values[0]:g})"
        return f"Discrete({len(self.values)} values from {self.values[0]:g} to {self.values[-1]:g})"

    def support(self) -> tuple[float, float]:
        return float(self._ends[0]), float(self._ends[1])

    def mean(self) -> float:
        return float(self.values[0] + self.masses @ (self.values - self.values[0]))

    def var(self) -> float:
        return float(self.masses @ (self.values - self.mean()) ** 2)

    def std(self) -> float:
        return math.sqrt(self.var())

    def cdf(self, x: Any) -> Array:
        return np.asarray(self._below[np.searchsorted(self.values, x, "right")])

    def sf(self, x: Any) -> Array:
        return np.asarray(self._above[np.searchsorted(self.values, x, "right")])

    def ppf(self, q: Any) -> Array:
        return np.asarray(self.values[np.searchsorted(self._below[1:-1], q)])

    def isf(self, q: Any) -> Array:
        return np.asarray(self.values[np.searchsorted(-self._above[1:-1], -np.asarray(q))])

    def scores(self, values: Array) -> Array:
        """The normal score in the middle of the probability of the nearest value."""
        k = self._nearest(values)
        below, above = self._below[k] + self.masses[k] / 2, self._above[k] - self.masses[k] / 2
        return normal_scores(below, above)

    def nearest(self, values: Array) -> Array:
        return self.values[self._nearest(values)]

    @cached_property
    def most_nodes(self) -> int:
        count = len(self.values)
        return min(count, max(_STABLE_NODES, _STABLE_FACTOR * math.isqrt(count)))

    def gauss(self, count: int) -> tuple[Array, Array]:
        """Return the Gauss rule. Its nodes lie between the values, unless it has one for each."""
        if count >= len(self.values):
            return self.values, self.masses
        return Recurrence.of(self.values, self.masses, count).gauss()

    def sites(self, nodes: Array) -> Array:
        """Return a distinct value of the law near each of these ascending nodes."""
        steps = np.arange(len(nodes))
        first = np.maximum.accumulate(self._nearest(nodes) - steps)
        return np.asarray(self.values[steps + first.clip(max=len(self.values) - len(nodes))])

    def rule(self, count: int) -> tuple[Array, Array]:
        """Return a rule whose nodes are up to `count` of the values.

        Its weights are positive, and it is exact for the moments of order below `count`.
        """
        if count >= len(self.values):
            return self.values, self.masses
        count = min(count, self.most_nodes)
        recurrence, moments = Recurrence.of(self.values, self.masses, count), np.eye(count)[0]
        nodes = self.sites(recurrence.gauss()[0])
        weights = np.linalg.solve(recurrence.at(nodes).T, moments)
        if (weights <= 0).any():
            polynomials = recurrence.at(self.values)
            sizes = np.linalg.norm(polynomials, axis=1)
            nodes = self.values
            weights = scipy.optimize.nnls(polynomials.T / sizes, moments)[0] / sizes
        return nodes[weights > 0], weights[weights > 0] / weights.sum()

    def _nearest(self, values: Array) -> Indices:
        return np.searchsorted(self.values[:-1] + np.diff(self.values) / 2, values)


def switches(laws: Sequence[Any]) -> list[int]:
    """The parameters that take a few values, each of which may be a case of its own in a model."""
    return [
        k
        for k, law in enumerate(laws)
        if isinstance(law, Discrete) and 1 < len(law.values) <= _FEW_CASES
    ]
