"""Importance sampling, in the standard normal scores that stand for the parameters."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.cluster.vq
import scipy.special

from torchlr.linalg.arrays import Array, Indices
from torchlr.linalg.streams import Stream
from torchlr.sampling.estimates import effective_count, resampled

FARTHEST = 7.5
"""Scores are clipped to this size, since probabilities beyond it round to 1."""

# The numbers of parts to try. Each is a power of 2, so that every part gets balanced Sobol points.
_PARTS = (4, 8, 16, 32)
_GAIN = 1.4  # More parts are taken only if they divide the predicted variance by this.
_CLUSTERED = 512  # The points that represent the tails in the clustering.
# A model may fail far out, so a fitted mixture clips its scores this far beyond its longest shift.
_BEYOND = 2.5


class Focus(NamedTuple):
    """A normal law from which `Samples` are drawn, so that more of them fall where it matters.

    It is a law of the standard normal variables that have the same quantiles as the parameters.

    Attributes:
        mean, root: the d entries of its mean, and a d × d root of its covariance.
        defensive: whether every other point comes from the parameters' own law. No weight is then
            above 2, so a poor focus does little harm.
    """

    mean: Array
    root: Array
    defensive: bool = True

    @classmethod
    def fit(cls, normals: Array, shares: Array) -> "Focus":
        """Fit the mean and covariance of N × d weighted points, shrunk to allow for sampling noise.

        It is nowhere narrower than the standard normal law, which keeps the weights' variance low.
        """
        normals, shares, size = normals[shares > 0], shares[shares > 0], normals.shape[1]
        shares = shares / shares.sum()
        noise = float(shares @ shares)  # The variance of each entry of the mean.
        mean = shares @ normals
        mean *= (1 - noise * math.log(size) / (mean**2 + 1e-300)).clip(0)
        centred = normals - mean
        values, axes = np.linalg.eigh(centred.T * shares @ centred)
        # Eigenvalues below the Marchenko–Pastur edge are sampling noise.
        scales = np.sqrt(np.where(values > (1 + math.sqrt(size * noise)) ** 2, values, 1.0))
        # The first coordinate of Sobol points is the most even, so it goes along the mean.
        rotation = np.linalg.qr(np.column_stack([mean, np.eye(size)]))[0]
        return cls(mean, axes * scales @ axes.T @ rotation)

    def move(self, uniforms: Array) -> tuple[Array, Array]:
        """Turn uniform points into importance samples.

        Args:
            uniforms: rows of points in the unit cube.

        Returns:
            The points of the unit cube that they stand for, and their likelihood ratios.
        """
        return Mixture([_centred(len(self.mean)), self][not self.defensive :]).move(uniforms)


class Mixture(NamedTuple):
    """Equal parts of several normal laws of the scores, which `Samples` take as their `focus`.

    Attributes:
        parts: a `Focus` for each.
        limit: the size to which scores are clipped.
    """

    parts: Sequence[Focus]
    limit: float = FARTHEST

    @classmethod
    def fit(cls, normals: Array, weights: Array, tails: Array, stream: Stream) -> "Mixture | None":
        """Find the mixture that best samples some tails. Its first part is the law itself.

        Args:
            normals, weights: the N × d scores of a sample, and their probabilities.
            tails: a column for each tail, with the share of each point in it.
            stream: a `Stream`, for the clustering.

        Returns:
            The `Mixture`, or None if none would lower the largest variance enough.
        """
        inside = tails.any(1)
        normals, weights, tails = normals[inside], weights[inside], tails[inside]
        squares = np.square(tails) / weights[:, None].clip(1e-300)
        best, least = None, float(squares.sum(0).max())
        for mixture in _candidates(normals, tails, stream):
            if (variance := float((mixture._ratios(normals) @ squares).max())) < least / _GAIN:
                best, least = mixture, variance
        return best

    @property
    def defensive(self) -> bool:
        """Whether its weights are bounded, so that a sample may divide them by their sum."""
        return len(self.parts) > 1

    def move(self, uniforms: Array) -> tuple[Array, Array]:
        """Turn uniform points into importance samples, as `Focus.move` does.

        Args:
            uniforms: rows of points in the unit cube.

        Returns:
            The points of the unit cube that they stand for, and their likelihood ratios.
        """
        own = scipy.special.ndtri(uniforms[: math.ceil(len(uniforms) / len(self.parts))])
        moved = np.stack([part.mean + own @ part.root.T for part in self.parts], axis=1)
        normals = moved.reshape(-1, own.shape[1])[: len(uniforms)]
        return scipy.special.ndtr(normals.clip(-self.limit, self.limit)), self._ratios(normals)

    def _ratios(self, normals: Array) -> Array:
        """The law's density divided by the mixture's."""
        logs = [
            -np.square((normals - mean) @ np.linalg.inv(root).T).sum(1) / 2
            - np.linalg.slogdet(root)[1]
            for mean, root, _ in self.parts
        ]
        mixed = scipy.special.logsumexp(logs, axis=0) - math.log(len(logs))
        return np.asarray(np.exp(-np.square(normals).sum(1) / 2 - mixed))


def _centred(size: int, spread: float = 1.0) -> Focus:
    return Focus(np.zeros(size), spread * np.eye(size))


def _candidates(normals: Array, tails: Array, stream: Stream) -> Iterator[Mixture]:
    """Mixtures of ever more parts: one for each tail, or else for each cluster of their points.

    Beside those there is the law itself, and a wider one that finds a tail which all have missed.
    """
    size, pooled = normals.shape[1], tails.mean(1)
    for total in _PARTS:
        count = total - 2
        if tails.shape[1] <= count < 4 * tails.shape[1] - 2:
            groups = list(tails.T)
        elif count <= max(2, effective_count(pooled) / 2):
            labels = _clusters(normals, pooled, count, stream)
            groups = [pooled * (labels == label) for label in np.unique(labels)]
        else:
            continue
        aimed = [Focus.fit(normals, shares) for shares in groups]
        reach = max(float(np.linalg.norm(part.mean)) for part in aimed)
        # The sign keeps the wide part's points apart from those of the law itself.
        wide = _centred(size, -math.sqrt(1 + reach**2 / size))
        parts = [_centred(size), wide, *(aimed[k % len(aimed)] for k in range(count))]
        yield Mixture(parts, min(FARTHEST, max(reach, _BEYOND) + _BEYOND))


def _clusters(normals: Array, shares: Array, count: int, stream: Stream) -> Indices:
    """Cluster weighted points by k-means, and return the number of each one's cluster."""
    rows, weights = resampled(shares, _CLUSTERED)
    points, random = normals[rows], stream.generator()
    centres = points[[random.choice(len(rows), p=weights / weights.sum())]]
    for _ in range(count - 1):
        squares = weights * scipy.cluster.vq.vq(points, centres)[1] ** 2 + 1e-300
        centres = np.vstack([centres, points[random.choice(len(rows), p=squares / squares.sum())]])
    for _ in range(10):  # scipy's k-means takes no weights, and warns of an empty cluster.
        members = np.eye(count)[scipy.cluster.vq.vq(points, centres)[0]].T * weights
        totals = members.sum(1, keepdims=True)
        np.divide(members @ points, totals, out=centres, where=totals > 0)
    return np.asarray(scipy.cluster.vq.vq(normals, centres)[0])
