"""An elementwise function of tensors, as a source of entries for a cross."""

import cmath
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr import checks
from torchlr.errors import ModelError
from torchlr.linalg.arrays import Indices, as_numbers, common_dtype, double, to_numpy, widened
from torchlr.linalg.cores import flip, interface
from torchlr.linalg.truncation import Truncation
from torchlr.linalg.unfoldings import unfold_core
from torchlr.models.budget import OutOfBudget
from torchlr.models.grid_functions import GridFunction, block_of
from torchlr.models.on_digits import bases_for
from torchlr.tensors.interface import LowRankTensor, check_tensor
from torchlr.tensors.ordering import is_sorted, leaf_order

# If mode 0 is larger than this, it is evaluated whole, as the outputs, since a few samples would
# miss local features.
_LARGE_MODE = 200


class Elementwise(GridFunction):
    """A function of the entries of some tensors, as a cross solver sees it.

    Args:
        f, tensors, weights, max_evaluations: as in `apply`.
        allow_complex: whether the tensors and the values may be complex.
    """

    _by_fibres = False  # Whether f has to get whole fibres along mode 0, one after the other.
    _name, _remembers = "f", False  # The entries cost too little to be worth keeping.
    _may_be_digits = True

    def __init__(
        self,
        f: Callable[..., Any],
        tensors: Sequence[LowRankTensor],
        *,
        weights: Mapping[int, Any] | None = None,
        max_evaluations: int = 10**7,
        allow_complex: bool = False,
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function, got {type(f).__name__}; it comes first")
        if not tensors:
            raise TypeError("apply needs at least one tensor")
        first = check_tensor("tensors[0]", tensors[0], allow_complex=allow_complex)
        for k, tensor in enumerate(tensors):
            check_tensor(f"tensors[{k}]", tensor, first.shape, allow_complex=allow_complex)
        given = {mode: to_numpy(w) for mode, w in first._weights(weights).items()}
        on_digits = bases_for(type(first), first.shape, given) is not None
        large = first.ndim > 1 and first.shape[0] > _LARGE_MODE
        self._fibres = self._by_fibres or (large and 0 not in given and not on_digits)
        self.shape = first.shape[self._fibres :]
        self._weights = {mode - self._fibres: vector for mode, vector in given.items()}
        self._f, self._count, self._allow_complex = f, 0, allow_complex
        self._is_complex: bool | None = None  # Whether the values are. The first ones decide.
        self._most = checks.integer("max_evaluations", max_evaluations)
        self._precision = common_dtype(x.dtype for x in tensors).to_real()
        self._tensors = [x.detach().to("cpu", double(x.dtype)) for x in tensors]
        self._by_entries = on_digits or any(x._on_tree() for x in tensors)

    @cached_property
    def _trains(self) -> list[list[Tensor]]:
        trains = [x._to_cores(Truncation()) for x in self._tensors]
        return trains if self._fibres else [[c[0].new_ones(1, 1, 1), *c] for c in trains]

    @property
    def vector(self) -> bool:
        return self._fibres

    @property
    def evaluations(self) -> int:
        return self._count

    @property
    def _dtype(self) -> torch.dtype:
        return widened(self._precision, bool(self._is_complex))

    @property
    def _used(self) -> int:
        return self._count

    @property
    def _budget(self) -> int:
        return self._most

    def _at(self, indices: Indices) -> Tensor:
        self._spend(len(indices))
        if self._by_entries:
            at = torch.from_numpy(indices.astype(np.int64))
            values = [
                x._fibres(at) if self._fibres else x._entries(at)[:, None] for x in self._tensors
            ]
        else:
            values = [_right(c[1:], indices, c[0]) @ c[0][0].T for c in self._trains]
        return self._call(values, lambda s, output: (output, *indices[s]))

    def block(self, lefts: Indices, nodes: Indices, rights: Indices) -> Tensor:
        in_order = all(is_sorted(leaf_order(x, self._fibres)) for x in self._tensors)
        if self._by_fibres or not in_order:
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

    def _guides(self) -> list[LowRankTensor]:
        return self._tensors

    def _spend(self, count: int) -> None:
        if self._count + count > self._budget:
            raise OutOfBudget(self._budget)
        self._count += count

    def _call(self, values: Sequence[Tensor], index: Callable[..., tuple[Any, ...]]) -> Tensor:
        flat = [value.reshape(-1) for value in values]
        result = as_numbers("the result of f", self._f(*flat), allow_complex=self._allow_complex)
        if result.shape != flat[0].shape:
            raise ModelError(
                f"f must work entry by entry, but returned shape {tuple(result.shape)} for "
                f"arguments of shape {tuple(flat[0].shape)}"
            )
        if not cmath.isfinite(result.sum().item()) and not (finite := result.isfinite()).all():
            k = int(finite.int().argmin())
            place = index(*np.unravel_index(k, values[0].shape))
            where = tuple(map(int, place if self._fibres else place[1:]))
            given = ", ".join(f"{value[k].item():g}" for value in flat)
            raise ModelError(
                f"at the index {where}, {self._name}({given}) returned {result[k].item():g}"
            )
        if self._is_complex is None:
            self._is_complex = result.is_complex()
        if result.is_complex() and not self._is_complex:
            raise ModelError(
                "f returned complex numbers after real ones: give it a complex result everywhere"
            )
        return result.to(double(self._dtype)).reshape(values[0].shape)


def _right(cores: Sequence[Tensor], indices: Indices, like: Tensor) -> Tensor:
    return interface(flip(cores), torch.from_numpy(indices).long().flip(1), like)
