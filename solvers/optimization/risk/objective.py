"""A `RiskControl` as an objective, and the options that its two optimisers share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

from torch import Tensor

from torchlr import CVaR, RiskControl, StateConstraints
from torchlr.solvers.optimization.sampled_newton.objective import NewtonObjective, SampledNewton
from torchlr.solvers.optimization.sampled_newton.outcomes import Outcomes
from torchlr.toolkit import checks


@dataclass(frozen=True, kw_only=True)
class RiskOptimizer(SampledNewton):
    statement: ClassVar[type] = RiskControl

    samples: int = 32768

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("samples", self.samples, minimum=64)

    def for_problem(self, problem: RiskControl | StateConstraints) -> Self:
        """Under a continuous law, the default `tol` is 0.01."""
        if getattr(problem, "constraints", ()):
            raise ValueError(
                f"{type(self).__name__} cannot keep constraints: leave out solver, or take "
                '"sampled-sqp"'
            )
        return super().for_problem(problem)


class RiskObjective(NewtonObjective):
    def __init__(self, options: RiskOptimizer, problem: RiskControl) -> None:
        super().__init__(options, problem, problem.risk)

    def outputs(self, control: Tensor) -> Callable[[Tensor], Tensor]:
        return partial(self.model.with_gradients, control)

    def details(self, at: Outcomes) -> dict[str, Any]:
        threshold = at.envelope(self.risk).threshold if isinstance(self.risk, CVaR) else None
        return {"risk": float(at.value(self.risk).value), "value_at_risk": threshold}
