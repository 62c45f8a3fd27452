"""Inverses of a spatial matrix that may be approximate, as factors."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from torch import Tensor

from torchlr import checks
from torchlr.linalg.arrays import Array
from torchlr.linalg.dissection import widest_cut
from torchlr.linalg.factorization import Factorization, factorize, is_symmetric
from torchlr.linalg.factors import Diagonal, Factor, Inverse, Matrix

METHODS = ("auto", "direct", "multigrid")
# A factorisation costs about the cube of the widest cut through the mesh, so "auto" takes multigrid
# above this width. It is that of a square of a million nodes, or a cube of some 50,000.
_WIDEST_CUT = 1000
_DOMINANCE = 1.01  # Leaves room for the errors of assembly and quadrature.


def spatial_inverse(name: str, matrix: Any, method: str, *, reused: bool = True) -> Factor:
    """Invert a spatial matrix, exactly or by one V-cycle of multigrid.

    Args:
        name: that of the matrix, for errors.
        matrix: a square scipy matrix.
        method: "direct", "multigrid", or "auto", which chooses by its size. Multigrid needs a real
            matrix.
        reused: whether to set it up for blocks of vectors.

    Returns:
        A `Factor`.

    Raises:
        ValueError: if the matrix is singular, or does not suit multigrid.
    """
    return Inverse(approximate_inverse(name, matrix, method, reused=reused))


def approximate_inverse(
    name: str, matrix: Any, method: str, *, reused: bool = True
) -> Factorization:
    """A factorisation, or one V-cycle of algebraic multigrid. Both keep a matrix's symmetry."""
    checks.choice("spatial solver", method, METHODS)
    matrix = scipy.sparse.csr_array(matrix)
    if np.iscomplexobj(matrix):
        if method == "multigrid":
            raise ValueError(f'multigrid needs a real matrix, and {name} is complex: use "direct"')
    elif method == "multigrid" or (method == "auto" and is_large(matrix)):
        diagonal, symmetric = matrix.diagonal(), is_symmetric(matrix)
        one_sign = (diagonal > 0).all() or (diagonal < 0).all()
        if one_sign and (symmetric or _is_like_diffusion(matrix)):
            remake = partial(approximate_inverse, name, matrix, "multigrid")
            definite = symmetric and diagonal[0] > 0
            return Factorization(_VCycle(matrix), len(diagonal), remake, positive_definite=definite)
        if method == "multigrid":
            raise ValueError(
                f"multigrid needs {name} to be symmetric and definite, or diagonally dominant"
            )
    return factorize(name, matrix, reused=reused)


def _is_like_diffusion(matrix: Any) -> bool:
    """Whether it is diagonally dominant, or symmetric but for the rows of boundary values."""
    diagonal, sums = np.abs(matrix.diagonal()), abs(matrix).sum(1)
    inner = np.flatnonzero(sums > diagonal)
    return bool((sums <= 2 * _DOMINANCE * diagonal).all()) or is_symmetric(matrix[inner][:, inner])


def is_large(matrix: Any) -> bool:
    """Whether the mesh is too wide for a factorisation to be the first choice."""
    return bool(matrix.shape[0] >= 30 * _WIDEST_CUT and widest_cut(matrix) > _WIDEST_CUT)


class _VCycle:
    def __init__(self, matrix: Any) -> None:
        import pyamg  # Slow to import.

        self._matrix, self._sign = matrix, np.sign(matrix.diagonal()[0])
        # Classical coarsening, since smoothed aggregation draws from numpy's global generator.
        indices = (matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))
        given = scipy.sparse.csr_matrix((self._sign * matrix.data, *indices), matrix.shape)
        self._cycle = pyamg.ruge_stuben_solver(given).aspreconditioner()
        self.solve(np.ones(matrix.shape[0]))  # pyamg sets up its coarsest level on first use.

    @cached_property
    def _transposed(self) -> "_VCycle":
        return _VCycle(self._matrix.T.tocsr())

    def solve(self, rhs: Array, transposition: str = "N") -> Array:
        if transposition == "T":
            return self._transposed.solve(rhs)
        return np.asarray(self._sign * (self._cycle @ rhs))


class Chebyshev(Factor):
    """Jacobi's iteration with Chebyshev's weights.

    It is a fixed polynomial in the matrix, and so linear and symmetric (Wathen and Rees, "Chebyshev
    semi-iteration in preconditioning for problems including the mass matrix").
    """

    def __init__(self, name: str, matrix: Matrix, steps: int) -> None:
        if not matrix.symmetric or not (matrix.diagonal > 0).all():
            raise ValueError(f"{name} must be symmetric and positive definite")
        self._matrix = matrix
        self._steps = steps
        self.shape = matrix.shape
        self._jacobi = Diagonal(1 / matrix.diagonal)
        roots = matrix.diagonal.rsqrt().numpy()
        sparse = matrix.to_scipy()
        # The upper end of the spectrum is Gershgorin's bound, which is safe. The lower end may be
        # an estimate: below it the polynomial stays positive, and only converges more slowly.
        self._upper = float((abs(sparse) @ roots * roots).max())
        least = _least_ritz_value(sparse, roots, self._upper)
        self._lower = min(least, 0.99 * self._upper)
        if self._lower <= 0:
            raise ValueError(f"{name} must be symmetric and positive definite")

    @property
    def T(self) -> Factor:
        return self

    def __matmul__(self, matrix: Tensor) -> Tensor:
        center, radius = (self._upper + self._lower) / 2, (self._upper - self._lower) / 2
        ratio = radius / center
        x = step = self._jacobi @ matrix / center
        for _ in range(self._steps - 1):
            previous, ratio = ratio, 1 / (2 * center / radius - ratio)
            correction = (self._jacobi @ (matrix - self._matrix @ x)).mul(2 * ratio / radius)
            step = correction.add(step, alpha=ratio * previous)
            x = x + step
        return x


def _least_ritz_value(matrix: Any, roots: Array, upper: float) -> float:
    """Estimate the least eigenvalue of diag(roots) A diag(roots), on a small Krylov space.

    `upper` bounds its eigenvalues from above.
    """
    start = np.cos(np.arange(len(roots), dtype=float) ** 2)
    basis = [start / np.linalg.norm(start)]
    for _ in range(min(20, len(roots) - 1)):
        image = 4 / upper * roots * (matrix @ (roots * basis[-1])) - 2 * basis[-1]
        basis.append(image - (basis[-2] if len(basis) > 1 else 0))
    space = np.linalg.qr(np.array(basis).T).Q * roots[:, None]
    return float(np.linalg.eigvalsh(space.T @ (matrix @ space))[0])
