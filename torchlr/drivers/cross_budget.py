"""How accurate each iterate of a cross should be, and what ranks and checks its budget allows."""

import math

from torchlr.drivers.validation import Validation
from torchlr.linalg.truncation import Truncation, roundoff, tightened
from torchlr.models.grid_functions import GridFunction

# The shares of the tolerance for the solver's truncations, and for the rounding of its iterate. The
# rest is left to the error of interpolation. Larger shares save rank, and fail more checks.
SOLVER_SHARE = ROUNDING_SHARE = 0.3
# Noise would drive uncapped ranks up until the budget is gone. A higher first cap, or a faster
# growth, saves iterations on smooth functions and wastes runs on noisy ones.
_FIRST_CAP, _CAP_GROWTH = 16, 1.6
_SPIKY_CHECKS = 4
# The solver may exceed `max_rank` by this, so that the final rounding has a choice.
_SPARE_RANKS = 2


class CrossBudget:
    """The tolerance, the rank cap and the size of the check for each iterate of a cross.

    `start_rank` is the rank of the caller's start, if there is one.
    """

    def __init__(self, function: GridFunction, goal: Truncation, start_rank: int | None) -> None:
        self._function, self._goal = function, goal
        self._rtol = SOLVER_SHARE * goal.rtol
        self._limit = math.inf if goal.max_rank is None else goal.max_rank + _SPARE_RANKS
        wanted = max(_FIRST_CAP, min(function.outputs, 4 * _FIRST_CAP))
        self._cap = self._affordable(wanted, 1 / 4)
        if start_rank is not None:
            self._cap = max(self._cap, self._affordable(int(1.5 * start_rank), 1 / 2))
        self._used_before = self._checks_needed = self._spiky_checks = 0

    @property
    def is_spiky(self) -> bool:
        """Whether a few samples have so often dominated the error that small checks mislead."""
        return self._spiky_checks >= _SPIKY_CHECKS

    def next_truncation(self) -> Truncation:
        function = self._function
        self._cap, self._used_before = int(min(self._cap, self._limit)), function._used
        floor = roundoff(function._dtype) / 2 * math.sqrt(len(function.shape))
        return Truncation(max(self._rtol, floor), self._cap, self._goal.seed)

    def is_capped(self, rank: int) -> bool:
        return rank >= self._cap

    def adapt(self, rank: int, failed: Validation) -> None:
        """Raise the cap if the last iterate has met it, and else tighten the tolerance."""
        function = self._function
        if self.is_capped(rank) and self._cap < self._limit:
            # The cost grows with the square of the rank. Aim to end within the budget.
            used = function._used
            cost, spent = (used, 0) if function._remembers else (used - self._used_before, used)
            room = math.sqrt(0.8 * (function._budget - spent) / max(cost, 1))
            self._cap = max(self._cap + 1, int(self._cap * min(_CAP_GROWTH, room)))
        else:
            shortfall = self._goal.rtol / max(failed.bound, self._goal.rtol)
            self._rtol = tightened(self._rtol, shortfall)

    def check_size(self, least: int, last: Validation | None) -> int:
        """Return the number of samples for the next check.

        It is about a tenth of the points so far and at least `least`, but at most an eighth of the
        budget.
        """
        self._checks_needed = max(self._checks_needed, last.needed if last else 0)
        self._spiky_checks += last is not None and last.spiky
        if self.is_spiky:
            self._checks_needed = max(self._checks_needed, self._function._used // 4)
        count = max(least, min(self._function._used // 10, 16 * least), self._checks_needed)
        return max(8, min(count, self._function._budget // 8))

    def _affordable(self, cap: int, share: float) -> int:
        """A rank of up to `cap` at which an iterate takes at most this share of the budget."""
        function = self._function
        square = share * function._budget / (2 * sum(function.shape))
        # With many outputs, few left indices are needed, so the cost is only linear in the rank.
        rank = max(math.sqrt(square), min(square / 2, function.outputs))
        return max(1, min(cap, int(rank) - 1))
