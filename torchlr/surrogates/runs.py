"""Runs of a model, and the scale of each of its outputs."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlr.linalg.arrays import Array
from torchlr.surrogates.norms import Norm

FEWEST_RUNS = 4  # With fewer, none can be spared to measure the error of a fit.
_ROUNDING = 16 * np.finfo(float).eps  # An output that varies by this share of its size is constant.


class Runs(NamedTuple):
    """N × d points and their N × q values.

    A run stands for its weight times the probability of a run that is drawn from the law. The
    weight is zero if it was not drawn at all.
    """

    points: Array
    values: Array
    weights: Array

    def joined(self, other: "Runs") -> "Runs":
        return Runs(*map(np.concatenate, zip(self, other, strict=True)))

    def part(self, rows: np.ndarray) -> "Runs":
        return Runs(*(array[rows] for array in self))

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.points)

    @property
    def shares(self) -> Array:
        """The weights, normalised to sum to 1. If all are zero, the shares are equal."""
        weights = self.weights if self.weights.any() else np.ones(self.count)
        return np.asarray(weights / weights.sum())

    def succeeded(self) -> "Runs":
        """Keep the runs whose values are finite."""
        return self.part(np.flatnonzero(np.isfinite(self.values).all(1)))

    @property
    def blank(self) -> NDArray[np.bool_]:
        """For each output, whether it is NaN in every run. Such an output fails none."""
        return np.asarray(np.isnan(self.values).all(0))

    def filled(self) -> "Runs":
        """The same, with 0 for the blank outputs."""
        return self._replace(values=np.where(self.blank, 0.0, self.values))

    def without(self, other: "Runs") -> "Runs":
        """Keep the runs at points that the other lacks."""
        known = {point.tobytes() for point in other.points.astype(float)}
        return self.part(np.flatnonzero([p.tobytes() not in known for p in self.points]))

    def distinct(self) -> "Runs":
        """Merge the runs at each repeated point into one, with the mean of their values."""
        points, which, counts = np.unique(
            self.points, axis=0, return_inverse=True, return_counts=True
        )
        if len(points) == self.count:
            return self
        which, values = which.ravel(), np.zeros((len(points), self.values.shape[1]))
        np.add.at(values, which, self.values - self.values[0])
        return Runs(
            points,
            self.values[0] + values / counts[:, None],
            np.bincount(which, self.weights).astype(float),
        )


class Scales(NamedTuple):
    """An output is `means` + `deviations` × its standard form. A constant has no deviation.

    Under a `norm`, the outputs of a field share their deviation, as far as they weigh the same.
    """

    means: Array
    deviations: Array
    norm: Norm | None = None

    @classmethod
    def of(cls, runs: Runs, norm: Norm | None = None) -> "Scales":
        changes = runs.values - runs.values[0]
        ranges = np.abs(changes).max(0)
        varying = ranges > _ROUNDING * np.abs(runs.values[0])
        # Give every run a small share, in case only runs of zero weight have different values.
        shares, units = runs.shares + 1e-6 / runs.count, np.where(varying, ranges, 1.0)
        means = shares @ changes / shares.sum()
        deviations = units * np.sqrt(shares @ ((changes - means) / units) ** 2)
        if norm is not None and varying.any():
            unit = (deviations := deviations * varying).max()
            shared = norm.means(norm.weights * (deviations[None] / unit) ** 2)[0, norm.groups]
            deviations = unit * np.sqrt(shared / norm.weights)
        return cls(runs.values[0] + means * varying, deviations * varying, norm)

    def squares(self, standard: Array) -> Array:
        """For rows of standardised values, the square of each thing that has a tolerance."""
        return np.square(standard) if self.norm is None else self.norm.squares(standard)

    def standard(self, values: Array) -> Tensor:
        """Standardise values. If an output that seemed constant has changed, its value is 1."""
        changes, constant = values - self.means, self.deviations == 0
        changed = np.abs(changes) > _ROUNDING * np.abs(self.means)
        scaled = changes / np.where(constant, 1.0, self.deviations)
        return torch.from_numpy(np.where(constant, changed, scaled))
