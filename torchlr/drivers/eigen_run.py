"""The one loop of all eigensolvers, the guard against a missed eigenvalue, and their verdict."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.drivers.base import EigenSolver
from torchlr.drivers.eigenproblem import Eigenproblem, Measured, Vectors
from torchlr.drivers.monitor import Monitor
from torchlr.drivers.pencils import PencilFrame, random_like
from torchlr.drivers.solution import Solution, Status
from torchlr.drivers.verdict import Goal, Stop
from torchlr.linalg.arrays import Array
from torchlr.linalg.streams import Stream
from torchlr.linalg.truncation import Truncation
from torchlr.registry import SOLVERS
from torchlr.summaries import Summary, entries
from torchlr.tensors.interface import LowRankTensor, check_tensor
from torchlr.tensors.sums import LazySum, Summand

_START_RANK = 3  # That of all random vectors together.
_WIDE_CORE = 512  # The entries of a core, in the starts that look for a missed eigenvalue.
_BEAM = 8
_ROUGH = 1e-3  # The residual of a run from another start. Its values have twice as many digits.
_MOST_DOUBTS = 6  # The starts that may end elsewhere, before the verdict is withheld.
# A missed eigenvector is orthogonal to those found, so far more of it is new than this.
_NEW = 1e-2
# Eigenvalues count as zero if they are this many times smaller than their residual. So many more
# are then computed at most, to find a scale.
_VANISHING, _MOST_EXTRA = 1e3, 4


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Eigenpairs(Solution):
    """The `Solution` of `eigsh`. Its `x` is the first vector, and its `residual` the largest.

    Attributes:
        values: the k eigenvalues in ascending order, as a torch vector.
        vectors: a tensor for each. They are orthonormal, in the inner product of any mass.
        residuals: ‖H x − λ M x‖ / ‖M x‖ for each, relative to the largest |λ|.
    """

    values: Tensor
    vectors: tuple[LowRankTensor, ...]
    residuals: Tensor

    def _summary(self) -> Summary:
        _, rows, notes = super()._summary()
        return Summary(
            f"Eigenpairs: {self.status}", [("values", entries(self.values)), *rows], notes
        )


class _Found(NamedTuple):
    """An iterate as the caller would get it, the same for the solver, and its measure."""

    results: list[LowRankTensor]
    vectors: Vectors
    measured: Measured


class EigenRun:
    """One call of `eigsh`."""

    def __init__(self, solver: EigenSolver, problem: Eigenproblem, frame: PencilFrame) -> None:
        self._solver, self._problem, self._frame = solver, problem, frame
        self._monitor = Monitor(solver, "residual")
        self._streams, self._starts = Stream(problem.truncation.seed, "starts"), 0

    @torch.no_grad()
    def solution(self, count: int, given: Sequence[LowRankTensor]) -> Eigenpairs:
        rtol, monitor = self._problem.truncation.rtol, self._monitor
        best = self._solved(self._filled(list(map(self._frame.enter, given)), count))
        most = min(count + _MOST_EXTRA, self._frame.like.numel())
        while best.measured.residual >= 1 and len(best.vectors) < most and not monitor.exhausted:
            best = self._solved(self._filled(best.vectors, len(best.vectors) + 1))
        stop = None
        if best.measured.residual <= rtol:
            best, stop = self._guarded(best)
        values, residual = best.measured.values, best.measured.residual
        advice = "loosen rtol, or try another seed, solver or preconditioner"
        cap = self._problem.truncation.max_rank
        goal = Goal(option="rtol", tolerance=rtol, max_rank=cap, advice=advice)
        if residual > rtol:
            status, message = goal.missed(monitor, f"{residual:.2e}")
        elif stop is None:
            status, message = goal.converged(monitor, f"{residual:.2e}")
        else:
            status, message = goal.withheld(monitor, f"{residual:.2e}", stop)
        order, like = values.argsort()[:count], best.results[0]._any_part().real
        return Eigenpairs(
            x=best.results[order[0]],
            values=like.new_tensor(values[order]),
            vectors=tuple(best.results[k] for k in order),
            residuals=like.new_tensor(best.measured.residuals[order]),
            status=status,
            message=message,
            residual=residual,
            iterations=monitor.iterations,
            history=tuple(monitor.history),
            method=SOLVERS.label(type(self._solver)),
            computed_in=self._frame.computed_in,
            stats=monitor.stats | {"starts": self._starts + bool(given)},
        )

    def _filled(self, vectors: Vectors, count: int, rank: int = _START_RANK) -> list[LowRankTensor]:
        """With random tensors added."""
        self._starts += not vectors
        missing = range(count - len(vectors))
        like, rank = self._frame.like, math.ceil(rank / count)
        return [*vectors, *(random_like(like, rank, self._streams.spawn()) for _ in missing)]

    def _solved(self, start: Vectors) -> _Found:
        """Iterate until the vectors meet the tolerance, in the form that the caller gets."""
        monitor, rtol = self._monitor, self._problem.truncation.rtol
        best = self._checked(start)
        if not monitor.history:
            monitor.record(best.results, best.measured.residual, _max_rank(best.results))
        iterates, unchecked, steps = self._solver.iterate(self._problem, start), None, 0
        while best.measured.residual > rtol and not monitor.exhausted:
            if (step := self._next(iterates, len(start))) is None:
                break
            (unchecked, estimate), steps = step, steps + 1
            shown = None
            if estimate <= rtol or self._solver.callback is not None:
                shown = (found := self._checked(unchecked)).results
                best, estimate, unchecked = _better(best, found), found.measured.residual, None
            monitor.record(shown, estimate, _max_rank(shown or step[0]))
            if estimate > _VANISHING and steps > 1:
                break
        return best if unchecked is None else _better(best, self._checked(unchecked))

    def _next(
        self, iterates: Iterator[tuple[Vectors, float]], count: int
    ) -> tuple[Vectors, float] | None:
        step = None
        with self._monitor.running(self._problem.truncation.rtol):
            step = next(iterates, None)
        if step is None:
            return None
        name = f"the iterate of {type(self._solver).__name__}"
        if len(step[0]) != count:
            raise ValueError(f"{name} has {len(step[0])} tensors, and its start had {count}")
        for x in step[0]:
            check_tensor(name, x, self._frame.like.shape, allow_complex=True)
        return step

    def _checked(self, vectors: Vectors) -> _Found:
        """Round as far as the residual allows, which for a stiff operator is hardly at all."""
        problem, frame, goal = self._problem, self._frame, self._problem.truncation
        mass = problem.pencil.M
        units = [x / (math.sqrt(abs(float(x._bilinear(mass, x).real))) or 1.0) for x in vectors]
        for rtol in (min(goal.rtol, 1.0) / 100, 0.0):
            results = [frame.leave(x, goal.at(rtol)) for x in units]
            entered = list(map(frame.enter, results))
            found = _Found(results, entered, problem._measured(entered))
            if not goal.rtol < found.measured.residual < 1e4 * goal.rtol:
                break
        return found

    def _guarded(self, best: _Found) -> tuple[_Found, Stop | None]:
        """Other starts must end at the same values. Each that ends elsewhere asks for one more."""
        wanted, doubts, rtol = self._solver.starts - 1, 0, self._problem.truncation.rtol
        # Sweeps from a start of low rank are a greedy search, which tends to one local minimum.
        wide = max(_START_RANK, math.isqrt(_WIDE_CORE // max(self._frame.like.shape)))
        while wanted > 0 and best.measured.residual <= rtol:
            if self._monitor.is_late():
                cause = "no time was left to look for a missed eigenvalue"
                return best, Stop(cause, "raise time_limit", Status.TIME_LIMIT)
            if doubts > _MOST_DOUBTS:
                cause = "other starts end at other eigenvalues, so that a lower one may be missed"
                return best, Stop(cause, "give x0, a higher k, or another solver")
            count, values = len(best.vectors), np.sort(best.measured.values)
            other = self._rough(self._filled([], count + self._spare(best), wide))
            if self._monitor.is_late():
                continue
            lowest, weights = self._problem.ritz_pairs(both := [*best.vectors, *other], _NEW)
            slack = 2 * best.measured.defects.max() + 1e-12 * np.abs(values).max()
            if (lowest[:count] < values - slack).any():
                best = self._solved([_combined(row, both, rtol) for row in weights[:count]])
                wanted, doubts = self._solver.starts, doubts + 1
                continue
            theirs = self._problem._measured(other)
            agrees = (np.sort(theirs.values)[:count] <= values + slack + theirs.defects.max()).all()
            wanted, doubts = (wanted - 1, doubts) if agrees else (max(wanted, 2), doubts + 1)
        return best, None

    def _spare(self, best: _Found) -> int:
        """A vector that is nearly a product has next to no residual to lead to another. More
        vectors then keep other candidates alive, as in a beam search."""
        rough = [x._round(Truncation(1e-2)) for x in best.vectors]
        room = self._frame.like.numel() - len(rough)
        return min(room, max(0, _BEAM - len(rough))) if _max_rank(rough) <= 2 else 0

    def _rough(self, start: Vectors) -> Vectors:
        goal = self._problem.truncation
        goal = replace(goal, rtol=max(goal.rtol, _ROUGH), seed=goal.seed + self._starts)
        iterates = self._solver.iterate(replace(self._problem, truncation=goal), start)
        vectors = start
        for _ in range(self._solver.max_iterations):
            if (step := self._next(iterates, len(start))) is None:
                break
            vectors, estimate = step
            if estimate <= goal.rtol:
                break
        return vectors


def _better(best: _Found, found: _Found) -> _Found:
    """A start has no merit, though its residual may be small beside its large values."""
    lower = (
        found.measured.values.sum() < best.measured.values.sum() - best.measured.defects.sum() / 10
    )
    return found if lower or found.measured.residual < best.measured.residual else best


def _combined(weights: Array, vectors: Vectors, rtol: float) -> LowRankTensor:
    summands = [Summand(weight, x) for weight, x in zip(weights.tolist(), vectors, strict=True)]
    return LazySum(summands).round(Truncation(min(rtol, _ROUGH)))


def _max_rank(vectors: Vectors) -> int:
    return max(x._max_rank() for x in vectors)
