"""Retrospective approximation: the one loop of the optimisers that sample a model.

1. *Fit* the control to a fixed sample, until what is left to gain is that sample's own error.
2. *Draw* a fresh sample. It is larger if that error was too large for `tol`.
3. *Judge* the control on the fresh sample, to which it was not fitted.
4. *Confirm* a control that has passed, by a search for what its optimality cannot show.

So the many early steps take few runs each, and the few last ones take many. The loop only yields
iterates: the driver of `minimize` ends it at the first that is confirmed, or at one of its limits.

A `Method` supplies the steps, restores its own part of a checkpoint, and may solve easier *stages*
of the problem before the `final` one. Its `Assessment` of a control on a sample is called a point.
A point's `optimality` is the worst of its `parts`: measures without units of what is left to do,
each with a standard error. Its `shortfall` is above 1 if the sample is too small to tell that
error. A sample is `whole` if it is the entire grid, and its `focus` aims it at a tail.

The method may run a stand-in for the model. A `Refinement` improves that as the samples grow, and
confirms a control only if the true model agrees with it there.
"""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic

from torchlr import ModelError, Status
from torchlr.solvers.optimization.sampled.domain import DomainEdge
from torchlr.solvers.optimization.sampled.doubts import below_saddle, coarse_grid
from torchlr.solvers.optimization.sampled.method import (
    RELIABLE_RUNS,
    A,
    Assessment,
    Method,
    Refinement,
)
from torchlr.solvers.optimization.sampled.sampler import AnyFocus, Sampler
from torchlr.solvers.optimization.sampled.tails import beyond_reach, missed_tail
from torchlr.toolkit import Estimate, Iterate, OutOfBudget, Restart, Stop

# The standard error that samples aim at, as a share of `tol`. A fresh sample sees the error of the
# one before and its own, and the verdict adds two more. In squares that makes six, and a margin.
_TARGET_ERROR = 1 / 2.6
_LOOSEST_FIT = 0.2  # A larger optimality is worth a step, however uncertain it is.
_SIGNIFICANT = 4.0  # The standard errors by which a small sample must show a start to be poor.
_MOST_SETBACKS = 3  # The run ends once so many samples in a row have brought it no nearer.
_RETREATS = 8  # The controls that are tried on a sample where the model fails.


@dataclass(frozen=True)
class State(Generic[A]):
    """Where a run stands.

    Attributes:
        point: the present control, assessed on the present sample.
        fresh: whether the control was found without that sample.
        repeated: whether the sample before was as large, and large enough for a verdict.
        fitted: whether steps on this sample have done what they can.
        confirmed: whether the control has converged.
        setbacks: why the last samples in a row were of no use.
        end: what has made any further step impossible.
    """

    point: A
    fresh: bool = True
    repeated: bool = False
    fitted: bool = False
    confirmed: bool = False
    setbacks: tuple[Stop, ...] = ()
    end: Stop | OutOfBudget | None = None

    @property
    def stop(self) -> Stop | OutOfBudget | None:
        """The reason to give up, if there is one."""
        if self.end is not None:
            return self.end
        unbounded = any(stop.status is Status.UNBOUNDED for stop in self.setbacks)
        return self.setbacks[-1] if unbounded or len(self.setbacks) >= _MOST_SETBACKS else None


class Loop(Generic[A]):
    """One run of a method from `x0`, which is None, a control, or what a checkpoint kept."""

    def __init__(self, method: Method[A], x0: Any, refinement: Refinement[A] | None = None) -> None:
        self._refinement = refinement or Refinement[A]()
        model, x0 = method.objective.model, x0.x if isinstance(x0, Restart) else x0
        self._start, self._given = model.clamp(model.as_control("x0", x0)), x0 is not None
        self._method, self._objective = method, method.objective
        self._sampler, self._tol = Sampler(method.objective), method.objective.options.tol
        self._edge = DomainEdge()

    def __iter__(self) -> Iterator[Iterate]:
        state = self.begin()
        for iteration in itertools.count():
            try:
                if state.stop or iteration >= self._objective.options.max_iterations:
                    state = self.conclude(state)
                while self.judge(state) and not state.confirmed:
                    state = self.confirm(state)
            except OutOfBudget as spent:
                state = replace(state, end=state.stop or spent)
            yield self._report(state)
            if state.stop:
                raise state.stop
            state = self.fit(state)
            try:
                if state.fitted and not (state.stop or self.judge(state)):
                    state = self.draw(state)
                elif not state.fresh and self._refinement.follow(state.point):
                    state = self._again(state)
            except OutOfBudget as spent:
                state = replace(state, end=spent)

    def begin(self) -> State[A]:
        """Assess the start. One of the caller's may be optimal already, and a fit to a small sample
        would spoil it. So the sample grows until it shows that a step is needed."""
        point = self._method.start(self._start, self._sampler.draw(self._method.first_runs))
        while self._given and (count := len(point.samples.weights)) < RELIABLE_RUNS:
            if point.samples.whole or point.optimality.value > _SIGNIFICANT * point.error:
                break
            point = self._assessed(point, 4 * count, None)
        return State(point)

    def fit(self, state: State[A]) -> State[A]:
        """Step on the present sample, until the control is fitted or an iterate is due."""
        method, point, steps = self._method, state.point, 0
        while True:
            fitted = is_fitted(point, self._tol)
            harder = method.next_stage(point, solved=fitted and self._excess(point) <= 1)
            if harder is not None:
                point = harder
            elif fitted or steps >= method.steps_of_iteration(point):
                return replace(state, point=point, fresh=state.fresh and not steps, fitted=fitted)
            else:
                state = self._stepped(replace(state, point=point, fresh=False, fitted=False))
                if state.fitted:
                    return state
                point, steps = state.point, steps + 1

    def _stepped(self, state: State[A]) -> State[A]:
        """Take one step. The result counts as fitted if no other may follow on this sample."""
        failures, blocked = self._objective.failures, False
        failures.clear()
        try:
            state = replace(state, point=self._method.step(state.point))
        except Stop as stop:
            state = replace(state, fitted=True, setbacks=(*state.setbacks, stop))
        except OutOfBudget as spent:
            return replace(state, fitted=True, end=spent)
        except ModelError as error:
            if state.point.control.equal(self._start):
                raise
            failures.append(error)
            blocked = True
        if self._edge.blocks(failures, state.point.optimality.value) or blocked:
            return replace(state, fitted=True, end=self._edge.stop())
        return state

    def draw(self, state: State[A]) -> State[A]:
        """Assess the control on a fresh sample, which is as large as its error asks for."""
        self._refinement.refine(point := state.point)
        count, excess = len(point.samples.weights), self._excess(point)
        can_grow = count < self._sampler.most(point) and not point.samples.whole
        growth, setbacks = 1, state.setbacks[:0]
        if not is_fitted(point, self._tol):
            if can_grow and count < RELIABLE_RUNS:  # The steps may have failed on the sample alone.
                growth = 4
            else:
                setbacks = state.setbacks
        elif excess <= 1:  # The sample is large enough, unless two of its size have failed.
            growth = max(2 if state.repeated else 1, math.ceil(self._method.least_runs() / count))
        elif not self._method.reduce_error(point, excess, can_grow=can_grow):
            growth = growth_for(excess)
        if growth > 1 and not can_grow and point.final:
            setbacks = (*state.setbacks, _held_back(count))
        drawn = self._assessed(point, growth * count, self._sampler.aimed(point))
        return State(drawn, repeated=excess <= 1 and growth == 1, setbacks=setbacks)

    def judge(self, state: State[A]) -> bool:
        """Whether the control is optimal within `tol`, on a sample that is able to tell."""
        point, samples = state.point, state.point.samples
        enough = len(samples.weights) >= min(self._method.least_runs(), self._sampler.most(point))
        able = samples.whole or (state.fresh and enough and point.shortfall <= 1)
        return able and point.final and point.optimality.bound <= self._tol

    def confirm(self, state: State[A]) -> State[A]:
        """Look for a doubt of the method's, a saddle point and a tail that the sample has missed.
        The run goes on from the first that is found. The last two end the state's freshness, and a
        method has each doubt only once, so repeated calls come to an end."""
        method, point = self._method, state.point
        if (again := method.second_look(point)) is not None:
            return replace(state, point=again)
        if (lower := below_saddle(method, point)) is not None:
            return replace(state, point=method.assess(lower, point.samples, point), fresh=False)
        if (focus := missed_tail(point, self._sampler, self._tol)) is not None:
            # It is not judged, since it has only begun to find the tail.
            return State(self._assessed(point, 2 * len(point.samples.weights), focus), fresh=False)
        if not self._refinement.holds(point):
            return self._again(state)
        return replace(state, confirmed=True, setbacks=())

    def conclude(self, state: State[A]) -> State[A]:
        """Before an early end, assess the control on the caller's problem and on a fresh sample, so
        that the figures which are reported are true."""
        point, least = state.point, self._method.least_runs()
        count, changed = len(point.samples.weights), self._method.finish()
        if changed or not (point.samples.whole or (state.fresh and count >= least)):
            with suppress(ModelError):
                point = self._assessed(point, max(count, least), point.samples.focus)
                return replace(state, point=point, fresh=True)
        return state

    def _again(self, state: State[A]) -> State[A]:
        """Assess the same control on the same sample, as the stand-in has changed."""
        point = state.point
        return replace(state, point=self._method.assess(point.control, point.samples, point))

    def _excess(self, point: A) -> float:
        """By what factor the sample's error is too large for a verdict, as far as it can tell."""
        return point.shortfall if point.shortfall > 1 else point.error / (_TARGET_ERROR * self._tol)

    def _assessed(self, point: A, count: int, focus: AnyFocus) -> A:
        """Assess on a new sample. If the model fails at any point, retreat towards the start."""
        samples = self._sampler.draw(min(count, self._sampler.most(point)), focus)
        control = point.control
        for left in range(_RETREATS, 0, -1):
            try:
                return self._method.assess(control, samples, point)
            except ModelError:
                if control.equal(self._start):
                    raise
                control = self._start.lerp(control, 1 - 2.0 ** (1 - left))
        return self._method.assess(self._start, samples, point)

    def _report(self, state: State[A]) -> Iterate:
        point = state.point
        return Iterate(
            x=point.control,
            optimality=point.optimality.value,
            error=point.optimality.error,
            objective=point.objective.value,
            objective_error=point.objective.error,
            rank=point.rank,
            evaluations=self._objective.runs,
            # Else the driver would take the lowest objective for the best, however infeasible.
            provisional=not state.confirmed,
            restart=Restart(point.control, self._method.state),
            details=partial(self._details, state),
        )

    def _details(self, state: State[A]) -> dict[str, Any]:
        objective, point, runs = self._objective, state.point, self._objective.runs
        details = self._method.details(point)
        warnings = details.get("warnings", ())
        if state.confirmed:
            warnings = (*warnings, *self._edge.warnings(objective, self._start, point))
        if objective.continuous and (stop := beyond_reach(point.samples, point.risk_shares())):
            details["stop"] = Stop(f"has no result, {stop.cause}", stop.remedy)
        if state.confirmed and not objective.continuous:
            warnings = (*warnings, *coarse_grid(self._method, point, self._sampler))
        stats = details.get("stats", {}) | {"samples": len(point.samples.weights)}
        return details | {
            "evaluations": objective.runs - runs,
            "warnings": warnings,
            "stats": stats,
        }


def is_fitted(point: Assessment, tol: float) -> bool:
    """Whether a further step on this sample would be wasted: each part of the optimality is lost in
    its own error, or would pass even after a fresh sample has added that error."""
    return all(
        value <= min(error / 2, _LOOSEST_FIT)
        or Estimate(math.hypot(value, error), error).bound <= tol
        for value, error in point.parts
    )


def growth_for(excess: float) -> int:
    """The factor on a sample whose error is `excess` times too large.

    The error of Sobol points falls about as N^(−2/3). A factor above 4 would skip a sample on which
    the control could be improved cheaply.
    """
    return 2 if excess**1.5 <= 2 else 4


def _held_back(count: int) -> Stop:
    cause = f"held back by the sampling error of {count:,} runs"
    return Stop(cause, "loosen tol, or raise max_evaluations", Status.MAX_EVALUATIONS)
