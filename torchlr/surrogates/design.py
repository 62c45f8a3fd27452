"""The runs of a surrogate that is being built, within its budget."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from torchlr.drivers.verdict import Stop
from torchlr.linalg.arrays import Array
from torchlr.models.evaluator import Evaluator
from torchlr.surrogates.failures import Draws, FailedRun
from torchlr.surrogates.norms import Norm
from torchlr.surrogates.runs import FEWEST_RUNS, Runs, Scales
from torchlr.surrogates.sampling import BY_THE_LAW, POOL, Pool, RunSampler

_FIRST_RUNS = 16
_CONSTANT_RUNS = 256  # A model is taken to be constant only after this many equal values.
# Once the tolerance is out of reach, the budget is cut to this multiple of the runs so far.
_AFTER_GIVING_UP = 4
_AVERAGING_RUNS = 512  # More would take a regression long, and gain only by their root.
_FOR_TAILS = 64  # The most runs that are kept for the far tails.
_CONFIRMING_FAILURES = 4  # So many in a batch show that it was tilted the right way.
_ROUNDS_FOR_FAILURES = 4  # Failed runs are replaced, or looked for, in at most this many batches.


class Design:
    """Where the model has been run, what may still be spent, and to what end.

    Args:
        checks: the least number of runs that confirm convergence, if the budget allows.
        norm: what `Norm.checked` gave.

    Attributes:
        runs: those that were drawn or given, and did not fail. A regression may use them all.
        goal: `rtol`, or what is within reach once `stop` tells why that is not.
        noise: the model's, relative to its deviation, if that is the reason.
    """

    runs: Runs

    def __init__(
        self, model: Evaluator, sampler: RunSampler, rtol: float, checks: int, norm: Any
    ) -> None:
        self._norm = norm
        self.model, self.sampler, self.draws = model, sampler, Draws(list(sampler.variables))
        self.rtol = self.goal = rtol
        self.checks, self._limit = min(checks, max(4, model.budget // 5)), model.budget
        self.stop: Stop | None = None
        self.noise = 0.0

    @property
    def left(self) -> int:
        """It leaves out a few runs of the budget, which are kept for the far tails."""
        budget = self.model.budget
        return min(self._limit, budget - min(_FOR_TAILS, budget // 32)) - self.model.used

    def norm(self, outputs: int | None = None) -> Norm | None:
        return Norm.of(self._norm, outputs or self.runs.values.shape[1], self.model.output_names)

    def start(self, given: Runs | None) -> None:
        """Take the given runs or a first few, and add to them until they can be fitted."""
        count = min(max(_FIRST_RUNS, 3 * len(self.sampler.variables) // 2), self.left - self.checks)
        if given is not None:
            self.runs = given
        elif self.left >= 4 * count:  # Only such a budget can spare runs far out in the tails.
            self.runs = self.run(*self.sampler.first(count), density=0.0)
        else:
            self.runs = self.run(self.sampler.plain(count), np.ones(count))
        while max(self.runs.count, len(self.model.failed)) < _CONSTANT_RUNS:
            count = min(max(self.runs.count, self.model.used), self.left - self.checks)
            enough = self.runs.count >= FEWEST_RUNS and Scales.of(self.runs).deviations.any()
            if enough or count <= 0:
                return
            self.keep(self.run(self.sampler.plain(count), np.ones(count)))

    def keep(self, runs: Runs) -> None:
        if (given := self.runs.values.shape[1]) != runs.values.shape[1]:
            raise ValueError(f"x0 has {given} outputs, and the model {runs.values.shape[1]}")
        self.runs = self.runs.joined(runs)

    def give_up(self, stop: Stop, reachable: float, *, soon: bool = True) -> None:
        """Relax the goal to the `reachable` error, for the reason `stop`.

        `soon` cuts the budget too, but leaves the runs that average a noise down to `rtol`.
        """
        self.stop, self.goal = self.stop or stop, max(self.goal, reachable)
        if soon:
            averaging = min(self.model.used * (self.noise / self.rtol) ** 2, _AVERAGING_RUNS)
            wanted = max(_AFTER_GIVING_UP * self.model.used, int(averaging))
            self._limit = min(self._limit, wanted)

    def run(self, points: Array, weights: Array, *, density: float = 1.0) -> Runs:
        """Run the model and return the successful runs.

        `density` is roughly the sampling density where the model fails, relative to the law. It
        weights these points in the estimate of the probability of a failure.
        """
        values = self.model(points).numpy()
        self.draws.add(points, weights * density, np.isnan(values).any(1))
        return Runs(points, values, weights).succeeded()

    def drawn(self, pool: Pool, squares: Array, count: int) -> Runs:
        """Run `count` points of the pool, more of them where `squares` is large, and replace those
        that fail."""

        def some(count: int) -> Runs:
            chosen = self.sampler.chosen(pool, squares, max(1, min(count, self.left)))
            return self.run(*chosen, density=BY_THE_LAW if self.draws.failed.any() else 1.0)

        before, runs = len(self.model.failed), some(count)
        for _ in range(_ROUNDS_FOR_FAILURES):
            if self.left <= 0 or runs.count >= count or len(self.model.failed) == before:
                break
            before, runs = len(self.model.failed), runs.joined(some(count - runs.count))
        return runs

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
            chosen = self.sampler.chosen(pool, squares, min(2 * self.checks, self.left))
            density, before = self.draws.typical_density(), len(self.model.failed)
            self.run(*chosen)
            # A tilt that has not met further failures was a wrong guess, and earns no more weight.
            if len(self.model.failed) - before >= _CONFIRMING_FAILURES:
                self.draws.weigh_last(len(chosen[0]), density)
            probability, error = self.draws.probability()
            if error < probability / 3:
                return
