"""The sparse systems of many points of the parameters, solved together."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.linalg.lapack
import scipy.sparse
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, to_numpy
from torchlr.linalg.factorization import factorize
from torchlr.linalg.threads import map_threads
from torchlr.operators.fibres import FibreSystems

Solve = Callable[[Tensor, bool], Tensor]
"""Solves with a right-hand side in each row. The flag asks for the transposed matrices."""

# Up to this half-width, LAPACK's banded solver beats a sparse one, whose set-up costs more than a
# small solve does. That takes in any small matrix, and fine grids in one dimension.
_WIDEST_BAND = 64
_BATCH_ENTRIES = 2**20  # The entries in the factors of one batch. More would not fit in the cache.
# The number of sparse factorisations in memory at once, shared among the threads.
_SPARSE_BATCH = 8


class MatrixBatch(ABC):
    """A batch of spatial matrices, one for each row of `coefficients`."""

    def __init__(self, systems: FibreSystems, coefficients: Array) -> None:
        self._systems, self._coefficients = systems, coefficients
        self._values = np.ascontiguousarray((systems._values.T @ coefficients.T).T)
        self._rows = np.repeat(np.arange(systems.size), np.diff(systems._pointers))

    def times(self, vectors: Tensor) -> Tensor:
        """Multiply each matrix by the corresponding row of `vectors`."""
        products = torch.from_numpy(self._values * to_numpy(vectors)[:, self._systems._columns])
        return torch.zeros_like(vectors).index_add_(1, torch.from_numpy(self._rows), products)

    @abstractmethod
    def factorized(self, name: str, diagonals: Tensor | None = None) -> Solve:
        """Factorise the matrices, each with its row of `diagonals` added to its diagonal.

        `name` is used in the error for a singular matrix.
        """


class _Sparse(MatrixBatch):
    def factorized(self, name: str, diagonals: Tensor | None = None) -> Solve:
        each = partial(map_threads, items=range(len(self._values)), unknowns=2 * self._systems.size)

        def matrix(s: int) -> scipy.sparse.csr_array:
            found = self._systems.matrix(self._coefficients[s])
            return (
                found
                if diagonals is None
                else found + scipy.sparse.diags_array(to_numpy(diagonals[s]))
            )

        factors = each(lambda s: factorize(name, matrix(s)))

        def solve(rhs: Tensor, transpose: bool) -> Tensor:
            rows = np.ascontiguousarray(to_numpy(rhs))
            return torch.from_numpy(
                np.array(each(lambda s: factors[s].solve(rows[s], transpose=transpose)))
            )

        return solve


class _Banded(_Sparse):
    """All matrices are the blocks of one banded matrix, which takes one call of LAPACK."""

    def factorized(self, name: str, diagonals: Tensor | None = None) -> Solve:
        systems, width = self._systems, _half_width(self._systems)
        bands = np.zeros((len(self._values), systems.size, 3 * width + 1))
        bands[:, systems._columns, 2 * width + self._rows - systems._columns] = self._values
        if diagonals is not None:
            bands[:, :, 2 * width] += to_numpy(diagonals)
        stacked = bands.reshape(-1, 3 * width + 1).T
        factors, pivots, singular = scipy.linalg.lapack.dgbtrf(
            stacked, width, width, overwrite_ab=True
        )
        sizes = np.abs(factors[2 * width]).reshape(len(bands), -1)
        if singular or not (sizes.min(1) > 1e-12 * sizes.max(1)).all():
            return super().factorized(
                name, diagonals
            )  # The sparse solver raises the error, if one is singular.

        def solve(rhs: Tensor, transpose: bool) -> Tensor:
            flat = to_numpy(rhs).reshape(-1)
            found, _ = scipy.linalg.lapack.dgbtrs(
                factors, width, width, flat, pivots, int(transpose)
            )
            return torch.from_numpy(found.reshape(rhs.shape))

        return solve


def batches(systems: FibreSystems, coefficients: Array) -> Iterator[tuple[slice, MatrixBatch]]:
    """Split the rows of `coefficients` into batches, and yield each slice with its matrices."""
    width = _half_width(systems)
    kind, size = _Sparse, _SPARSE_BATCH
    if width <= _WIDEST_BAND:
        kind, size = _Banded, max(1, _BATCH_ENTRIES // (systems.size * (3 * width + 1)))
    for start in range(0, len(coefficients), size):
        rows = slice(start, start + size)
        yield rows, kind(systems, coefficients[rows])


def _half_width(systems: FibreSystems) -> int:
    rows = np.repeat(np.arange(systems.size), np.diff(systems._pointers))
    return int(np.abs(rows - systems._columns).max(initial=0))
