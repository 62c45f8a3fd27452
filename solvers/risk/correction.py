"""The CVaR itself, without smoothing, grid or truncation."""

from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.checks import fraction, integer
from torchlr.linalg.truncation import Truncation
from torchlr.models.calls import run_at
from torchlr.models.model import Model, check_model
from torchlr.models.workers import check_executor
from torchlr.parameters.statistics import quantile
from torchlr.solvers.cross.solver import Cross
from torchlr.solvers.nonlinear.outputs import COST, Group, cross_outputs, on_grid
from torchlr.solvers.nonlinear.samples import Samples
from torchlr.solving.sampling import REPLICATES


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
) -> CorrectedCVaR:
    """The unsmoothed CVaR of a model's cost under the continuous law, and its gradient.

    A cross at `rtol` is the control variate: its CVaR comes from many cheap samples, and `checks`
    Monte Carlo runs of the model remove its bias. The result has `value` and `gradient`, their
    standard errors `error` and `gradient_error`, `value_at_risk` and `evaluations`.

    >>> grid = lr.ParameterGrid([scipy.stats.uniform(0, 1)], nodes=2)
    >>> model = lr.Model(lambda u, p: u[:, 0] * p[:, 0], grid, start=[1.0])
    >>> round(lr.corrected_cvar(model, [2.0], 0.9).value, 3)
    1.9
    """
    u, grid = check_model(model)._control("control", control), model.grid
    tail, count = 1 - fraction("level", level), integer("checks", checks, minimum=2)
    check_executor(executor)
    runs = on_grid(partial(model._with_gradients, u), grid, executor)
    cross = Cross(rtol=rtol, max_rank=max_rank, seed=seed, checks=64, max_iterations=2)
    groups = [COST, Group(len(u), lambda _: model._lumped.rsqrt())]
    tensor = cross_outputs(runs, groups, grid, cross, None).x
    first, *cores = tensor._to_cores(Truncation())
    basis, coordinates = first[0, 1:], Samples(grid, 2**17, seed, 2, continuous=True).of(cores)
    costs = coordinates @ first[0, 0]
    t = float(quantile(costs, level))

    def terms(costs: Tensor, gradients: Tensor) -> Tensor:
        return (costs > t)[:, None] * torch.cat([costs[:, None] - t, gradients], dim=1) / tail

    reduced = terms(costs, coordinates).reshape(REPLICATES, -1, 1 + basis.shape[1]).mean(1)
    replicates = torch.cat([reduced[:, :1], reduced[:, 1:] @ basis.T], dim=1)
    points = grid._points(np.random.default_rng([seed, 3]).random((count, len(grid.shape))))
    exact = run_at(partial(model._with_gradients, u), points, executor)
    guess = grid.evaluate(tensor, points)
    differences = terms(exact[:, 0], exact[:, 1:]) - terms(guess[:, 0], guess[:, 1:])
    mean = replicates.mean(0) + differences.mean(0)
    errors = (replicates.var(0) / REPLICATES + differences.var(0) / count).sqrt()
    value, error = t + float(mean[0]), float(errors[0])
    return CorrectedCVaR(value, error, mean[1:], errors[1:], t, runs.calls + count)
