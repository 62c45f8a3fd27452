"""The error of a tensor, measured on fresh entries."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, Indices, to_numpy
from torchlr.linalg.factors import Diagonal
from torchlr.linalg.truncation import Truncation
from torchlr.solvers.cross.measure import Measure
from torchlr.solvers.cross.sources import Source
from torchlr.solving.sampling import SobolPoints
from torchlr.tensors.interface import LowRankTensor


class Check(NamedTuple):
    error: float
    """Relative, in the norm of the measure."""
    bound: float
    """The error with two standard errors added to its square."""
    worst: Indices
    """The points, from the worst to the best."""
    only_zeros: bool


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

    indices, weights = measure.around(
        _guides(x, source, measure), SobolPoints(order + 1, *keys), count
    )
    for size in (min(count, max(32, count // 4)), count):
        errors, sizes = _squares(source, x, indices[:size], weights[:size])
        error = _relative(errors.mean(), sizes.mean())
        if error > 2 * rtol:
            break
    bound = _relative(errors.mean() + 2 * errors.std() / math.sqrt(size), sizes.mean())
    return Check(error, bound, indices[np.argsort(-errors)], not (sizes.any() or errors.any()))


def _guides(x: LowRankTensor, source: Source, measure: Measure) -> list[list[Tensor]]:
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
    return [cores for cores in trains if all(core.any() for core in cores)]


def _squares(
    source: Source, x: LowRankTensor, indices: Indices, weights: Array
) -> tuple[Array, Array]:
    """The weighted squares of the errors and of the values, on a common scale."""
    at, exact = torch.from_numpy(indices), to_numpy(source.at(indices))
    found = to_numpy(x._fibres(at) if source.vector else x._entries(at)[:, None])
    both = np.stack([found - exact, exact]) * np.sqrt(weights)[:, None]
    errors, sizes = np.square(both / (np.abs(both).max() or 1.0)).sum(2)
    return errors, sizes


def _relative(error: float, size: float) -> float:
    return math.sqrt(error / size) if size else math.inf if error else 0.0
