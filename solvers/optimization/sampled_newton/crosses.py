"""The tensor of the loss and its gradient, by a cross of the model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torch import Tensor

from torchlr import LowRankTensor, Solution
from torchlr.solvers.optimization.options import model_runs
from torchlr.solvers.optimization.outputs import COST, Cross, cross_outputs, gradient_group
from torchlr.solvers.optimization.sampled_newton.assessment import Decrement
from torchlr.solvers.optimization.sampled_newton.hessians import unit_scales
from torchlr.solvers.optimization.sampled_newton.objective import NewtonObjective
from torchlr.toolkit import ModelOnGrid


class FromModel:
    """Each cross starts from the last.

    Args:
        rare_pivots: how many points of the largest influence a cross visits, and how many at the
            peaks of the last one. Rare events need some, and each costs runs.
    """

    def __init__(self, objective: NewtonObjective, rare_pivots: int = 0) -> None:
        self._objective, self._rare_pivots = objective, rare_pivots
        self._last: LowRankTensor | None = None
        self._fell_short = False

    def __call__(self, point: Decrement, cross: Cross) -> Solution:
        objective = self._objective
        function = partial(_leading, objective.outputs(point.at.control), objective.crossed)
        runs = model_runs(objective.options, function, objective.model.grid)
        return replace(self._crossed(runs, point, cross), evaluations=runs.evaluations)

    def _crossed(self, runs: ModelOnGrid, point: Decrement, cross: Cross) -> Solution:
        model, at = self._objective.model, point.at
        weights = 1 / unit_scales(point.hessian.diagonal)
        gradient = gradient_group(model, at.control, point.gradient.own, weights)
        groups = [COST, gradient, *[COST] * (self._objective.crossed - 1 - gradient.size)]
        # A cross that fell short may have missed a rare event.
        count = min(max(self._rare_pivots, 2 * self._fell_short), len(at.rows))
        pivots = at.samples.indices[point.influences().topk(count).indices.numpy()]
        found = cross_outputs(runs, groups, model.grid, cross, self._last, pivots)
        self._last, self._fell_short = found.x, not found.converged
        return found


def _leading(function: Callable[[Tensor], Tensor], count: int, points: Tensor) -> Tensor:
    return function(points)[:, :count]
