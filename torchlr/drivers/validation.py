"""The error of a tensor, measured on fresh entries."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torchlr.drivers.jumps import Jumps, axes_of
from torchlr.linalg.arrays import Array, Indices, double, to_numpy
from torchlr.linalg.streams import Stream
from torchlr.models.grid_functions import GridFunction
from torchlr.sampling.check import Check, sequential_check
from torchlr.sampling.grids import GridSampler
from torchlr.tensors.extremes import trough
from torchlr.tensors.interface import LowRankTensor

# If an iterate is wrong at only a few entries, later checks take enough samples to meet this many
# of them. Fewer would save runs, and let a cross that is still wrong there pass by luck.
_WRONG_ENTRIES = 100
# A cross that has evaluated this share of the grid has met fine detail, and may have missed a few
# entries of it. It is then also checked on all known entries, which costs time but no runs.
_DENSE_SHARE = 1 / 16
# If this relative error in the heaviest entry alone would break the tolerance, a check that passes
# also searches around the peaks and the worst samples.
_ENTRY_ERROR = 0.01
_STARTS = 4  # That search starts from the highest peaks and this many of the worst samples.
_REACH = 6  # It looks this many indices to either side along each mode.
_MOST_SEARCHED, _ROUNDS = 2**14, 16
# An error is spiky if this many samples make up this share of its square.
_FEW_SAMPLES, _MOST_OF_IT = 4, 0.8
_BATCH = 4096  # The most entries that are evaluated at once.
_LARGEST_RATIO = 1e100  # A larger relative error counts as this, so that its square is finite.


class Validation(NamedTuple):
    error: float
    """The relative error, in the norm of the measure."""
    bound: float
    """What the error is unlikely to exceed, as in a `Check`."""
    worst: Indices
    """The points, from the worst to the best."""
    only_zeros: bool
    needed: int = 0
    """If x is wrong at a few entries and exact at the rest: the samples that later checks need."""
    spiky: bool = False
    """Whether a few samples make up the error, so that it may be far larger or smaller."""
    jumps: Indices | None = None
    """The entries beside jumps and kinks that x lacks, if any were found."""


def validate(
    function: GridFunction, x: LowRankTensor, rtol: float, count: int, stream: Stream
) -> Validation:
    """Measure the error on `count` fresh samples: on fewer if it fails, on more if it is close."""
    x = x.to("cpu", double(x.dtype))
    if math.prod(function.shape) <= count:
        return _on_all_entries(function, x)
    entries = _Entries(function, x, stream, peaks=1 + min(count // 32, 15))
    first, most = max(32, min(count // 4, 256)), min(2 * count, function.remaining // 2)
    check = sequential_check(entries, rtol, first=first, least=count, most=max(count, most))
    sampled = check.terms[len(entries.peaks) :]
    wrong = int((sampled > 1e-12 * sampled.max()).sum())
    needed = _WRONG_ENTRIES * len(sampled) // wrong if 0 < wrong < len(sampled) / 4 else 0
    found = Validation(
        check.value,
        check.bound,
        entries.indices[np.argsort(-check.terms)],
        only_zeros=not (entries.norm or check.value),
        needed=needed if check.value > rtol else 0,
        spiky=bool(np.sort(sampled)[-_FEW_SAMPLES:].sum() > _MOST_OF_IT * sampled.sum()),
    )
    if axes_of(function) and math.isfinite(rtol):
        found = _with_jumps(
            found, Jumps(function, x, rtol, entries.norm, stream.spawn()), entries, rtol
        )
    if found.only_zeros or not entries.norm:
        return found
    dense = function._remembers and function._used / math.prod(function.shape) > _DENSE_SHARE
    if found.bound <= rtol < _ENTRY_ERROR * math.sqrt(entries.heaviest):
        highest = (points[:1] for points in entries.likeliest)
        # A root or a modulus is singular where it is least, and no law of large values looks there.
        lowest = [] if function.vector or x.dtype.is_complex else [trough(x, found.worst[0])]
        starts = np.vstack(
            [*highest, *lowest, found.worst[:_STARTS], *entries.likeliest, found.worst]
        )
        allowed = max(count, function._used // (2 if dense else 8))
        near, misses = _searched(function, x, starts, allowed)
        hidden = entries.relative(misses)
        error, bound = math.hypot(found.error, hidden), math.hypot(found.bound, hidden)
        worst = near[np.argsort(-misses)] if hidden > error / 2 else found.worst
        found = found._replace(error=error, bound=bound, worst=worst)
    if not dense or found.bound > rtol:
        return found
    if math.prod(function.shape) - function._used <= min(function._used // 2, function.remaining):
        return _on_all_entries(function, x)  # Any error lies in the few unseen entries.
    known = function._known()
    misses, _ = _norms(function, x, known, function.measure.probability(known))
    if (least := entries.relative(misses)) > rtol:
        return found._replace(error=least, bound=least, worst=known[np.argsort(-misses)])
    return found


def _with_jumps(found: Validation, jumps: Jumps, entries: "_Entries", rtol: float) -> Validation:
    """Add the error beside the jumps of x. If x fails at only a few places, look for the cause."""
    suspects = found.worst if found.needed or found.spiky else found.worst[:0]
    if found.bound <= rtol:
        error, suspects = jumps.missed(entries.centres(), len(entries.indices))
        found = found._replace(
            error=math.hypot(found.error, error),
            bound=math.hypot(found.bound, math.sqrt(2) * error),
            worst=np.vstack([suspects, found.worst]) if error > found.error else found.worst,
            only_zeros=found.only_zeros and not error,
            spiky=found.spiky and error < found.error,
        )
    if found.bound > rtol and len(located := jumps.located(suspects)):
        return found._replace(jumps=located, needed=0, spiky=False)
    return found


class _Entries:
    """Fresh entries, drawn where x is largest and where its finest detail is.

    The highest peaks are always among them. Each has its exact probability as its weight, and
    samples that hit a peak get none.

    Attributes:
        likeliest: the peaks of x and of its detail.
        norm: the function's root mean square.
        heaviest: the largest share of its square that a peak has.
    """

    def __init__(
        self, function: GridFunction, x: LowRankTensor, stream: Stream, peaks: int
    ) -> None:
        measure, laws = function.measure, function.measure.laws(x)
        self._function, self._x, self._sampler = function, x, GridSampler(measure, laws, stream)
        self.likeliest = [law.likeliest(peaks) for law in laws]
        anywhere = self._sampler.stream().draw(1)[0]  # A tensor of zeros has no peak.
        self.indices = self.peaks = np.unique(np.vstack([anywhere, *self.likeliest]), axis=0)
        self._norms = _norms(function, x, self.peaks, measure.probability(self.peaks))

    def __call__(self, count: int) -> Check:
        certain = len(self.peaks)
        while missing := certain + count - len(self.indices):
            indices, weights = self._sampler.draw(min(missing, _BATCH))
            weights[(indices[:, None] == self.peaks).all(2).any(1)] = 0
            added = _norms(self._function, self._x, indices, weights)
            self.indices = np.vstack([self.indices, indices])
            self._norms = np.hstack([self._norms, added])
        squares, unit = _squares(self._norms)
        errors, sizes = squares / np.repeat([1, count], [certain, count])
        self.norm = unit * math.sqrt(sizes.sum())
        self.heaviest = sizes[:certain].max() / (sizes.sum() or 1.0)
        return Check.of(errors, sizes, certain)

    def centres(self) -> Indices:
        """A few entries at which the function is large: a peak, and samples."""
        sampled = np.argsort(-self._norms[1, len(self.peaks) :])[:_STARTS] + len(self.peaks)
        return self.indices[[*sampled, self._norms[1, : len(self.peaks)].argmax()]]

    def relative(self, misses: Array) -> float:
        """The relative error that these weighted errors make up."""
        return float(np.hypot.reduce(misses, initial=0)) / self.norm


def _on_all_entries(function: GridFunction, x: LowRankTensor) -> Validation:
    indices, weights = function.measure.enumerate(len(function.shape))
    (errors, sizes), _ = _squares(_norms(function, x, indices, weights))
    check = Check.of(errors, sizes, certain=len(indices))
    return Validation(check.value, check.bound, indices[np.argsort(-check.terms)], False)


def _searched(
    function: GridFunction, x: LowRankTensor, starts: Indices, count: int
) -> tuple[Indices, Array]:
    """Search for large errors along the modes, from the starts and the worst entries so far.

    Return about `count` entries, and the weighted error of each. Sampling would miss a few entries
    that are far off.
    """
    order, count = len(function.shape), min(count, function.remaining // 2, _MOST_SEARCHED)
    steps = np.kron(np.eye(order, dtype=np.int64), np.arange(-_REACH, _REACH + 1)[:, None])
    # Each round searches from this many starts, and from as many of the worst entries.
    width = max(1, count // (_ROUNDS * len(steps)))
    found, misses, seen = starts[:0], np.zeros(0), set[bytes]()
    for first in range(0, len(starts), width):
        centres = np.vstack([starts[first : first + width], found[np.argsort(-misses)[:width]]])
        lines = (centres[:, None] + steps).reshape(-1, order).clip(0, np.array(function.shape) - 1)
        new = [row for row in np.unique(lines, axis=0) if row.tobytes() not in seen]
        if len(indices := np.array(new[: count - len(found)])):
            seen.update(row.tobytes() for row in indices)
            errors, _ = _norms(function, x, indices, function.measure.probability(indices))
            found, misses = np.vstack([found, indices]), np.append(misses, errors)
        if len(found) >= count:
            break
    return found, misses


def _norms(function: GridFunction, x: LowRankTensor, indices: Indices, weights: Array) -> Array:
    """2 × N: the norms of the errors and of the values, times the roots of the weights."""
    at, exact = torch.from_numpy(indices), to_numpy(function.at(indices))
    found = to_numpy(x._fibres(at) if function.vector else x._entries(at)[:, None])
    both = np.stack([found - exact, exact]) * np.sqrt(weights)[:, None]
    scales = np.abs(both).max((1, 2), keepdims=True)
    scales[scales == 0] = 1
    return np.asarray(np.linalg.norm(both / scales, axis=2) * scales[:, 0])


def _squares(norms: Array) -> tuple[Array, float]:
    """Return the squares of `_norms`, in a unit in which they stay in range, and that unit."""
    unit = float(norms[1].max() or norms[0].max() or 1.0)
    return np.square(np.minimum(norms, _LARGEST_RATIO * unit) / unit), unit
