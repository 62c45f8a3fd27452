"""The tensor grid of independent uncertain parameters."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchlr import checks
from torchlr.linalg.arrays import as_list, check_allocation
from torchlr.parameters.quadrature import gauss_rule
from torchlr.tensors.interface import LowRankTensor, check_tensor


class ParameterGrid:
    """Independent parameters, each with the Gauss rule of its distribution.

    `distributions` are frozen uniform, normal, beta or gamma distributions of scipy.stats. `nodes`
    is the number of nodes of each, or a list with one number for each. A tensor on the grid has
    its physical modes first, if any, and then one mode for each parameter.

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
            gauss_rule(f"distributions[{k}]", distribution, counts[k])
            for k, distribution in enumerate(listed)
        ]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes of each parameter."""
        return self._shape

    @property
    def nodes(self) -> tuple[Tensor, ...]:
        """The nodes of each parameter, in ascending order."""
        return tuple(torch.tensor(nodes) for nodes, _ in self._rules)

    @property
    def weights(self) -> tuple[Tensor, ...]:
        """The probabilities of the nodes of each parameter."""
        return tuple(torch.tensor(weights) for _, weights in self._rules)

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
        return y._variance([weights.to(y.device, y.dtype) for weights in self.weights])

    def __repr__(self) -> str:
        return f"ParameterGrid(shape={self.shape})"

    def _physical_order(self, y: LowRankTensor) -> int:
        if check_tensor("y", y).shape[-len(self.shape) :] != self.shape:
            raise ValueError(
                f"y has shape {y.shape}, which does not end in the grid's shape {self.shape}: "
                "physical modes come first, parameters last"
            )
        return y.ndim - len(self.shape)

    def _nominal_weights(self) -> list[Tensor]:
        """Weights that interpolate linearly, between the two nearest nodes, at each mean.

        They are not negative, so they keep a family of positive definite matrices so.
        """
        result = []
        for nodes, weights in zip(self.nodes, self.weights, strict=True):
            nominal = torch.zeros_like(weights)
            if len(nodes) == 1:
                nominal[0] = 1.0
            else:
                mean = nodes @ weights
                above = int(torch.searchsorted(nodes, mean).clamp(1, len(nodes) - 1))
                nominal[above] = (mean - nodes[above - 1]) / (nodes[above] - nodes[above - 1])
                nominal[above - 1] = 1 - nominal[above]
            result.append(nominal)
        return result


def check_grid(grid: object, shape: tuple[int, ...]) -> ParameterGrid:
    """Check that `grid` describes all modes but the first of an operator of this shape."""
    if not isinstance(grid, ParameterGrid):
        raise TypeError(f"grid must be a ParameterGrid, got {type(grid).__name__}")
    if shape[1:] != grid.shape:
        raise ValueError(
            f"operator has shape {shape}, but one spatial mode and then the grid's shape "
            f"{grid.shape} is needed"
        )
    return grid
