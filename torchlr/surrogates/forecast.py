"""How many more runs a regression needs, from how its error has fallen so far."""

from typing import NamedTuple

import numpy as np

from torchlr.surrogates.design import Design

_LEAST_BATCH = 8
# A batch has at least this share of the runs so far. Smaller batches take more fits.
_LEAST_GROWTH = 0.15
# The largest share, which rises with the runs. Larger batches overshoot the runs that are needed.
_MOST_GROWTH = 0.6
_MANY_RUNS = 800  # Fits get slow, so that share has doubled at this many runs.
_SLOW = 3.0  # A regression is slow once it is expected to need this many times its runs.


class Forecast(NamedTuple):
    """`history` has the runs and the error of each regression."""

    history: tuple[tuple[int, float], ...] = ()

    @property
    def error(self) -> float:
        return self.history[-1][1]

    def with_error(self, runs: int, error: float) -> "Forecast":
        return Forecast((*self.history, (runs, error)))

    def needed(self, goal: float) -> float:
        """Estimate the total runs that reach half of `goal`.

        The rate of convergence is fitted to the regressions with at least a third of the current
        runs.
        """
        runs, error = self.history[-1]
        recent = np.log(np.array([pair for pair in self.history if pair[0] >= runs / 3]) + 1e-300)
        slope = -np.polyfit(recent[:, 0], recent[:, 1], 1)[0] if np.ptp(recent[:, 0]) > 0.3 else 2.0
        return float(runs * np.clip(2 * error / goal, 1, 1e30) ** (1 / max(slope, 0.5)))

    def is_slow(self, runs: int, goal: float) -> bool:
        return len(self.history) > 2 and self.needed(goal) > _SLOW * runs

    def batch(self, design: Design) -> int:
        """The size of the next batch: somewhat over half of the runs that are still needed."""
        runs, left, checks = self.history[-1][0], design.left, design.checks
        most = min(_MOST_GROWTH * (1 + runs / _MANY_RUNS), 2) * runs
        wanted = min(0.6 * (self.needed(design.goal) - runs), most)
        count = int(max(_LEAST_BATCH, _LEAST_GROWTH * runs, wanted))
        if left - count >= checks:
            return count
        # Keep enough runs for a full last batch, since it measures the final error.
        return left - checks if left >= checks + _LEAST_BATCH else left
