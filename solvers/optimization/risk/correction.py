"""The CVaR itself, without smoothing, grid or truncation."""

from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlr import CrossSolver, Model, toolkit
from torchlr.solvers.optimization.options import cross_solver_of
from torchlr.solvers.optimization.outputs import COST, Cross, Group, cross_outputs
from torchlr.toolkit import ModelOnGrid, Samples, Truncation, corrected_mean, run_at, to_cores

# The samples of the tensor. They take a fraction of a second, and their error is far below that of
# the model's runs.
_TENSOR_SAMPLES = 2**17


class CorrectedCVaR(NamedTuple):
    """`value` and `gradient` have the standard errors `error` and `gradient_error`."""

    value: float
    error: float
    gradient: Tensor
    gradient_error: Tensor
    value_at_risk: float
    evaluations: int


@torch.no_grad()
def corrected_cvar(
    model: Model,
    control: Any,
    level: float,
    *,
    rtol: float = 1e-3,
    max_rank: int | None = None,
    checks: int = 1024,
    seed: int = 0,
    executor: Executor | None = None,
    cross_solver: str | CrossSolver = "pca-cross",
) -> CorrectedCVaR:
    """Estimate the CVaR of a control under the continuous law, without smoothing, and its gradient.

    A cross of the model is the control variate. Its CVaR comes from many cheap samples, and runs of
    the model at Sobol points remove its bias.

    Args:
        model: the `Model` that gives the cost.
        control: a vector of size m.
        level: a probability, strictly between 0 and 1.
        rtol, max_rank: the accuracy of the cross.
        checks: the number of those runs.
        seed: fixes the random numbers. No global generator is used.
        executor: a `concurrent.futures.Executor` for the runs of the model.
        cross_solver: the name of the method of the crosses, or an instance.

    Returns:
        A record of `value` and `gradient`, their standard errors `error` and `gradient_error`,
        `value_at_risk` and `evaluations`.

    Raises:
        ModelError: if a run of the model fails.

    >>> grid = lr.ParameterGrid([scipy.stats.uniform(0, 1)], nodes=2)
    >>> model = lr.Model(lambda u, p: u[:, 0] * p[:, 0], grid, start=[1.0])
    >>> round(lr.corrected_cvar(model, [2.0], 0.9).value, 3)
    1.9
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model, got {type(model).__name__}")
    function, grid = partial(model.with_gradients, model.as_control("control", control)), model.grid
    tail = 1 - toolkit.checks.fraction("level", level)
    count = toolkit.checks.integer("checks", checks, minimum=2, maximum=toolkit.checks.MOST_SAMPLES)
    solver = cross_solver_of(cross_solver, checks=64, max_iterations=2)
    cross = Cross(solver, Truncation(toolkit.checks.number("rtol", rtol), max_rank, seed))
    runs = ModelOnGrid(function, grid, executor=executor)
    groups = [COST, Group(len(model.start), lambda _: model.lumped_mass.rsqrt())]
    tensor = cross_outputs(runs, groups, grid, cross, None).x

    first, *cores = to_cores(tensor)
    many = Samples(grid, _TENSOR_SAMPLES, seed, "tensor", continuous=True)
    coordinates = many.coordinates(cores)
    costs = coordinates @ first[0, 0]
    t = float(costs.quantile(level))

    def terms(costs: Tensor, gradients: Tensor) -> Tensor:
        return (costs > t)[:, None] * torch.cat([costs[:, None] - t, gradients], dim=1) / tail

    basis = torch.block_diag(first.new_ones(1, 1), first[0, 1:])
    of_tensor = corrected_mean(0.0, terms(costs, coordinates), many, basis=basis)
    fresh = Samples(grid, count, seed, "runs", continuous=True)
    exact, guess = run_at(function, fresh.points, executor), fresh.values(tensor)
    differences = terms(exact[:, 0], exact[:, 1:]) - terms(guess[:, 0], guess[:, 1:])
    mean, errors = corrected_mean(of_tensor, differences, fresh)
    value, error = t + float(mean[0]), float(errors[0])
    return CorrectedCVaR(value, error, mean[1:], errors[1:], t, runs.evaluations + count)
