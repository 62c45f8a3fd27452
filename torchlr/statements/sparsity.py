"""Controls that depend on the parameters, but whose support does not."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchlr import checks
from torchlr.linalg.arrays import as_real
from torchlr.linalg.factors import Diagonal
from torchlr.models import fields
from torchlr.models.model import Model, check_model
from torchlr.operators.operator import Operator
from torchlr.parameters.grid import ParameterGrid, check_grid
from torchlr.parameters.parametric import Parametric
from torchlr.statements.linear_control import LinearControl
from torchlr.statements.risk_measures import Expectation, RiskMeasure, check_risk
from torchlr.tensors.interface import LowRankTensor, check_tensor


class SharedSparsity:
    """The penalty Σ_i areas_i √(E[u_i²] + smoothing²) of a tensor u with one spatial mode.

    It drives u_i to zero at all values of the parameters together. The derivatives are in the inner
    product E[u · v].

    Args:
        grid: the `ParameterGrid` of the parameters.
        areas: the area that each spatial index stands for.
        smoothing: the size below which an entry counts as zero.

    >>> grid = lr.ParameterGrid([scipy.stats.norm()], nodes=3)
    >>> u = lr.from_factors([[2.0, 0.0], grid.nodes[0]])
    >>> round(float(lr.SharedSparsity(grid, areas=[1, 1], smoothing=1e-3).value(u)), 6)
    2.001
    """

    def __init__(self, grid: ParameterGrid, *, areas: Any, smoothing: float) -> None:
        self.grid = check_grid(grid)
        self.smoothing = checks.number("smoothing", smoothing)
        self.areas = as_real("areas", areas).flatten().clone()
        if (self.areas < 0).any():
            raise ValueError(f"areas must not be negative, got {self.areas.min():g}")

    def value(self, u: LowRankTensor) -> Tensor:
        """Evaluate the penalty.

        Args:
            u: a tensor of shape (m, *grid.shape).

        Returns:
            Its value.
        """
        sizes = self.sizes(u)
        return self.areas.to(sizes) @ sizes

    def gradient(self, u: LowRankTensor) -> LowRankTensor:
        """Differentiate the penalty.

        Args:
            u: a tensor of shape (m, *grid.shape).

        Returns:
            The gradient, as a tensor of that shape.
        """
        sizes = self.sizes(u)
        return u._map({0: Diagonal(self.areas.to(sizes) / sizes)})

    def hessian(self, u: LowRankTensor, v: LowRankTensor) -> LowRankTensor:
        """Apply the second derivative of the penalty.

        Args:
            u, v: the point and the direction, both of shape (m, *grid.shape).

        Returns:
            A tensor of that shape.
        """
        sizes = self.sizes(u)
        # E[u v] by polarisation, with v scaled to the size of u so that neither drowns the other.
        ratio = float(u.norm() / (check_tensor("v", v, u.shape).norm() or 1)) or 1.0
        of_sum = self.grid.mean_square(u + ratio * v)
        of_difference = self.grid.mean_square(u - ratio * v)
        products = (of_sum - of_difference) / (4 * ratio)
        across = v - u._map({0: Diagonal(products / sizes**2)})
        return across._map({0: Diagonal(self.areas.to(sizes) / sizes)})

    def sizes(self, u: LowRankTensor) -> Tensor:
        """Measure the size of a control at each spatial index.

        Args:
            u: a tensor of shape (m, *grid.shape).

        Returns:
            The vector of the √(E[u_i²] + smoothing²).
        """
        check_tensor("u", u, (len(self.areas), *self.grid.shape))
        return (self.grid.mean_square(u) + self.smoothing**2).sqrt()


class SparseControl:
    """Find a control u for each value of the parameters, all with one small support::

        minimise    ½ E[(y − target)ᵀ mass (y − target)] + ½ regularization · E[uᵀ control_mass u]
                    + sparsity_weight · SharedSparsity(u)
        subject to  operator y = control_matrix u + load.

    Args:
        operator: a `Parametric`, for a result under the law of its parameters, on the grid
            `solution.stats["grid"]`. Or an `Operator` on tensors of shape (n, *grid.shape), which
            is diagonal in the parameters.
        grid: for an `Operator`, the `ParameterGrid` of the parameters.
        control_matrix: n × m, from the control to the load.
        mass: the n × n mass matrix of the state, which gives the norm of the misfit.
        control_mass: the m × m mass matrix of the control. It is lumped, and gives the penalty's
            areas.
        target: the desired state: a vector of size n or, if it depends on the parameters, a
            `Parametric` or a tensor on the grid.
        regularization: the weight of the control's cost.
        sparsity_weight: the weight of the penalty.
        smoothing: entries of u below this count as zero.
        load: a further load, given like `target`. By default none.
    """

    default_solver = "reweighted-newton"

    def __init__(
        self,
        *,
        operator: Operator | Parametric,
        grid: ParameterGrid | None = None,
        control_matrix: Any,
        mass: Any,
        control_mass: Any,
        target: Any,
        regularization: float,
        sparsity_weight: float,
        smoothing: float = 1e-5,
        load: Any = None,
    ) -> None:
        checked = LinearControl(
            operator=operator,
            grid=grid,
            control_matrix=control_matrix,
            mass=mass,
            control_mass=control_mass,
            target=target,
            regularization=regularization,
            load=load,
        )
        self.operator = checked.operator
        self.grid: ParameterGrid = checked.grid
        self.regularization = checked.regularization
        self.control_matrix = checked.control_matrix
        self.mass = checked.mass
        self.target = checked.target
        self.load = checked.load
        self.sparsity_weight = checks.number("sparsity_weight", sparsity_weight, allow_zero=True)
        areas = fields.lumped(checked.control_mass).detach().to("cpu", torch.float64)
        self.sparsity = SharedSparsity(checked._equation.grid, areas=areas, smoothing=smoothing)
        self._equation = checked._equation

    def _on(self, grid: ParameterGrid, converted: Callable[[str, Any], Any]) -> "SparseControl":
        """The problem on a grid, with each `Parametric` argument `converted` by its name."""
        kept = ("control_matrix", "mass", "regularization", "sparsity_weight")
        return SparseControl(
            **{
                name: converted(name, getattr(self, name))
                for name in ("operator", "target", "load")
            },
            **{name: getattr(self, name) for name in kept},
            grid=grid,
            control_mass=self.sparsity.areas,
            smoothing=self.sparsity.smoothing,
        )

    @property
    def _like(self) -> Tensor:
        return self._equation.like

    def __repr__(self) -> str:
        controls = len(self.sparsity.areas)
        return f"SparseControl(state shape {self.operator.shape}, {controls} controls)"


class RandomDesign:
    """Find a control u for each value of the parameters, within the model's bounds:

        minimise  risk(model(u(ξ), ξ)) + sparsity_weight · SharedSparsity(u).

    Args:
        model: the `Model` that gives the cost.
        risk: a `RiskMeasure`. By default `Expectation()`.
        volume_fraction: if it is given, each u(ξ) fills that share of the room between the bounds,
            in the lumped `control_mass` of the model.
        sparsity_weight, smoothing: the weight of the penalty, and the size below which an entry
            counts as zero in it.
    """

    default_solver = "projected-gradient"

    def __init__(
        self,
        *,
        model: Model,
        risk: RiskMeasure | None = None,
        volume_fraction: float | None = None,
        sparsity_weight: float = 0.0,
        smoothing: float = 1e-3,
    ) -> None:
        self.model = check_model(model)
        self.risk = check_risk(Expectation() if risk is None else risk)
        self.sparsity_weight = checks.number("sparsity_weight", sparsity_weight, allow_zero=True)
        self.sparsity = SharedSparsity(model.grid, areas=model.lumped_mass, smoothing=smoothing)
        self.volume_fraction = None
        if volume_fraction is not None:
            self.volume_fraction = checks.fraction("volume_fraction", volume_fraction)
            if not (model.upper - model.lower).isfinite().all():
                raise ValueError("volume_fraction needs a model with finite bounds on both sides")

    @property
    def _like(self) -> Tensor:
        return self.model._like

    def __repr__(self) -> str:
        return f"RandomDesign({self.model}, {self.risk})"
