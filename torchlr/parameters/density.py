"""Integration against the density of any continuous law, with its jumps, kinks and poles."""

from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.special

from torchlr.linalg.arrays import Array
from torchlr.parameters.frozen import arguments, family_name
from torchlr.parameters.scores import normal_scores

_VANISHED = -690.0  # The logarithm of a density that is about to underflow.
_GROWTH = 1.3  # The factor by which the panels grow with their distance from the median.
# A panel is halved until a rule on the whole and one on the halves agree to this share of its mass.
# The halves are then far more accurate.
_RTOL = 1e-12
_ORDER = 12  # The number of nodes of those rules.
# `table` splits each panel into this many parts. Interpolation between them gives about seven
# digits.
_TABLE_PARTS = 32
MOST_HALVINGS = 60  # This ends the refinement at a pole.
MOST_PANELS = 4096  # This ends it for a noisy density.
# A tail is heavy if the log density needs over this many times the distance to fall four times as
# far. The normal law needs 2 and the exponential 4. Beyond 16, the moments no longer determine the
# law.
_HEAVY = 8.0
_SEARCHED = 130  # Separate modes are sought in this many panels to each side: 10¹⁴ quartile ranges.


class Density:
    """Panels on each of which the density of a frozen scipy.stats distribution is smooth.

    Attributes:
        heavy_tailed: whether the law's own polynomials converge too slowly, or do not exist.
        outline: the edges of the panels, before any is halved.
    """

    def __init__(self, distribution: Any) -> None:
        self._law, self.heavy_tailed = distribution, False
        edges: list[Any] = []
        if (survey := getattr(distribution.dist, "survey", None)) is None:
            lower, median, upper = distribution.ppf([0.25, 0.5, 0.75])
        else:
            _, loc, scale = arguments(distribution)
            lower, median, upper = loc + scale * survey.quartiles
            self.heavy_tailed = survey.heavy_tailed
            edges.append(loc + scale * survey.landmarks)
        distances = (upper - lower) / 4 * _GROWTH ** np.arange(500)
        self._tiny = 1e-15 * (upper - lower)
        self._searched = median + np.outer([-1, 1], distances[:_SEARCHED]).ravel()
        for sign, end in zip((-1, 1), distribution.support(), strict=True):
            side = median + sign * distances[distances < abs(end - median)]
            if np.isinf(end):
                side = side[: self._reach(side, distances) + 1]
            edges += [side, [end] if np.isfinite(end) else []]
        self.outline: Array = np.unique(np.concatenate([[median], *edges]))

    @property
    def composite(self) -> bool:
        """Whether a law that is none of scipy's families has components, or separate modes."""
        if (survey := getattr(self._law.dist, "survey", None)) is None:
            return False
        with np.errstate(all="ignore"):
            values = np.nan_to_num(self._law.pdf(self.edges))
        rims = np.minimum(np.maximum.accumulate(values), np.maximum.accumulate(values[::-1])[::-1])
        return bool(len(survey.landmarks) or (values < rims / 2).any())

    def span(self) -> Array:
        """The outline, continued far beyond where the density seems to vanish."""
        return np.union1d(self.outline, self._searched.clip(*self._law.support()))

    def discretized(self, count: int, extra_edges: Any = ()) -> tuple[Array, Array]:
        """Points and probabilities that integrate polynomials of degree 2 `count`."""
        points, masses = self.on_panels(count, extra_edges)
        return points[masses > 0], masses[masses > 0]

    def on_panels(self, count: int, extra_edges: Any = ()) -> tuple[Array, Array]:
        """The same, in a row for each panel."""
        edges = np.union1d(self.edges, extra_edges)
        points, masses = _weighted(self._law, edges[:-1], edges[1:], *_legendre(count + _ORDER))
        return points, self._with_poles(edges, masses)

    def table(self, reach: float = 12.0) -> tuple[Array, Array]:
        """Return ascending values and their normal scores, for scores within ±`reach`."""
        count, parts = len(self.edges), _TABLE_PARTS
        values = np.interp(np.arange(parts * (count - 1) + 1) / parts, np.arange(count), self.edges)
        masses = _weighted(self._law, values[:-1], values[1:], *_legendre(4))[1].sum(1)
        masses = self._with_poles(self.edges, masses.reshape(-1, parts)).ravel()
        below, above = np.r_[0, masses.cumsum()], np.r_[masses[::-1].cumsum()[::-1], 0]
        scores = normal_scores(below / below[-1], above / below[-1])
        scores, first = np.unique(scores.clip(-reach, reach).round(9), return_index=True)
        first[0] = max(first[1] - 1, 0)
        return values[first], scores

    @cached_property
    def edges(self) -> Array:
        # Halving would find the bins of a histogram too, but only a few hundred of them.
        bins = getattr(self._law.dist, "_hbins", None)
        known = () if bins is None else np.interp(bins, bins[[0, -1]], self._law.support())
        edges = [np.union1d(self.outline, known)]
        left, right = edges[0][:-1], edges[0][1:]
        for _ in range(MOST_HALVINGS):
            middle = (left + right) / 2
            edges.append(middle)
            whole = _weighted(self._law, left, right, *_lobatto(_ORDER))[1].sum(1)
            left, right = np.r_[left, middle], np.r_[middle, right]
            halves = panel_masses(self._law, left, right).reshape(2, -1).sum(0)
            with np.errstate(all="ignore"):
                rounding = 1e-14 * np.abs(middle) / (right - left)[: len(middle)]
            rough = np.abs(whole - halves) > (_RTOL + rounding) * halves + 1e-290
            left, right = (end[np.tile(rough & (rounding < 1), 2)] for end in (left, right))
            if not 0 < len(left) <= MOST_PANELS:
                break
        return np.unique(np.concatenate(edges))

    def _reach(self, side: Array, distances: Array) -> int:
        """Count the points of `side` before the density vanishes, and note if the tail is heavy."""
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(self._law.logpdf(side), nan=-1e4, neginf=-1e4)
        falls = logs.max() - np.maximum.accumulate(logs[::-1])[::-1]
        near, far = np.interp([100, 400], falls, np.log(distances))
        self.heavy_tailed |= bool(falls[-1] < 400 or far - near > np.log(_HEAVY))
        return int(np.count_nonzero(logs.max() - falls > _VANISHED))

    def _with_poles(self, edges: Array, masses: Array) -> Array:
        """Quadrature fails on the tiny panel at a pole, so its mass is taken from the CDF."""
        for k in (0, -1):
            ends = edges[:2] if k == 0 else edges[-2:]
            if np.ptp(ends) < 1e-9 * np.ptp(edges) and masses[k].sum() > 1e-14:
                exact = self._law.cdf(ends[1]) if k == 0 else self._law.sf(ends[0])
                masses[k] *= exact / masses[k].sum()
        if family_name(self._law):  # Its CDF has the digits for a pole inside the support, too.
            totals = masses.sum(1)
            inner = 1 + np.flatnonzero(((np.diff(edges) < self._tiny) & (totals > 1e-9))[1:-1])
            rises = self._law.cdf(edges[inner + 1]) - self._law.cdf(edges[inner])
            masses[inner] *= (rises / totals[inner])[:, None]
        return masses


def panel_masses(law: Any, left: Array, right: Array) -> Array:
    """The integral of a law's density over each panel, by one Gauss rule."""
    return np.asarray(_weighted(law, left, right, *_legendre(_ORDER))[1].sum(1))


def _weighted(
    law: Any, left: Array, right: Array, nodes: Array, weights: Array
) -> tuple[Array, Array]:
    """The points and masses of a rule of [0, 1], in a row for each panel."""
    widths = (right - left)[:, None]
    points = left[:, None] + widths * nodes
    with np.errstate(all="ignore"):
        values = law.pdf(points)
        if (failed := ~np.isfinite(values)).any():  # A factor of its formula may have overflowed.
            values[failed] = np.exp(law.logpdf(points[failed]))
    return points, widths * weights * np.nan_to_num(values, posinf=0)


@cache
def _legendre(count: int) -> tuple[Array, Array]:
    nodes, weights = scipy.special.roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


@cache
def _lobatto(count: int) -> tuple[Array, Array]:
    """Return a Lobatto rule on [0, 1], with its end nodes moved just inside.

    It detects a jump next to an edge, which Gauss rules would miss.
    """
    nodes = np.r_[-1, scipy.special.roots_jacobi(count - 2, 1, 1)[0], 1]
    weights = 1 / scipy.special.eval_legendre(count - 1, nodes) ** 2
    return ((nodes + 1) / 2).clip(1e-13, 1 - 1e-13), weights / weights.sum()
