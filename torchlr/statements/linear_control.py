"""Optimal control of a linear equation with uncertain coefficients."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr import checks
from torchlr.linalg import arrays
from torchlr.linalg.factors import Matrix, as_matrix
from torchlr.operators.fibres import check_decoupled
from torchlr.operators.operator import Operator, check_operator
from torchlr.parameters.grid import ParameterGrid, check_grid
from torchlr.tensors.interface import LowRankTensor, check_tensor


class LinearControl:
    """Find one control u that is best on average over all values of the parameters:

        minimise    ½ E[(y − target)ᵀ mass (y − target)] + ½ regularization · uᵀ control_mass u
        subject to  operator y = control_matrix u + load,  lower ≤ u ≤ upper.

    Args:
        operator: on tensors of shape (n, *grid.shape), and diagonal in the parameters.
        control_matrix: n × m. `mass` is n × n, symmetric and positive semidefinite.
            `control_mass` is m × m, symmetric and positive definite. Each may be dense, sparse
            or a 1-D diagonal.
        target, load: a vector of size n or, if it depends on the parameters, a tensor.
        bounds: (lower, upper). Each is a number, a vector of size m, or None; entries may be
            infinite.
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
        self._control_matrix = as_matrix("control_matrix", control_matrix)
        if self._control_matrix.shape[0] != size:
            raise ValueError(
                f"control_matrix has shape {self._control_matrix.shape}, but needs {size} rows, "
                "one for each spatial unknown"
            )
        controls = self._control_matrix.shape[1]
        self._mass = _mass_matrix("mass", mass, size, definite=False)
        self._control_mass = _mass_matrix("control_mass", control_mass, controls, definite=True)
        self._target = _field("target", target, operator.shape)
        self._load = _field("load", np.zeros(size) if load is None else load, operator.shape)
        self.regularization = checks.number("regularization", regularization)
        self._lower, self._upper = _bounds((None, None) if bounds is None else bounds, controls)

    def __repr__(self) -> str:
        return f"LinearControl(state shape {self.operator.shape}, {len(self._lower)} controls)"


def _mass_matrix(name: str, value: Any, size: int, *, definite: bool) -> Matrix:
    matrix = as_matrix(name, value)
    if matrix.shape != (size, size):
        raise ValueError(f"{name} has shape {matrix.shape}, but ({size}, {size}) is needed")
    if not matrix.symmetric:
        raise ValueError(f"{name} must be symmetric")
    least = float(matrix.diagonal.min())
    if least < 0 or (definite and least == 0):
        raise ValueError(
            f"{name} must be positive {'definite' if definite else 'semidefinite'}, but has "
            f"{least:g} on its diagonal at index {int(matrix.diagonal.argmin())}"
        )
    return matrix


def _field(name: str, value: Any, shape: tuple[int, ...]) -> Tensor | LowRankTensor:
    if isinstance(value, LowRankTensor):
        return check_tensor(name, value, shape).detach()
    return arrays.as_vector(name, value, shape[0]).detach().clone()


def _bounds(bounds: Any, size: int) -> tuple[Tensor, Tensor]:
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), got {bounds!r}")
    vectors = []
    for k, (bound, default) in enumerate(zip(bounds, (-math.inf, math.inf), strict=True)):
        name = f"bounds[{k}]"
        values = arrays.as_real(name, default if bound is None else bound, allow_infinite=True)
        values = values.expand(size) if values.ndim == 0 else values
        vector = arrays.as_vector(name, values, size, allow_infinite=True)
        vectors.append(vector.detach().to("cpu", torch.float64).clone())
    lower, upper = vectors
    crossed = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
    if crossed.any():
        k = int(crossed.nonzero()[0])
        raise ValueError(
            f"bounds are crossed: no control lies between the lower bound {lower[k]:g} and the "
            f"upper bound {upper[k]:g} at index {k}"
        )
    return lower, upper
