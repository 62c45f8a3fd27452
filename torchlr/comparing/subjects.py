"""The kinds of things that can be compared: how each is solved, and what its answer is."""

import dataclasses
import inspect
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np

from torchlr import checks
from torchlr.drivers.approximate import cross
from torchlr.drivers.base import Solver, option_names
from torchlr.drivers.completion import complete
from torchlr.drivers.eigsh import eigsh
from torchlr.drivers.minimize import minimize
from torchlr.drivers.solution import Solution
from torchlr.drivers.system import LinearSystem
from torchlr.drivers.validation import validate
from torchlr.linalg.streams import Stream
from torchlr.linalg.truncation import Truncation
from torchlr.models.grid_functions import ModelOnGrid
from torchlr.operators.on_digits import is_on_digits
from torchlr.operators.operator import Operator, check_operator
from torchlr.operators.preconditioners import as_preconditioner
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.parametric import Parametric
from torchlr.pdes.evolve import evolve
from torchlr.pdes.solve import solve
from torchlr.registry import FORMATS, PROBLEMS
from torchlr.running.problem import Problem
from torchlr.running.report import Report
from torchlr.surrogates.calls import fit, surrogate
from torchlr.tensors.interface import LowRankTensor, check_tensor
from torchlr.tensors.layout import Layout, takes_trees

# The tolerance of a conversion, whose rounding errors would otherwise count as rank.
_EXACT = 1e-14
_JUDGED_POINTS = 1024  # Fresh runs for the error of a cross. More would make it less uncertain.

Options = Mapping[str, Any]


class Subject(ABC):
    """What is solved. `options` are the format, the solvers and all settings of one run.

    Attributes:
        given: what `compare` got, as the arguments of a baseline.
        headline: the figures that a table shows beside the common ones.
        order: the number of modes, if it takes trees.
        function, rtol: the call that solves it, and its default.
        baselines_get_settings: whether the settings are part of what a baseline gets.
    """

    function: ClassVar[Callable[..., Any]]
    headline: tuple[str, ...] = ()
    order: int | None = None
    rtol = 1e-8
    baselines_get_settings = False

    def __init__(self, *given: Any) -> None:
        self.given = given

    def check(self, settings: Options, solvers: Iterable[Solver | type[Solver]]) -> None:
        """Raise an error for settings that no run could take, by any of these solvers."""
        known = {"format", "tree", *inspect.signature(type(self).function).parameters} - {"options"}
        for solver in solvers:
            if known.issuperset(settings):
                return
            known |= option_names(solver)
        for key in settings.keys() - known:
            raise ValueError(checks.unknown("setting", key, known))

    def checked_trees(self, trees: Any, formats: Any) -> list[Any]:
        if self.order is None:
            raise ValueError("trees needs tensors or a function: this problem takes no tree")
        if not isinstance(trees, list):
            raise TypeError(f"trees must be a list of trees, got {trees!r}")
        names = [formats] if isinstance(formats, str) else formats or ["ht"]
        for tree in trees:
            Layout.checked(next(filter(takes_trees, names), names[0]), tree, self.order)
        return trees

    @abstractmethod
    def call(self, options: Options) -> Callable[[], Solution | Report]:
        """What is timed."""

    def arguments(self, settings: Options) -> tuple[Any, ...]:
        """Those of a baseline."""
        return self.given

    def baselines(self) -> Mapping[str, Callable[..., Any]]:
        return {}

    def answer(self, solution: Solution) -> Any:
        """What a reference or a baseline gives too."""
        return solution.x

    def shape(self, settings: Options) -> tuple[int, ...] | None:
        """That of the answer, if it is known before a run."""
        return None

    def error(self, x: Any, options: Options) -> float | None:
        """Of an answer, in the same way for every method. None leaves each its own estimate."""
        return None

    def grid(self, options: Options) -> ParameterGrid | None:
        """The one under whose weights errors count."""
        return options.get("grid")

    def tolerance(self, options: Options) -> float:
        return float(options.get("rtol") or self.rtol)


class NamedProblem(Subject):
    baselines_get_settings = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._names = [entry.name for entry in dataclasses.fields(problem)]
        self.headline = problem.headline

    def check(self, settings: Options, solvers: Iterable[Solver | type[Solver]]) -> None:
        for key in settings.keys() - self._names:
            raise ValueError(checks.unknown("setting", key, self._names))
        self.arguments(settings)

    def call(self, options: Options) -> Callable[[], Report]:
        choices = {key: value for key, value in options.items() if key not in self._names}
        # A problem keeps what it has assembled, so each repeat gets a new one.
        return lambda: self.arguments(options)[0].run(**choices)

    def arguments(self, settings: Options) -> tuple[Problem]:
        own = {key: value for key, value in settings.items() if key in self._names}
        return (dataclasses.replace(self.given[0], **own),)

    def baselines(self) -> Mapping[str, Callable[..., Any]]:
        return dict(type(self.given[0]).baselines)

    def shape(self, settings: Options) -> tuple[int, ...] | None:
        make = getattr(self.arguments(settings)[0], "statement", None)
        takes_none = callable(make) and all(
            p.default is not p.empty for p in inspect.signature(make).parameters.values()
        )
        return Statement(make()).shape({}) if make and takes_none else None

    def tolerance(self, options: Options) -> float:
        return float(getattr(self.arguments(options)[0], "rtol", Statement.rtol))


class Statement(Subject):
    function, headline, rtol = minimize, ("objective",), 1e-4

    def call(self, options: Options) -> Callable[[], Solution]:
        return partial(minimize, *self.given, **options)

    def shape(self, settings: Options) -> tuple[int, ...] | None:
        """That of a control that is a steady vector."""
        owner = getattr(self.given[0], "model", self.given[0])
        bound = getattr(owner, "lower", None)
        is_vector = getattr(bound, "ndim", 0) == 1 and not isinstance(bound, LowRankTensor)
        has_control = hasattr(owner, "start") or hasattr(owner, "control_matrix")
        return (
            tuple(owner.lower.shape)
            if is_vector and has_control and not getattr(owner, "steps", None)
            else None
        )

    def grid(self, options: Options) -> ParameterGrid | None:
        return getattr(self.given[0], "grid", None)


class _OneSolver(Subject):
    """A call with a single solver, which any of the lists of solvers may name."""

    def call(self, options: Options) -> Callable[[], Solution]:
        found = dict(options)
        for key in {"linear_solver", "cross_solver"} & found.keys():
            found["solver"] = found.pop(key)
        return partial(type(self).function, *self._placed(found), **found)

    def _placed(self, options: dict[str, Any]) -> Sequence[Any]:
        """The arguments. Any options that they have taken up are removed."""
        return self.given


class _OnTensor(_OneSolver):
    """The second argument is a tensor, whose format is the one that counts."""

    def __init__(self, A: Any, x: Any, *others: Any) -> None:
        super().__init__(check_operator("A", A, allow_complex=True), x, *others)
        name = "x0" if others else "b"
        check_tensor(name, x, allow_complex=True)
        if not is_on_digits(A, x):
            check_tensor(name, x, A.shape, allow_complex=True)
        self.order = x.ndim

    def shape(self, settings: Options) -> tuple[int, ...]:
        return tuple(self.given[1].shape)

    def _placed(self, options: dict[str, Any]) -> Sequence[Any]:
        A, x, *others = self.given
        return A, _in_layout(x, options.pop("format", None), options.pop("tree", None)), *others


class System(_OnTensor):
    function = solve

    def error(self, x: Any, options: Options) -> float | None:
        """The residual, without sampling. It stays in the solution's format, since another might
        not hold that."""
        if options.get("grid") is not None or options.get("nonlinearity") is not None:
            return None  # On a grid, every method's error is measured at the same points already.
        (A, b), norm = self.given, options.get("norm", "frobenius")
        weighted = norm in ("preconditioned", "energy")
        preconditioner = (options.get("preconditioner") or "mean") if weighted else None
        b = b._widened(x.dtype.is_complex)
        system = LinearSystem(
            A, x._adopt(b), Truncation(), as_preconditioner(preconditioner, A), norm
        )
        return system.exact_residual(x)

    def tolerance(self, options: Options) -> float:
        return float(options.get("rtol") or (self.rtol if self.grid(options) is None else 1e-3))


class Evolution(_OnTensor):
    function, rtol = evolve, 1e-3


class _OfMean(_OneSolver):
    def answer(self, solution: Any) -> Any:
        return solution.mean()


class UnderLaw(_OfMean):
    """An equation whose matrix or vector is `Parametric`."""

    function: ClassVar[Callable[..., Any]] = solve
    rtol = 1e-3

    def shape(self, settings: Options) -> tuple[int, ...]:
        return next(part for part in self.given if isinstance(part, Parametric)).shape[:1]


class EvolutionUnderLaw(UnderLaw):
    function = evolve

    def answer(self, solution: Any) -> Any:
        return solution.mean()[-1]


class Spectrum(_OneSolver):
    function, rtol = eigsh, 1e-6

    def __init__(self, H: Operator) -> None:
        super().__init__(H)
        self.order = len(H.shape)

    def answer(self, solution: Any) -> Any:
        return solution.values

    def shape(self, settings: Options) -> tuple[int, ...]:
        return (settings.get("k", 1),)


class Completion(_OneSolver):
    function, rtol = complete, 1e-6

    def __init__(self, indices: Any, values: Any, shape: Sequence[int]) -> None:
        super().__init__(indices, values, checks.shape("shape", shape))
        self.order = len(shape)

    def shape(self, settings: Options) -> tuple[int, ...]:
        return tuple(self.given[2])


class Indexed(_OneSolver):
    """A function of indices, with its shape."""

    function: ClassVar[Callable[..., Any]] = cross
    headline = ("evaluations",)

    def __init__(self, function: Callable[..., Any], grid: Any) -> None:
        super().__init__(function, grid)
        self._sizes = checks.shape("shape", grid.shape if isinstance(grid, ParameterGrid) else grid)
        self.order = len(self._sizes)

    def shape(self, settings: Options) -> tuple[int, ...]:
        """That of a function with one output."""
        return tuple(self._sizes)

    def error(self, x: Any, options: Options) -> float:
        """On the same fresh points, which no stopping test has seen."""
        function, grid = self.given
        fresh = ModelOnGrid(function, grid, executor=options.get("executor"), allow_complex=True)
        return validate(fresh, x, math.inf, _JUDGED_POINTS, Stream("comparison")).error


class OnGrid(Indexed):
    function, rtol = surrogate, 1e-6

    def grid(self, options: Options) -> ParameterGrid:
        found: ParameterGrid = self.given[1]
        return found


class Simulation(_OfMean):
    """A model with the laws of its parameters."""

    function, headline, rtol = surrogate, ("evaluations",), 1e-3


class Fitting(_OfMean):
    function, rtol = fit, 0.1


def _in_layout(x: LowRankTensor, format: str | None, tree: Any) -> LowRankTensor:
    """Convert x to this format and tree. If no tree is given, an x in that format is kept."""
    if tree is None:
        kept = format is None or type(x) is FORMATS.get(format)
        return x if kept or format is None else x.convert(format, rtol=_EXACT)
    layout = Layout.checked(format or "ht", tree, x.ndim)
    if layout.preset != "auto":
        return layout.ones(x.shape)._converted_like(x, Truncation(_EXACT))
    on_tree: Any = x if isinstance(x, FORMATS.get("ht")) else x.convert("ht-linear", rtol=0)
    found: LowRankTensor = on_tree.with_tree("auto")
    return found


def as_subject(problem: Any) -> Subject:
    if isinstance(problem, str):
        problem = PROBLEMS.get(problem)()
    if isinstance(problem, Problem):
        return NamedProblem(problem)
    if isinstance(problem, Operator):
        return Spectrum(problem)
    if hasattr(problem, "default_solver"):
        return Statement(problem)
    if not isinstance(problem, tuple | list) or len(problem) not in (2, 3):
        raise TypeError(
            "problem must be the arguments of solve, evolve, eigsh, cross, surrogate, fit or "
            "complete, such as a pair (A, b); a statement such as LinearControl; or a Problem or "
            f"its name. Got {type(problem).__name__}"
        )
    first, last = problem[0], problem[-1]
    if any(isinstance(part, Parametric) for part in problem[:2]):
        return UnderLaw(*problem) if len(problem) == 2 else EvolutionUnderLaw(*problem)
    if len(problem) == 3:
        if isinstance(first, Operator):
            return Evolution(*problem)
        return Completion(*problem) if _is_shape(last) else Fitting(*problem)
    if isinstance(last, LowRankTensor) or isinstance(first, Operator) or not callable(first):
        return System(*problem)
    if isinstance(last, ParameterGrid):
        return OnGrid(*problem)
    return Indexed(*problem) if _is_shape(last) else Simulation(*problem)


def _is_shape(given: Any) -> bool:
    listed = isinstance(given, tuple | list | np.ndarray)
    return listed and all(isinstance(size, numbers.Real) for size in given)
