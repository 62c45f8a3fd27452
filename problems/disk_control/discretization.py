"""Linear finite elements on (−1, 1)², with one stiffness matrix for each disk and radius."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import skfem
from numpy.typing import NDArray
from skfem.models import laplace, mass

Array = NDArray[np.float64]


class Discretization:
    """The matrices on a square mesh. The state lives on its interior nodes, the control on all."""

    def __init__(self, cells: int) -> None:
        ticks = np.linspace(-1, 1, cells + 1)
        # scikit-fem cuts each square from its lower left to its upper right corner.
        self.mesh = skfem.MeshTri.init_tensor(ticks, ticks)
        self.spacing = 2 / cells
        basis = skfem.Basis(self.mesh, skfem.ElementTriP1())
        self.interior = basis.complement_dofs(basis.get_dofs())
        self._elements = laplace.elemental(basis).tolocal()  # triangles × 3 × 3
        self._numbers = np.full(self.mesh.nvertices, -1)
        self._numbers[self.interior] = np.arange(len(self.interior))
        self._centroids = self.mesh.p[:, self.mesh.t].mean(1)
        full_mass = scipy.sparse.csr_array(mass.assemble(basis))
        self.control_matrix = full_mass[self.interior]
        self.mass = self.control_matrix[:, self.interior]
        self.lumped_mass: Array = full_mass.sum(1)

    def laplacian(self) -> Any:
        return self._stiffness(np.arange(self.mesh.nelements), np.ones(self.mesh.nelements))

    def disks(self, center: Array, radii: Sequence[float]) -> list[Any]:
        """For each radius, the stiffness matrix of the disk's smoothed indicator function."""
        band = self.spacing / np.sqrt(2)
        distances = np.hypot(*(self._centroids - center[:, None]))
        near = np.flatnonzero(distances < max(radii) + 2 * self.spacing)
        points, weights = skfem.quadrature.get_quadrature(skfem.refdom.RefTri, 19)
        corners = self.mesh.p[:, self.mesh.t[:, near]] - center[:, None, None]
        barycentric = np.vstack([1 - points.sum(0), points])
        at_points = np.hypot(*np.einsum("xct,cq->xtq", corners, barycentric))
        indicators = [_smoothstep((radius - at_points) / band + 0.5) for radius in radii]
        return [self._stiffness(near, np.average(i, axis=1, weights=weights)) for i in indicators]

    def on_all_nodes(self, values: Any) -> Array:
        """Extend values on the interior nodes by zero."""
        result = np.zeros(self.mesh.nvertices)
        result[self.interior] = values
        return result

    def _stiffness(self, triangles: NDArray[np.intp], coefficient: Array) -> Any:
        nodes = self._numbers[self.mesh.t[:, triangles].T]
        rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
        values = coefficient[:, None, None] * self._elements[triangles]
        # Right triangles do not couple the ends of their hypotenuse, up to rounding errors.
        coupled = np.abs(self._elements[triangles]) > 1e-10
        keep = (rows >= 0) & (columns >= 0) & coupled & (values != 0)
        size = len(self.interior)
        return scipy.sparse.csr_array((values[keep], (rows[keep], columns[keep])), (size, size))


def _smoothstep(t: Array) -> Array:
    """The polynomial of degree 9 that rises from 0 to 1 with four flat derivatives at each end."""
    t = t.clip(0, 1)
    return t**5 * (126 + t * (-420 + t * (540 + t * (-315 + t * 70))))
