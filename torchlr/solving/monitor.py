"""Watching an iteration: its history, callback and progress lines, and whether it has stalled."""

import math
import time
import warnings
from dataclasses import replace
from typing import Any

from torchlr.errors import ConvergenceWarning
from torchlr.solving.solution import Restart, Solution, Step
from torchlr.solving.solver import Solver


class Monitor:
    """Records the iterates of one run. `measure` names the solver's residual in progress lines."""

    def __init__(self, solver: Solver, measure: str = "residual") -> None:
        self._solver, self._measure = solver, measure
        self._start = time.perf_counter()
        self.history: list[Step] = []

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def exhausted(self) -> bool:
        return self.iterations >= self._solver.max_iterations

    def record(
        self,
        x: Any,
        residual: float,
        rank: int,
        objective: float | None = None,
        restart: Restart | None = None,
    ) -> None:
        seconds = time.perf_counter() - self._start
        step = Step(len(self.history), residual, rank, seconds, objective)
        self.history.append(step)
        if self._solver.progress:
            self._print(step)
        if self._solver.callback is not None:
            self._solver.callback(replace(step, x=x, _restart=restart))

    def _print(self, step: Step) -> None:
        from rich.console import Console  # Slow to import, and most runs are silent.

        number = step.iteration + getattr(self._solver.callback, "resumed_at", 0)
        objective = "" if step.objective is None else f"  objective {step.objective:.6g}"
        Console(stderr=True, highlight=False, soft_wrap=True).print(
            f"[dim]{type(self._solver).__name__}[/] {number:3}  {self._measure} "
            f"[bold]{step.residual:.2e}[/]{objective}  rank {step.max_rank:3}  "
            f"{step.seconds:6.1f} s"
        )


class Stall:
    """Tells when `patience` residuals in a row have not come below `gain` times the best one."""

    def __init__(self, patience: int, gain: float) -> None:
        self._patience, self._gain = patience, gain
        self._best, self._idle = math.inf, 0

    def __call__(self, residual: float) -> bool:
        if residual < self._gain * self._best:
            self._best, self._idle = residual, 0
            return False
        self._idle = (self._idle + 1) % self._patience
        return self._idle == 0


def warn_if_short(solution: Solution) -> Solution:
    """Warn, at the line that called `solve` or `minimize`, if the solver did not converge."""
    if not solution.converged:
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=3)
    return solution
