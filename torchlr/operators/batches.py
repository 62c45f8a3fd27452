"""The sparse matrices of many points of the parameters, factorised together."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg.lapack
import scipy.sparse
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, Indices, to_numpy
from torchlr.linalg.factorization import common_pattern, factorize
from torchlr.linalg.threads import map_threads
from torchlr.watching import count_solves, heartbeat

# LAPACK's banded solver needs no set-up, but each solve reads the whole band. So it beats a sparse
# solver on a thin band, as of one dimension, and on a wider one until it has read so many entries.
_THIN_BAND, _WIDEST_BAND, _READ_FOR_A_SET_UP = 8, 64, 2**19
_BATCH_ENTRIES = 2**20  # The entries in the factors of one batch. More would not fit in the cache.
# The number of sparse factorisations in memory at once, shared among the threads.
_SPARSE_BATCH = 8


@dataclass(frozen=True, eq=False)
class Sparsity:
    """The places of a matrix's entries, in the order of a CSR array's."""

    shape: tuple[int, int]
    rows: Indices
    columns: Indices

    @classmethod
    def of(cls, matrices: Sequence[Any]) -> tuple["Sparsity", Any]:
        """The union of some scipy matrices' patterns, and a sparse row of entries for each."""
        shape = matrices[0].shape
        rows, columns, table = common_pattern(matrices, max(shape))
        return cls(shape, rows, columns), table

    def matrix(self, entries: Array) -> Any:
        return scipy.sparse.csr_array((entries, *self._compressed), self.shape)

    @cached_property
    def half_width(self) -> int:
        return int(np.abs(self.rows - self.columns).max(initial=0))

    def suits_band(self, solves: int) -> bool:
        """Whether a banded factorisation is the faster one for so many solves."""
        short = solves * self._band_entries <= _READ_FOR_A_SET_UP
        return self.half_width <= (_WIDEST_BAND if short else _THIN_BAND)

    @property
    def batch_size(self) -> int:
        """How many such matrices are best factorised together."""
        if self.half_width > _WIDEST_BAND:
            return _SPARSE_BATCH
        return max(1, _BATCH_ENTRIES // self._band_entries)

    @property
    def _band_entries(self) -> int:
        return self.shape[0] * (3 * self.half_width + 1)

    @cached_property
    def _compressed(self) -> tuple[Any, Any]:
        pointers = np.searchsorted(self.rows, np.arange(self.shape[0] + 1))
        return self.columns.astype(np.int32), pointers.astype(np.int32)


class Factors(NamedTuple):
    """`solve` takes a right-hand side in each row, and a flag for the transposed matrices.
    `entries` tells about how many numbers they hold."""

    solve: Callable[[Tensor, bool], Tensor]
    entries: Callable[[], int]


class MatrixBatch(NamedTuple):
    """Matrices of one `sparsity`, with a row of `entries` for each."""

    sparsity: Sparsity
    entries: Array

    @classmethod
    def of(cls, matrices: Sequence[Any]) -> "MatrixBatch":
        """From CSR arrays without duplicates, whose indices are sorted."""
        shape, keys = matrices[0].shape, [_pattern_key(matrix) for matrix in matrices]
        places = {key: _places(matrices[keys.index(key)]) for key in dict.fromkeys(keys)}
        union = functools.reduce(np.union1d, places.values())
        slots = {key: np.searchsorted(union, own) for key, own in places.items()}
        entries = np.zeros(
            (len(matrices), len(union)), np.result_type(float, *{m.dtype for m in matrices})
        )
        for row, key, matrix in zip(entries, keys, matrices, strict=True):
            row[slots[key]] = matrix.data
        return cls(Sparsity(shape, *np.divmod(union, shape[1])), entries)

    def matrix(self, row: int) -> Any:
        return self.sparsity.matrix(self.entries[row])

    def vectors(self) -> Tensor:
        """Matrices of one column, as rows."""
        found = np.zeros((len(self.entries), self.sparsity.shape[0]), self.entries.dtype)
        found[:, self.sparsity.rows] = self.entries
        return torch.from_numpy(found)

    def times(self, vectors: Tensor, transpose: bool = False) -> Tensor:
        """Multiply each matrix by the corresponding row of `vectors`."""
        rows, columns = (self.sparsity.rows, self.sparsity.columns)[:: -1 if transpose else 1]
        products = torch.from_numpy(self.entries * to_numpy(vectors)[:, columns])
        return torch.zeros_like(vectors).index_add_(1, torch.from_numpy(rows), products)

    def factorized(
        self, name: Callable[[int], str], diagonals: Tensor | None = None, solves: int = 2
    ) -> Factors:
        """Factorise the matrices, each with its row of `diagonals` added to its diagonal.

        `name` gives that of each row's matrix, for the error if it is singular. `solves` is about
        how many each will make: by default, those of a state and an adjoint.
        """
        banded = self._banded(diagonals) if self.sparsity.suits_band(solves) else None
        return banded or self._sparse(name, diagonals)

    def _sparse(self, name: Callable[[int], str], diagonals: Tensor | None) -> Factors:
        count, size = len(self.entries), self.sparsity.shape[0]
        each = partial(map_threads, items=range(count), unknowns=2 * size)

        def matrix(s: int) -> Any:
            if diagonals is None:
                return self.matrix(s)
            return self.matrix(s) + scipy.sparse.diags_array(to_numpy(diagonals[s]))

        factors = each(lambda s: factorize(name(s), matrix(s)))

        def solve(rhs: Tensor, transpose: bool) -> Tensor:
            rows = np.ascontiguousarray(to_numpy(rhs))
            return torch.from_numpy(
                np.array(each(lambda s: factors[s].solve(rows[s], transpose=transpose)))
            )

        return Factors(solve, lambda: count * factors[0].entries)

    def _banded(self, diagonals: Tensor | None) -> Factors | None:
        """All matrices are the blocks of one banded matrix, which takes one call of LAPACK. None if
        one may be singular, which the sparse solver then decides."""
        sparsity, count, width = self.sparsity, len(self.entries), self.sparsity.half_width
        heartbeat()
        bands = np.zeros((count, sparsity.shape[0], 3 * width + 1), self.entries.dtype)
        bands[:, sparsity.columns, 2 * width + sparsity.rows - sparsity.columns] = self.entries
        if diagonals is not None:
            bands[:, :, 2 * width] += to_numpy(diagonals)
        stacked = bands.reshape(-1, 3 * width + 1).T
        gbtrf, gbtrs = scipy.linalg.lapack.get_lapack_funcs(("gbtrf", "gbtrs"), (stacked,))
        factors, pivots, singular = gbtrf(stacked, width, width, overwrite_ab=True)
        sizes = np.abs(factors[2 * width]).reshape(count, -1)
        if singular or not (sizes.min(1) > 1e-12 * sizes.max(1)).all():
            return None
        count_solves(count)

        def solve(rhs: Tensor, transpose: bool) -> Tensor:
            if rhs.is_complex() and not np.iscomplexobj(factors):
                return torch.complex(solve(rhs.real, transpose), solve(rhs.imag, transpose))
            flat = to_numpy(rhs).reshape(-1)
            found, _ = gbtrs(factors, width, width, flat, pivots, int(transpose))
            return torch.from_numpy(found.reshape(rhs.shape))

        return Factors(solve, lambda: factors.size)


def _pattern_key(matrix: Any) -> tuple[bytes, bytes]:
    return matrix.indptr.tobytes(), matrix.indices.tobytes()


def _places(matrix: Any) -> Indices:
    """The position of each entry in the flattened matrix."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return np.asarray(rows * matrix.shape[1] + matrix.indices)
