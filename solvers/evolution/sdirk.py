"""Time steps by an implicit Runge–Kutta method that needs only the tensor interface."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from torchlr import EvolutionSolver, LinearSolver, LowRankTensor
from torchlr.solvers.evolution.steps import first_step, is_too_short, longest_step, share_of
from torchlr.toolkit import InitialValueProblem, LazySum, LinearRun, Summand, choose_solver, rounded
from torchlr.toolkit.linalg import Array

_DIAGONAL = 1 / 4
_TABLEAU = _DIAGONAL * np.eye(5) + [
    [0, 0, 0, 0, 0],
    [1 / 2, 0, 0, 0, 0],
    [17 / 50, -1 / 25, 0, 0, 0],
    [371 / 1360, -137 / 2720, 15 / 544, 0, 0],
    [25 / 24, -49 / 48, 125 / 16, -85 / 12, 0],
]
_THIRD_ORDER = np.array([59 / 48, -17 / 96, 225 / 32, -85 / 12, 0])
# In terms of the stages' changes from the step's start, so that no rounded tensor is multiplied by
# a stiff operator: what each stage starts from, and the error of third order.
_KNOWN = np.eye(5) - _DIAGONAL * np.linalg.inv(_TABLEAU)
_ERROR = (_TABLEAU[-1] - _THIRD_ORDER) @ np.linalg.inv(_TABLEAU)
_STAGE_SHARE = 1 / (4 * np.abs(_KNOWN[-1]).sum())  # The last stage magnifies the others' errors.
_PESSIMISM = 8.0  # The error is that of third order, and the step is taken at the fourth.


@dataclass(frozen=True, kw_only=True)
class SDIRK(EvolutionSolver):
    """A singly diagonally implicit Runge–Kutta method of order 4, in any format.

    It is L-stable, and a formula of order 3 chooses the steps. From Hairer and Wanner, "Solving
    Ordinary Differential Equations II". Each step solves five systems with one matrix.

    Attributes:
        max_iterations, time_limit, callback, progress: as for an `EvolutionSolver`.
        linear_solver: the name of the solver of those systems, or an instance.
    """

    takes_complex: ClassVar[bool] = True

    linear_solver: str | LinearSolver = "gmres"

    def __post_init__(self) -> None:
        super().__post_init__()
        choose_solver("linear_solver", self.linear_solver, LinearSolver)

    def iterate(self, problem: InitialValueProblem) -> Iterator[tuple[float, LowRankTensor]]:
        now, x, wanted = problem.times[0], problem.start, first_step(problem) / 16
        largest = float(x.norm())
        for end in problem.times[1:]:
            while now < end:
                if is_too_short(problem, wanted):
                    return
                count = math.ceil((end - now) / min(wanted, longest_step(problem) / 2) * (1 - 1e-9))
                length = (end - now) / count
                rtol = problem.truncation.rtol * share_of(problem, length)
                y, excess = self._step(problem, now, x, length, rtol, problem.floor(largest))
                factor = min(4.0, max(0.2, 0.9 / (excess or 1e-9) ** (1 / 4)))
                if excess <= 1:
                    now, x = end if count == 1 else now + length, y
                    largest = max(largest, float(x.norm()))
                    yield now, x
                # A step that stays as it is needs no new preconditioner.
                if factor < 0.9 or factor * length > 1.3 * wanted:
                    wanted = factor * length

    def _step(
        self,
        problem: InitialValueProblem,
        now: float,
        x: LowRankTensor,
        length: float,
        rtol: float,
        floor: float,
    ) -> tuple[LowRankTensor, float]:
        """The next state, and its error as a multiple of what is allowed."""
        solver = choose_solver("linear_solver", self.linear_solver, LinearSolver)
        shift, inner = float(f"{_DIAGONAL * length:.13e}"), max(_STAGE_SHARE * rtol, 1e-14)
        goal, stages, left = problem.truncation.at(inner), list[LowRankTensor](), 0.0
        for weights, share in zip(_KNOWN, _TABLEAU.sum(1), strict=True):
            known = [Summand(1.0, x), *_changes(weights, stages, x)]
            summands = [Summand(s.coefficient, s.tensor, problem.pencil.mass) for s in known]
            if (f := problem.source) is not None:
                summands.append(Summand(shift, f(now + share * length) if callable(f) else f))
            system = problem.implicit_system(shift, LazySum(summands).round(goal), inner)
            found = LinearRun(solver, system, stages[-1] if stages else x).solution()
            if found.residual > max(10 * inner, 1e-12) and found.status != "max_rank":
                return x, math.inf
            stages.append(found.x)
            left = max(left, found.residual)
        error = LazySum(_changes(_ERROR, stages, x)).round(goal.at(0.1))
        allowed = max(rtol, left / _STAGE_SHARE / 10) * max(float(stages[-1].norm()), floor)
        return rounded(stages[-1], goal.at(rtol / 4)), float(error.norm()) / (_PESSIMISM * allowed)


def _changes(
    weights: Array, stages: Sequence[LowRankTensor], x: LowRankTensor
) -> list[Summand[LowRankTensor]]:
    """Σ weight (stage − x)."""
    used = weights[: len(stages)].tolist()
    return [*map(Summand, used, stages), Summand(-float(sum(used)), x)] if stages else []
