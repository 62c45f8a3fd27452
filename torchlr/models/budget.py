"""Limits on the runs of a model."""

import sys


class OutOfBudget(Exception):
    """More points were asked for than may be evaluated.

    Args:
        budget: the number that may.
    """

    def __init__(self, budget: int) -> None:
        super().__init__(budget)
        self.budget = budget


class OutOfRuns(OutOfBudget):
    """`max_runs` is spent. That ends the whole call, and not only one of its crosses.

    Args:
        needed: the least total that would have let the optimiser go on, if that is known.
    """

    def __init__(self, budget: int, needed: int | None = None) -> None:
        super().__init__(budget)
        self.needed = needed


class Budget:
    """A hard total of runs, which several records may share.

    Attributes:
        spent: the runs that were asked for, also those that a cache had.
        calls: the rows that the model got.
    """

    def __init__(self, total: int | None = None) -> None:
        self.total = sys.maxsize if total is None else total
        self.spent = self.calls = 0

    @property
    def left(self) -> int:
        return max(0, self.total - self.spent)

    def pay(self, runs: int) -> None:
        if runs > self.left:
            raise OutOfRuns(self.total)
        self.spent += runs
