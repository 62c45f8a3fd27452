"""The one loop of all crosses, and their verdict."""

import itertools
import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.drivers.base import CrossRequest, CrossSolver, check_takes_complex
from torchlr.drivers.cross_budget import ROUNDING_SHARE, CrossBudget
from torchlr.drivers.cross_frame import CrossFrame
from torchlr.drivers.monitor import Monitor
from torchlr.drivers.solution import Solution, Status
from torchlr.drivers.stall import Stall
from torchlr.drivers.validation import Validation, validate
from torchlr.drivers.verdict import Goal
from torchlr.linalg.arrays import Indices, double
from torchlr.linalg.streams import Stream
from torchlr.linalg.truncation import Truncation, roundoff
from torchlr.models.budget import OutOfBudget, OutOfRuns
from torchlr.models.grid_functions import GridFunction
from torchlr.models.on_digits import OnDigits, bases_for
from torchlr.registry import FORMATS, SOLVERS
from torchlr.tensors.digits import spelled
from torchlr.tensors.interface import LowRankTensor, check_tensor
from torchlr.tensors.layout import Layout
from torchlr.watching import note_format

# The default tolerance in single precision, whose rounding errors are of full rank. It leaves room
# for those of a few dozen operations in the function.
SINGLE_RTOL = 1e-5
# A sweep over whole modes is preferred to high ranks on their digits, if it takes at most this many
# times the entries so far.
_WHOLE_MODES = 4
_LUCK = 10.0  # An error estimate that a few samples dominate may be too low by this factor.
_ROUNDING = 1000.0  # Errors below this multiple of the roundoff are not taken for missed features.


class _Checked(NamedTuple):
    """An iterate as the caller would get it."""

    x: LowRankTensor
    validation: Validation
    computed_in: str
    function: GridFunction
    """That on which it was checked, and whose indices the `validation` has."""
    finding_features: bool = False
    restarts: bool = False
    """Whether it comes from another method than the iterates before it."""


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
    layout = Layout(like) if isinstance(like, str) else like
    return run_cross(function, solver, truncation, layout, x0, pivots)


@torch.no_grad()
def run_cross(
    function: GridFunction,
    solver: CrossSolver,
    truncation: Truncation,
    like: Layout | LowRankTensor,
    x0: LowRankTensor | None,
    pivots: Indices | None,
    *,
    default_rtol: bool = False,
) -> Solution:
    """`approximate`. A `default_rtol` gives way if the values are in single precision."""
    monitor, stall = Monitor(solver, "error"), Stall()
    run = _Run(function, solver, truncation, like, default_rtol)
    best, spent = None, False
    try:
        with monitor.running(truncation.rtol):
            for now in run.iterates(x0, pivots):
                found, truncation = now.validation, run.goal
                stall = Stall() if now.restarts else stall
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
    note_format(best.computed_in)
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
    """A cross computes on the digits into which the format splits its modes, unless their ranks
    grow so that whole modes are cheaper.

    Attributes:
        goal: it is final from the first iterate on.
    """

    def __init__(
        self,
        function: GridFunction,
        solver: CrossSolver,
        goal: Truncation,
        like: Layout | LowRankTensor,
        default_rtol: bool,
    ) -> None:
        self._given, self._solver, self.goal, self._like = function, solver, goal, like
        self._format = FORMATS.get(like.format) if isinstance(like, Layout) else type(like)
        self._default_rtol, self._checks = default_rtol, Stream(goal.seed, "checks")

    def iterates(self, x0: LowRankTensor | None, pivots: Indices | None) -> Iterator[_Checked]:
        """The start, and then each iterate of the solver."""
        given = self._given
        pivots = np.zeros((0, len(given.shape)), np.int64) if pivots is None else pivots
        bases = bases_for(self._format, given.shape, given._weights)
        function = given if bases is None else OnDigits(given, bases)
        mean = self._mean(function, 3 if x0 is None else 1)
        if self._default_rtol and given._dtype.to_real() == torch.float32:
            self.goal = self.goal.at(SINGLE_RTOL)
        if mean.is_complex():
            check_takes_complex(self._solver, f"the result of {given._name}", "pca-cross")
        if x0 is not None:
            check_tensor("x0", x0, self._shape(given), allow_complex=mean.is_complex())
        if bases is None:
            yield from self._sweeps(given, mean, x0, pivots)
            return
        start = None if x0 is None else x0._with_shape(self._shape(function), Truncation())
        if (yield from self._sweeps(function, mean, start, spelled(bases, pivots))):
            whole = itertools.islice(self._sweeps(given, mean, x0, pivots), 1, None)
            yield from (now._replace(restarts=not k) for k, now in enumerate(whole))

    def checked_again(self, found: _Checked) -> _Checked:
        """Check an iterate again on fresh samples.

        An error that was selected for being low is biased, and a second check is not.
        """
        function = found.function
        count = min(max(self._solver.checks, function._used // 2), function.remaining - 64)
        if count < self._solver.checks:
            return found
        x = _reshaped(found.x, self._shape(function))
        again = validate(function, x, math.inf, count, self._checks.spawn())
        return found._replace(
            validation=again._replace(bound=max(again.bound, found.validation.bound))
        )

    def _sweeps(
        self, function: GridFunction, mean: Tensor, x0: LowRankTensor | None, pivots: Indices
    ) -> Generator[_Checked, None, bool]:
        """Yield the start and the solver's iterates. Return whether to go on with whole modes."""
        solver, goal, like = self._solver, self.goal, self._like
        if function is not self._given and not isinstance(like, Layout):
            like = _reshaped(like._ones(), self._shape(function))
        frame = CrossFrame(function, solver, like, goal)
        shape = (len(mean), *frame.function.shape)
        if x0 is None:
            factors = [mean[:, None], *(mean.new_ones(size, 1) for size in shape[1:])]
            start = FORMATS.get("tt")._from_factors(factors)
        else:
            start = frame.enter(x0)
        budget = CrossBudget(function, goal, None if x0 is None else start._max_rank())
        now = self._checked(function, frame, start, 0.0, budget.check_size(solver.checks, None))
        if len(pivots):
            # The start may match every sample and still be wrong at the pivots, so it must not
            # pass.
            now = now._replace(validation=now.validation._replace(bound=math.inf))
        yield now
        # The worst points of a constant start make no better pivots than others, unless the
        # function is mostly zero.
        informative = x0 is not None or now.validation.error >= 1

        def requests() -> Iterator[CrossRequest]:
            features = pivots
            while True:
                worst = now.validation.worst if informative else pivots[:0]
                if now.validation.jumps is not None:
                    features = np.vstack([features, now.validation.jumps])
                yield CrossRequest(budget.next_truncation(), *map(frame.indices, (features, worst)))

        for x in solver.iterate(frame.function, None if x0 is None else start, requests()):
            name = f"the iterate of {type(solver).__name__}"
            check_tensor(name, x, shape, allow_complex=mean.is_complex())
            before, informative = now, True
            count = budget.check_size(solver.checks, now.validation)
            now = self._checked(function, frame, x, ROUNDING_SHARE * goal.rtol, count)
            if budget.is_spiky and now.validation.bound <= goal.rtol:
                now = max(now, self.checked_again(now), key=lambda found: found.validation.bound)
            # A noisy model drives the ranks up to any cap, so reaching the cap is no sign of
            # progress.
            capped = budget.is_capped(x._max_rank())
            leaving = capped and _prefers_whole_modes(function, x, before, now)
            yield now._replace(
                finding_features=leaving or (_is_finding(before, now) and not capped)
            )
            if leaving:
                return True
            budget.adapt(x._max_rank(), now.validation)
        return False

    def _shape(self, function: GridFunction) -> tuple[int, ...]:
        """That of its tensor."""
        return (self._given.outputs, *function.shape)[not function.vector :]

    def _mean(self, function: GridFunction, count: int) -> Tensor:
        """Return the mean of the function at `count` random points, one entry for each output."""
        uniforms = Stream(self.goal.seed, "mean").generator().random((3, len(function.shape)))
        return function.at(function.measure.draw(uniforms)[:count]).mean(0)

    def _checked(
        self,
        function: GridFunction,
        frame: CrossFrame,
        iterate: LowRankTensor,
        rtol: float,
        count: int,
    ) -> _Checked:
        """Round an iterate to `rtol`, convert it, and check it on `count` fresh entries."""
        x = frame.leave(iterate, rtol)
        found = validate(function, x, self.goal.rtol, count, self._checks.spawn())
        if function is self._given:
            return _Checked(x, found, frame.computed_in(iterate), function)
        x = _reshaped(x, self._shape(self._given))
        return _Checked(x, found, FORMATS.label(self._format), function)


def _reshaped(x: LowRankTensor, shape: tuple[int, ...]) -> LowRankTensor:
    return x if x.shape == shape else x._with_shape(shape, Truncation())


def _is_finding(before: _Checked, now: _Checked) -> bool:
    """Whether features are still being found: ranks rise, or the error is concentrated at a few
    points and far above rounding errors."""
    found = now.validation
    return (
        now.x._max_rank() > 1.05 * before.x._max_rank() + 1
        or found.needed > 0
        or found.jumps is not None
        or (found.spiky and found.error > _ROUNDING * roundoff(now.function._dtype))
    )


def _prefers_whole_modes(
    function: GridFunction, iterate: LowRankTensor, before: _Checked, now: _Checked
) -> bool:
    """Whether to give up the digits, on which this iterate has met its rank cap. That needs a sweep
    over whole modes within the budget, and that it is cheap or that the digits gain little."""
    if not isinstance(function, OnDigits):
        return False
    ranks = (1, *iterate._train().ranks[1:], 1)
    pairs = zip(function.groups, function.bases, strict=True)
    cost = sum(ranks[group.start] * math.prod(sizes) * ranks[group.stop] for group, sizes in pairs)
    slow = now.validation.error > before.validation.error / 2
    return cost <= function.remaining and (slow or cost <= _WHOLE_MODES * function._used)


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
    if function._dtype.to_real() == torch.float32 and found.error < 1e-5:
        single, wide = (
            str(d).removeprefix("torch.") for d in (function._dtype, double(function._dtype))
        )
        advice = f"compute in {wide}, or loosen rtol; the values of {name} are {single}"
    goal = Goal(option="rtol", tolerance=wanted.rtol, max_rank=wanted.max_rank, advice=advice)
    measured = f"{found.error:.2e} on held-out entries"
    if found.bound <= wanted.rtol:
        return goal.converged(monitor, measured)
    return goal.missed(monitor, measured, goal.out_of_budget(function._budget) if spent else None)
