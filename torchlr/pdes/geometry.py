"""The norm of a PDE's states, and test functions with which a projection is stable.

If the symmetric part X of the nominal matrix K is definite, it is the norm, and Galerkin's method
is stable. For any other matrix, X is a definite relative of it, and the test functions of a basis V
are K⁻ᵀ X V. That is Galerkin's method for the equation preconditioned by K, whose operator is near
the identity. It does not depend on how the rows are scaled, as by a boundary penalty.
"""

from typing import Any

import numpy as np
import scipy.sparse

from torchlr.linalg.arrays import Array
from torchlr.linalg.boundaries import boundary_rows
from torchlr.linalg.factorization import (
    Factorization,
    factorize,
    is_symmetric,
    symmetric_factorization,
)

_SHIFT_GROWTH = 8.0  # The factor between the shifts that are tried. Each takes a factorisation.


class Geometry:
    """Attributes:
    matrix, inverse: K, and its factorisation.
    inner: X.
    """

    def __init__(self, name: str, matrix: Any) -> None:
        self.matrix = matrix = scipy.sparse.csr_array(matrix)
        self.inverse = factorize(name, matrix, reused=True)
        self.inner, self._galerkin = _elliptic_part(matrix)
        if self._galerkin and is_symmetric(matrix) and self.inverse.positive_definite:
            return
        self.inner, self._riesz, shifted = _made_definite(self.inner)
        self._galerkin = self._galerkin and not shifted

    def tests(self, basis: Array) -> Array:
        """The test functions of a basis, in which adjoints are sought."""
        return basis if self._galerkin else self.inverse.solve(self.inner @ basis, transpose=True)

    def partners(self, adjoints: Array) -> Array:
        """The columns that a basis needs, to have these among its test functions."""
        return adjoints if self._galerkin else self._riesz.solve(self.matrix.T @ adjoints)


def _elliptic_part(matrix: Any) -> tuple[Any, bool]:
    """A symmetric matrix with a positive diagonal, and whether it is the whole symmetric part.

    Unknowns whose diagonal has the other sign or is zero, as a pressure's, are parted from the
    rest, and get the diagonal of their Schur complement. Boundary values get a usual diagonal.
    """
    diagonal = matrix.diagonal()
    fixed = boundary_rows(matrix)
    signs = np.where(fixed, 0, np.sign(diagonal))
    main = signs == (1 if signs.sum() >= 0 else -1)
    sizes = abs(matrix)
    inverses = np.divide(1, np.abs(diagonal), out=np.zeros(len(main)), where=main)
    added = np.where(main | fixed, 0, sizes.multiply(sizes.T) @ inverses)
    usual = np.median(np.abs(diagonal[main])) if main.any() else 1.0
    added[fixed | ((added == 0) & (diagonal == 0))] = usual
    entries = scipy.sparse.coo_array(matrix)
    rows, columns = entries.coords
    values = entries.data * signs[rows] * (signs[rows] == signs[columns])
    blocks = scipy.sparse.csr_array((values, (rows, columns)), matrix.shape)
    found = scipy.sparse.csr_array((blocks + blocks.T) / 2 + scipy.sparse.diags_array(added))
    found.eliminate_zeros()
    return found, bool(main.all())


def _made_definite(matrix: Any) -> tuple[Any, Factorization, bool]:
    """The matrix, with a small multiple of its diagonal added if it needs that; the factorisation;
    and whether it did. For Helmholtz's equation, that turns the sign of the mass term."""
    diagonal, shift = scipy.sparse.diags_array(matrix.diagonal()), 0.0
    while (found := symmetric_factorization(matrix + shift * diagonal, reused=True)) is None:
        shift = _SHIFT_GROWTH * (shift or 1 / matrix.shape[0])
    if not shift:
        return matrix, found, False
    # Twice the shift keeps it well away from being singular.
    matrix = scipy.sparse.csr_array(matrix + 2 * shift * diagonal)
    return matrix, factorize("the inner product", matrix, reused=True), True
