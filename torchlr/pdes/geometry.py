"""The norm of a PDE's states, and test functions with which a projection is stable.

If the symmetric part X of the nominal matrix K is definite, it is the norm, and Galerkin's method
is stable. For any other matrix, X is a definite relative of it, and the test functions of a basis V
are K⁻ᵀ X V. That is Galerkin's method for the equation preconditioned by K, whose operator is near
the identity. It does not depend on how the rows are scaled, as by a boundary penalty.
"""

from typing import Any, NamedTuple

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
from torchlr.models.time_steps import TimeSteps

_SHIFT_GROWTH = 8.0  # The factor between the shifts that are tried. Each takes a factorisation.


class Geometry:
    """Attributes:
    matrix, inverse: K, and what solves with it.
    inner: X.
    spatial: the matrix that was factorised.
    """

    def __init__(self, name: str, matrix: Any) -> None:
        self.matrix = self.spatial = matrix = scipy.sparse.csr_array(matrix)
        factors = factorize(name, matrix, reused=True)
        self.inverse: Factorization | _Marcher = factors
        self.inner, self._galerkin = _elliptic_part(matrix)
        if self._galerkin and is_symmetric(matrix) and factors.positive_definite:
            return
        self.inner, self._riesz, shifted = _made_definite(self.inner)
        self._galerkin = self._galerkin and not shifted

    def tests(self, basis: Array) -> Array:
        """The test functions of a basis, in which adjoints are sought."""
        return basis if self._galerkin else self.inverse.solve(self.inner @ basis, transpose=True)

    def partners(self, adjoints: Array) -> Array:
        """The columns that a basis needs, to have these among its test functions."""
        if self._galerkin:
            return adjoints
        forces = self.matrix.T @ adjoints
        return self._riesz.solve(forces.reshape(self._riesz.size, -1)).reshape(forces.shape)


class GeometryInTime(Geometry):
    """That of all steps at once. The norm is the spatial one at each step, and implicit Euler only
    adds to the symmetric part. So Galerkin's method is stable where it is for a steady equation."""

    def __init__(self, name: str, matrix: Any, steps: TimeSteps) -> None:
        self.matrix = steps.at_each(matrix) + steps.derivative
        self.spatial = scipy.sparse.csr_array(matrix + steps.carried)
        self.inverse = _Marcher(steps, factorize(name, self.spatial, reused=True))
        inner, whole = _elliptic_part(slowest := matrix + steps.carried / steps.count)
        inner, self._riesz, shifted = _made_definite(inner)
        self.inner = steps.at_each(inner)
        self._galerkin = whole and not shifted and slowest.diagonal().min() > 0


class _Marcher(NamedTuple):
    steps: TimeSteps
    factors: Factorization

    def solve(self, rhs: Array, *, transpose: bool = False) -> Array:
        def step(_: int, rows: Array) -> Array:
            return self.factors.solve(np.ascontiguousarray(rows.T), transpose=transpose).T

        found = self.steps.marched(step, rhs.reshape(len(rhs), -1).T, transpose)
        return found.T.reshape(rhs.shape)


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
