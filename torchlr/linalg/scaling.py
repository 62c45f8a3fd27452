"""Exact scaling by powers of two, which keeps long products of arrays within range."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_STEP = 100  # 2**±100 is a normal number in float32 too.
_MODERATE = 10
HUGE_ROW = 1e4  # A row that is this many times the median one may hold a boundary penalty.


def rescale(array: Tensor, exponent: int) -> Tensor:
    """`array * 2**exponent`, also where the power alone would overflow."""
    while exponent:
        step = max(-_STEP, min(_STEP, exponent))
        array = array * 2.0**step
        exponent -= step
    return array


def normalize(array: Tensor, *, strict: bool = False) -> tuple[Tensor, int]:
    """Split a power of two off an array, so that products neither overflow nor underflow.

    Args:
        array: a torch array.
        strict: whether its largest entry must end between ½ and 1, as is needed where many arrays
            are multiplied in one step. If not, one within 2**±10 is left as it is, which saves a
            pass over it.

    Returns:
        The scaled array, and the exponent.
    """
    stored = _as_stored(array.detach())
    parts = torch.view_as_real(stored.resolve_conj()) if stored.is_complex() else stored
    least, most = map(float, torch.aminmax(parts))
    if not math.isfinite(least) or not math.isfinite(most):
        raise OverflowError(f"a value of the tensor is beyond the range of {array.dtype}")
    exponent = math.frexp(max(most, -least))[1]
    if abs(exponent) <= _MODERATE and not strict:
        return array, 0
    return rescale(array, -exponent), exponent


def spread(arrays: Sequence[Tensor], exponent: int) -> list[Tensor]:
    """Multiply the product of `arrays` by `2**exponent`, giving each an even share."""
    count = len(arrays)
    return [
        rescale(array, exponent * (k + 1) // count - exponent * k // count)
        for k, array in enumerate(arrays)
    ]


def _as_stored(array: Tensor) -> Tensor:
    """The array with its axes in memory order, so that a reduction need not copy it first."""
    if array.is_contiguous():
        return array
    return array.permute(sorted(range(array.ndim), key=array.stride, reverse=True))


def shrinking_huge_rows(sizes: Tensor, usual: Tensor) -> Tensor | None:
    """The factors that bring large rows down to the `usual` size, or None if no row is huge."""
    return usual / sizes.clamp(min=usual) if sizes.max() > HUGE_ROW * usual > 0 else None
