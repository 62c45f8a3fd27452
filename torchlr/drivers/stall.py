"""The one test of whether an iteration has stopped making progress."""

import math

# Progress means a residual below this share of the best so far. A value nearer 1 would let slow
# iterations go on for longer, but end hopeless ones later.
_GAIN = 0.9


class Stall:
    """A test of whether an iteration has stopped making progress.

    Call it with each new residual. It returns True once the iteration has stalled, and then starts
    to count again.

    Args:
        patience: it has stalled when so many residuals in a row have not come a tenth below the
            best one.

    >>> stalled = lr.toolkit.Stall()
    >>> [stalled(residual) for residual in (1.0, 0.5, 0.49, 0.48, 0.47, 0.46)]
    [False, False, False, False, False, True]
    """

    def __init__(self, patience: int = 4) -> None:
        self._patience = patience
        self._best, self._idle = math.inf, 0

    def __call__(self, residual: float, *, progress: bool = False) -> bool:
        """`progress` tells that the step gained in some other way, such as in the objective."""
        if residual < _GAIN * self._best:
            self._best, progress = residual, True
        self._idle = 0 if progress else (self._idle + 1) % self._patience
        return not progress and self._idle == 0
