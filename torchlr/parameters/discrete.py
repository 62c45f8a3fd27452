"""Discrete laws and constants, and rules whose nodes are values that they take."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.optimize

from torchlr.linalg.arrays import Array, Indices
from torchlr.parameters.frozen import (
    EXCESS,
    MISSING,
    SUSPECT,
    VARIANCE_RTOL,
    defines,
    family_name,
    unshifted,
)
from torchlr.parameters.polynomials import Recurrence
from torchlr.parameters.scores import normal_scores

_LEAST_MASS = 1e-17  # Values with a lower probability are dropped.
_MOST_VALUES = 2**20
_REACHES = [4**k for k in range(3, 11)]  # How far each table reaches, up to `_MOST_VALUES`.
_STABLE_NODES = 32  # For evenly spaced values, the recurrence is stable up to so many nodes.
# It is also stable up to this multiple of the square root of the number of values.
_STABLE_FACTOR = 3
_DEFECT, _MOST_TRIED = 1e-6, 2**22  # In the polynomials' orthonormality, and entries to test it on.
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
    def on_lattice(
        cls,
        name: str,
        pmf: Any,
        inside: float,
        ends: Any,
        moments: tuple[float, float] | None = None,
        *,
        gaps: bool = True,
    ) -> "Discrete":
        """Tabulate a mass function within `ends`, in unit steps from a likely value `inside`.

        A law with `gaps` may have more values beyond a stretch of unlikely ones. Its table grows
        until it has all the probability, and the mean and variance `moments` if those are given.
        """
        fault = None
        for reach in _REACHES:
            values = inside + np.arange(-reach, reach + 1)
            values = values[(ends[0] <= values) & (values <= ends[1])]
            masses = np.nan_to_num(pmf(values))
            whole = values[0] == ends[0] and values[-1] == ends[1]
            if not whole and (masses[np.abs(values - inside) > reach / 2] > _LEAST_MASS).any():
                fault = None
                continue
            last = whole or reach == _MOST_VALUES
            tolerance = (MISSING if last else SUSPECT) if gaps else EXCESS
            if (fault := _fault(values, masses, moments, tolerance)) is None:
                return cls(values, masses, (float(ends[0]), float(ends[1])))
            if last:
                break
        if fault is not None:
            raise ValueError(
                f"{name} cannot be tabulated: from {values[0]:.10g} to {values[-1]:.10g}, {fault}. "
                "Check its formulas, or list its values by scipy.stats.rv_discrete(values=...)"
            )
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
        """Beside a value that lies far from the others, the recurrence soon loses its digits."""
        size = len(self.values)
        most = min(size, max(_STABLE_NODES, _STABLE_FACTOR * math.isqrt(size)))
        count = min(most, 2 * _STABLE_NODES, _MOST_TRIED // size)
        with np.errstate(all="ignore"):
            found = Recurrence.of(self.values, self.masses, count).at(self.values)
            defects = np.tril(np.abs(found.T * self.masses @ found - np.eye(count))).max(1)
        spoilt = np.flatnonzero(~(defects < _DEFECT))
        return max(int(spoilt[0]), min(size, 2)) if len(spoilt) else most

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


def tabulated(name: str, law: Any) -> Discrete:
    """Check a frozen discrete distribution of scipy.stats, and list its values."""
    with np.errstate(all="ignore"):
        ends, spread = np.array(law.support(), float), law.std()
    if ends.ndim > 1 or np.isnan(ends).any() or not np.isfinite(spread):
        raise ValueError(
            f"{name} must be one distribution of finite variance, got {law.dist.name} with "
            f"{law.args or law.kwds}"
        )
    if hasattr(law.dist, "xk"):  # The law is a table of values, which `loc` may have shifted.
        return Discrete(law.dist.xk + (ends[0] - law.dist.xk[0]), law.dist.pk)
    # scipy subtracts `loc` again, and finds no mass where that does not give an exact integer.
    law, loc = unshifted(law)
    own = family_name(law) is None
    moments = (
        (float(law.mean()), float(law.var())) if own and defines(law, "_stats", "_munp") else None
    )
    inside, ends = float(law.median()), np.array(law.support(), float)
    table = Discrete.on_lattice(name, law.pmf, inside, ends, moments, gaps=own)
    return Discrete(table.values + loc, table.masses, tuple(ends + loc)) if loc else table


def _fault(
    values: Array, masses: Array, moments: tuple[float, float] | None, tolerance: float
) -> str | None:
    """What shows that a table lacks a part of its law, if anything does."""
    # A mass function that is computed from log-gamma functions loses digits as its values grow.
    rounding = 1e-14 * float(masses @ np.abs(values))
    if not -tolerance - min(rounding, EXCESS) < masses.sum() - 1 < EXCESS:
        return f"its probabilities sum to {masses.sum():.7g}"
    if moments is None:
        return None
    table, (mean, variance) = Discrete(values, masses), moments
    # A missing part can only lower the mean square about any point.
    slack = VARIANCE_RTOL * table.var() + 1e-14 * (1 + mean**2)
    if variance + (mean - table.mean()) ** 2 > table.var() + slack:
        return f"its variance is {table.var():.6g}, and it states {variance:.6g}"
    return None


def switches(laws: Sequence[Any]) -> list[int]:
    """The parameters that take a few values, each of which may be a case of its own in a model."""
    return [
        k
        for k, law in enumerate(laws)
        if isinstance(law, Discrete) and 1 < len(law.values) <= _FEW_CASES
    ]
