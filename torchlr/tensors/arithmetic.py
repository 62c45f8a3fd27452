"""Sums, products and contractions of several tensors."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchlr import checks
from torchlr.linalg.arrays import as_list, common_dtype
from torchlr.linalg.truncation import Truncation
from torchlr.tensors import digits
from torchlr.tensors.blocks import BlockTensor
from torchlr.tensors.interface import LowRankTensor, align, as_scalar, check_tensor
from torchlr.tensors.sums import LazySum, Summand, stacked


def combine(
    coefficients: Any,
    tensors: Sequence[LowRankTensor],
    *,
    rtol: float = 1e-8,
    max_rank: int | None = None,
    seed: int = 0,
) -> LowRankTensor:
    """Form a linear combination of tensors, and round it.

    The cost is linear in the number of tensors, where adding and then rounding is cubic.

    Args:
        coefficients: a number for each tensor.
        tensors: a list of tensors of one shape.
        rtol: the error that is allowed, relative to the Frobenius norm of the result.
        max_rank: a cap on the ranks, which wins over the tolerance.
        seed: fixes the random numbers. No global generator is used.

    Returns:
        Σ coefficients[i] · tensors[i], in the first one's format.

    Raises:
        ValueError: if the shapes or the two lengths differ.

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
    scalars = [
        as_scalar(f"coefficients[{k}]", value, allow_complex=True)
        for k, value in enumerate(coefficients)
    ]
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
    """Multiply two tensors entry by entry, and round the product.

    Unlike `x * y`, it never forms cores whose ranks are the products of theirs.

    Args:
        x, y: tensors of one shape.
        rtol: the error that is allowed, relative to the Frobenius norm of the result.
        max_rank: a cap on the ranks, which wins over the tolerance.
        seed: fixes the random numbers. No global generator is used.

    Returns:
        The rounded product, in the format of x.

    Raises:
        ValueError: if the shapes differ.

    >>> x = lr.from_dense([[1.0, 2.0], [3.0, 4.0]])
    >>> round(float(lr.multiply(x, x).sum()))
    30
    """
    truncation = Truncation(rtol, max_rank, seed)
    x, y = align([x, y], ["x", "y"])
    return x._round_product(y, truncation)


def outer(x: LowRankTensor, y: LowRankTensor) -> LowRankTensor:
    """Form the exact outer product.

    Args:
        x, y: tensors of any shapes.

    Returns:
        A tensor in the format of x, with the modes of x and then those of y.

    >>> lr.outer(lr.ones((2, 3)), lr.ones((4,))).shape
    (2, 3, 4)
    """
    x, y = _in_one_format(x, y)
    return x._outer(y)


def tensordot(
    x: LowRankTensor,
    y: LowRankTensor,
    modes: tuple[Sequence[int], Sequence[int]],
    *,
    rtol: float = 1e-12,
    max_rank: int | None = None,
    seed: int = 0,
) -> LowRankTensor | Tensor:
    """Sum the product of two tensors over pairs of modes.

    Neither is conjugated. It is cheapest where the summed modes are neighbours, in the same order.

    Args:
        x, y: the tensors.
        modes: two lists. The modes `modes[0]` of x are paired in order with the modes `modes[1]` of
            y.
        rtol: the error that is allowed, relative to the Frobenius norm of the result.
        max_rank: a cap on the ranks, which wins over the tolerance.
        seed: fixes the random numbers. No global generator is used.

    Returns:
        A tensor with the other modes of x and then those of y, or a torch scalar if none is left.

    Raises:
        ValueError: if two paired modes differ in size.

    >>> x = lr.ones((2, 3, 4))
    >>> round(float(lr.tensordot(x, x, ([1, 2], [1, 2]))[0, 1]))
    12
    """
    truncation = Truncation(rtol, max_rank, seed)
    x, y = _in_one_format(x, y)
    if not isinstance(modes, Sequence) or len(modes) != 2:
        raise TypeError(f"modes must be a pair (modes of x, modes of y), got {modes!r}")
    own = checks.modes("modes[0]", modes[0], x.ndim)
    others = checks.modes("modes[1]", modes[1], y.ndim)
    x_sizes, y_sizes = [x.shape[mode] for mode in own], [y.shape[mode] for mode in others]
    if x_sizes != y_sizes:
        raise ValueError(f"modes pairs the sizes {x_sizes} of x with the sizes {y_sizes} of y")
    if len(own) == x.ndim == y.ndim:
        order = [others[own.index(k)] for k in range(x.ndim)]
        return x.conj().dot(y._permute(order, Truncation()))
    return x._tensordot(y, own, others, truncation)


def concatenate(tensors: Sequence[LowRankTensor], mode: int = 0) -> LowRankTensor:
    """Join tensors end to end along one mode.

    Args:
        tensors: a list of tensors that agree in all other modes.
        mode: the mode that grows.

    Returns:
        The exact result, in the first one's format. Its ranks are the sums of theirs.

    Raises:
        ValueError: if they differ in another mode.

    >>> lr.concatenate([lr.ones((2, 3)), lr.zeros((2, 1))], 1).to_dense().tolist()
    [[1.0, 1.0, 1.0, 0.0], [1.0, 1.0, 1.0, 0.0]]
    """
    if isinstance(tensors, LowRankTensor):
        raise TypeError("tensors must be a list of low-rank tensors, got a single one")
    given = as_list("tensors", tensors, "low-rank tensors")
    first = check_tensor("tensors[0]", given[0], allow_complex=True)
    mode = checks.mode("mode", mode, first.ndim)
    others = first.shape[:mode] + first.shape[mode + 1 :]
    for k, x in enumerate(given):
        shape = check_tensor(f"tensors[{k}]", x, allow_complex=True).shape
        if len(shape) != first.ndim or shape[:mode] + shape[mode + 1 :] != others:
            raise ValueError(
                f"tensors[{k}] has shape {shape} and tensors[0] {first.shape}: they may differ "
                f"only in mode {mode}"
            )
        if x.device != first.device:
            raise ValueError(f"tensors[{k}] is on {x.device}, but tensors[0] is on {first.device}")
    dtype = common_dtype(x.dtype for x in given)
    first = (first._merged() if isinstance(first, BlockTensor) else first).to(dtype)
    parts = [first._adopt(x._as_operand(dtype)) for x in given]
    if digits.is_quantised(first) and all(x.shape == first.shape for x in parts):
        return digits.stacked(parts, mode)
    return stacked(parts, mode)


def _in_one_format(x: LowRankTensor, y: LowRankTensor) -> tuple[LowRankTensor, LowRankTensor]:
    for name, tensor in (("x", x), ("y", y)):
        check_tensor(name, tensor, allow_complex=True)
    if x.device != y.device:
        raise ValueError(f"y is on {y.device}, but x is on {x.device}")
    dtype = common_dtype([x.dtype, y.dtype])
    x, y = x.to(dtype), y._as_operand(dtype)
    return x, y if type(y) is type(x) else x._converted(y, Truncation())
