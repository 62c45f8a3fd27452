"""Block vectors of low-rank tensors."""

import functools
import itertools
from collections.abc import Callable, Sequence
from operator import is_, itemgetter
from typing import Any, Self

import torch
from torch import Tensor

from torchlr.linalg.arrays import as_list, common_dtype
from torchlr.linalg.truncation import Truncation
from torchlr.registry import FORMATS
from torchlr.tensors.interface import LowRankTensor, check_tensor
from torchlr.tensors.maps import LinearMap
from torchlr.tensors.sums import LazySum, Summand, exact_sum, stacked


class BlockTensor(LowRankTensor):
    """Tensors stacked along mode 0, such as the state, control and adjoint of one system.

    Each block has its own ranks, and is rounded relative to its own norm, however small that is
    beside the others. All take the first one's format. To save them, save `blocks`.

    Args:
        blocks: tensors that agree in all modes but the first.

    Raises:
        ValueError: if they differ in another mode.

    >>> x = lr.BlockTensor([lr.ones((2, 5)), 1e-20 * lr.randn((3, 5), 2)])
    >>> x.shape, [block.ranks for block in x.round().blocks]
    ((5, 5), [(1,), (2,)])
    """

    _takes_complex = True
    _blocks: tuple[LowRankTensor, ...]

    def __init__(self, blocks: Sequence[LowRankTensor]) -> None:
        if isinstance(blocks, LowRankTensor):
            raise TypeError("blocks must be a list of low-rank tensors, got a single one")
        given = as_list("blocks", blocks, "low-rank tensors")
        for k, block in enumerate(given):
            if (
                check_tensor(f"blocks[{k}]", block, allow_complex=True).shape[1:]
                != given[0].shape[1:]
            ):
                raise ValueError(
                    f"blocks[{k}] has shape {block.shape} and blocks[0] {given[0].shape}: they may "
                    "differ only in mode 0"
                )
        dtype = common_dtype(block.dtype for block in given)
        self._blocks = tuple(given[0]._adopt(block.to(dtype)) for block in given)

    @classmethod
    def _of(cls, blocks: Any) -> Self:
        tensor = cls.__new__(cls)
        tensor._blocks = tuple(blocks)
        return tensor

    @property
    def blocks(self) -> tuple[LowRankTensor, ...]:
        """The tensors that are stacked, in their order."""
        return self._blocks

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(self._sizes), *self._blocks[0].shape[1:])

    @property
    def ranks(self) -> tuple[int, ...]:
        """The ranks of one block after another."""
        return tuple(rank for block in self._blocks for rank in block.ranks)

    @property
    def _sizes(self) -> tuple[int, ...]:
        return tuple(block.shape[0] for block in self._blocks)

    def _parts(self) -> tuple[dict[str, Tensor], Any]:
        named = enumerate(block._parts()[0] for block in self._blocks)
        return {f"{k}.{name}": part for k, parts in named for name, part in parts.items()}, None

    @classmethod
    def _from_parts(cls, parts: dict[str, Tensor], structure: Any) -> Self:
        raise TypeError("a BlockTensor is stored as its blocks")

    def _any_part(self) -> Tensor:
        return self._blocks[0]._any_part()

    def to(self, *args: Any, **kwargs: Any) -> Self:
        blocks = tuple(block.to(*args, **kwargs) for block in self._blocks)
        return self if all(map(is_, blocks, self._blocks)) else self._of(blocks)

    def _real_part(self) -> Self:
        return self._of(block._real_part() for block in self._blocks)

    def _map_parts(self, function: Callable[[Tensor], Tensor]) -> Self:
        return self._of(block._map_parts(function) for block in self._blocks)

    def _to_cores(self, truncation: Truncation) -> list[Tensor]:
        return self._merged()._to_cores(truncation)

    @classmethod
    def _from_cores(cls, cores: Sequence[Tensor], truncation: Truncation) -> Self:
        return cls._of([FORMATS.get("tt")._from_cores(cores, truncation)])

    def _adopt(self, other: LowRankTensor) -> Self:
        if isinstance(other, BlockTensor) and other._sizes == self._sizes:
            return self._of(a._adopt(b) for a, b in self._pairs(other))
        whole = other._merged() if isinstance(other, BlockTensor) else other
        ends = itertools.pairwise(itertools.accumulate(self._sizes, initial=0))
        parts = (whole._map_mode(0, itemgetter(slice(start, end))) for start, end in ends)
        return self._of(block._adopt(part) for block, part in zip(self._blocks, parts, strict=True))

    def _factors_like(self, factors: Sequence[Tensor]) -> Self:
        pairs = zip(self._blocks, factors[0].split(list(self._sizes)), strict=True)
        return self._of(block._factors_like([first, *factors[1:]]) for block, first in pairs)

    def _ones(self) -> Self:
        return self._of(block._ones() for block in self._blocks)

    def _renumbered(self, modes: Sequence[int]) -> LowRankTensor:
        if modes[0]:
            return super()._renumbered(modes)
        return self._of(block._renumbered(modes) for block in self._blocks)

    def _add(self, other: Self) -> Self:
        return self._of(a._add(b) for a, b in self._pairs(other))

    def _scaled(self, function: Callable[[Tensor], Tensor]) -> Self:
        return self._of(block._scaled(function) for block in self._blocks)

    def _scale_rows(self, scales: Tensor) -> Self:
        pairs = zip(self._blocks, scales.split(list(self._sizes)), strict=True)
        return self._of(block._scale_rows(part) for block, part in pairs)

    def _map_mode(self, mode: int, function: Callable[[Tensor], Tensor]) -> Self:
        if mode:
            return self._of(block._map_mode(mode, function) for block in self._blocks)
        mapped = self._merged()._map_mode(0, function)
        return self._adopt(mapped) if mapped.shape == self.shape else self._of([mapped])

    def _dot(self, other: Self) -> Tensor:
        return torch.stack([a._dot(b) for a, b in self._pairs(other)]).sum()

    def _norm(self) -> Tensor:
        return functools.reduce(torch.hypot, (block._norm() for block in self._blocks))

    def _to_dense(self) -> Tensor:
        return torch.cat([block._to_dense() for block in self._blocks])

    def _round(self, truncation: Truncation) -> Self:
        return self._of(block._round(truncation) for block in self._blocks)

    def _round_sum(self, total: LazySum[Self], truncation: Truncation) -> Self:
        if 0 in total.outer:
            merged = [
                Summand(s.coefficient, s.tensor._merged(), s.operator) for s in total.summands
            ]
            whole = LazySum(merged, total.outer).round(truncation)
            return self._adopt(whole)._round(truncation.at(0))
        return self._of(row.round(truncation) for row in self._rows(total))

    def _apply(self, operator: LinearMap) -> Self:
        rows = self._rows(LazySum([Summand(1.0, self, operator)]))
        return self._of(exact_sum(row._terms()) for row in rows)

    def _bilinear(self, operator: LinearMap, other: Self) -> Tensor:
        rows = self._rows(LazySum([Summand(1.0, other, operator)]))
        values = []
        for block, row in zip(self._blocks, rows, strict=True):
            for s in row.summands:
                if s.operator:
                    values.append(s.coefficient * block._bilinear(s.operator, s.tensor))
                else:
                    values.append(s.coefficient * block._dot(s.tensor))
        return torch.stack(values).sum()

    def _rows(self, total: LazySum[Any]) -> list[LazySum[LowRankTensor]]:
        """The sum, block by block."""
        rows: list[list[Summand[LowRankTensor]]] = [[] for _ in self._blocks]
        for s in total.summands:
            found = s.operator._block_rows(s.tensor.blocks) if s.operator else None
            if found is None:
                whole = self._adopt(s.operator @ s.tensor._merged()) if s.operator else s.tensor
                found = [[(block, None)] for block in whole.blocks]
            for row, pairs in zip(rows, found, strict=True):
                row += [Summand(s.coefficient, *pair) for pair in pairs]
        return [
            LazySum(row or [Summand(0.0, block)], total.outer)
            for row, block in zip(rows, self._blocks, strict=True)
        ]

    def _pairs(self, other: "BlockTensor") -> "zip[tuple[LowRankTensor, LowRankTensor]]":
        return zip(self._blocks, other._blocks, strict=True)

    def _merged(self) -> LowRankTensor:
        """The blocks stacked into one tensor of their format."""
        return stacked(self._blocks, 0)
