"""Sums and products that are rounded as they are formed."""

from collections.abc import Sequence
from typing import Any

from torchlr.linalg.arrays import as_list
from torchlr.linalg.truncation import Truncation
from torchlr.tensors.interface import LowRankTensor, align, as_scalar
from torchlr.tensors.sums import LazySum, Summand


def combine(
    coefficients: Any,
    tensors: Sequence[LowRankTensor],
    *,
    rtol: float = 1e-8,
    max_rank: int | None = None,
    seed: int = 0,
) -> LowRankTensor:
    """Σ coefficients[i] · tensors[i], rounded to `rtol` relative to the sum itself.

    The cost is linear in the number of tensors, where adding and then rounding is cubic.

    >>> x = lr.randn((4, 5, 6), 2)
    >>> lr.combine([1.0, 2.0, -0.5], [x, x, x]).ranks
    (2, 2)
    """
    truncation = Truncation(rtol, max_rank, seed)
    if isinstance(tensors, LowRankTensor):
        raise TypeError("tensors must be a list of low-rank tensors, got a single one")
    tensors = as_list("tensors", tensors, "low-rank tensors")
    coefficients = as_list("coefficients", coefficients, "numbers")
    if len(coefficients) != len(tensors):
        raise ValueError(f"there are {len(coefficients)} coefficients for {len(tensors)} tensors")
    aligned = align(tensors, [f"tensors[{k}]" for k in range(len(tensors))])
    scalars = [as_scalar(f"coefficients[{k}]", value) for k, value in enumerate(coefficients)]
    summands = [Summand(*pair) for pair in zip(scalars, aligned, strict=True)]
    return LazySum(summands).round(truncation)


def multiply(
    x: LowRankTensor,
    y: LowRankTensor,
    *,
    rtol: float = 1e-8,
    max_rank: int | None = None,
    seed: int = 0,
) -> LowRankTensor:
    """The elementwise product, rounded to `rtol` without cores of the product of the ranks.

    >>> x = lr.from_dense([[1.0, 2.0], [3.0, 4.0]])
    >>> round(float(lr.multiply(x, x).sum()))
    30
    """
    truncation = Truncation(rtol, max_rank, seed)
    x, y = align([x, y], ["x", "y"])
    return x._round_product(y, truncation)
