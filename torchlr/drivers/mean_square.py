"""The error of a parametric system's iterate, from exact solves at sampled parameters."""

import math

import numpy as np
import torch

from torchlr.linalg.arrays import Array, Indices, to_numpy
from torchlr.linalg.sobol import SobolPoints, standard_error
from torchlr.operators.balancing import NEGLIGIBLE
from torchlr.operators.fibres import FibreSystems
from torchlr.parameters.measure import ProductMeasure
from torchlr.tensors.interface import LowRankTensor

_FIRST_SOLVES, _MOST_SOLVES = 32, 512
# More solves follow if the squared error's relative standard error exceeds this, and the verdict
# depends on it.
_STANDARD_ERROR = 0.3
_SOLVE_SHARE = 0.02  # Each exact solve is accurate to this share of the tolerance.
_STREAM = 7919  # A stream of Sobol points that no solver uses.


class MeanSquareError:
    """The relative root mean square error under the measure, for the worst kind of unknown.

    `b` and the iterates are multiplied by the roots of the measure's weights. No solver sees these
    points, and all iterates of a run share their solves.
    """

    def __init__(
        self,
        systems: FibreSystems,
        b: LowRankTensor,
        measure: ProductMeasure,
        kinds: Indices,
        rtol: float,
        seed: int,
    ) -> None:
        self._systems, self._measure, self._rtol = systems, measure, rtol
        self._b, self._kinds = self._plain(b), np.eye(kinds.max() + 1)[kinds]
        self._points = SobolPoints(len(measure.shape), seed, _STREAM)
        self._indices: Indices = np.zeros((0, len(measure.shape)), np.int64)
        self._weights: Array = np.zeros(0)
        self._exact: Array = np.zeros((0, systems.size))
        self._whole = math.prod(measure.shape) <= 2 * _FIRST_SOLVES

    def __call__(self, scaled: LowRankTensor) -> float:
        x = self._plain(scaled)
        if not len(self._indices):
            self._add(x)
        while True:
            unit = np.abs(self._exact).max() or 1.0
            errors = self._squares((_fibres(x, self._indices) - self._exact) / unit)
            sizes = self._squares(self._exact / unit).mean(0)
            ratios = errors / (sizes.clip(NEGLIGIBLE**2 * sizes.max()) if sizes.any() else 1.0)
            worst = ratios[:, ratios.mean(0).argmax()]
            square, spread = worst.mean(), float(standard_error(torch.from_numpy(worst)))
            close = abs(square - self._rtol**2) < 3 * spread and spread > _STANDARD_ERROR * square
            if self._whole or not close or len(worst) >= _MOST_SOLVES:
                return math.sqrt(square)
            self._add(x)

    def _add(self, x: LowRankTensor) -> None:
        if self._whole:
            indices, weights = self._measure.enumerate(len(self._measure.shape))
        else:
            indices = self._measure.draw(self._points.draw(len(self._indices) or _FIRST_SOLVES))
            weights = self._measure.importance(indices)
        loads, guesses = _fibres(self._b, indices), _fibres(x, indices)
        exact = self._systems.solve(indices, loads, guesses, _SOLVE_SHARE * self._rtol)
        self._indices = np.vstack([self._indices, indices])
        self._exact = np.vstack([self._exact, exact])
        self._weights = np.append(self._weights, weights)

    def _squares(self, rows: Array) -> Array:
        """Return each row's weighted sums of squares, with a column for each kind of unknown."""
        squares = np.square(rows.clip(-1e100, 1e100)) @ self._kinds
        return np.asarray(self._weights[:, None] * squares)

    def _plain(self, x: LowRankTensor) -> LowRankTensor:
        return self._measure.unweighted(x.detach().to("cpu", torch.float64))


def _fibres(x: LowRankTensor, indices: Indices) -> Array:
    return to_numpy(x._fibres(torch.from_numpy(indices)))
