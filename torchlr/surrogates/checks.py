"""The error of an expansion, on runs that it was not fitted to."""

import math
from typing import NamedTuple

import numpy as np

from torchlr.linalg.arrays import Array
from torchlr.surrogates.expansion import Expansion
from torchlr.surrogates.runs import Runs
from torchlr.surrogates.sampling import Pool

# Below this error, an expansion tells an output's deviation better than the runs do.
_ACCURATE = 0.3


class Check(NamedTuple):
    """What some runs show.

    Attributes:
        errors: of each output, in the root mean square and relative to its standard deviation.
        bound: the largest of those, with two standard errors added to its square.
        effective: the number of equal errors that would give as sure an estimate.
        worst: the points, those of the largest errors first.
    """

    errors: Array
    bound: float
    effective: float
    worst: Array

    @property
    def error(self) -> float:
        return float(self.errors.max())

    @classmethod
    def of_squares(cls, squares: Array, held_out: Runs) -> "Check":
        """Summarise the N × q squared relative errors at the runs `held_out`."""
        shares = held_out.shares
        means = shares @ squares
        terms = shares[:, None] * squares
        spreads = np.sqrt(np.square(terms - shares[:, None] * means).sum(0))
        largest = terms[:, means.argmax()] / (means.max() or 1.0)
        effective = 1 / (largest @ largest) if largest.any() else len(shares)
        worst = held_out.points[np.argsort(-terms.sum(1))]
        return cls(np.sqrt(means), math.sqrt((means + 2 * spreads).max()), effective, worst)


def checked(expansion: Expansion, held_out: Runs, others: Runs, pool: Pool) -> Check:
    """Measure the error on `held_out`, relative to each output's standard deviation.

    That is estimated from these runs and `others`, or from an accurate expansion's values on the
    pool.
    """
    scales, everything = expansion.scales, others.joined(held_out)
    squares = (expansion.at(held_out.points) - scales.standard(held_out.values)).numpy() ** 2
    of_runs = _variances(scales.standard(everything.values).numpy(), everything.shares)
    coordinates, outputs = expansion.coordinates(pool.points).numpy(), expansion.cores[0][0].numpy()
    centred = coordinates - pool.weights @ coordinates
    own = (outputs @ (centred.T * pool.weights @ centred) * outputs).sum(1)
    variances = np.where(held_out.shares @ squares < _ACCURATE**2 * of_runs, own, of_runs)
    return Check.of_squares(squares / np.where(variances > 0, variances, 1.0), held_out)


def _variances(values: Array, shares: Array) -> Array:
    return np.asarray(shares @ (values - shares @ values) ** 2)
