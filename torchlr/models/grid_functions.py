"""Where a cross gets its entries: from a model on a grid, or from another such function."""

import copy
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, Indices
from torchlr.linalg.trees.topology import Tree
from torchlr.models.evaluator import Evaluator
from torchlr.parameters.grid import ParameterGrid, check_grid
from torchlr.sampling.grids import ProductMeasure
from torchlr.tensors.interface import LowRankTensor


class GridFunction(ABC):
    """A function of d indices with one or more outputs, as a cross solver sees it.

    Indices are numpy arrays, and values are torch tensors of float64 or complex128. A request that
    would pass the budget ends the run, which returns its best iterate.

    Attributes:
        shape: the size of each mode.
        tree: the tree of the indices on which iterates are wanted, or None for a train.
        smooth: whether a few fibres may be trusted to show how all depend on a mode.
    """

    shape: tuple[int, ...]
    tree: Tree | None = None
    smooth = False
    _name: str
    _remembers: bool  # Whether a point that is asked for again is free.
    _outputs: int | None = None
    _weights: Mapping[int, Array] = MappingProxyType({})  # Those of the modes that have any.
    _may_be_digits = False  # Whether the modes are a user's own, and not known to be parameters.

    @cached_property
    def measure(self) -> ProductMeasure:
        """The `ProductMeasure` in which errors count. By default all indices weigh the same."""
        sizes = enumerate(self.shape)
        return ProductMeasure([self._weights.get(mode, np.ones(size)) for mode, size in sizes])

    @property
    def outputs(self) -> int:
        """The number q of values at each point."""
        return self._outputs or self.at(np.array([self.shape]) // 2).shape[1]

    @property
    @abstractmethod
    def vector(self) -> bool:
        """Whether the outputs are a mode of the result, as they are unless there is one number."""

    @property
    @abstractmethod
    def evaluations(self) -> int:
        """The number of points that were computed."""

    @property
    def remaining(self) -> int:
        """The number of points that may still be asked for."""
        return self._budget - self._used

    def at(self, indices: Indices) -> Tensor:
        """Evaluate the function.

        Args:
            indices: N × d.

        Returns:
            The N × q values.

        Raises:
            OutOfBudget: if that would take more points than remain.
        """
        values = self._at(indices)
        self._outputs = values.shape[1]
        return values

    @abstractmethod
    def block(self, lefts: Indices, nodes: Indices, rights: Indices) -> Tensor:
        """Evaluate the function on the fibres along one mode.

        Args:
            lefts, rights: m and J rows of indices, with a column for each earlier mode and for each
                later one.
            nodes: n indices of the mode between them.

        Returns:
            The m × q × n × J values.

        Raises:
            OutOfBudget: if that would take more points than remain.
        """

    @abstractmethod
    def _at(self, indices: Indices) -> Tensor: ...

    def _known(self) -> Indices:
        """The indices of the points whose values are remembered."""
        return np.zeros((0, len(self.shape)), np.int64)

    def _guides(self) -> list[LowRankTensor]:
        """Tensors whose jumps the function is likely to share."""
        return []

    @property
    @abstractmethod
    def _dtype(self) -> torch.dtype: ...

    @property
    @abstractmethod
    def _used(self) -> int:
        """The points that the budget counts, which include those from a cache."""

    @property
    @abstractmethod
    def _budget(self) -> int: ...


class ModelOnGrid(GridFunction):
    """A batched function, which is run at most once at each point.

    Args:
        function: maps N × d points or indices to N values, or to N × q.
        grid: a `ParameterGrid`, whose nodes the function gets and whose weights are the measure. Or
            a shape: the function then gets indices, which all weigh the same.
        name: that of the function, in messages.
        executor, max_evaluations, batch_size, cache: as in `cross`.
        allow_complex: whether the values may be complex.
    """

    _remembers = smooth = True

    def __init__(
        self,
        function: Callable[[Tensor], Any],
        grid: ParameterGrid | Sequence[int],
        *,
        name: str = "the model",
        executor: Executor | None = None,
        max_evaluations: int = 10**6,
        batch_size: int | None = None,
        cache: str | os.PathLike[str] | None = None,
        allow_complex: bool = False,
    ) -> None:
        given = check_grid(grid) if isinstance(grid, ParameterGrid) else None
        self._name = name
        self.shape = tuple(grid.shape if isinstance(grid, ParameterGrid) else grid)
        if given is not None:
            self._weights = dict(enumerate(map(np.asarray, given.weights)))
        self._maps: tuple[Callable[[Tensor], Tensor], ...] = ()
        self._evaluator = Evaluator(
            name,
            function,
            self.shape,
            grid=given,
            executor=executor,
            max_evaluations=max_evaluations,
            batch_size=batch_size,
            cache=cache,
            allow_complex=allow_complex,
        )

    @property
    def vector(self) -> bool:
        return bool(self._evaluator.outputs)

    @property
    def evaluations(self) -> int:
        return self._evaluator.calls

    def mapped(
        self,
        function: Callable[[Tensor], Tensor],
        *,
        measure: ProductMeasure | None = None,
        smooth: bool = True,
    ) -> Self:
        """Derive a function that shares this one's runs and budget.

        Args:
            function: maps the N × q values to new ones, row by row.
            measure: its `ProductMeasure`. By default the same.
            smooth: whether a few fibres may be trusted to show how all depend on a mode.

        Returns:
            A `ModelOnGrid`.
        """
        found = copy.copy(self)
        found._maps, found._outputs = (*self._maps, function), None
        found.measure, found.smooth = measure or self.measure, smooth
        found._weights = self._weights if measure is None else dict(enumerate(measure.weights))
        return found

    def block(self, lefts: Indices, nodes: Indices, rights: Indices) -> Tensor:
        return block_of(self, lefts, nodes, rights)

    def _at(self, indices: Indices) -> Tensor:
        values = self._evaluator(indices)
        for function in self._maps:
            values = function(values)
        return values

    def _known(self) -> Indices:
        return self._evaluator.known()

    @property
    def _dtype(self) -> torch.dtype:
        return self._evaluator.dtype

    @property
    def _used(self) -> int:
        return self._evaluator.used

    @property
    def _budget(self) -> int:
        return self._evaluator.budget


class Reindexed(GridFunction):
    """Another function with other indices. It shares its runs."""

    def __init__(self, inner: GridFunction) -> None:
        self._inner, self.smooth = inner, inner.smooth
        self._name, self._remembers = inner._name, inner._remembers
        self._may_be_digits = inner._may_be_digits and not inner._weights

    @property
    def vector(self) -> bool:
        return self._inner.vector

    @property
    def evaluations(self) -> int:
        return self._inner.evaluations

    def block(self, lefts: Indices, nodes: Indices, rights: Indices) -> Tensor:
        return block_of(self, lefts, nodes, rights)

    @property
    def _dtype(self) -> torch.dtype:
        return self._inner._dtype

    @property
    def _used(self) -> int:
        return self._inner._used

    @property
    def _budget(self) -> int:
        return self._inner._budget


class Rearranged(Reindexed):
    """Another function on a `tree`, or with its indices in another `order`."""

    def __init__(self, inner: GridFunction, order: Sequence[int], tree: Tree | None) -> None:
        super().__init__(inner)
        self._places, self.tree = np.argsort(order), tree
        self.measure = inner.measure.of_modes(order)
        self.shape, self._outputs = self.measure.shape, inner.outputs

    def _at(self, indices: Indices) -> Tensor:
        return self._inner.at(indices[:, self._places])


def block_of(function: GridFunction, lefts: Indices, nodes: Indices, rights: Indices) -> Tensor:
    """`GridFunction.block`, entry by entry."""
    mode, order = lefts.shape[1], len(function.shape)
    sizes = (len(lefts), len(nodes), len(rights))
    indices: Indices = np.empty((*sizes, order), np.min_scalar_type(max(function.shape)))
    indices[..., :mode] = lefts[:, None, None]
    indices[..., mode] = nodes[:, None]
    indices[..., mode + 1 :] = rights
    return function.at(indices.reshape(-1, order)).reshape(*sizes, -1).permute(0, 3, 1, 2)
