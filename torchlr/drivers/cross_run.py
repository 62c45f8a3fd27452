"""The one loop of all crosses, and their verdict."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchlr.drivers.base import CrossRequest, CrossSolver
from torchlr.drivers.cross_budget import ROUNDING_SHARE, CrossBudget
from torchlr.drivers.cross_frame import CrossFrame
from torchlr.drivers.monitor import Monitor
from torchlr.drivers.solution import Solution, Status
from torchlr.drivers.stall import Stall
from torchlr.drivers.validation import Validation, validate
from torchlr.drivers.verdict import Goal
from torchlr.linalg.arrays import Indices
from torchlr.linalg.streams import Stream
from torchlr.linalg.truncation import Truncation, roundoff
from torchlr.models.budget import OutOfBudget, OutOfRuns
from torchlr.models.fields import as_tensor
from torchlr.models.grid_functions import GridFunction
from torchlr.registry import SOLVERS
from torchlr.tensors.interface import LowRankTensor, check_tensor
from torchlr.tensors.layout import Layout

_LUCK = 10.0  # An error estimate that a few samples dominate may be too low by this factor.
_ROUNDING = 1000.0  # Errors below this multiple of the roundoff are not taken for missed features.


class _Checked(NamedTuple):
    """An iterate as the caller would get it."""

    x: LowRankTensor
    validation: Validation
    computed_in: str
    finding_features: bool = False


@torch.no_grad()
def approximate(
    function: GridFunction,
    solver: CrossSolver,
    truncation: Truncation,
    *,
    like: str | Layout | LowRankTensor = "tt",
    x0: LowRankTensor | None = None,
    pivots: Indices | None = None,
) -> Solution:
    """Run a cross inside another solver. Unlike `cross`, it does not warn.

    Args:
        function: a `GridFunction`.
        solver: an instance of a `CrossSolver`.
        truncation: the tolerance, the cap on the ranks and the seed.
        like: the result's format: a name, or a tensor with its tree.
        x0, pivots: as in `cross`.

    Returns:
        The `Solution`.
    """
    monitor, stall = Monitor(solver, "error"), Stall()
    run = _Run(
        function, solver, truncation, Layout(like) if isinstance(like, str) else like, pivots
    )
    best, spent = None, False
    try:
        with monitor.running(truncation.rtol):
            for now in run.iterates(x0):
                found = now.validation
                monitor.record(now.x, found.error, now.x._max_rank())
                # If the best error so far is unreliable, it may be low by luck, so a later iterate
                # is preferred.
                slack = _LUCK if best is not None and best.validation.spiky else 1.0
                if (
                    best is None
                    or found.bound <= slack * best.validation.bound
                    or best.validation.only_zeros
                ):
                    best = now
                if found.only_zeros:
                    # Each iterate sees new points, so two are tried before it is called zero.
                    if monitor.iterations > 1:
                        break
                    continue
                stalled = monitor.iterations and stall(found.error, progress=now.finding_features)
                if found.bound <= truncation.rtol or monitor.exhausted or stalled:
                    break
    except OutOfRuns:  # The cross serves an optimiser, whose own budget is spent.
        raise
    except OutOfBudget:
        spent = True
    if best is None:
        raise ValueError(
            f"max_evaluations={function._budget} does not suffice even to check a start"
        )
    doubtful = best.validation.bound > truncation.rtol and best.validation.spiky
    if doubtful and monitor.iterations > 1 and not monitor.is_late():
        best = run.checked_again(best)
    status, message = _verdict(function, truncation, monitor, best.validation, spent)
    return Solution(
        x=best.x,
        status=status,
        message=message,
        residual=best.validation.error,
        iterations=monitor.iterations,
        history=tuple(monitor.history),
        error=best.validation.error,
        evaluations=function.evaluations,
        method=SOLVERS.label(type(solver)),
        computed_in=best.computed_in,
        stats=monitor.stats | {"error_bound": best.validation.bound},
    )


class _Run:
    def __init__(
        self,
        function: GridFunction,
        solver: CrossSolver,
        goal: Truncation,
        like: Layout | LowRankTensor,
        pivots: Indices | None,
    ) -> None:
        self._function, self._solver, self._goal, self._like = function, solver, goal, like
        self._pivots = np.zeros((0, len(function.shape)), np.int64) if pivots is None else pivots
        self._checks = Stream(goal.seed, "checks")

    def iterates(self, x0: LowRankTensor | None) -> Iterator[_Checked]:
        """The start, and then each iterate of the solver."""
        mean = self._mean(3 if x0 is None else 1)
        self._frame = frame = CrossFrame(self._function, self._solver, self._like, self._goal)
        shape = (len(mean), *frame.function.shape)
        if x0 is None:
            start = as_tensor(mean, shape)
        else:
            check_tensor("x0", x0, (len(mean), *self._function.shape)[not self._function.vector :])
            start = frame.enter(x0)
        budget = CrossBudget(self._function, self._goal, None if x0 is None else start._max_rank())
        now = self._checked(start, 0.0, budget.check_size(self._solver.checks, None))
        if len(self._pivots):
            # The start may match every sample and still be wrong at the pivots, so it must not
            # pass.
            now = now._replace(validation=now.validation._replace(bound=math.inf))
        yield now
        # The worst points of a constant start make no better pivots than others, unless the
        # function is mostly zero.
        informative = x0 is not None or now.validation.error >= 1

        def requests() -> Iterator[CrossRequest]:
            while True:
                worst = now.validation.worst if informative else self._pivots[:0]
                yield CrossRequest(
                    budget.next_truncation(), *map(frame.indices, (self._pivots, worst))
                )

        for x in self._solver.iterate(frame.function, None if x0 is None else start, requests()):
            check_tensor(f"the iterate of {type(self._solver).__name__}", x, shape)
            before, informative = now.x._max_rank(), True
            count = budget.check_size(self._solver.checks, now.validation)
            now = self._checked(x, ROUNDING_SHARE * self._goal.rtol, count)
            if budget.is_spiky and now.validation.bound <= self._goal.rtol:
                now = max(now, self.checked_again(now), key=lambda found: found.validation.bound)
            # A noisy model drives the ranks up to any cap, so reaching the cap is no sign of
            # progress. Ranks that rise below it show features that are still being found.
            rising = now.x._max_rank() > 1.05 * before + 1 or now.validation.needed > 0
            # So does an error that is concentrated at a few points, if it is far above rounding
            # errors.
            rising |= now.validation.spiky and now.validation.error > _ROUNDING * roundoff(
                self._function._dtype
            )
            yield now._replace(finding_features=rising and not budget.is_capped(x._max_rank()))
            budget.adapt(x._max_rank(), now.validation)

    def checked_again(self, found: _Checked) -> _Checked:
        """Check an iterate again on fresh samples.

        An error that was selected for being low is biased, and a second check is not.
        """
        function = self._function
        count = min(max(self._solver.checks, function._used // 2), function.remaining - 64)
        if count < self._solver.checks:
            return found
        again = validate(function, found.x, math.inf, count, self._checks.spawn())
        return found._replace(
            validation=again._replace(bound=max(again.bound, found.validation.bound))
        )

    def _mean(self, count: int) -> torch.Tensor:
        """Return the mean of the function at `count` random points, one entry for each output."""
        function = self._function
        uniforms = Stream(self._goal.seed, "mean").generator().random((3, len(function.shape)))
        return function.at(function.measure.draw(uniforms)[:count]).mean(0)

    def _checked(self, iterate: LowRankTensor, rtol: float, count: int) -> _Checked:
        """Round an iterate to `rtol`, convert it, and check it on `count` fresh entries."""
        function, goal, x = self._function, self._goal, self._frame.leave(iterate, rtol)
        found = validate(function, x, goal.rtol, count, self._checks.spawn())
        return _Checked(x, found, self._frame.computed_in(iterate))


def _verdict(
    function: GridFunction, wanted: Truncation, monitor: Monitor, found: Validation, spent: bool
) -> tuple[Status, str]:
    name = function._name
    if found.only_zeros:
        return Status.ONLY_ZEROS, (
            f"the cross saw only zeros, at {function._used} points: if {name} is not zero, give an "
            "index at which it is not in pivots"
        )
    advice = f"loosen rtol; {name} may be noisy or not of low rank"
    if function._dtype == torch.float32 and found.error < 1e-5:
        advice = f"compute in float64, or loosen rtol; the values of {name} are float32"
    goal = Goal(option="rtol", tolerance=wanted.rtol, max_rank=wanted.max_rank, advice=advice)
    measured = f"{found.error:.2e} on held-out entries"
    if found.bound <= wanted.rtol:
        return goal.converged(monitor, measured)
    return goal.missed(monitor, measured, goal.out_of_budget(function._budget) if spent else None)
