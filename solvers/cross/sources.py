"""Where a cross gets its entries: from a model, or from a function of tensors."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.errors import ModelError
from torchlr.formats.tt.evaluation import interface
from torchlr.formats.tt.trains import flip
from torchlr.formats.unfoldings import unfold_core
from torchlr.linalg.arrays import Indices, as_numbers, common_dtype
from torchlr.linalg.truncation import Truncation
from torchlr.models.evaluator import Evaluator, OutOfBudget
from torchlr.tensors.interface import LowRankTensor


class Source(ABC):
    """A function on a grid of this `shape`. A `vector` one has q outputs, which become mode 0."""

    name: str
    shape: tuple[int, ...]
    remembers: bool
    """Whether a point that is asked for again is free."""
    smooth = False
    """Whether a few fibres may be trusted to show how all depend on a mode."""

    @property
    @abstractmethod
    def vector(self) -> bool: ...

    @property
    @abstractmethod
    def dtype(self) -> torch.dtype: ...

    @property
    @abstractmethod
    def spending(self) -> tuple[int, int, int]:
        """The points that were computed, those that the budget counts, and the budget."""

    @abstractmethod
    def at(self, indices: Indices) -> Tensor:
        """The N × q values."""

    @abstractmethod
    def block(self, lefts: Indices, nodes: Indices, rights: Indices) -> Tensor:
        """The values between m left and J right indices, at n nodes of the mode between them:
        m × q × n × J."""


class ModelSource(Source):
    remembers = smooth = True

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self.name, self.shape = evaluator, evaluator.name, evaluator.shape

    @property
    def vector(self) -> bool:
        return bool(self._evaluator.outputs)

    @property
    def dtype(self) -> torch.dtype:
        return self._evaluator.dtype

    @property
    def spending(self) -> tuple[int, int, int]:
        return self._evaluator.calls, self._evaluator.used, self._evaluator.budget

    def at(self, indices: Indices) -> Tensor:
        return self._evaluator(indices)

    def block(self, lefts: Indices, nodes: Indices, rights: Indices) -> Tensor:
        mode = lefts.shape[1]
        sizes = (len(lefts), len(nodes), len(rights))
        indices: Indices = np.empty((*sizes, len(self.shape)), self._evaluator.index_type)
        indices[..., :mode] = lefts[:, None, None]
        indices[..., mode] = nodes[:, None]
        indices[..., mode + 1 :] = rights
        values = self.at(indices.reshape(-1, len(self.shape)))
        return values.reshape(*sizes, -1).permute(0, 3, 1, 2)


class TensorSource(Source):
    """An elementwise function of tensors, whose entries cost too little to be worth keeping.

    With `fibres`, mode 0 is taken whole. A few samples of a large spatial mode would miss local
    features.
    """

    name, remembers = "f", False

    def __init__(
        self, f: Callable[..., Any], tensors: Sequence[LowRankTensor], budget: int, *, fibres: bool
    ) -> None:
        self._f, self._fibres, self._budget, self._count = f, fibres, budget, 0
        self._dtype = common_dtype(x.dtype for x in tensors)
        self.shape = tensors[0].shape[fibres:]
        self._trains = [
            x.detach().to("cpu", torch.float64)._to_cores(Truncation()) for x in tensors
        ]
        if not fibres:
            self._trains = [[cores[0].new_ones(1, 1, 1), *cores] for cores in self._trains]

    @property
    def vector(self) -> bool:
        return self._fibres

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def spending(self) -> tuple[int, int, int]:
        return self._count, self._count, self._budget

    def at(self, indices: Indices) -> Tensor:
        self._spend(len(indices))
        values = [_right(cores[1:], indices, cores[0]) @ cores[0][0].T for cores in self._trains]
        return self._call(values, lambda s, output: (output, *indices[s]))

    def block(self, lefts: Indices, nodes: Indices, rights: Indices) -> Tensor:
        mode, values = lefts.shape[1], []
        self._spend(len(lefts) * len(nodes) * len(rights))
        for first, *cores in self._trains:
            middle = cores[mode][:, nodes] @ _right(cores[mode + 1 :], rights, first).T
            if self._fibres:
                # Leftwards, so that the large mode is multiplied once.
                product = middle.flatten(1).expand(len(lefts), -1, -1)
                for core, index in zip(cores[:mode][::-1], lefts.T[::-1], strict=True):
                    product = core.transpose(0, 1)[index.copy()] @ product
                found = first @ product
            else:
                found = unfold_core(interface(cores[:mode], torch.from_numpy(lefts), first), middle)
            values.append(found.reshape(len(lefts), -1, *middle.shape[1:]))
        return self._call(values, lambda s, output, i, j: (output, *lefts[s], nodes[i], *rights[j]))

    def _spend(self, count: int) -> None:
        if self._count + count > self._budget:
            raise OutOfBudget
        self._count += count

    def _call(self, values: Sequence[Tensor], index: Callable[..., tuple[Any, ...]]) -> Tensor:
        flat = [value.reshape(-1) for value in values]
        result = as_numbers("the result of f", self._f(*flat))
        if result.shape != flat[0].shape:
            raise ModelError(
                f"f must work entry by entry, but returned shape {tuple(result.shape)} for "
                f"arguments of shape {tuple(flat[0].shape)}"
            )
        if not math.isfinite(result.sum()) and not (finite := result.isfinite()).all():
            k = int(finite.int().argmin())
            place = index(*np.unravel_index(k, values[0].shape))
            where = tuple(map(int, place if self._fibres else place[1:]))
            given = ", ".join(f"{value[k]:g}" for value in flat)
            raise ModelError(f"at the index {where}, f({given}) returned {result[k]:g}")
        return result.double().reshape(values[0].shape)


def _right(cores: Sequence[Tensor], indices: Indices, like: Tensor) -> Tensor:
    return interface(flip(cores), torch.from_numpy(indices).flip(1), like)
