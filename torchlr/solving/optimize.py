"""`minimize`: the entry point of all optimisers."""

import os
from dataclasses import replace
from typing import Any

from torchlr.models.model import Model
from torchlr.models.probe import probe
from torchlr.registry import FORMATS
from torchlr.solving import checkpoint as files
from torchlr.solving.checkpoint import Checkpoint
from torchlr.solving.fingerprints import describe
from torchlr.solving.monitor import warn_if_short
from torchlr.solving.solution import Solution, Step
from torchlr.solving.solver import Optimizer, resolve
from torchlr.storage import check_writable


def minimize(
    problem: Any,
    *,
    solver: str | Optimizer | None = None,
    format: str = "tt",
    x0: Any = None,
    checkpoint: Checkpoint | str | os.PathLike[str] | None = None,
    **options: Any,
) -> Solution:
    """Solve an optimisation problem under uncertainty.

    Args:
        problem: a problem statement, such as `LinearControl`.
        solver: the name of an optimiser, or an instance. Each statement has a default.
        format: the format of the tensors.
        x0: a start, or an earlier `Solution`. By default the optimiser finds its own.
        checkpoint: a `Checkpoint`, or the name of a file for a new one.
        **options: options of the optimiser, such as `tol`, `linear_solver`, `max_rank`, `seed`,
            `callback` and `progress`. They take the place of an instance's own.

    An optimiser that stops short returns its best iterate and warns with `ConvergenceWarning`.
    """
    FORMATS.get(format)
    chosen = solver if solver is not None else getattr(problem, "default_solver", None)
    if chosen is None:
        raise TypeError(
            f"problem must be a statement such as LinearControl, got {type(problem).__name__}"
        )
    optimizer = resolve("solver", chosen, Optimizer, options)  # type: ignore[type-abstract]
    if not isinstance(problem, optimizer.statement):
        raise TypeError(
            f"problem must be a {optimizer.statement.__name__} for {type(optimizer).__name__}, "
            f"got {type(problem).__name__}"
        )
    if type(model := getattr(problem, "model", None)) is Model:
        probe(model, getattr(optimizer, "executor", None))
    if isinstance(x0, Solution):
        x0 = optimizer._start_from(x0)
    if checkpoint is None:
        return warn_if_short(optimizer.minimize(problem, format=format, x0=x0))
    kept = checkpoint if isinstance(checkpoint, Checkpoint) else Checkpoint(checkpoint)
    return warn_if_short(_Recorder(optimizer, problem, format, kept).run(x0))


class _Recorder:
    """The callback that writes the checkpoint.

    So an optimiser needs only to call its callback, and to take its own iterate as `x0`.
    """

    def __init__(
        self, optimizer: Optimizer, problem: Any, format: str, checkpoint: Checkpoint
    ) -> None:
        self._optimizer = optimizer
        self._problem = problem
        self._format = format
        self._path = checkpoint.path
        named = [
            *checkpoint.settings.items(),
            ("format", format),
            ("solver", optimizer),
            ("problem", problem),
        ]
        self._settings = dict(pair for name, value in named for pair in describe(name, value))
        self._history: list[Step] = []
        self._start = None
        self._seconds = 0.0
        check_writable(self._path)
        if checkpoint.resume and self._path.exists():
            self._history, self._start = files.read(self._path, self._settings)
            self._history.pop()  # That step is made again.
            self._seconds = self._history[-1].seconds if self._history else 0.0
        self.resumed_at = len(self._history)

    def __call__(self, step: Step) -> None:
        step = replace(step, iteration=len(self._history), seconds=self._seconds + step.seconds)
        self._history.append(replace(step, x=None, _restart=None))
        files.write(self._path, self._settings, self._history, step._restart or step.x)
        if self._optimizer.callback is not None:
            self._optimizer.callback(step)

    def run(self, x0: Any) -> Solution:
        limit = self._optimizer.max_iterations
        remaining = max(0, limit - self.resumed_at)
        optimizer = replace(self._optimizer, callback=self, max_iterations=remaining)
        start = x0 if self._start is None else self._start
        found = optimizer.minimize(self._problem, format=self._format, x0=start)
        message = found.message.replace(f"max_iterations={remaining}", f"max_iterations={limit}")
        return replace(
            found,
            message=message,
            iterations=self.resumed_at + found.iterations,
            history=tuple(self._history) or found.history,
        )
