"""What an operator or a given tensor has at one site.

An interface stands for all sites on one side of a bond, projected on a test basis of that side. It
has a row for each test function. An operator's has a column for each channel and, within that, for
each column of the iterate. A tensor's has one for each of its own.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol, Self

import torch
from torch import Tensor

from torchlr.solvers.sweeps.preconditioner import BlockJacobi, NodeJacobi, by_channel, joined
from torchlr.solvers.sweeps.sites import Site
from torchlr.toolkit.linalg import Stage, Unfolding, unfold_core, unfold_operator
from torchlr.toolkit.trees import OperatorOnTree, products

Sides = Sequence[Tensor]

# The inverse of a sum serves a whole block many times, which repays a dense basis up to this size.
_DENSE_MODE = 256


class LocalInverse(Protocol):
    """An approximate inverse of a local matrix: on a whole core, or along its mode alone."""

    def __call__(self, core: Tensor, /) -> Tensor: ...

    def of_mode(self, array: Tensor, /) -> Tensor: ...


class Part(ABC):
    @abstractmethod
    def image(self, bond: int, behind: Sides, core: Tensor) -> Unfolding:
        """The operator times the iterate with this core, or the tensor, projected on all other
        bonds."""


class TensorPart(Part):
    def __init__(self, site: Site) -> None:
        self._site = site

    def image(self, bond: int, behind: Sides, core: Tensor | None = None) -> Unfolding:
        own = self._site.facing(bond)
        if self._site.mode is None:
            return Unfolding(products(own[0], behind)[None])
        return Unfolding(unfold_core(behind[0], own))


class OperatorPart(Part):
    def apply(self, bond: int, behind: Sides, ahead: Tensor, core: Tensor) -> Tensor:
        """The local matrix times a core."""
        return self.image(bond, behind, core).times(ahead)

    @abstractmethod
    def inverse(self, bond: int, behind: Sides, ahead: Tensor) -> LocalInverse:
        """An approximate inverse of the local matrix."""

    @abstractmethod
    def inverse_of_sum(self, other: Self, bond: int, own: Sides, others: Sides) -> LocalInverse:
        """The same for the sum with another operator. Each has its interface ahead last."""

    @abstractmethod
    def matrix(self, bond: int, behind: Sides, ahead: Tensor) -> Tensor | None:
        """The dense local matrix, or None if it is better left sparse."""


class AtCore(OperatorPart):
    def __init__(self, stage: Stage, bonds: Sequence[int]) -> None:
        self.stages = {bonds[1]: stage, bonds[0]: stage.flipped}
        self._sums: dict[tuple[Part, int], Stage] = {}

    def image(self, bond: int, behind: Sides, core: Tensor) -> Unfolding:
        return unfold_operator(self.stages[bond], behind[0], core)

    def apply(self, bond: int, behind: Sides, ahead: Tensor, core: Tensor) -> Tensor:
        stage = self.stages[bond]
        if not (stage.large_and_sparse and stage.targets < stage.sources):
            return super().apply(bond, behind, ahead, core)
        # Start from the side with fewer channels, so that each sparse factor touches only its own
        # rows.
        (back,) = (other for other in self.stages if other != bond)
        return super().apply(back, [ahead], behind[0], core.permute(2, 1, 0)).permute(2, 1, 0)

    def inverse(self, bond: int, behind: Sides, ahead: Tensor) -> LocalInverse:
        return BlockJacobi(self.stages[bond], by_channel(behind[0]), by_channel(ahead))

    def inverse_of_sum(self, other: Self, bond: int, own: Sides, others: Sides) -> LocalInverse:
        if (other, bond) not in self._sums:
            self._sums[other, bond] = self.stages[bond].beside(other.stages[bond])
        left, right = _stacked(own, others)
        return BlockJacobi(self._sums[other, bond], left, right, _DENSE_MODE)

    def matrix(self, bond: int, behind: Sides, ahead: Tensor) -> Tensor | None:
        if (stage := self.stages[bond]).large_and_sparse:
            return None
        left, right = by_channel(behind[0]), by_channel(ahead)
        p, n, q = left.shape[1], stage.size, right.shape[1]
        entries = left.flatten(1).T @ joined(stage, right.flatten(1)).flatten(1)
        return entries.reshape(p, p, n, n, q, q).permute(0, 2, 4, 1, 3, 5).reshape(p * n * q, -1)


class AtNode(OperatorPart):
    def __init__(self, operator: OperatorOnTree, bonds: Sequence[int]) -> None:
        self._operator, self._bonds, self._node = operator, list(bonds), bonds[-1]

    def image(self, bond: int, behind: Sides, core: Tensor) -> Unfolding:
        axis = self._bonds.index(bond)
        return Unfolding(self._operator.contract(self._node, axis, core[0], behind)[None])

    def inverse(self, bond: int, behind: Sides, ahead: Tensor) -> LocalInverse:
        axis = self._bonds.index(bond)
        sides = [by_channel(side) for side in (*behind[:axis], ahead, *behind[axis:])]
        return NodeJacobi(self.joined_with, sides, axis)

    def inverse_of_sum(self, other: Self, bond: int, own: Sides, others: Sides) -> LocalInverse:
        last, sides = self._bonds.index(bond), _stacked(own, others)
        counts = [side.shape[1] // len(side) for side in own]
        sides.insert(last, sides.pop())
        counts.insert(last, counts.pop())

        def joined_sum(axis: int, matrices: Sequence[Tensor]) -> Tensor:
            pairs = zip(matrices, counts[:axis] + counts[axis + 1 :], strict=True)
            first, second = zip(*(m.tensor_split([count]) for m, count in pairs), strict=True)
            return torch.cat(
                [self.joined_with(axis, first), other.joined_with(axis, second)], dim=1
            )

        return NodeJacobi(joined_sum, sides, last)

    def matrix(self, bond: int, behind: Sides, ahead: Tensor) -> Tensor:
        *others, last = (by_channel(side).flatten(1) for side in (*behind, ahead))
        entries = self.joined_with(self._bonds.index(bond), others) @ last
        ranks = [len(side) for side in (*behind, ahead)]
        pairs = entries.reshape([rank for rank in ranks for _ in range(2)])
        rows = range(0, pairs.ndim, 2)
        return pairs.permute(*rows, *(k + 1 for k in rows)).reshape(math.prod(ranks), -1)

    def joined_with(self, axis: int, others: Sequence[Tensor]) -> Tensor:
        """The operator's own node with a channels × m matrix on each other axis."""
        one = others[0].new_ones(1, 1)
        return self._operator.contract(self._node, axis, one, [matrix.T for matrix in others])


def _stacked(first: Sides, second: Sides) -> list[Tensor]:
    """The channels of two operators at each bond, one after the other."""
    return [torch.cat([by_channel(a), by_channel(b)]) for a, b in zip(first, second, strict=True)]
