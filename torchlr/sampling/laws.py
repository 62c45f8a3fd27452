"""What a sample needs to know of the parameters."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchlr.linalg.arrays import Array
from torchlr.tensors.interface import LowRankTensor


class Law(ABC):
    """A map from the unit cube to the parameters, and a grid of nodes that stands for it."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The number of each parameter's nodes."""

    @property
    @abstractmethod
    def weights(self) -> tuple[Tensor, ...]:
        """The probabilities of each parameter's nodes."""

    @abstractmethod
    def points(self, indices: Any) -> Tensor:
        """The N × d values of the parameters at N × d indices of nodes."""

    @abstractmethod
    def mean(self, y: LowRankTensor) -> Tensor:
        """The mean of a tensor on the grid."""

    @abstractmethod
    def variance(self, y: LowRankTensor) -> Tensor:
        """The variance of a tensor on the grid."""

    @abstractmethod
    def _quantiles(self, uniforms: Array) -> Array:
        """The values of the parameters that points of the unit cube stand for."""

    def _weighted(self, uniforms: Array) -> tuple[Array, Array] | None:
        """Those values and weights of the mean 1, if the map's law needs any."""
        return None

    @property
    def _is_the_law(self) -> bool:
        """Whether the nodes are the rows of a table, and so all that the law has."""
        return False

    @abstractmethod
    def _interpolated(self, cores: Sequence[Tensor], uniforms: Array) -> Tensor:
        """The N × r products of TT cores on the grid, between the nodes at those same values."""

    @abstractmethod
    def _interpolated_mean(self, y: LowRankTensor) -> Tensor:
        """The mean of a tensor's interpolant, under the law itself."""

    @abstractmethod
    def _nearest(self, point: Tensor) -> Tensor:
        """The point, with the nearest value that it takes for each discrete parameter."""
