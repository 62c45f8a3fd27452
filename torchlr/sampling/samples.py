"""Means over the parameters, from Sobol points and with a tensor as control variate."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchlr import checks
from torchlr.linalg.arrays import Array
from torchlr.linalg.cores import flip, interface
from torchlr.linalg.streams import SobolPoints, Stream, centred
from torchlr.linalg.truncation import Truncation
from torchlr.sampling.estimates import Estimate, deviations
from torchlr.sampling.grids import ProductMeasure
from torchlr.sampling.laws import Law
from torchlr.sampling.scores import Focus, Mixture
from torchlr.tensors.interface import LowRankTensor


class Samples:
    """`count` seeded Sobol points of the parameters, as nodes of the grid under its weights.

    If the grid has no more points than that, they are all of it, and means over them are exact.

    Args:
        grid: the `ParameterGrid` of the parameters.
        count: the number of points.
        seed, stream: samples that differ in either are independent, also of a cross's own. The
            stream is a number, a name or a `Stream`.
        continuous: whether to draw from the distributions themselves instead.
        focus: a `Focus` or a `Mixture`, for importance sampling.

    Attributes:
        weights: the N probabilities of the points.
        indices: the N × d numpy indices of the nodes.
        whole: whether the points are the whole grid.
        focus: the one that was given.
    """

    def __init__(
        self,
        grid: Law,
        count: int,
        seed: int = 0,
        stream: int | str | Stream = 0,
        *,
        continuous: bool = False,
        focus: Focus | Mixture | None = None,
    ) -> None:
        if not isinstance(grid, Law):
            raise TypeError(f"grid must be a ParameterGrid, got {type(grid).__name__}")
        self.grid, measure = grid, ProductMeasure(grid.weights)
        count = checks.integer("the number of samples", count, minimum=2)
        continuous = continuous and not grid._is_the_law
        self.whole = not continuous and math.prod(grid.shape) <= count
        self._continuous, self.focus = continuous, focus
        if self.whole:
            self.indices, _ = measure.enumerate(len(grid.shape))
            shares = functools.reduce(torch.kron, grid.weights).numpy()
        else:
            uniforms = centred(SobolPoints(len(grid.shape), seed, "samples", stream).draw(count))
            self._uniforms, shares = focus.move(uniforms) if focus else (uniforms, np.ones(count))
            self.indices = measure.quantiles(self._uniforms)
            if continuous and (weighted := grid._weighted(self._uniforms)) is not None:
                self.points, shares = torch.from_numpy(weighted[0]), shares * weighted[1]
        exact = focus is not None and not focus.defensive and not self.whole
        self.weights = torch.from_numpy(shares / (count if exact else shares.sum()))

    @functools.cached_property
    def points(self) -> Tensor:
        """The N × d values of the parameters."""
        if self._continuous:
            return torch.from_numpy(self.grid._quantiles(self._uniforms))
        return self.grid.points(self.indices)

    @property
    def normals(self) -> Array:
        """The N × d standard normal variables that the points stand for, unless they are
        `whole`."""
        return np.asarray(scipy.special.ndtri(self._uniforms))

    def centre(self, shares: Tensor) -> Tensor:
        """Average the points.

        Args:
            shares: a weight for each point.

        Returns:
            Their mean, with the nearest value that it takes for each discrete parameter.
        """
        return self.grid._nearest(shares @ self.points / shares.sum())

    def deviations(self, rows: Tensor) -> Tensor:
        """Measure the sampling error of a mean.

        Args:
            rows: a row of values for each point.

        Returns:
            A few rows whose outer products add up to the covariance of their mean.
        """
        if self.whole:
            return torch.zeros_like(rows[:1])
        shares = self.weights.reshape(-1, *[1] * (rows.ndim - 1))
        return deviations(len(rows) * shares * (rows - (shares * rows).sum(0)))

    def values(self, x: LowRankTensor) -> Tensor:
        """Evaluate a tensor at the points.

        Args:
            x: a tensor on the grid.

        Returns:
            N values, or N × q if it has a physical mode of size q.
        """
        cores = x._to_cores(Truncation())
        if x.ndim == len(self.grid.shape):
            return self.coordinates(cores)[:, 0]
        return self.coordinates(cores[1:]) @ cores[0][0].T

    def exact_mean(self, x: LowRankTensor) -> Tensor:
        """Compute what the mean of a tensor's `values` tends to, as the points get more.

        Args:
            x: a tensor on the grid.

        Returns:
            Its mean on the grid, or for continuous points that of its interpolant.
        """
        return self.grid._interpolated_mean(x) if self._continuous else self.grid.mean(x)

    def coordinates(self, cores: Sequence[Tensor]) -> Tensor:
        """Evaluate a part of a train at the points.

        Args:
            cores: the TT cores of the parameters, whose first rank is r.

        Returns:
            Their products, N × r.
        """
        if self._continuous:
            return self.grid._interpolated(cores, self._uniforms)
        return interface(flip(cores), torch.from_numpy(self.indices).flip(1), cores[0])


def corrected_mean(
    known: Any, differences: Tensor, samples: Samples | None = None, *, basis: Tensor | None = None
) -> Estimate:
    """The mean of a quantity, with an approximation of it as control variate.

    Truncation biases the mean of a tensor by more than an optimiser's tolerance. The correction
    leaves no bias, so a poor tensor costs more samples and does not give a wrong answer.

    Args:
        known: the mean of the approximation, or an `Estimate` of it. With 0, it is plain sampling.
        differences: exact minus approximate values, a row for each of some fresh points.
        samples: those points. Without them, the rows are taken to be at consecutive Sobol points.
        basis: an m × r matrix, if the rows are coordinates in its columns. That saves their memory.

    Returns:
        The `Estimate` of the mean.

    >>> grid = lr.ParameterGrid([scipy.stats.uniform(0, 1)] * 8, nodes=3)
    >>> f = lambda points: points.sum(1).square()
    >>> rough = lr.surrogate(f, grid, rtol=0.2).x
    >>> fresh = lr.toolkit.Samples(grid, 1024)
    >>> differences = f(fresh.points) - fresh.values(rough)
    >>> mean = lr.toolkit.corrected_mean(grid.mean(rough), differences, fresh)
    >>> bool(abs(mean.value - 50 / 3) < 3 * mean.error < 0.1)
    True
    """
    value, error = known if isinstance(known, Estimate) else (known, 0.0)
    if samples is None:
        bias, rows = differences.mean(0), deviations(differences)
    else:
        bias = torch.tensordot(samples.weights.to(differences), differences, dims=1)
        rows = samples.deviations(differences)
    if basis is not None:
        bias, rows = basis @ bias, rows @ basis.T
    return Estimate(value + bias, (error**2 + rows.square().sum(0)).sqrt())
