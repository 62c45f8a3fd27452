"""Exact scaling by powers of two, which keeps long products of arrays within range."""

import math
from collections.abc import Sequence

from torch import Tensor

_STEP = 100  # 2**±100 is a normal number in float32 too.


def rescale(array: Tensor, exponent: int) -> Tensor:
    """`array * 2**exponent`, also where the power alone would overflow."""
    while exponent:
        step = max(-_STEP, min(_STEP, exponent))
        array, exponent = array * 2.0**step, exponent - step
    return array


def normalize(array: Tensor) -> tuple[Tensor, int]:
    """Split `array` into entries of at most 1 and an exponent: the inverse of `rescale`."""
    largest = float(array.detach().abs().max())
    if not math.isfinite(largest):
        raise OverflowError(f"a value of the tensor is beyond the range of {array.dtype}")
    exponent = math.frexp(largest)[1]
    return rescale(array, -exponent), exponent


def spread(arrays: Sequence[Tensor], exponent: int) -> list[Tensor]:
    """Multiply the product of `arrays` by `2**exponent`, giving each an even share."""
    count = len(arrays)
    return [
        rescale(array, exponent * (k + 1) // count - exponent * k // count)
        for k, array in enumerate(arrays)
    ]
