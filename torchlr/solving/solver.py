"""The base classes of solvers. A solver is a frozen set of options, checked when it is made."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

from torchlr import checks
from torchlr.registry import SOLVERS
from torchlr.solving.solution import Solution, Step
from torchlr.solving.system import LinearSystem
from torchlr.tensors.interface import LowRankTensor


@dataclass(frozen=True, kw_only=True)
class Solver:
    """The options of every solver.

    Attributes:
        max_iterations: the most steps to take.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
    """

    max_iterations: int = 100
    callback: Callable[[Step], object] | None = field(default=None, repr=False)
    progress: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        checks.integer("max_iterations", self.max_iterations, minimum=0)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function, got {self.callback!r}")


@dataclass(frozen=True, kw_only=True)
class LinearSolver(Solver, ABC):
    """A method for A x = b. `solve` converts formats, checks the result and reports.

    Attributes:
        max_iterations, callback, progress: as for every solver, the most steps, a function that
            gets the `Step` of each iterate, and whether to print a line for each on stderr.
        format: for the class, the format that the method computes in, or None for the caller's.
        takes_blocks: whether a `BlockTensor` is converted to that block by block.
    """

    format: ClassVar[str | None] = None
    takes_blocks: ClassVar[bool] = False

    def check(self, system: LinearSystem) -> None:
        """Raise ValueError if the method does not apply to this system."""

    @abstractmethod
    def iterate(
        self, system: LinearSystem, x0: LowRankTensor | None
    ) -> Iterator[tuple[LowRankTensor, float]]:
        """Yield each new iterate with an estimate of its relative residual.

        The caller stops asking once it has confirmed an estimate below the tolerance. Return
        when no more progress can be made.
        """


@dataclass(frozen=True, kw_only=True)
class Optimizer(Solver, ABC):
    """A method for one kind of problem statement, whose class is the attribute `statement`.

    It has the options of a `LinearSolver`. For checkpoints, it needs only to call `callback` with a
    `Step` for each iterate, and to take such an iterate as `x0`.
    """

    statement: ClassVar[type]

    @abstractmethod
    def minimize(self, problem: Any, *, format: str, x0: Any) -> Solution:
        """Solve the problem with tensors of this format, from `x0` or from a start of its own."""

    def _start_from(self, earlier: Solution) -> Any:
        return earlier.x


S = TypeVar("S", bound=Solver)

_KINDS = {LinearSolver: "a linear solver", Optimizer: "an optimiser"}


def resolve(name: str, solver: object, kind: type[S], options: Mapping[str, Any]) -> S:
    """The solver of this kind that a name or an instance stands for, with `options` set."""
    if isinstance(solver, str):
        solver = SOLVERS.get(solver)
    if isinstance(solver, type) and issubclass(solver, Solver):
        solver = solver()
    if not isinstance(solver, Solver):
        raise TypeError(f"{name} must be a solver or one of {SOLVERS.names()}, got {solver!r}")
    if not isinstance(solver, kind):
        raise ValueError(f"{name} must be {_KINDS[kind]}, and {type(solver).__name__} is not")
    known = [option.name for option in dataclasses.fields(solver)]
    if "executor" in options and "executor" not in known:
        raise TypeError(f"{type(solver).__name__} runs no samples: it takes no executor or workers")
    for option in options:
        if option not in known:
            raise TypeError(checks.unknown(f"{type(solver).__name__} option", option, known))
    return dataclasses.replace(solver, **options) if options else solver


def resolve_linear(solver: object, executor: object) -> LinearSolver:
    """An optimiser's `linear_solver`, which gets its executor if it takes one and has none."""
    found = resolve("linear_solver", solver, LinearSolver, {})  # type: ignore[type-abstract]
    wanted = executor is not None and getattr(found, "executor", False) is None
    return resolve("linear_solver", found, type(found), {"executor": executor} if wanted else {})
