"""The error of a tensor, measured on fresh entries."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from torchlr.linalg.arrays import Array, Indices, to_numpy
from torchlr.linalg.sobol import SobolPoints, standard_error
from torchlr.models.grid_functions import GridFunction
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
_FEW_SAMPLES, _MOST_OF_IT = 4, 0.8


class Validation(NamedTuple):
    error: float
    """The relative error, in the norm of the measure."""
    bound: float
    """The error with two standard errors added to its square."""
    worst: Indices
    """The points, from the worst to the best."""
    only_zeros: bool
    needed: int = 0
    """If x is wrong at a few entries and exact at the rest: the samples that later checks need."""
    spiky: bool = False
    """Whether a few samples make up the error, so that it may be far larger or smaller."""


def validate(
    function: GridFunction, x: LowRankTensor, rtol: float, count: int, *keys: int
) -> Validation:
    """Measure the error on `count` fresh samples, or on fewer if they show a clear failure."""
    measure = function.measure
    order, x = len(function.shape), x.to("cpu", torch.float64)
    if math.prod(function.shape) <= count:
        return _on_all_entries(function, x)

    laws = measure.laws(x)
    points = SobolPoints(order + 1, *keys)
    samples, weights = measure.around(laws, points, min(count, max(32, min(count // 4, 256))))
    # The highest peaks are always checked. Each has its exact probability as its weight, and
    # samples that hit a peak get none.
    found = [law.likeliest(1 + min(count // 32, 15)) for law in laws]
    peaks = np.unique(np.vstack([samples[:1], *found]), axis=0)
    indices, (errors, sizes) = peaks, _squares(function, x, peaks, measure.probability(peaks))
    while True:
        weights[(samples[:, None] == peaks).all(2).any(1)] = 0
        indices = np.vstack([indices, samples])
        added = _squares(function, x, samples, weights)
        errors, sizes = np.append(errors, added[0]), np.append(sizes, added[1])
        size = len(indices) - len(peaks)
        shares = np.where(np.arange(len(indices)) < len(peaks), 1, 1 / size)
        error = _relative(errors @ shares, sizes @ shares)
        if error > 2 * rtol or size >= count:
            break
        samples, weights = measure.around(laws, points, min(count - size, 4096))
    sampled = errors[len(peaks) :]
    largest = sampled.max() or 1.0
    spread = largest * float(standard_error(torch.from_numpy((sampled / largest).astype(float))))
    bound = _relative(errors @ shares + 2 * spread, sizes @ shares)
    wrong = int((sampled > 1e-12 * sampled.max()).sum())
    needed = _WRONG_ENTRIES * size // wrong if error > rtol and 0 < wrong < size / 4 else 0
    only_zeros = not (sizes.any() or errors.any())
    worst = indices[np.argsort(-errors * shares)]
    dense = function._remembers and function._used / math.prod(function.shape) > _DENSE_SHARE
    heaviest = sizes[: len(peaks)].max() / (sizes @ shares or 1.0)
    if bound <= rtol < _ENTRY_ERROR * math.sqrt(heaviest):
        starts = np.vstack([*(points[:1] for points in found), worst[:_STARTS], *found, worst])
        near, misses = _searched(
            function, x, starts, max(count, function._used // (2 if dense else 8))
        )
        hidden = _relative(misses.sum(), sizes @ shares)
        error, bound = math.hypot(error, hidden), math.hypot(bound, hidden)
        worst = near[np.argsort(-misses)] if hidden > error / 2 else worst
    unseen = math.prod(function.shape) - function._used
    few_left = unseen <= min(function._used // 2, function.remaining)
    if dense and bound <= rtol and few_left and not only_zeros:
        return _on_all_entries(function, x)  # Any error lies in the few unseen entries.
    if dense and bound <= rtol:
        known = function._known()
        misses, _ = _squares(function, x, known, measure.probability(known))
        if (least := _relative(misses.sum(), sizes @ shares)) > rtol:
            error, bound, worst = least, least, known[np.argsort(-misses)]
    spiky = bool(np.sort(sampled)[-_FEW_SAMPLES:].sum() > _MOST_OF_IT * sampled.sum())
    return Validation(error, bound, worst, only_zeros, needed, spiky)


def _on_all_entries(function: GridFunction, x: LowRankTensor) -> Validation:
    indices, weights = function.measure.enumerate(len(function.shape))
    errors, sizes = _squares(function, x, indices, weights)
    error = _relative(errors.mean(), sizes.mean())
    return Validation(error, error, indices[np.argsort(-errors)], False)


def _searched(
    function: GridFunction, x: LowRankTensor, starts: Indices, count: int
) -> tuple[Indices, Array]:
    """Search for large errors along the modes, from the starts and the worst entries so far.

    Return about `count` entries, and what each adds to the squared error. Sampling would miss a few
    entries that are far off.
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
            squares, _ = _squares(function, x, indices, function.measure.probability(indices))
            found, misses = np.vstack([found, indices]), np.append(misses, squares)
        if len(found) >= count:
            break
    return found, misses


def _squares(
    function: GridFunction, x: LowRankTensor, indices: Indices, weights: Array
) -> tuple[Array, Array]:
    """Return the weighted squared errors and values, as long doubles so that none overflows."""
    at, exact = torch.from_numpy(indices), to_numpy(function.at(indices))
    found = to_numpy(x._fibres(at) if function.vector else x._entries(at)[:, None])
    both = np.stack([found - exact, exact]) * np.sqrt(weights)[:, None]
    scale = np.abs(both).max() or 1.0
    errors, sizes = np.square(both / scale).sum(2) * np.longdouble(scale) ** 2
    return errors, sizes


def _relative(error: Any, size: Any) -> float:
    return math.sqrt(error / size) if size else math.inf if error else 0.0
