"""Empirical interpolation: an affine family that stands for an assembled one.

Its terms are combinations of true matrices, so they keep whatever all of those share: symmetry,
row sums, boundary rows. Their coefficients follow from a few entries, as in Negri, Manzoni and
Amsallem, "Efficient model reduction of parametrized systems by matrix discrete empirical
interpolation". An assembly function cannot give single entries, so those are fitted.
"""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, Indices, to_numpy
from torchlr.linalg.principal import principal_directions
from torchlr.linalg.streams import SobolPoints, Stream, centred
from torchlr.operators.batches import MatrixBatch, Sparsity
from torchlr.parameters.entry_fits import EntryFits
from torchlr.parameters.families import Affine, Assembled, Family
from torchlr.parameters.grid import ParameterGrid
from torchlr.sampling.edges import Edges
from torchlr.sampling.estimates import resampled

_LEAST_BATCH = 8
_CANDIDATES = 24  # The entries for each term, among which the interpolating ones are chosen.
_SHARE = 1 / 3  # Truncation and fit may each take this share of the tolerance.


class EmpiricalInterpolation:
    """It learns from each matrix that `family` has assembled, for whatever purpose.

    Args:
        scales: what the rows and the columns are multiplied by before errors are measured.

    Attributes:
        family: the given one, which now assembles each point only once.
        affine: its stand-in, once `refine` has been called.
        error: the relative error that the stand-in had at points that were new to it.
    """

    def __init__(
        self, family: Family, grid: ParameterGrid, scales: tuple[Array, Array], stream: Stream
    ) -> None:
        self._given, self._grid, self._scales = family, grid, scales
        self._sobol = SobolPoints(len(grid.shape), stream)
        self._known: dict[bytes, Any] = {}
        self.family, self.error = Assembled(family.shape, self._assembled), math.inf
        self._fitted, self._tested, self._rtol = 0, 0, math.inf
        self.affine: Affine

    @property
    def count(self) -> int:
        """The number of matrices that were assembled."""
        return len(self._known)

    def refine(self, rtol: float, most: int, *, in_doubt: bool = False) -> None:
        """Assemble at more points until the error is within `rtol`, or there are `most` in all. If
        it is `in_doubt`, it takes in the latest points whatever its error."""
        while True:
            if self.count >= self._tested + _LEAST_BATCH / 2:
                self._test()
            if self.error <= rtol:
                if in_doubt and self.count > self._fitted:
                    self._fit(rtol)
                return
            if self.count > self._fitted or (self.count and rtol < self._rtol):
                self._fit(rtol)
            if (before := self.count) >= most:
                return
            uniforms = centred(self._sobol.draw(max(_LEAST_BATCH, self.count // 2)))
            self.family.at(torch.from_numpy(self._grid._quantiles(uniforms)))
            if self.count == before:  # A discrete law may have no more points.
                return
            self._test()
            in_doubt = False

    def edge_errors(self) -> Array:
        """The relative error at each probe of `Edges`, which are too rare to be fitted. It is 0
        where it would not dominate the `error`, were it as likely as an assembled point."""
        squares = self._squared_errors(*self._at_edges)
        return np.sqrt(squares * (squares > self.count * min(self.error, 1.0) ** 2))

    @cached_property
    def _at_edges(self) -> tuple[Array, list[Any]]:
        points = Edges(self._grid).points
        return points.numpy(), list(map(self._given.matrix, points))

    def _test(self) -> None:
        if self._fitted:
            self.error = float(np.sqrt(self._squared_errors(*self._snapshots(self._fitted)).mean()))
        self._tested = self.count

    def _assembled(self, point: Array) -> Any:
        if (key := point.tobytes()) not in self._known:
            self._known[key] = self._given.matrix(torch.from_numpy(point.copy()))
        return self._known[key]

    def _snapshots(self, start: int) -> tuple[Array, list[Any]]:
        points = np.frombuffer(b"".join(self._known)).reshape(self.count, -1).copy()
        return points[start:], list(self._known.values())[start:]

    def _weights(self, sparsity: Sparsity) -> Array:
        return np.asarray(self._scales[0][sparsity.rows] * self._scales[1][sparsity.columns])

    def _squared_errors(self, points: Array, matrices: list[Any]) -> Array:
        guesses = self.affine.at(torch.from_numpy(points))
        both = MatrixBatch.of([*matrices, *map(guesses.matrix, range(len(points)))])
        exact, guessed = np.split(_as_reals(both.entries * self._weights(both.sparsity)), 2)
        sizes = np.square(exact).sum(1)
        return np.asarray(np.square(guessed - exact).sum(1) / sizes.clip(np.median(sizes) or 1.0))

    def _fit(self, rtol: float) -> None:
        points, matrices = self._snapshots(0)
        sparsity, entries = MatrixBatch.of(matrices)
        self._fitted = self._tested = len(points)
        self._rtol = rtol
        if not entries.any():
            self.affine = Affine.constant(matrices[0])
            return
        weights = self._weights(sparsity)
        scaled = _as_reals(entries * weights)
        sizes = np.linalg.norm(scaled, axis=1)
        units = sizes.clip(np.median(sizes) or sizes.max())
        basis, _ = principal_directions(scaled.T / units, _SHARE * rtol)
        chosen = _interpolating(basis)
        positive = self._grid.distributions._limits[0] >= 0
        positive &= (points > 0).all(0)
        fits = EntryFits(points, scaled[:, chosen], positive, _SHARE * rtol / 10)
        # Least squares, in which the entries that fit best count most.
        sizes = np.sqrt(np.square(scaled[:, chosen]).mean(0))
        errors = (fits.errors * sizes).clip(_SHARE * rtol / 10 * sizes.mean())[:, None]
        inverse = np.linalg.pinv(basis[chosen] / errors).T / errors
        coefficients = partial(_coefficients, fits, inverse)
        terms = np.ascontiguousarray(basis.T).view(entries.dtype) / weights
        self.affine = Affine(sparsity, terms, coefficients)


def _as_reals(rows: Array) -> Array:
    """Each complex entry counts as two real ones. So the coefficients are always real."""
    return np.ascontiguousarray(rows).view(float)


def _interpolating(basis: Array) -> Indices:
    """Entries that determine a combination of the columns: one for each by pivoted QR, and about
    three more, over which the errors of their fits average."""
    leverages, rank = np.square(basis).sum(1), basis.shape[1]
    candidates, _ = resampled(leverages, _CANDIDATES * rank + 256)
    pivots = scipy.linalg.qr(basis[candidates].T, mode="r", pivoting=True)[1][:rank]
    return np.union1d(candidates[pivots], resampled(leverages, 3 * rank)[0])


def _coefficients(fits: EntryFits, inverse: Array, points: Tensor) -> Tensor:
    return torch.from_numpy(fits(to_numpy(points)) @ inverse)
