"""The rules for the length of a step that all time steppers share."""

import math

from torchlr.toolkit import InitialValueProblem

_LEAST_SHARE = 0.1
_SOURCE_STEPS = 6  # A source that varies is looked at in so many steps at least.


def first_step(problem: InitialValueProblem) -> float:
    """A few times that in which the start changes by its own size."""
    span = problem.times[-1] - problem.times[0]
    return min(span, 4 / (problem.pencil.rate(problem.start) or 1 / span))


def longest_step(problem: InitialValueProblem) -> float:
    span = problem.times[-1] - problem.times[0]
    return span / _SOURCE_STEPS if callable(problem.source) else 4 * span


def share_of(problem: InitialValueProblem, length: float) -> float:
    """A step's share of the tolerance, if errors add in squares. The short ones across a jump could
    meet no smaller share."""
    return max(math.sqrt(length / (problem.times[-1] - problem.times[0])), _LEAST_SHARE)


def is_too_short(problem: InitialValueProblem, length: float) -> bool:
    return length < 1e-14 * max(abs(problem.times[0]), abs(problem.times[-1]))
