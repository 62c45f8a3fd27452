"""What every solver returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from torchlr.drivers.deferred import Deferred
from torchlr.errors import warn
from torchlr.models.budget import OutOfRuns
from torchlr.sampling.estimates import Estimate
from torchlr.summaries import Summarized, Summary, entries
from torchlr.tensors.interface import LowRankTensor


class Status(StrEnum):
    """Why a solver stopped. Each member equals its name in lower case.

    They are `CONVERGED`, `MAX_ITERATIONS`, `MAX_RANK`, `MAX_EVALUATIONS`, `TIME_LIMIT`,
    `STAGNATED`, `INFEASIBLE` (no control meets the constraints), `UNBOUNDED` (the objective
    keeps falling as the control runs away), `ONLY_ZEROS` (a cross or a completion saw nothing
    else) and `TOO_FEW_ENTRIES` (the known entries cannot determine or confirm a tensor).
    """

    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    MAX_RANK = "max_rank"
    MAX_EVALUATIONS = "max_evaluations"
    INFEASIBLE = "infeasible"
    ONLY_ZEROS = "only_zeros"
    STAGNATED = "stagnated"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time_limit"
    TOO_FEW_ENTRIES = "too_few_entries"


@dataclass(frozen=True)
class Step:
    """One iterate of a solver.

    Attributes:
        iteration: its number. Iteration 0 is the start.
        residual: what the solver drives below its tolerance: the relative residual of a linear
            solver, the error of a cross, or the optimality measure of an optimiser.
        max_rank, seconds: its largest rank, and the time since the start.
        objective: that of an optimiser, and else None.
        x: the iterate itself. A callback gets it, and in a solution's history it is None.
    """

    iteration: int
    residual: float
    max_rank: int
    seconds: float
    objective: float | None = None
    x: Any = field(default=None, repr=False, compare=False)
    _restart: "Restart | None" = field(default=None, repr=False, compare=False)


class Restart(NamedTuple):
    """What an optimiser needs to make an iterate again, if the iterate alone will not do.

    A checkpoint keeps it, and hands it back as `x0`.

    Attributes:
        x: the iterate.
        state: tensors and plain data, by name.
    """

    x: Any
    state: dict[str, Any]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solution(Summarized):
    """The best iterate of a solver, and what is known about its accuracy.

    Attributes:
        x: the solution of a linear system, or the optimal control.
        status, message: why the solver stopped and, if it stopped short, what may help.
        residual: of the returned `x`. For a linear system, ‖b − A x‖ / ‖b‖ in the chosen norm;
            for an optimiser, its optimality measure.
        iterations, history: the number of steps taken, and a `Step` for the start and for each.
        objective, state, adjoint, multiplier: of an optimiser, at `x`.
        error: the relative error of a cross, a completion or the `cost` of a `RandomDesign`, on
            held-out entries. That of a linear solve, if its `rtol` bounds the error. For other
            optimisers, the standard error of `residual`, if they report one.
        slack, barrier: under bounds on a tensor, the least distance from them that was found, and
            the last barrier parameter.
        cost: the tensor of a `Model`'s cost at `x`, on its grid. If the optimiser needed none, the
            model is run for it when it is first read, within what is left of `max_runs`.
        risk, value_at_risk: the value of a risk measure, and the cost where a CVaR's tail starts.
        penalized, violation: under state constraints, the objective with the penalty, and the
            probability that an entry of the state is out of bounds, from fresh runs. Under
            chance constraints, `violation` is the largest of their probabilities.
        constraints: for each constraint of a `RiskControl`, its `value` and the standard `error` of
            that, on fresh runs. Both are vectors, of the rows of a constraint on the control, or of
            the probabilities or risks of the state's bounded entries. A joint probability is one
            entry.
        evaluations: every row that this call gave to the model, also for finite differences and
            for tests of the model, and none that a cache had. For a PDE, the points at which it was
            solved exactly. For "block-amen", the number of products in its inner iteration.
        method: the name of the method that ran, which is usually the solver's.
        computed_in: the name of the format that it computed in. The result may be in another. For
            an optimiser it is that of its solves and crosses, as "ht+tt" if they differ, and
            "dense" if it needed no tensor.
        stats: further figures by name: `seconds` and `max_rank`, which are those of the whole run,
            and the solver's own. A field that is computed when it is first read then adds its
            relative error, as in `cost_error`, and a warning if that misses its tolerance.
    """

    x: Any
    status: Status
    message: str
    residual: float
    iterations: int
    history: tuple[Step, ...]
    objective: float | None = None
    state: LowRankTensor | None = None
    adjoint: LowRankTensor | None = None
    multiplier: LowRankTensor | None = None
    error: float | None = None
    evaluations: int | None = None
    cost: LowRankTensor | None = None
    risk: float | None = None
    value_at_risk: float | None = None
    penalized: float | None = None
    violation: float | None = None
    slack: float | None = None
    barrier: float | None = None
    method: str | None = None
    computed_in: str | None = None
    stats: Mapping[str, Any] = field(default_factory=dict)
    constraints: tuple[Estimate, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether a check of the returned result met the tolerance."""
        return self.status == Status.CONVERGED

    def _summary(self) -> Summary:
        """Summarise the solution, without computing any deferred field."""
        rows = [("x", _described(self.x))]
        for name in ("objective", "risk", "violation"):
            if isinstance(value := vars(self)[name], float):
                error = self.stats.get("objective_error") if name == "objective" else None
                rows.append((name, f"{value:.6g} ± {error:.1e}" if error else f"{value:.6g}"))
        rows += [(f"constraints[{k}]", entries(c.value)) for k, c in enumerate(self.constraints)]
        work = [f"{self.iterations:,} iteration{'s' * (self.iterations != 1)}"]
        work += [f"{self.evaluations:,} evaluations"] if self.evaluations else []
        work += [f"{self.stats['seconds']:.2f} s"] if "seconds" in self.stats else []
        return Summary(
            f"Solution: {self.status}", [*rows, ("work", ", ".join(work))], [self.message]
        )

    def _computed(self, name: str, deferred: Deferred) -> Any:
        """Compute and keep a deferred field, and take over its verdict if it has one."""
        try:
            value = deferred.compute()
        except OutOfRuns as spent:
            raise ValueError(
                f"solution.{name} runs the model when it is first read, and "
                f"max_runs={spent.budget} does not leave enough for that: raise it"
            ) from None
        if not isinstance(value, Solution):
            vars(self)[name] = value
            return value
        vars(self).update({name: value.x, "stats": {**self.stats, f"{name}_error": value.residual}})
        if not value.converged:
            caveat = f"solution.{name} is not as accurate as was asked: {value.message}"
            stats = {**self.stats, "warnings": (*self.stats.get("warnings", ()), caveat)}
            vars(self).update(stats=stats, message=f"{self.message}. But {caveat}")
            warn(caveat)
        return value.x

    if not TYPE_CHECKING:  # A type checker that saw this method would accept any attribute name.

        def __getattribute__(self, name):
            value = super().__getattribute__(name)
            return self._computed(name, value) if isinstance(value, Deferred) else value


def _described(x: Any) -> str:
    if isinstance(x, LowRankTensor):
        return f"{type(x).__name__} of shape {x.shape}, with ranks up to {x._max_rank()}"
    return entries(x) if isinstance(x, Tensor) else repr(x)
