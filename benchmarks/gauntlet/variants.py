"""The disguises, none of which may change a verdict, and one trial of a problem."""

import time
import warnings
from typing import NamedTuple

import torchlr as lr

GOAL = 1e-3  # The largest relative gap in the objective that counts as right.


class Variant(NamedTuple):
    """`factor` and `shift` act on the cost. The first control is given in `unit` times its size."""

    factor: float = 1.0
    shift: float = 0.0
    unit: float = 1.0
    start: str = "own"
    reverse: bool = False


VARIANTS = {
    "plain": Variant(),
    "times 1e-8": Variant(factor=1e-8),
    "times 1e8": Variant(factor=1e8),
    "plus 1e6": Variant(shift=1e6),
    "other units": Variant(unit=1e4),
    "from a bound": Variant(start="bound"),
    "from the optimum": Variant(start="optimum"),
    "reversed": Variant(reverse=True),
}


class Trial(NamedTuple):
    solution: lr.Solution
    gap: float
    seconds: float

    @property
    def verdict(self):
        if not self.solution.converged:
            return "gave up"
        return "right" if self.gap <= GOAL else "FALSE"


def attempt(problem, variant, **options):
    """With the defaults. A problem gives its `statement` and `x0` in a disguise, and the `gap` of
    a result, by a reference that uses nothing of torchlr."""
    statement, x0 = problem.statement(variant), problem.x0(variant)
    begin = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=lr.ConvergenceWarning):
        solution = lr.minimize(statement, x0=x0, **options)
    seconds = time.perf_counter() - begin
    return Trial(solution, problem.gap(solution, variant), seconds)
