"""The tensor grid of independent uncertain parameters."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr import checks
from torchlr.linalg.arrays import Array, as_list, check_allocation
from torchlr.linalg.sobol import standard_error
from torchlr.parameters import statistics
from torchlr.parameters.quadrature import check_points, make_rule
from torchlr.parameters.statistics import SobolIndices
from torchlr.tensors.interface import LowRankTensor, as_scalar, check_tensor


class ParameterGrid:
    """Independent parameters, each with a quadrature rule of its distribution.

    `distributions` are frozen continuous distributions of scipy.stats, of finite variance. Uniform,
    normal, beta and gamma ones get their Gauss rule. Any other gets that of a normal or uniform
    variable, mapped to it. `nodes` is the number of nodes of each, or a list with one number for
    each. A tensor on the grid has its physical modes first, if any, and then one mode for each
    parameter. Statistics are dense arrays over the physical modes.

    >>> grid = lr.ParameterGrid([scipy.stats.uniform(0, 1)] * 20, nodes=3)
    >>> product = lr.from_factors([2 * nodes for nodes in grid.nodes])
    >>> round(float(grid.mean(product)), 9), round(float(grid.variance(product)), 3)
    (1.0, 314.337)
    """

    def __init__(self, distributions: Sequence[Any], *, nodes: int | Sequence[int] = 9) -> None:
        listed = as_list("distributions", distributions, "frozen scipy.stats distributions")
        if isinstance(nodes, Iterable):
            counts = checks.shape("nodes", nodes)
        else:
            counts = (checks.integer("nodes", nodes),) * len(listed)
        if len(counts) != len(listed):
            raise ValueError(f"nodes has {len(counts)} counts for {len(listed)} distributions")
        self._shape = counts
        self._rules = [
            make_rule(f"distributions[{k}]", distribution, counts[k])
            for k, distribution in enumerate(listed)
        ]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes of each parameter."""
        return self._shape

    @property
    def distributions(self) -> tuple[Any, ...]:
        """Those of the parameters."""
        return tuple(rule.distribution for rule in self._rules)

    @property
    def nodes(self) -> tuple[Tensor, ...]:
        """The nodes of each parameter, in ascending order."""
        return tuple(torch.tensor(rule.nodes) for rule in self._rules)

    @property
    def weights(self) -> tuple[Tensor, ...]:
        """The probabilities of the nodes of each parameter."""
        return tuple(torch.tensor(rule.weights) for rule in self._rules)

    def mean(self, y: LowRankTensor) -> Tensor:
        """E[y], as a dense array over the physical modes."""
        first = self._physical_order(y)
        mean = y.contract(dict(enumerate(self.weights, start=first)))
        return mean if isinstance(mean, Tensor) else mean.to_dense()

    def variance(self, y: LowRankTensor) -> Tensor:
        """E[(y − E[y])²], as a dense array over the physical modes.

        It stays accurate where the deviation is far smaller than the mean, and costs about as
        much as an inner product.
        """
        order = self._physical_order(y)
        physical = y.shape[:order]
        check_allocation("the variance", physical, y.dtype, "slice the physical modes first")
        return y._variance(self._weights_like(y))

    def mean_square(self, y: LowRankTensor) -> Tensor:
        """E[y²], as a dense array over the physical modes."""
        return self.mean(y) ** 2 + self.variance(y)

    def covariance(self, y: LowRankTensor, z: LowRankTensor | None = None) -> Tensor:
        """Between each physical entry of y and each of z, which defaults to y."""
        z = y if z is None else z
        shape = (*y.shape[: self._physical_order(y)], *z.shape[: self._physical_order(z, "z")])
        check_allocation("the covariance", shape, y.dtype, "slice the physical modes first")
        first, second = self._cores(y), self._cores(z.to(y.device, y.dtype))
        return statistics.covariance(first, second, self._weights_like(y)).reshape(shape)

    def sobol_indices(self, y: LowRankTensor) -> SobolIndices:
        """The first-order and the total Sobol index of each parameter, without sampling.

        >>> grid = lr.ParameterGrid([scipy.stats.norm()] * 2, nodes=3)
        >>> y = lr.surrogate(lambda p: p[:, 0] + p[:, 0] * p[:, 1], grid).x
        >>> [(index + 1e-9).round(decimals=6).tolist() for index in grid.sobol_indices(y)]
        [[0.5, 0.0], [1.0, 0.5]]
        """
        found = statistics.sobol_indices(self._cores(y), self._weights_like(y))
        return SobolIndices(*(self._shaped(index, y) for index in found))

    def evaluate(self, y: LowRankTensor, points: Any) -> Tensor:
        """The interpolant of y at N × d values of the parameters: N × the physical shape."""
        cores = self._cores(y)
        values = check_points(points, self._rules)
        physical = y.shape[: self._physical_order(y)]
        check_allocation("the values", (len(values), *physical), y.dtype, "take fewer points")

        def lagrange(k: int, rows: slice) -> Array:
            return self._rules[k].at_values(values[rows, k])

        right = statistics.interpolate(cores, lagrange, len(values))
        return (right @ cores[0][0].T).reshape(len(values), *physical)

    def quantile(
        self, y: LowRankTensor, level: float, *, samples: int = 65536, seed: int = 0
    ) -> Tensor:
        """The value that y stays below with the probability `level`.

        Like `cvar` and `exceedance`, it comes from Sobol samples of the interpolant under the
        continuous law. The result is a tensor with its standard error as the attribute `error`,
        which leaves out that of the interpolation.
        """
        share = checks.fraction("level", level)
        return self._sampled(y, lambda values: statistics.quantile(values, share), samples, seed)

    def cvar(
        self, y: LowRankTensor, level: float, *, samples: int = 65536, seed: int = 0
    ) -> Tensor:
        """The mean of y above its quantile of this `level`. See `quantile`."""
        share = checks.fraction("level", level)

        def tail_mean(values: Tensor) -> Tensor:
            least = statistics.quantile(values, share)
            return least + (values - least[..., None]).relu().mean(-1) / (1 - share)

        return self._sampled(y, tail_mean, samples, seed)

    def exceedance(
        self, y: LowRankTensor, threshold: float, *, samples: int = 65536, seed: int = 0
    ) -> Tensor:
        """The probability that y is above `threshold`. See `quantile`."""
        bound = as_scalar("threshold", threshold)

        def share(values: Tensor) -> Tensor:
            return (values > bound).to(y.dtype).mean(-1)

        # An event may be rare, and not seen.
        least_error = 1 / checks.integer("samples", samples)
        return self._sampled(y, share, samples, seed, least_error)

    def __repr__(self) -> str:
        return f"ParameterGrid(shape={self.shape})"

    def _sampled(
        self,
        y: LowRankTensor,
        statistic: Callable[[Tensor], Tensor],
        samples: int,
        seed: int,
        least_error: float = 0.0,
    ) -> Tensor:
        count = checks.integer("samples", samples)
        seed = checks.integer("seed", seed, minimum=0)
        values, errors = [], []
        for drawn in statistics.draw(self._cores(y), self._rules, count, seed):
            values.append(statistic(drawn.flatten(1)))
            errors.append(standard_error(statistic(drawn.detach()).T))
        estimate = self._shaped(torch.cat(values), y)
        vars(estimate)["error"] = self._shaped(torch.cat(errors), y).clamp(min=least_error)
        return estimate

    def points(self, indices: Any) -> Tensor:
        """The N × d values of the parameters at N × d indices of nodes."""
        return torch.stack([n[i] for n, i in zip(self.nodes, indices.T, strict=True)], dim=1)

    def _quantiles(self, uniforms: Array) -> Array:
        """Points of the unit cube as values of the parameters, under the continuous law."""
        pairs = zip(self._rules, uniforms.T, strict=True)
        return np.stack([rule.distribution.ppf(column) for rule, column in pairs], axis=1)

    def _lagrange(self, points: Array) -> list[Array]:
        """For each parameter, the N × n values of its Lagrange polynomials at the points."""
        return [rule.at_values(column) for rule, column in zip(self._rules, points.T, strict=True)]

    def _cores(self, y: LowRankTensor) -> list[Tensor]:
        return statistics.as_cores(y, self._physical_order(y))

    def _shaped(self, values: Tensor, y: LowRankTensor) -> Tensor:
        return values.reshape((*y.shape[: self._physical_order(y)], *values.shape[1:]))

    def _weights_like(self, y: LowRankTensor) -> list[Tensor]:
        return [weights.to(y.device, y.dtype) for weights in self.weights]

    def _physical_order(self, y: LowRankTensor, name: str = "y") -> int:
        if check_tensor(name, y).shape[-len(self.shape) :] != self.shape:
            raise ValueError(
                f"{name} has shape {y.shape}, which does not end in the grid's shape {self.shape}: "
                "physical modes come first, parameters last"
            )
        return y.ndim - len(self.shape)


def check_grid(grid: object, shape: tuple[int, ...] | None = None) -> ParameterGrid:
    """Check that `grid` describes all modes but the first of an operator of this shape."""
    if not isinstance(grid, ParameterGrid):
        raise TypeError(f"grid must be a ParameterGrid, got {type(grid).__name__}")
    if shape is not None:
        checks.grid_shape(shape, grid.shape)
    return grid
