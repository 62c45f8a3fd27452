"""The arrays that a sweep visits: the cores of a train, or the nodes of a tree.

A site faces one of its bonds at a time. Its array is then p × n × r, with that bond last.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from torchlr.solvers.linear.amen.preconditioner import BlockJacobi, NodeJacobi, by_channel, joined
from torchlr.toolkit.linalg import Stage, Unfolding, unfold_core, unfold_operator
from torchlr.toolkit.trees import OperatorOnTree, products


class Interface(NamedTuple):
    """A x and b on one side of a bond, projected onto a test basis of that side."""

    operator: Tensor  # test rank × (channels · rank of x)
    load: Tensor  # test rank × rank of b

    def after(self, weights: Tensor) -> "Interface":
        """The interface of the same side, once it has absorbed these weights."""
        operator = self.operator.reshape(-1, weights.shape[1]) @ weights.T
        return Interface(operator.reshape(len(self.load), -1), self.load)


class Inverse(Protocol):
    def __call__(self, core: Tensor, /) -> Tensor: ...

    def of_mode(self, array: Tensor, /) -> Tensor: ...


class Site(ABC):
    """`array` and `load` have an axis for each of `bonds`, and for a mode if the site has one."""

    mode: int | None = None

    def __init__(self, bonds: Sequence[int], array: Tensor, load: Tensor) -> None:
        self.bonds, self.array, self._load = list(bonds), array, load

    def behind(self, bond: int) -> list[int]:
        return [other for other in self.bonds if other != bond]

    def absorb(self, bond: int, weights: Tensor) -> None:
        """Multiply the axis of a bond by a matrix."""
        self.store(bond, self.facing(bond) @ weights.T)

    def apply(
        self, bond: int, behind: Sequence[Interface], ahead: Interface, core: Tensor
    ) -> Tensor:
        """The local system times a core."""
        return self.image(bond, behind, core).times(ahead.operator)

    @abstractmethod
    def facing(self, bond: int) -> Tensor: ...

    @abstractmethod
    def store(self, bond: int, core: Tensor) -> None:
        """The inverse of `facing`. The bond may have another rank."""

    @abstractmethod
    def image(self, bond: int, behind: Sequence[Interface], core: Tensor) -> Unfolding:
        """A x with this core, projected on all other bonds."""

    @abstractmethod
    def load(self, bond: int, behind: Sequence[Interface]) -> Tensor:
        """The right-hand side b, projected on all other bonds."""

    @abstractmethod
    def inverse(self, bond: int, behind: Sequence[Interface], ahead: Interface) -> Inverse:
        """An approximate inverse of the local system."""

    @abstractmethod
    def matrix(self, bond: int, behind: Sequence[Interface], ahead: Interface) -> Tensor | None:
        """The dense matrix of the local system, or None if it is better left sparse."""


class Core(Site):
    """An r × n × r' core of a train. A tree's leaf is one whose first bond leads nowhere."""

    def __init__(
        self, mode: int, stage: Stage, bonds: Sequence[int], array: Tensor, load: Tensor
    ) -> None:
        super().__init__(bonds, array, load)
        self.mode = mode
        self._stages = {bonds[1]: stage, bonds[0]: stage.flipped}

    def facing(self, bond: int) -> Tensor:
        return self._turned(bond, self.array)

    def store(self, bond: int, core: Tensor) -> None:
        self.array = self._turned(bond, core)

    def absorb(self, bond: int, weights: Tensor) -> None:
        # Storing the core towards its other bond lays it out in memory as the sweep will read it.
        (onward,) = self.behind(bond)
        self.store(onward, unfold_core(weights, self.facing(onward)))

    def apply(
        self, bond: int, behind: Sequence[Interface], ahead: Interface, core: Tensor
    ) -> Tensor:
        stage = self._stages[bond]
        if not (stage.large_and_sparse and stage.targets < stage.sources):
            return super().apply(bond, behind, ahead, core)
        # Start from the side with fewer channels, so that each sparse factor touches only its own
        # rows.
        (back,) = self.behind(bond)
        return super().apply(back, [ahead], behind[0], core.permute(2, 1, 0)).permute(2, 1, 0)

    def image(self, bond: int, behind: Sequence[Interface], core: Tensor) -> Unfolding:
        return unfold_operator(self._stages[bond], behind[0].operator, core)

    def load(self, bond: int, behind: Sequence[Interface]) -> Tensor:
        return unfold_core(behind[0].load, self._turned(bond, self._load))

    def inverse(self, bond: int, behind: Sequence[Interface], ahead: Interface) -> Inverse:
        left, right = by_channel(behind[0].operator), by_channel(ahead.operator)
        return BlockJacobi(self._stages[bond], left, right)

    def matrix(self, bond: int, behind: Sequence[Interface], ahead: Interface) -> Tensor | None:
        if (stage := self._stages[bond]).large_and_sparse:
            return None
        left, right = by_channel(behind[0].operator), by_channel(ahead.operator)
        p, n, q = left.shape[1], stage.size, right.shape[1]
        entries = left.flatten(1).T @ joined(stage, right.flatten(1)).flatten(1)
        return entries.reshape(p, p, n, n, q, q).permute(0, 2, 4, 1, 3, 5).reshape(p * n * q, -1)

    def _turned(self, bond: int, core: Tensor) -> Tensor:
        return core if bond == self.bonds[1] else core.permute(2, 1, 0)


class Node(Site):
    """An inner node of a tree. It has no mode, so the bonds behind it together act as one."""

    def __init__(
        self, node: int, operator: OperatorOnTree, bonds: Sequence[int], array: Tensor, load: Tensor
    ) -> None:
        super().__init__(bonds, array, load)
        self._node, self._operator = node, operator

    def facing(self, bond: int) -> Tensor:
        return self._unfolded(bond, self.array)[None]

    def store(self, bond: int, core: Tensor) -> None:
        axis = self.bonds.index(bond)
        others = self.array.movedim(axis, -1).shape[:-1]
        self.array = core.reshape(*others, -1).movedim(-1, axis)

    def image(self, bond: int, behind: Sequence[Interface], core: Tensor) -> Unfolding:
        axis, others = self.bonds.index(bond), [side.operator for side in behind]
        return Unfolding(self._operator.contract(self._node, axis, core[0], others)[None])

    def load(self, bond: int, behind: Sequence[Interface]) -> Tensor:
        return products(self._unfolded(bond, self._load), [side.load for side in behind])[None]

    def inverse(self, bond: int, behind: Sequence[Interface], ahead: Interface) -> Inverse:
        axis = self.bonds.index(bond)
        sides = [by_channel(side.operator) for side in (*behind[:axis], ahead, *behind[axis:])]
        return NodeJacobi(self._joined, sides, axis)

    def matrix(self, bond: int, behind: Sequence[Interface], ahead: Interface) -> Tensor:
        *others, last = (by_channel(side.operator).flatten(1) for side in (*behind, ahead))
        entries = self._joined(self.bonds.index(bond), others) @ last
        ranks = [len(side.operator) for side in (*behind, ahead)]
        pairs = entries.reshape([rank for rank in ranks for _ in range(2)])
        rows = range(0, pairs.ndim, 2)
        return pairs.permute(*rows, *(k + 1 for k in rows)).reshape(math.prod(ranks), -1)

    def _joined(self, axis: int, others: Sequence[Tensor]) -> Tensor:
        """The operator's own node with a channels × m matrix on each other axis."""
        one = others[0].new_ones(1, 1)
        return self._operator.contract(self._node, axis, one, [matrix.T for matrix in others])

    def _unfolded(self, bond: int, array: Tensor) -> Tensor:
        return array.movedim(self.bonds.index(bond), -1).flatten(0, -2)
