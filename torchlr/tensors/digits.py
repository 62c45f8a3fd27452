"""A tensor as a train over the digits of its indices, for formats that compress their modes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import torch

from torchlr.linalg.arrays import Indices
from torchlr.linalg.truncation import Truncation
from torchlr.tensors.sums import exact_sum

if TYPE_CHECKING:
    from torchlr.tensors.interface import LowRankTensor

T = TypeVar("T", bound="LowRankTensor")
Bases = Sequence[Sequence[int]]
"""For each mode, the sizes of its digits, with the most significant first."""


def digit_shape(format: "type[LowRankTensor]", shape: Sequence[int]) -> tuple[int, ...]:
    """The sizes of all digits, mode by mode, with the most significant of each first."""
    return tuple(digit for size in shape for digit in format._digits_of(size))


def bases_of(x: "LowRankTensor") -> Bases:
    return [x._digits_of(size) for size in x.shape]


def spelled(bases: Bases, indices: Indices) -> Indices:
    """The digits of N × d indices."""
    columns = zip(indices.T, bases, strict=True)
    return np.hstack([column[:, None] // _strides(sizes) % sizes for column, sizes in columns])


def joined(bases: Bases, digits: Indices) -> Indices:
    """The inverse of `spelled`."""
    parts = np.split(digits.astype(np.int64), np.cumsum([len(sizes) for sizes in bases])[:-1], 1)
    return np.column_stack([p @ _strides(sizes) for p, sizes in zip(parts, bases, strict=True)])


def _strides(sizes: Sequence[int]) -> Indices:
    """What a unit of each digit is worth."""
    return np.cumprod([1, *sizes[:0:-1]], dtype=np.int64)[::-1]


def is_quantised(x: "LowRankTensor") -> bool:
    """Whether its format splits any of its modes."""
    return digit_shape(type(x), x.shape) != x.shape


def to_digits(x: "LowRankTensor") -> "LowRankTensor":
    """The exact train over the digits, which are the modes themselves in most formats."""
    shape = digit_shape(type(x), x.shape)
    return (x if shape == x.shape else x._with_shape(shape, Truncation()))._train()


def from_digits(train: "LowRankTensor", format: type[T], shape: Sequence[int]) -> T:
    """The inverse of `to_digits`."""
    found = format._from_train(train)
    return found if found.shape == tuple(shape) else found._with_shape(shape, Truncation())


def summed(x: T, modes: Sequence[int]) -> T:
    """The sum over some of the modes, digit by digit if they are split."""
    if not is_quantised(x):
        for mode in modes:
            x = x._map_mode(mode, lambda fibres: fibres.sum(0, keepdim=True))
        return x._squeeze(modes) if modes else x
    owners = [mode for mode, size in enumerate(x.shape) for _ in x._digits_of(size)]
    train = summed(to_digits(x), [k for k, owner in enumerate(owners) if owner in modes])
    return from_digits(train, type(x), [n for k, n in enumerate(x.shape) if k not in modes])


def stacked(tensors: Sequence[T], mode: int) -> T:
    """Quantised tensors of one shape end to end: a new leading digit of the mode selects one."""
    first, trains = tensors[0], []
    place = len(digit_shape(type(first), first.shape[:mode]))
    for k, train in enumerate(map(to_digits, tensors)):
        cores = train._to_cores(Truncation())
        rank = len(cores[place])
        selector = cores[0].new_zeros(rank, len(tensors), rank)
        selector[:, k] = torch.eye(rank, dtype=first.dtype, device=first.device)
        trains.append(train._from_cores([*cores[:place], selector, *cores[place:]], Truncation()))
    shape = [size * len(tensors) if k == mode else size for k, size in enumerate(first.shape)]
    return from_digits(exact_sum(trains), type(first), shape)
