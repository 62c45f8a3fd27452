"""New tensors, in any registered format."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchlr import checks
from torchlr.linalg import arrays
from torchlr.linalg.scaling import spread
from torchlr.linalg.truncation import Truncation
from torchlr.registry import FORMATS
from torchlr.tensors.interface import LowRankTensor

Device = torch.device | str | None


def from_dense(
    array: Any,
    *,
    format: str = "tt",
    rtol: float = 1e-10,
    max_rank: int | None = None,
    seed: int = 0,
) -> LowRankTensor:
    """Compress a dense array, by a sequence of SVDs.

    Args:
        array: a torch or numpy array, nested lists, or a scipy sparse matrix.
        format: the name of the result's format.
        rtol: the error that is allowed, relative to the Frobenius norm of the result.
        max_rank: a cap on the ranks, which wins over the tolerance.
        seed: fixes the random numbers. No global generator is used.

    Returns:
        A tensor of the same shape. It is in single precision if the array is, and else in double.

    Raises:
        ValueError: if the array holds NaN or infinity.

    >>> lr.from_dense(torch.arange(24).reshape(2, 3, 4))
    TT(shape=(2, 3, 4), ranks=(2, 2), dtype=torch.float64)
    """
    cls: type[LowRankTensor] = FORMATS.get(format)
    truncation = Truncation(rtol, max_rank, seed)
    dense = arrays.as_finite("array", array)
    cls._check_dtype("array", dense.dtype)
    checks.shape("array.shape", dense.shape)
    return cls._from_dense(dense, truncation)


def from_factors(factors: Sequence[Any], *, format: str = "tt") -> LowRankTensor:
    """Build the sum of R rank-one terms, Σ_r U₁[:, r] ⊗ ⋯ ⊗ U_d[:, r].

    Args:
        factors: an n × R matrix for each mode, or a vector if R is 1.
        format: the name of the result's format.

    Returns:
        The exact tensor.

    Raises:
        ValueError: if the factors differ in their number of columns.

    >>> lr.from_factors([[1.0, 2.0], [1.0, 10.0]]).to_dense().tolist()
    [[1.0, 10.0], [2.0, 20.0]]
    """
    cls: type[LowRankTensor] = FORMATS.get(format)
    matrices = []
    for k, factor in enumerate(arrays.as_list("factors", factors, "n × R matrices")):
        matrix = arrays.as_finite(f"factors[{k}]", factor)
        cls._check_dtype(f"factors[{k}]", matrix.dtype)
        if matrix.ndim not in (1, 2) or not matrix.numel():
            raise ValueError(
                f"factors[{k}] must be an n × R matrix, got shape {tuple(matrix.shape)}"
            )
        matrices.append(arrays.owned(matrix.reshape(len(matrix), -1)))
        if matrices[k].shape[1] != matrices[0].shape[1]:
            flipped = len(matrices[0]) in matrices[k].shape or len(matrix) == matrices[0].shape[1]
            hint = "; is one transposed?" if flipped else ""
            raise ValueError(
                f"factors[{k}] has {matrices[k].shape[1]} columns, but factors[0] has "
                f"{matrices[0].shape[1]}: each needs one column for each rank-one term{hint}"
            )
    dtype = arrays.common_dtype(matrix.dtype for matrix in matrices)
    return cls._from_factors([matrix.to(matrices[0].device, dtype) for matrix in matrices])


def ones(
    shape: Sequence[int],
    *,
    format: str = "tt",
    dtype: torch.dtype = torch.float64,
    device: Device = None,
) -> LowRankTensor:
    """Make the tensor of ones.

    Args:
        shape: the size of each mode.
        format: the name of the result's format.
        dtype, device: real or complex, in double or single precision; by default on the CPU.

    Returns:
        A tensor of rank 1.

    >>> lr.ones((10,) * 30).numel() == 10**30
    True
    """
    cls: type[LowRankTensor] = FORMATS.get(format)
    return cls._ones_of(checks.shape("shape", shape), _like(cls, dtype, device))


def zeros(
    shape: Sequence[int],
    *,
    format: str = "tt",
    dtype: torch.dtype = torch.float64,
    device: Device = None,
) -> LowRankTensor:
    """Make the tensor of zeros.

    Args:
        shape: the size of each mode.
        format: the name of the result's format.
        dtype, device: real or complex, in double or single precision; by default on the CPU.

    Returns:
        A tensor of rank 1.
    """
    return ones(shape, format=format, dtype=dtype, device=device) * 0.0


def randn(
    shape: Sequence[int],
    rank: int,
    *,
    format: str = "tt",
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
    device: Device = None,
) -> LowRankTensor:
    """Make a random tensor whose entries have a variance of about 1.

    Args:
        shape: the size of each mode.
        rank: each of its ranks, or less where the mode sizes allow no more.
        format: the name of the result's format.
        seed: fixes the random numbers. No global generator is used.
        dtype, device: real or complex, in double or single precision; by default on the CPU.

    Returns:
        The tensor.

    Raises:
        MemoryError: if a core would take more than 4 GiB.

    >>> lr.randn((3, 8, 8, 8), 5).ranks
    (3, 5, 5)
    """
    cls: type[LowRankTensor] = FORMATS.get(format)
    truncation = Truncation(max_rank=checks.integer("rank", rank), seed=seed)
    like = _like(cls, dtype, device)
    return cls._random(checks.shape("shape", shape), rank, truncation.generator(), like)


def _like(cls: type[LowRankTensor], dtype: torch.dtype, device: Device) -> Tensor:
    cls._check_dtype("dtype", arrays.check_dtype(dtype))
    return torch.empty(0, dtype=dtype, device="cpu" if device is None else device)


def from_cores(cores: Sequence[Tensor], exponent: int = 0) -> LowRankTensor:
    """Make a train, without checking or copying its cores.

    Args:
        cores: TT cores, each of shape r × n × r'.
        exponent: the tensor is multiplied by 2 to this power.

    Returns:
        A `TT`.
    """
    train: type[LowRankTensor] = FORMATS.get("tt")
    return train._from_cores(spread(cores, exponent), Truncation())
