"""Seeded quasi-random points, and the standard error of a mean over them."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torchlr.linalg.arrays import Array, Indices

REPLICATES = 16
"""The number of independent Sobol sequences. More would give a more reliable standard error, but
shorter sequences, whose means are less accurate."""


class SobolPoints:
    """A scrambled Sobol sequence in the unit cube.

    Args:
        dimension: that of the cube.
        *keys: integers. Sequences with different keys are independent.
    """

    def __init__(self, dimension: int, *keys: int) -> None:
        if dimension > qmc.Sobol.MAXDIM:
            raise ValueError(
                f"there are too many parameters or modes to sample: Sobol points have at most "
                f"{qmc.Sobol.MAXDIM:,} dimensions, and {dimension:,} are needed"
            )
        self._engine = qmc.Sobol(dimension, rng=np.random.default_rng(keys))

    def draw(self, count: int) -> Array:
        """Continue the sequence.

        Args:
            count: the number of points.

        Returns:
            A numpy array with a row for each.
        """
        if not self._engine.num_generated and count > 1:
            # scipy warns of a first draw that is no power of two, though more may follow.
            return np.vstack([self._engine.random(1), self._engine.random(count - 1)])
        return np.asarray(self._engine.random(count))


def replicated(dimension: int, count: int, *keys: int) -> Array:
    """`count` points inside the unit cube: `REPLICATES` independent Sobol sequences in a row."""
    lengths = map(len, np.array_split(np.arange(count), min(REPLICATES, count)))
    streams = [SobolPoints(dimension, *keys, k).draw(length) for k, length in enumerate(lengths)]
    return centred(np.vstack(streams))


def centred(points: Array) -> Array:
    """Move Sobol points to the middle of their cells, so that no coordinate is 0."""
    return points + 2.0**-31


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


def choose(probabilities: Array, uniforms: Array) -> Indices:
    """Invert the distribution function: of one vector, or of one row for each uniform number."""
    cumulative = probabilities.cumsum(-1)
    return np.asarray((cumulative[..., :-1] <= uniforms[:, None] * cumulative[..., -1:]).sum(-1))


def grid_points(weights: Sequence[Array], points: Array) -> Indices:
    """Points of the unit cube as indices of nodes, each taken with its weight as probability."""
    return np.stack([choose(w, u) for w, u in zip(weights, points.T, strict=True)], axis=1)
