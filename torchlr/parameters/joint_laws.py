"""Laws of several parameters that no copula gives: a table, a kernel density, and Dirichlet's."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy.spatial
import scipy.special
import scipy.stats

from torchlr.linalg.arrays import Array
from torchlr.linalg.piecewise import PiecewiseLinear
from torchlr.parameters.discrete import Discrete
from torchlr.parameters.laws import Tabulated
from torchlr.parameters.scores import normal_scores
from torchlr.sampling.scores import FARTHEST

NORMAL = scipy.stats.norm()
_CONSTANT = Discrete([0.0], [1.0])
_MARGIN = 0.25  # A surrogate of a table is evaluated this share of a column's range beyond it.
_REACH, _PER_WIDTH, _MOST_NODES = 8.0, 6, 2**13  # Of a kernel density's table, in bandwidths.
_CHUNK_ENTRIES = 2**21
# Columns count as independent unless a correlation of their ranks has so many standard errors.
_SIGNIFICANT = 4.0


class Joint(ABC):
    """A map from d independent latent variables to d parameters.

    A subclass has a `kind` for files, and is made again from the arguments that `data` names.

    Attributes:
        weighted: whether the map's law is corrected by weights.
    """

    kinds: ClassVar[dict[str, type["Joint"]]] = {}
    kind: ClassVar[str]
    weighted = False

    def __init_subclass__(cls) -> None:
        Joint.kinds[cls.kind] = cls

    @property
    @abstractmethod
    def marginals(self) -> list[Any]:
        """The law of each parameter by itself."""

    @property
    def latent(self) -> list[Any]:
        """The law of each latent variable."""
        return [NORMAL] * len(self.marginals)

    @abstractmethod
    def from_latent(self, latent: Array) -> Array: ...

    @abstractmethod
    def to_latent(self, points: Array) -> Array: ...

    def with_weights(self, latent: Array) -> tuple[Array, Array]:
        """The points, and weights whose mean is 1."""
        return self.from_latent(latent), np.ones(len(latent))

    @abstractmethod
    def data(self) -> dict[str, Any]:
        """Arrays and plain data, by name."""

    @property
    def seems_independent(self) -> bool:
        return False


class Table(Joint):
    """Its first latent variable is the number of a row, and the others are constant."""

    kind = "table"

    def __init__(self, points: Array, weights: Array) -> None:
        kept = weights > 1e-16 * weights.sum()
        self.points, self.weights = points[kept], weights[kept] / weights[kept].sum()

    @cached_property
    def marginals(self) -> list[Any]:
        lower, upper = self.points.min(0), self.points.max(0)
        ends = zip(
            lower - _MARGIN * (upper - lower), upper + _MARGIN * (upper - lower), strict=True
        )
        pairs = zip(self.points.T, ends, strict=True)
        return [Discrete(column, self.weights, support) for column, support in pairs]

    @cached_property
    def latent(self) -> list[Any]:
        rows = Discrete(np.arange(len(self.weights)), self.weights)
        return [rows, *[_CONSTANT] * (self.points.shape[1] - 1)]

    def from_latent(self, latent: Array) -> Array:
        return np.asarray(self.points[latent[:, 0].round().astype(np.int64)])

    def to_latent(self, points: Array) -> Array:
        """That of the nearest row."""
        units, found = np.ptp(self.points, axis=0).clip(1e-300), np.zeros_like(points)
        found[:, 0] = scipy.spatial.KDTree(self.points / units).query(points / units)[1]
        return found

    def data(self) -> dict[str, Any]:
        return {"points": self.points, "weights": self.weights}

    @cached_property
    def seems_independent(self) -> bool:
        """Whether neither the columns' ranks nor their distances from the middle are correlated."""
        varying = np.ptp(self.points, axis=0) > 0
        pairs = zip(self.marginals, self.points.T, strict=True)
        ranks = np.array([law.cdf(x) - law.sf(x) for law, x in pairs])[varying]
        features = np.vstack([ranks, np.abs(ranks)])
        features -= (features @ self.weights)[:, None]
        features /= np.sqrt(features**2 @ self.weights).clip(1e-9)[:, None]
        others = np.tile(1 - np.eye(len(ranks)), (2, 2))
        largest = np.abs(others * (features * self.weights @ features.T)).max(initial=0)
        return bool(largest <= _SIGNIFICANT * np.linalg.norm(self.weights))


class KernelDensity(Joint):
    """Rosenblatt's map of a mixture of normal laws that share their covariance. Given the earlier
    parameters, each is such a mixture again, whose density is tabulated."""

    kind = "kernel density"

    def __init__(self, centres: Array, weights: Array, covariance: Array) -> None:
        self._centres, self._weights, self._covariance = centres, weights, covariance
        self._root = np.linalg.cholesky(covariance)
        self._white = np.linalg.solve(self._root, centres.T).T

    @cached_property
    def marginals(self) -> list[Any]:
        pairs = zip(self._centres.T, np.sqrt(self._covariance.diagonal()), strict=True)
        return [_mixture(centres, self._weights, width) for centres, width in pairs]

    def from_latent(self, latent: Array) -> Array:
        def step(law: PiecewiseLinear, scores: Array) -> tuple[Array, Array]:
            white = law.quantiles(scipy.special.ndtr(scores.clip(-FARTHEST, FARTHEST)))
            return white, white

        return np.asarray(self._in_turn(step, latent) @ self._root.T)

    def to_latent(self, points: Array) -> Array:
        def step(law: PiecewiseLinear, white: Array) -> tuple[Array, Array]:
            return white, scipy.special.ndtri(law.probabilities(white)).clip(-FARTHEST, FARTHEST)

        return self._in_turn(step, np.linalg.solve(self._root, points.T).T)

    def data(self) -> dict[str, Any]:
        return {"centres": self._centres, "weights": self._weights, "covariance": self._covariance}

    def _in_turn(
        self, step: Callable[[PiecewiseLinear, Array], tuple[Array, Array]], given: Array
    ) -> Array:
        """`step` gives a parameter in units of the kernel, and the result's column."""
        found, size = np.empty_like(given), max(1, _CHUNK_ENTRIES // max(len(self._white), 256))
        for start in range(0, len(given), size):
            rows, logs = slice(start, start + size), np.log(self._weights)[None]
            for k, (nodes, kernels) in enumerate(self._tables):
                law = PiecewiseLinear(nodes, np.exp(logs - logs.max(1, keepdims=True)) @ kernels)
                white, found[rows, k] = step(law, given[rows, k])
                logs = logs - np.square(white[:, None] - self._white[:, k]) / 2
        return found

    @cached_property
    def _tables(self) -> list[tuple[Array, Array]]:
        """Linear interpolation widens a kernel, which is narrowed by as much."""
        variance, found = 1 - 1 / (6 * _PER_WIDTH**2), []
        for centres in self._white.T:
            nodes = _nodes_around(centres)
            found.append((nodes, np.exp(-np.square(nodes - centres[:, None]) / (2 * variance))))
        return found


def _nodes_around(centres: Array) -> Array:
    """Those of an even lattice that kernels of width 1 reach."""
    reach = int(_REACH * _PER_WIDTH)
    cells = np.unique((centres * _PER_WIDTH).round())
    nodes = np.unique(cells[:, None] + np.arange(-reach, reach + 1)) / _PER_WIDTH
    if len(nodes) > _MOST_NODES:
        raise ValueError("the kernels are too narrow for their data: take lr.Empirical of those")
    return nodes


def _mixture(centres: Array, weights: Array, width: float) -> Any:
    nodes = _nodes_around(centres / width)
    gaps = nodes[:, None] - centres / width
    scores = normal_scores(scipy.special.ndtr(gaps) @ weights, scipy.special.ndtr(-gaps) @ weights)
    return by_quantiles(width * nodes, scores)


def by_quantiles(values: Array, scores: Array) -> Any:
    """The law that has these ascending values at these normal scores."""
    rising = np.diff(scores, prepend=-math.inf) > 1e-9
    kept = rising & (np.diff(values, prepend=-math.inf) > 0) & (np.abs(scores) < 2 * FARTHEST)
    return Tabulated(values[kept], scores[kept])() if kept.sum() > 1 else Discrete(values[:1], [1])


class Dirichlet(Joint):
    """Each share is a beta variable's part of what the earlier ones have left."""

    kind = "Dirichlet"

    def __init__(self, alpha: Array) -> None:
        self._alpha, self._later = alpha, (alpha.sum() - alpha.cumsum())[:-1]

    @cached_property
    def marginals(self) -> list[Any]:
        return [scipy.stats.beta(a, self._alpha.sum() - a) for a in self._alpha.tolist()]

    @property
    def latent(self) -> list[Any]:
        return [*[NORMAL] * len(self._later), _CONSTANT]

    def from_latent(self, latent: Array) -> Array:
        uniforms, first = scipy.special.ndtr(latent[:, :-1]), self._alpha[:-1]
        parts = scipy.special.betaincinv(first, self._later, uniforms)
        left = np.pad(1 - parts, ((0, 0), (1, 0)), constant_values=1).cumprod(1)
        return np.asarray(left * np.pad(parts, ((0, 0), (0, 1)), constant_values=1))

    def to_latent(self, points: Array) -> Array:
        left = points[:, ::-1].cumsum(1)[:, :0:-1].clip(1e-300)
        uniforms = scipy.special.betainc(self._alpha[:-1], self._later, points[:, :-1] / left)
        return np.pad(scipy.special.ndtri(uniforms).clip(-FARTHEST, FARTHEST), ((0, 0), (0, 1)))

    def data(self) -> dict[str, Any]:
        return {"alpha": self._alpha}


def of_scipy(given: Any) -> Joint | None:
    """The same law, if it is one of those of scipy's that are kept here."""
    if isinstance(given, scipy.stats.gaussian_kde):
        kept = given.weights > 0
        centres = np.array(given.dataset.T[kept], float)
        return KernelDensity(centres, given.weights[kept], np.array(given.covariance, float))
    if type(given).__name__ == "dirichlet_frozen":
        return Dirichlet(np.array(given.alpha, float))
    return None
