"""Watching a run: its history, callback, progress lines and checkpoint."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from torchlr.drivers.base import Solver
from torchlr.drivers.solution import Restart, Step


class Monitor:
    """Records the iterates of one run.

    Args:
        measure: the name of what the solver drives below its tolerance.
        earlier: the steps of the run that this one resumes.
        save: called after each step with the history, and the start that makes the step again.
    """

    def __init__(
        self,
        solver: Solver,
        measure: str,
        earlier: Sequence[Step] = (),
        save: Callable[[Sequence[Step], Any], None] | None = None,
    ) -> None:
        self.solver, self.measure, self._save = solver, measure, save
        self.history = list(earlier)
        self._start = time.perf_counter() - (earlier[-1].seconds if earlier else 0.0)

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def exhausted(self) -> bool:
        return self.iterations >= self.solver.max_iterations

    @property
    def stats(self) -> dict[str, Any]:
        """The figures of every run."""
        rank = max((step.max_rank for step in self.history), default=1)
        return {"seconds": time.perf_counter() - self._start, "max_rank": rank}

    def record(
        self,
        x: Any,
        residual: float,
        rank: int,
        objective: float | None = None,
        restart: Restart | None = None,
    ) -> Step:
        seconds = time.perf_counter() - self._start
        self.history.append(Step(len(self.history), residual, rank, seconds, objective))
        step = replace(self.history[-1], x=x, _restart=restart)
        if self._save is not None:
            self._save(self.history, restart or x)
        if self.solver.progress:
            self._print(step)
        if self.solver.callback is not None:
            self.solver.callback(step)
        return step

    def _print(self, step: Step) -> None:
        from rich.console import Console  # Slow to import, and most runs are silent.

        objective = "" if step.objective is None else f"  objective {step.objective:.6g}"
        Console(stderr=True, highlight=False, soft_wrap=True).print(
            f"[dim]{type(self.solver).__name__}[/] {step.iteration:3}  {self.measure} "
            f"[bold]{step.residual:.2e}[/]{objective}  rank {step.max_rank:3}  "
            f"{step.seconds:6.1f} s"
        )
