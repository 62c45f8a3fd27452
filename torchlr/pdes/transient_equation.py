"""M x′ = A x + f with uncertain parameters, as checked data with exact trajectories."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor

from torchlr.errors import ModelError
from torchlr.linalg.arrays import Array, as_vector, to_numpy
from torchlr.linalg.boundaries import equilibration, lag_warnings
from torchlr.linalg.exponential import BlowUp, trajectory
from torchlr.linalg.factorization import is_symmetric, symmetric_factorization
from torchlr.linalg.factors import as_square
from torchlr.linalg.propagation import Signal
from torchlr.linalg.signals import separated
from torchlr.models.state_equation import checked_field, parametric_operator
from torchlr.operators.operator import Operator
from torchlr.parameters.families import Affine, Family, column
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.joint import Parameters
from torchlr.parameters.parametric import Parametric
from torchlr.sampling.samples import Samples
from torchlr.tensors.interface import LowRankTensor

# The errors of an exact trajectory and of the source, as shares of the tolerance.
_EXACT, _SOURCE = 2e-2, 1e-3
_ZERO = 1e-14  # A column's sum counts as zero if it is this share of its entries.


class TransientEquation:
    """Args:
        given: the arguments A, x0, source and mass of `evolve`.

    Attributes:
        families: A, x0, and the source unless that depends on time.
        loads, signal: if it does, its few vectors. And the factors in time of either.
        nominal, scales: A at the centre, and factors that even out its rows and its columns.
        rtol: the error of an exact trajectory.
        start: x0, unless it depends on the parameters.
    """

    def __init__(
        self, parameters: Parameters, given: Mapping[str, Any], times: Array, rtol: float
    ) -> None:
        self.law, self.times, self.rtol = ParameterGrid(parameters), times, _EXACT * rtol
        operator = parametric_operator("A", given["A"], parameters, allow_complex=True)
        self.size, self._source = operator.shape[0], given["source"]
        self.mass = _checked_mass(given["mass"], self.size)
        self.families = [operator._as_matrices("A"), self._vectors("x0", given["x0"])]
        self.nominal = self.families[0].matrix(self.law._centre)
        self.scales = equilibration(self.mass / (times[-1] - times[0]) + abs(self.nominal))
        self.start = None if isinstance(given["x0"], Parametric) else self._first_state()
        self.loads, self.has_source = np.zeros((0, self.size)), self._source is not None
        self.signal = Signal((times[0], times[-1]), [np.ones((1, int(self.has_source)))])
        if callable(self._source) and not isinstance(self._source, Parametric | LowRankTensor):
            # In the state's units, a boundary penalty hides no other entry.
            units = np.multiply(*self.scales)
            loads, self.signal = separated(
                lambda t: units * self._source_at(t), times, _SOURCE * rtol
            )
            self.loads = loads / units
        elif self.has_source:
            self.families.append(self._vectors("source", self._source))

    def exact(self, point: Tensor, times: Array) -> Array:
        """A row for the state at each time."""
        operator, *vectors = self.families
        start, *loads = (to_numpy(family.vectors(point[None])) for family in vectors)
        matrix, rows = operator.matrix(point), loads[0] if loads else self.loads
        try:
            return trajectory(matrix, self.mass, start[0], rows, self.signal, times, self.rtol)
        except BlowUp as error:
            error.add_note(f"at the point {self.law.distributions._place(point)}")
            raise

    def keeps_total(self, points: Tensor) -> bool:
        """Whether ⟨1, M x⟩ stays as it is at these points."""
        matrices = map(self.families[0].matrix, points)
        sums = (np.abs(A.sum(0)) <= _ZERO * abs(A).sum(0) for A in matrices)
        return not self.has_source and all(map(np.all, sums))

    def lag_warnings(self, rtol: float, seed: int) -> list[str]:
        """Those of rows that may be meant as boundary values."""
        points = Samples(self.law, 2, seed, "boundary", continuous=True).points
        matrices = list(map(self.families[0].matrix, points))

        def states() -> Array:
            return np.array([self.exact(point, self.times) for point in points])

        return lag_warnings(matrices, self.mass, states, self.times, rtol)

    def _first_state(self) -> Tensor:
        return self.families[1].vectors(self.law._centre[None])[0]

    def _vectors(self, name: str, value: Any) -> Family:
        field = checked_field(name, value, self.size, None, allow_complex=True)
        if isinstance(field, Parametric):
            return field._family
        assert isinstance(field, Tensor)
        return Affine.constant(column(to_numpy(field)))

    def _source_at(self, time: float) -> Array:
        name = f"source({time:g})"
        try:
            value = self._source(time)
        except Exception as error:
            raise ModelError(f"{name} raised {error!r}") from error
        if isinstance(value, int | float):
            value = np.full(self.size, value)
        if isinstance(value, Parametric | LowRankTensor):
            raise TypeError(
                f"{name} must be a plain vector: with a Parametric, a source depends either on the "
                "time or on the parameters"
            )
        vector = to_numpy(as_vector(name, value, self.size, allow_complex=True))
        return vector.astype(np.result_type(vector, float))


def _checked_mass(mass: Any, size: int) -> Any:
    if mass is None:
        return scipy.sparse.eye_array(size, format="csr")
    if isinstance(mass, Operator):
        raise TypeError("mass is an Operator, and cannot go with a Parametric: give its matrix")
    found = scipy.sparse.csr_array(as_square("mass", mass, allow_complex=True).to_scipy())
    if found.shape[0] != size:
        raise ValueError(f"mass has shape {found.shape}, but A has {size} rows")
    real = found
    if np.iscomplexobj(found):
        real = scipy.sparse.block_array([[found.real, -found.imag], [found.imag, found.real]])
    if not is_symmetric(real):
        raise ValueError("mass must be Hermitian and positive definite, and it is not Hermitian")
    if real.diagonal().min() <= 0 or symmetric_factorization(scipy.sparse.csc_array(real)) is None:
        cause = "mass must be positive definite, and it is not"
        if real.diagonal().min() == 0:
            cause += ". Fix boundary values by a penalty, not by zeros in the mass"
        raise ValueError(cause)
    return found
