"""`compare`."""

import contextlib
import itertools
import math
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import psutil

from torchlr import checks
from torchlr.comparing.comparison import MEASURES, Comparison
from torchlr.comparing.files import FinishedRuns, environment, write_results
from torchlr.comparing.isolation import Row, Worker
from torchlr.comparing.references import as_answer, check_reference
from torchlr.comparing.subjects import Subject, as_subject
from torchlr.comparing.trials import Trial
from torchlr.drivers.base import Solver
from torchlr.linalg.arrays import as_list
from torchlr.registry import FORMATS, SOLVERS, Registry
from torchlr.running.output import prepare_folder
from torchlr.running.tables import show
from torchlr.tensors.layout import takes_trees

_REDRAWN = 20.0  # Seconds. Plots take longer than a small row, so most rows go without new ones.
_TRIED_AGAIN = ("failed", "crashed", "time_limit", "memory_limit")  # By a call that resumes.


def compare(
    problem: Any,
    *,
    formats: Sequence[str] | None = None,
    trees: Sequence[Any] | None = None,
    solvers: Sequence[str | Solver] | None = None,
    linear_solvers: Sequence[str | Solver] | None = None,
    cross_solvers: Sequence[str | Solver] | None = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    reference: Any = None,
    baselines: Mapping[str, Callable[..., Any]] | Sequence[str] | bool | None = None,
    repeats: int | None = None,
    time_limit: float = 600.0,
    memory_limit: float | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = False,
    **settings: Any,
) -> Comparison:
    """Solve one problem with every combination of formats, solvers and values of settings.

    The runs take place in another process, one after another. One that fails or passes a limit
    becomes a row that says why, and the others go on.

    Args:
        problem: the arguments of a call: `(A, b)` for `solve`, `(A, x0, times)` for `evolve`, an
            operator for `eigsh`, `(f, shape)` for `cross`, `(model, parameters)` for `surrogate`,
            `(points, values, parameters)` for `fit`, or `(indices, values, shape)` for `complete`.
            Or a statement for `minimize`, or a `Problem` or its name.
        formats, solvers: names or instances. None leaves the default.
        trees: those to try in "ht", unless it is for an optimiser: names, nested pairs of modes, or
            "auto". By default, or with None, a right-hand side that is in HT keeps its own.
        linear_solvers, cross_solvers: likewise, for those that an optimiser calls.
        vary: the values to try for some settings, such as `{"rtol": [1e-4, 1e-8]}`.
        reference: the right answer as an array or a tensor, or the name of a baseline that gives
            it. Each row then has a `true_error`.
        baselines: functions by name, each of which gets what `problem` holds, as in
            `function(A, b)`, and returns an answer. Or names of a `Problem`'s own, or True for all.
        repeats: the number of warm runs that are timed. By default three, or fewer of long ones.
        time_limit, memory_limit: for each run, in seconds and GB. At the first, a solver ends with
            its best iterate. By default a run may take three quarters of the memory that is free.
        out: a folder for the table, the plots and the `environment`.
        resume: whether to keep the runs that an earlier call has finished in `out`. It is refused
            if the problem or the settings differ. A change inside a function cannot be told.
        progress: whether to print a line after each run.
        **settings: options of the call that solves, or settings of the `Problem`, for all runs.

    Returns:
        A `Comparison`, with a row for each run.

    Raises:
        ValueError: for an unknown name, a reference of the wrong shape or a setting that no run
            could take, before any run starts.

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
    functions = _baselines(subject, baselines, reference)
    exact = None if isinstance(reference, str | None) else as_answer("reference", reference)
    repeats = None if repeats is None else checks.integer("repeats", repeats)
    for values in _combinations(varied):
        subject.check(settings | values, _solvers(methods, settings | values))
        if exact is not None:
            check_reference(subject, exact, settings | values)
    if resume and out is None:
        raise ValueError("resume needs the out of the earlier comparison")
    folder = None if out is None else prepare_folder("out", Path(out))
    call = {"problem": problem, **settings}
    finished = None if folder is None else FinishedRuns(folder, call, resume=resume)

    keys = [*methods, *["baseline"] * bool(functions), *varied]
    comparison = Comparison([], keys, subject.headline, environment())
    combinations = _combinations(varied)
    runs = _Runs(
        subject=subject,
        settings=settings,
        combinations=combinations,
        baselines=functions,
        reference=reference,
        exact=exact,
        repeats=repeats,
        time_limit=seconds,
        finished=finished,
        resume=resume,
    )
    plan = list(itertools.product(_methods(methods), range(len(combinations))))
    plan += itertools.product([{"baseline": name} for name in functions], runs.of_baselines)
    plotted = -math.inf
    with Worker(seconds, memory) as worker:
        for choices, k in plan:
            found, name = runs.row(worker, choices, k), choices.get("baseline")
            names = {key: _name_of(choice) for key, choice in choices.items()}
            values = combinations[k] if name is None or subject.baselines_get_settings else {}
            # `values` comes twice: first to place its columns after the names, and last to override
            # any figure of the same name.
            empty: Row = dict.fromkeys(MEASURES) | {"method": name, "history": []}
            found |= {f"{key}_reached": found.get(key) for key in values if key in MEASURES}
            comparison.rows.append(row := {**names, **values, **empty, **found, **values})
            comparison._mark_repeated()
            if progress:
                took = show("seconds", row["seconds"])
                print(f"{comparison._label(row)}: {row['status']} {took}", file=sys.stderr)
            if folder is not None:
                due = len(comparison.rows) == len(plan) or time.monotonic() > plotted + _REDRAWN
                write_results(folder, comparison, plots=due)
                plotted = time.monotonic() if due else plotted
    return comparison


@dataclass
class _Runs:
    """Measures the rows of a comparison, or takes them from the earlier call that it resumes."""

    subject: Subject
    settings: dict[str, Any]
    combinations: list[dict[str, Any]]
    baselines: dict[str, Callable[..., Any]]
    reference: Any  # As it was given, which is how finished runs are found again.
    exact: Any  # Its answer, unless it names a baseline.
    repeats: int | None
    time_limit: float
    finished: FinishedRuns | None
    resume: bool
    _answers: dict[int, Any] = field(default_factory=dict)

    @property
    def of_baselines(self) -> range:
        """The combinations that a baseline is run for: all, if it gets their settings."""
        return range(len(self.combinations) if self.subject.baselines_get_settings else 1)

    def row(self, worker: Worker, choices: dict[str, Any], k: int) -> Row:
        asked = {"reference": self.reference, "repeats": self.repeats}
        key = choices | self.combinations[k] | {n: v for n, v in asked.items() if v is not None}
        if self.finished and self.resume and (kept := self.finished.get(key)):
            return dict(kept)
        baseline = self.baselines.get(choices.get("baseline", ""))
        options = self.settings | self.combinations[k] | ({} if baseline else choices)
        exact = self._answer(worker, k)
        found = worker(Trial(self.subject, options, self.repeats, self.time_limit, exact, baseline))
        if self.finished and found["status"] not in _TRIED_AGAIN:
            self.finished.add(key, found)
        return found

    def _answer(self, worker: Worker, k: int) -> Any:
        if not isinstance(name := self.reference, str):
            return self.exact
        options, own = self.settings | self.combinations[k], k if k in self.of_baselines else 0
        if own not in self._answers:
            given, baseline = self.settings | self.combinations[own], self.baselines[name]
            row = worker(Trial(self.subject, given, 1, self.time_limit, None, baseline, True))
            if "answer" not in row:
                raise ValueError(f"the reference {name!r} gave no answer: {row['message']}")
            check_reference(self.subject, row["answer"], options)
            self._answers[own] = row["answer"]
        return self._answers[own]


def _baselines(subject: Subject, given: Any, reference: Any) -> dict[str, Callable[..., Any]]:
    own = subject.baselines()
    if given is True and not own:
        raise ValueError("this problem has no baselines of its own: give functions by name")
    if not isinstance(given, Mapping):
        if given is None or isinstance(given, bool):
            names: list[Any] = list(own) if given else []
        elif isinstance(given, str):
            names = [given]
        else:
            names = as_list("baselines", given, "names, or a dict of functions")
        for name in names:
            if not isinstance(name, str):
                raise TypeError(f"baselines must be a dict of functions by name, and has {name!r}")
            checks.choice("baseline", name, list(own))
        given = {name: own[name] for name in names}
    for name, function in given.items():
        if not (isinstance(name, str) and name and callable(function)):
            raise TypeError(
                f"baselines must map names to functions, and has {name!r}: {function!r}"
            )
    if isinstance(reference, str) and reference not in given:
        checks.choice("reference", reference, [*given, *own])
        return {**given, reference: own[reference]}
    return dict(given)


def _solvers(
    methods: Mapping[str, Sequence[Any]], settings: Mapping[str, Any]
) -> Iterator[Solver | type[Solver]]:
    """All that a run may use: those that the caller gave, and then those that have a name."""
    for value in itertools.chain(settings.values(), *methods.values()):
        if issubclass(value if isinstance(value, type) else type(value), Solver):
            yield value
    for name in SOLVERS.names():
        with contextlib.suppress(ImportError):
            yield SOLVERS.get(name)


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
