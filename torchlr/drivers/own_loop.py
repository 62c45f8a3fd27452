"""An optimiser that overrides `minimize`, and so has a loop and a verdict of its own."""

from dataclasses import replace
from typing import Any

from torchlr.drivers.monitor import Monitor
from torchlr.drivers.optimizer import Optimizer, with_steps_left
from torchlr.drivers.solution import Solution, Step
from torchlr.drivers.verdict import out_of_runs
from torchlr.models.budget import OutOfRuns
from torchlr.registry import SOLVERS


def run(
    optimizer: Optimizer, problem: Any, format: str, x0: Any, monitor: Monitor | None
) -> Solution:
    """A `monitor` follows its steps, in case that a checkpoint or a spent budget needs them."""
    if monitor is None:
        return _described(optimizer.minimize(problem, format=format, x0=x0), optimizer, format)
    return _described(_followed(optimizer, problem, format, x0, monitor), optimizer, format)


def _followed(
    optimizer: Optimizer, problem: Any, format: str, x0: Any, monitor: Monitor
) -> Solution:
    """The optimiser's steps reach the monitor by its callback."""
    resumed_at = len(monitor.history)
    monitor.solver = replace(optimizer, progress=False)  # The optimiser prints its own progress.

    best: list[Step] = []

    def record(step: Step) -> None:
        monitor.record(step.x, step.residual, step.max_rank, step.objective, step._restart)
        best[:] = [min([step, *best], key=lambda s: (s.objective or 0.0, s.residual))]

    reporting = replace(with_steps_left(optimizer, monitor), callback=record)
    try:
        found = reporting.minimize(problem, format=format, x0=x0)
    except OutOfRuns as spent:
        if not best:
            raise
        stop = out_of_runs(spent.budget)
        found = Solution(
            x=best[0].x,
            objective=best[0].objective,
            residual=best[0].residual,
            status=stop.status,
            message=f"{type(optimizer).__name__} stopped {stop}",
            iterations=monitor.iterations - resumed_at,
            history=(),
        )
    note = f"; it resumed at iteration {resumed_at}, and counts from there" if resumed_at else ""
    return replace(
        found,
        message=found.message + note,
        iterations=resumed_at + found.iterations,
        history=tuple(monitor.history) or found.history,
    )


def _described(found: Solution, optimizer: Optimizer, format: str) -> Solution:
    """Fill in the standard fields that an optimiser with its own loop may have left out."""
    stats = {
        "seconds": found.history[-1].seconds if found.history else 0.0,
        "max_rank": max((step.max_rank for step in found.history), default=1),
    }
    method = found.method or SOLVERS.label(type(optimizer))
    computed_in = found.computed_in or format
    return replace(found, method=method, computed_in=computed_in, stats={**stats, **found.stats})
