"""What Newton's method needs to know of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlr import Model, RiskControl, StateConstraints
from torchlr.solvers.optimization.controls import costs_and_gradients
from torchlr.solvers.optimization.sampled.objective import Objective, SampledOptimizer
from torchlr.solvers.optimization.sampled_newton.outcomes import Outcomes
from torchlr.solvers.optimization.sampled_newton.population import representatives
from torchlr.solvers.optimization.sampled_newton.variate import Variate
from torchlr.toolkit import RiskMeasure, Samples, checks


@dataclass(frozen=True, kw_only=True)
class SampledNewton(SampledOptimizer):
    tensors: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("tensors", self.tensors, ("auto", "always", "never"))


class Anchored(NamedTuple):
    """A cheap stand-in for the mean gradient of the loss, whose differences give its Hessian.

    `gradients` maps K × m controls to K × m gradients, for `runs` runs of the model each.
    """

    gradients: Callable[[Tensor], Tensor]
    runs: int


class NewtonObjective(Objective, ABC):
    """An objective whose loss may change between the stages of a continuation.

    Attributes:
        crossed: how many of the `outputs` a tensor holds.
        cost_column: which of them is the model's cost.
        least_samples: what a verdict needs, beyond what the method asks for.
    """

    options: SampledNewton
    cost_column, least_samples = 0, 0

    def __init__(
        self, options: SampledNewton, problem: RiskControl | StateConstraints, risk: RiskMeasure
    ) -> None:
        super().__init__(options, problem, risk)
        self.crossed = 1 + len(self.model.start)

    @abstractmethod
    def outputs(self, control: Tensor) -> Callable[[Tensor], Tensor]:
        """Maps N points to rows of the loss, its gradient, and whatever else is of use."""

    @abstractmethod
    def details(self, at: Outcomes) -> dict[str, Any]:
        """The statement's own fields of the solution."""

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

    def outcomes(
        self, control: Tensor, samples: Samples, variate: Variate | None = None
    ) -> Outcomes:
        """Run the model for a control at the samples."""
        return Outcomes(control, samples, self.run(self.outputs(control), samples.points), variate)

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
    if not shares.any():  # A tensor's samples may put the tail beyond all runs.
        shares = (at.losses == at.losses.max()).to(shares)
    if count == 1:
        return at.samples.centre(shares)[None], shares.new_ones(1)
    order = at.losses.argsort()
    chosen, weights = representatives(shares[order], count)
    return at.samples.points[order[chosen]], weights / weights.sum()


def _gradients(model: Model, rows: Tensor) -> Tensor:
    return costs_and_gradients(model, rows)[:, 1:]
