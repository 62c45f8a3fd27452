"""Lists of TT cores: their order, their orthogonal form, and products of their slices."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.differentiation import is_traced
from torchlr.linalg.scaling import normalize, rescale
from torchlr.linalg.unfoldings import unfold_core

_ROWS_OF_SLICE = 256  # With fewer points for a slice, copying it takes as long as its products.
_CHUNK_ENTRIES = 2**19  # The vectors of one chunk of points stay in cache.
# Points get a copy of their slice each if that has few entries, or if most slices have no point.
_COPIED_ENTRIES, _SLICES_OF_POINT = 4096, 4
# The blocks of points may have this many rows for each point, of which the others are empty. With
# few points for a slice, more empty rows still cost less than a second copy of the slice.
_PADDING, _PADDING_OF_FEW, _FEW_ROWS = 1.4, 6.0, 32


def flip(cores: Sequence[Tensor]) -> list[Tensor]:
    """Reverse the order of a train's modes.

    Args:
        cores: TT cores, each of shape r × n × r'.

    Returns:
        The cores of that tensor.
    """
    return [core.permute(2, 1, 0) for core in reversed(cores)]


def orthogonalize(cores: Sequence[Tensor]) -> list[Tensor]:
    """Orthogonalise a train from the left.

    Args:
        cores: TT cores, each of shape r × n × r'.

    Returns:
        Cores of the same tensor, of which all but the last are orthonormal.
    """
    found, left, exponent = [], cores[0].new_ones(1, 1), 0
    for core in cores[:-1]:
        basis, triangle = torch.linalg.qr(unfold_core(left, core).flatten(0, 1))
        found.append(basis.reshape(len(left), core.shape[1], -1))
        left, shift = normalize(triangle)
        exponent += shift
    return [*found, rescale(unfold_core(left, cores[-1]), exponent)]


def interface(cores: Sequence[Tensor], indices: Tensor, like: Tensor) -> Tensor:
    """The product of the cores' slices at each row of `indices`: N × last rank."""
    cores, columns = _merged(cores, indices)
    rank = max((core.shape[2] for core in cores), default=1)
    widest = max((core.shape[1] for core in cores if len(core) > 1), default=1)
    most = max(1, _CHUNK_ENTRIES // rank, _ROWS_OF_SLICE * widest)
    space, chunks = _Space(reused=not any(map(is_traced, cores))), []
    for chunk in columns.tensor_split(max(1, -(-len(indices) // most)), dim=1):
        vectors, places = like.new_ones(1, 1), chunk.new_zeros(chunk.shape[1])
        for core, index in zip(cores, chunk, strict=True):
            vectors, places = _advanced(vectors, places, core, index, space)
        chunks.append(vectors.index_select(0, places))
    return chunks[0] if len(chunks) == 1 else torch.cat(chunks)


class _Space:
    """Memory for results that are used again at once. A fresh array costs more in page faults than
    a thin product takes to fill it."""

    def __init__(self, *, reused: bool) -> None:
        self._reused, self._arrays = reused, dict[str, Tensor]()

    def __call__(self, use: str, like: Tensor, *shape: int) -> Tensor | None:
        if not self._reused:
            return None
        size = math.prod(shape)
        if use not in self._arrays or len(self._arrays[use]) < size:
            self._arrays[use] = like.new_empty(size + size // 4)
        return self._arrays[use][:size].view(shape)


def _merged(cores: Sequence[Tensor], indices: Tensor) -> tuple[Sequence[Tensor], Tensor]:
    """Join neighbouring cores as long as many points share each slice, since every core costs a
    pass over all points. Each core that is left gets a row of indices."""
    found, rows = list[Tensor](), list[Tensor]()
    for core, index in zip(cores, indices.T, strict=True):
        r, n, q = core.shape
        # Slices that are vectors are looked up, which pays with fewer points.
        shared = 4 if found and len(found[-1]) == 1 else _ROWS_OF_SLICE
        if found and shared * found[-1].shape[1] * n <= len(indices):
            last = found[-1]
            found[-1] = (last.flatten(0, 1) @ core.reshape(r, -1)).reshape(len(last), -1, q)
            rows[-1] = index.add(rows[-1], alpha=n)
        else:
            found.append(core)
            rows.append(index.long())
    return found, torch.stack(rows) if rows else indices.T


def advance(vectors: Tensor, core: Tensor, index: Tensor) -> Tensor:
    """Carry row vectors through one core of a train.

    Args:
        vectors, index: N × r vectors, and an index of the core's mode for each.
        core: r × n × r'.

    Returns:
        The matrix whose row s is `vectors[s] @ core[:, index[s], :]`.
    """
    places = torch.arange(len(index), device=index.device)
    products, places = _advanced(vectors, places, core, index, _Space(reused=False))
    return products.index_select(0, places)


def _advanced(
    vectors: Tensor, places: Tensor, core: Tensor, index: Tensor, space: _Space
) -> tuple[Tensor, Tensor]:
    """As `advance`, where the vector of point s is the row `places[s]`, before and after.

    Restoring their order after each core would double the memory traffic.
    """
    (r, n, q), count, slices = core.shape, len(index), core.transpose(0, 1)
    if len(vectors) == 1 and count >= n:
        return (vectors @ slices)[:, 0], index
    if r * q * count < _COPIED_ENTRIES * n or _SLICES_OF_POINT * count < n:
        products = vectors.index_select(0, places)[:, None] @ slices[index]
        return products[:, 0], torch.arange(count, device=index.device)
    # The points that share an index fill blocks of one size, which make one batch of products.
    counts = torch.bincount(index, minlength=n)
    most, padding = int(counts.max()), _PADDING_OF_FEW if count < _FEW_ROWS * n else _PADDING
    one_each = n * most <= padding * count
    size = most if one_each else max(4, count // (4 * n))
    blocks = torch.ones_like(counts) if one_each else (counts + size - 1) // size
    shifts = size * (blocks.cumsum(0) - blocks) - (counts.cumsum(0) - counts)
    order = _order(index, n)
    slots = torch.empty_like(order).index_copy_(0, order, torch.arange(count, device=index.device))
    slots += shifts[index]
    owners = torch.repeat_interleave(blocks)
    sources = places.new_zeros(size * len(owners)).index_copy_(0, slots, places)
    rows = torch.index_select(vectors, 0, sources, out=space("rows", core, len(sources), r))
    own = slices if one_each else slices.index_select(0, owners)
    out = space("products", core, len(owners), size, q)
    products = torch.bmm(rows.view(-1, size, r), own, out=out)
    return products.flatten(0, 1), slots


def _order(index: Tensor, size: int) -> Tensor:
    if index.device.type != "cpu":
        return index.argsort()
    # numpy sorts small types by radix.
    return torch.from_numpy(index.numpy().astype(np.min_scalar_type(size)).argsort(kind="stable"))
