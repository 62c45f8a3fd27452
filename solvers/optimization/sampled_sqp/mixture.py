"""Importance sampling towards several tails at once, in the parameters' normal scores."""

import math
from typing import NamedTuple

import numpy as np
import scipy.cluster.vq
import scipy.special

from torchlr.toolkit import Samples
from torchlr.toolkit.linalg import Array, Indices

# The numbers of shifted components to try. With the two other components, each total is a power of
# 2, so that every component gets a balanced set of Sobol points.
_SHIFTS = (2, 6, 14, 30)
# A mixture with more components is chosen only if it divides the predicted variance by this.
_GAIN = 1.4
# The fewest effective tail points for each shift. With fewer, a shift would fit one point.
_POINTS_OF_SHIFT = 2
_CLUSTERED = 512  # The number of points that represent the tails in the clustering.
_FARTHEST = 7.5  # A model may fail far out, so normal scores are clipped at this value.
# They are also clipped this far beyond the longest shift, but not below twice this value.
_BEYOND = 2.5
_LLOYD_STEPS = 10  # The iterations of k-means.


class Mixture(NamedTuple):
    """Equal parts of the parameters' own law, of a wider one, and of that law moved to each of the
    `shifts`. The wide part finds a tail that the others have missed."""

    shifts: Array
    defensive: bool = True

    @classmethod
    def fit(cls, samples: Samples, tails: Array, seed: int) -> "Mixture | None":
        """Fit a mixture to `tails`, in which each column holds the samples' shares of one tail.
        Returns None if no mixture lowers the variance enough."""
        normals, weights = samples.normals, samples.weights.numpy()
        pooled = tails.mean(1)
        levels = (np.arange(_CLUSTERED) + 0.5) / _CLUSTERED * pooled.sum()
        chosen = normals[np.searchsorted(pooled.cumsum(), levels)]
        squares = np.square(tails) / weights[:, None].clip(1e-300)
        best, least = None, float(squares.sum(0).max())
        for count in _SHIFTS:
            if tails.shape[1] <= count < 4 * tails.shape[1] - 2:  # One shift for each tail.
                parts = [_centre(normals, tail) for tail in tails.T]
            elif count == _SHIFTS[0] or _POINTS_OF_SHIFT * count * (pooled @ pooled) < 1:
                labels = _clusters(normals, chosen, count, seed)
                parts = [
                    _centre(normals, pooled * (labels == k)) for k in np.unique(labels[pooled > 0])
                ]
            else:
                continue
            found = cls(np.array([parts[k % len(parts)] for k in range(count)]))
            variance = float((found.ratios(normals) @ squares).max())
            if variance < least / _GAIN:
                best, least = found, variance
        return best

    def move(self, uniforms: Array) -> tuple[Array, Array]:
        """As `Focus.move`."""
        parts = len(self.shifts) + 2
        own = scipy.special.ndtri(uniforms[: -(-len(uniforms) // parts)])
        # The first coordinate of Sobol points is the most even, so it goes along the shift.
        size = own.shape[1]
        turns = [np.linalg.qr(np.column_stack([shift, np.eye(size)]))[0] for shift in self.shifts]
        moved = [shift + own @ turn.T for shift, turn in zip(self.shifts, turns, strict=True)]
        normals = np.stack([own, -self._spread * own, *moved], axis=1).reshape(-1, size)
        normals = normals[: len(uniforms)]
        limit = min(_FARTHEST, max(2 * _BEYOND, self._reach + _BEYOND))
        return scipy.special.ndtr(normals.clip(-limit, limit)), self.ratios(normals)

    @property
    def _reach(self) -> float:
        return float(np.linalg.norm(self.shifts, axis=1).max())

    @property
    def _spread(self) -> float:
        return math.sqrt(1 + self._reach**2 / self.shifts.shape[1])

    def ratios(self, normals: Array) -> Array:
        """The ratio of the law's density to the mixture's, at these normal scores."""
        squares, spread = np.square(normals).sum(1), self._spread
        wide = squares * (1 - spread**-2) / 2 - normals.shape[1] * math.log(spread)
        shifted = normals @ self.shifts.T - np.square(self.shifts).sum(1) / 2
        logs = np.column_stack([0 * wide, wide, shifted])
        return np.asarray(logs.shape[1] * np.exp(-scipy.special.logsumexp(logs, axis=1)))


def _clusters(normals: Array, points: Array, count: int, seed: int) -> Indices:
    """Cluster the `points` by k-means, and return the nearest centre's index for each normal."""
    random = np.random.default_rng(seed)
    centres = [points[random.integers(len(points))]]
    for _ in range(count - 1):
        squares = np.square(points[:, None] - np.array(centres)).sum(2).min(1) + 1e-300
        centres.append(points[random.choice(len(points), p=squares / squares.sum())])
    found = np.array(centres)
    for _ in range(_LLOYD_STEPS):  # scipy's kmeans2 would warn of a cluster that stays empty.
        labels = scipy.cluster.vq.vq(points, found)[0]
        for label in np.unique(labels):
            found[label] = points[labels == label].mean(0)
    return np.asarray(scipy.cluster.vq.vq(normals, found)[0])


def _centre(normals: Array, shares: Array) -> Array:
    """The weighted mean, with the coordinates that are within sampling noise of zero shrunk to
    it."""
    shares = shares / shares.sum()
    mean, noise = shares @ normals, float(shares @ shares)
    return np.asarray(mean * (1 - noise * math.log(len(mean)) / (mean**2 + 1e-300)).clip(0))
