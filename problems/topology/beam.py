"""Half of the MBB beam, in plane stress, on bilinear elements of size 1."""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse
import skfem
import torch
from numpy.typing import NDArray
from skfem.models.elasticity import linear_elasticity
from torch import Tensor

import torchlr as lr
from torchlr.toolkit.linalg import conjugate_gradients

Array = NDArray[np.float64]

_VOID = 1e-9  # The modulus of an empty cell, which keeps the stiffness matrix regular.
_ASPECT = 4
_RTOL = 1e-6  # The tolerance of conjugate gradients, in the energy norm.
# More steps of conjugate gradients than this would take longer than a factorisation.
_MOST_STEPS = 8


class Beam:
    """The left edge is the plane of symmetry, with a unit load at its top. The right end rests on a
    roller. Nodes and cells are numbered column by column, so the stiffness has a narrow band."""

    def __init__(
        self, cells: int, parameters: int, sigma: float, poisson: float, filter: float
    ) -> None:
        self._shape = (_ASPECT * cells, cells)
        mesh = skfem.MeshQuad.init_tensor(*(np.arange(n + 1.0) for n in self._shape))
        basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
        self.points: Array = mesh.p[:, mesh.t].mean(1).T
        form = linear_elasticity(poisson / (1 - poisson**2), 1 / (2 + 2 * poisson))
        self._element = form.elemental(basis.with_elements(np.array([0]))).tolocal()[0]
        self._dofs = np.ascontiguousarray(basis.element_dofs.T, np.intp)
        x, y = mesh.p
        across, down = basis.nodal_dofs
        self._fixed = np.append(across[x == 0], down[(x == x.max()) & (y == 0)])
        self._load = np.zeros(basis.N)
        self._load[down[(x == 0) & (y == y.max())]] = -1

        # Build the map from the cells' moduli to the stiffness's lower band, in LAPACK's layout.
        rows, columns = np.broadcast_arrays(self._dofs[:, :, None], self._dofs[:, None])
        kept = (rows >= columns) & ~np.isin(rows, self._fixed) & ~np.isin(columns, self._fixed)
        self._width = int((rows - columns).max()) + 1
        places = columns * self._width + rows - columns
        self._places, slots = np.unique(places[kept], return_inverse=True)
        values = np.broadcast_to(self._element, kept.shape)[kept]
        self._assembly = scipy.sparse.csr_array((values, (slots, kept.nonzero()[0])))
        free = np.flatnonzero(~np.isin(self._dofs, self._fixed))
        self._scatter = scipy.sparse.csr_array(
            (np.ones(len(free)), (self._dofs.ravel()[free], free)), (basis.N, self._dofs.size)
        )

        field = lr.KarhunenLoeve(
            self.points, "gaussian", length=cells, std=sigma, terms=parameters, landmarks=1024
        )
        self.modes = field.modes.numpy()
        if np.abs(self.modes).sum(1).max() >= 1 - _VOID:
            raise ValueError(f"sigma={sigma} lets Young's modulus turn negative")
        along, upward = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in self._shape)
        self._symbol = 1 + filter * (along[:, None] + upward)

    def filtered(self, rows: Array) -> Array:
        """(I − δ Δ)⁻¹ with natural boundary conditions, which cosines diagonalise."""
        spectra = scipy.fft.dctn(rows.reshape(-1, *self._shape), axes=(1, 2))
        return np.asarray(scipy.fft.idctn(spectra / self._symbol, axes=(1, 2)).reshape(rows.shape))

    def compliances(
        self, designs: Tensor, points: Tensor
    ) -> tuple[Array, Callable[[Tensor], Array]]:
        """The compliances and their gradients, in the form that `Model` takes as `adjoint`.

        The problem is self-adjoint, so one solve gives both.
        """
        densities = self.filtered(designs.numpy()).clip(0)
        solids = 1 - _VOID + points.numpy() @ self.modes.T
        displacements = self._displacements(_VOID + densities**3 * solids)
        local = np.take(displacements, self._dofs, axis=1)
        values = np.einsum("si,i->s", displacements, self._load)
        energies = np.einsum("sei,sei->se", local @ self._element, local)

        def gradients(weights: Tensor) -> Array:
            slopes = self.filtered(-3 * densities**2 * solids * energies)
            return np.asarray(weights.numpy()[:, None] * slopes)

        return values, gradients

    def _displacements(self, moduli: Array) -> Array:
        """The displacements for each row of moduli.

        The rows differ little, so the Cholesky factor of the first preconditions the others.
        """
        factor = self._factor(moduli[0])
        first = _backward(factor, _forward(factor, self._load[None]))
        if len(moduli) == 1:
            return first
        changes = (moduli[1:] - moduli[0])[:, :, None]

        def added(rows: Array) -> Tensor:
            """L⁻¹ times the forces that the changes of the moduli add."""
            local = (np.take(rows, self._dofs, axis=1) @ self._element) * changes
            forces = np.array([self._scatter @ row.ravel() for row in local])
            return torch.from_numpy(_forward(factor, forces))

        found, converged = conjugate_gradients(
            lambda rows: rows + added(_backward(factor, rows.numpy())),
            -added(first),
            None,
            error=_RTOL * float((first * self._load).sum() * len(changes)) ** 0.5,
            steps=_MOST_STEPS,
        )
        if converged:
            return np.vstack([first, first + _backward(factor, found.numpy())])
        return np.vstack([first, *(self._displacements(row[None]) for row in moduli[1:])])

    def _factor(self, moduli: Array) -> Array:
        """The lower Cholesky factor of the stiffness matrix, in LAPACK's banded storage."""
        band = np.zeros((len(self._load), self._width))
        band.ravel()[self._places] = self._assembly @ moduli
        band[self._fixed, 0] = 1
        return np.asarray(
            scipy.linalg.cholesky_banded(band.T, overwrite_ab=True, lower=True, check_finite=False)
        )


def _forward(factor: Array, rows: Array) -> Array:
    return np.asarray(scipy.linalg.lapack.dtbtrs(factor, rows.T, uplo="L")[0].T)


def _backward(factor: Array, rows: Array) -> Array:
    return np.asarray(scipy.linalg.lapack.dtbtrs(factor, rows.T, uplo="L", trans="T")[0].T)
