"""The weights of a cross's norm, and samples that estimate it."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from torchlr.linalg.arrays import Array, Indices
from torchlr.solving.sampling import SobolPoints, SquareLaw, grid_points

# Cores are divided by the roots of the weights, which must not raise rounding errors too far.
_LEAST_WEIGHT = 1e-14


class Measure:
    """A product of one vector of probabilities for each mode.

    Errors gather at the nodes of little weight. So in a sample, one or two indices are drawn
    uniformly instead, and the sample is weighted to make up for that.
    """

    def __init__(self, weights: Sequence[Array]) -> None:
        floored = [np.maximum(w, _LEAST_WEIGHT * w.max()) for w in weights]
        self.weights = [w / w.sum() for w in floored]
        self.roots = [torch.from_numpy(np.sqrt(w)) for w in self.weights]
        self.shape, share = tuple(map(len, weights)), min(0.5, 1.5 / len(weights))
        self._law = [(1 - share) * w + share / len(w) for w in self.weights]

    def draw(self, points: Array) -> Indices:
        return grid_points(self._law, points)

    def importance(self, indices: Indices) -> Array:
        """The weight of a sample of the first few modes."""
        return np.exp(_log(self.weights, indices) - _log(self._law, indices))

    def probability(self, indices: Indices) -> Array:
        return np.exp(_log(self.weights, indices))

    def enumerate(self, modes: int) -> tuple[Indices, Array]:
        """All indices of the first few modes, with weights whose mean is 1."""
        count = math.prod(self.shape[:modes])
        indices = np.indices(self.shape[:modes]).reshape(modes, count).T.copy()
        return indices, count * self.probability(indices)

    def around(
        self, laws: Sequence[SquareLaw], points: SobolPoints, count: int
    ) -> tuple[Indices, Array]:
        """Weighted samples, in equal shares from this law and from others."""
        uniforms = points.draw(count)
        indices = self.draw(uniforms[:, 1:])
        shares = (uniforms[:, 0] * (len(laws) + 1)).astype(int)
        for k, law in enumerate(laws):
            indices[shares == k] = law.draw(uniforms[shares == k, 1:])
        logs = [law.logs(indices) for law in laws]
        mixture = np.logaddexp.reduce([_log(self._law, indices), *logs]) - math.log(len(laws) + 1)
        return indices, np.exp(_log(self.weights, indices) - mixture)


def _log(laws: Sequence[Array], indices: Indices) -> Array:
    terms = (np.log(p)[i] for p, i in zip(laws, indices.T, strict=False))
    return sum(terms, np.zeros(len(indices)))
