"""Products of one node's array with a matrix on each of its axes but one.

Arrays stay flat, with their `sizes` given apart, since a Tucker core may have more axes than torch
allows. The axes are the children's, and then the node's own.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlr.linalg.arrays import check_allocation

CHUNK_ENTRIES = 2**22


def check_node(sizes: Sequence[int], like: Tensor) -> None:
    if len(sizes) > 3:
        remedy = 'it grows exponentially with the order, so use format="tt", or lower ranks'
        check_allocation("a Tucker core", sizes, like.dtype, remedy)
    remedy = "round the operands, or use combine(), multiply() or apply(), which round as they go"
    check_allocation("a node of the tree", sizes, like.dtype, remedy)


def unfold(array: Tensor, sizes: Sequence[int], axis: int) -> Tensor:
    """The matrix whose columns are one axis, and whose rows are the others, in their order."""
    cube = array.reshape(math.prod(sizes[:axis]), sizes[axis], -1)
    return cube.transpose(1, 2).reshape(-1, sizes[axis])


def along(array: Tensor, sizes: Sequence[int], axis: int, matrix: Tensor) -> Tensor:
    """Multiply one axis by a k × r matrix. The result's shape is arbitrary."""
    before, after = math.prod(sizes[:axis]), math.prod(sizes[axis + 1 :])
    if after >= 16 or before == 1:
        return matrix @ array.reshape(before, sizes[axis], after)
    product = unfold(array, sizes, axis) @ matrix.T
    return product.reshape(before, after, -1).transpose(1, 2)


def absorb(array: Tensor, matrix: Tensor, *, paired: bool) -> Tensor:
    """Multiply the first axis that is left by a matrix.

    If `paired`, row s of the array meets only row s of the matrix, and a single row meets all.
    Otherwise there is one row, and the new axis goes to its end.
    """
    if not paired:
        return (array.reshape(matrix.shape[1], -1).T @ matrix.T).reshape(1, -1)
    if len(array) == 1:
        return matrix @ array.reshape(matrix.shape[1], -1)
    return torch.bmm(matrix[:, None], array.reshape(len(array), matrix.shape[1], -1))[:, 0]


def finish(array: Tensor, rank: int, *, paired: bool) -> Tensor:
    """Reshape the result of `absorb` into a matrix with `rank` columns."""
    return array if paired else array.reshape(rank, -1).T


def contract(unfolding: Tensor, matrices: Sequence[Tensor], *, paired: bool) -> Tensor:
    """Multiply each row axis of an unfolding by its matrix.

    If `paired`, row s of the result uses row s of every matrix. Otherwise the result has a row for
    each combination of their rows.
    """
    array = unfolding.reshape(1, -1)
    for matrix in matrices:
        array = absorb(array, matrix, paired=paired)
    return finish(array, unfolding.shape[1], paired=paired)


def permute(array: Tensor, sizes: Sequence[int], axes: Sequence[int]) -> Tensor:
    """The flat array with its axes in another order."""
    # Axes of size 1 are left out, so that torch's limit on their number is not passed.
    kept = [axis for axis, size in enumerate(sizes) if size > 1]
    places = {axis: k for k, axis in enumerate(kept)}
    shaped = array.reshape([sizes[axis] for axis in kept])
    return shaped.permute([places[axis] for axis in axes if axis in places]).reshape(-1)
