"""A state equation's exact solves, and its projection on the basis that they give."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchlr.errors import ModelError, SingularMatrixError
from torchlr.linalg.arrays import Array
from torchlr.linalg.boundaries import equilibration
from torchlr.linalg.factors import Matrix
from torchlr.linalg.streams import Stream
from torchlr.models.full_solves import FullSolves
from torchlr.models.state_equation import StateEquation
from torchlr.parameters.families import Affine, Family
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.interpolation import EmpiricalInterpolation
from torchlr.pdes.geometry import Geometry, GeometryInTime
from torchlr.pdes.projection import Batch, Projection
from torchlr.pdes.snapshots import Snapshots

_MOST_TERMS = 200  # A family of more terms is interpolated, as an assembled one is.
# A projected solve costs as much as a sparse one at this rank, times the unknowns to the power 0.4.
_MOST_RANK = 24


def affordable_rank(unknowns: int) -> float:
    return float(_MOST_RANK * unknowns**0.4)


class Interpolations:
    """A stand-in for each of some families that has no few terms of its own.

    Args:
        scales: for each, as `EmpiricalInterpolation` takes them.

    Attributes:
        families: the given ones, which now teach their stand-ins whatever they assemble.
    """

    def __init__(
        self,
        families: Sequence[Family],
        scales: Sequence[tuple[Array, Array]],
        grid: ParameterGrid,
        seed: int,
    ) -> None:
        self._fits = {
            k: EmpiricalInterpolation(family, grid, scales[k], Stream(seed, "matrices"))
            for k, family in enumerate(families)
            if not (isinstance(family, Affine) and family.count <= _MOST_TERMS)
        }
        self.families = [
            self._fits[k].family if k in self._fits else f for k, f in enumerate(families)
        ]

    @property
    def affine(self) -> list[Any]:
        return [self._fits[k].affine if k in self._fits else f for k, f in enumerate(self.families)]

    def refine(self, rtol: float, most: int, *, in_doubt: bool = False) -> None:
        for fit in self._fits.values():
            fit.refine(rtol, most, in_doubt=in_doubt)

    def edge_errors(self) -> list[Array]:
        return [fit.edge_errors() for fit in self._fits.values()]


class Reduction:
    """Args:
    control: that of the first snapshots.
    centre: the point whose operator is the nominal one.
    bounded: as for `Snapshots`.
    """

    def __init__(
        self,
        equation: StateEquation,
        control: Tensor,
        centre: Tensor,
        *,
        seed: int,
        bounded: Matrix | None = None,
        executor: Executor | None = None,
    ) -> None:
        self._equation = equation
        self._projection: Projection | None = None
        self.solves = FullSolves(equation, executor, keep=True)
        self.geometry = self._nominal(control, centre)
        (rows, columns), one = equilibration(self.geometry.spatial), np.ones(1)
        of_loads = np.repeat(rows * columns, equation.size // len(rows))
        scales = [(rows, columns), (of_loads, one), (np.ones(equation.mass.shape[0]), one)]
        self.interpolations = Interpolations(equation.families, scales, equation.grid, seed)
        self.solves.families = self.interpolations.families
        self.snapshots = Snapshots(self.solves, self.geometry, bounded, self.guessed)
        self.snapshots.move(control, None)
        self.projected_runs = 0

    @property
    def projection(self) -> Projection:
        assert self._projection is not None
        return self._projection

    def add(self, points: Tensor, weights: Tensor | None = None) -> float:
        """Solve at more points, and return the relative error with which the basis holds them."""
        basis = None if self._projection is None else self._projection.basis
        return self.snapshots.add(points, weights, basis)

    def project(self, rtol: float, others: Array | None = None) -> None:
        """Make the basis anew, from the snapshots and some `others`."""
        others = np.zeros((self._equation.size, 0)) if others is None else others
        basis, families = self.snapshots.basis(rtol, others), self.interpolations.affine
        self._projection = Projection(self._equation, families, self.geometry, basis, rtol)

    def batches(self, controls: Tensor, points: Tensor) -> Iterator[Batch]:
        projection = self.projection
        self.projected_runs += len(points)
        return (projection.solved(*part) for part in projection.batches(controls, points))

    def guessed(self, control: Tensor, points: Tensor) -> Tensor | None:
        """The states from which Newton's method starts."""
        if self._equation.nonlinearity is None or self._projection is None:
            return None
        states = torch.cat([batch.states for batch in self.batches(control, points)])
        return states.nan_to_num(0, 0, 0) @ self._projection.trial.T

    def _nominal(self, control: Tensor, centre: Tensor) -> Geometry:
        equation = self._equation
        name = f"the operator at the point {equation.grid.distributions._place(centre)}"
        matrix = equation.families[0].matrix(centre)
        if equation.nonlinearity is not None:
            _, slopes = equation.nonlinearity.linearized(self.solves(control, centre[None]).states)
            over_time = slopes.reshape(matrix.shape[0], -1).mean(1)
            matrix = matrix + scipy.sparse.diags_array(over_time.numpy())
        try:
            if equation.steps is None:
                return Geometry(name, matrix)
            return GeometryInTime(name, matrix, equation.steps)
        except SingularMatrixError as error:
            raise ModelError(str(error)) from None
