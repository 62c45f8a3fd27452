"""A model that is given by its state equation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import as_real, to_numpy
from torchlr.models import fields
from torchlr.models.model import Model
from torchlr.operators.batches import MatrixBatch, Solve, batches
from torchlr.operators.fibres import check_decoupled, fibre_systems
from torchlr.operators.operator import Operator, check_operator
from torchlr.parameters.grid import ParameterGrid, check_grid
from torchlr.tensors.interface import LowRankTensor

_NEWTON_STEPS = 50
_NEWTON_RTOL = 1e-11
_HALVINGS = 30


class EquationModel(Model):
    """The cost ½ (y − target)ᵀ mass (y − target) of the state y that zeroes the residual

        operator y + nonlinearity(y) − control_matrix u − load.

    Its Jacobians are operator + diag(nonlinearity′(y)) and −control_matrix. The "full-space" solver
    needs them, and to every other it is a `Model` with an adjoint. Between the nodes of the grid,
    the operator is interpolated.

    Args:
        operator: on tensors of shape (n, *grid.shape), and diagonal in the parameters.
        grid: the `ParameterGrid` of the parameters.
        control_matrix: n × m, from the control to the load.
        mass: the n × n mass matrix of the state, which gives the norm of the misfit.
        control_mass: the m × m mass matrix of the control, symmetric and positive definite.
        target: the desired state: a vector of size n or, if it depends on the parameters, a tensor.
        bounds: (lower, upper) for the control. Each is a number, a vector of size m, or None.
        load: a further load, given like `target`. By default none.
        nonlinearity: None, or a torch function that works entry by entry.
        start: the first control. By default zero.
    """

    def __init__(
        self,
        *,
        operator: Operator,
        grid: ParameterGrid,
        control_matrix: Any,
        mass: Any,
        control_mass: Any,
        target: Any,
        bounds: tuple[Any, Any] | None = None,
        load: Any = None,
        nonlinearity: Callable[[Tensor], Tensor] | None = None,
        start: Any = None,
    ) -> None:
        self.operator = check_operator("operator", operator)
        size = operator.shape[0]
        check_grid(grid, operator.shape)
        check_decoupled("operator", operator)
        if not (nonlinearity is None or callable(nonlinearity)):
            raise TypeError(f"nonlinearity must be a function, got {type(nonlinearity).__name__}")
        self.nonlinearity = nonlinearity
        self.control_matrix = fields.control_matrix(control_matrix, size)
        self.mass = fields.mass_matrix("mass", mass, size, definite=False)
        self.target = fields.field("target", target, operator.shape)
        self.load = fields.field("load", np.zeros(size) if load is None else load, operator.shape)
        zero = fields.sample_of(self.target).new_zeros(self.control_matrix.shape[1])
        if start is not None and as_real("start", start).numel() != len(zero):
            raise ValueError(
                f"start must have {len(zero)} entries, one for each column of control_matrix"
            )
        super().__init__(
            self._cost,
            grid,
            start=zero if start is None else start,
            bounds=bounds,
            control_mass=control_mass,
            adjoint=self._solved,
        )

    def linearized(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate the nonlinearity.

        Args:
            y: an array of states.

        Returns:
            The nonlinearity and its derivative, at each entry of y.
        """
        assert self.nonlinearity is not None
        with torch.enable_grad():
            y = y.detach().requires_grad_()
            values = self.nonlinearity(y)
            return values.detach(), torch.autograd.grad(values.sum(), y)[0]

    def _cost(self, controls: Tensor, points: Tensor) -> Tensor:
        return self._solved(controls, points)[0]

    def _solved(
        self, controls: Tensor, points: Tensor
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        systems = fibre_systems(self.operator)
        targets, loads = self._field_at(self.target, points), self._field_at(self.load, points)
        lagrange = self.grid._lagrange(to_numpy(points))
        coefficients = systems._interpolated(lagrange, lambda x: self.grid.evaluate(x, points))
        sources = loads + (self.control_matrix @ controls.T).T
        costs, adjoints = torch.empty_like(sources[:, 0]), torch.empty_like(sources)
        for rows, matrices in batches(systems, coefficients):
            states, jacobians = self._states(matrices, sources[rows])
            errors = states - targets[rows]
            forces = (self.mass @ errors.T).T
            costs[rows], adjoints[rows] = (errors * forces).sum(1) / 2, jacobians(forces, True)
        return costs, lambda weights: (self.control_matrix.T @ (adjoints.T * weights)).T

    def _field_at(self, field: Tensor | LowRankTensor, points: Tensor) -> Tensor:
        if isinstance(field, LowRankTensor):
            return self.grid.evaluate(field.to("cpu", torch.float64), points)
        return field.to(points).expand(len(points), -1)

    def _states(self, matrices: MatrixBatch, sources: Tensor) -> tuple[Tensor, Solve]:
        """Solve for the states by damped Newton steps, and return the factorised Jacobians too.

        A step is halved until the Newton correction after it is shorter than the full step.
        """
        if self.nonlinearity is None:
            jacobians = matrices.factorized("the operator")
            return jacobians(sources, False), jacobians

        def residuals(y: Tensor) -> tuple[Tensor, Tensor]:
            values, slopes = self.linearized(y.flatten())
            return matrices.times(y) + values.view_as(y) - sources, slopes.view_as(y)

        y = torch.zeros_like(sources, memory_format=torch.contiguous_format)
        errors, slopes = residuals(y)
        for _ in range(_NEWTON_STEPS):
            jacobians = matrices.factorized("the Jacobian", slopes)
            steps = jacobians(errors, False)
            lengths = steps.norm(dim=1)
            if (done := lengths <= _NEWTON_RTOL * y.norm(dim=1)).all():
                return y - steps, jacobians
            for _ in range(_HALVINGS):
                errors, slopes = residuals((y - steps).contiguous())
                if (shorter := done | (jacobians(errors, False).norm(dim=1) < lengths)).all():
                    break
                steps = steps.where(shorter[:, None], steps / 2)
            else:
                errors, slopes = residuals((y - steps).contiguous())
            y = y - steps
        raise ValueError(f"the state equation is not solved after {_NEWTON_STEPS} Newton steps")
