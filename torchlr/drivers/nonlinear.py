"""A x + g(x) = b for tensors, by a damped Newton method whose steps are linear solves."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlr.drivers.base import CrossSolver, LinearSolver, Solver, choose_solver
from torchlr.drivers.cross_run import approximate
from torchlr.drivers.monitor import Monitor
from torchlr.drivers.solution import Solution, Status
from torchlr.drivers.solve import solved
from torchlr.drivers.stall import Stall
from torchlr.drivers.verdict import Goal, Stop
from torchlr.errors import ModelError
from torchlr.linalg.truncation import Truncation, roundoff
from torchlr.models.elementwise import Elementwise
from torchlr.models.nonlinearity import Nonlinearity
from torchlr.operators.operator import Operator
from torchlr.operators.tensor_valued import ElementwiseOperator
from torchlr.tensors.interface import LowRankTensor

# Shares of the present residual: what a step aims at, and what the cross of g may be off by.
_FORCING, _CROSS = 0.02, 0.1
_SLOPES = 1e-2  # The accuracy of the derivative. It sets only how fast the steps converge.
_SHORTENINGS = 24
_DESCENT, _FAR = 1e-2, 0.1


@dataclass(frozen=True, kw_only=True)
class Newton(Solver):
    """The options that concern the steps. All others are those of the linear solver."""


class _Uniform(Elementwise):
    _name = "nonlinearity"


class _Nodal(_Uniform):
    _by_fibres = True


class _Point(NamedTuple):
    """An iterate, g there, and its relative residual, of which `doubt` is the error of g."""

    x: LowRankTensor
    values: LowRankTensor
    residual: float
    doubt: float


class NewtonRun:
    """One call of `solve` with a `nonlinearity`, on an operator without parameters.

    Each step solves (A + D) x⁺ = b − g(x) + D x for the new iterate itself, where D is a rough
    derivative of g. So the linear solver chooses its ranks, by the residual that it leaves.
    """

    def __init__(
        self,
        A: Operator,
        b: LowRankTensor,
        function: Callable[[Any], Any],
        goal: Truncation,
        options: Mapping[str, Any],
    ) -> None:
        self._A, self._given, self._goal, self._options = A, b, goal, dict(options)
        own = {k: self._options.pop(k) for k in vars(Newton()) if k in self._options}
        self._monitor, self._b = Monitor(Newton(**own), "residual"), b.detach().to(torch.float64)
        inner = {k: v for k, v in self._options.items() if k not in ("solver", "preconditioner")}
        choose_solver("solver", self._options["solver"], LinearSolver, **inner)
        self._nodal = _has_nodal_factors(function, b.shape[0])
        self._g = Nonlinearity(function, b.shape[0] if self._nodal else 4)
        self._cross = choose_solver("solver", "pca-cross", CrossSolver)
        self._computed_in: str | None = None

    @torch.no_grad()
    def solution(self, x0: LowRankTensor | None) -> Solution:
        b, monitor, rtol = self._b, self._monitor, self._goal.rtol
        zero = 0 * b._ones()
        self._size = float((b - self._crossed(self._g, zero, 1e-3).x).norm())
        start = zero if x0 is None else b._adopt(x0.detach().to(b.device, b.dtype))
        self._size = self._size or float((self._A @ start).norm()) or 1.0
        best, stop, stall = self._at(start, _FORCING), None, Stall()
        monitor.record(self._left(best.x), best.residual, best.x._max_rank())
        with monitor.running(rtol):
            while best.residual > rtol and not monitor.exhausted:
                # Far from the solution, many short steps may gain little each.
                if stall(best.residual, progress=best.residual > _FAR):
                    break
                if isinstance(found := self._stepped(best), Stop):
                    stop = found
                    break
                best = found
                monitor.record(self._left(best.x), best.residual, best.x._max_rank())
        if (x := self._left(best.x)).dtype != b.dtype:
            best = self._at(x.to(b.dtype), best.residual)
        goal = Goal(
            option="rtol", tolerance=rtol, max_rank=self._goal.max_rank, advice="loosen rtol"
        )
        measured, done = f"{best.residual:.2e}", best.residual <= rtol
        status, message = (
            goal.converged(monitor, measured) if done else goal.missed(monitor, measured, stop)
        )
        return Solution(
            x=x,
            status=status,
            message=message,
            residual=best.residual,
            iterations=monitor.iterations,
            history=tuple(monitor.history),
            method="newton",
            computed_in=self._computed_in,
            stats=monitor.stats,
        )

    def _stepped(self, point: _Point) -> _Point | Stop:
        x, aim = point.x, max(_FORCING * min(point.residual, 1.0), self._goal.rtol / 2)
        if point.doubt > _CROSS * aim:
            point = self._at(x, aim)
        slopes = self._crossed(lambda rows: self._g.linearized(rows)[1], x, _SLOPES).x
        load = (self._b - point.values + slopes * x)._round(Truncation())
        rtol = min(aim * self._size / (float(load.norm()) or 1.0), 0.1)
        load = load._round(Truncation(rtol / 10))
        options: Any = self._options | {"max_rank": self._goal.max_rank, "seed": self._goal.seed}
        start = x if float(x.norm()) else None
        found = solved(self._A + ElementwiseOperator(slopes), load, rtol=rtol, x0=start, **options)
        self._computed_in, length = found.computed_in, 1.0
        for _ in range(_SHORTENINGS):
            trial = found.x if length == 1 else x + length * (found.x - x)
            trial = trial if length == 1 else trial._round(self._goal.at(rtol * length / 100))
            try:
                after = self._at(trial, aim if length == 1 else point.residual * length / 4)
            except ModelError:  # The step has left the domain of g.
                length /= 4
                continue
            if after.residual <= (1 - _DESCENT * length) * point.residual:
                return after
            if not found.converged and found.residual > point.residual / aim * rtol / 2:
                return Stop("in a linear solve", found.message, found.status)
            # The least of a parabola through both residuals, with the slope of a Newton step.
            rise = after.residual / point.residual - 1 + length
            length *= min(0.5, max(0.25, length / (2 * rise)))
        return Stop(
            "where no step lowers it",
            "the equation may have no solution near there: give another x0, or loosen rtol",
        )

    def _at(self, x: LowRankTensor, expected: float) -> _Point:
        """A rough cross of g shows how accurate one has to be, for a residual as low as hoped."""
        rest, rtol = self._b - self._A @ x, 1e-2
        while True:
            found = self._crossed(self._g, x, rtol)
            size = float(found.x.norm()) / self._size
            doubt, residual = size * found.stats["error_bound"], float((rest - found.x).norm())
            residual = residual / self._size
            allowed = _CROSS * max(expected, self._goal.rtol / 2, (residual - 4 * doubt) / 4)
            if doubt <= allowed or not found.converged or rtol <= roundoff(x.dtype):
                return _Point(x, found.x, residual + doubt, doubt)
            rtol = max(min(allowed / size, rtol / 2), roundoff(x.dtype))

    def _crossed(
        self, function: Callable[[Tensor], Tensor], x: LowRankTensor, rtol: float
    ) -> Solution:
        width = x.shape[0] if self._nodal else -1

        def of_entries(values: Tensor) -> Tensor:
            return function(values.reshape(-1, width) if self._nodal else values[None]).flatten()

        entries = (_Nodal if self._nodal else _Uniform)(of_entries, [x])
        found = approximate(entries, self._cross, Truncation(rtol, None, self._goal.seed), like=x)
        if found.status is Status.ONLY_ZEROS:
            return replace(found, status=Status.CONVERGED, stats={"error_bound": 0.0})
        return found

    def _left(self, x: LowRankTensor) -> LowRankTensor:
        return x.to(self._given.dtype)


def _has_nodal_factors(function: Callable[[Any], Any], size: int) -> bool:
    """Whether it fails on rows of another size than that of mode 0."""
    try:
        Nonlinearity(function, 5 + (size == 5))
    except ValueError:
        return True
    return False
