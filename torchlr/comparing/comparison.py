"""`compare`, and the table that it returns."""

import itertools
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from torchlr import checks
from torchlr.comparing.files import FinishedRuns, write_table
from torchlr.comparing.isolation import Failure, isolated
from torchlr.comparing.trials import as_subject
from torchlr.drivers.base import Solver
from torchlr.linalg.arrays import as_list
from torchlr.registry import FORMATS, SOLVERS, Registry
from torchlr.running.output import prepare_folder, write_figure
from torchlr.running.tables import format_table, show
from torchlr.summaries import Summarized, Summary
from torchlr.tensors.layout import takes_trees

_MEASURES = (
    "status",
    "computed_in",
    "seconds",
    "peak_bytes",
    "result_bytes",
    "max_rank",
    "iterations",
    "error",
)


@dataclass(frozen=True, repr=False)
class Comparison(Summarized):
    """The results of `compare`. Printing it gives a table.

    Attributes:
        rows: a flat dictionary for each run, with its choices, `status`, `converged`, `message`,
            `computed_in`, `seconds`, `peak_bytes`, `result_bytes`, `max_rank`, `iterations`,
            `error`, and the problem's figures.
    """

    rows: list[dict[str, Any]]
    _keys: Sequence[str]
    _headline: Sequence[str]

    def __repr__(self) -> str:
        _, (names, *cells), notes = self._summary()
        return "\n".join([format_table(names, cells, text=len(self._keys) + 2), *notes])

    def _summary(self) -> Summary:
        names = [*self._keys, *_MEASURES, *self._headline]
        cells = [[self._cell(row, name) for name in names] for row in self.rows]
        notes = [
            f"{self._label(row)}: {row['message']}" for row in self.rows if not row["converged"]
        ]
        return Summary("Comparison", [names, *cells], notes)

    def _cell(self, row: Mapping[str, Any], name: str) -> str:
        return str(row.get(name, "")) if name in self._keys else show(name, row.get(name))

    def _label(self, row: Mapping[str, Any]) -> str:
        named = ("format", "solver", "linear_solver", "cross_solver")
        keys = [key for key in self._keys if key in row]
        parts = [str(row[key]) if key in named else f"{key}={row[key]}" for key in keys]
        return ", ".join(parts) or "default"

    def _write(self, folder: Path) -> None:
        from torchlr import plots  # Slow to import.

        write_table(folder, self.rows)
        points = [(self._label(r), r["seconds"], r["error"]) for r in self.rows if r["seconds"]]
        write_figure(folder / "comparison.png", plots._error_against_time(points))


def compare(
    problem: Any,
    *,
    formats: Sequence[str] | None = None,
    trees: Sequence[Any] | None = None,
    solvers: Sequence[str | Solver] | None = None,
    linear_solvers: Sequence[str | Solver] | None = None,
    cross_solvers: Sequence[str | Solver] | None = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    time_limit: float = 600.0,
    memory_limit: float | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = False,
    **settings: Any,
) -> Comparison:
    """Solve one problem with every combination of formats, solvers and values of settings.

    Each run has a process of its own, one after another. One that fails or passes a limit becomes
    a row that says why, and the others go on.

    Args:
        problem: a linear system `(A, b)`; `(f, shape)` for `cross` or `(model, grid)` for
            `surrogate`; a statement such as `LinearControl`; or a `Problem` or its name. The
            `error` is, in that order: the exact residual, the relative error at 1,024 fresh points,
            the checked optimality, and the problem's own measure of its true error.
        formats, solvers: names or instances. None leaves the default.
        trees: those to try in "ht", for a system or a function: names, nested pairs of modes, or
            "auto". By default, or with None, a right-hand side that is in HT keeps its own.
        linear_solvers, cross_solvers: likewise, for those that an optimiser calls.
        vary: the values to try for some settings, such as `{"rtol": [1e-4, 1e-8]}`.
        time_limit, memory_limit: for each run, in seconds and GB. By default a run may take three
            quarters of the memory that is free.
        out: a folder for comparison.csv, .json and .png, which are brought up to date after each
            run.
        resume: whether to keep the runs that an earlier call has finished in `out`. It is refused
            if the problem or the settings differ. A change inside a function cannot be told.
        progress: whether to print a line after each run.
        **settings: options of the call that solves, or settings of the `Problem`, for all runs.

    Returns:
        A `Comparison`, with a row for each run.

    Raises:
        ValueError: for an unknown name or a setting that no run could take, before any run starts.

    >>> A = lr.KroneckerOperator([{0: [1.0, 2.0, 3.0]}, {1: [1.0, 2.0]}], (3, 2))
    >>> found = lr.compare((A, lr.ones((3, 2))), formats=["ht"], solvers=["pcg"], rtol=1e-6)
    >>> [(row["status"], row["error"] < 1e-6) for row in found.rows]
    [('converged', True)]
    """
    subject = as_subject(problem)
    seconds = checks.number("time_limit", time_limit)
    free = 0.75 * psutil.virtual_memory().available
    memory = free if memory_limit is None else 1e9 * checks.number("memory_limit", memory_limit)
    given = {
        "format": _choices("formats", formats, FORMATS),
        "tree": [] if trees is None else subject.checked_trees(trees, formats),
        "solver": _choices("solvers", solvers, SOLVERS),
        "linear_solver": _choices("linear_solvers", linear_solvers, SOLVERS),
        "cross_solver": _choices("cross_solvers", cross_solvers, SOLVERS),
    }
    methods = {key: values for key, values in given.items() if values}
    if not isinstance(vary, Mapping | None):
        raise TypeError(f"vary must map settings to lists of values, got {type(vary).__name__}")
    varied = {key: as_list(f"vary[{key!r}]", v, "values") for key, v in (vary or {}).items()}
    for values in _combinations(varied):
        subject.check(settings | values)
    if resume and out is None:
        raise ValueError("resume needs the out of the earlier comparison")
    folder = None if out is None else prepare_folder("out", Path(out))
    finished = folder and FinishedRuns(folder, {"problem": problem, **settings}, resume=resume)

    comparison = Comparison([], [*methods, *varied], subject.headline)
    for choices, values in itertools.product(_methods(methods), _combinations(varied)):
        found = finished.get(choices | values) if finished and resume else None
        if found is None:
            trial = partial(subject.run, choices, settings | values)
            found = isolated(trial, seconds=seconds, memory=memory)
            if finished and not isinstance(found, Failure):
                finished.add(choices | values, found)
        if isinstance(found, Failure):
            found = {**found._asdict(), "converged": False}
        names = {key: _name_of(choice) for key, choice in choices.items()}
        # `values` comes twice: first to place its columns after the names, and last to override any
        # figure of the same name.
        row = {**names, **values, **dict.fromkeys(_MEASURES), **found, **values}
        comparison.rows.append(row)
        if progress:
            took = show("seconds", row["seconds"])
            print(f"{comparison._label(row)}: {row['status']} {took}", file=sys.stderr)
        if folder is not None:
            comparison._write(folder)
    return comparison


def _name_of(choice: Any) -> str:
    """Label a choice. A solver's label shows only the options that are not at their defaults."""
    if not isinstance(choice, Solver):
        return choice if isinstance(choice, str) else repr(choice)
    options = ((f, getattr(choice, f.name)) for f in fields(choice) if f.repr)
    given = [f"{f.name}={value!r}" for f, value in options if repr(value) != repr(f.default)]
    return f"{type(choice).__name__}({', '.join(given)})"


def _choices(name: str, values: Any, registry: Registry) -> list[Any]:
    if values is None:
        return []
    listed = [values] if isinstance(values, str | Solver) else as_list(name, values, "names")
    for value in listed:
        # A plugin that is known but does not load is left to fail in its own row.
        if not isinstance(value, Solver) and value not in registry.names():
            registry.get(value)
    return listed


def _methods(methods: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """List the combinations of methods. A format without trees runs only once."""
    found: list[dict[str, Any]] = []
    for choices in _combinations(methods):
        if "tree" in choices and not takes_trees(choices.get("format", "ht")):
            del choices["tree"]
        if choices not in found:
            found.append(choices)
    return found


def _combinations(values: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(values, row, strict=True)) for row in itertools.product(*values.values())]
