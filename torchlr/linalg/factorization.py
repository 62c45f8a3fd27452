"""The sparse direct solver: `factorize` chooses the library for a matrix of no special form."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import qdldl
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from torchlr.errors import SingularMatrixError
from torchlr.linalg.arrays import Array, Indices
from torchlr.linalg.fronts import FrontSolves, suits_fronts
from torchlr.linalg.supernodes import BlockSolves, LevelSolves
from torchlr.linalg.threads import map_threads
from torchlr.watching import count_solves

ASSEMBLY_ERROR = 64 * np.finfo(float).eps  # Relative to a matrix's largest entry.
# An error must also be below this share of its own row and column, as a penalty may be the largest
# entry by any factor.
_ROW_ERROR = 1e-10
# With fewer vectors than this, the overhead of a block solve makes single solves faster.
LEAST_BLOCK = 6
_LEAST_BLOCKED = 1000  # Single solves are also faster for a matrix with fewer unknowns than this.
# If a row of a solution has a larger backward error after an update of the factors, the matrix is
# factorised from scratch.
_BACKWARD_ERROR = 1e-10
# A diagonal entry is the pivot if it is this share of its column's largest. Others add fill.
_DIAGONAL_PIVOT = 0.01
_STRONG_DIAGONAL = 3 * _DIAGONAL_PIVOT  # A margin for what elimination does to that share.


def is_symmetric(matrix: Any) -> bool:
    """Whether a scipy sparse or numpy matrix equals its transpose, up to assembly errors."""
    matrix = scipy.sparse.csr_array(matrix)
    difference = matrix - matrix.T
    return not difference.nnz or is_rounding_error(difference, row_sizes(matrix), ASSEMBLY_ERROR)


def row_sizes(matrix: Any) -> Array:
    """For each i, the largest magnitude in row i or column i of a square sparse matrix."""
    entries, sizes = matrix.tocoo(), np.zeros(matrix.shape[0])
    for indices in entries.coords:
        np.maximum.at(sizes, indices, np.abs(entries.data))
    return sizes


def is_rounding_error(difference: Any, sizes: Array, share: float) -> bool:
    """Whether a sparse matrix is within this share of the largest of the `row_sizes`, and each
    entry is negligible in both its row and its column."""
    entries = difference.tocoo()
    own = np.minimum(*(sizes[indices] for indices in entries.coords))
    return bool((np.abs(entries.data) <= np.minimum(share * sizes.max(), _ROW_ERROR * own)).all())


def pivot_sizes(matrix: Any) -> Array:
    """Estimate the sizes of the pivots: the diagonal, or the Schur complement's where that is 0."""
    sizes = abs(scipy.sparse.csr_array(matrix))
    diagonal = sizes.diagonal()
    if diagonal.all():
        return np.asarray(diagonal)
    inverses = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    found = np.where(diagonal > 0, diagonal, sizes.multiply(sizes.T) @ inverses)
    return np.where(found > 0, found, np.median(found[found > 0]) if found.any() else 1.0)


def common_pattern(
    matrices: Sequence[Any], size: int, single: Sequence[Indices] = ()
) -> tuple[Indices, Indices, Any]:
    """The sorted rows and columns of all entries, and a sparse row of values for each matrix.

    Each column of the 2 × m arrays in `single` is the place of a further matrix's only entry, a 1.
    """
    parts = [matrix.tocoo() for matrix in matrices]
    places = [*(part.coords for part in parts), *single]
    positions = np.concatenate([row.astype(np.int64) * size + column for row, column in places])
    pattern, slots = np.unique(positions, return_inverse=True)
    ones = np.ones(sum(indices.shape[1] for indices in single), np.int64)
    counts = np.append([part.nnz for part in parts], ones).astype(np.int64)
    values = np.concatenate([*(part.data for part in parts), ones.astype(float)])
    owners = np.repeat(np.arange(len(counts)), counts)
    table = scipy.sparse.csr_array((values, (owners, slots)), (len(counts), len(pattern)))
    return pattern // size, pattern % size, table


class Factorization:
    """Solves with a square sparse matrix. Threads may share one.

    One that is `reused` solves many vectors together, which takes a set-up of its own. The
    libraries' objects cannot be pickled, so a copy comes from `remake`, a function that can.
    """

    def __init__(
        self,
        solver: Any,
        size: int,
        remake: Callable[[], "Factorization"],
        *,
        positive_definite: bool,
        reused: bool = False,
        is_complex: bool = False,
    ) -> None:
        self._solver, self._remake, self._reused = solver, remake, reused
        self.size = size
        self.positive_definite, self.is_complex = positive_definite, is_complex

    def __reduce__(self) -> tuple[Any, ...]:
        return self._remake, ()

    @cached_property
    def blocked(self) -> BlockSolves | None:
        """The solver for blocks of vectors, or None if it would be no faster than single solves."""
        if isinstance(self._solver, FrontSolves):
            return self._solver
        if (
            not self._reused
            or self.size < _LEAST_BLOCKED
            or not isinstance(self._solver, qdldl.Solver)
        ):
            return None
        return LevelSolves.of(*self._solver.factors())

    @property
    def entries(self) -> int:
        """About how many numbers the factors hold."""
        if isinstance(self._solver, qdldl.Solver):
            return int(self._solver.factors()[0].nnz) + self.size
        return int(self._solver.nnz)

    def solve(self, rhs: Array, *, transpose: bool = False) -> Array:
        """The solution for a vector, or for each column of a matrix. A transpose is not
        conjugated."""
        if np.iscomplexobj(rhs) and not self.is_complex:
            # The real and the imaginary part of each column are neighbouring real columns.
            parts = np.ascontiguousarray(rhs, complex).view(float).reshape(self.size, -1)
            solved_parts = np.ascontiguousarray(self.solve(parts, transpose=transpose))
            return solved_parts.view(complex).reshape(rhs.shape)
        if isinstance(self._solver, FrontSolves) and rhs.size:
            return self._solver.solved(rhs.reshape(self.size, -1)).reshape(rhs.shape)
        if rhs.ndim == 2 and rhs.shape[1] >= LEAST_BLOCK and self.blocked is not None:
            return self.blocked.solved(rhs)
        if rhs.ndim == 2:
            columns = list(np.ascontiguousarray(rhs.T))
            solve = partial(self.solve, transpose=transpose)
            solved = map_threads(solve, columns, unknowns=self.size)
            return np.array(solved).reshape(rhs.shape[::-1]).T
        if self.positive_definite:
            return np.asarray(self._solver.solve(rhs))
        return np.asarray(self._solver.solve(rhs, "T" if transpose else "N"))


class _Balanced:
    """LU of a saddle point. Pivoting needs its blocks to be of one size, whatever their units."""

    def __init__(self, matrix: Any) -> None:
        self._scales = 2.0 ** -np.round(np.log2(pivot_sizes(matrix)) / 2)
        scaling = scipy.sparse.diags_array(self._scales)
        self._factors = scipy.sparse.linalg.splu((scaling @ matrix @ scaling).tocsc())
        self.nnz = self._factors.nnz

    def solve(self, rhs: Array, transposition: str) -> Array:
        return np.asarray(self._scales * self._factors.solve(self._scales * rhs, transposition))


class Refactorization:
    """Solves with one symmetric positive definite matrix after another, for one thread.

    All have one pattern, whose ordering is found once.

    Args:
        matrix: a CSR array of that pattern, with sorted indices.
    """

    def __init__(self, matrix: Any) -> None:
        """`matrix` is a CSR array with sorted indices. `solve` takes values for its `data`."""
        self.rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        self.columns, self._starts = matrix.indices, matrix.indptr[:-1]
        self._lower = np.flatnonzero(self.columns <= self.rows)
        pointers = np.searchsorted(self.rows[self._lower], np.arange(matrix.shape[0] + 1))
        self._pattern = (self.columns[self._lower], pointers)
        self._solver: Any = None

    def solve(self, name: str, values: Array, rhs: Array) -> Array:
        """Factorise a new matrix, and solve with it.

        Args:
            name: that of the matrix, for errors.
            values: its entries, in the order of the pattern's `data`.
            rhs: a numpy vector.

        Returns:
            The solution.

        Raises:
            ValueError: if the matrix is singular.
        """
        count_solves()
        upper = scipy.sparse.csc_array((values[self._lower], *self._pattern), (len(rhs),) * 2)
        if self._solver is not None and rhs.any():
            # An update does not report a zero pivot, so check the solution's backward error.
            self._solver.update(upper, upper=True)
            found = self.again(rhs)
            terms = values * found[self.columns]
            residuals = np.add.reduceat(terms, self._starts) - rhs
            sizes = np.add.reduceat(np.abs(terms), self._starts) + np.abs(rhs)
            if (np.abs(residuals) <= _BACKWARD_ERROR * sizes).all():
                return found
        try:
            self._solver = qdldl.Solver(upper, upper=True)
        except (ValueError, RuntimeError):
            self._solver = None
            raise SingularMatrixError(f"{name} is singular") from None
        return self.again(rhs)

    def again(self, rhs: Array) -> Array:
        """Solve with the last matrix.

        Args:
            rhs: a numpy vector.

        Returns:
            The solution.
        """
        return np.asarray(self._solver.solve(rhs))


def without_pivoting(matrix: Any) -> Any:
    """LDLᵀ of a symmetric matrix, or None if a pivot loses the sign of its diagonal entry.

    In two dimensions qdldl takes half the time of SuperLU, and has wheels everywhere. It has no
    supernodes, so the wide cuts of three dimensions take dense fronts.
    """
    diagonal = matrix.diagonal()
    count_solves()
    try:
        if diagonal.all() and suits_fronts(matrix):
            return FrontSolves(matrix)
        solver = qdldl.Solver(scipy.sparse.triu(matrix, format="csc"), upper=True)
    except (ValueError, RuntimeError):
        return None
    _, pivots, order = solver.factors()
    return solver if (np.sign(pivots) == np.sign(diagonal[order])).all() else None


def symmetric_factorization(matrix: Any, *, reused: bool = False) -> Factorization | None:
    """`without_pivoting` as a `Factorization`, or None if it fails."""
    if (solver := without_pivoting(matrix)) is None:
        return None
    remake: Any = partial(symmetric_factorization, matrix, reused=reused)
    return Factorization(solver, matrix.shape[0], remake, positive_definite=True, reused=reused)


def factorize(name: str, matrix: Any, *, reused: bool = False) -> Factorization:
    """Factorise a sparse matrix: by LDLᵀ if it is real, symmetric and positive definite, and else
    by pivoted LU.

    Args:
        name: that of the matrix, for errors.
        matrix: a square scipy matrix.
        reused: whether it will solve hundreds of vectors, for which a further set-up pays.

    Returns:
        An object whose `solve` takes a numpy vector, or a matrix of columns, real or complex.

    Raises:
        ValueError: if the matrix is singular.
    """
    is_complex = np.iscomplexobj(matrix)
    matrix = scipy.sparse.csc_array(matrix, dtype=complex if is_complex else float)
    remake = partial(factorize, name, matrix, reused=reused)
    if not is_complex and (matrix.diagonal() > 0).all() and is_symmetric(matrix):
        found = symmetric_factorization(matrix, reused=reused)
        if found is not None:
            return found
    else:
        count_solves()
    try:
        solver = _pivoted(matrix) if matrix.diagonal().all() else _Balanced(matrix)
        return Factorization(
            solver, matrix.shape[0], remake, positive_definite=False, is_complex=is_complex
        )
    except RuntimeError:
        raise SingularMatrixError(
            f"{name} is singular; check that boundary conditions are applied"
        ) from None


def _pivoted(matrix: Any) -> Any:
    """LU with an ordering for a symmetric pattern, which halves the fill of a mesh's matrix.
    SuperLU's wide panels and padded supernodes would spend that gain.

    That ordering counts on diagonal pivots, and without them the factors are nearly dense. So a
    weak diagonal gets SuperLU's own ordering, which allows for any pivots.
    """
    largest = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
    if (np.abs(matrix.diagonal()) < _STRONG_DIAGONAL * largest).any():
        return scipy.sparse.linalg.splu(matrix)
    return scipy.sparse.linalg.splu(
        matrix,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=_DIAGONAL_PIVOT,
        relax=1,
        panel_size=4,
        options={"SymmetricMode": True},
    )


def determinant_sign(matrix: Any) -> int:
    """That of a sparse matrix: 1, −1, or 0 if it is singular."""
    count_solves()
    try:
        factors = scipy.sparse.linalg.splu(matrix.tocsc())
    except RuntimeError:
        return 0
    size, flips = matrix.shape[0], int((factors.U.diagonal() < 0).sum())
    for order in (factors.perm_r, factors.perm_c):
        permutation = scipy.sparse.csr_array((np.ones(size), (np.arange(size), order)))
        flips += size - scipy.sparse.csgraph.connected_components(permutation, directed=False)[0]
    return 1 - 2 * (flips % 2)
