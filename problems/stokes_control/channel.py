"""Mini elements on a channel with a porous inclusion."""

from typing import Any

import numpy as np
import scipy.sparse
import skfem
import torch
from numpy.typing import NDArray
from skfem.models import laplace, mass

from torchlr.toolkit.linalg import saddle_inverse

Array = NDArray[np.float64]

# Steps of iterative refinement, since the factorised system is slightly regularised.
_REFINEMENTS = 3


class Channel:
    """The flow enters at x₁ = 0 with the profile x₂ (1 − x₂), leaves freely at x₁ = 1, and sticks
    to all other walls, also on their edges. Velocities list their free unknowns, one component
    after another; `inflow` holds the fixed values of the first.
    """

    def __init__(self, dimension: int, cells: int, porosity: float) -> None:
        ticks = np.linspace(0, 1, cells + 1)
        if dimension == 2:
            self.mesh = skfem.MeshTri.init_tensor(ticks, ticks)
            elements = (skfem.ElementTriMini(), skfem.ElementTriP1())
            center = [0.5, 0.5]
            radius = 0.15
        else:
            self.mesh = skfem.MeshTet.init_tensor(ticks, ticks, np.linspace(0, 5, 2 * cells + 1))
            elements = (skfem.ElementTetMini(), skfem.ElementTetP1())
            center = [0.5, 0.5, 2.5]
            radius = 0.1
        basis = skfem.Basis(self.mesh, elements[0], intorder=2 * dimension + 2)
        pressure = basis.with_element(elements[1])
        x = self.mesh.p
        walls = ((x[1:] == 0) | (x[1:] == x[1:].max(1, keepdims=True))).any(0)
        self._free = np.setdiff1d(np.arange(basis.N), np.flatnonzero(walls | (x[0] == 0)))
        self._inflow = np.zeros(basis.N)
        self._inflow[: len(walls)] = x[1] * (1 - x[1]) * (x[0] == 0) * ~walls

        def inside(w: Any) -> Any:
            return sum((w.x[k] - c) ** 2 for k, c in enumerate(center)) <= radius**2

        drag = skfem.BilinearForm(lambda u, v, w: porosity * inside(w) * u * v)
        self.mass, _ = self._restricted(mass.assemble(basis))
        self.viscous, self.viscous_load = self._restricted(laplace.assemble(basis))
        self.drag, self.drag_load = self._restricted(drag.assemble(basis))
        forms = [skfem.BilinearForm(lambda u, q, w, k=k: -u.grad[k] * q) for k in range(dimension)]
        parts = [scipy.sparse.csr_array(form.assemble(basis, pressure)) for form in forms]
        self.divergence = scipy.sparse.hstack([part[:, self._free] for part in parts], format="csr")
        self.divergence_load: Array = -parts[0] @ self._inflow

    def steady(self, viscosity: float) -> tuple[Array, Array]:
        """The velocity and the pressure without noise or control."""
        A, C = viscosity * self.viscous + self.drag, self.divergence
        load = viscosity * self.viscous_load + self.drag_load
        matrix = scipy.sparse.block_array([[A, C.T], [C, None]], format="csr")
        rhs = np.append(load, self.divergence_load)
        inverse, found = saddle_inverse(A, self.mass, 0.0, C, "direct"), np.zeros(len(rhs))
        for _ in range(_REFINEMENTS):
            found += inverse.times(torch.from_numpy(rhs - matrix @ found)).numpy()
        return found[: len(load)], found[len(load) :]

    def at_vertices(self, values: Any, *, inflow: bool = False) -> Array:
        """A velocity as vertices × components."""
        result = np.zeros((self.mesh.dim(), len(self._inflow)))
        result[0] = self._inflow * inflow
        result[:, self._free] = np.asarray(values).reshape(len(result), -1)
        return result[:, : self.mesh.nvertices].T

    def _restricted(self, matrix: Any) -> tuple[Any, Array]:
        """A scalar form's matrix on the free unknowns of all components, and the inflow's load."""
        rows = scipy.sparse.csr_array(matrix)[self._free]
        load = np.pad(-rows @ self._inflow, (0, (self.mesh.dim() - 1) * len(self._free)))
        return scipy.sparse.block_diag([rows[:, self._free]] * self.mesh.dim(), format="csr"), load
