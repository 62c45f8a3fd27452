"""Small linear ODEs y′ = A y + B g(t), solved exactly for a g that is polynomial in pieces."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial import chebyshev

from torchlr.linalg.arrays import Array

_DEGREE = 10
_POINTS = chebyshev.chebpts2(_DEGREE + 1)
_FIT = np.linalg.inv(chebyshev.chebvander(_POINTS, _DEGREE))
_TAYLOR = 15  # The terms that give exp(x) to the last digit, up to |x| = 1/2.


class Signal(NamedTuple):
    """J functions of time, which are polynomials in pieces.

    Attributes:
        breaks: the times at which the pieces begin, and the end of the last.
        pieces: for each, the Chebyshev coefficients with a row for each degree and J columns.
    """

    breaks: Sequence[float]
    pieces: Sequence[Array]

    @staticmethod
    def nodes(start: float, end: float) -> Array:
        """Choose the times at which a piece is interpolated.

        Args:
            start, end: those of the piece.

        Returns:
            Chebyshev's points, both ends among them.
        """
        return np.asarray(start + (end - start) * (_POINTS + 1) / 2).clip(start, end)

    @staticmethod
    def fitted(values: Array) -> tuple[Array, float]:
        """Interpolate a piece.

        Args:
            values: a row for each of its `nodes`.

        Returns:
            The piece, and the norm of its last coefficients.
        """
        coefficients = _FIT @ values
        return coefficients, float(np.linalg.norm(coefficients[-2:]))

    def at(self, times: Array) -> Array:
        """Evaluate the functions.

        Args:
            times: ascending ones.

        Returns:
            A row of values for each.
        """
        return np.vstack(
            [
                chebyshev.chebvander(2 * shares - 1, len(piece) - 1) @ piece
                for piece, _, shares in self._split(times)
            ]
        )

    def _between(self, start: float, end: float) -> "Signal":
        """The same functions on a part of the time."""
        breaks = [start, *(time for time in self.breaks if start < time < end), end]
        pieces = []
        for early, late in itertools.pairwise(breaks):
            k = int(np.searchsorted(self.breaks[1:-1], (early + late) / 2))
            whole = Signal(self.breaks[k : k + 2], [self.pieces[k]])
            constant = len(self.pieces[k]) == 1
            pieces.append(self.pieces[k] if constant else _FIT @ whole.at(self.nodes(early, late)))
        return Signal(breaks, pieces)

    def _split(self, times: Array) -> list[tuple[Array, float, Array]]:
        """Each piece with its length, and the times in it as shares of that."""
        parts = np.split(times, np.searchsorted(times, self.breaks[1:-1]))
        ends = itertools.pairwise(self.breaks)
        return [
            (piece, end - start, (part - start) / (end - start))
            for piece, (start, end), part in zip(self.pieces, ends, parts, strict=True)
        ]


class SmallODE(NamedTuple):
    """y′ = A y + B g(t), in numpy. The arrays may have a leading axis over several equations.

    Attributes:
        matrix, loads: the m × m matrix A, and the m × J matrix B.
        start, signal: y at the first break of the `Signal` g, and that.
    """

    matrix: Array
    loads: Array
    start: Array
    signal: Signal

    def at(self, times: Array) -> Array:
        """Solve it exactly.

        Args:
            times: ascending ones.

        Returns:
            A row of y for each. What overflows is not finite.
        """
        state, size, found = self.start, self.start.shape[-1], []
        for piece, length, shares in self.signal._split(times):
            matrix = length * self.matrix
            if piece.size:
                matrix, state = _autonomous(matrix, length * self.loads @ piece.T, state)
            with np.errstate(over="ignore", invalid="ignore", under="ignore"):
                states = _exponentials(matrix, state, np.append(shares, 1.0))[..., :size, :]
            state = states[..., -1]
            found.append(states[..., :-1])
        return np.concatenate(found, axis=-1).swapaxes(-1, -2)


def _autonomous(matrix: Array, loads: Array, state: Array) -> tuple[Array, Array]:
    """Chebyshev's polynomials solve a linear ODE of their own, so they join the unknowns."""
    size, count = loads.shape[-2:]
    unit = np.abs(loads).max() or 1.0
    shape = (*matrix.shape[:-2], size + count, size + count)
    joined = np.zeros(shape, np.result_type(matrix, loads))
    joined[..., :size, :size], joined[..., :size, size:] = matrix, loads / unit
    joined[..., size:, size : size + max(count - 1, 1)] = 2 * chebyshev.chebder(np.eye(count)).T
    at_start = np.broadcast_to(unit * (-1.0) ** np.arange(count), (*state.shape[:-1], count))
    return joined, np.concatenate([state, at_start], axis=-1)


def _exponentials(matrix: Array, vector: Array, shares: Array) -> Array:
    """A column exp(s A) v for each share s in [0, 1].

    Repeated squaring gives the exponential for each binary digit of s, and Taylor's series the
    rest.
    """
    levels = max(0, math.frexp(2 * np.abs(matrix).sum(-1).max())[1])
    small = np.ldexp(1.0, -levels) * matrix
    rests, counts = np.modf(np.ldexp(shares, levels))
    terms = [vector[..., None].astype(np.result_type(matrix, vector))]
    for k in range(1, _TAYLOR):
        terms.append(small @ terms[-1] / k)
    found = np.concatenate(terms, axis=-1) @ rests ** np.arange(_TAYLOR)[:, None]
    power = scipy.linalg.expm(small)
    for level in range(levels + 1):
        counts, digits = np.divmod(counts, 2)
        found = np.where(digits > 0, power @ found, found)
        power = power @ power if level < levels else power
    return np.asarray(found)
