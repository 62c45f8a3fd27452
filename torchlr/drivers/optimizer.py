"""The base class of optimisers, and the one loop that runs them all."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchlr import checks
from torchlr.drivers.base import Solver
from torchlr.drivers.decay import between_nodes
from torchlr.drivers.deferred import Deferred
from torchlr.drivers.monitor import Monitor
from torchlr.drivers.solution import Restart, Solution, Status
from torchlr.drivers.stall import Stall
from torchlr.drivers.verdict import Goal, Stop, out_of_runs
from torchlr.models.budget import OutOfBudget, OutOfRuns
from torchlr.parameters.grid import ParameterGrid
from torchlr.registry import FORMATS, SOLVERS
from torchlr.sampling.coarseness import SPOILT
from torchlr.sampling.estimates import MARGIN, Estimate
from torchlr.tensors.blocks import BlockTensor
from torchlr.tensors.interface import LowRankTensor
from torchlr.watching import formats_used

# Iterates without progress before a run is given up. An optimiser may spend several on better
# tensors or more samples before its measure falls again.
_PATIENCE = 10
_ROUNDING = 1e-14  # Objectives with a smaller relative difference count as equal.


@dataclass(frozen=True, kw_only=True, eq=False)
class Iterate:
    """One iterate of an optimiser, with what the optimiser knows of it.

    It has converged if √(optimality² + (2 error)²) is within the optimiser's `tol`.

    Attributes:
        x: the control. A checkpoint hands it back as `x0`, unless there is a `restart`.
        optimality, error: the measure that `tol` bounds, and its standard error if it is sampled.
            An `Estimate` as `optimality` gives both.
        objective, objective_error: likewise. The best iterate is that of the lowest objective or,
            where objectives are equal within their errors or are None, of the lowest optimality.
        rank: the largest rank of its tensors.
        evaluations: the exact solves since the start. `minimize` counts a `Model`'s runs itself.
        provisional: True if it must not be judged, as it solves an easier problem of a
            continuation, or has not been checked.
        restart: what the optimiser needs to make this iterate again, if `x` will not do.
        details: a function that returns more fields of the `Solution` by name, such as `state` or
            `stats`. It is called only for the iterate that is returned. Its `evaluations` are
            added to the others, and a `note` to the message. So are its `warnings`, which are also
            issued. A `stop` overrules the verdict. If the problem has a `grid`, the `state` shows
            whether that is too coarse; a `rough_state` stands in for one that is `Deferred`.
    """

    x: Any
    optimality: float
    error: float | None = None
    objective: float | None = None
    objective_error: float = 0.0
    rank: int = 1
    evaluations: int | None = None
    provisional: bool = False
    restart: Restart | None = None
    details: Callable[[], Mapping[str, Any]] = dict

    def __post_init__(self) -> None:
        for name, error in [("optimality", "error"), ("objective", "objective_error")]:
            if isinstance(estimate := getattr(self, name), Estimate):
                vars(self).update({name: estimate.value, error: estimate.error})
        for name in ("optimality", "error", "objective", "objective_error"):
            if isinstance(value := getattr(self, name), Tensor):
                object.__setattr__(self, name, float(value.detach()))

    @property
    def residual(self) -> float:
        """The optimality with its error, since a step fits the control to the gradient's noise."""
        return math.hypot(self.optimality, self.error or 0.0)

    @property
    def bound(self) -> float:
        """The optimality with twice its error, which has to be within `tol`."""
        return Estimate(self.optimality, self.error or 0.0).bound


@dataclass(frozen=True, kw_only=True)
class Optimizer(Solver):
    """A method for one kind of problem statement. It has the options of a `LinearSolver`.

    A subclass has an option `tol`, and writes `iterate`. `lr.minimize` then stops the run, chooses
    the best iterate, shows progress, keeps checkpoints and words the verdict. A subclass may write
    `minimize` instead. For checkpoints, that needs only to call `callback` with a `Step` for each
    iterate, and to take such an iterate as `x0`.

    Attributes:
        statement: for the class, the class of the problems that it solves, or a tuple of them.
        measure: for the class, the name of its optimality measure in messages.
        advice: for the class, what may help if it makes no more progress.
    """

    _kind: ClassVar[str] = "an optimiser"
    statement: ClassVar[type | tuple[type, ...]]
    measure: ClassVar[str] = "optimality"
    advice: ClassVar[str] = "loosen tol"
    _under_law: ClassVar[bool] = False  # Whether it takes a `Parametric`, and needs no grid.
    _in_time: ClassVar[bool] = False  # Whether it takes a `LinearControl` with steps.
    _takes_gradients: ClassVar[bool] = True  # If not, no runs test a model's derivatives.

    def iterate(self, problem: Any, *, format: str, x0: Any) -> Iterator[Iterate]:
        """Yield the start and the iterate after each step, for as long as is asked.

        Args:
            problem: an instance of the class `statement`.
            format: the format that the caller wants. The result is converted to it.
            x0: None, the caller's start, or what a checkpoint kept.

        Returns:
            An iterator of `toolkit.Iterate`. It ends if no more progress can be made.

        Raises:
            toolkit.Stop: to end the run with a cause and a remedy.
        """
        raise TypeError(f"{type(self).__name__} does not implement iterate or minimize")

    def minimize(self, problem: Any, *, format: str, x0: Any) -> Solution:
        """Solve a problem. By default this runs `iterate`, and judges its iterates.

        Args:
            problem, format, x0: as in `iterate`.

        Returns:
            The `Solution`. No warning is issued.
        """
        return drive(self, problem, format, x0, Monitor(self, self.measure))

    def for_problem(self, problem: Any) -> Self:
        """Fill in the defaults that depend on the problem.

        Args:
            problem: the statement that is to be solved.

        Returns:
            An optimiser of the same class.
        """
        return self

    def start_from(self, earlier: Solution) -> Any:
        """Turn an earlier solution into a start.

        Args:
            earlier: the `Solution` that the caller gave as `x0`.

        Returns:
            The `x0` for `iterate`, which by default is `earlier.x`.
        """
        return earlier.x

    def _locally(self) -> Self:
        """The optimiser for one of several starts, which need not look for other minima itself."""
        return self

    def _first_guess(self, problem: Any, x0: Any) -> Tensor | None:
        """A control to return if the time limit comes before the first iterate. With None, the
        limit waits for that."""
        return None

    @classmethod
    def _statements(cls) -> tuple[type, ...]:
        return cls.statement if isinstance(cls.statement, tuple) else (cls.statement,)


def drive(optimizer: Optimizer, problem: Any, format: str, x0: Any, monitor: Monitor) -> Solution:
    """Take iterates until one has converged, a limit is met, or they make no more progress."""
    optimizer = optimizer.for_problem(problem)
    iterates = with_steps_left(optimizer, monitor).iterate(problem, format=format, x0=x0)
    goal, stall = _goal(optimizer), Stall(_PATIENCE)
    best = last = stop = None
    used: list[str] = []
    if optimizer.time_limit and (guess := optimizer._first_guess(problem, x0)) is not None:
        last, monitor.has_result = Iterate(x=guess, optimality=math.inf, provisional=True), True
    try:
        with (
            formats_used(used),
            monitor.running(goal.tolerance, "loosen tol, or give time_limit"),
        ):
            for last in iterates:
                _check(optimizer, last)
                monitor.record(last.x, last.residual, last.rank, last.objective, last.restart)
                if math.isnan(last.bound) or math.isnan(last.objective or 0.0):
                    raise Stop("on a NaN", "check the model, and its derivatives")
                if not last.provisional:
                    gain, converged = _gain(last, best), last.bound <= goal.tolerance
                    if best is None or converged or (gain, best.bound) >= (0, last.bound):
                        best = last
                    measured = math.isfinite(last.bound)
                    if converged or (measured and stall(last.bound, progress=gain > 0)):
                        break
                if monitor.exhausted:
                    break
    except Stop as raised:
        stop = raised
    except OutOfRuns as spent:
        if last is None:
            raise
        stop = out_of_runs(spent.budget)
    except OutOfBudget as spent:
        stop = goal.out_of_budget(spent.budget)
    if last is None:
        reason = "" if stop is None else f", {stop}"
        raise ValueError(f"{type(optimizer).__name__} stopped before its first iterate{reason}")
    if not monitor.history:
        monitor.record(last.x, last.residual, last.rank)
    best = replace(best or last, evaluations=last.evaluations)
    with formats_used(used):
        fields = _judged(best, problem, goal, monitor, stop, used)
    return Solution(**_exported(fields, problem, format))


def with_steps_left(optimizer: Optimizer, monitor: Monitor) -> Optimizer:
    """The optimiser, whose `max_iterations` leaves out the steps of the run that it resumes."""
    left = max(0, optimizer.max_iterations - len(monitor.history))
    return replace(optimizer, max_iterations=left)


def _goal(optimizer: Optimizer) -> Goal:
    if not hasattr(optimizer, "tol"):
        raise TypeError(f"{type(optimizer).__name__} needs an option tol, to judge its iterates by")
    return Goal(
        option="tol",
        tolerance=checks.number("tol", optimizer.tol),
        max_rank=getattr(optimizer, "max_rank", None),
        advice=optimizer.advice,
    )


def _check(optimizer: Optimizer, iterate: object) -> None:
    if not isinstance(iterate, Iterate):
        name, got = type(optimizer).__name__, type(iterate).__name__
        raise TypeError(f"{name}.iterate must yield toolkit.Iterate objects, got {got}")


def _gain(new: Iterate, best: Iterate | None) -> float:
    """Return how much lower the new objective is, or zero if that is within their errors."""
    if best is None or new.objective is None or best.objective is None:
        return 0.0
    noise = 2 * math.hypot(new.objective_error, best.objective_error)
    gain = best.objective - new.objective
    return gain if abs(gain) > noise + _ROUNDING * abs(best.objective) else 0.0


@torch.no_grad()
def _judged(
    best: Iterate, problem: Any, goal: Goal, monitor: Monitor, stop: Stop | None, used: list[str]
) -> dict[str, Any]:
    """The fields of the solution. It was computed in the formats that inner solvers have `used`,
    or else in that of its own tensors."""
    try:
        details = dict(best.details())
    except OutOfRuns as spent:  # Without them it is not known if the iterate passes all checks.
        details, best = {}, replace(best, provisional=True)
        stop = out_of_runs(spent.budget)
    note, overruled = details.pop("note", None), details.pop("stop", None)
    caveats, state = details.pop("warnings", ()), details.pop("rough_state", details.get("state"))
    measured = f"{best.residual:.2e}"
    if best.error is not None:
        measured += f" (standard error {best.error:.1e})"
    if overruled is not None:
        status, message = overruled.status, f"{type(monitor.solver).__name__} {overruled}"
    elif best.bound <= goal.tolerance and not best.provisional:
        status, message = goal.converged(monitor, measured)
        caveats = (*caveats, *_coarse_grid(problem, state, goal.tolerance))
    else:
        if MARGIN * (best.error or 0.0) > goal.tolerance:
            goal = replace(goal, advice=f"{goal.advice}; the standard error alone is too large")
        if best.bound <= goal.tolerance:
            measured += ", which no check has confirmed"
        status, message = goal.missed(monitor, measured, stop)
    evaluations = best.evaluations
    if (more := details.pop("evaluations", None)) is not None:
        evaluations = (evaluations or 0) + more
    own = (FORMATS.label(type(x)) for x in (best.x, state) if _is_plain(x))
    fields: dict[str, Any] = {
        "x": best.x,
        "objective": best.objective,
        "error": best.error,
        "evaluations": evaluations,
        "method": SOLVERS.label(type(monitor.solver)),
        "computed_in": "+".join(sorted(used)) or next(own, "dense"),
    }
    sampled = best.error is not None
    stats = monitor.stats | ({"objective_error": best.objective_error} if sampled else {})
    return {
        **fields,
        **details,
        "status": Status(status),
        "message": "; ".join(filter(None, [message, note, *caveats])),
        "residual": best.residual,
        "iterations": monitor.iterations,
        "history": tuple(monitor.history),
        "stats": stats | details.get("stats", {}) | ({"warnings": caveats} if caveats else {}),
    }


def _coarse_grid(problem: Any, state: Any, tol: float) -> list[str]:
    """Test the grid by the decay of the state, if the problem has both."""
    grid = getattr(problem, "grid", None)
    if not (isinstance(grid, ParameterGrid) and _is_plain(state) and state.shape[1:] == grid.shape):
        return []
    return between_nodes(grid, [state], max(SPOILT, tol)).warnings


def _exported(fields: dict[str, Any], problem: Any, format: str) -> dict[str, Any]:
    """Convert the arrays to the caller's format, and to the problem's dtype and device."""
    like, cls = getattr(problem, "_like", None), FORMATS.get(format)

    def export(value: Any) -> Any:
        if isinstance(value, Deferred):
            return Deferred(lambda: export(value.compute()))
        if isinstance(value, Solution):
            return replace(value, x=export(value.x))
        if _is_plain(value) and type(value) is not cls:
            value = cls._from_train(value)
        is_array = isinstance(value, Tensor | LowRankTensor)
        return value.to(like) if is_array and like is not None else value

    arrays = {name: fields.get(name) for name in ("x", "state", "adjoint", "multiplier", "cost")}
    return fields | {name: export(value) for name, value in arrays.items()}


def _is_plain(value: object) -> bool:
    return isinstance(value, LowRankTensor) and not isinstance(value, BlockTensor)
