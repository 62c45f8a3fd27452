"""Optimal control of a linear equation with uncertain coefficients."""

from typing import Any

import numpy as np
from torch import Tensor

from torchlr import checks
from torchlr.models import fields
from torchlr.operators.fibres import check_decoupled
from torchlr.operators.operator import Operator, check_operator
from torchlr.parameters.grid import ParameterGrid, check_grid


class LinearControl:
    """Find one control u that is best on average over all values of the parameters:

        minimise    ½ E[(y − target)ᵀ mass (y − target)] + ½ regularization · uᵀ control_mass u
        subject to  operator y = control_matrix u + load,  lower ≤ u ≤ upper.

    Args:
        operator: on tensors of shape (n, *grid.shape), and diagonal in the parameters.
        grid: the `ParameterGrid` of the parameters.
        control_matrix: n × m. Like the two mass matrices, it may be dense, sparse or a 1-D
            diagonal.
        mass: n × n, symmetric and positive semidefinite.
        control_mass: the m × m mass matrix of the control, symmetric and positive definite.
        target, load: a vector of size n or, if it depends on the parameters, a tensor.
        regularization: the weight of the control's cost.
        bounds: (lower, upper). Each is a number, a vector of size m, or None; entries may be
            infinite.

    Raises:
        ValueError: if the shapes do not fit, or the bounds are crossed.
    """

    default_solver = "semismooth-newton"

    def __init__(
        self,
        *,
        operator: Operator,
        grid: ParameterGrid,
        control_matrix: Any,
        mass: Any,
        control_mass: Any,
        target: Any,
        regularization: float,
        bounds: tuple[Any, Any] | None = None,
        load: Any = None,
    ) -> None:
        self.operator = check_operator("operator", operator)
        self.grid = check_grid(grid, operator.shape)
        check_decoupled("operator", operator)
        size = operator.shape[0]
        self.control_matrix = fields.control_matrix(control_matrix, size)
        controls = self.control_matrix.shape[1]
        self.mass = fields.mass_matrix("mass", mass, size, definite=False)
        self.control_mass = fields.mass_matrix(
            "control_mass", control_mass, controls, definite=True
        )
        self.target = fields.field("target", target, operator.shape)
        self.load = fields.field("load", np.zeros(size) if load is None else load, operator.shape)
        self.regularization = checks.number("regularization", regularization)
        self.lower, self.upper = fields.bounds(bounds, controls)

    @property
    def _like(self) -> Tensor:
        return fields.sample_of(self.target)

    def __repr__(self) -> str:
        return f"LinearControl(state shape {self.operator.shape}, {len(self.lower)} controls)"
