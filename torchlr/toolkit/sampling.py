"""Means over the parameters, from Sobol points and with a tensor as control variate."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr import checks
from torchlr.linalg.cores import flip, interface
from torchlr.linalg.sobol import grid_points, replicated, standard_error
from torchlr.linalg.truncation import Truncation
from torchlr.parameters.grid import ParameterGrid, check_grid
from torchlr.parameters.measure import ProductMeasure
from torchlr.parameters.statistics import interpolate
from torchlr.tensors.interface import LowRankTensor


class Estimate(NamedTuple):
    """A number or a torch tensor, and the standard error of each entry. `part` indexes both."""

    value: Any
    error: Any = 0.0

    def part(self, key: Any) -> "Estimate":
        """The entries `key` of the value, with their errors."""
        return Estimate(self.value[key], self.error[key])


class Samples:
    """`count` seeded Sobol points of the parameters, as nodes of the grid under its weights.

    If the grid has no more points than that, they are all of it, and means over them are exact.

    Args:
        seed, stream: samples that differ in either are independent.
        continuous: whether to draw from the distributions themselves instead.

    Attributes:
        points, weights: the N × d values of the parameters, and their N probabilities.
        indices: the N × d numpy indices of the nodes.
        whole: whether the points are the whole grid.
    """

    def __init__(
        self,
        grid: ParameterGrid,
        count: int,
        seed: int = 0,
        stream: int = 0,
        *,
        continuous: bool = False,
    ) -> None:
        self.grid, measure = check_grid(grid), ProductMeasure(grid.weights)
        count = checks.integer("count", count, minimum=2)
        self.whole = not continuous and math.prod(grid.shape) <= count
        self._lagrange = []
        if self.whole:
            self.indices, shares = measure.enumerate(len(grid.shape))
        else:
            uniforms = replicated(len(grid.shape), count, seed, stream)
            self.indices, shares = grid_points(measure.weights, uniforms), np.ones(count)
        self.weights = torch.from_numpy(shares / shares.sum())
        self.points = grid.points(self.indices)
        if continuous:
            self.points = torch.from_numpy(grid._quantiles(uniforms))
            rules = zip(grid._rules, uniforms.T, strict=True)
            self._lagrange = [rule.at_probabilities(column) for rule, column in rules]

    def values(self, x: LowRankTensor) -> Tensor:
        """A tensor at the points: N values, or N × q if it has a physical mode of size q."""
        cores = x._to_cores(Truncation())
        if x.ndim == len(self.grid.shape):
            return self.coordinates(cores)[:, 0]
        return self.coordinates(cores[1:]) @ cores[0][0].T

    def coordinates(self, cores: Sequence[Tensor]) -> Tensor:
        """N × r: the product of the TT cores of the parameters, whose first rank is r."""
        if self._lagrange:
            lagrange = self._lagrange
            # `interpolate` skips a first, physical core.
            return interpolate(
                [cores[0], *cores], lambda k, rows: lagrange[k][rows], len(self.weights)
            )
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
    if samples is not None and samples.whole:
        bias = torch.tensordot(samples.weights.to(differences), differences, dims=1)
        bias = bias if basis is None else basis @ bias
        noise = torch.zeros_like(bias)
    else:
        bias = differences.mean(0) if basis is None else basis @ differences.mean(0)
        noise = standard_error(differences, basis)
    return Estimate(value + bias, (error**2 + noise**2).sqrt())
