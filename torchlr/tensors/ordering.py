"""Trains for tensors on trees. In the order of the modes, their ranks could be exponential."""

from collections.abc import Callable, Sequence

import numpy as np

from torchlr.linalg.arrays import Indices
from torchlr.registry import FORMATS
from torchlr.tensors import digits
from torchlr.tensors.interface import LowRankTensor


def leaf_order(x: LowRankTensor, first: int) -> list[int]:
    """The modes from `first` on, counted from there, in the order of its tree's leaves."""
    formed, modes = x._on_tree(), range(first, x.ndim)
    if formed is None or formed.tree.is_star or len(modes) < 2:
        return list(range(len(modes)))
    return formed.tree.restricted(modes).leaves


def is_sorted(order: Sequence[int]) -> bool:
    return list(order) == sorted(order)


def reordered(x: LowRankTensor, order: Sequence[int]) -> LowRankTensor:
    """The tensor with its last modes in this order, without truncation."""
    first = x.ndim - len(order)
    return x if is_sorted(order) else x._renumbered([*range(first), *(first + k for k in order)])


def restored(x: LowRankTensor, order: Sequence[int]) -> LowRankTensor:
    """The inverse of `reordered`. A train becomes a linear tree, and so keeps its ranks."""
    if is_sorted(order):
        return x
    on_tree = x if x._on_tree() else FORMATS.get("ht-linear")._from_train(x)
    return reordered(on_tree, np.argsort(order).tolist())


def as_train(x: LowRankTensor) -> tuple[LowRankTensor, Callable[[Indices], Indices]]:
    """A train of the same entries, over the digits or the leaves, and the map of its indices to
    those of x."""
    if digits.is_quantised(x):
        return digits.to_digits(x), lambda found: digits.joined(digits.bases_of(x), found)
    order = leaf_order(x, 0)
    return reordered(x, order)._train(), lambda found: found[:, np.argsort(order)]
