"""L-BFGS-B on an average over Sobol points, for `RiskControl` and `StateConstraints`."""

import time
from typing import Any, NamedTuple

import scipy.optimize
import scipy.stats
import torch
from torch import Tensor

import torchlr as lr
from torchlr.linalg.arrays import Array


class Iterate(NamedTuple):
    """Its `figure` is the CVaR, or else the objective. The last two are what it has taken."""

    x: Tensor
    objective: float
    figure: float
    runs: int
    seconds: float


def iterates(
    statement: Any, count: int, seed: int, ftol: float, start: Tensor | None = None
) -> list[Iterate]:
    """Each that has lowered the objective."""
    model, found, begin, runs = statement.model, list[Iterate](), time.perf_counter(), 0
    uniforms = scipy.stats.qmc.Sobol(len(model.grid.shape), seed=seed).random(count)
    points, roots = torch.from_numpy(model.grid._quantiles(uniforms)), model.lumped_mass.sqrt()

    def objective(scaled: Array) -> tuple[float, Array]:
        nonlocal runs
        runs, control = runs + count, torch.from_numpy(scaled) / roots
        value, gradient, figure = _average(statement, control, points)
        if not found or value <= found[-1].objective:
            found.append(Iterate(control, value, figure, runs, time.perf_counter() - begin))
        return value, (gradient / roots).numpy()

    scipy.optimize.minimize(
        objective,
        ((model.start if start is None else start) * roots).numpy(),
        jac=True,
        bounds=scipy.optimize.Bounds(model.lower * roots, model.upper * roots),
        method="L-BFGS-B",
        options={"ftol": ftol, "gtol": 0, "maxcor": 30},
    )
    return found


def sobol(problem: Any, count: int = 256) -> dict[str, Any]:
    last = iterates(problem.statement(), count, problem.seed, 1e-8)[-1]
    return {
        "x": last.x,
        "objective": last.objective,
        "evaluations": last.runs,
        "solve_seconds": last.seconds,
    }


def _average(statement: Any, control: Tensor, points: Tensor) -> tuple[float, Tensor, float]:
    """The objective, its gradient, and the figure: the CVaR, or else the objective."""
    model = statement.model
    own = statement.regularization * model.control_mass.times(control)
    runs = [model.run_adjoint(control, batch) for batch in points.split(512)]
    costs, states = (torch.cat([run[k] for run in runs]) for k in (0, 1))
    slopes, by_states = torch.ones_like(costs), torch.zeros_like(states)
    if risky := isinstance(statement, lr.RiskControl):
        envelope = statement.risk.envelope(costs, slopes / len(costs))
        costs, slopes = envelope.value(costs), envelope.slope(costs)
    elif states.numel():
        scaled = (states - statement.upper) / statement.smoothing
        plus = statement.smoothing * torch.nn.functional.softplus(scaled)
        weighted = statement.penalty * plus * (1 if statement.mass is None else statement.mass)
        costs, by_states = costs + (weighted * plus).sum(1) / 2, weighted * scaled.sigmoid()
    parts = zip(runs, slopes.split(512), by_states.split(512), strict=True)
    gradient = sum(run.vjp(a, b).sum(0) for run, a, b in parts) / len(points) + own
    value = float(costs.mean() + own @ control / 2)
    return value, gradient, float(costs.mean()) if risky else value
