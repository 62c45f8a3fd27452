"""One mode of an operator, split into the digits of its rows and columns, and merged again.

Both ways see only the nonzero entries, so a banded matrix costs no more than a vector.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlr import limits
from torchlr.linalg.arrays import check_allocation
from torchlr.linalg.differentiation import varies
from torchlr.linalg.truncation import choose_rank, roundoff, split, split_exactly
from torchlr.operators.tensor_terms import Pattern
from torchlr.operators.term_algebra import Part

_NOISE = 8  # Singular values below this multiple of the roundoff are rounding errors.


def split_part(part: Part, rows: Sequence[int], columns: Sequence[int]) -> list[Part]:
    """A part for each pair of digits, by one SVD each, which drops only rounding errors."""
    pattern, core = part
    indices, found = pattern.indices, list[Part]()
    for k, (n, m) in enumerate(zip(rows, columns, strict=True)):
        weights = torch.tensor(
            [[math.prod(rows[k + 1 :])], [math.prod(columns[k + 1 :])]], device="cpu"
        )
        leading, rest = indices // weights, indices % weights
        width = int(weights[1])
        kept, places = (rest[0] * width + rest[1]).unique(return_inverse=True)
        sizes = (len(core), n * m * len(kept), core.shape[2])
        check_allocation("an unfolding of the matrix", sizes, core.dtype, "it is not of low rank")
        places = (leading[0] * m + leading[1]) * len(kept) + places
        unfolding = core.new_zeros(sizes).index_add(1, places.to(core.device), core)
        if k == len(rows) - 1:
            return [*found, (Pattern.of_all(n, m), unfolding)]
        basis, coefficients = _split(unfolding.reshape(len(core) * n * m, -1))
        found.append((Pattern.of_all(n, m), basis.reshape(len(core), n * m, -1)))
        core = coefficients.reshape(len(coefficients), len(kept), -1)
        indices = torch.stack([kept // width, kept % width])
    return found


def merged_part(parts: Sequence[Part]) -> Part:
    """The inverse of `split_part`."""
    size = math.prod(pattern.size for pattern, _ in parts)
    remedy = 'give it a tensor in format "qtt", and combine it only with operators on the digits'
    if size > limits.MODE_SIZE:
        raise MemoryError(f"this call would expand a mode of the operator to size {size}: {remedy}")
    pattern, core = parts[0]
    for digit, other in parts[1:]:
        sizes = (len(core), len(pattern), len(digit), other.shape[2] + 2)
        check_allocation("an expanded mode of the operator", sizes, core.dtype, remedy)
        bases = torch.tensor([digit.size, digit.width], device="cpu")[:, None, None]
        indices = (pattern.indices[:, :, None] * bases + digit.indices[:, None]).flatten(1)
        core = (core @ other.flatten(1)).reshape(len(core), -1, other.shape[2])
        if not varies(core) and (nonzero := core.any(2).any(0)).any():
            indices, core = indices[:, nonzero.cpu()], core[:, nonzero]
        pattern = Pattern(pattern.size * digit.size, indices, pattern.width * digit.width)
    order = (pattern.indices[0] * pattern.width + pattern.indices[1]).argsort()
    return Pattern(size, pattern.indices[:, order], pattern.width), core[:, order.to(core.device)]


def _split(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if varies(matrix):
        return split_exactly(matrix)
    noise = _NOISE * roundoff(matrix.dtype)
    basis, coefficients = split(matrix, lambda s: choose_rank(s, noise * float(s.norm()), None))
    # Rows of zeros stay exactly so, or merging the digits would fill the matrix with noise.
    return basis * matrix.any(1, keepdim=True), coefficients
