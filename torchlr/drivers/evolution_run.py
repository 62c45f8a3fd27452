"""The one loop of all time steppers, and their verdict."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.drivers.base import EvolutionSolver
from torchlr.drivers.eigsh import roughly_lowest
from torchlr.drivers.initial_values import FLOOR, TINY, InitialValueProblem
from torchlr.drivers.invariants import Invariants
from torchlr.drivers.monitor import SHORTCUTS, Monitor
from torchlr.drivers.pencils import PencilFrame
from torchlr.drivers.solution import Solution, Status
from torchlr.drivers.stall import Stall
from torchlr.drivers.verdict import Stop
from torchlr.linalg.truncation import Truncation
from torchlr.parameters.grid import ParameterGrid
from torchlr.registry import SOLVERS
from torchlr.summaries import Summary
from torchlr.tensors.interface import LowRankTensor, check_tensor
from torchlr.watching import limited, watched

# Shares of rtol: the tolerance of the first run, and that of the rounding of a result.
_FIRST, _ROUNDING = 1.0, 0.2
_TIGHTER, _MOST_TIGHTER = 5.0, 1e3  # The factor between the tolerances of two runs.
_TIGHTEST = 1e-14
# The second run is tighter by as much as errors may grow beyond this factor, down to the other.
_AMPLIFIED, _ROUNDING_ERRORS = 100.0, 1e-12
_EXPLODED = 128  # The rank at which a run ends, if the caller has given no cap.
_BLOWN_UP = 1e140


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Trajectory(Solution):
    """The `Solution` of `evolve`. Its `x` is the last state, and its `error` the largest.

    Attributes:
        times: those that were asked for. If the run ended early, only those that it reached.
        states: a tensor for each.
        errors: a bound of each one's relative error. It is infinite if it was not measured.
        grid: for a `Parametric` problem, the `ParameterGrid` of the states' last modes.
    """

    times: tuple[float, ...]
    states: tuple[LowRankTensor, ...]
    errors: tuple[float, ...]
    grid: ParameterGrid | None = None

    def mean(self) -> Tensor:
        """Average the states of a `Parametric` problem under its law.

        Returns:
            A torch matrix with a row for each time.
        """
        return torch.stack([self._law.mean(x) for x in self.states])

    def variance(self) -> Tensor:
        """Compute the variance of the states of a `Parametric` problem.

        Returns:
            A torch matrix with a row for each time.
        """
        return torch.stack([self._law.variance(x) for x in self.states])

    def std(self) -> Tensor:
        """Compute the standard deviation of the states of a `Parametric` problem.

        Returns:
            A torch matrix with a row for each time.
        """
        return self.variance().sqrt()

    @property
    def _law(self) -> ParameterGrid:
        if self.grid is None:
            raise ValueError("this trajectory has no parameters: its problem was not Parametric")
        return self.grid

    def _summary(self) -> Summary:
        _, rows, notes = super()._summary()
        span = f"{len(self.times)}, from {self.times[0]:g} to {self.times[-1]:g}"
        return Summary(f"Trajectory: {self.status}", [("times", span), *rows], notes)


class _Run(NamedTuple):
    """The states at the times that a run reached, and why it reached no more."""

    states: list[LowRankTensor]
    stop: Stop | None


class EvolutionRun:
    """One call of `evolve`.

    No estimate of single steps shows how their errors grow, nor what truncations add. So the solver
    runs again with a tighter tolerance, other steps, a higher cap and another seed. If that halves
    the error at least, the distance between the two bounds the error of the second.
    """

    def __init__(
        self, solver: EvolutionSolver, problem: InitialValueProblem, frame: PencilFrame
    ) -> None:
        self._solver, self._problem, self._frame = solver, problem, frame
        self._monitor = Monitor(solver, "share of the time that is left")
        self._invariants = None
        if problem.source is None:
            duration = problem.times[-1] - problem.times[0]
            self._invariants = Invariants(problem.pencil, problem.start, duration)

    @torch.no_grad()
    def solution(self) -> Trajectory:
        problem, monitor, rtol = self._problem, self._monitor, self._problem.truncation.rtol
        monitor.record(
            self._frame.leave(problem.start, Truncation()), 1.0, problem.start._max_rank()
        )
        aim, stall, runs = _FIRST * min(rtol, 0.1), Stall(2), 1
        best = self._run(aim, 0)
        errors, stop = [0.0] + [math.inf] * (len(best.states) - 1), best.stop
        while stop is None and max(errors) > (allowed := (1 - _ROUNDING) * rtol):
            shortfall = max(errors) / allowed if runs > 1 else 0.0
            if stall(shortfall or 1e300) or aim < _TIGHTEST or self._is_capped(best, runs):
                break
            aim /= min(max(_TIGHTER, shortfall / 4), _MOST_TIGHTER)
            if runs == 1 and (gain := self._amplification(best.states)) > _AMPLIFIED:
                aim = min(aim, max(aim * _AMPLIFIED / gain, _ROUNDING_ERRORS))
            finer, runs = self._run(aim, runs), runs + 1
            distances = self._distances(finer.states, best.states[: len(finer.states)])
            if (stop := finer.stop) is None:
                best, errors = finer, distances
            elif runs == 2:  # The finer run tells the error of the first, as far as it came.
                errors[: len(distances)] = [2 * d if d <= rtol else math.inf for d in distances]
        states, losses = self._results(best.states)
        errors = [error + loss for error, loss in zip(errors, losses, strict=True)]
        status, message = self._verdict(states, errors, best.stop or stop, max(losses))
        conserved = self._invariants.names if self._invariants else ()
        return Trajectory(
            x=states[-1],
            times=problem.times[: len(states)],
            states=tuple(states),
            errors=tuple(errors),
            status=status,
            message=message,
            residual=max(errors),
            error=max(errors),
            iterations=monitor.iterations,
            history=tuple(monitor.history),
            method=SOLVERS.label(type(self._solver)),
            computed_in=self._frame.computed_in,
            stats=monitor.stats | {"runs": runs, "conserved": conserved},
        )

    def _run(self, rtol: float, number: int) -> _Run:
        """Each run gets more times in between, in case that those asked for limit its steps."""
        given, monitor = self._problem, self._monitor
        pairs = itertools.pairwise(given.times)
        between = [np.linspace(*pair, number + 2)[1:-1].tolist() for pair in pairs]
        times = tuple(sorted({*given.times, *itertools.chain(*between)}))
        cap, seed = given.truncation.max_rank, given.truncation.seed + number
        goal = Truncation(rtol, cap and (number + 2) * (cap + 2), seed)
        steps = self._solver.iterate(replace(given, times=times, truncation=goal))
        states, now, left, asked = [given.start], times[0], self._solver.max_iterations, set(times)
        name = type(self._solver).__name__
        with watched(name, SHORTCUTS) as watch:
            watch.state = lambda: f"Run {number + 1} has come to the time {now:.3g}. "
            while len(states) < len(given.times):
                step = None
                with limited(monitor.is_late):
                    step = next(steps, None) if left and not monitor.is_late() else None
                if (stop := self._obstacle(step, now, left)) is not None:
                    stop.cause += ", in a run that checks the first" * bool(number)
                    return _Run(states, stop)
                assert step is not None
                now, x = step
                check_tensor(f"the state of {name}", x, given.start.shape, allow_complex=True)
                if now > given.times[len(states)]:
                    raise ValueError(f"{name} has passed over the time {given.times[len(states)]}")
                if now == given.times[len(states)]:
                    states.append(self._restored(x))
                left -= now not in asked
                shown = self._solver.callback and self._frame.leave(x, given.truncation)
                monitor.record(shown, (times[-1] - now) / (times[-1] - times[0]), x._max_rank())
        return _Run(states, None)

    def _obstacle(
        self, step: tuple[float, LowRankTensor] | None, now: float, left: int
    ) -> Stop | None:
        solver, at = self._solver, f"at the time {now:.6g}"
        if step is None and self._monitor.is_late():
            cause = f"{at}, at time_limit={self._monitor.time_limit:g}"
            return Stop(cause, "raise it, or loosen rtol", Status.TIME_LIMIT)
        if step is None and not left:
            cause = f"{at}, after max_iterations={solver.max_iterations}"
            return Stop(cause, "raise it, or loosen rtol", Status.MAX_ITERATIONS)
        if step is None:
            return Stop(
                f"{at}, where no step succeeds", "loosen rtol; the source may be unbounded there"
            )
        if not float(step[1].norm()) < _BLOWN_UP:
            remedy = "check the sign of A, as the equation is M x′ = A x + f"
            return Stop(f"{at}, after which the solution blows up", remedy, Status.UNBOUNDED)
        if self._problem.truncation.max_rank is None and step[1]._max_rank() > _EXPLODED:
            remedy = "give a max_rank to go on, or loosen rtol, or try another format or tree"
            return Stop(f"{at}, after which the ranks exceed {_EXPLODED}", remedy, Status.MAX_RANK)
        return None

    def _amplification(self, states: list[LowRankTensor]) -> float:
        """By how much a part of a state may outgrow the rest. Both runs would drop it alike.

        The fastest growth is known for a Hermitian operator. Any other is taken not to grow.
        """
        pencil, times = self._problem.pencil, np.array(self._problem.times)
        if self._invariants and self._invariants.names:
            return 1.0
        rate = 0.0
        if pencil.A.hermitian:
            rate = -roughly_lowest(replace(pencil, A=-pencil.A), states[0])
        logs = np.log(self._sizes(states)) - rate * (times - times[0])
        return math.exp(min((np.maximum.accumulate(logs) - logs).max(), 100))

    def _is_capped(self, run: _Run, runs: int) -> bool:
        """Whether the cap alone spoils the last state, so that no further run can help."""
        goal, x = self._problem.truncation, run.states[-1]
        if runs < 2 or goal.max_rank is None:
            return False
        return self._distances([x], [x._round(goal.at(0.0))])[0] > goal.rtol

    def _distances(self, states: list[LowRankTensor], others: list[LowRankTensor]) -> list[float]:
        pairs = zip(states, others, self._sizes(states), strict=True)
        return [float((x - y).norm()) / size if x is not y else 0.0 for x, y, size in pairs]

    def _sizes(self, states: list[LowRankTensor]) -> list[float]:
        norms = [float(x.norm()) for x in states]
        floor = FLOOR * max(norms) * (self._problem.source is not None)
        return [max(norm, floor, TINY) for norm in norms]

    def _restored(self, x: LowRankTensor) -> LowRankTensor:
        return self._invariants.restored(x) if self._invariants else x

    def _results(self, states: list[LowRankTensor]) -> tuple[list[LowRankTensor], list[float]]:
        """The states as the caller gets them, and what each has lost by that."""
        frame, goal, results, losses = self._frame, self._problem.truncation, [], []
        for x, size in zip(states, self._sizes(states), strict=True):
            # To restore a total may cost far more than the rounding that has spoilt it.
            for share in (0.0,) if x is states[0] else (0.9, 0.09, 0.009, 0.0):
                rounding = goal.at(share * _ROUNDING * min(goal.rtol, 0.1))
                result = frame.leave(x, rounding)
                if self._invariants and self._invariants.names:
                    result = frame.leave(self._restored(frame.enter(result)), goal.at(0.0))
                if (
                    loss := float((frame.enter(result) - x).norm()) / size
                ) <= _ROUNDING * goal.rtol:
                    break
            results.append(result)
            losses.append(loss)
        return results, losses

    def _verdict(
        self, states: list[LowRankTensor], errors: list[float], stop: Stop | None, loss: float
    ) -> tuple[Status, str]:
        goal, name, error = self._problem.truncation, type(self._solver).__name__, max(errors)
        if error <= goal.rtol and len(states) == len(self._problem.times):
            return Status.CONVERGED, f"{name} converged: the error is at most {error:.2e}"
        if stop is not None:
            reached = self._problem.times[len(states) - 1]
            known = "not all been checked"
            if 0 < error < math.inf and len(states) > 1:
                known = f"an error of about {error:.2e}"
            return (
                stop.status,
                f"{name} stopped {stop}. The states up to the time {reached:g} have {known}",
            )
        if goal.max_rank is not None and max(x._max_rank() for x in states) >= goal.max_rank:
            cause = f"at the rank cap max_rank={goal.max_rank}"
            stop = Stop(cause, "raise max_rank, or loosen rtol", Status.MAX_RANK)
        elif loss > goal.rtol / 2:
            stop = Stop("in the precision of x0", "use float64, or loosen rtol")
        else:
            stop = Stop(
                "as tighter runs do not agree", "loosen rtol; errors may grow faster than x"
            )
        short = f"an error of {error:.2e}, short of rtol={goal.rtol:.2e}"
        return stop.status, f"{name} stopped at {short}, {stop}"
