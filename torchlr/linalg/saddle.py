"""Solves with [[K + shift · M, Cᵀ], [C, 0]], as in Stokes flow."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchlr.linalg.factorization import (
    factorize,
    is_symmetric,
    symmetric_factorization,
)
from torchlr.linalg.factors import Factor, Inverse, as_matrix
from torchlr.linalg.inverses import is_large, spatial_inverse
from torchlr.linalg.krylov import gmres

_REGULARIZATION = 1e-9
_INNER_RTOL = 1e-4
_INNER_STEPS = 50


def saddle_inverse(stiffness: Any, mass: Any, shift: float, constraint: Any, method: str) -> Factor:
    """Invert the saddle-point matrix [[stiffness + shift · mass, Cᵀ], [C, 0]].

    Args:
        stiffness, mass, shift: two scipy matrices, and a number.
        constraint: the matrix C, or None for the first block alone.
        method: "direct", "multigrid" for an inner iteration, or "auto".

    Returns:
        A `Factor`.
    """
    A = scipy.sparse.csr_array(stiffness + shift * mass)
    if constraint is None:
        return spatial_inverse("the state operator", A, method)
    if method == "multigrid" or (method == "auto" and A.shape[0] > 5 * 10**5 and is_large(A)):
        return _Commutator(A, stiffness, mass, shift, constraint)
    # A tiny negative block makes the matrix quasi-definite, so that LDLᵀ needs no pivoting. The
    # ordering then eliminates bubbles first, as static condensation would.
    corner = scipy.sparse.diags_array(-_REGULARIZATION * (constraint**2 @ (1 / A.diagonal())))
    matrix = scipy.sparse.block_array([[A, constraint.T], [constraint, corner]], format="csc")
    found = symmetric_factorization(matrix) if is_symmetric(A) else None
    return Inverse(found or factorize("the constrained state operator", matrix))


class _Commutator(Factor):
    """GMRES with a block-triangular preconditioner, and Cahouet and Chabard's Schur complement.

    The gradient nearly commutes with K + shift · M. So the complement's inverse is that of the
    pressure's mass matrix over the viscosity, plus `shift` times that of its Laplacian. Both are
    taken from C and the diagonals of K and M.
    """

    def __init__(self, A: Any, stiffness: Any, mass: Any, shift: float, C: Any) -> None:
        self._velocity = spatial_inverse("the state operator", A, "multigrid")
        laplacian = C @ scipy.sparse.diags_array(1 / mass.diagonal()) @ C.T
        # The term on the diagonal pins the constant, if no boundary does.
        laplacian += scipy.sparse.diags_array(1e-10 * laplacian.diagonal())
        self._laplacian = spatial_inverse("the constraint's Laplacian", laplacian, "multigrid")
        self._mass = torch.from_numpy(C**2 @ (1 / stiffness.diagonal()))[:, None]
        self._matrix = as_matrix("the system", scipy.sparse.block_array([[A, C.T], [C, None]]))
        self._constraint = as_matrix("constraint", C)
        self._shift = shift
        self.shape = self._matrix.shape
        diagonal = np.append(A.diagonal(), C**2 @ (1 / A.diagonal()))
        self._scale = torch.from_numpy(diagonal).sqrt()[:, None]

    @property
    def T(self) -> Factor:
        return self

    def __matmul__(self, matrix: Tensor) -> Tensor:
        columns = (matrix / self._scale).split(1, dim=1)
        return torch.cat([self._solve(column) for column in columns], dim=1)

    def _solve(self, column: Tensor) -> Tensor:
        solved, _ = gmres(
            lambda v: self._matrix @ v / self._scale,
            column,
            error=_INNER_RTOL * float(column.norm()),
            steps=_INNER_STEPS,
            precondition=lambda v: self._precondition(v * self._scale),
        )
        return solved

    def _precondition(self, column: Tensor) -> Tensor:
        velocity = self._velocity @ column[: self._velocity.shape[0]]
        rest = self._constraint @ velocity - column[len(velocity) :]
        return torch.cat([velocity, rest / self._mass + self._shift * (self._laplacian @ rest)])
