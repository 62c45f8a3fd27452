"""The runs of a surrogate that is being built, the checks of its candidates, and when to stop."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchlr.drivers.verdict import Stop
from torchlr.linalg.arrays import Array
from torchlr.models.evaluator import Evaluator
from torchlr.surrogates.checks import Check, checked
from torchlr.surrogates.expansion import Expansion
from torchlr.surrogates.failures import Draws, FailedRun
from torchlr.surrogates.runs import Runs, Scales
from torchlr.surrogates.sampling import BY_THE_LAW, POOL, Pool, RunSampler, likely_errors

Uncertainty = Callable[[Array], Array]

# A check is enlarged if fewer than this many runs, in effect, make up its error.
_LEAST_EFFECTIVE = 6.0
_MOST_DOUBLINGS = 2  # How often a check may be doubled for that reason.
_ROUNDS_FOR_FAILURES = 4
# A new candidate replaces the best unless its error is this many times as large. Among closer
# errors, the least would only be the luckiest.
_LUCK = 1.5
# Once the goal is out of reach, the budget is cut to this multiple of the runs so far.
_AFTER_GIVING_UP = 4
# The run ends if the goal would take more runs than this at the current rate of convergence.
_BEYOND_ANY_BUDGET = 1e8
_PATIENCE = 5.0  # That rate is measured from the time when there were this many times fewer runs.
_TELLING_RUNS = 200  # Errors from fewer runs than this say little about the rate.
_CONFIRMING_FAILURES = 4


class Candidate(NamedTuple):
    """An expansion with its check, and the name of the method that gave it."""

    expansion: Expansion
    check: Check
    method: str


class Finished(Exception):
    """Raised to end the run, with the best candidate as its result."""


class Judge:
    """It draws fresh runs for each candidate, and keeps them.

    Args:
        checks: the least number of runs that confirm convergence, if the budget allows.
        record: gets each candidate, and returns whether another may follow.
        capped: gives an expansion within the caller's cap on the ranks.

    Attributes:
        runs: those that were drawn or given, and did not fail. A regression may use them all.
        goal: `rtol`, or what is within reach once `stop` tells why that is not.
    """

    def __init__(
        self,
        model: Evaluator,
        sampler: RunSampler,
        rtol: float,
        checks: int,
        record: Callable[[Candidate], bool],
        capped: Callable[[Expansion], Expansion],
    ) -> None:
        self.model, self.sampler, self.record, self.capped = model, sampler, record, capped
        self.rtol = self.goal = rtol
        self.checks, self._limit = min(checks, max(4, model.budget // 5)), model.budget
        self.best: Candidate | None = None
        self.stop: Stop | None = None
        self.converged = False
        self._runs: Runs | None = None
        self.draws = Draws(list(sampler.variables))
        self._errors: list[tuple[int, float]] = []

    @property
    def runs(self) -> Runs:
        assert self._runs is not None
        return self._runs

    @property
    def left(self) -> int:
        return min(self._limit, self.model.budget) - self.model.used

    def keep(self, runs: Runs) -> None:
        self._runs = runs if self._runs is None else self._runs.joined(runs)

    def draw(self, count: int) -> None:
        """Run the model at `count` Sobol points, which are for fitting and not for a check."""
        # Only a large enough budget can spare runs far out in the tails.
        if self._runs is None and self.left >= 4 * count:
            self.keep(self._run(*self.sampler.first(count), density=0.0))
        else:
            self.keep(self._run(self.sampler.plain(count), np.ones(count)))

    def standard(self, scales: Scales, allowed: int) -> Callable[[Array], Tensor]:
        """Return the model with standardised outputs.

        It raises `OutOfBudget` after `allowed` more runs, and `FailedRun` if a run fails both at
        its point and at one very close to it.
        """
        limit = self.model.used + min(self.left - 1, allowed)

        def model(points: Array) -> Tensor:
            values = self.model(points, limit).numpy()
            if len(failed := np.flatnonzero(np.isnan(values).any(1))):
                moved = self.sampler.nudged(points[failed], self.runs.points[:1])
                values[failed] = self.model(moved, limit).numpy()
                if np.isnan(values[failed]).any():
                    raise FailedRun
            return scales.standard(values)

        return model

    def measure_failures(self) -> None:
        """Sample near the failed runs until the probability of a failure is roughly known."""
        for _ in range(_ROUNDS_FOR_FAILURES):
            if not self.draws.failed.any() or self.left <= 0:
                return
            pool = self.sampler.pool(4 * POOL)
            squares = self.draws.towards_failure(pool.points)
            drawn = self.sampler.chosen(pool, squares, min(2 * self.checks, self.left))
            density, before = self.draws.typical_density(), len(self.model.failed)
            self._run(*drawn)
            # A tilt that has not met further failures was a wrong guess, and earns no more weight.
            if len(self.model.failed) - before >= _CONFIRMING_FAILURES:
                self.draws.weigh_last(len(drawn[0]), density)
            probability, error = self.draws.probability()
            if error < probability / 3:
                return

    def give_up(self, stop: Stop, reachable: float, *, soon: bool = True) -> None:
        """Relax the goal to the `reachable` error, for the reason `stop`.

        `soon` cuts the budget too.
        """
        self.stop, self.goal = self.stop or stop, max(self.goal, reachable)
        if soon:
            self._limit = min(self._limit, _AFTER_GIVING_UP * self.model.used)

    def __call__(
        self, expansion: Expansion, method: str, count: int, uncertainty: Uncertainty | None = None
    ) -> Check:
        """Check it on `count` fresh runs or more, and raise `Finished` if the run is to end.

        A regression, which was fitted to the `runs`, gives its `uncertainty`.
        """
        expansion = self.capped(expansion)
        while True:
            check, complete = self._checked(expansion, count, uncertainty)
            self.converged = complete and check.bound <= self.rtol
            if not (self.converged and self.left > 0 and self.sampler.widen(expansion)):
                break
        candidate = Candidate(expansion, check, method)
        if self.best is None or self.converged or check.error < _LUCK * self.best.check.error:
            self.best = candidate
        may_go_on = self.record(candidate)
        self._errors.append((self.model.used, check.error))
        reached = self.stop is not None and complete and check.error <= self.goal
        if self.converged or reached or _is_stalled(self._errors, self.goal) or not may_go_on:
            raise Finished
        return check

    def forget_rate(self) -> None:
        """Reset the history of errors, when another method takes over."""
        self._errors = []

    def _checked(
        self, expansion: Expansion, count: int, uncertainty: Uncertainty | None
    ) -> tuple[Check, bool]:
        """Check on fresh runs, and add more while the expansion may still pass.

        Also return whether there were enough runs for a verdict.
        """
        pool = self.sampler.pool(max(POOL, 1 << (4 * count).bit_length()))
        squares = uncertainty(pool.points) if uncertainty else likely_errors(expansion, pool)
        if self.draws.failed.any():  # A regression is least sure where no run will ever succeed.
            squares = squares * self.draws.likely_to_succeed(pool.points)
        held_out = self._drawn(pool, squares, count)
        most = max(count, self.checks) << _MOST_DOUBLINGS
        while True:
            check = checked(expansion, held_out, self.runs, pool)
            unsure = check.effective < _LEAST_EFFECTIVE and check.bound > self.goal / 10
            wanted = (
                self.checks if count < self.checks else min(2 * count, most) if unsure else count
            )
            if check.error > self.goal or wanted == count or self.left <= 0:
                break
            held_out, count = held_out.joined(self._drawn(pool, squares, wanted - count)), wanted
        if check.error <= self.goal and self.left > 0:
            points, masses = self.sampler.combinations(min(self.checks, self.left), held_out.points)
            if len(points):
                rare = self._run(points, masses * held_out.weights.sum(), density=0.0)
                held_out = held_out.joined(rare)
                check = checked(expansion, held_out, self.runs, pool)
        self.keep(held_out)
        # A cross was hardly fitted to the earlier runs, so they can check it too.
        if uncertainty is None:
            drawn = self.runs.part(self.runs.weights > 0)
            check = max(check, checked(expansion, drawn, drawn, pool), key=lambda c: c.error)
        # Allow for a few missing runs, since a point that is drawn twice is run only once.
        return check, held_out.count >= 0.8 * self.checks

    def _drawn(self, pool: Pool, squares: Array, count: int) -> Runs:
        """Draw and run `count` points from the pool, and replace those that fail."""

        def some(count: int) -> Runs:
            drawn = self.sampler.chosen(pool, squares, max(1, min(count, self.left)))
            return self._run(*drawn, density=BY_THE_LAW if self.draws.failed.any() else 1.0)

        before, found = len(self.model.failed), some(count)
        for _ in range(_ROUNDS_FOR_FAILURES):
            if self.left <= 0 or found.count >= count or len(self.model.failed) == before:
                break
            before, found = len(self.model.failed), found.joined(some(count - found.count))
        if not found.count:
            raise self.model.first_failure() if self.best is None else Finished
        return found

    def _run(self, points: Array, weights: Array, *, density: float = 1.0) -> Runs:
        """Run the model and return the successful runs.

        `density` is roughly the sampling density where the model fails, relative to the law. It
        weights these points in the estimate of the probability of a failure.
        """
        values = self.model(points).numpy()
        if self._runs is not None and (outputs := self._runs.values.shape[1]) != values.shape[1]:
            raise ValueError(f"x0 has {outputs} outputs, and the model {values.shape[1]}")
        failed = np.isnan(values).any(1)
        self.draws.add(points, weights * density, failed)
        return Runs(points, values, weights).succeeded()


def _is_stalled(history: Sequence[tuple[int, float]], goal: float) -> bool:
    runs, error = history[-1][0], min(error for _, error in history[-2:])
    earlier = [pair for pair in history if _TELLING_RUNS <= pair[0] <= runs / _PATIENCE]
    if not earlier:
        return False
    slope = math.log(earlier[-1][1] / (error or 1e-300) + 1e-300) / math.log(runs / earlier[-1][0])
    return slope * math.log(_BEYOND_ANY_BUDGET / runs) < math.log(max(error / goal, 1.0))
