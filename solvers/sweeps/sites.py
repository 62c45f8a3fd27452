"""The arrays that a sweep visits: the cores of a train, or the nodes of a tree.

A site faces one of its bonds at a time. Its array is then p × n × r, with that bond last. The site
that is being solved for holds a block of k such arrays, one for each tensor that shares the others.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from torch import Tensor

from torchlr.toolkit.linalg import unfold_core


class Site(ABC):
    """`array` has an axis for each of `bonds`, and for a mode if the site has one."""

    mode: int | None = None

    def __init__(self, bonds: Sequence[int], array: Tensor) -> None:
        self.bonds, self.array = list(bonds), array

    def behind(self, bond: int) -> list[int]:
        return [other for other in self.bonds if other != bond]

    @abstractmethod
    def facing(self, bond: int) -> Tensor: ...

    @abstractmethod
    def store(self, bond: int, core: Tensor) -> None:
        """The inverse of `facing`. The bond may have another rank."""

    @abstractmethod
    def absorb(self, bond: int, weights: Tensor) -> None:
        """Multiply the axis of a bond by a matrix, or by each of a block."""


class Core(Site):
    """An r × n × r' core of a train. A tree's leaf is one whose first bond leads nowhere."""

    def __init__(self, mode: int, bonds: Sequence[int], array: Tensor) -> None:
        super().__init__(bonds, array)
        self.mode = mode

    def facing(self, bond: int) -> Tensor:
        return self._turned(bond, self.array)

    def store(self, bond: int, core: Tensor) -> None:
        self.array = self._turned(bond, core)

    def absorb(self, bond: int, weights: Tensor) -> None:
        # Storing the core towards its other bond lays it out in memory as the sweep will read it.
        (onward,) = self.behind(bond)
        product = unfold_core(weights.flatten(0, -2), self.facing(onward))
        self.store(onward, product.unflatten(0, weights.shape[:-1]))

    def _turned(self, bond: int, core: Tensor) -> Tensor:
        return core if bond == self.bonds[1] else core.transpose(-3, -1)


class Node(Site):
    """An inner node of a tree. It has no mode, so the bonds behind it together act as one."""

    def facing(self, bond: int) -> Tensor:
        return self._moved(bond).flatten(-len(self.bonds), -2).unsqueeze(-3)

    def store(self, bond: int, core: Tensor) -> None:
        others = self._moved(bond).shape[-len(self.bonds) : -1]
        self.array = core.reshape(*core.shape[:-3], *others, -1).movedim(-1, self._axis(bond))

    def absorb(self, bond: int, weights: Tensor) -> None:
        self.store(bond, self.facing(bond) @ weights.mT.unsqueeze(-3))

    def _axis(self, bond: int) -> int:
        return self.bonds.index(bond) - len(self.bonds)

    def _moved(self, bond: int) -> Tensor:
        return self.array.movedim(self._axis(bond), -1)
