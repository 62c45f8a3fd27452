"""Triangular solves of many vectors at once, as a few dozen products of sparse matrices.

A solve of one vector is bound by reading the factor. A block reads it once for all its vectors, and
runs on all cores. Columns of L with one pattern form a supernode, whose triangle is inverted. The
supernodes of one height in the elimination tree are then independent, and make one product. The
many heights near the root have few unknowns, and make a single dense product.
"""

import itertools
import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, Indices, contiguous

# The entries of one block of vectors. A larger block would not fit in the cache.
_BLOCK_ENTRIES = 2**20
_DENSE_SHARE = 3  # The dense block near the root has up to this many times the entries of L.
_ENTRIES_OF_CALL = 300  # The overhead of one call equals the work on about this many entries of L.


class BlockSolves(ABC):
    """The inverse of a symmetric matrix A, for many vectors at once.

    Attributes:
        order: the rows of A, as `solve` wants them.
        scales: `solve` is that of A with its rows and columns times these, in that order. Its
            entries are then within the range of float32, whatever the units.
        block_size: the number of vectors at which a solve is fastest.
    """

    def __init__(self, order: Indices, scales: Array) -> None:
        self.order, self.scales = order.astype(np.int64), scales
        self.block_size = int(np.clip(_BLOCK_ENTRIES // len(order), 32, 128))
        self._order, self._places = map(torch.from_numpy, (self.order, np.argsort(order)))
        self._scales = torch.from_numpy(scales)[:, None]

    @abstractmethod
    def solve(self, block: Tensor) -> Tensor:
        """Solve for the columns of a contiguous block, in its dtype, and overwrite it."""

    def solved(self, columns: Array) -> Array:
        """A⁻¹ times a matrix, in float64."""
        found = [
            self.restored(
                self.solve(self.ordered(columns[:, part]).mul_(self._scales)).mul_(self._scales)
            )
            for part in self.blocks(columns.shape[1])
        ]
        return (found[0] if len(found) == 1 else torch.cat(found, dim=1)).numpy()

    def blocks(self, count: int) -> list[slice]:
        """Split `count` vectors into blocks of nearly equal size."""
        size = -(-count // -(-count // self.block_size))
        return [slice(start, start + size) for start in range(0, count, size)]

    def ordered(self, columns: Array) -> Tensor:
        """A contiguous copy, with its rows in `order`."""
        given = torch.from_numpy(np.require(columns, np.float64, "W"))
        return (given if given.stride(1) == 1 else contiguous(given)).index_select(0, self._order)

    def restored(self, block: Tensor) -> Tensor:
        """The inverse of `ordered`."""
        return block.index_select(0, self._places)


class LevelSolves(BlockSolves):
    """A⁻¹, where A in the order `permutation` is (I + L) diag(pivots) (I + L)ᵀ.

    It is kept as W⁻ᵀ B⁻¹ W⁻¹, with a dense block of B for each supernode.
    """

    @classmethod
    def of(cls, L: Any, pivots: Array, permutation: Indices) -> "LevelSolves | None":
        """Build the solver, or return None if the elimination tree is too high, as in 1D."""
        L = scipy.sparse.csc_array(L, copy=True)
        L.sort_indices()
        starts, heights = _supernodes(L)
        if _ENTRIES_OF_CALL * heights.max() > L.nnz:
            return None
        return cls(L, pivots, permutation, starts, heights)

    def __init__(
        self, L: Any, pivots: Array, permutation: Indices, starts: Indices, heights: Indices
    ) -> None:
        counts = np.bincount(heights, np.diff(starts)).astype(int)
        cut = max(1, int((np.cumsum(counts[::-1]) ** 2 > _DENSE_SHARE * L.nnz).sum()))
        by_height = np.argsort(np.repeat(heights.clip(max=cut), np.diff(starts)), kind="stable")
        super().__init__(permutation[by_height], pivots[by_height] ** -0.5)
        ends = [0, *np.cumsum(counts[:cut]).tolist(), len(pivots)]
        self._levels = list(itertools.pairwise(ends))
        roots = np.sqrt(pivots)
        L.data = L.data * np.repeat(roots, np.diff(L.indptr)) / roots[L.indices]
        below, blocks = _partitioned(L, starts, heights < cut, np.argsort(by_height))
        self._forward, self._backward = below.tocsr(), (blocks - below.T).tocsr()
        top = by_height[ends[-2] :]
        triangle = torch.from_numpy(L[:, top][top].toarray() + np.eye(len(top)))
        self._top = torch.cholesky_inverse(triangle)
        self._products: dict[torch.dtype, tuple[list[Tensor], Tensor, list[Tensor]]] = {}

    def solve(self, block: Tensor) -> Tensor:
        (*lower, (top, _)), dtype = self._levels, block.dtype
        if dtype not in self._products:
            self._products[dtype] = (
                [as_csr(self._forward[a:b, :a], dtype) for a, b in self._levels[1:]],
                self._top.to(dtype),
                [as_csr(self._backward[a:b, a:], dtype) for a, b in lower],
            )
        forward, dense, backward = self._products[dtype]
        for (start, end), matrix in zip(self._levels[1:], forward, strict=True):
            block[start:end].addmm_(matrix, block[:start], alpha=-1)
        block[top:] = dense @ block[top:]
        for (start, end), matrix in zip(lower[::-1], backward[::-1], strict=True):
            block[start:end] = product(matrix, block[start:])
        return block


def csr_tensor(pointers: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """A CSR tensor with 32-bit indices if they fit. MKL converts longer ones in every product."""
    kind = torch.int32 if max(*shape, len(columns)) < 2**31 else torch.int64
    return torch.sparse_csr_tensor(
        pointers.to(kind),
        columns.to(kind),
        values,
        shape,
        device=values.device,
        check_invariants=False,
    )


# torch warns once in each process that CSR tensors are in beta. Warning filters are global, and
# threads that change them corrupt them. So trigger the warning here, under the import lock.
with warnings.catch_warnings(action="ignore", category=UserWarning):
    _one = torch.from_numpy(np.arange(2))
    csr_tensor(_one, _one[:1], _one[1:].double(), (1, 1))


def as_csr(matrix: Any, dtype: torch.dtype) -> Tensor:
    pointers, columns, values = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
    return csr_tensor(pointers, columns, values.to(dtype), matrix.shape)


def product(matrix: Tensor, block: Tensor) -> Tensor:
    """`matrix @ block`, without the extra pass in which torch copies the result."""
    # Some sparse kernels multiply the old entries by `beta`, so those must not be NaN.
    return block.new_zeros(matrix.shape[0], block.shape[1]).addmm_(matrix, block, beta=0)


def _supernodes(L: Any) -> tuple[Indices, Indices]:
    """The first column of each supernode, followed by the size of L, and each supernode's height in
    the elimination tree."""
    size, counts = L.shape[0], np.diff(L.indptr)
    parents = np.full(size, size)
    parents[counts > 0] = L.indices[L.indptr[:-1][counts > 0]]
    joined = (parents[:-1] == np.arange(1, size)) & (counts[:-1] == counts[1:] + 1)
    starts = np.flatnonzero(np.r_[True, ~joined, True])
    above = np.searchsorted(starts, parents[starts[1:] - 1], side="right") - 1
    heights = [0] * len(starts)
    for node, parent in enumerate(above.tolist()):
        heights[parent] = max(heights[parent], heights[node] + 1)
    return starts, np.array(heights[:-1])


def _partitioned(L: Any, starts: Indices, wanted: Any, places: Indices) -> tuple[Any, Any]:
    """W − I and B⁻¹ for the `wanted` supernodes, with rows and columns permuted to `places`.

    Supernodes of one shape are computed together.
    """
    counts, size = np.diff(L.indptr), L.shape[0]
    shapes = np.diff(starts) * size + counts[starts[1:] - 1]
    below, blocks = [], []
    for shape in np.unique(shapes[wanted]):
        (width, height), firsts = divmod(int(shape), size), starts[:-1][wanted & (shapes == shape)]
        own = firsts[:, None] + np.arange(width)
        others = L.indices[L.indptr[own[:, -1], None] + np.arange(height)]
        stored = np.arange(width + height) > np.arange(width)[:, None]
        panels = np.zeros((len(firsts), width, width + height))  # The transposed columns.
        panels[:, stored] = L.data[L.indptr[firsts, None] + np.arange(stored.sum())]
        triangles, sides = torch.from_numpy(panels).split([width, height], dim=2)
        identity = torch.eye(width, dtype=torch.float64, device="cpu")
        inverses = torch.linalg.solve_triangular(
            triangles, identity, upper=True, unitriangular=True
        )
        below.append(_entries(places[others], places[own], (inverses @ sides).mT))
        blocks.append(_entries(places[own], places[own], inverses @ inverses.mT))
    return _assembled(below, size), _assembled(blocks, size)


def _entries(rows: Indices, columns: Indices, blocks: Tensor) -> list[Any]:
    parts = np.broadcast_arrays(blocks.numpy(), rows[:, :, None], columns[:, None])
    return [part.ravel() for part in parts]


def _assembled(entries: list[list[Any]], size: int) -> Any:
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return scipy.sparse.coo_array((values, (rows, columns)), (size, size))
