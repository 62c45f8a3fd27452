"""One run of a comparison, for each kind of thing that can be compared."""

import dataclasses
import math
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from torchlr import checks
from torchlr.drivers.approximate import cross
from torchlr.drivers.minimize import minimize
from torchlr.drivers.solution import Solution
from torchlr.drivers.solve import solve
from torchlr.drivers.system import LinearSystem
from torchlr.drivers.validation import validate
from torchlr.errors import ConvergenceWarning
from torchlr.linalg.truncation import Truncation
from torchlr.models.grid_functions import ModelOnGrid
from torchlr.operators.operator import check_operator
from torchlr.operators.preconditioners import as_preconditioner
from torchlr.parameters.grid import ParameterGrid
from torchlr.registry import PROBLEMS
from torchlr.running.problem import Problem
from torchlr.running.summary import execute, peak_bytes
from torchlr.surrogates.calls import surrogate
from torchlr.tensors.interface import LowRankTensor, check_tensor

_JUDGED_POINTS = 1024  # Fresh runs for the error of a cross. More would make it less uncertain.


class Subject(ABC):
    """What is solved. `choices` are the format and the solvers, and `settings` all else."""

    headline: tuple[str, ...] = ()
    """The figures that a table shows beside the common ones."""

    def check(self, settings: Mapping[str, Any]) -> None:  # noqa: B027
        """Raise an error for settings that no run could take."""

    @abstractmethod
    def run(self, choices: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
        """Solve, and measure."""


class NamedProblem(Subject):
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.headline = problem.headline

    def check(self, settings: Mapping[str, Any]) -> None:
        known = [entry.name for entry in dataclasses.fields(self._problem)]
        for key in settings.keys() - known:
            raise ValueError(checks.unknown("setting", key, known))
        dataclasses.replace(self._problem, **settings)

    def run(self, choices: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
        summary, report = execute("", dataclasses.replace(self._problem, **settings), choices)
        error = report.solution.residual if report.error is None else report.error
        del summary["problem"], summary["settings"]
        return {**summary, "status": str(report.solution.status), "error": error}


class Statement(Subject):
    headline = ("objective",)

    def __init__(self, statement: Any) -> None:
        self._statement = statement

    def run(self, choices: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            solution = minimize(self._statement, **choices, **settings)
        return _measure(solution, start) | {"objective": solution.objective}


class System(Subject):
    def __init__(self, A: Any, b: Any) -> None:
        self._A = check_operator("A", A)
        self._b = check_tensor("b", b, A.shape)

    def run(self, choices: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
        options = {**choices, **settings}
        if "linear_solver" in options:
            options["solver"] = options.pop("linear_solver")
        b = self._b.convert(options.pop("format"), rtol=0) if "format" in options else self._b
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            solution = solve(self._A, b, **options)
        row = _measure(solution, start)
        # One judge for all: in the caller's own b and format, and without sampling.
        norm = options.get("norm", "frobenius")
        weighted = norm in ("preconditioned", "energy")
        preconditioner = (options.get("preconditioner") or "mean") if weighted else None
        inverse = as_preconditioner(preconditioner, self._A)
        system = LinearSystem(self._A, self._b, Truncation(), inverse, norm)
        return row | {"error": system.exact_residual(self._b._adopt(solution.x))}


class Function(Subject):
    """A function of indices with its shape, or a model with its grid."""

    headline = ("evaluations",)

    def __init__(self, function: Callable[..., Any], grid: Any) -> None:
        self._function = function
        self._grid = grid if isinstance(grid, ParameterGrid) else checks.shape("shape", grid)

    def run(self, choices: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
        options = {**choices, **settings}
        if "cross_solver" in options:
            options["solver"] = options.pop("cross_solver")
        approximate: Any = surrogate if isinstance(self._grid, ParameterGrid) else cross
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            solution = approximate(self._function, self._grid, **options)
        row = _measure(solution, start) | {"evaluations": solution.evaluations}
        # One judge for all, on points that had no say in when a method stopped.
        fresh = ModelOnGrid(self._function, self._grid, executor=options.get("executor"))
        return row | {"error": validate(fresh, solution.x, math.inf, _JUDGED_POINTS, 0).error}


def as_subject(problem: Any) -> Subject:
    if isinstance(problem, str):
        problem = PROBLEMS.get(problem)()
    if isinstance(problem, Problem):
        return NamedProblem(problem)
    if isinstance(problem, tuple | list) and len(problem) == 2:
        is_system = isinstance(problem[1], LowRankTensor) or not callable(problem[0])
        return System(*problem) if is_system else Function(*problem)
    if hasattr(problem, "default_solver"):
        return Statement(problem)
    raise TypeError(
        "problem must be a pair (A, b), (f, shape) or (model, grid), a statement such as "
        f"LinearControl, a Problem or its name; got {type(problem).__name__}"
    )


def _measure(solution: Solution, start: float) -> dict[str, Any]:
    tensors = [x for x in (solution.x, solution.state) if isinstance(x, LowRankTensor)]
    return {
        "status": str(solution.status),
        "converged": solution.converged,
        "message": solution.message,
        "method": solution.method,
        "seconds": time.perf_counter() - start,
        "peak_bytes": peak_bytes(),
        "iterations": solution.iterations,
        "max_rank": max([x._max_rank() for x in tensors] or [solution.history[-1].max_rank]),
        "error": solution.residual,
    }
