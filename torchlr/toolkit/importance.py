"""Importance sampling, in the standard normal variables that stand for the parameters."""

import math
from typing import NamedTuple, Protocol

import numpy as np
import scipy.special

from torchlr.linalg.arrays import Array

# Normal variables are clipped to this size, since probabilities beyond it round to 1.
_FARTHEST = 7.5


class Proposal(Protocol):
    """What `Samples` needs of a `Focus`."""

    @property
    def defensive(self) -> bool: ...

    def move(self, uniforms: Array) -> tuple[Array, Array]: ...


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
        shares, size = shares / shares.sum(), normals.shape[1]
        noise = size * float(shares @ shares)  # The expected square of the mean's error.
        mean = shares @ normals
        mean *= max(0.0, 1 - noise / (float(mean @ mean) or 1.0))  # James–Stein shrinkage.
        centred = normals - mean
        values, axes = np.linalg.eigh(centred.T * shares @ centred)
        # Eigenvalues below the Marchenko–Pastur edge are sampling noise.
        scales = np.sqrt(np.where(values > (1 + math.sqrt(noise)) ** 2, values, 1.0))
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
        if self.defensive:
            uniforms = uniforms[: (len(uniforms) + 1) // 2].repeat(2, axis=0)[: len(uniforms)]
        normals = scipy.special.ndtri(uniforms)
        moved = slice(1, None, 2) if self.defensive else slice(None)
        normals[moved] = self.mean + normals[moved] @ self.root.T
        own = np.linalg.solve(self.root, (normals - self.mean).T).T
        logs = (normals**2 - own**2).sum(1) / 2 - np.linalg.slogdet(self.root)[1]
        logs = np.logaddexp(logs, 0) - math.log(2) if self.defensive else logs
        return scipy.special.ndtr(normals.clip(-_FARTHEST, _FARTHEST)), np.exp(-logs)
