"""The largest and smallest entries of a tensor."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import Indices
from torchlr.linalg.beam_search import lowest_paths
from torchlr.linalg.cores import advance, flip, interface
from torchlr.linalg.square_law import SquareLaw
from torchlr.linalg.streams import SobolPoints
from torchlr.linalg.truncation import Truncation
from torchlr.tensors.interface import LowRankTensor, check_tensor
from torchlr.tensors.ordering import as_train

ENUMERATED = 2**24
"""A tensor with up to this many entries is searched exhaustively."""

# More starts and sweeps make a search slower, and less likely to miss the extreme.
_STARTS, _SAMPLES, _SWEEPS = 128, 512, 8
_CHUNK_ENTRIES = 2**22  # Bounds the memory of one step of the search.


class Extreme(NamedTuple):
    """An entry and its index. If not `exact`, it is the best that a search found."""

    value: float
    index: tuple[int, ...]  # type: ignore[assignment]
    exact: bool


def smallest(x: LowRankTensor, *, seed: int = 0) -> Extreme:
    """Find the smallest entry: exactly for up to 2²⁴ entries or for rank 1, and else by a search.

    The search improves one index at a time. It starts from random entries, from those where the
    tensor is far from its mean, and from those that a beam search finds. The latter is exact for a
    sum of functions of neighbouring indices, if no mode is larger than 128.

    Args:
        x: a tensor in any format.
        seed: fixes the random numbers. No global generator is used.

    Returns:
        Its `value`, its `index`, and whether that is `exact` or only the best that a search found.

    >>> lr.smallest(lr.from_factors([[1.0, -2.0], [3.0, 4.0, 0.5]]))
    Extreme(value=-8.0, index=(1, 1), exact=True)
    """
    truncation = Truncation(seed=seed)
    train, own_indices = as_train(check_tensor("x", x).detach().to("cpu", torch.float64))
    cores, exact = train._to_cores(truncation), True
    if train._max_rank() == 1:
        index = _of_rank_one(cores)
    elif x.numel() <= ENUMERATED:
        index = np.array(np.unravel_index(int(train._to_dense().argmin()), train.shape))
    else:
        index, exact = _search(train, seed), False
    index = own_indices(index[None])[0]
    return Extreme(float(x.detach().entries(index[None])[0]), tuple(index.tolist()), exact)


def largest(x: LowRankTensor, *, seed: int = 0) -> Extreme:
    """Find the largest entry, in the way that `smallest` finds the smallest.

    Args:
        x: a tensor in any format.
        seed: fixes the random numbers. No global generator is used.

    Returns:
        Its `value`, its `index`, and whether that is `exact` or only the best that a search found.
    """
    found = smallest(-check_tensor("x", x), seed=seed)
    return found._replace(value=-found.value)


def smallest_by_row(x: LowRankTensor, seed: int) -> tuple[Tensor, bool]:
    """Find the least entry for each index of mode 0.

    Args:
        x: a tensor.
        seed: fixes the random numbers.

    Returns:
        The vector of those, and whether all entries were looked at. If not, they come from a
        search.
    """
    train = x.detach().to("cpu", torch.float64)._train()
    first, *cores = train._to_cores(Truncation())
    if x.numel() <= ENUMERATED:
        return train._to_dense().reshape(x.shape[0], -1).amin(1), True
    if not cores:
        return first[0, :, 0], True
    points = SobolPoints(len(cores), seed, "rows").draw(_SAMPLES)
    # Move half the samples to corners of the grid, where extremes often lie.
    points[::2] = points[::2].round().clip(max=0.999999)
    samples = torch.from_numpy((points * x.shape[1:]).astype(np.int64))
    least = first.new_full(x.shape[:1], math.inf)
    # Search twice, since the minimiser of one row is a good start for its neighbours.
    for _ in range(2):
        right = interface(flip(cores), samples.flip(1), first)
        chunks = first[0].split(_CHUNK_ENTRIES // len(samples))
        # Few rows share few minimisers, so each needs more starts of its own.
        count = min(max(2, _SAMPLES // len(least)), len(right))
        lowest = [(rows @ right.T).topk(count, largest=False).indices for rows in chunks]
        starts = samples[torch.cat(lowest)].flatten(0, 1)
        values, found = _descend(first[0].repeat_interleave(count, dim=0), cores, starts)
        least = least.minimum(values.reshape(len(least), -1).amin(1))
        samples = found.unique(dim=0)
        samples = samples[:: math.ceil(len(samples) / 8 / _SAMPLES)]
    return least, False


def trough(x: LowRankTensor, start: Indices) -> Indices:
    """Descend from one index to a local minimum."""
    cores = x._train()._to_cores(Truncation())
    return _descend(cores[0].new_ones(1, 1), cores, torch.from_numpy(start[None]))[1][0].numpy()


def _search(train: LowRankTensor, seed: int) -> Indices:
    cores = train._to_cores(Truncation())
    one = torch.ones(1, 1, 1, dtype=torch.float64, device="cpu")
    mean = train.contract({k: np.full(n, 1 / n) for k, n in enumerate(train.shape)})
    centred = (train - mean)._round(Truncation())
    law = SquareLaw([one, *centred._round(Truncation(1e-3))._to_cores(Truncation())])
    exact = centred._to_cores(Truncation())
    beams = [lowest_paths(exact, _STARTS), lowest_paths(flip(exact), _STARTS)[:, ::-1]]
    points = SobolPoints(train.ndim, seed, "starts").draw(_STARTS)
    anywhere = (points * train.shape).astype(np.int64)
    starts = np.vstack([law.likeliest(_STARTS), law.draw(points), anywhere, *beams])
    values, indices = _descend(one[0].expand(len(starts), 1), cores, torch.from_numpy(starts))
    return indices[values.argmin()].numpy()


def _descend(lefts: Tensor, cores: Sequence[Tensor], indices: Tensor) -> tuple[Tensor, Tensor]:
    """Lower each `lefts[s] @ cores at indices[s]`, by the best change of one index at a time."""
    widest = max(core.shape[1] * min(len(core), core.shape[2]) for core in cores)
    size = max(1, _CHUNK_ENTRIES // widest)
    if len(lefts) > size:
        chunks = zip(lefts.split(size), indices.split(size), strict=True)
        values, found = zip(*(_descend(a, cores, i) for a, i in chunks), strict=True)
        return torch.cat(values), torch.cat(found)
    indices = indices.clone()
    least = lefts.new_zeros(len(lefts))
    moving = torch.arange(len(lefts), device="cpu")
    for _ in range(_SWEEPS):
        current, left, rights = indices[moving], lefts[moving], [lefts.new_ones(len(moving), 1)]
        for k in range(len(cores) - 1, 0, -1):
            rights.append(advance(rights[-1], cores[k].permute(2, 1, 0), current[:, k]))
        for k, core in enumerate(cores):
            a, b, stored = left, rights.pop(), core
            if len(core) < core.shape[2]:
                a, b, stored = b, a, core.permute(2, 1, 0)
            options = (a @ stored.flatten(1)).reshape(len(a), *stored.shape[1:])
            least[moving], current[:, k] = torch.bmm(options, b[:, :, None])[:, :, 0].min(1)
            left = advance(left, core, current[:, k])
        changed = (current != indices[moving]).any(1)
        indices[moving], moving = current, moving[changed]
        if not len(moving):
            break
    return least, indices


def _of_rank_one(cores: Sequence[Tensor]) -> Indices:
    """The index of the least entry of a rank-one train.

    The least product extends either the least or the greatest product of the earlier factors.
    """
    ends: list[tuple[float, list[int]]] = [(1.0, [])]
    for core in cores:
        factor, scale = core.flatten(), max(abs(value) for value, _ in ends) or 1.0
        picks = (int(factor.argmin()), int(factor.argmax()))
        options = [(v / scale * float(factor[i]), [*index, i]) for v, index in ends for i in picks]
        ends = [min(options), max(options)]
    return np.array(ends[0][1])
