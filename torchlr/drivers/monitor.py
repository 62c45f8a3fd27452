"""Watching a run: its history, limits, callback, progress lines and checkpoint."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from torchlr.drivers.base import Solver
from torchlr.drivers.solution import Restart, Step
from torchlr.watching import limited, supervisor, watched

SHORTCUTS = "loosen rtol, or give max_rank or time_limit"
_SOON = 10.0  # Seconds. A run that is expected to end within them is not reported.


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
        self.has_result = False
        self.time_limit = solver.time_limit or math.inf
        self._deadline = time.perf_counter() + self.time_limit
        self._supervisor = outer = supervisor()
        if outer is not None and outer.start + outer.time_limit < self._deadline:
            self.time_limit, self._deadline = outer.time_limit, outer.start + outer.time_limit

    def from_the_start(self) -> "Monitor":
        """A monitor like this one, which resumes no run."""
        return Monitor(self.solver, self.measure, save=self._save)

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def exhausted(self) -> bool:
        return self.iterations >= self.solver.max_iterations or self.is_late()

    def is_late(self) -> bool:
        """Whether the time limit has passed. It is False until there is an iterate to return."""
        return time.perf_counter() > self._deadline and self.has_result

    @contextmanager
    def running(self, tolerance: float, advice: str = SHORTCUTS) -> Iterator[None]:
        """Wrap the solver's work, to report on it if it is slow and stop it at the time limit."""
        name = type(self.solver).__name__
        with watched(name, advice) as watch, limited(self.is_late) as outermost:
            if outermost:
                watch.state = partial(self._state, tolerance)
            yield

    def _state(self, tolerance: float) -> str | None:
        """Where the run stands, and when it would end at the rate of its last few steps."""
        recent, now = self.history[1:][-4:], time.perf_counter() - self._start
        if not recent:
            return f"{type(self.solver).__name__} has not finished its first iteration. "
        first, last = recent[0], recent[-1]
        if self.solver.progress and now - last.seconds < _SOON:
            return None
        state = f"After iteration {last.iteration} the {self.measure} is {last.residual:.1e}"
        if last is first:
            return f"{state}, which took {last.seconds:.2g} s. "
        if not 0 < last.residual < first.residual < math.inf:
            return f"{state}, and does not fall. "
        tenfold = (last.seconds - first.seconds) / math.log10(first.residual / last.residual)
        left = tenfold * math.log10(last.residual / tolerance)
        if max(left, now - last.seconds) < _SOON:
            return None
        ahead = f", so {tolerance:.0e} is {left:.0f} s away" if left > now - last.seconds else ""
        return f"{state}. It falls tenfold in {tenfold:.2g} s{ahead}. "

    @property
    def stats(self) -> dict[str, Any]:
        """The entries of `Solution.stats` that every run has."""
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
        self.has_result = True
        step = replace(self.history[-1], x=x, _restart=restart)
        if self._save is not None:
            self._save(self.history, restart or x)
        if self._supervisor is not None:
            self._supervisor.on_step(self.history[-1])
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
