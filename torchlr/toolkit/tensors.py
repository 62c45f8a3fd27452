"""Tensors of any format, as a solver needs them. These functions do not check their arguments.

They are no methods of `LowRankTensor`, where they could clash with the names of a plugin's format.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchlr.linalg.factors import Diagonal, Factor
from torchlr.linalg.truncation import Truncation
from torchlr.tensors.interface import LowRankTensor

X = TypeVar("X", bound=LowRankTensor)


def max_rank(x: LowRankTensor) -> int:
    """Find the largest rank.

    Args:
        x: a tensor.

    Returns:
        An integer, which is 1 for a tensor of one mode.
    """
    return x._max_rank()


def rounded(x: X, truncation: Truncation, weights: Mapping[int, Any] | None = None) -> X:
    """Round a tensor.

    Args:
        x: a tensor.
        truncation: the tolerance, the cap on the ranks and the seed.
        weights: as in `LowRankTensor.round`.

    Returns:
        The result of `x.round` with these options.
    """
    rtol, cap, seed = truncation.rtol, truncation.max_rank, truncation.seed
    return x.round(rtol=rtol, max_rank=cap, weights=weights, seed=seed)


def mode_products(x: X, factors: Mapping[int, Factor | Tensor]) -> X:
    """Multiply several modes by one matrix each.

    Args:
        x: a tensor.
        factors: maps modes to a `linalg.Factor`, or to a torch vector for a diagonal matrix.

    Returns:
        The exact product.
    """
    return x._map({m: f if isinstance(f, Factor) else Diagonal(f) for m, f in factors.items()})


def fibres(x: LowRankTensor, indices: Any) -> Tensor:
    """Read fibres along mode 0.

    Args:
        x: a tensor.
        indices: a row of indices of the other modes for each fibre.

    Returns:
        A torch matrix with a fibre in each row.
    """
    return x._fibres(torch.as_tensor(indices, device=x.device))


def to_cores(x: LowRankTensor) -> list[Tensor]:
    """Read a tensor as a train.

    Args:
        x: a tensor.

    Returns:
        Its exact TT cores. They may be the tensor's own, and must not be written to.
    """
    return x._to_cores(Truncation())


def converted(x: LowRankTensor, like: X) -> X:
    """Convert a tensor exactly.

    Args:
        x: a tensor.
        like: a tensor of the same shape.

    Returns:
        x in the format, the tree and the blocks of `like`.
    """
    return like._adopt(x)


def ones_like(x: X) -> X:
    """Make the tensor of ones.

    Args:
        x: a tensor.

    Returns:
        A tensor of rank 1, in the shape, the format, the tree and the blocks of x.
    """
    return x._ones()
