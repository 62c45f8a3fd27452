"""The risk that is minimised, the options that go with it, and the count of the model's runs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from torch import Tensor

from torchlr import Model, ModelError, RiskControl, StateConstraints
from torchlr.solvers.optimization.options import CrossOptimizer
from torchlr.toolkit import ControlConstraint, Default, RiskMeasure, run_at

# The default `tol` under a continuous law, where no tensor is exact and the sampling error sets the
# cost. The objective's error is of the order of the square of `tol`.
_TOL_UNDER_LAW = 1e-2


@dataclass(frozen=True, kw_only=True)
class SampledOptimizer(CrossOptimizer):
    advice: ClassVar[str] = "loosen tol, or check the model's derivatives"

    tol: float = Default(1e-3)

    def for_problem(self, problem: Any) -> Self:
        """Under a continuous law, the default `tol` is 0.01."""
        if isinstance(self.tol, Default) and is_under_law(problem):
            return replace(self, tol=_TOL_UNDER_LAW)
        return self


class Objective:
    """risk(loss(u, ξ)) + ½ regularization · uᵀ control_mass u.

    Attributes:
        continuous: whether the risk is under the parameters' law, and not on their grid.
        runs: of the model, since the start.
        failures: the errors of the model since this list was last cleared.
    """

    def __init__(
        self, options: SampledOptimizer, problem: RiskControl | StateConstraints, risk: RiskMeasure
    ) -> None:
        self.options, self.risk = options, risk
        self.model: Model = problem.model
        self.regularization, self.continuous = problem.regularization, is_under_law(problem)
        self.runs, self.failures = 0, list[ModelError]()

    def run(self, function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        self.runs += len(points)
        try:
            return run_at(function, points, self.options.executor)
        except ModelError as error:
            self.failures.append(ModelError(*error.args))  # Without the arrays of its traceback.
            raise

    def control_gradient(self, control: Tensor) -> Tensor:
        """The gradient of the regularization. For K × m controls, it has a row for each."""
        if control.ndim == 1:
            return self.regularization * self.model.control_mass.times(control)
        return self.regularization * (self.model.control_mass @ control.T).T

    def control_cost(self, control: Tensor) -> float:
        return float(control @ self.control_gradient(control)) / 2


def is_under_law(problem: RiskControl | StateConstraints) -> bool:
    constraints = getattr(problem, "constraints", ())
    on_state = any(not isinstance(given, ControlConstraint) for given in constraints)
    return problem.model.continuous or getattr(problem, "interpolate", False) or on_state
