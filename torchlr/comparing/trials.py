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
from torchlr.drivers.system import LinearSystem
from torchlr.drivers.validation import validate
from torchlr.errors import ConvergenceWarning
from torchlr.linalg.streams import Stream
from torchlr.linalg.truncation import Truncation
from torchlr.models.grid_functions import ModelOnGrid
from torchlr.operators.operator import check_operator
from torchlr.operators.preconditioners import as_preconditioner
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.joint import Parameters
from torchlr.pdes.solve import solve
from torchlr.registry import FORMATS, PROBLEMS
from torchlr.running.problem import Problem
from torchlr.running.summary import execute, peak_bytes, result_bytes
from torchlr.surrogates.calls import surrogate
from torchlr.tensors.interface import LowRankTensor, check_tensor
from torchlr.tensors.layout import Layout, takes_trees

# The tolerance of a conversion, whose rounding errors would otherwise count as rank.
_EXACT = 1e-14
_JUDGED_POINTS = 1024  # Fresh runs for the error of a cross. More would make it less uncertain.


class Subject(ABC):
    """What is solved. `choices` are the format and the solvers, and `settings` all else."""

    headline: tuple[str, ...] = ()
    """The figures that a table shows beside the common ones."""

    def check(self, settings: Mapping[str, Any]) -> None:  # noqa: B027
        """Raise an error for settings that no run could take."""

    order: int | None = None
    """The number of modes, if it takes trees."""

    def checked_trees(self, trees: Any, formats: Any) -> list[Any]:
        if self.order is None:
            raise ValueError("trees needs a linear system or a function: optimisers take no tree")
        if not isinstance(trees, list):
            raise TypeError(f"trees must be a list of trees, got {trees!r}")
        names = [formats] if isinstance(formats, str) else formats or ["ht"]
        for tree in trees:
            Layout.checked(next(filter(takes_trees, names), names[0]), tree, self.order)
        return trees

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
        solution = report.solution
        own = {"computed_in": solution.computed_in, "result_bytes": result_bytes(solution)}
        return {**summary, **own, "status": str(solution.status), "error": error}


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
        self.order = self._b.ndim

    def _in_layout(self, format: str | None, tree: Any) -> LowRankTensor:
        """Convert b to this format and tree. If no tree is given, a b in that format is kept."""
        b, exact = self._b, Truncation(_EXACT)
        if tree is not None:
            layout = Layout.checked(format or "ht", tree, b.ndim)
            if layout.preset != "auto":
                return layout.ones(b.shape)._converted_like(b, exact)
            on_tree: Any = b if isinstance(b, FORMATS.get("ht")) else b.convert("ht-linear", rtol=0)
            found: LowRankTensor = on_tree.with_tree("auto")
            return found
        return (
            b
            if format is None or type(b) is FORMATS.get(format)
            else b.convert(format, rtol=_EXACT)
        )

    def run(self, choices: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
        options = {**choices, **settings}
        if "linear_solver" in options:
            options["solver"] = options.pop("linear_solver")
        b = self._in_layout(options.pop("format", None), options.pop("tree", None))
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            solution = solve(self._A, b, **options)
        row = _measure(solution, start)
        if options.get("grid") is not None:
            return row  # On a grid, every method's error is measured at the same points already.
        # Measure every method's residual in the same way, without sampling. It stays in this
        # format, since another might not hold the solution.
        norm = options.get("norm", "frobenius")
        weighted = norm in ("preconditioned", "energy")
        preconditioner = (options.get("preconditioner") or "mean") if weighted else None
        inverse = as_preconditioner(preconditioner, self._A)
        system = LinearSystem(self._A, b, Truncation(), inverse, norm)
        return row | {"error": system.exact_residual(solution.x)}


class Function(Subject):
    """A function of indices with its shape, or a model with its grid."""

    headline = ("evaluations",)

    def __init__(self, function: Callable[..., Any], grid: Any) -> None:
        self._function = function
        if isinstance(grid, Mapping | Parameters):
            raise TypeError("to compare crosses of a model, give a ParameterGrid of its parameters")
        self._grid = grid if isinstance(grid, ParameterGrid) else checks.shape("shape", grid)
        self.order = len(grid.shape if isinstance(grid, ParameterGrid) else grid)

    def run(self, choices: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
        options = {**choices, **settings}
        if "cross_solver" in options:
            options["solver"] = options.pop("cross_solver")
        approximate: Any = surrogate if isinstance(self._grid, ParameterGrid) else cross
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            solution = approximate(self._function, self._grid, **options)
        row = _measure(solution, start) | {"evaluations": solution.evaluations}
        # Measure every method's error on the same fresh points, which no stopping test has seen.
        fresh = ModelOnGrid(self._function, self._grid, executor=options.get("executor"))
        return row | {
            "error": validate(
                fresh, solution.x, math.inf, _JUDGED_POINTS, Stream("comparison")
            ).error
        }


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
        "computed_in": solution.computed_in,
        "result_bytes": result_bytes(solution),
        "seconds": time.perf_counter() - start,
        "peak_bytes": peak_bytes(),
        "iterations": solution.iterations,
        "max_rank": max([x._max_rank() for x in tensors] or [solution.history[-1].max_rank]),
        "error": solution.residual,
    }
