"""The tensor of the cost at the result, which the method itself may not have needed."""

import math
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

import torchlr as lr
from torchlr.solvers.optimization.options import cross_solver_of
from torchlr.solvers.optimization.outputs import COST, Cross, cross_outputs, first_output
from torchlr.solvers.optimization.sampled.objective import Objective
from torchlr.toolkit import (
    Check,
    Deferred,
    ModelOnGrid,
    OutOfBudget,
    Samples,
    Truncation,
    as_tensor,
    mode_products,
    run_at,
)

_SHARE = 4  # The cost is crossed at once if that needs at most 1 / _SHARE of the runs taken so far.
_LEAST_RUNS = 256  # Hardly any cross converges in fewer runs, so a smaller budget defers it.
# The tolerance is relative to at most this many deviations, so that no constant hides them.
_MOST_OFFSET = 10.0


def cost_tensor(
    objective: Objective,
    control: Tensor,
    samples: Samples,
    costs: Tensor,
    guess: lr.LowRankTensor | None = None,
    *,
    eager: bool = False,
) -> lr.LowRankTensor | Deferred:
    """The tensor of the `costs` at the `samples`, to `tol` of their root mean square.

    It is the `guess`, of one output, if that is as accurate. Otherwise it takes a cross, which runs
    when the tensor is first read, or at once if that is cheap and the caller is `eager`.
    """
    options, weights = objective.options, samples.weights
    if samples.whole:
        return first_output(whole_tensor(samples, costs[:, None])).round(rtol=1e-12)
    variations = weights * (costs - weights @ costs) ** 2
    deviation, size = math.sqrt(variations.sum()), math.sqrt(weights @ costs**2)
    offset = size / deviation if 0 < deviation <= size < math.inf else 1.0
    rtol = options.tol * min(offset, _MOST_OFFSET)
    if guess is not None:
        errors = weights * (samples.values(guess)[:, 0] - costs) ** 2
        if Check.of(errors.numpy(), variations.numpy()).bound <= rtol:
            return first_output(guess).round(rtol=1e-12)
    solver = cross_solver_of(options.cross_solver, checks=32, max_iterations=4)
    cross = Cross(solver, Truncation(rtol, options.max_rank, options.seed))
    late = _CostCross(
        objective.model, control, cross, guess, options.executor, options.max_evaluations
    )
    if eager and (budget := min(objective.runs // _SHARE, late.budget)) >= _LEAST_RUNS:
        runs, found = replace(late, budget=budget).runs(), None
        with suppress(lr.ModelError, OutOfBudget):
            found = late.solution(runs)
        objective.runs += runs.evaluations
        if found is not None and found.converged:
            tensor: lr.LowRankTensor = found.x
            return tensor
    allowed = options.tol * deviation + 6 * objective.model.noise
    return Deferred(
        partial(late.after_check, samples.points[:2].clone(), costs[:2].clone(), allowed)
    )


def whole_tensor(samples: Samples, rows: Tensor) -> lr.LowRankTensor:
    """The tensor of these outputs, from runs at all points of the grid."""
    means = samples.weights @ rows
    scales = (rows - means).abs().amax(0).clamp(min=1e-300)
    shape = (rows.shape[1], *samples.grid.shape)
    centred = lr.from_dense(((rows - means) / scales).T.reshape(shape), rtol=1e-12)
    return mode_products(centred, {0: scales}) + as_tensor(means, shape)


@dataclass(frozen=True)
class _CostCross:
    model: lr.Model
    control: Tensor
    cross: Cross
    guess: lr.LowRankTensor | None
    executor: Executor | None
    budget: int

    def runs(self) -> ModelOnGrid:
        costs, grid = partial(_costs, self.model, self.control), self.model.grid
        return ModelOnGrid(costs, grid, executor=self.executor, max_evaluations=self.budget)

    def solution(self, runs: ModelOnGrid) -> lr.Solution:
        found = cross_outputs(runs, [COST], self.model.grid, self.cross, self.guess)
        return replace(found, x=first_output(found.x))

    def after_check(self, points: Tensor, costs: Tensor, allowed: float) -> lr.Solution:
        """Cross the model, if it still gives the `costs` at the `points`."""
        late, function = self, partial(_costs, self.model, self.control)
        try:
            again = run_at(function, points, self.executor)
        except Exception:  # The executor may have been shut down.
            late, again = replace(self, executor=None), run_at(function, points)
        if not torch.allclose(again[:, 0], costs, rtol=1e-5, atol=allowed):
            raise ValueError(
                "solution.cost runs the model when it is first read, but the model has changed "
                'since minimize: read it sooner, or pass tensors="always"'
            )
        return late.solution(late.runs())


def _costs(model: lr.Model, control: Tensor, points: Tensor) -> Tensor:
    return model.run_forward(control, points)[0][:, None]
