"""The control problem that minimises a risk measure."""

import copy
from typing import Any

from torch import Tensor

from torchlr import checks
from torchlr.models.model import Model, check_model
from torchlr.statements.constraints import ControlConstraint, checked_constraints
from torchlr.statements.risk_measures import RiskMeasure, check_risk

_FEW_CONTROLS = 200  # With more controls, the dense quadratic programmes of SQP are slow.


class RiskControl:
    """Minimise risk(model(u, ξ)) + ½ regularization · uᵀ control_mass u, within the model's bounds.

    Args:
        model: the `Model` that gives the cost. If it has distributions, the risk is that under
            their law. If it has a grid, it is that of the nodes under their weights.
        risk: a `RiskMeasure`, such as `CVaR(0.9)`.
        regularization: the weight of the control's cost.
        interpolate: whether a model on a grid aims at the continuous law too.
        constraints: a list of `ChanceConstraint`, `RiskConstraint`, and scipy's `LinearConstraint`
            and `NonlinearConstraint` on the control, whose function may be in numpy or in torch.
            Constraints on the state always hold under the law, and the risk is then under it too.

    Raises:
        ValueError: if no control within the bounds meets the linear constraints.

    >>> laws = [scipy.stats.uniform(0, 2)]
    >>> model = lr.Model(lambda u, p: (u[:, 0] - p[:, 0]) ** 2, laws, start=[0.0])
    >>> round(float(lr.minimize(lr.RiskControl(model=model, risk=lr.Expectation())).x), 2)
    1.0
    """

    default_solver = "reduced-newton"

    def __init__(
        self,
        *,
        model: Model,
        risk: RiskMeasure,
        regularization: float = 0.0,
        interpolate: bool = False,
        constraints: Any = (),
    ) -> None:
        self.model = check_model(model)
        self.risk = check_risk(risk)
        self.interpolate = bool(interpolate)
        self.regularization = checks.number("regularization", regularization, allow_zero=True)
        self.constraints = checked_constraints(constraints, model)
        if not self._ignores_state:
            self.constraints = tuple(map(copy.copy, self.constraints))
            on_state = [c for c in self.constraints if not isinstance(c, ControlConstraint)]
            for given in on_state:
                given.lower, given.upper = map(model._for_all_steps, (given.lower, given.upper))
            self.model = model._with_state(len(given.upper) for given in on_state)
        # For a risk that defines only `value`, Newton's method would mistake the tail of its few
        # runs for the whole tail.
        by_formula = type(risk).envelope is RiskMeasure.envelope
        if self.constraints or (by_formula and len(model.start) <= _FEW_CONTROLS):
            self.default_solver = "sampled-sqp"

    @property
    def _ignores_state(self) -> bool:
        return all(isinstance(given, ControlConstraint) for given in self.constraints)

    @property
    def _like(self) -> Tensor:
        return self.model._like

    def __repr__(self) -> str:
        count = f", {len(self.constraints)} constraints" if self.constraints else ""
        return f"RiskControl({self.model}, {self.risk}{count})"
