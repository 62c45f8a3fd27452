"""The runs that failed and were skipped: how likely they are, and where they lie."""

import math
from typing import NamedTuple

import numpy as np
import scipy.spatial
import scipy.special
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array
from torchlr.models.calls import counted
from torchlr.parameters.joint import Parameters
from torchlr.parameters.variables import Variable

# The cap on the norm of the failed runs' mean normal score. The first failures tend to lie deep
# inside the failing region.
_FARTHEST = 2.5
_CHANCE = 1e-2  # The significance level for telling a failing region from runs that fail at random.
_FEW_FAILURES = 8
# A tilt that was fitted to a few failed runs overrates its density at them. Without a cap, the runs
# drawn under it would outweigh all later ones.
_MOST_DENSITY = 20.0


class Failures(NamedTuple):
    """The runs that `on_failure="skip"` has left out.

    Attributes:
        points, reasons: the N × d points, and what the model did at each.
        probability, error: that a run fails, under the parameters' law, and its standard error.
    """

    points: Tensor
    reasons: tuple[str, ...] = ()
    probability: float = 0.0
    error: float = 0.0

    @classmethod
    def none(cls, order: int) -> "Failures":
        return cls(torch.zeros(0, order, dtype=torch.float64, device="cpu"))

    def __repr__(self) -> str:
        likely = f"a probability of {self.probability:.1e} ± {self.error:.0e}"
        return f"Failures({len(self.points)} runs, {likely})"


class FailedRun(Exception):
    """A star or a cross needs a point at which the model fails."""


class Draws:
    """All runs that were drawn from the law, with their weights and whether they failed."""

    def __init__(self, variables: list[Variable]) -> None:
        self._variables = variables
        self._points = np.zeros((0, len(variables)))
        self._weights, self.failed = np.zeros(0), np.zeros(0, bool)

    def add(self, points: Array, weights: Array, failed: Array) -> None:
        self._points, self._weights = np.r_[self._points, points], np.r_[self._weights, weights]
        self.failed = np.r_[self.failed, failed]

    def weigh_last(self, count: int, factor: float) -> None:
        """Multiply the weights of the last `count` runs."""
        self._weights[-count:] *= factor

    def probability(self) -> tuple[float, float]:
        """Return the probability of a failure and its standard error.

        If no run with a positive weight has failed, the error is the share of one run.
        """
        shares = self._weights / (self._weights.sum() or 1.0)
        found = float(shares @ self.failed)
        one_run = 1 / max(1, int(np.count_nonzero(shares)))
        if not found:
            return 0.0, one_run
        failures = int((shares[self.failed] > 0).sum())
        error = math.sqrt(np.square(shares * (self.failed - found)).sum())
        error = max(error, found * math.sqrt((1 - found) / failures))
        # A few failures may all be of little weight, and then say nothing of the likelier ones.
        return found, math.hypot(error, 2 * one_run) if failures < _FEW_FAILURES else error

    def likely_to_succeed(self, points: Array) -> Array:
        """Tell for each point whether the nearest run succeeded."""
        nearest = scipy.spatial.KDTree(self._scores(self._points)).query(self._scores(points))[1]
        return np.asarray(~self.failed[nearest])

    def towards_failure(self, points: Array) -> Array:
        """Return the density ratio of the law shifted to the failed runs' mean normal score."""
        # Under their weights, so that an earlier tilt in a wrong direction does not confirm itself.
        shares = self._weights[self.failed]
        shares = shares / shares.sum() if shares.any() else np.full(len(shares), 1 / len(shares))
        centre = shares @ self._scores(self._points[self.failed])
        centre *= centre**2 > scipy.special.chdtri(1, _CHANCE / len(centre)) * (shares @ shares)
        centre *= min(1.0, _FARTHEST / (float(np.linalg.norm(centre)) or 1.0))
        return np.asarray(np.exp(self._scores(points) @ centre - centre @ centre / 2))

    def typical_density(self) -> float:
        """Return the median of `towards_failure` over the failed runs."""
        found = float(np.median(self.towards_failure(self._points[self.failed])))
        return min(found, _MOST_DENSITY)

    def _scores(self, points: Array) -> Array:
        pairs = zip(self._variables, points.T, strict=True)
        return np.column_stack([variable.scores(column) for variable, column in pairs])


def described(failures: Failures, good: Array, parameters: Parameters) -> str:
    """Word the warning about failed runs. `good` holds the points of the successful ones."""
    bad = failures.points.numpy()
    chance = 2 * len(parameters) / math.comb(len(bad) + len(good), len(bad))
    regions = []
    for k, (failed, passed) in enumerate(zip(bad.T, good.T, strict=True)):
        name = f"parameter {parameters._label(k)}"
        if failed.min() > passed.max() and chance < _CHANCE:
            regions.append(f", all with {name} above {passed.max():.6g}")
        if failed.max() < passed.min() and chance < _CHANCE:
            regions.append(f", all with {name} below {passed.min():.6g}")
    return (
        f"{len(bad)} runs failed and were left out{''.join(regions[:1])}: a probability of "
        f"{failures.probability:.1e} ± {failures.error:.0e}. Where the model fails, the surrogate "
        "is an extrapolation that nothing has checked, and its statistics include that part. See "
        f"its failures; the model {counted(failures.reasons)}"
    )
