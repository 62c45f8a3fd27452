"""Bounds on a model's state that hold for almost all values of the parameters."""

import math
from typing import Any

from torch import Tensor

from torchlr import checks
from torchlr.linalg.factors import as_matrix
from torchlr.models import fields
from torchlr.models.model import Model, check_model


class StateConstraints:
    """Minimise the mean cost of a model whose state y is to stay between two bounds:

        E[cost] + ½ regularization · uᵀ control_mass u
        + ½ penalty · (E‖g(y − upper)‖² + E‖g(lower − y)‖²),

    where g(s) = ε log(1 + exp(s / ε)). The violation falls as the penalty grows.

    Args:
        model: returns its costs and the N × q values y, which may be any function of its state. A
            bound that depends on the parameters is subtracted there.
        bounds: (lower, upper) for y. Each is a number, a vector or None.
        penalty: a number, in the units of the cost over those of y squared. Or "auto", for the
            penalty at which any bound is violated with a probability of about 0.001. Each entry of
            y then counts in units of its standard deviation.
        smoothing: ε, in the units of y. By default 0.5 / √penalty, and under "auto" 0.03 of that
            deviation.
        mass: the matrix of the norm of y, which is lumped. By default the identity.
        regularization: the weight of the control's cost.

    >>> laws = [scipy.stats.uniform(1, 1)]
    >>> model = lr.Model(lambda u, p: ((u[:, 0] - 1) ** 2, u * p), laws, start=[0.0])
    >>> solution = lr.minimize(lr.StateConstraints(model=model, bounds=(None, 1), penalty="auto"))
    >>> round(float(solution.x), 2), solution.violation < 0.002
    (0.5, True)
    """

    default_solver = "moreau-yosida"

    def __init__(
        self,
        *,
        model: Model,
        bounds: tuple[Any, Any] | None,
        penalty: float | str = 1e3,
        smoothing: float | None = None,
        mass: Any = None,
        regularization: float = 0.0,
    ) -> None:
        self.model = check_model(model)
        if isinstance(penalty, str):
            checks.choice("penalty", penalty, ["auto"])
        else:
            penalty = checks.number("penalty", penalty)
            smoothing = 0.5 / math.sqrt(penalty) if smoothing is None else smoothing
        self.penalty = penalty
        self.smoothing = None if smoothing is None else checks.number("smoothing", smoothing)
        self.regularization = checks.number("regularization", regularization, allow_zero=True)
        # Only a run of the model shows the size of y, so the solver checks that these fit it.
        size = max(fields.length(bound) for bound in fields.pair(bounds))
        self.lower, self.upper = map(model._for_all_steps, fields.bounds(bounds, size))
        self.mass = None
        if mass is not None:
            rows = as_matrix("mass", mass).shape[0]
            lumped = fields.lumped(fields.mass_matrix("mass", mass, rows, definite=False))
            self.mass = model._for_all_steps(lumped)
        sizes = [len(self.lower), 1 if self.mass is None else len(self.mass)]
        self.model = model._with_state(sizes)

    @property
    def _like(self) -> Tensor:
        return self.model._like

    def __repr__(self) -> str:
        penalty = repr(self.penalty) if isinstance(self.penalty, str) else f"{self.penalty:g}"
        return f"StateConstraints({self.model}, penalty={penalty})"
