"""The loop of a completion, and its verdict."""

import itertools
import math

from torch import Tensor

from torchlr.drivers.base import CompletionSolver
from torchlr.drivers.completion_frame import CompletionFrame
from torchlr.drivers.known_entries import Entries, KnownEntries
from torchlr.drivers.monitor import Monitor
from torchlr.drivers.solution import Solution, Status
from torchlr.drivers.stall import Stall
from torchlr.drivers.verdict import Goal, Stop
from torchlr.linalg.truncation import Truncation
from torchlr.registry import SOLVERS
from torchlr.sampling.check import Check
from torchlr.tensors.interface import LowRankTensor

# Shares of the tolerance. An iterate's error must be below what rounding may spend, so that the
# ranks that only this error needs are removed. The check is made once, and so needs a margin.
_AIM, _ROUNDING, _MARGIN = 0.05, 0.2, 0.5
_PATIENCE = 40  # Alternating steps may need so many to find the next direction.


class CompletionRun:
    """One call of `complete`.

    The least of many errors on one set of entries is too low. So the entries that choose the
    iterate are not those that check it, and the latter are read only once, at the end.

    Args:
        like: a tensor of the result's format, tree and shape.
        values: an array of the result's dtype, on its device.
    """

    def __init__(
        self,
        entries: Entries,
        like: LowRankTensor,
        values: Tensor,
        solver: CompletionSolver,
        truncation: Truncation,
    ) -> None:
        self._entries, self._solver, self._truncation = entries, solver, truncation
        self._frame = CompletionFrame(like, solver, values, entries.unit)
        self._fitted, self._choosing, self._checking = entries.split(solver.checks, truncation.seed)
        self._monitor = Monitor(solver, "error")

    def run(self, x0: LowRankTensor | None) -> Solution:
        x = self._best_iterate(x0)
        check, fitted_error = self._checking.check(x), self._fitted.check(x).value
        status, message = self._verdict(x, check, fitted_error)
        return Solution(
            x=x,
            status=status,
            message=message,
            residual=check.value,
            error=check.value,
            iterations=self._monitor.iterations,
            history=tuple(self._monitor.history),
            method=SOLVERS.label(type(self._solver)),
            computed_in=self._frame.computed_in,
            stats={**self._monitor.stats, "fitted_error": fitted_error},
        )

    def _best_iterate(self, x0: LowRankTensor | None) -> LowRankTensor:
        frame, monitor, rtol = self._frame, self._monitor, self._truncation.rtol
        known, stalled = self._known(), Stall(_PATIENCE)
        x0 = None if x0 is None else frame.enter(x0)
        start = frame.ones * known.values.mean().item() if x0 is None else x0
        best, least = None, math.inf
        with monitor.running(rtol):
            for iterate in itertools.chain([start], self._solver.iterate(known, x0)):
                x = frame.leave(iterate, self._truncation.at(_ROUNDING * rtol))
                check = self._choosing.check(x)
                monitor.record(x, check.value, x._max_rank())
                if best is None or check.value < least:
                    best, least = x, check.value
                if (
                    check.bound <= _MARGIN * rtol
                    and known.error(iterate) <= _AIM * rtol
                    and self._fitted.check(x).value <= _MARGIN * rtol
                ):
                    return x
                if monitor.exhausted or stalled(check.value):
                    break
        assert best is not None
        return best

    def _known(self) -> KnownEntries:
        frame = self._frame
        fitted, choosing = (
            Entries(frame.indices(part.indices), part.values / part.unit, 1.0)
            for part in (self._fitted, self._choosing)
        )
        return KnownEntries(
            frame.ones.shape,
            fitted.indices,
            fitted.values,
            frame.tree,
            self._truncation,
            error=lambda x: math.sqrt(choosing.squared_errors(x).mean()),
        )

    def _verdict(self, x: LowRankTensor, check: Check, fitted_error: float) -> tuple[Status, str]:
        rtol, held = self._truncation.rtol, len(self._checking.values)
        measured = f"{check.value:.2e} (at most {check.bound:.2e}) on {held:,} held-out entries"
        advice = "give more entries, or loosen rtol"
        goal = Goal(
            option="rtol", tolerance=rtol, max_rank=self._truncation.max_rank, advice=advice
        )
        passed = max(check.bound, fitted_error) <= rtol
        if (doubt := self._doubt(x if passed else None)) is not None:
            return goal.withheld(self._monitor, measured, doubt)
        if passed:
            return goal.converged(self._monitor, measured)
        return goal.missed(self._monitor, measured, self._shortfall(check, fitted_error))

    def _doubt(self, accurate: LowRankTensor | None) -> Stop | None:
        """A reason why the entries cannot show the tensor to be right, whatever their errors.

        A tensor that is `accurate` on them has ranks that tell how many each slice needs.
        """
        frame, few = self._frame, Status.TOO_FEW_ENTRIES
        shape, fitted = frame.ones.shape, self._fitted
        fitted = fitted._replace(indices=frame.indices(fitted.indices))
        if (held := len(self._checking.values)) < (least := self._solver.checks):
            cause = f"{held} are too few to confirm a tensor"
            return Stop(cause, f"give at least {10 * least:,} distinct entries", few)
        needed = [1] * len(shape) if accurate is None else frame.slice_unknowns(accurate)
        mode, index, count = fitted.thinnest_slice(shape, needed)
        if count < needed[mode]:
            where = f"index {index} of {frame.name(mode)}"
            cause = f"only {count} fitted entries determine the {needed[mode]} unknowns at {where}"
            cause = cause if count else f"no fitted entry has {where}, so that its slice is unknown"
            return Stop(cause, "give more entries in that slice, or leave it out", few)
        if (blocks := fitted.blocks(shape)) > 1:
            cause = f"the entries fall into {blocks:,} blocks that share no slice"
            return Stop(cause, "give entries that link them", few)
        if not self._entries.values.any():
            cause = "all known entries are zero"
            return Stop(cause, "unless the tensor is, give some that are not", Status.ONLY_ZEROS)
        return None

    def _shortfall(self, check: Check, fitted_error: float) -> Stop:
        """The cause of a miss that is not a limit of the caller's."""
        reached = max(check.bound, fitted_error)
        fit = f"with {fitted_error:.2e} on the fitted ones"
        if reached >= 1:
            cause = f"{fit}, as the entries are too few, or have no low rank in this format"
            return Stop(cause, "give more entries, or try another tree or order of the modes")
        cause = f"{fit}, as the values are noisy, or too few to determine higher ranks"
        return Stop(cause, f"give more entries, or loosen rtol to {1.1 * reached:.1e}")
