"""The tensor of the cost at the result, which the method itself may not have needed."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial

import torch
from torch import Tensor

from torchlr import LowRankTensor, Model, ModelError, Solution
from torchlr.solvers.optimization.options import cross_solver_of
from torchlr.solvers.optimization.outputs import first_output, relative_error, rows_of
from torchlr.solvers.optimization.sampled_newton.coarseness import whole_tensor
from torchlr.solvers.optimization.sampled_newton.objective import Objective
from torchlr.solvers.optimization.sampled_newton.outcomes import Outcomes
from torchlr.toolkit import Deferred, ModelOnGrid, OutOfBudget, Truncation, approximate, run_at

_SHARE = 4  # The cost is crossed at once if that needs at most 1 / _SHARE of the runs taken so far.
_LEAST_RUNS = 256  # Hardly any cross converges in fewer runs, so a smaller budget defers it.


def cost_tensor(objective: Objective, at: Outcomes) -> LowRankTensor | Deferred:
    """The tensor of the cost, from existing results if they are within `tol`. Otherwise it takes a
    cross, which runs now if it is cheap, and else when the tensor is first read."""
    options, column = objective.options, objective.cost_column
    columns, costs, start = slice(column, column + 1), at.rows[:, column], None
    if at.samples.whole:
        return first_output(whole_tensor(at, columns)).round(rtol=1e-12)
    if at.variate is not None:
        start = rows_of(at.variate.tensor, column, column + 1)
        if relative_error(at.samples, at.samples.values(start)[:, 0], costs) <= options.tol:
            return first_output(start).round(rtol=1e-12)
    cross = partial(_crossed, objective, at.control, start)
    budget = min(objective.runs // _SHARE, options.max_evaluations)
    if budget >= _LEAST_RUNS and options.tensors != "never":
        try:
            found = cross(options.executor, budget)
            if found.converged or budget == options.max_evaluations:
                return first_output(found.x)
        except (ModelError, OutOfBudget):
            pass
    return Deferred(
        partial(
            _later,
            objective,
            cross,
            at.control,
            at.samples.points[:2].clone(),
            costs[:2].clone(),
            at.deviation,
        )
    )


def _later(
    objective: Objective,
    cross: Callable[[Executor | None, int], Solution],
    control: Tensor,
    points: Tensor,
    costs: Tensor,
    deviation: float,
) -> LowRankTensor:
    options, executor = objective.options, objective.options.executor
    function = partial(_costs, objective.model, control)
    try:
        again = run_at(function, points, executor)
    except Exception:  # The executor may have been shut down.
        executor, again = None, run_at(function, points)
    if not torch.allclose(again[:, 0], costs, rtol=1e-5, atol=options.tol * deviation):
        raise ValueError(
            "solution.cost runs the model when it is first read, but the model has changed since "
            'minimize: read it sooner, or pass tensors="always"'
        )
    return first_output(cross(executor, options.max_evaluations).x)


def _crossed(
    objective: Objective,
    control: Tensor,
    start: LowRankTensor | None,
    executor: Executor | None,
    budget: int,
) -> Solution:
    options, model = objective.options, objective.model
    function = partial(_costs, model, control)
    runs = ModelOnGrid(function, model.grid, executor=executor, max_evaluations=budget)
    solver = cross_solver_of(options.cross_solver, checks=32, max_iterations=4)
    try:
        truncation = Truncation(options.tol, options.max_rank, options.seed)
        return approximate(runs, solver, truncation, x0=start)
    finally:
        objective.runs += runs.evaluations


def _costs(model: Model, control: Tensor, points: Tensor) -> Tensor:
    return model.run_forward(control, points)[0][:, None]
