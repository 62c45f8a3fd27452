"""A model that is given by its state equation."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchlr.linalg.arrays import as_real
from torchlr.linalg.factors import Matrix
from torchlr.models.full_solves import FullSolves
from torchlr.models.model import Model
from torchlr.models.state_equation import StateEquation, selection
from torchlr.operators.operator import Operator
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.parametric import Parametric


class EquationModel(Model):
    """The cost ½ (C y − target)ᵀ mass (C y − target) of the state y that zeroes the residual

        operator y + nonlinearity(y) − control_matrix u − load,

    where C is the `observation`, or the identity. Constraints on the model's state bound C y. If
    their bounds have an entry for each unknown, they bound y itself.

    With `steps`, a solution's control is m × steps. The `Model` has it as one vector, in which the
    steps count fastest, and so have constraints on the control. Bounds on the state hold at each
    step, or are such a vector too.

    It is a `Model` with an adjoint. "reduced-basis" and "full-space" also use the equation itself.

    Args:
        operator: a `Parametric`, for results under the law of its parameters. Or an `Operator` on
            tensors of shape (n, *grid.shape), which is diagonal in the parameters. Between the
            nodes, what `grid.operator` or a random field made is exact. Any other is interpolated,
            and then no result under the law converges.
        grid: for an `Operator`, the `ParameterGrid` of the parameters.
        control_matrix: n × m, from the control to the load.
        mass: the mass matrix of C y, which gives the norm of the misfit. With an `observation`, it
            is the identity by default.
        control_mass: the m × m mass matrix of the control, symmetric and positive definite.
        target: the desired C y. It is a vector or, if it depends on the parameters, a `Parametric`
            or a tensor on the grid.
        bounds: (lower, upper) for the control. Each is a number, a vector of size m, or None.
        load: a further load, given like `target`. By default none.
        nonlinearity: None, or a function that works entry by entry. It gets a row for each state,
            so it may have a factor for each unknown.
        start: the first control. By default zero.
        observation: a q × n matrix of sensors, or the vector of one goal functional.
        steps, duration, initial, capacity: for a control over time, as in `LinearControl`.

    >>> K = lr.Parametric([scipy.stats.uniform(1, 1)], None, [[[1.0]]])
    >>> one = {"control_matrix": [1.0], "mass": [1.0], "control_mass": [1.0], "target": [1.0]}
    >>> problem = lr.RiskControl(model=lr.EquationModel(operator=K, **one), risk=lr.Expectation())
    >>> round(float(lr.minimize(problem).x), 1)  # 2 log 2
    1.4
    """

    def __init__(
        self,
        *,
        operator: Operator | Parametric,
        grid: ParameterGrid | None = None,
        control_matrix: Any,
        mass: Any = None,
        control_mass: Any,
        target: Any,
        bounds: tuple[Any, Any] | None = None,
        load: Any = None,
        nonlinearity: Callable[[Tensor], Tensor] | None = None,
        start: Any = None,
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
            nonlinearity=nonlinearity,
        )
        self.operator: Any = equation.operator
        self.target: Any = equation.target
        self.load: Any = equation.load
        self.control_matrix, self.observation, self.mass = equation.spatial
        self.nonlinearity, self.steps = nonlinearity, equation.steps and equation.steps.count
        self._time_steps, self._initial = equation.steps, equation.initial
        self._bounded: Matrix | None = None
        zero = equation.like.new_zeros(equation.control_matrix.shape[1])
        if start is not None and equation.steps is not None:
            start = equation.steps.control("start", start, self.control_matrix.shape[1])
        _, control_mass, lower, upper = equation.control_data(control_mass, bounds)
        if start is not None and as_real("start", start).numel() != len(zero):
            raise ValueError(
                f"start must have {len(zero)} entries, one for each column of control_matrix"
            )
        super().__init__(
            self._cost,
            equation.grid.distributions if equation.continuous else equation.grid,
            start=zero if start is None else start,
            bounds=(lower, upper),
            control_mass=control_mass,
            adjoint=self._solved,
        )

    def linearized(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate the nonlinearity.

        Args:
            y: an array of states. If the nonlinearity has nodal factors, the unknowns are last.

        Returns:
            The nonlinearity and its derivative, at each entry of y.
        """
        assert self._equation.nonlinearity is not None
        return self._equation.nonlinearity.linearized(y)

    def _for_all_steps(self, values: Tensor) -> Tensor:
        spatial = (self.mass.shape[0], self.operator.shape[0])
        whole = len(values) == 1 or len(values) not in spatial
        return values if whole else values.repeat_interleave(self.steps or 1)

    def _with_state(self, sizes: Iterable[int]) -> Model:
        equation, found = self._equation, copy.copy(self)
        found._bounded, size = equation.observation, equation.size
        if found._bounded is None or (size in set(sizes) - {1, found._bounded.shape[0]}):
            found._bounded = selection(torch.arange(size, device="cpu"), size)
        found.function, found._adjoint = found._cost, found._solved
        return found

    def _cost(self, controls: Tensor, points: Tensor) -> Any:
        return self._solved(controls, points)[0]

    def _solved(self, controls: Tensor, points: Tensor) -> tuple[Any, Callable[[Any], Tensor]]:
        # Only the adjoints of bounded values need a factorisation a second time.
        solves = FullSolves(self._equation, keep=self._bounded is not None)
        return exact_run(solves, self._equation.control_matrix, self._bounded, controls, points)


def exact_run(
    solves: FullSolves,
    actuators: Matrix,
    bounded: Matrix | None,
    controls: Tensor,
    points: Tensor,
    guesses: Tensor | None = None,
) -> tuple[Any, Callable[[Any], Tensor]]:
    """The result and the `vjp` of a `Model`'s adjoint, for the values `bounded` @ y if any."""
    costs, states, adjoints = solves(controls, points, guesses=guesses)
    if bounded is None:
        return costs, lambda weights: (actuators.T @ (adjoints.T * weights)).T

    def vjp(weights: tuple[Tensor, Tensor]) -> Tensor:
        total = weights[0][:, None] * adjoints
        if weights[1].any():
            forces = (bounded.T @ weights[1].T).T
            total += solves(controls, points, guesses=states, forces=forces).adjoints
        return (actuators.T @ total.T).T

    return (costs, (bounded @ states.T).T), vjp
