"""A small smooth programme, which may be infeasible."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from torchlr.toolkit.linalg import Array

PENALTY = 1e3
"""The price of the largest violation, if each row changes by 1 across the box."""
_SIDES = (-0.25, 0.25)
_STEPS, _ROUNDING = 30, 1e-4
_EVALUATIONS = 2  # The most for each step that is allowed. More show that the rows are rough.


class Rows(NamedTuple):
    """An objective and then constraints, which hold up to 0, with a gradient for each."""

    values: Array
    gradients: Array


class Limits(NamedTuple):
    """`low` ≤ `matrix` · x ≤ `high`, which must always hold."""

    matrix: Array
    low: Array
    high: Array


class Minimum(NamedTuple):
    x: Array
    multipliers: Array
    scales: Array
    feasible: bool


def minimized(
    rows: Callable[[Array], Rows],
    starts: Sequence[Array],
    limits: Limits,
    radius: float,
    tolerance: float = 1e-6,
    like: Array | None = None,
) -> Minimum:
    """SLSQP on the elastic problem, whose further unknown is the largest violation. It sets out
    from the best of the `starts`, which must be within the `limits`. No entry exceeds `radius`.

    Args:
        like: earlier scales, whose proportions the constraints keep. Where those contradict each
            other, the least violation would else move with each call.
    """
    at = lru_cache(maxsize=None)(lambda key: rows(np.frombuffer(key)))
    first = at((start := starts[0]).tobytes())
    # A gradient may vanish at the start, so look at its sides too.
    beside = [at((start + x).tobytes()).gradients for x in _SIDES]
    slopes = np.abs([first.gradients, *beside]).max(0)
    scales = np.linalg.norm(slopes, axis=1).clip(1e-9 * np.abs(first.values) + 1e-300)
    if like is not None and len(like) == len(scales) > 1:
        scales[1:] = like[1:] * np.median(scales[1:] / like[1:])
    offsets, elastic = first.values * (np.arange(len(scales)) == 0), len(scales) > 1

    def scaled(y: Array) -> Rows:
        found = at(y[:-1].tobytes())
        # The unknown is the violation's price, since SLSQP fails on steep objectives.
        stretch = np.r_[1, np.full(len(scales) - 1, -1 / PENALTY)]
        values = (found.values - offsets) / scales + y[-1] * stretch
        return Rows(values, np.column_stack([found.gradients / scales[:, None], stretch]))

    def violation(x: Array) -> float:
        return float(scaled(np.r_[x, 0]).values[1:].max(initial=0))

    def merit(x: Array) -> float:
        return float(scaled(np.r_[x, 0]).values[0]) + PENALTY * violation(x)

    start = min([start, *starts[1:]], key=merit)
    constraint = {
        "type": "ineq",
        "fun": lambda y: -scaled(y).values[1:],
        "jac": lambda y: -scaled(y).gradients[1:],
    }
    padded = np.pad(limits.matrix, [(0, 0), (0, 1)])
    sides, ends = np.r_[padded, -padded], np.r_[limits.low, -limits.high]
    within = {"type": "ineq", "fun": lambda y: sides @ y - ends, "jac": lambda _: sides}
    steps, taken = _STEPS + len(start), []

    def watch(y: Array) -> None:
        taken.append(y)
        if at.cache_info().currsize > len(starts) + _EVALUATIONS * steps:
            raise StopIteration

    @np.errstate(all="ignore")
    def searched(most: int, callback: Callable[[Array], None] | None) -> Any:
        return scipy.optimize.minimize(
            lambda y: (scaled(y).values[0], scaled(y).gradients[0]),
            np.r_[start, 0],
            jac=True,
            method="SLSQP",
            bounds=[(-radius, radius)] * len(start) + [(0, None)],
            constraints=[constraint] * elastic + [within],
            callback=callback,
            options={"maxiter": most, "ftol": tolerance},
        )

    try:
        found = searched(steps, watch)
    except StopIteration:  # scipy 1.16 lets it through. The same steps again are in the cache.
        found = searched(len(taken), None)
    x = min(found.x[:-1], start, key=merit) if (sides @ found.x - ends).min() > -1e-6 else start
    weights = np.nan_to_num(found.multipliers[: len(scales) - 1]).clip(0, PENALTY)
    return Minimum(x, np.r_[1, weights] * scales[0] / scales, scales, violation(x) < _ROUNDING)
