"""The rank to which a core can be cut, from few evaluations of its residual."""

import bisect
from collections.abc import Callable

from torch import Tensor

_LOW_RANK = 32  # Up to this rank residuals are cheap, and bisection finds the very least rank.
_SPARE = 1 / 24  # Above it, the rank may be too large by this share.
_AIM = 0.95  # A guess aims at this share of the tolerance, so that it is likely to suffice.


def least_rank(residual: Callable[[int], float], singular_values: Tensor, rtol: float) -> int:
    """The least rank, or nearly, whose residual is within `rtol`. The full one is taken to be.

    The residual is about proportional to the norm of the discarded singular values. So each
    evaluation predicts the rank, and two or three do where a bisection takes seven.
    """
    full = len(singular_values)
    if full <= _LOW_RANK:
        return bisect.bisect_left(range(full), True, lo=1, key=lambda r: residual(r) <= rtol)
    relative = singular_values / (float(singular_values[0]) or 1.0)
    discarded = relative.square().flip(0).cumsum(0).flip(0).sqrt()
    too_low, enough, rank = 0, full, 3 * full // 4
    while True:
        found = residual(rank)
        too_low, enough = (too_low, rank) if found <= rtol else (rank, enough)
        spare = max(1, int(_SPARE * enough))
        if enough - too_low <= spare:
            return enough
        allowed = float(discarded[rank]) * _AIM * rtol / (found or rtol)
        guess = int((discarded > allowed).sum())
        if found <= rtol and guess > enough - spare:
            return enough
        rank = min(max(guess, too_low + spare), enough - 1)
