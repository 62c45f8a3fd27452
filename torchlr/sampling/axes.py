"""Some modes as the digits of one coordinate, and the places along it where a train jumps."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from torchlr.linalg.arrays import Array, Indices

_LONGEST = 2**61  # Sums of two positions must fit an int64, so finer digits are left out.
# A gap is a jump if it is this many times the usual one nearby. A lower factor pays for probes
# where a smooth function is merely steep.
_OUTLIER = 8.0
# A cross that misplaces a jump gives it the finer digits of another one. So more places are
# followed than the rank can tell apart: this many for each unit of the largest rank.
_PLACES = 3


class Axis:
    """The coordinate whose digits are `modes` of a `shape`, with the most significant first.

    Args:
        known: whether the modes are known to make up one coordinate. If not they may hold several,
            so that any digit may be the last of one.

    Attributes:
        size: the number of positions.
    """

    def __init__(self, modes: Sequence[int], shape: Sequence[int], *, known: bool) -> None:
        sizes = itertools.accumulate((shape[mode] for mode in modes), lambda a, b: a * b)
        count = len(list(itertools.takewhile(lambda size: size <= _LONGEST, sizes)))
        self.modes, self.known = list(modes[:count]), known
        self.bases = np.array([shape[mode] for mode in self.modes], np.int64)
        self.size = math.prod(self.bases.tolist())
        self._strides = self.size // self.bases.cumprod()

    def positions(self, indices: Indices) -> Indices:
        return np.asarray(indices[..., self.modes] @ self._strides)

    def moved(self, indices: Indices, positions: Indices) -> Indices:
        """One index, or one for each position, at these positions."""
        found = np.array(np.broadcast_to(indices, (len(positions), indices.shape[-1])))
        found[:, self.modes] = positions[:, None] // self._strides % self.bases
        return found

    def steps(self) -> Indices:
        """Distances that double from 1 to the whole length. Each keeps all finer digits."""
        pairs = zip(self._strides[::-1].tolist(), self.bases[::-1].tolist(), strict=True)
        return np.array([s << k for s, n in pairs for k in range((n - 1).bit_length())], np.int64)

    def between(self, low: Indices, high: Indices) -> Indices:
        """Positions about halfway, or `low` for neighbours.

        They keep the finer digits that both ends share, which may belong to another coordinate.
        """
        gaps = (high - low)[:, None]
        fitting = (gaps % self._strides == 0) & (gaps > self._strides)
        units = np.where(fitting, self._strides, 1).max(1)
        return np.asarray(low + (high - low) // units // 2 * units)


def seams(cores: Sequence[NDArray[Any]], axis: Axis, centres: Indices, rtol: float) -> Indices:
    """The entries on both sides of a train's jumps along an axis, from the most marked on.

    The leading digits of a jump select a function of the others that few other leading digits do.
    So they are among the rows at which a cross could interpolate, however small the jump is, and it
    lies where the next digit changes. Modes after the axis come from the `centres`, and gaps below
    `rtol` times the train's size there do not count.
    """
    modes = axis.modes
    if backwards := modes[0] > modes[-1]:
        cores, centres = [core.T for core in cores[::-1]], centres[:, ::-1]
        modes = [len(cores) - 1 - mode for mode in modes]
    floor = rtol * float(np.abs(_tail(cores, centres)).mean())
    first, end = modes[0], modes[-1] + 1
    prefixes, gaps = _gaps(cores, range(first, end), centres, any_end=not axis.known)
    ratios, pairs = [np.zeros(0)], [np.zeros((0, 2, len(cores)), np.int64)]
    columns, largest = np.arange(len(cores)), [core.shape[1] - 1 for core in cores]
    for level, (mode, own) in enumerate(zip(range(first, end), gaps, strict=True)):
        if not own.any():
            continue
        usual = _usual(gaps[max(level - 1, 0) : level + 2], own.shape[2])
        marked = own / np.maximum(_OUTLIER * usual + floor, 1e-16 * own.max())
        prefix, digit, depth = np.nonzero(marked.max(3) > 1)
        marked = marked[prefix, digit, depth]
        low = centres[marked.argmax(1)]
        low[:, :mode], low[:, mode] = prefixes[level][prefix], digit
        finer = (columns > mode) & (columns < end - depth[:, None])
        sides = np.where(finer, largest, low), np.where(finer, 0, low + (columns == mode))
        ratios.append(marked.max(1))
        pairs.append(np.stack(sides, axis=1))
    found = np.concatenate(pairs)[np.argsort(-np.concatenate(ratios))].reshape(-1, len(cores))
    return found[:, ::-1] if backwards else found


def _usual(gaps: Sequence[Array], depths: int) -> Array:
    """The median of the gaps of some digits, by their depth and their centre."""
    parts = (g[:, :, np.arange(depths).clip(max=g.shape[2] - 1)] for g in gaps)
    ranked = np.sort(np.vstack([part.reshape(-1, *part.shape[2:]) for part in parts]), axis=0)
    return np.asarray(ranked[(len(ranked) - 1) // 2])


def _tail(cores: Sequence[NDArray[Any]], indices: Indices) -> NDArray[Any]:
    """The product of the last cores of a train, with a column for each row of `indices`."""
    found = np.ones((1, len(indices)))
    for core, index in zip(cores[::-1], indices.T[::-1], strict=True):
        found = np.einsum("acb,bc->ac", core[:, index], found)
    return found


def _gaps(
    cores: Sequence[NDArray[Any]], modes: range, centres: Indices, *, any_end: bool
) -> tuple[list[Indices], list[Array]]:
    """For each of the modes, the chosen indices of the earlier ones, and the train's gaps.

    A gap is between a digit followed by the largest ones and the next digit followed by zeros. They
    are listed by the earlier indices, the digit, how many of the last modes come from a centre
    instead, and that centre.
    """
    tail = _tail(cores[modes.stop :], centres[:, modes.stop :])
    ends, highest, lowest = {}, tail, tail
    for mode in reversed(modes):
        ends[mode] = highest, lowest
        highest, lowest = cores[mode][:, -1] @ highest, cores[mode][:, 0] @ lowest
        if any_end:
            tail = np.einsum("acb,bc->ac", cores[mode][:, centres[:, mode]], tail)
            highest, lowest = np.hstack([highest, tail]), np.hstack([lowest, tail])
    prefixes, gaps, indices, rows = [], [], np.zeros((1, 0), np.int64), np.ones((1, 1))
    count = _PLACES * max(map(len, cores))
    for mode, core in enumerate(cores[: modes.stop]):
        options = np.tensordot(rows, core, 1)
        if mode in modes:
            found = np.abs(options[:, :-1] @ ends[mode][0] - options[:, 1:] @ ends[mode][1])
            prefixes.append(indices)
            gaps.append(
                found.reshape(*found.shape[:2], found.shape[2] // len(centres), len(centres))
            )
        options = options.reshape(-1, core.shape[2])
        chosen = _spanning_rows(np.linalg.qr(options)[0], count)
        earlier, digits = np.divmod(chosen, core.shape[1])
        indices, rows = np.column_stack([indices[earlier], digits]), options[chosen]
    return prefixes, gaps


def _spanning_rows(basis: NDArray[Any], count: int) -> Indices:
    """Rows that span a matrix's, then those that span the rest, until there are `count`."""
    left, rank = np.arange(len(basis)), basis.shape[1]
    if len(left) < count + rank:
        return left
    for _ in range(math.ceil(count / rank)):
        left = left[scipy.linalg.qr(basis[left].T, mode="r", pivoting=True)[1][rank:]]
    return np.setdiff1d(np.arange(len(basis)), left)
