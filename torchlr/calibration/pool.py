"""Points of a map and samples of the density that it should follow, as one weighted sample.

By the balance heuristic of multiple importance sampling. The map's points alone would seldom find a
region that it misses, and then give that a huge weight.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from torchlr.linalg.arrays import Array

LARGEST_WEIGHT = 100.0  # Where a point of the map would need more, the map counts as missing.
_ITERATIONS = 30


class Pool(NamedTuple):
    """Attributes:
    ratios: the logarithms of the normalised density over the map's, at the map's points first.
    shares: the probabilities of the points under the map's law.
    total: the logarithm of the density's integral.
    """

    ratios: Array
    shares: Array
    total: float

    @classmethod
    def of(cls, drawn: Array, sampled: Array) -> "Pool":
        """From the logarithms of the ratio at the map's points, and at the density's samples."""
        logs, total = np.r_[drawn, sampled], float(np.median(sampled))
        first, second = math.log(len(drawn)), math.log(len(sampled))
        for _ in range(_ITERATIONS):
            shares = scipy.special.log_softmax(-np.logaddexp(first, second + logs - total))
            total = float(scipy.special.logsumexp(logs + shares))
        return cls((logs - total).clip(max=200), np.exp(shares.clip(min=-200)), total)

    @property
    def weights(self) -> Array:
        """The probabilities under the density."""
        return np.asarray(scipy.special.softmax(self.ratios + np.log(self.shares)))

    @property
    def deviation(self) -> float:
        """That of the weights which the map's points need."""
        return math.sqrt(max(self.weights @ np.exp(self.ratios).clip(max=LARGEST_WEIGHT) - 1, 0))

    @property
    def missed(self) -> float:
        """The probability that weights up to the largest cannot restore."""
        return float(self.weights @ (1 - LARGEST_WEIGHT * np.exp(-self.ratios.clip(0))).clip(0))
