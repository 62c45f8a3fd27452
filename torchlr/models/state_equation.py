"""The equation of a controlled PDE and the cost of its state, as checked data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchlr import checks
from torchlr.linalg.arrays import as_real, to_numpy
from torchlr.linalg.factors import Dense, Diagonal, Matrix, as_matrix, as_square
from torchlr.models import fields
from torchlr.models.nonlinearity import Nonlinearity
from torchlr.models.time_steps import TimeSteps
from torchlr.operators.fibres import check_decoupled
from torchlr.operators.merging import merged_tensor
from torchlr.operators.operator import Operator, check_operator
from torchlr.parameters import between
from torchlr.parameters.families import Affine, Family, column
from torchlr.parameters.grid import ParameterGrid, check_grid
from torchlr.parameters.parametric import Parametric, common_parameters
from torchlr.tensors.interface import LowRankTensor

Field = Tensor | LowRankTensor | Parametric


class Matrices(NamedTuple):
    control_matrix: Matrix
    observation: Matrix | None
    mass: Matrix

    def over(self, steps: TimeSteps | None) -> "Matrices":
        """Those of all steps at once."""
        if steps is None:
            return self

        def at_each(matrix: Matrix) -> Matrix:
            return as_matrix("a matrix", steps.at_each(matrix.to_scipy()))

        observation = None if self.observation is None else at_each(self.observation)
        return Matrices(at_each(self.control_matrix), observation, steps.integrated(self.mass))


class StateEquation:
    """operator y + nonlinearity(y) = control_matrix u + load, whose state y has the cost

        ½ (observation y − target)ᵀ mass (observation y − target).

    Args:
        allow_complex: whether the operator and the load may be complex, under a law. Only the state
            then has a meaning.

    Attributes:
        continuous: whether the parameters were given by their law, in a `Parametric`.
        grid: the caller's, or else the default one of that law.
        operator, load, target, initial, spatial: as the caller gave them.
        steps: the `TimeSteps`, or None for a steady equation.
        size, control_matrix, observation, mass: for the states and controls of all steps at once.
        like: an array with the dtype and the device of the results. The fields are kept on the CPU,
            where sparse systems are solved.
    """

    def __init__(
        self,
        *,
        operator: Any,
        grid: Any,
        control_matrix: Any,
        mass: Any,
        target: Any,
        load: Any,
        observation: Any = None,
        nonlinearity: Callable[[Tensor], Tensor] | None = None,
        steps: int | None = None,
        duration: float = 1.0,
        initial: Any = None,
        capacity: Any = None,
        allow_complex: bool = False,
    ) -> None:
        given = {"operator": operator, "load": load, "target": target, "initial": initial}
        fixed = {"control_matrix": control_matrix, "observation": observation, "capacity": capacity}
        for name, value in fixed.items():
            if isinstance(value, Parametric):
                raise TypeError(
                    f"{name} cannot be Parametric: only operator, load, target and initial can"
                )
        self.operator, self.grid, self.continuous = checked_operator(given, grid, allow_complex)
        size = self.operator.shape[0]
        control_matrix = fields.control_matrix(control_matrix, size)
        observation = None if observation is None else _observation(observation, size)
        observed = size if observation is None else observation.shape[0]
        if mass is None and observation is None:
            raise TypeError("mass is needed, unless there is an observation")
        if steps is None and (initial is not None or capacity is not None):
            raise ValueError(f"{'capacity' if initial is None else 'initial'} needs steps")
        if steps is None and duration != 1:
            raise ValueError("duration needs steps")
        if steps is not None and capacity is None:
            mass, capacity = _mass_and_capacity(mass, size, observed)
        mass = np.ones(observed) if mass is None else _at_least_a_vector("mass", mass)
        mass = fields.mass_matrix("mass", mass, observed, definite=False)
        self.spatial = Matrices(control_matrix, observation, mass)
        self.steps, self.initial = None, None
        if steps is not None:
            capacity, initial = (
                np.full(size, value) if isinstance(value, int | float) else value
                for value in (capacity, initial)
            )
            capacity = fields.mass_matrix("capacity", capacity, size, definite=False)
            self.steps = TimeSteps(steps, duration, capacity)
            self.initial = None if initial is None else self._field("initial", initial, size)
        self.control_matrix, self.observation, self.mass = self.spatial.over(self.steps)
        self.size = self.control_matrix.shape[0]
        target = target if observation is None else _at_least_a_vector("target", target)
        self.target = self._course("target", target, observed)
        load = np.zeros(size) if load is None else load
        self.load = self._course("load", load, size, allow_complex)
        self.like = _like(self.target, control_matrix)
        self.target, self.load, self.initial = map(_on_cpu, (self.target, self.load, self.initial))
        self.nonlinearity = None
        if nonlinearity is not None:
            self.nonlinearity = Nonlinearity(nonlinearity, size, self.size // size)
        self._families: tuple[Family, Family, Family] | None = None

    @classmethod
    def without_cost(cls, operator: Any, grid: Any, load: Any, **more: Any) -> "StateEquation":
        """An equation that is only solved. Its one control does nothing, and it has no cost."""
        size, observation = operator.shape[0], more.get("observation")
        zeros = np.zeros(size if observation is None else _observation(observation, size).shape[0])
        none = {"control_matrix": scipy.sparse.csr_array((size, 1)), "target": zeros, "mass": zeros}
        return cls(operator=operator, grid=grid, load=load, **none, **more)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the state, with any steps, and the nodes of any grid."""
        steps, nodes = (self.steps.count,) if self.steps else (), self.grid.shape
        return (self.operator.shape[0], *steps, *(() if self.continuous else nodes))

    @property
    def families(self) -> tuple[Family, Family, Family]:
        """The spatial operator, the load and the target, at any values of the parameters."""
        if self._families is None or _is_trainable(self.operator):
            if isinstance(self.operator, Parametric):
                matrices = self.operator._as_matrices("operator")
            else:
                matrices = between.of_operator(self.operator, self.grid)
            load, target = self._vectors(self.load), self._vectors(self.target)
            if (steps := self.steps) is not None:
                load = steps.vectors(load, self.operator.shape[0])
                target = steps.vectors(target, self.spatial.mass.shape[0])
                if self.initial is not None:
                    load = steps.loads(load, self._vectors(self.initial))
            self._families = matrices, load, target
        return self._families

    def control_data(self, mass: Any, bounds: Any) -> tuple[Matrix, Matrix, Tensor, Tensor]:
        """Check the control's mass and bounds. Returns the mass of one step and of all, and flat
        lower and upper bounds."""
        size = self.spatial.control_matrix.shape[1]
        mass = fields.mass_matrix("control_mass", mass, size, definite=True)
        if (steps := self.steps) is None:
            return mass, mass, *fields.bounds(bounds, size)
        bounds = steps.bounds(fields.pair(bounds), size)
        return mass, steps.integrated(mass), *fields.bounds(bounds, size * steps.count)

    @property
    def interpolated(self) -> str | None:
        """The name of an argument that is known only at the nodes of the grid, if there is one."""
        pairs = zip(("operator", "load", "target"), self.families, strict=True)
        return next((name for name, family in pairs if not family.exact), None)

    def initial_states(self, points: Tensor) -> Tensor:
        """A row for the state at time 0 at each point."""
        if self.initial is None:
            return points.new_zeros(len(points), self.operator.shape[0])
        return self._vectors(self.initial).vectors(points)

    def observed(self, states: Tensor) -> Tensor:
        """A row of observations for each row of states."""
        return states if self.observation is None else (self.observation @ states.T).T

    def forces(self, weights: Tensor) -> Tensor:
        """The transpose of `observed`."""
        return weights if self.observation is None else (self.observation.T @ weights.T).T

    def misfit(self, states: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The cost of each row of states, and its gradient."""
        errors = self.observed(states) - targets
        weighted = (self.mass @ errors.T).T
        return (errors * weighted).sum(1) / 2, self.forces(weighted)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_families": None}

    def _field(self, name: str, value: Any, size: int, allow_complex: bool = False) -> Field:
        nodes = None if self.continuous else self.grid.shape
        return checked_field(name, value, size, nodes, allow_complex=allow_complex)

    def _course(self, name: str, value: Any, size: int, allow_complex: bool = False) -> Field:
        """A field, which may have a column for each step."""
        if (steps := self.steps) is None:
            return self._field(name, value, size, allow_complex)
        if isinstance(value, Parametric):
            varies = value.shape == (size, steps.count)[size == 1 :]
            return value if varies else self._field(name, value, size)
        if not isinstance(value, LowRankTensor):
            return steps.flat(name, value, size).view(size, -1)
        if self.continuous or value.ndim <= 1 + len(self.grid.shape):
            return self._field(name, value, size)
        return fields.field(name, value, (size, steps.count, *self.grid.shape))

    def _vectors(self, field: Field) -> Family:
        if isinstance(field, Parametric):
            return field._family
        if isinstance(field, LowRankTensor):
            physical = field.ndim - len(self.grid.shape)
            return between.of_tensor(merged_tensor(field, 2) if physical > 1 else field, self.grid)
        return Affine.constant(column(to_numpy(field)))


def _like(target: Field, control_matrix: Matrix) -> Tensor:
    if isinstance(target, Parametric):
        return torch.empty(0, dtype=torch.float64, device=control_matrix.values.device)
    return fields.sample_of(target).new_empty(0)


def _on_cpu(field: Any) -> Any:
    return field.to("cpu") if isinstance(field, Tensor | LowRankTensor) else field


def checked_operator(
    given: dict[str, Any], grid: Any, allow_complex: bool = False
) -> tuple[Operator | Parametric, ParameterGrid, bool]:
    """Check the operator among the `given` arguments. Also return a grid, and whether the
    parameters have their continuous law, as they do if any argument is `Parametric`."""
    operator, parameters = given["operator"], common_parameters(given, allow_complex=allow_complex)
    if parameters is None:
        if isinstance(operator, Operator) and grid is None:
            raise TypeError("grid is needed, unless the operator is Parametric")
        check_grid(grid, check_operator("operator", operator).shape)
        check_decoupled("operator", operator)
        return operator, grid, False
    if grid is not None:
        raise ValueError(
            "a Parametric holds under the law of its parameters, so give no grid with it. For the "
            "problem on a grid, use grid.operator and tensors"
        )
    return parametric_operator("operator", operator, parameters), ParameterGrid(parameters), True


def parametric_operator(
    name: str, operator: Any, parameters: Any, *, allow_complex: bool = False
) -> Parametric:
    """Check an operator that goes with a `Parametric`. It may be a plain matrix."""
    if isinstance(operator, Operator):
        raise TypeError(f"{name} is on a grid, and cannot go with a Parametric: make it one too")
    if not isinstance(operator, Parametric):
        matrix = as_square(name, operator, allow_complex=allow_complex)
        operator = Parametric(parameters, matrix.to_scipy())
    operator._as_matrices(name)
    return operator  # type: ignore[no-any-return]


def checked_field(
    name: str, value: Any, size: int, nodes: tuple[int, ...] | None, *, allow_complex: bool = False
) -> Field:
    """Check a vector that may depend on the parameters, which have so many `nodes` or else a
    law."""
    if isinstance(value, Parametric):
        value._as_vectors(name, size)
        return value
    if nodes is None and isinstance(value, LowRankTensor):
        raise TypeError(f"{name} is on a grid, and cannot go with a Parametric: make it one too")
    return fields.field(name, value, (size, *(nodes or ())), allow_complex=allow_complex)


def _observation(value: Any, size: int) -> Matrix:
    if not (scipy.sparse.issparse(value) or isinstance(value, Matrix)):
        dense = not isinstance(value, Tensor) or value.layout == torch.strided
        if dense and (array := as_real("observation", value)).ndim == 1:
            value = Dense(array.detach().clone()[None])
    found = as_matrix("observation", value)
    if found.shape[1] != size:
        raise ValueError(
            f"observation has shape {found.shape}, but needs {size} columns, one for each spatial "
            f"unknown{checks.transposed(found.shape, 1, size)}"
        )
    return found


def _mass_and_capacity(mass: Any, size: int, observed: int) -> tuple[Any, Any]:
    """Without a capacity, the mass is that. It weighs the misfit too, if it has its size."""
    mass = None if mass is None else as_square("mass", _at_least_a_vector("mass", mass))
    if mass is None or (observed != size and mass.shape[0] != size):
        raise TypeError(
            f"with steps and an observation, give the {size} × {size} matrix of the derivative in "
            "time as capacity"
        )
    return mass if observed == size else None, mass


def _at_least_a_vector(name: str, value: Any) -> Any:
    is_number = isinstance(value, int | float) or getattr(value, "ndim", None) == 0
    return as_real(name, value)[None] if is_number else value


def _is_trainable(operator: Operator | Parametric) -> bool:
    """Whether its values may be changed in place."""
    return isinstance(operator, Operator) and operator._requires_grad()


def selection(entries: Tensor, size: int) -> Matrix:
    """The matrix that picks these entries of a vector."""
    if len(entries) == size:
        return Diagonal(torch.ones(size, dtype=torch.float64, device="cpu"))
    return as_matrix("entries", scipy.sparse.eye_array(size, format="csr")[entries.numpy()])
