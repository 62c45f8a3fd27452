"""The one loop of all linear solvers, and the check of their results."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch

from torchlr.drivers.base import LinearSolver, check_takes_complex
from torchlr.drivers.monitor import Monitor
from torchlr.drivers.solution import Solution, Step
from torchlr.drivers.system import LinearSystem
from torchlr.drivers.verdict import Goal
from torchlr.linalg.arrays import double
from torchlr.linalg.truncation import Truncation
from torchlr.registry import FORMATS, SOLVERS
from torchlr.tensors.blocks import BlockTensor
from torchlr.tensors.interface import LowRankTensor
from torchlr.watching import note_format


class LinearRun:
    """`solve` for use inside another solver: it takes a `LinearSystem`, and does not warn.

    `solution()` runs it. Iterating over it first gives the `Step` of each iterate, whose residual
    has been checked if it is within the tolerance, and may else be the solver's estimate.

    Args:
        solver: an instance of a `LinearSolver`.
        system: the `LinearSystem`.
        x0: a start, or None for zero.
    """

    def __init__(
        self, solver: LinearSolver, system: LinearSystem, x0: LowRankTensor | None = None
    ) -> None:
        if system.A.is_complex or system.b.dtype.is_complex:
            check_takes_complex(solver, "A" if system.A.is_complex else "b", "amen")
            system = replace(system, b=system.b._widened(True))
        self._solver, self._given = solver, system
        self._monitor = Monitor(solver, "error" if system.norm == "error" else "residual")
        self._exports = solver.callback is not None
        self._unchecked: list[LowRankTensor] = []
        self._steps = self._run(x0)

    def __iter__(self) -> Iterator[Step]:
        self._exports = True
        return self._steps

    @torch.no_grad()
    def solution(self) -> Solution:
        """Run to the end.

        Returns:
            The `Solution` with the iterate of the least checked residual.
        """
        for _ in self._steps:
            pass
        monitor, rtol = self._monitor, self._given.truncation.rtol
        for x in dict.fromkeys(self._unchecked):
            if self._residual > rtol:
                self._check(x)
        goal, measured = self._goal(), f"{self._residual:.2e}"
        met = self._residual <= rtol
        status, message = (
            goal.converged(monitor, measured) if met else goal.missed(monitor, measured)
        )
        if not met and self._residual >= 1 and not self._result.norm():
            message += ". No iterate was better than zero, so the result is the zero tensor"
        return Solution(
            x=self._result,
            status=status,
            message=message,
            residual=self._residual,
            error=self._residual if self._given.norm == "error" else None,
            iterations=monitor.iterations,
            history=tuple(monitor.history),
            evaluations=self._frame.system.tally.count or None,
            method=SOLVERS.label(type(self._solver)),
            computed_in=self._frame.format,
            stats=monitor.stats,
        )

    @torch.no_grad()
    def _run(self, x0: LowRankTensor | None) -> Iterator[Step]:
        """Yield steps until an iterate, in the form that the caller gets, meets the tolerance."""
        monitor, rtol = self._monitor, self._given.truncation.rtol
        self._solver.check(self._given)
        self._frame = frame = _Frame(self._solver, self._given)
        start = None if x0 is None or frame.trivial else frame.enter(x0)
        self._result, self._residual = frame.leave(start)
        yield monitor.record(self._result, self._residual, self._result._max_rank())
        iterates, lowest = self._solver.iterate(frame.system, start), math.inf
        while self._residual > rtol and not monitor.exhausted:
            x, estimate = None, math.nan
            with monitor.running(rtol):
                x, estimate = next(iterates, (x, estimate))
            if x is None or not math.isfinite(estimate):
                return
            note_format(frame.format)
            if estimate <= rtol:
                estimate = self._check(x)
            if estimate < lowest:
                best, lowest = x, estimate
            self._unchecked = [x, best]
            yield monitor.record(
                frame.export(x) if self._exports else None, estimate, x._max_rank()
            )

    def _check(self, x: LowRankTensor) -> float:
        candidate, residual = self._frame.leave(x)
        if residual < self._residual:
            self._result, self._residual = candidate, residual
        return residual

    def _goal(self) -> Goal:
        advice = (
            "loosen rtol, or try another preconditioner or solver; A may be singular or badly "
            "conditioned"
        )
        if self._residual < min(2 * self._given.truncation.rtol, 1):
            advice = "it is close, so loosen rtol a little, or try another seed or solver"
        if (dtype := self._given.b.dtype) != double(dtype) and self._residual < 1e-3:
            single, wide = (str(kind).removeprefix("torch.") for kind in (dtype, double(dtype)))
            advice = f"use {wide}, or loosen rtol; this may be the limit of {single}"
        if (
            self._given.row_scales is not None
            and self._given.row_scales is self._given.A._row_scales
        ):
            advice = (
                "divide each row by its size, or eliminate boundary values that a penalty imposes; "
                "a few huge rows hide the others, so the residual was measured with even rows too"
            )
        wanted = self._given.truncation
        return Goal(option="rtol", tolerance=wanted.rtol, max_rank=wanted.max_rank, advice=advice)


class _Frame:
    """Converts between the caller's system and the solver's: in its format, and with ‖b‖ near 1.

    A solver then needs no care for scale. It computes in double precision, since iterations in
    single stall well above the accuracy that a result in single can hold.
    """

    def __init__(self, solver: LinearSolver, given: LinearSystem) -> None:
        self._like, self._dtype = given.b, double(given.b.dtype)
        b = given.b.detach().to(self._dtype)
        size = float(b.norm())
        if not math.isfinite(size):
            raise ValueError("the norm of b is beyond the range of float64: scale the system down")
        self.trivial = size == 0
        self._scale = 2.0 ** (math.frexp(size)[1] - 1)  # A power of two scales exactly.
        self._outer = b / self._scale
        native = type(b) if solver.format is None else FORMATS.get(solver.format)
        # Blocks stay blocks, for a solver that can use them.
        blocks = b.blocks if isinstance(b, BlockTensor) and solver.takes_blocks else None
        part = b.blocks[0] if isinstance(b, BlockTensor) else b
        formed = None if solver.format is None else part._on_tree()
        if on_tree := formed is not None and solver.computes_on(formed.tree):
            native, blocks = type(part), None
        self._converts = type(blocks[0] if blocks else b) is not native
        inner = self._outer
        if blocks:
            converted = [native._converted(x / self._scale, Truncation()) for x in blocks]
            inner = BlockTensor._of(converted)
        elif on_tree:
            inner = inner._merged() if isinstance(inner, BlockTensor) else inner
        elif self._converts:
            inner = native._converted(inner, Truncation())
        first = inner.blocks[0] if isinstance(inner, BlockTensor) else inner
        self.format = FORMATS.label(type(first))
        self.system = replace(given, b=inner)
        self._tight = given.truncation.at(1e-4 * given.truncation.rtol)

    def enter(self, x: LowRankTensor) -> LowRankTensor:
        x = self.system.b._adopt(x.detach().to(self._like.device, self._dtype) / self._scale)
        return self._capped(x)

    def export(self, x: LowRankTensor) -> LowRankTensor:
        if self._converts:
            x = self._outer._adopt(x)._round(self._tight)
        return (self._capped(x) * self._scale).to(self._like.dtype)

    def leave(self, x: LowRankTensor | None) -> tuple[LowRankTensor, float]:
        """Return the iterate as the caller gets it, and that tensor's residual. None means zero."""
        if x is None:
            return self._like._ones() * 0.0, 0.0 if self.trivial else 1.0
        result = self.export(x)
        if self._converts or self._capped(x) is not x or result.dtype != x.dtype:
            x = self.system.b._adopt(result.to(self._dtype) / self._scale)
        return result, self.system.residual(x)

    def _capped(self, x: LowRankTensor) -> LowRankTensor:
        cap = self._tight.max_rank
        return x._round(self._tight) if cap is not None and x._max_rank() > cap else x
