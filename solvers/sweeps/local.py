"""What a sweep gives to the problem of one site, and what it asks of that."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from torchlr.solvers.sweeps.parts import LocalInverse, OperatorPart, Part, TensorPart
from torchlr.solvers.sweeps.sites import Site


class Projected:
    """An operator or a tensor, projected on the bases around a site that faces `bond`."""

    def __init__(self, part: Part, site: Site, bond: int, sides: Mapping[int, Tensor]) -> None:
        self.site, self._part, self._bond = site, part, bond
        self.behind, self.ahead = [sides[other] for other in site.behind(bond)], sides[bond]

    def vector(self) -> Tensor:
        """That of a tensor, as a core."""
        assert isinstance(self._part, TensorPart)
        return self._part.image(self._bond, self.behind).times(self.ahead)

    def apply(self, core: Tensor) -> Tensor:
        return self.operator.apply(self._bond, self.behind, self.ahead, core)

    def times(self, block: Tensor) -> Tensor:
        """The matrix times each core of a block."""
        k, p, n, r = block.shape
        if k == 1:
            return self.apply(block[0])[None]
        image = self.operator.image(self._bond, self.behind, side_by_side(block)).dense()
        by_core = image.reshape(p * n, -1, k, r).permute(2, 0, 1, 3).reshape(k * p * n, -1)
        return (by_core @ self.ahead.T).reshape(block.shape)

    def matrix(self) -> Tensor | None:
        return self.operator.matrix(self._bond, self.behind, self.ahead)

    @cached_property
    def inverse(self) -> LocalInverse:
        return self.operator.inverse(self._bond, self.behind, self.ahead)

    def inverse_of_sum(self, factor: float, other: "Projected", of_other: float) -> LocalInverse:
        """An approximate inverse of a linear combination with another operator."""
        own, others = [*self.behind, factor * self.ahead], [*other.behind, of_other * other.ahead]
        return self.operator.inverse_of_sum(other.operator, self._bond, own, others)

    @property
    def operator(self) -> OperatorPart:
        assert isinstance(self._part, OperatorPart)
        return self._part


class Update(NamedTuple):
    """A solved block, and the relative errors of the guess and of the block."""

    block: Tensor
    before: float
    after: float


class Local(ABC):
    """The Galerkin problem of one site. Its unknown is a block of cores, k × p × n × r."""

    @abstractmethod
    def solve(self, guess: Tensor, rtol: float) -> Update:
        """The solution may have another number of cores than the guess."""

    @abstractmethod
    def error(self, cut: Tensor) -> float:
        """That of a truncated solution."""

    @abstractmethod
    def mixings(self) -> Sequence[Tensor | float]:
        """How the sweep's terms make up the m residuals of the solution.

        An operator's k × m matrix combines its products with the cores, and a tensor's has one row.
        A number stands for a multiple of the identity.
        """

    def relative(self, residual: Tensor) -> float:
        """The size of the residuals in another test basis, or infinity if that is not known."""
        return math.inf

    def smooth(self, directions: Tensor) -> Tensor:
        """Turn directions of the residual into directions of the error, which enrich better."""
        return directions


def side_by_side(block: Tensor) -> Tensor:
    """A block as one core, p × n × (k · r)."""
    return block.permute(1, 2, 0, 3).flatten(2)
