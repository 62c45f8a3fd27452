"""Jumps and kinks of a function of digits: whether an iterate has them right, and where they are.

A step on 2³⁰ points that is misplaced by one entry has an error of 4e-5, which no sample sees.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchlr.linalg.arrays import Array, Indices, to_numpy
from torchlr.linalg.streams import Stream
from torchlr.linalg.truncation import Truncation, roundoff
from torchlr.models.grid_functions import GridFunction
from torchlr.models.on_digits import OnDigits
from torchlr.sampling.axes import Axis, seams
from torchlr.tensors import ordering
from torchlr.tensors.interface import LowRankTensor

_NEGLIGIBLE = 0.1  # An error of this share of the tolerance is not followed up.
_PROBES = 4  # The most probes of an axis, for each unit of rank and each digit.
# A bisection ends after this many halvings in which the iterate has followed the function's bends.
_PATIENCE = 3


class Misses(NamedTuple):
    """What samples have not seen: a relative `error`, near these `indices`, the worst first."""

    error: float
    indices: Indices


class Jumps:
    """Compares an iterate `x` with the function along the axes that its modes may be digits of.

    Args:
        norm: the function's root mean square, or 0 if only zeros were seen.
    """

    def __init__(
        self, function: GridFunction, x: LowRankTensor, rtol: float, norm: float, stream: Stream
    ) -> None:
        self._function, self._x, self._norm = function, x, norm
        self._rtol, self._axes = max(rtol, roundoff(function._dtype)), axes_of(function)
        self._random, self._rank = stream.generator(), x._max_rank()

    def missed(self, centres: Indices, samples: int) -> Misses:
        """Check the entries beside the iterate's jumps and at the ends, and measure the error
        around those that are wrong.

        If a jump is misplaced, one of its two sides is wrong. `centres` are entries where x is
        large, and so many `samples` have measured all errors that are widespread.
        """
        square, found, sizes = 0.0, [centres[:0]], [np.zeros(0)]
        for axis, probes in self._probes(centres):
            probes = probes[: self._function.remaining // 2]
            errors = _lengths(self._at(probes)[1])
            if errors.any() and not self._norm:
                return Misses(1.0, probes[errors > 0])
            errors /= self._norm or 1.0
            reach = max(axis.size // samples, 1)
            ranked = np.argsort(-errors)[: (errors > self._rtol * math.sqrt(samples) / 4).sum()]
            if wrong := self._apart(axis, probes, ranked, reach):
                exact = float(errors**2 @ self._function.measure.probability(probes))
                square += max(exact, self._around(axis, probes[wrong], errors.max(), reach))
                found.append(probes[wrong])
                sizes.append(errors[wrong])
        return Misses(math.sqrt(square), np.vstack(found)[np.argsort(-np.concatenate(sizes))])

    def located(self, suspects: Indices) -> Indices:
        """The entries beside the jumps and kinks that make the iterate wrong at the `suspects`.

        If the first leads to none, the function is taken to be smooth.
        """
        brackets = self._brackets(suspects[: 2 * self._rank + 2])
        found = self._bisected(next(brackets, []))
        if len(found):
            found = np.vstack([found, self._bisected([b for more in brackets for b in more])])
        return np.unique(found, axis=0)

    def _probes(self, centres: Indices) -> Iterator[tuple[Axis, Indices]]:
        tensors = [self._x, *self._function._guides()]
        trains = [(x, cores) for x in tensors if (cores := self._scalar_cores(x))]
        for axis in self._axes:
            found = [axis.moved(centres[0], np.array([0, axis.size - 1]))]
            for x, cores in trains:
                most = _PROBES * x._max_rank() * len(axis.modes)
                found.append(seams(cores, axis, centres, self._rtol)[:most])
            yield axis, np.unique(np.vstack(found), axis=0)

    def _scalar_cores(self, x: LowRankTensor) -> list[NDArray[Any]]:
        """The train of a random sum of the outputs. It is empty if a tree mixes the digits up."""
        vector = self._function.vector
        if not ordering.is_sorted(ordering.leaf_order(x, vector)):
            return []
        cores = list(map(to_numpy, x._to_cores(Truncation())))
        if vector:
            mixed = self._random.standard_normal(cores[0].shape[1]) @ cores[0]
            cores[:2] = [np.tensordot(mixed, cores[1], 1)]
        return cores

    def _apart(self, axis: Axis, probes: Indices, ranked: Indices, reach: int) -> list[int]:
        """The first of the `ranked` probes, without those within reach of an earlier one."""
        positions, chosen = axis.positions(probes), list[int]()
        for k in ranked.tolist():
            if (
                len(chosen) < self._rank + 2
                and (abs(positions[chosen] - positions[k]) > reach).all()
            ):
                chosen.append(k)
        return chosen

    def _around(self, axis: Axis, wrong: Indices, largest: float, reach: int) -> float:
        """The squared error within `reach` of some entries along an axis.

        It is sampled once in each shell around them, and the shells double in width. So an error
        that begins at the entry is measured to a factor of two, however far it extends.
        """
        least = max(1, int(axis.size * (_NEGLIGIBLE * self._rtol / largest) ** 2))
        radii = least << np.arange(((reach - 1) // least).bit_length() + 1)
        edges = axis.positions(wrong)[:, None] + np.concatenate([1 - radii[::-1], radii])
        edges = edges.clip(0, axis.size)
        starts, widths = edges[:, :-1].ravel(), np.diff(edges).ravel()
        kept = np.flatnonzero(widths)[: self._function.remaining // 2]
        uniforms = self._random.random((len(kept), len(self._function.shape)))
        others = self._function.measure.quantiles(uniforms)
        positions = starts[kept] + self._random.integers(widths[kept])
        errors = _lengths(self._at(axis.moved(others, positions))[1]) / self._norm
        return float(errors**2 @ widths[kept]) / axis.size

    def _brackets(self, suspects: Indices) -> Iterator[list["_Bracket"]]:
        """For each suspect, the stretches before and after it where the error bends most.

        A suspect is left out if the error extends to it from an earlier one.
        """
        while len(suspects):
            suspect, suspects = suspects[0], suspects[1:]
            if 4 * sum(len(axis.steps()) for axis in self._axes) >= self._function.remaining:
                return
            lines = [self._line(axis, suspect) for axis in self._axes]
            # If the digits may run either way, they run as the error varies least.
            lines = lines if lines[0].axis.known else [min(lines, key=_Line.variation)]
            for line in lines:
                suspects = suspects[~line.is_wrong_at(suspects)]
            yield [bracket for line in lines for bracket in line.brackets()]

    def _line(self, axis: Axis, index: Indices) -> "_Line":
        steps = np.concatenate([-axis.steps(), [0, -axis.size, axis.size], axis.steps()])
        positions = np.unique((axis.positions(index) + steps).clip(0, axis.size - 1))
        return _Line(axis, index, positions, self._at(axis.moved(index, positions)))

    def _bisected(self, brackets: Sequence["_Bracket"]) -> Indices:
        """Halve all brackets in step, and return the entries at which they close in on a jump."""
        floor = _NEGLIGIBLE * self._rtol * self._norm
        active = list(brackets)
        while active := [bracket for bracket in active if bracket.is_open(floor)]:
            if 4 * len(active) > self._function.remaining:
                break
            values = self._at(np.vstack([bracket.quarters() for bracket in active]))
            for k, bracket in enumerate(active):
                bracket.narrow(values[:, 2 * k : 2 * k + 2])
        none = np.zeros((0, len(self._function.shape)), np.int64)
        return np.vstack([none, *(b.found for b in brackets if b.found is not None)])

    def _at(self, indices: Indices) -> NDArray[Any]:
        """2 × N × q: the function's values, and the iterate's errors."""
        if not len(indices):
            return np.zeros((2, 0, self._function.outputs))
        at, exact = torch.from_numpy(indices), to_numpy(self._function.at(indices))
        found = self._x._fibres(at) if self._function.vector else self._x._entries(at)[:, None]
        return np.stack([exact, to_numpy(found) - exact])


def axes_of(function: GridFunction) -> list[Axis]:
    """The modes that were split into digits. If there are none, the caller's modes may be digits,
    in either order, unless they are parameters or have weights."""
    shape = function.shape
    if isinstance(function, OnDigits):
        return [Axis(group, shape, known=True) for group in function.groups if len(group) > 1]
    if not function._may_be_digits or function._weights or len(shape) < 2:
        return []
    modes = range(len(shape))
    return [Axis(order, shape, known=False) for order in (modes, modes[::-1])]


class _Line(NamedTuple):
    """The values and errors at `positions` along an axis, ever farther from a wrong `origin`."""

    axis: Axis
    origin: Indices
    positions: Indices
    values: NDArray[Any]

    @property
    def middle(self) -> int:
        return int(np.searchsorted(self.positions, self.axis.positions(self.origin)))

    def variation(self) -> float:
        return float(_lengths(np.diff(self.values[1], axis=0)).sum())

    def is_wrong_at(self, indices: Indices) -> NDArray[np.bool_]:
        """Whether they lie in the stretch around the origin in which the error stays large."""
        errors, middle = _lengths(self.values[1]), self.middle
        right = self.positions[errors < errors[middle] / 16]
        own, others = self.positions[middle], self.axis.positions(indices)
        low = right[right < own].max(initial=-1)
        high = right[right > own].min(initial=self.axis.size)
        spans_axis = low < 0 and high == self.axis.size
        return np.asarray((low < others) & (others < high) & (not spans_axis))

    def brackets(self) -> list["_Bracket"]:
        if len(self.positions) < 3:
            return []
        triples = np.arange(len(self.positions) - 2)[:, None] + np.arange(3)
        bends = _bends(self.positions[triples], self.values[:, triples]).min(0)
        sides = (
            np.flatnonzero(side)
            for side in (triples[:, 0] < self.middle, triples[:, 2] > self.middle)
        )
        best = sorted({int(side[bends[side].argmax()]) for side in sides if len(side)})
        return [_Bracket(self, triples[k]) for k in best]


class _Bracket:
    """Three positions on a line, between which both the function and the error bend.

    Halving shrinks a smooth bend fourfold, a kink's twofold, and a jump's not at all. What bends
    only the error is the iterate's own, and what bends only the function is no fault.

    Attributes:
        found: the last entries at which the iterate lacked most of the function's bend.
    """

    def __init__(self, line: _Line, places: Indices) -> None:
        self._axis, self._origin = line.axis, line.origin
        self._positions, self._values = line.positions[places], line.values[:, places]
        self._bend, self._share, self._idle = math.inf, 0.0, 0
        self.found: Indices | None = None

    def is_open(self, floor: float) -> bool:
        return self._bend > floor and self._idle < _PATIENCE

    def quarters(self) -> Indices:
        self._added = self._axis.between(self._positions[:2], self._positions[1:])
        return self._axis.moved(self._origin, self._added)

    def narrow(self, values: NDArray[Any]) -> None:
        """Keep the half that bends most, given the values at the `quarters`."""
        positions, places = np.unique(np.append(self._positions, self._added), return_index=True)
        values = np.concatenate([self._values, values], axis=1)[:, places]
        halves = np.arange(len(positions) - 2)[:, None] + np.arange(3)
        bends = _bends(positions[halves], values[:, halves])
        best = bends.min(0).argmax()
        self._positions, self._values = positions[halves[best]], values[:, halves[best]]
        self._bend = bends[:, best].min()
        share = self._bend / (bends[0, best] or 1.0)
        if share > 1 / 2:
            self.found = self._axis.moved(self._origin, self._positions)
        self._idle = 0 if share > min(1 / 2, 2 * self._share) else self._idle + 1
        self._share = max(self._share, share) if self._idle else share
        if len(halves) == 1:
            self._bend = 0.0


def _bends(positions: Indices, values: NDArray[Any]) -> Array:
    """For N triples, how far the middle one of 2 × N × 3 × q values is from the others' chord."""
    gaps = np.diff(positions)
    weights = (gaps[:, 0] / gaps.sum(1))[:, None]
    return _lengths(values[:, :, 1] - (1 - weights) * values[:, :, 0] - weights * values[:, :, 2])


def _lengths(values: NDArray[Any]) -> Array:
    """The norms along the last axis, whose squares may be out of range."""
    return np.asarray(np.hypot.reduce(np.abs(values), axis=-1))
