"""A sampled quantity, its standard error, and how many points really carry it."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, Indices
from torchlr.linalg.streams import SobolPoints, Stream, centred, choose

MARGIN = 2.0
"""The standard errors that a verdict allows for."""
SIGNIFICANT = 3.0
"""The standard errors beyond which a difference is not taken for noise."""
REPLICATES = 16
"""The number of independent Sobol sequences. More would give a more reliable standard error, but
shorter sequences, whose means are less accurate."""


class Estimate(NamedTuple):
    """A sampled quantity.

    Attributes:
        value: a number or a torch array.
        error: the standard error of each entry.
    """

    value: Any
    error: Any = 0.0

    @property
    def bound(self) -> float:
        """For a norm: the value and twice the error, added in squares. A verdict takes this."""
        return math.hypot(self.value, MARGIN * self.error)

    def part(self, key: Any) -> "Estimate":
        """Select entries.

        Args:
            key: an index or a slice.

        Returns:
            The `Estimate` of those.
        """
        return Estimate(self.value[key], self.error[key])

    def plus(self, exact: Any) -> "Estimate":
        """Add something that has no error.

        Args:
            exact: a number or an array.

        Returns:
            The `Estimate` of the sum.
        """
        return Estimate(self.value + exact, self.error)


def replicated(dimension: int, count: int, stream: Stream) -> Array:
    """`count` points inside the unit cube: `REPLICATES` independent Sobol sequences in a row."""
    lengths = map(len, np.array_split(np.arange(count), min(REPLICATES, count)))
    sequences = [SobolPoints(dimension, stream, k).draw(length) for k, length in enumerate(lengths)]
    return centred(np.vstack(sequences))


def deviations(values: Tensor) -> Tensor:
    """Rows whose outer products add up to the covariance of the mean of the rows of `values`.

    They come from the scatter of the means of consecutive blocks of rows. The formula for
    independent points would overestimate the error of Sobol points several times. This one is
    unbiased for `replicated` points, whose sequences are the blocks. The blocks of one long
    sequence complement each other, so there it errs on the safe side.
    """
    count = min(REPLICATES, len(values))
    if len(values) % count:
        means = torch.stack([block.mean(0) for block in values.tensor_split(count)])
    else:
        means = values.unflatten(0, (count, -1)).mean(1)
    return (means - means.mean(0)) / math.sqrt(count * max(count - 1, 1))


def standard_error(values: Tensor, basis: Tensor | None = None) -> Tensor:
    """The standard error of the mean of the rows. With a `basis`, the rows are coordinates in its
    columns, and the error is that of the expanded vector."""
    rows = deviations(values)
    return (rows if basis is None else rows @ basis.T).square().sum(0).sqrt()


def effective_count(shares: Any) -> float:
    """Find how many equal shares would be as even as these: (Σ |share|)² / Σ share².

    Args:
        shares: a vector, in torch or numpy.

    Returns:
        The effective sample size, which is 0 if all shares are.
    """
    sizes = abs(shares)
    if not sizes.any():
        return 0.0
    sizes = sizes / sizes.max()
    return float(sizes.sum() ** 2 / (sizes @ sizes))


def resampled(shares: Array, count: int, offsets: Array | float = 0.5) -> tuple[Indices, Array]:
    """Choose a few weighted points that stand for all, by stratified resampling.

    Args:
        shares: a numpy vector, none of which is negative.
        count: the most points to keep. If no more have a share, they all keep it.
        offsets: where the choice falls in each of `count` equal strata, between 0 and 1.

    Returns:
        The numbers of the chosen points, and their new shares, whose sum is the same.
    """
    if len(rows := np.flatnonzero(shares)) <= count:
        return rows, shares[rows]
    rows, repeats = np.unique(
        choose(shares, (np.arange(count) + offsets) / count), return_counts=True
    )
    return rows, repeats * shares.sum() / count
