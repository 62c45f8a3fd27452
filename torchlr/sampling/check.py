"""The check on fresh points, by which a sampled error earns its verdict."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchlr import checks
from torchlr.linalg.arrays import Array
from torchlr.sampling.estimates import MARGIN, Estimate


class Check(NamedTuple):
    """A relative root mean square error, as some points show it.

    Attributes:
        value, error: that of the worst output, and its standard error.
        bound: what no output's is likely to exceed. It is this that has to meet a tolerance.
        values: that of each output.
        terms: what each point adds to the square of `value`.
    """

    value: float
    error: float
    bound: float
    values: Array
    terms: Array

    @classmethod
    def of(cls, errors: Array, sizes: Array, certain: int = 0) -> "Check":
        """Estimate √(Σ errors / Σ sizes), for each output.

        The standard error is that of independent points. Sobol points gain little on those here,
        since an error is a rough function. It is often concentrated, too, and a standard error that
        rests on a few large terms is too small. So the bound allows for two standard errors, and
        for two more terms as large as the largest. If those few are all that counts, this is about
        the upper limit of a Poisson count.

        Args:
            errors, sizes: the N × q squared errors and sizes at N points, each times the point's
                weight. For one output they may be vectors.
            certain: the number of leading points that were not sampled, but have their exact
                probabilities as weights.

        Returns:
            The `Check`.
        """
        errors, sizes = np.broadcast_arrays(*(a.reshape(len(a), -1) for a in (errors, sizes)))
        totals = sizes.sum(0)
        units = np.where(totals > 0, totals, 1)
        terms = (errors / units).clip(max=1e150).astype(float)
        squares = terms.sum(0)
        scatter = (terms - squares * (sizes / units).astype(float))[certain:]
        scatter = scatter - scatter.sum(0) / max(len(scatter), 1)
        spreads = np.linalg.norm(scatter, axis=0)
        margins = MARGIN * (spreads + scatter.max(0, initial=0))
        squares[(totals == 0) & errors.any(0)] = math.inf
        worst = squares.argmax()
        value, bound = math.sqrt(squares[worst]), math.sqrt((squares + margins).max())
        error = float(spreads[worst]) / (2 * value or 1.0)
        return cls(value, error, bound, np.sqrt(squares), terms[:, worst])

    @property
    def estimate(self) -> Estimate:
        """An `Estimate` with the same value and the same bound."""
        return Estimate(self.value, math.sqrt(max(0.0, self.bound**2 - self.value**2)) / MARGIN)


def sequential_check(
    sample: Callable[[int], Check], tolerance: float, *, first: int, least: int, most: int
) -> Check:
    """Take fresh points until they decide whether an error is within a tolerance.

    A failure is accepted at once, since a better approximation is then worth more than a better
    check. Otherwise the points are doubled until their bound passes.

    Args:
        sample: given a count, it adds points to its earlier ones until there are so many, and
            returns the `Check` on all of them.
        tolerance: what the error is compared with.
        first, least, most: the points to start with, the fewest that can pass, and the most. If
            `most` is the smaller, it ends the check.

    Returns:
        The last `Check`. The error is within the tolerance if its `bound` is.

    >>> squares = 1e-6 * scipy.stats.chi2(1).rvs(4096, random_state=0)
    >>> sample = lambda count: lr.toolkit.Check.of(squares[:count], 1 + 0 * squares[:count])
    >>> found = lr.toolkit.sequential_check(sample, 1.5e-3, first=8, least=32, most=4096)
    >>> found.value < found.bound <= 1.5e-3, len(found.terms)
    (True, 32)
    """
    count = min(checks.integer("first", first), most)
    while True:
        found = sample(count)
        passed = count >= least and found.bound <= tolerance
        if passed or count >= most or not found.value <= tolerance:
            return found
        count = min(least if count < least else 2 * count, most)
