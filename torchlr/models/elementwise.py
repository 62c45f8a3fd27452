"""An elementwise function of tensors, as a source of entries for a cross."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr import checks
from torchlr.errors import ModelError
from torchlr.linalg.arrays import Indices, as_numbers, common_dtype, to_numpy
from torchlr.linalg.cores import flip, interface
from torchlr.linalg.truncation import Truncation
from torchlr.linalg.unfoldings import unfold_core
from torchlr.models.budget import OutOfBudget
from torchlr.models.grid_functions import GridFunction, block_of
from torchlr.sampling.grids import ProductMeasure
from torchlr.tensors.interface import LowRankTensor, check_tensor
from torchlr.tensors.ordering import is_sorted, leaf_order

# If mode 0 is larger than this, it is evaluated whole, as the outputs, since a few samples would
# miss local features.
_LARGE_MODE = 200


class Elementwise(GridFunction):
    """A function of the entries of some tensors, as a cross solver sees it.

    Args:
        f, tensors, weights, max_evaluations: as in `apply`.
    """

    _name, _remembers = "f", False  # The entries cost too little to be worth keeping.

    def __init__(
        self,
        f: Callable[..., Any],
        tensors: Sequence[LowRankTensor],
        *,
        weights: Mapping[int, Any] | None = None,
        max_evaluations: int = 10**7,
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function, got {type(f).__name__}; it comes first")
        if not tensors:
            raise TypeError("apply needs at least one tensor")
        first = check_tensor("tensors[0]", tensors[0])
        for k, tensor in enumerate(tensors):
            check_tensor(f"tensors[{k}]", tensor, first.shape)
        given = {mode: to_numpy(w) for mode, w in first._weights(weights).items()}
        self._fibres = first.ndim > 1 and first.shape[0] > _LARGE_MODE and 0 not in given
        laws = [given.get(mode, np.ones(size)) for mode, size in enumerate(first.shape)]
        self.measure = ProductMeasure(laws[self._fibres :])
        self.shape = self.measure.shape
        self._f, self._count = f, 0
        self._most = checks.integer("max_evaluations", max_evaluations)
        self._common_dtype = common_dtype(x.dtype for x in tensors)
        self._tensors = [x.detach().to("cpu", torch.float64) for x in tensors]
        self._on_trees = any(x._on_tree() for x in tensors)

    @cached_property
    def _trains(self) -> list[list[Tensor]]:
        first = [] if self._fibres else [torch.ones(1, 1, 1, dtype=torch.float64, device="cpu")]
        return [[*first, *x._to_cores(Truncation())] for x in self._tensors]

    @property
    def vector(self) -> bool:
        return self._fibres

    @property
    def evaluations(self) -> int:
        return self._count

    @property
    def _dtype(self) -> torch.dtype:
        return self._common_dtype

    @property
    def _used(self) -> int:
        return self._count

    @property
    def _budget(self) -> int:
        return self._most

    def _at(self, indices: Indices) -> Tensor:
        self._spend(len(indices))
        if self._on_trees:
            at = torch.from_numpy(indices.astype(np.int64))
            values = [
                x._fibres(at) if self._fibres else x._entries(at)[:, None] for x in self._tensors
            ]
        else:
            values = [_right(c[1:], indices, c[0]) @ c[0][0].T for c in self._trains]
        return self._call(values, lambda s, output: (output, *indices[s]))

    def block(self, lefts: Indices, nodes: Indices, rights: Indices) -> Tensor:
        if not all(is_sorted(leaf_order(x, self._fibres)) for x in self._tensors):
            return block_of(self, lefts, nodes, rights)
        mode, values = lefts.shape[1], []
        self._spend(len(lefts) * len(nodes) * len(rights))
        for first, *cores in self._trains:
            middle = cores[mode][:, nodes] @ _right(cores[mode + 1 :], rights, first).T
            if self._fibres:
                # Contract from right to left, so that the large mode is multiplied only once.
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
            raise OutOfBudget(self._budget)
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
