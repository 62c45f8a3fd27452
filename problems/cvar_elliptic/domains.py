"""The two models, on linear elements. The state is on all nodes, and its target is 1."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.stats
import skfem
import torch
from skfem.models import laplace, mass
from torch import Tensor

import torchlr as lr


class Line:
    """An affine coefficient of uniform variables, and a source on the cells of the middle half."""

    triangles = None

    def __init__(
        self, cells: int, parameters: int, nodes: int, mean: float, sigma: float, length: float
    ) -> None:
        if cells % 4 or parameters > cells:
            raise ValueError(f"cells must be a multiple of 4, and at least parameters; got {cells}")
        self._cells, self._mean = cells, mean
        self.points = (torch.arange(cells, dtype=torch.float64, device="cpu") + 0.5) / cells
        self.law = scipy.stats.uniform(-(3**0.5), 2 * 3**0.5)
        self._grid = lr.ParameterGrid([self.law] * parameters, nodes=nodes)
        self._field = lr.KarhunenLoeve(
            self.points, "gaussian", length=2**0.5 * length, std=sigma, terms=parameters
        )
        if 3**0.5 * self._field.modes.abs().sum(1).max() >= mean:
            raise ValueError(f"sigma={sigma} lets the coefficient turn negative")
        self._control_mass = np.full(cells // 2, 1 / cells)

    def black_box(self) -> lr.Model:
        masses = self._control_mass
        return lr.Model(self._misfit, self._grid, start=0 * masses, control_mass=masses)

    def equation(self) -> lr.EquationModel:
        mesh = skfem.MeshLine(np.linspace(0, 1, self._cells + 1))
        basis = skfem.Basis(mesh, skfem.ElementLineP1())
        of_cells = skfem.asm(mass, basis.with_element(skfem.ElementLineP0()), basis).tocsc()
        quarter = self._cells // 4
        sources = of_cells[:, quarter:-quarter]
        coefficient = self._field.affine(self._grid, mean=self._mean)
        return _equation(basis, coefficient, self._grid, sources, self._control_mass)

    def source(self, controls: Tensor) -> Tensor:
        return torch.nn.functional.pad(controls, (self._cells // 4,) * 2)

    def _misfit(self, controls: Tensor, points: Tensor) -> Tensor:
        """The misfit, without a linear solve. In 1D, each cell's flux is the first cell's minus the
        load before it, and the first flux is such that the slopes sum to zero."""
        source = self.source(controls)
        resistance = 1 / (self._mean + points @ self._field.modes.T)
        spent = (source.cumsum(1) - source / 2) / self._cells
        first = (spent * resistance).sum(1, keepdim=True) / resistance.sum(1, keepdim=True)
        slopes = (first - spent) * resistance
        errors = torch.nn.functional.pad(slopes.cumsum(1), (1, 0)) / self._cells - 1
        left, right = errors[:, :-1], errors[:, 1:]
        return (left**2 + left * right + right**2).mean(1) / 6


class Square:
    """A log-normal coefficient, and a source on the nodes of the disk of radius ¼ at the centre."""

    def __init__(
        self, cells: int, parameters: int, nodes: int, mean: float, sigma: float, length: float
    ) -> None:
        mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
        self.points, self.triangles = mesh.p.T, mesh.t.T
        self.law = scipy.stats.norm()
        self._disk = np.hypot(*(mesh.p - 0.5)) <= 0.25
        basis = skfem.Basis(mesh, skfem.ElementTriP1())
        grid = lr.ParameterGrid([self.law] * parameters, nodes=nodes)
        centroids = mesh.p[:, mesh.t].mean(1).T
        field = lr.KarhunenLoeve(
            centroids, "gaussian", length=length, std=sigma, terms=parameters, landmarks=1024
        )
        coefficient = field.lognormal(grid, mean=np.log(mean), rtol=1e-4)
        # Weighting by the square roots of the quadrature weights spends less rank on unlikely
        # nodes, and still keeps the coefficient positive there.
        weights = {k: w.sqrt() for k, w in enumerate(grid.weights, start=1)}
        coefficient = coefficient.round(rtol=3e-4, weights=weights)
        sources = mass.assemble(basis).tocsc()[:, self._disk]
        self._model = _equation(basis, coefficient, grid, sources, sources[self._disk])

    def black_box(self) -> lr.Model:
        return self._model

    def equation(self) -> lr.EquationModel:
        return self._model

    def source(self, controls: Tensor) -> Tensor:
        disk = torch.from_numpy(self._disk)
        return controls.new_zeros(len(disk)).masked_scatter(disk, controls)


def _equation(
    basis: Any,
    coefficient: lr.LowRankTensor,
    grid: lr.ParameterGrid,
    sources: Any,
    control_mass: Any,
) -> lr.EquationModel:
    """The diffusion equation on all nodes, with rows of the identity for the boundary nodes."""
    form = skfem.BilinearForm(lambda u, v, w: w.coefficient * laplace.form(u, v, w))
    boundary = np.isin(np.arange(basis.N), basis.get_dofs().all()).astype(float)
    inner = scipy.sparse.diags_array(1 - boundary)

    def assemble(values: Any) -> Any:
        at_quadrature = np.outer(values, np.ones(basis.W.size))
        return inner @ form.assemble(basis, coefficient=at_quadrature) @ inner

    A = lr.StiffnessOperator(assemble, coefficient)
    return lr.EquationModel(
        operator=A + lr.KroneckerOperator([{0: boundary}], A.shape),
        grid=grid,
        control_matrix=inner @ sources,
        mass=mass.assemble(basis),
        control_mass=control_mass,
        target=np.ones(basis.N),
    )
