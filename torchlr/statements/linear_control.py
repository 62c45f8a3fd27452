"""Optimal control of a linear equation with uncertain coefficients."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchlr import checks
from torchlr.models.state_equation import StateEquation
from torchlr.operators.operator import Operator
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.parametric import Parametric


class LinearControl:
    """Find one control u that is best on average over all values of the parameters:

        minimise    ½ E[(C y − target)ᵀ mass (C y − target)] + ½ regularization · uᵀ control_mass u
        subject to  operator y = control_matrix u + load,  lower ≤ u ≤ upper,

    where C is the `observation`, or the identity.

    With `steps`, the equation is capacity ∂y/∂t + operator y = control_matrix u + load on
    (0, `duration`], by implicit Euler, and the cost is integrated by the trapezoidal rule from the
    end of the first step to that of the last, as in `GalerkinControl`. The control is then
    m × steps, and `target`, `load` and each bound may have a column for each step too.

    Args:
        operator: a `Parametric`, for the mean under the law of its parameters. Or an `Operator` on
            tensors of shape (n, *grid.shape), which is diagonal in the parameters.
        grid: for an `Operator`, the `ParameterGrid` of the parameters.
        control_matrix: n × m. Like the two mass matrices, it may be dense, sparse or a 1-D
            diagonal.
        mass: that of C y, symmetric and positive semidefinite. With an `observation`, it is the
            identity by default.
        control_mass: the m × m mass matrix of the control, symmetric and positive definite.
        target, load: a vector or, if it depends on the parameters, a `Parametric` or a tensor on
            the grid.
        observation: a q × n matrix of sensors, or the vector of one goal functional.
        regularization: the weight of the control's cost.
        bounds: (lower, upper). Each is a number, a vector of size m, or None; entries may be
            infinite.
        steps: the number of time steps, or None for a steady problem.
        duration, initial: the length of the time interval, and the state at its start. That is zero
            by default, and may depend on the parameters as `load` may.
        capacity: n × n, symmetric and positive semidefinite. By default it is `mass`, which then
            weighs an `observation` only if it has its size.

    Raises:
        ValueError: if the shapes do not fit, or the bounds are crossed.
    """

    default_solver = "semismooth-newton"

    def __init__(
        self,
        *,
        operator: Operator | Parametric,
        grid: ParameterGrid | None = None,
        control_matrix: Any,
        mass: Any = None,
        control_mass: Any,
        target: Any,
        regularization: float,
        bounds: tuple[Any, Any] | None = None,
        load: Any = None,
        observation: Any = None,
        steps: int | None = None,
        duration: float = 1.0,
        initial: Any = None,
        capacity: Any = None,
    ) -> None:
        self._equation = equation = StateEquation(
            operator=operator,
            grid=grid,
            control_matrix=control_matrix,
            mass=mass,
            target=target,
            load=load,
            observation=observation,
            steps=steps,
            duration=duration,
            initial=initial,
            capacity=capacity,
        )
        self.operator: Any = equation.operator
        self.grid: Any = grid
        self.control_matrix, self.observation, self.mass = equation.spatial
        self.control_mass, _, self.lower, self.upper = equation.control_data(control_mass, bounds)
        self.target: Any = equation.target
        self.load: Any = equation.load
        self.regularization = checks.number("regularization", regularization)
        time = equation.steps
        self.steps, self.duration = time and time.count, time.duration if time else duration
        self.capacity = time and time.capacity
        self.initial: Any = equation.initial
        if time is not None:
            self.default_solver = "reduced-basis"

    def _on(self, grid: ParameterGrid, converted: Callable[[str, Any], Any]) -> "LinearControl":
        """The problem on a grid, with each `Parametric` argument `converted` by its name."""
        kept = ("control_matrix", "mass", "control_mass", "regularization", "observation")
        return LinearControl(
            **{
                name: converted(name, getattr(self, name))
                for name in ("operator", "target", "load")
            },
            **{name: getattr(self, name) for name in kept},
            grid=grid,
            bounds=(self.lower, self.upper),
        )

    @property
    def _like(self) -> Tensor:
        return self._equation.like

    def __repr__(self) -> str:
        return f"LinearControl(state shape {self._equation.shape}, {len(self.lower)} controls)"
