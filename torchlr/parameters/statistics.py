"""Statistics of a train whose first core holds the physical entries, as 1 × P × r."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, check_allocation
from torchlr.linalg.sobol import REPLICATES, replicated
from torchlr.linalg.truncation import Truncation, compress_rows
from torchlr.parameters.quadrature import Rule
from torchlr.tensors.interface import LowRankTensor

_CHUNK_ENTRIES = 2**22


class SobolIndices(NamedTuple):
    """The shares of the variance that each parameter causes alone, and with all its interactions.

    Both have the physical shape, and then one entry for each parameter. Where the variance is
    zero, so are they.
    """

    first: Tensor
    total: Tensor


class Moments(NamedTuple):
    """Of a random vector: its mean, and a matrix R whose Rᵀ R is its covariance."""

    mean: Tensor
    root: Tensor


def as_cores(y: LowRankTensor, physical: int) -> list[Tensor]:
    cores = y._to_cores(Truncation())
    sizes = [*y.shape[:physical], len(cores[physical])]
    check_allocation("the physical part of y", sizes, y.dtype, "slice the physical modes first")
    basis = cores[0].new_ones(1, 1)
    for core in cores[:physical]:
        basis = (basis @ core.flatten(1)).reshape(-1, core.shape[2])
    return [basis[None], *cores[physical:]]


def moments(cores: Sequence[Tensor], weights: Sequence[Tensor]) -> list[Moments]:
    """For each bond, the moments of the product of the cores to its right.

    They are carried leftwards by the law of total variance. Unlike E[y²] − E[y]², this subtracts
    no large squares.
    """
    found = [Moments(cores[0].new_ones(1), cores[0].new_zeros(0, 1))]
    for core, weight in zip(reversed(cores), reversed(weights), strict=False):
        after = found[-1]
        values = core @ after.mean  # r × n
        mean = values @ weight
        deviations = torch.cat([(values - mean[:, None])[:, :, None], core @ after.root.T], dim=2)
        root = compress_rows((deviations * weight.sqrt()[:, None]).flatten(1).T)
        found.append(Moments(mean, root))
    return found[::-1]


def covariance(a: Sequence[Tensor], b: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensor:
    """Between all physical entries of one train and all of another."""
    joined = []
    for p, q in zip(a[1:], b[1:], strict=True):
        upper = torch.nn.functional.pad(p, (0, q.shape[2]))
        joined.append(torch.cat([upper, torch.nn.functional.pad(q, (p.shape[2], 0))]))
    joined[-1] = joined[-1].sum(2, keepdim=True)
    root = moments(joined, weights)[0].root
    rank = a[0].shape[2]
    return (a[0][0] @ root[:, :rank].T) @ (b[0][0] @ root[:, rank:].T).T


def sobol_indices(cores: Sequence[Tensor], weights: Sequence[Tensor]) -> SobolIndices:
    basis = cores[0][0]
    rights = moments(cores, weights)
    first, total = [], []

    def squares(rows: Tensor) -> Tensor:
        return (basis @ compress_rows(rows).T).square().sum(1)

    left = torch.eye(basis.shape[1], dtype=basis.dtype, device=basis.device)  # Of the means.
    for k, (core, weight) in enumerate(zip(cores[1:], weights, strict=True)):
        mean = torch.einsum("anb,n->ab", core, weight)
        centred = (core - mean[:, None]) * weight.sqrt()[:, None]
        after, root = rights[k + 1]
        first.append(squares((left @ (centred @ after)).T))
        # The mean square over all others of what is left when this parameter's mean is taken out.
        rows = (centred @ torch.cat([after[None], root]).T).flatten(1).T
        for j in reversed(range(k)):
            scaled = cores[j + 1] * weights[j].sqrt()[:, None]
            rows = (scaled @ compress_rows(rows).T).flatten(1).T
        total.append(squares(rows))
        left = left @ mean
    variance = squares(rights[0].root)[:, None]
    noise = (100 * torch.finfo(basis.dtype).eps * basis @ rights[0].mean)[:, None] ** 2
    scale = torch.where(variance > noise, variance, torch.inf)
    return SobolIndices(torch.stack(first, dim=1) / scale, torch.stack(total, dim=1) / scale)


def interpolate(
    cores: Sequence[Tensor], lagrange: Callable[[int, slice], Array], count: int
) -> Tensor:
    """N × r: what the physical core is multiplied by at each point."""
    size = max(1, _CHUNK_ENTRIES // 8 // max(core[:, :, 0].numel() for core in cores[1:]))
    chunks = []
    for start in range(0, max(count, 1), size):
        vectors = cores[0].new_ones(min(size, count - start), 1)
        for k in reversed(range(len(cores) - 1)):
            values = torch.from_numpy(lagrange(k, slice(start, start + size))).to(vectors)
            options = torch.tensordot(vectors, cores[k + 1].permute(2, 1, 0), dims=1)
            vectors = torch.bmm(values[:, None], options)[:, 0]
        chunks.append(vectors)
    return torch.cat(chunks)


def draw(cores: Sequence[Tensor], rules: Sequence[Rule], count: int, seed: int) -> Iterator[Tensor]:
    """Values of the interpolant under the continuous law, for a few physical entries at a time.

    Each array is entries × `REPLICATES` independent Sobol sequences × samples.
    """
    uniforms = replicated(len(rules), REPLICATES * max(2, -(-count // REPLICATES)), seed)

    def lagrange(k: int, rows: slice) -> Array:
        return rules[k].at_probabilities(uniforms[rows, k])

    right = interpolate(cores, lagrange, len(uniforms))
    for basis in cores[0][0].split(max(1, _CHUNK_ENTRIES // len(right))):
        yield (basis @ right.T).reshape(len(basis), REPLICATES, -1)


def quantile(samples: Tensor, level: float) -> Tensor:
    """Along the last axis, between the midpoints of the samples' shares."""
    count = samples.shape[-1]
    position = min(max(level * count - 0.5, 0.0), count - 1.0)
    below = min(int(position), count - 2)
    order = np.argpartition(samples.detach().cpu().numpy(), [below, below + 1], axis=-1)
    pair = samples.gather(-1, torch.from_numpy(order[..., below : below + 2]).to(samples.device))
    return torch.lerp(pair[..., 0], pair[..., 1], position - below)
