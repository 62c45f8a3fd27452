"""Samples from a tensor that is a density."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlr import checks, limits
from torchlr.linalg.arrays import Array, Indices, check_allocation, to_numpy
from torchlr.linalg.cores import advance
from torchlr.linalg.scaling import normalize
from torchlr.linalg.streams import Stream, choose
from torchlr.linalg.truncation import Truncation
from torchlr.tensors.creation import from_cores
from torchlr.tensors.extremes import largest, smallest
from torchlr.tensors.interface import LowRankTensor, check_tensor
from torchlr.tensors.ordering import as_train

_CHUNK_ENTRIES = 2**20
_REMEDY = (
    "If that is the error of an approximation, raise rtol, or approximate the density's square "
    "root and give x**2"
)


def sample(x: LowRankTensor, count: int, *, rtol: float = 1e-4, seed: int = 0) -> Tensor:
    """Draw independent indices, with probabilities in proportion to a tensor's entries.

    Each index is drawn from its exact law, given those before it. See Dolgov, Anaya-Izquierdo, Fox
    and Scheichl, "Approximation and sampling of multivariate probability distributions in the
    tensor train decomposition".

    Args:
        x: a real tensor without negative entries. They need not add up to 1.
        count: the number of samples.
        rtol: negative entries count as zero if they are within this share of the largest entry, and
            the samples meet no more than this share of negative mass.
        seed: fixes the random numbers. No global generator is used.

    Returns:
        A count × d array of integers, on the tensor's device.

    Raises:
        ValueError: if the tensor is zero or has negative entries. Among more than 2²⁴ entries,
            those are searched for as in `smallest`.

    >>> lr.sample(lr.from_dense([[0.0, 3.0], [0.0, 0.0]]), 2).tolist()
    [[0, 1], [0, 1]]
    """
    check_tensor("x", x)
    count = checks.integer("count", count, minimum=0, maximum=limits.SAMPLES)
    rtol, seed = checks.number("rtol", rtol), Truncation(seed=seed).seed
    train, own_indices = as_train(x.detach().to("cpu", torch.float64))
    check_allocation("the sample", (count, train.ndim), torch.int64, "draw it in parts, by seed")
    # The entries of a long train may be out of range, as a joint probability's are.
    cores = [normalize(core)[0] for core in train._to_cores(Truncation())]
    low, high = (search(from_cores(cores), seed=seed) for search in (smallest, largest))
    if low.value < -rtol * max(high.value, 0.0):
        places = own_indices(np.array([low.index, high.index]))
        least, most = x.detach().entries(places).tolist()
        raise ValueError(
            f"x is no density: x{places[0].tolist()} is {least:.3g}, and its largest entry is "
            f"{most:.3g}. {_REMEDY}"
        )
    if high.value <= 0:
        raise ValueError("x is no density: it is zero")
    marginals, generator = _marginals(cores), Stream(seed, "sample").generator()
    size = max(1, _CHUNK_ENTRIES // max(*train.shape, train._max_rank()))
    indices, negative = np.empty((count, train.ndim), np.int64), 0.0
    for start in range(0, count, size):
        chunk = indices[start : start + size]
        chunk[:], met = _drawn(cores, marginals, generator.random(chunk.shape))
        negative += met / count
    if negative > rtol:
        raise ValueError(
            f"x is no density: its negative entries make up at least {negative:.2g} of its mass. "
            + _REMEDY
        )
    return torch.from_numpy(own_indices(indices)).to(x.device)


def _marginals(cores: Sequence[Tensor]) -> list[Tensor]:
    """Each core, with all later ones summed over, and up to a factor: r × n."""
    found, total = [], cores[0].new_ones(1)
    for core in reversed(cores):
        found.append(core @ total)
        total = normalize(found[-1].sum(1))[0]
    return found[::-1]


def _drawn(
    cores: Sequence[Tensor], marginals: Sequence[Tensor], points: Array
) -> tuple[Indices, float]:
    """The indices that uniform points stand for, and the sum of the shares of negative mass that
    each has met."""
    vectors, columns, negative = cores[0].new_ones(len(points), 1), [], 0.0
    for core, marginal, uniforms in zip(cores, marginals, points.T, strict=True):
        masses = to_numpy(vectors @ marginal)
        positive, sizes = masses.clip(0), np.abs(masses).sum(1)
        negative += float((1 - positive.sum(1) / np.where(sizes > 0, sizes, 1)).sum())
        columns.append(choose(positive, uniforms))
        vectors = advance(vectors, core, torch.from_numpy(columns[-1]))
        vectors = torch.nn.functional.normalize(vectors, eps=1e-300)
    return np.column_stack(columns), negative
