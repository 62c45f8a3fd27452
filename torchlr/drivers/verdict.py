"""Why a run ended, and the words for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from torchlr.drivers.deferred import Deferred
from torchlr.drivers.monitor import Monitor
from torchlr.drivers.solution import Solution, Status
from torchlr.errors import warn

S = TypeVar("S", bound=Solution)


class Stop(Exception):
    """Raised inside an optimiser that cannot go on. `minimize` then returns the best iterate.

    Args:
        cause, remedy: the message ends in "`cause`: `remedy`".
        status: that of the solution.
    """

    def __init__(self, cause: str, remedy: str, status: Status = Status.STAGNATED) -> None:
        super().__init__(cause, remedy, status)
        self.cause, self.remedy, self.status = cause, remedy, Status(status)

    def __str__(self) -> str:
        return f"{self.cause}: {self.remedy}"


@dataclass(frozen=True, kw_only=True)
class Goal:
    """What a run was asked for.

    Attributes:
        option, tolerance: the name and the value of the option that bounds the measure.
        advice: what may help if the run makes no more progress.
    """

    option: str
    tolerance: float
    max_rank: int | None
    advice: str

    def converged(self, monitor: Monitor, measured: str) -> tuple[Status, str]:
        name = type(monitor.solver).__name__
        return Status.CONVERGED, f"{name} converged: the {monitor.measure} is {measured}"

    def missed(
        self, monitor: Monitor, measured: str, stop: Stop | None = None
    ) -> tuple[Status, str]:
        """Word the verdict of a run that fell short. `stop` is the solver's own reason, if any."""
        if stop is None or stop.status is Status.STAGNATED:
            stop = self._limit(monitor) or stop or Stop("making no more progress", self.advice)
        return stop.status, (
            f"{type(monitor.solver).__name__} stopped at {_figure(monitor, measured)}, short of "
            f"{self.option}={self.tolerance:.2e}, {stop}"
        )

    def withheld(self, monitor: Monitor, measured: str, doubt: Stop) -> tuple[Status, str]:
        """Word the verdict of a run whose measure, however low, cannot vouch for its result."""
        name = type(monitor.solver).__name__
        return doubt.status, f"{name} has {_figure(monitor, measured)}, but {doubt}"

    def out_of_budget(self, budget: int) -> Stop:
        remedy = f"raise it. Or {self.advice}"
        return Stop(f"within max_evaluations={budget}", remedy, Status.MAX_EVALUATIONS)

    def _limit(self, monitor: Monitor) -> Stop | None:
        """A limit of the caller's that the run has met."""
        if monitor.is_late():
            cause = f"at time_limit={monitor.time_limit:g}"
            return Stop(cause, f"raise it, or loosen {self.option}", Status.TIME_LIMIT)
        steps = f"after max_iterations={monitor.solver.max_iterations}"
        if self.max_rank is not None and any(
            step.max_rank >= self.max_rank for step in monitor.history[1:]
        ):
            cap = f"at the rank cap max_rank={self.max_rank}"
            cause = f"{steps} and {cap}" if monitor.exhausted else cap
            return Stop(cause, f"raise max_rank, or loosen {self.option}", Status.MAX_RANK)
        if monitor.exhausted:
            remedy = f"raise it, or continue from this solution with x0. Or {self.advice}"
            return Stop(steps, remedy, Status.MAX_ITERATIONS)
        return None


def _figure(monitor: Monitor, measured: str) -> str:
    article = "an" if monitor.measure[0] in "aeiou" else "a"
    return f"{article} {monitor.measure} of {measured}"


def out_of_runs(max_runs: int) -> Stop:
    remedy = "raise it. With the same cache, that repeats no run"
    return Stop(f"within max_runs={max_runs}", remedy, Status.MAX_EVALUATIONS)


def within_limit(run: Callable[[float | None], S], limit: float | None, spent: float) -> S:
    """Run with what is left of a time limit. Its message names the limit that the caller gave."""
    if limit is None:
        return run(None)
    found = run(left := max(limit - spent, 1e-9))
    message = found.message.replace(f"time_limit={left:g}", f"time_limit={limit:g}")
    return amended(found, message=message)


def with_caveats(solution: S, caveats: Sequence[str], **stats: object) -> S:
    """Add these warnings to the solution's message and `stats`, and further figures to `stats`."""
    earlier = solution.stats.get("warnings", ())
    return amended(
        solution,
        message=". But ".join([solution.message, *caveats]),
        stats={**solution.stats, **stats, "warnings": (*earlier, *caveats)},
    )


def amended(solution: S, **changes: Any) -> S:
    """`replace`, which leaves deferred fields as they are. To read them would compute them."""
    deferred: dict[str, Any] = {
        name: v for name, v in vars(solution).items() if isinstance(v, Deferred)
    }
    return replace(solution, **deferred | changes)


def warn_if_short(solution: S) -> S:
    """Warn, at the line that called `solve` or `minimize`, if the result needs a caveat."""
    if not solution.converged or solution.stats.get("warnings"):
        warn(solution.message)
    return solution
