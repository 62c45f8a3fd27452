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
    """The largest rank, which is 1 for a tensor of one mode."""
    return x._max_rank()


def rounded(x: X, truncation: Truncation, weights: Mapping[int, Any] | None = None) -> X:
    """`x.round`, with the options of a `Truncation`."""
    rtol, cap, seed = truncation.rtol, truncation.max_rank, truncation.seed
    return x.round(rtol=rtol, max_rank=cap, weights=weights, seed=seed)


def mode_products(x: X, factors: Mapping[int, Factor | Tensor]) -> X:
    """Multiply each of some modes by a `linalg.Factor`, or scale it by a torch vector."""
    return x._map({m: f if isinstance(f, Factor) else Diagonal(f) for m, f in factors.items()})


def fibres(x: LowRankTensor, indices: Any) -> Tensor:
    """Row s is the fibre along mode 0 at the indices `indices[s]` of the other modes."""
    return x._fibres(torch.as_tensor(indices, device=x.device))


def to_cores(x: LowRankTensor) -> list[Tensor]:
    """The exact TT cores. They may be the tensor's own, and must not be written to."""
    return x._to_cores(Truncation())


def converted(x: LowRankTensor, like: X) -> X:
    """x, exactly, in the format, the tree and the blocks of `like`."""
    return like._adopt(x)


def ones_like(x: X) -> X:
    """The tensor of ones, of rank 1, in the format, the tree and the blocks of x."""
    return x._ones()
