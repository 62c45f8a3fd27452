"""Optimal control with a random control, in a polynomial chaos."""

import copy
import math
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchlr import checks, limits
from torchlr.linalg.arrays import as_vector
from torchlr.linalg.boundaries import boundary_rows
from torchlr.linalg.factorization import pivot_sizes
from torchlr.linalg.factors import Diagonal, Matrix, as_matrix
from torchlr.linalg.truncation import Truncation
from torchlr.models import fields
from torchlr.models.time_steps import step_weights
from torchlr.operators.balancing import scaled
from torchlr.operators.operator import KroneckerOperator, Operator, check_operator
from torchlr.parameters.chaos import PolynomialChaos
from torchlr.registry import FORMATS
from torchlr.tensors.interface import LowRankTensor

_UNEVEN = 100.0  # Boundary rows within this factor of the others do no harm.


class GalerkinControl:
    """Find a control u that may depend on the parameters:

        minimise    ½ E‖y − target‖² + ½ std_weight ‖std(y)‖² + ½ regularization E‖u‖²
        subject to  operator y = control_matrix u + load,

    with the norms of `mass` and `control_mass`. The tensors have the shape (n, chaos.size).

    With `steps`, the equation is mass ∂y/∂t + operator y = control_matrix u + load on
    (0, `duration`], from `initial`, by implicit Euler. The cost is then integrated over time by the
    trapezoidal rule on the steps, and the tensors have the shape (n, steps, chaos.size).

    Args:
        operator: on tensors of shape (n, chaos.size), as from `chaos.operator`.
        chaos: the `PolynomialChaos` of the parameters.
        control_matrix: n × m, from the control to the load.
        mass, control_mass: n × n and m × m, both symmetric and positive definite.
        target, load: a vector of size n, or a tensor in the chaos basis, with or without time.
        regularization: the weight of the control's cost.
        std_weight: the weight of the state's variance.
        constraint: a pair (C, d), for C y = d at all times and parameters, as in incompressible
            flow. The equation then gains Cᵀ p, and the solution gives p as its `multiplier`.
        steps: the number of time steps, or None for a steady problem.
        duration, initial: the length of the time interval, and the state at its start, which is
            zero by default.
    """

    default_solver = "all-at-once"
    _rows: Tensor | None = None  # What the equation's rows are multiplied by, in a balanced copy.

    def __init__(
        self,
        *,
        operator: Operator,
        chaos: PolynomialChaos,
        control_matrix: Any,
        mass: Any,
        control_mass: Any,
        target: Any,
        regularization: float,
        std_weight: float = 0.0,
        load: Any = None,
        constraint: tuple[Any, Any] | None = None,
        steps: int | None = None,
        duration: float = 1.0,
        initial: Any = None,
    ) -> None:
        if not isinstance(chaos, PolynomialChaos):
            raise TypeError(f"chaos must be a PolynomialChaos, got {type(chaos).__name__}")
        self.operator = check_operator("operator", operator)
        self.chaos = chaos
        if operator.shape[1:] != (chaos.size,) or operator._tensor_terms:
            raise ValueError(
                f"operator must be a KroneckerOperator of shape (n, {chaos.size}), got {operator}"
            )
        size = operator.shape[0]
        self.control_matrix = fields.control_matrix(control_matrix, size)
        self.mass = fields.mass_matrix("mass", mass, size, definite=True)
        controls = self.control_matrix.shape[1]
        self.control_mass = fields.mass_matrix(
            "control_mass", control_mass, controls, definite=True
        )
        self.regularization = checks.number("regularization", regularization)
        self.std_weight = checks.number("std_weight", std_weight, allow_zero=True)
        self.steps = (
            None if steps is None else checks.integer("steps", steps, maximum=limits.TIME_STEPS)
        )
        self.duration = checks.number("duration", duration)
        self.shape = (size, chaos.size) if steps is None else (size, steps, chaos.size)
        if initial is not None and steps is None:
            raise ValueError("initial needs steps")
        self._initial = None if initial is None else _own_vector("initial", initial, size)
        self.constraint: Matrix | None = None
        if constraint is not None:
            if not isinstance(constraint, tuple | list) or len(constraint) != 2:
                raise TypeError("constraint must be a pair (matrix, vector)")
            self.constraint = matrix = as_matrix("constraint[0]", constraint[0])
            if matrix.shape[1] != size or matrix.shape[0] >= size:
                raise ValueError(
                    f"constraint[0] has shape {matrix.shape}, but needs {size} columns and fewer "
                    f"rows{checks.transposed(matrix.shape, 1, size)}"
                )
            self.constraint_values = _own_vector("constraint[1]", constraint[1], matrix.shape[0])
        self.target = self._field("target", target)
        self.load = self._field("load", np.zeros(size) if load is None else load)

    def __repr__(self) -> str:
        return f"GalerkinControl(state shape {self.shape})"

    @property
    def _like(self) -> Tensor:
        return fields.sample_of(self.target)

    def _field(self, name: str, value: Any) -> Tensor | LowRankTensor:
        steady = isinstance(value, LowRankTensor) and value.ndim == 2
        return fields.field(name, value, self.operator.shape if steady else self.shape)

    def as_tensor(self, value: Tensor | LowRankTensor, format: str) -> LowRankTensor:
        """Extend a value over time and the chaos.

        Args:
            value: a spatial vector, or a tensor with or without time.
            format: the name of the result's format.

        Returns:
            A float64 tensor of the state's shape.
        """
        x = value if isinstance(value, LowRankTensor) else self.chaos.constant(value)
        x = x.to("cpu", torch.float64)
        if x.ndim < len(self.shape):
            first, last = x._to_cores(Truncation())
            identity = torch.eye(len(last), dtype=last.dtype, device="cpu")
            constant = identity[:, None].expand(-1, self.shape[1], -1).contiguous()
            x = FORMATS.get("tt")._from_cores([first, constant, last], Truncation())
        return fields.as_tensor(x, self.shape, format)

    def source(self, format: str) -> LowRankTensor:
        """Build the right-hand side of the state equation, without the control.

        Args:
            format: the name of the result's format.

        Returns:
            The load, with the initial state in the first step.
        """
        load = self.as_tensor(self.load, format)
        if self._initial is None:
            return load
        start = self.mass @ self._initial.to("cpu", torch.float64)[:, None] / self.time_step
        start = start if self._rows is None else self._rows[:, None] * start
        units = [torch.eye(n, 1, device="cpu").double() for n in self.shape[1:]]
        return load + load._factors_like([start, *units])

    @property
    def time_step(self) -> float:
        """The length of one step."""
        return self.duration / (self.steps or 1)

    def equation(self) -> Operator:
        """Build the operator of the state equation.

        Returns:
            An `Operator` on all time steps at once.
        """
        if self.steps is None:
            return self.operator
        terms = [
            {2 * mode: factor for mode, factor in term.items()} for term in self.operator._terms
        ]
        difference = scipy.sparse.eye_array(self.steps) - scipy.sparse.eye_array(self.steps, k=-1)
        mass = self.mass if self._rows is None else _scaled_rows(self.mass, self._rows)
        terms.append({0: mass, 1: as_matrix("time", difference / self.time_step)})
        return KroneckerOperator(terms, self.shape)

    def balanced(self) -> tuple["GalerkinControl", Tensor]:
        """Give the rows that fix a boundary value the size of the other rows.

        Returns:
            The same problem with those rows, and the factor on each row. The given problem's
            adjoint is that of the new one times those factors.
        """
        matrix = self.operator.mean_matrix([torch.eye(self.chaos.size, device="cpu").double()[0]])
        fixed, sizes = boundary_rows(matrix), pivot_sizes(matrix)
        rows = torch.from_numpy(np.where(fixed, np.median(sizes[~fixed]) / sizes, 1.0))
        if rows.log().abs().max() < math.log(_UNEVEN):
            return self, torch.ones_like(rows)
        found, load = copy.copy(self), self.load.to("cpu", torch.float64)
        found._rows, found.operator = rows, scaled(self.operator, rows, torch.ones_like(rows))
        found.control_matrix = _scaled_rows(self.control_matrix, rows)
        found.load = rows * load if isinstance(load, Tensor) else load._scale_rows(rows)
        return found, rows

    def cost_weights(self, std_weight: float = 0.0) -> dict[int, Matrix]:
        """Give the weights of the time steps and of the chaos coefficients in the cost.

        Args:
            std_weight: the extra weight of all coefficients but the mean.

        Returns:
            A diagonal matrix for each of those modes.
        """
        chaos = torch.full((self.chaos.size,), 1 + std_weight, dtype=torch.float64, device="cpu")
        chaos[0] = 1
        if self.steps is None:
            return {1: Diagonal(chaos)}
        return {1: Diagonal(step_weights(self.steps, self.duration)), 2: Diagonal(chaos)}

    def costs(self, state: LowRankTensor, control: LowRankTensor) -> dict[str, float]:
        """Evaluate the objective and its parts.

        Args:
            state, control: tensors in the chaos basis.

        Returns:
            A dict of `tracking` E‖y − target‖², `variance` ‖std(y)‖², `control` E‖u‖², and the
            `objective`.
        """

        def square(x: LowRankTensor, mass: Matrix) -> float:
            x = x.to("cpu", torch.float64)._round(Truncation())  # Resolves what cancels.
            return float(x._dot(x._map({0: mass, **self.cost_weights()})))

        without_mean = Diagonal((torch.arange(self.chaos.size, device="cpu") > 0).double())
        deviation = state._map({state.ndim - 1: without_mean})
        found = {
            "tracking": square(state.to("cpu") - self.as_tensor(self.target, "tt"), self.mass),
            "variance": square(deviation, self.mass),
            "control": square(control, self.control_mass),
        }
        total = found["tracking"] + self.std_weight * found["variance"]
        return found | {"objective": (total + self.regularization * found["control"]) / 2}


def _own_vector(name: str, value: Any, size: int) -> Tensor:
    return as_vector(name, value, size).detach().clone()


def _scaled_rows(matrix: Matrix, rows: Tensor) -> Matrix:
    return as_matrix("a matrix", scipy.sparse.diags_array(rows.numpy()) @ matrix.to_scipy())
