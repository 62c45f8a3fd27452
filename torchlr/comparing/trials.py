"""One run of a comparison, for each kind of thing that can be compared."""

import dataclasses
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from torchlr import checks
from torchlr.errors import ConvergenceWarning
from torchlr.linalg.truncation import Truncation
from torchlr.operators.operator import check_operator
from torchlr.operators.preconditioners import as_preconditioner
from torchlr.registry import PROBLEMS
from torchlr.running.problem import Problem
from torchlr.running.summary import execute, peak_bytes
from torchlr.solving.linear import solve
from torchlr.solving.optimize import minimize
from torchlr.solving.solution import Solution
from torchlr.solving.system import LinearSystem
from torchlr.tensors.interface import LowRankTensor, check_tensor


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


def as_subject(problem: Any) -> Subject:
    if isinstance(problem, str):
        problem = PROBLEMS.get(problem)()
    if isinstance(problem, Problem):
        return NamedProblem(problem)
    if isinstance(problem, tuple | list) and len(problem) == 2:
        return System(*problem)
    if hasattr(problem, "default_solver"):
        return Statement(problem)
    raise TypeError(
        "problem must be a pair (A, b), a statement such as LinearControl, a Problem or its name; "
        f"got {type(problem).__name__}"
    )


def _measure(solution: Solution, start: float) -> dict[str, Any]:
    tensors = [x for x in (solution.x, solution.state) if isinstance(x, LowRankTensor)]
    return {
        "status": str(solution.status),
        "converged": solution.converged,
        "message": solution.message,
        "seconds": time.perf_counter() - start,
        "peak_bytes": peak_bytes(),
        "iterations": solution.iterations,
        "max_rank": max([x._max_rank() for x in tensors] or [solution.history[-1].max_rank]),
        "error": solution.residual,
    }
