"""Time steps by sweeps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from torchlr import EvolutionSolver, LowRankTensor
from torchlr.solvers.evolution.local_course import LocalCourse, TimeStep
from torchlr.solvers.evolution.steps import first_step, is_too_short, longest_step, share_of
from torchlr.solvers.sweeps import Sweeper, takes_tree
from torchlr.toolkit import InitialValueProblem, Truncation, checks, rounded
from torchlr.toolkit.linalg import Array, Signal
from torchlr.toolkit.trees import Tree

_MOST_SWEEPS = 8  # A step that needs more is halved.
# Steps are cheapest if their independent states are this many more than the tolerance has digits.
_VARIETY = 4


@dataclass(frozen=True, kw_only=True)
class TAMEn(EvolutionSolver):
    """Time-dependent alternating minimal energy, for stiff and oscillating equations alike.

    All states of a step share their cores but one. A sweep projects the equation on the others,
    solves for that core over the whole step, and cuts and enriches its bond as `AMEn` does. After
    Dolgov, "A tensor decomposition algorithm for large ODEs with conservation laws". But here time
    is no mode of its own: it travels with the sweep, and the projected equation is solved exactly.
    So the method runs on any tree, and a step is only limited by the ranks that its states need.

    Attributes:
        max_iterations, time_limit, callback, progress: as for an `EvolutionSolver`.
        enrichment: the least number of directions that a sweep adds at each bond.
    """

    format: ClassVar[str] = "tt"
    takes_complex: ClassVar[bool] = True

    enrichment: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("enrichment", self.enrichment, maximum=checks.MOST_ENRICHMENT)

    def computes_on(self, tree: Tree) -> bool:
        return takes_tree(tree)

    def iterate(self, problem: InitialValueProblem) -> Iterator[tuple[float, LowRankTensor]]:
        stepper, times = _Stepper(problem, self.enrichment), np.array(problem.times)
        length, end = first_step(problem), problem.times[-1]
        while (now := stepper.now) < end and not is_too_short(problem, length):
            length = min(length, longest_step(problem))
            then = end if end - now < 1.3 * length else now + min(length, (end - now) / 2)
            passed = times[(now < times) & (times <= then)]
            factor, states = stepper.step(reached := np.union1d(passed, [then]))
            length = factor * (then - now)
            yield from zip(reached.tolist(), states, strict=False)


class _Stepper:
    """The state at the time `now`, and the bases of the last step, from which the next starts."""

    def __init__(self, problem: InitialValueProblem, enrichment: int) -> None:
        self._problem, self.now, self._x = problem, problem.times[0], problem.start
        self._largest, self._least_sweeps = float(self._x.norm()), 3
        self._sweeper = Sweeper(self._x, [problem.pencil.M], problem.truncation, enrichment)

    def step(self, times: Array) -> tuple[float, list[LowRankTensor]]:
        """The factor for the next length, and the states at these times. A failed step has none."""
        problem, sweeper, length = self._problem, self._sweeper, float(times[-1] - self.now)
        rtol = max(problem.truncation.rtol * share_of(problem, length), 1e-14)
        if (source := self._source(times, rtol)) is None:
            return 1 / 3, []
        pencil, (signal, loads) = problem.pencil, source
        sweeper.restate([pencil.A, pencil.M, self._x, *loads])
        step = TimeStep(pencil.mass is not None, signal, problem.floor(self._largest))
        aim = _VARIETY - math.log10(rtol)
        if not (sweeps := self._converged(step, rtol, aim)):
            return 1 / 2 if step.variety < math.inf else 1 / 8, []
        assert step.last is not None
        goal = problem.truncation.at(rtol / 4)
        states = [rounded(x, goal) for x in sweeper.tensors(step.last.weights(times))]
        self.now, self._x, self._least_sweeps = float(times[-1]), states[-1], 2
        self._largest = max(self._largest, float(self._x.norm()))
        growth = 1.5 ** min(aim - step.variety, 4)
        return min(growth, 1.0) if sweeps > _MOST_SWEEPS - 2 else growth, states

    def _converged(self, step: TimeStep, rtol: float, aim: float) -> int:
        """Sweep until the states in the middle and at the end settle. Returns the number of sweeps,
        or 0 if the step is too long."""
        sweeper, (start, end) = self._sweeper, step.signal.breaks
        watched, earlier, change = np.array([(start + end) / 2, end]), None, math.inf
        for count in range(1, _MOST_SWEEPS + 1):
            step.variety = 0
            sweeper.sweep(partial(LocalCourse, step), rtol / math.sqrt(sweeper.sites))
            if step.variety > aim + _VARIETY or step.last is None:
                return 0
            states, before = sweeper.tensors(step.last.weights(watched)), change
            if earlier is not None:
                change = max(
                    float((x - y).norm()) / max(float(x.norm()), step.floor)
                    for x, y in zip(states, earlier, strict=True)
                )
            # The change is the error of the last sweep but one, so extrapolate to this one's.
            left = change * min(1.0, max(change / (before or 1.0), 0.1) if count > 2 else 0.3)
            if count >= self._least_sweeps and left <= max(rtol, sweeper.sites * sweeper.loss):
                return count
            earlier = states
        return 0

    def _source(self, times: Array, rtol: float) -> tuple[Signal, list[LowRankTensor]] | None:
        """The source over a step, as polynomials times a few tensors. None if no
        polynomial follows it."""
        f, breaks = self._problem.source, (self.now, float(times[-1]))
        if not callable(f):
            return Signal(breaks, [np.ones((1, int(f is not None)))]), [] if f is None else [f]
        nodes, problem = Signal.nodes(*breaks), self._problem
        values = [f(time) for time in (*nodes.tolist(), *times[:-1].tolist())]
        # An error of the source counts for little if it acts only for a short time.
        size = max(float(self._x.norm()), problem.floor(self._largest)) * problem.typical_mass
        allowed = rtol * max(size / (breaks[1] - breaks[0]), *(float(x.norm()) for x in values)) / 2
        basis, coordinates = _spanned(values, allowed / 2)
        piece, error = Signal.fitted(coordinates[: len(nodes)])
        signal = Signal(breaks, [piece])
        between = np.linalg.norm(signal.at(times[:-1]) - coordinates[len(nodes) :], axis=1)
        return (signal, basis) if between.max(initial=error) <= allowed else None


def _spanned(values: list[LowRankTensor], error: float) -> tuple[list[LowRankTensor], Array]:
    """Few tensors that give each of the values to an error, and a row of their factors for each."""
    basis, rows = list[LowRankTensor](), list[list[complex]]()
    for rest in values:
        rows.append(row := [])
        for unit in basis:
            row.append(unit.dot(rest).item())
            rest = rest - row[-1] * unit
        if (norm := float(rest.norm())) > error:
            row.append(norm)
            basis.append(rounded(rest / norm, Truncation(error / norm / 10)))
    return basis, np.array([row + [0.0] * (len(basis) - len(row)) for row in rows])
