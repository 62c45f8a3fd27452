"""The quadratic problems of single values of the parameters."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchlr import SparseControl
from torchlr.toolkit import as_tensor, fibres
from torchlr.toolkit.linalg import Array, conjugate_gradients, factorize, fibre_systems, to_numpy

# The size of the cache of factorisations. A larger one takes memory, and saves time where many
# points share a matrix.
_KEPT_FACTORIZATIONS = 64
# The tolerance of the reduced solves. The cross would take a larger error for noise.
_REDUCED_RTOL = 1e-11


class QuadraticProblems:
    """Solves the quadratic problems in which the control u costs ½ Σ areas · u² / `compliances`.

    The unknowns are the state y and the force on the control, v = −Bᵀ A⁻ᵀ M (y − target) / areas,
    with u = compliances · v. Unlike u, v is nowhere tiny, so a cross finds all its entries alike.
    Values of the parameters that share their matrix share its factorisation.
    """

    def __init__(self, problem: SparseControl, compliances: Tensor, *, reduced: bool) -> None:
        self._systems, self._reduced = fibre_systems(problem.operator), reduced
        self._B = scipy.sparse.csr_array(problem.control_matrix.to_scipy())
        self._M = scipy.sparse.csr_array(problem.mass.to_scipy())
        self._areas = to_numpy(problem.sparsity.areas)[:, None]
        self._compliances = to_numpy(compliances)[:, None]
        shape = problem.operator.shape
        self._fields = [as_tensor(f, shape) for f in (problem.target, problem.load)]
        self._factors: OrderedDict[bytes, Any] = OrderedDict()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_factors": OrderedDict()}

    def __call__(self, indices: Tensor) -> Tensor:
        """y and v, in one row for each index."""
        return self._solved(indices, *(to_numpy(fibres(f, indices)).T for f in self._fields))

    def responses(self, indices: Tensor, controls: Tensor) -> Tensor:
        """The change of v when these controls are added to the optimal ones, which then adapt."""
        loads = self._B @ to_numpy(controls).T
        return self._solved(indices, 0 * loads, loads)[:, len(loads) :]

    def _solved(self, indices: Tensor, targets: Array, loads: Array) -> Tensor:
        found, n = np.empty((len(loads) + len(self._areas), len(indices))), len(loads)
        for columns, factors in self._groups(indices):
            solve = self._by_control if self._reduced else self._by_state_and_adjoint
            found[:n, columns], adjoints = solve(factors, targets[:, columns], loads[:, columns])
            found[n:, columns] = -(self._B.T @ adjoints) / self._areas
        return torch.from_numpy(found.T)

    def _groups(self, indices: Tensor) -> Iterator[tuple[Any, Any]]:
        each = self._systems.coefficients(indices.numpy())
        distinct, which = np.unique(each, axis=0, return_inverse=True)
        for k, coefficients in enumerate(distinct):
            if (key := coefficients.tobytes()) not in self._factors:
                A = self._systems.matrix(coefficients)
                if not self._reduced:
                    corner = self._B * (self._compliances / self._areas).T @ self._B.T
                    A = scipy.sparse.block_array([[self._M, -A.T], [-A, -corner]])
                self._factors[key] = factorize("the operator", A)
            self._factors.move_to_end(key)
            if len(self._factors) > _KEPT_FACTORIZATIONS:
                self._factors.popitem(last=False)
            yield which == k, self._factors[key]

    def _by_state_and_adjoint(self, kkt: Any, targets: Array, loads: Array) -> list[Array]:
        """Solve for the state and the adjoint in the full space, as in §2.4 of the paper."""
        return np.split(kkt.solve(np.vstack([self._M @ targets, -loads])), 2)

    def _by_control(self, A: Any, targets: Array, loads: Array) -> list[Array]:
        """Solve in the reduced space by conjugate gradients, as in §2.5 of the paper."""
        roots = np.sqrt(self._compliances / self._areas)

        def solved(scaled: Array, share: float) -> list[Array]:
            y = A.solve(self._B @ (roots * scaled) + share * loads)
            return [y, A.solve(self._M @ (y - share * targets), transpose=True)]

        def gradient(rows: Tensor, share: float = 0.0) -> Tensor:
            return rows + torch.from_numpy(roots * (self._B.T @ solved(rows.numpy().T, share)[1])).T

        rhs = -gradient(
            torch.zeros(loads.shape[1], len(roots), dtype=torch.float64, device="cpu"), 1.0
        )
        error, steps = _REDUCED_RTOL * float(rhs.norm()), 1000 + 10 * len(roots)
        found, done = conjugate_gradients(gradient, rhs, None, error=error, steps=steps)
        if not done:
            raise ValueError('the reduced problem is too badly conditioned: use space="full"')
        return solved(found.numpy().T, 1.0)
