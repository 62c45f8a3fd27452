"""What the method needs to know of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchlr import Model, RiskControl, StateConstraints
from torchlr.solvers.optimization.controls import costs_and_gradients
from torchlr.solvers.optimization.options import CrossOptimizer
from torchlr.solvers.optimization.sampled_newton.outcomes import Outcomes
from torchlr.solvers.optimization.sampled_newton.population import representatives
from torchlr.toolkit import Default, RiskMeasure, checks, run_at

# The default `tol` under a continuous law, where no tensor is exact and the sampling error sets the
# cost. The objective's error is of the order of the square of `tol`.
TOL_UNDER_LAW = 1e-2


@dataclass(frozen=True, kw_only=True)
class SampledNewton(CrossOptimizer):
    advice: ClassVar[str] = "loosen tol, or check the model's derivatives"

    tol: float = Default(1e-3)
    tensors: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("tensors", self.tensors, ("auto", "always", "never"))

    def for_problem(self, problem: RiskControl | StateConstraints) -> Self:
        """Under a continuous law, the default `tol` is 0.01."""
        if isinstance(self.tol, Default) and is_continuous(problem):
            return replace(self, tol=TOL_UNDER_LAW)
        return self


def is_continuous(problem: RiskControl | StateConstraints) -> bool:
    return problem.model.continuous or getattr(problem, "interpolate", False)


class Anchored(NamedTuple):
    """A cheap stand-in for the mean gradient of the loss, whose differences give its Hessian.

    `gradients` maps K × m controls to K × m gradients, for `runs` runs of the model each.
    """

    gradients: Callable[[Tensor], Tensor]
    runs: int


class Objective(ABC):
    """risk(loss(u, ξ)) + ½ regularization · uᵀ control_mass u.

    The loss may change between the stages of a continuation.

    Attributes:
        crossed: how many of the `outputs` a tensor holds.
        cost_column: which of them is the model's cost.
        least_samples: what a verdict needs, beyond what the method asks for.
        runs: of the model, since the start.
    """

    cost_column, least_samples = 0, 0

    def __init__(
        self, options: SampledNewton, problem: RiskControl | StateConstraints, risk: RiskMeasure
    ) -> None:
        self.options, self.risk = options, risk
        self.model: Model = problem.model
        self.regularization, self.continuous = problem.regularization, is_continuous(problem)
        self.crossed, self.runs = 1 + len(self.model.start), 0

    @abstractmethod
    def outputs(self, control: Tensor) -> Callable[[Tensor], Tensor]:
        """Maps N points to rows of the loss, its gradient, and whatever else is of use."""

    @abstractmethod
    def details(self, at: Outcomes, value: float, threshold: float) -> dict[str, Any]:
        """The statement's own fields of the solution, from the risk and its threshold."""

    def anchored(self, at: Outcomes, shares: Tensor, count: int, probe: Tensor) -> Anchored:
        """A stand-in for the mean gradient, from `count` points that represent the samples.

        `shares` are the samples' shares of the risk. `probe` is a short step like those that are to
        come, or zero.
        """
        points, weights = anchors(at, shares, count)
        function = partial(_gradients, self.model)
        return self._averaged(function, points, weights)

    @property
    def final(self) -> bool:
        """Whether the loss is that of the problem, as far as is known."""
        return True

    @property
    def state(self) -> dict[str, Any]:
        """The state of the continuation, for a checkpoint."""
        return {}

    def begin(self, at: Outcomes, scale: float) -> bool:
        """Choose the first stage, for a cost that may change by `scale`. True if the loss
        changed."""
        return False

    def advance(self, at: Outcomes, gain: float, *, decisive: bool) -> bool:
        """Go to the next stage, if there is one and the present one has little `gain` left.
        `decisive` means that the present stage is solved to the tolerance. True if the loss
        changed."""
        return False

    def finish(self) -> bool:
        """Go to the last stage at once. True if the loss changed."""
        return False

    def run(self, function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        self.runs += len(points)
        return run_at(function, points, self.options.executor)

    def control_gradient(self, control: Tensor) -> Tensor:
        """The gradient of the regularization. For K × m controls, it has a row for each."""
        if control.ndim == 1:
            return self.regularization * self.model.control_mass.times(control)
        return self.regularization * (self.model.control_mass @ control.T).T

    def control_cost(self, control: Tensor) -> float:
        return float(control @ self.control_gradient(control)) / 2

    def _averaged(
        self, function: Callable[[Tensor], Tensor], points: Tensor, weights: Tensor
    ) -> Anchored:
        """The weighted mean of `function` over the points. Each row of its argument holds a control
        and then a point."""

        def gradients(controls: Tensor) -> Tensor:
            pairs = controls.repeat_interleave(len(points), 0), points.repeat(len(controls), 1)
            found = self.run(function, torch.cat(pairs, dim=1))
            return weights @ found.reshape(len(controls), len(points), -1)

        return Anchored(gradients, len(points))


def anchors(at: Outcomes, shares: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Up to `count` points, with weights that sum to 1. A single one is the mean of the samples."""
    if count == 1:
        return at.samples.centre(shares)[None], shares.new_ones(1)
    order = at.losses.argsort()
    chosen, weights = representatives(shares[order], count)
    return at.samples.points[order[chosen]], weights / weights.sum()


def _gradients(model: Model, rows: Tensor) -> Tensor:
    return costs_and_gradients(model, rows)[:, 1:]
