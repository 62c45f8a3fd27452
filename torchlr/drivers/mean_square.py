"""The error of a parametric system's iterate, from exact solves at sampled parameters."""

import math
from functools import cache

import numpy as np
import torch

from torchlr.linalg.arrays import Array, Indices, double, to_numpy
from torchlr.linalg.streams import Stream
from torchlr.operators.balancing import NEGLIGIBLE
from torchlr.operators.fibres import FibreSystems
from torchlr.sampling.check import Check, sequential_check
from torchlr.sampling.grids import GridSampler, IndexLaw, ProductLaw, ProductMeasure
from torchlr.tensors.interface import LowRankTensor

_FIRST_SOLVES, _MOST_SOLVES = 32, 512
_SOLVES_WITH_RARE_NODES = 128  # The fewest that can pass, as they are spread over several laws.
_SOLVE_SHARE = 0.02  # Each exact solve is accurate to this share of the tolerance.


class MeanSquareError:
    """The relative root mean square error under the measure, for the worst kind of unknown.

    `b` and the iterates are multiplied by the roots of the measure's weights. No solver sees these
    points, and all iterates of a run share their solves. A rare case may dominate the mean square.
    So if the grid has rare nodes, points are also drawn where the iterate is largest, where its
    finest detail is, where several nodes meet that each make it large, and evenly.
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
        self._streams = Stream(seed, "exact solves")
        self._indices: Indices = np.zeros((0, len(measure.shape)), np.int64)
        self._weights: Array = np.zeros(0)
        self._exact: Array = np.zeros((0, systems.size))
        self._whole = math.prod(measure.shape) <= 2 * _FIRST_SOLVES

    def __call__(self, scaled: LowRankTensor) -> Check:
        x = self._plain(scaled)
        if self._whole:
            if not len(self._indices):
                self._add(x, *self._measure.enumerate(len(self._measure.shape)))
            return self._check(x)
        sampler = cache(lambda: self._sampler(x))

        def sample(count: int) -> Check:
            if count > len(self._indices):
                self._add(x, *sampler().draw(count - len(self._indices)))
            return self._check(x)

        first = max(len(self._indices), _FIRST_SOLVES)
        least = _SOLVES_WITH_RARE_NODES if self._measure.has_rare_nodes else first
        return sequential_check(sample, self._rtol, first=first, least=least, most=_MOST_SOLVES)

    def _sampler(self, x: LowRankTensor) -> GridSampler:
        measure, laws = self._measure, list[IndexLaw]()
        if measure.has_rare_nodes:
            even = ProductLaw([np.full(size, 1 / size) for size in measure.shape])
            laws = [*measure.laws(x), ProductLaw(measure.tilted(x).weights), even]
        return GridSampler(measure, laws, self._streams.spawn())

    def _check(self, x: LowRankTensor) -> Check:
        unit = np.abs(self._exact).max() or 1.0
        errors = self._squares((_fibres(x, self._indices) - self._exact) / unit)
        sizes = self._squares(self._exact / unit)
        least = NEGLIGIBLE**2 * sizes.max(1, keepdims=True)
        sizes = sizes.clip(least if sizes.any() else 1.0)
        return Check.of(errors, sizes, certain=len(errors) if self._whole else 0)

    def _add(self, x: LowRankTensor, indices: Indices, weights: Array) -> None:
        loads, guesses = _fibres(self._b, indices), _fibres(x, indices)
        exact = self._systems.solve(indices, loads, guesses, _SOLVE_SHARE * self._rtol)
        self._indices = np.vstack([self._indices, indices])
        self._exact = np.vstack([self._exact, exact])
        self._weights = np.append(self._weights, weights)

    def _squares(self, rows: Array) -> Array:
        """Return each row's weighted sums of squares, with a column for each kind of unknown."""
        squares = np.square(np.abs(rows).clip(max=1e100)) @ self._kinds
        return np.asarray(self._weights[:, None] * squares)

    def _plain(self, x: LowRankTensor) -> LowRankTensor:
        return self._measure.unweighted(x.detach().to("cpu", double(x.dtype)))


def _fibres(x: LowRankTensor, indices: Indices) -> Array:
    return to_numpy(x._fibres(torch.from_numpy(indices)))
