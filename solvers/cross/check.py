"""The error of a tensor, measured on fresh entries."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from torchlr.linalg.arrays import Array, Indices, to_numpy
from torchlr.linalg.factors import Diagonal
from torchlr.linalg.truncation import Truncation
from torchlr.solvers.cross.measure import Measure
from torchlr.solvers.cross.sources import Source
from torchlr.solving.sampling import SobolPoints, SquareLaw
from torchlr.tensors.interface import LowRankTensor

_WITNESSES = 100


class Check(NamedTuple):
    error: float
    """Relative, in the norm of the measure."""
    bound: float
    """The error with two standard errors added to its square."""
    worst: Indices
    """The points, from the worst to the best."""
    only_zeros: bool
    needed: int = 0
    """If x is wrong at a few entries and exact at the rest: the samples that later checks need."""


def check(
    source: Source, measure: Measure, x: LowRankTensor, rtol: float, count: int, *keys: int
) -> Check:
    """On `count` samples that no choice of x has seen, or on a few if they show a clear failure."""
    order, x = len(source.shape), x.to("cpu", torch.float64)
    if math.prod(source.shape) <= count:
        indices, weights = measure.enumerate(order)
        errors, sizes = _squares(source, x, indices, weights)
        error = _relative(errors.mean(), sizes.mean())
        return Check(error, error, indices[np.argsort(-errors)], False)

    laws = guides(x, source, measure)
    points = SobolPoints(order + 1, *keys)
    samples, weights = measure.around(laws, points, min(count, max(32, min(count // 4, 256))))
    # The highest peaks are not left to chance. Each counts for itself, and no sample counts for it.
    found = [law.likeliest(1 + min(count // 32, 15)) for law in laws]
    peaks = np.unique(np.vstack([samples[:1], *found]), axis=0)
    indices, (errors, sizes) = peaks, _squares(source, x, peaks, measure.probability(peaks))
    while True:
        weights[(samples[:, None] == peaks).all(2).any(1)] = 0
        indices = np.vstack([indices, samples])
        added = _squares(source, x, samples, weights)
        errors, sizes = np.append(errors, added[0]), np.append(sizes, added[1])
        size = len(indices) - len(peaks)
        shares = np.where(np.arange(len(indices)) < len(peaks), 1, 1 / size)
        error = _relative(errors @ shares, sizes @ shares)
        if error > 2 * rtol or size >= count:
            break
        samples, weights = measure.around(laws, points, min(count - size, 4096))
    sampled = errors[len(peaks) :]
    bound = _relative(errors @ shares + 2 * sampled.std() / math.sqrt(size), sizes @ shares)
    wrong = int((sampled > 1e-12 * sampled.max()).sum())
    needed = _WITNESSES * size // wrong if error > rtol and 0 < wrong < size / 4 else 0
    only_zeros = not (sizes.any() or errors.any())
    return Check(error, bound, indices[np.argsort(-errors * shares)], only_zeros, needed)


def guides(x: LowRankTensor, source: Source, measure: Measure) -> list[SquareLaw]:
    """Where to look besides: at the peaks of x, and at those of its finest detail.

    What a low-rank tensor misses is largest where its last singular vectors are, which is often a
    part of the grid too small for plain samples to meet.
    """
    roots = {mode: Diagonal(root) for mode, root in enumerate(measure.roots, start=source.vector)}
    train = x._train()._map(roots)
    found = [train]
    if (rank := train._max_rank()) > 1:
        coarse = train._round(Truncation(max_rank=rank - 1 - rank // 8))
        found.append((train - coarse)._round(Truncation(0.1)))
    first = [] if source.vector else [torch.ones(1, 1, 1, dtype=torch.float64)]
    trains = [[*first, *guide._to_cores(Truncation())] for guide in found]
    return [SquareLaw(cores) for cores in trains if all(core.any() for core in cores)]


def _squares(
    source: Source, x: LowRankTensor, indices: Indices, weights: Array
) -> tuple[Array, Array]:
    """The weighted squares of the errors and of the values, in the widest range of exponents."""
    at, exact = torch.from_numpy(indices), to_numpy(source.at(indices))
    found = to_numpy(x._fibres(at) if source.vector else x._entries(at)[:, None])
    both = np.stack([found - exact, exact]) * np.sqrt(weights)[:, None]
    scale = np.abs(both).max() or 1.0
    errors, sizes = np.square(both / scale).sum(2) * np.longdouble(scale) ** 2
    return errors, sizes


def _relative(error: Any, size: Any) -> float:
    return math.sqrt(error / size) if size else math.inf if error else 0.0
