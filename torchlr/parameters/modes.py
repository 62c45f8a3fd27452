"""Searches for the modes of a density that lie between the nodes of its panels, or beyond them.

Each takes a frozen distribution and rising edges, and returns edges that bracket what it found.
"""

from functools import partial
from typing import Any

import numpy as np

from torchlr.linalg.arrays import Array
from torchlr.parameters.density import MOST_HALVINGS, MOST_PANELS, panel_masses

_CDF_RTOL, _CDF_ATOL = 1e-7, 1e-14  # A difference of two values of a CDF is trusted this far.
_DECADES = 30  # `rough_quartiles` looks from 10⁻³⁰ to 10³⁰.


def by_cdf(law: Any, edges: Array) -> Array:
    """Halve each panel in which the CDF rises by more than the quadrature of the density."""
    left, right, brackets = edges[:-1], edges[1:], [np.zeros(0)]
    for _ in range(MOST_HALVINGS):
        below = law.cdf(right)
        rises = np.where(below < 0.5, below - law.cdf(left), law.sf(left) - law.sf(right))
        lacking = rises - panel_masses(law, left, right) > _CDF_RTOL * rises + _CDF_ATOL
        if not 0 < lacking.sum() <= MOST_PANELS:
            break
        left, right = left[lacking], right[lacking]
        middle = (left + right) / 2
        brackets += [left, middle, right]
        left, right = np.r_[left, middle], np.r_[middle, right]
    return np.unique(np.concatenate(brackets))


def by_scan(law: Any, edges: Array, count: int) -> Array:
    """Evaluate the density at `count` points, evenly in each panel, and bracket its peaks."""
    points = np.interp(np.linspace(0, len(edges) - 1, count), np.arange(len(edges)), edges)
    values = np.nan_to_num(law.pdf(points), posinf=0)
    peaks = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    peaks = peaks[np.argsort(-values[peaks])[: MOST_PANELS // 64]]
    steps = 2 ** np.arange(count.bit_length())
    return np.unique(points[(peaks[:, None] + np.r_[0, steps, -steps]).clip(0, count - 1)])


SCANS = [partial(by_scan, count=2**15), partial(by_scan, count=2**20)]


def rough_quartiles(law: Any) -> Array | None:
    """The quartiles of as much of a density as a scan meets, or None if it meets none."""
    lower, upper = law.support()
    origins = {0.0, *(end for end in (lower, upper) if np.isfinite(end))}
    for count in (2**12, 2**19):
        distances = np.logspace(-_DECADES, _DECADES, count)
        points = np.unique([x + sign * distances for x in origins for sign in (-1, 1)])
        points = points[(lower < points) & (points < upper)]
        for _ in range(4):  # Each pass resolves what the last one met, however narrow that is.
            values = np.nan_to_num(law.pdf(points), posinf=0)
            below = np.r_[0, (np.diff(points) * (values[1:] + values[:-1]) / 2).cumsum()]
            if not below[-1] > 0:
                break
            quantiles = np.interp(np.arange(1, 256) / 256, below / below[-1], points)
            points = np.union1d(points, quantiles)
        else:
            return np.asarray(quantiles[[63, 127, 191]])
    return None
