"""The base classes of solvers. A solver is a frozen set of options, checked when it is made."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

from torch import Tensor

from torchlr import checks
from torchlr.drivers.solution import Step
from torchlr.drivers.system import LinearSystem
from torchlr.linalg.arrays import Indices
from torchlr.linalg.trees.topology import Tree
from torchlr.linalg.truncation import Truncation
from torchlr.registry import SOLVERS
from torchlr.tensors.interface import LowRankTensor

if TYPE_CHECKING:  # A call should not wait for what only the other kinds of solvers get.
    from torchlr.drivers.eigenproblem import Eigenproblem
    from torchlr.drivers.initial_values import InitialValueProblem
    from torchlr.drivers.known_entries import KnownEntries
    from torchlr.models.grid_functions import GridFunction


@dataclass(frozen=True, kw_only=True)
class Solver:
    """The options of every solver.

    Attributes:
        max_iterations: the most steps to take.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
    """

    _kind: ClassVar[str] = "a solver"

    max_iterations: int = 100
    time_limit: float | None = field(default=None, repr=False)
    callback: Callable[[Step], object] | None = field(default=None, repr=False)
    progress: bool = field(default=False, repr=False)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__eq__" not in vars(cls):  # `dataclass` would write one that compares values alone.
            cls.__eq__ = _have_same_options  # type: ignore[assignment, method-assign]

    def __post_init__(self) -> None:
        checks.integer("max_iterations", self.max_iterations, minimum=0)
        if self.time_limit is not None:
            checks.number("time_limit", self.time_limit)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function, got {self.callback!r}")


def check_takes_complex(solver: Any, what: str, instead: str | None = None) -> None:
    """Refuse complex numbers, which `what` holds, for a solver that knows only real ones."""
    if not solver.takes_complex:
        other = "the default" if instead is None else f'another, such as "{instead}"'
        raise TypeError(
            f"{what} is complex, and the solver {SOLVERS.label(type(solver))!r} computes with real "
            f"numbers only: use {other}"
        )


def _have_same_options(solver: Solver, other: Any) -> bool:
    """A default that depends on the problem differs from the same number given by the caller."""
    if type(other) is not type(solver):
        return NotImplemented  # type: ignore[no-any-return]

    def options(of: Solver) -> list[tuple[Any, bool]]:
        values = (getattr(of, option.name) for option in dataclasses.fields(of) if option.compare)
        return [(value, isinstance(value, checks.Default)) for value in values]

    return options(solver) == options(other)


@dataclass(frozen=True, kw_only=True)
class LinearSolver(Solver, ABC):
    """A method for A x = b. `solve` converts formats, checks the result and reports.

    Attributes:
        max_iterations, time_limit, callback, progress: as for every solver, the most steps and
            seconds, a function that gets the `Step` of each iterate, and whether to print a line
            for each on stderr.
        format: for the class, the format that the method computes in, or None for the caller's.
        takes_blocks: whether a `BlockTensor` is converted to that block by block.
        takes_complex: whether the method computes with complex numbers. If not, they are refused.
    """

    _kind: ClassVar[str] = "a linear solver"
    format: ClassVar[str | None] = None
    takes_blocks: ClassVar[bool] = False
    takes_complex: ClassVar[bool] = False

    def computes_on(self, tree: Tree) -> bool:
        """Tell whether a method with a `format` takes tensors on a tree as they are.

        Args:
            tree: the `toolkit.trees.Tree` of the right-hand side.

        Returns:
            If False, the method gets them converted, with the modes after the first in the order of
            the tree's leaves.
        """
        return False

    def check(self, system: LinearSystem) -> None:
        """Refuse a system that the method does not apply to.

        Args:
            system: a `toolkit.LinearSystem`.

        Raises:
            ValueError: with the reason, and with what to use instead.
        """

    @abstractmethod
    def iterate(
        self, system: LinearSystem, x0: LowRankTensor | None
    ) -> Iterator[tuple[LowRankTensor, float]]:
        """Yield each new iterate, and return when no more progress can be made.

        The caller stops asking once it has confirmed an estimate below the tolerance.

        Args:
            system: the `toolkit.LinearSystem` to solve.
            x0: None, or a start.

        Returns:
            An iterator of pairs: an iterate, and an estimate of its relative residual.
        """


class CrossRequest(NamedTuple):
    """What the next iterate of a cross should be.

    Attributes:
        truncation: its relative error in the function's measure, and a cap on its ranks.
        pivots: N × d indices at which the caller knows the function to have a feature.
        worst: indices at which the last iterate was checked, those of the largest errors first.
    """

    truncation: Truncation
    pivots: Indices
    worst: Indices


@dataclass(frozen=True, kw_only=True)
class CrossSolver(Solver, ABC):
    """A method that finds a tensor from few of its entries.

    `cross` chooses the accuracy and the ranks that each iterate should have, within the budget. It
    rounds the iterate, checks it on fresh entries, and words the verdict.

    Attributes:
        max_iterations, time_limit, callback, progress: as for a `LinearSolver`.
        checks: the least number of fresh entries that confirm convergence.
        takes_complex: as for a `LinearSolver`.
    """

    _kind: ClassVar[str] = "a cross solver"
    takes_complex: ClassVar[bool] = False

    max_iterations: int = 30
    checks: int = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("checks", self.checks, minimum=8)

    def computes_on(self, tree: Tree) -> bool:
        """Tell whether the method can build its iterates on a tree.

        Args:
            tree: the `toolkit.trees.Tree` of the caller's format.

        Returns:
            If False, the method gets the function with its indices in the order of the tree's
            leaves, and builds trains.
        """
        return False

    @abstractmethod
    def iterate(
        self, function: "GridFunction", x0: LowRankTensor | None, requests: Iterator[CrossRequest]
    ) -> Iterator[LowRankTensor]:
        """Yield a tensor for each request, and return when no more progress can be made.

        Args:
            function: the `toolkit.GridFunction` to approximate.
            x0: None, or a start.
            requests: an iterator of `toolkit.CrossRequest`, each of which says how accurate the
                next tensor should be.

        Returns:
            An iterator of float64 tensors of the shape (function.outputs, *function.shape), which
            `x0` has too. They are trains, unless the method `computes_on` the caller's tree: see
            `function.tree`.
        """


@dataclass(frozen=True, kw_only=True)
class CompletionSolver(Solver, ABC):
    """A method that finds a tensor from entries that it cannot choose.

    `complete` holds some entries out, rounds each iterate, keeps the best, and words the verdict.

    Attributes:
        max_iterations, time_limit, callback, progress: as for a `LinearSolver`.
        checks: the least number of held-out entries that confirm convergence.
        takes_complex: as for a `LinearSolver`.
    """

    _kind: ClassVar[str] = "a completion solver"
    takes_complex: ClassVar[bool] = False

    max_iterations: int = 500
    checks: int = 16

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("checks", self.checks, minimum=8)

    def computes_on(self, tree: Tree) -> bool:
        """Tell whether the method can build its iterates on a tree.

        Args:
            tree: the `toolkit.trees.Tree` of the caller's format.

        Returns:
            If False, the method gets the indices in the order of the tree's leaves, and builds
            trains.
        """
        return False

    @abstractmethod
    def iterate(self, known: "KnownEntries", x0: LowRankTensor | None) -> Iterator[LowRankTensor]:
        """Yield each new iterate, and return when no more progress can be made.

        Args:
            known: the `toolkit.KnownEntries` to fit.
            x0: None, or a start.

        Returns:
            An iterator of tensors of the shape `known.shape`, in the dtype of the values. Like
            `x0`, they are on `known.tree`, or are trains if there is none.
        """


@dataclass(frozen=True, kw_only=True)
class PencilSolver(Solver):
    """What eigensolvers and time steppers declare."""

    format: ClassVar[str | None] = None
    takes_complex: ClassVar[bool] = False

    def computes_on(self, tree: Tree) -> bool:
        """Tell whether a method with a `format` takes tensors on a tree as they are.

        Args:
            tree: the `toolkit.trees.Tree` of the caller's format.

        Returns:
            If False, the method gets them converted.
        """
        return False


@dataclass(frozen=True, kw_only=True)
class EigenSolver(PencilSolver, ABC):
    """A method for the lowest eigenpairs of a Hermitian operator.

    `eigsh` converts formats, checks the result, runs the method from other starts, and reports.

    Attributes:
        max_iterations, time_limit, callback, progress, format, takes_complex: as for a
            `LinearSolver`.
        starts: the least number of starts that must end at the same eigenvalues.
    """

    _kind: ClassVar[str] = "an eigensolver"

    starts: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("starts", self.starts)

    @abstractmethod
    def iterate(
        self, problem: "Eigenproblem", start: Sequence[LowRankTensor]
    ) -> Iterator[tuple[Sequence[LowRankTensor], float]]:
        """Yield each new iterate, and return when no more progress can be made.

        Args:
            problem: the `toolkit.Eigenproblem`.
            start: a tensor for each eigenvector that is sought. They need not be orthogonal.

        Returns:
            An iterator of pairs: as many tensors, and an estimate of `problem.residual` for them.
        """


@dataclass(frozen=True, kw_only=True)
class EvolutionSolver(PencilSolver, ABC):
    """A method for M x′ = A x + f, whose steps and ranks adapt to a tolerance.

    `evolve` converts formats, runs the method at ever tighter tolerances until two runs agree,
    restores what the equation conserves, and reports.

    Attributes:
        max_iterations: the most steps of one run, besides those that end at a time asked for.
        time_limit, callback, progress, format, takes_complex: as for a `LinearSolver`.
    """

    _kind: ClassVar[str] = "an evolution solver"

    max_iterations: int = 10_000

    @abstractmethod
    def iterate(self, problem: "InitialValueProblem") -> Iterator[tuple[float, LowRankTensor]]:
        """Step through time, and return early if no step succeeds.

        Args:
            problem: the `toolkit.InitialValueProblem`.

        Returns:
            An iterator of ascending times, each with its state. Among them must be each of
            `problem.times` after the first, exactly.
        """


class PolynomialFit(NamedTuple):
    """A sum of R products of polynomials, for k outputs.

    Attributes:
        factors: the R × k coefficients of the products. Then, for each parameter, the R × (P + 1)
            coefficients of each product's factor in its polynomials of degree 0 to P.
        error: a guess of the root mean square norm of the error. It only steers the runs.
        uncertainty: maps the `features` of other points to a guess of the squared error at each, up
            to a factor. Checks look more often where that is large.
        state: anything that the next fit may start from.
    """

    factors: Sequence[Tensor]
    error: float
    uncertainty: Callable[[Tensor], Tensor] | None = None
    state: Any = None


@dataclass(frozen=True, kw_only=True)
class RegressionSolver(Solver, ABC):
    """A method that fits polynomials to runs of a model, wherever those lie.

    `surrogate` chooses the runs and `fit` is given them. Both check the result on other runs, and
    word the verdict.

    Attributes:
        max_iterations, time_limit, callback, progress: as for a `LinearSolver`.
        checks: the least number of fresh runs that confirm convergence.
    """

    _kind: ClassVar[str] = "a regression solver"

    checks: int = 32

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("checks", self.checks, minimum=8)

    @abstractmethod
    def fit(
        self,
        features: Tensor,
        values: Tensor,
        shares: Tensor,
        aliased: Indices,
        earlier: PolynomialFit | None,
    ) -> PolynomialFit:
        """Fit the values of N runs.

        Args:
            features: the d × N × P values there of each parameter's orthonormal polynomials of
                degree 1 to P. The degrees that a discrete law lacks are zero, and so are those
                beyond the levels of a design.
            values: N × k, each with a mean near 0 and a deviation of about 1 or less.
            shares: the N probabilities that the runs stand for. Some may be zero.
            aliased: K × d numpy degrees of products that a planned design cannot tell from simpler
                ones. The fit should leave out those and their multiples. Mostly there are none.
            earlier: None, or this solver's fit to some of these runs.

        Returns:
            A `toolkit.PolynomialFit`.
        """


S = TypeVar("S", bound=Solver)


def option_names(solver: Solver | type[Solver]) -> set[str]:
    return {option.name for option in dataclasses.fields(solver)}


def choose_solver(
    name: str, solver: object, kind: type[S], also: Sequence[str] = (), /, **options: Any
) -> S:
    """Turn a caller's choice of a solver into an instance.

    Args:
        name: that of the argument, for errors.
        solver: a registered name, a class or an instance.
        kind: the base class that it must have, such as `LinearSolver` or `CrossSolver`.
        also: more names to suggest for a misspelt option.
        **options: options to set.

    Returns:
        The instance.
    """
    if isinstance(solver, str):
        solver = SOLVERS.get(solver)
    if isinstance(solver, type) and issubclass(solver, Solver):
        solver = solver()
    if not isinstance(solver, Solver):
        raise TypeError(f"{name} must be a solver or one of {SOLVERS.names()}, got {solver!r}")
    if not isinstance(solver, kind):
        raise ValueError(f"{name} must be {kind._kind}, and {type(solver).__name__} is not")
    known = option_names(solver)
    if "executor" in options and "executor" not in known:
        raise TypeError(f"{type(solver).__name__} runs no samples: it takes no executor or workers")
    for option in options:
        if option not in known:
            label = f"{type(solver).__name__} option"
            raise TypeError(checks.unknown(label, option, {*known, *also}))
    return dataclasses.replace(solver, **options) if options else solver
