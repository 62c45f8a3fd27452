"""Lists of TT cores: their order, their orthogonal form, and products of their slices."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.scaling import normalize, rescale
from torchlr.linalg.unfoldings import unfold_core

_CHUNK_ENTRIES = 2**19  # The vectors of one chunk of points stay in cache.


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
    rank = max((core.shape[2] for core in cores), default=1)
    chunks = []
    for chunk in indices.split(max(1, _CHUNK_ENTRIES // rank)):
        vectors = like.new_ones(len(chunk), 1)
        places = torch.arange(len(chunk), device=chunk.device)
        for core, index in zip(cores, chunk.T.contiguous(), strict=True):
            vectors, order = advance_sorted(vectors, core, index[places])
            places = places if order is None else places[order]
        chunks.append(torch.empty_like(vectors).index_copy(0, places, vectors))
    return torch.cat(chunks)


def advance(vectors: Tensor, core: Tensor, index: Tensor) -> Tensor:
    """Carry row vectors through one core of a train.

    Args:
        vectors, index: N × r vectors, and an index of the core's mode for each.
        core: r × n × r'.

    Returns:
        The matrix whose row s is `vectors[s] @ core[:, index[s], :]`.
    """
    products, order = advance_sorted(vectors, core, index)
    return products if order is None else torch.empty_like(products).index_copy(0, order, products)


def advance_sorted(vectors: Tensor, core: Tensor, index: Tensor) -> tuple[Tensor, Tensor | None]:
    """As `advance`, but with the rows permuted by the returned `order`, unless that is None.

    Restoring their order after each core would double the memory traffic.
    """
    r, n, q = core.shape
    if r * q * len(index) < 4096 * n:
        return (vectors[:, None] @ core.transpose(0, 1)[index])[:, 0], None
    # One matrix product for all the samples that share an index. numpy sorts small types by radix.
    small = index.cpu().numpy().astype(np.min_scalar_type(n))
    order = torch.from_numpy(small.argsort(kind="stable")).to(index.device)
    groups = vectors.index_select(0, order).split(np.bincount(small).tolist())
    slices = core.transpose(0, 1)
    if q == 1 or 1 not in (core.stride(0), core.stride(2)):
        slices = slices.contiguous()
    return torch.cat([group @ slices[j] for j, group in enumerate(groups) if len(group)]), order
