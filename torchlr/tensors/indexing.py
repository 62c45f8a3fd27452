"""The keys that `x[key]` takes, and the shapes that `reshape` does."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr import checks
from torchlr.linalg.arrays import check_allocation

_REMEDY = "reshape the mode into several, and index those"


def parse(key: Any, shape: Sequence[int]) -> tuple[dict[int, Tensor], list[int]]:
    """The indices that `key` keeps in each mode that it restricts, and the modes that it drops."""
    items = list(key) if isinstance(key, tuple) else [key]
    ellipses = [k for k, item in enumerate(items) if item is Ellipsis]
    if len(ellipses) > 1:
        raise IndexError("an index can have only one ellipsis")
    if len(items) - len(ellipses) > len(shape):
        raise IndexError(f"too many indices for a tensor of order {len(shape)}")
    for k in ellipses:
        items[k : k + 1] = [slice(None)] * (len(shape) - len(items) + 1)

    chosen, dropped = {}, []
    lists = 0
    for mode, (item, size) in enumerate(zip(items, shape, strict=False)):
        if isinstance(item, slice):
            if range(size)[item] == range(size):
                continue
            kept = range(size)[item]
            check_allocation(f"the slice of mode {mode}", [len(kept)], torch.int64, _REMEDY)
            if kept:
                chosen[mode] = torch.arange(kept.start, kept.stop, kept.step, device="cpu")
                continue
            rows = []
        elif np.ndim(item) == 0:
            rows = [_index(item, mode, size)]
            dropped.append(mode)
        else:
            values = item.tolist() if hasattr(item, "tolist") else item
            rows = [_index(value, mode, size) for value in values]
            lists += 1
        if not rows:
            raise IndexError(f"the index of mode {mode} selects nothing")
        if len(rows) != size or rows != list(range(size)):
            chosen[mode] = torch.tensor(rows, device="cpu")
    if lists > 1:
        raise IndexError("only one mode can be indexed by a list; entries() takes many indices")
    return chosen, dropped


def resolved_shape(shape: Any, old: Sequence[int]) -> tuple[int, ...]:
    """A new shape for the same entries, with the size that is left open as −1 filled in."""
    given = shape if isinstance(shape, Sequence) or np.ndim(shape) else [shape]
    sizes = [checks.integer(f"shape[{k}]", size, minimum=-1) for k, size in enumerate(given)]
    entries, known = math.prod(old), math.prod(size for size in sizes if size != -1)
    if sizes.count(-1) > 1:
        raise ValueError(f"only one size of shape may be -1, got {tuple(sizes)}")
    if not known or (entries % known if -1 in sizes else entries != known):
        raise ValueError(
            f"shape {tuple(sizes)} does not hold the {entries} entries of shape {tuple(old)}"
        )
    return checks.shape("shape", [entries // known if size == -1 else size for size in sizes])


def selector(rows: Tensor) -> Callable[[Tensor], Tensor]:
    return lambda fibres: fibres[rows.to(fibres.device)]


def _index(value: Any, mode: int, size: int) -> int:
    index = checks.integer(f"the index of mode {mode}", value, minimum=None)
    if not -size <= index < size:
        raise IndexError(
            f"index {index} is out of range for mode {mode} of size {size} (indices start at 0)"
        )
    return index % size
