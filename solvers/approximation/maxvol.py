"""The points at which a basis interpolates."""

from collections.abc import Sequence

import torch
from torch import Tensor

# A row is swapped in if that raises the volume by this factor. Nearer to 1 takes more swaps, for
# a slightly better conditioned interpolation.
_LEAST_GAIN = 1.1
# Rows that are already evaluated are scaled up by this factor, so that they are preferred. A larger
# factor saves runs of the model, but keeps worse pivots.
_REUSE_WEIGHT = 3.0


def maxvol(matrix: Tensor, known: Sequence[int] = ()) -> list[int]:
    """As many rows of a tall matrix as it has columns, of which all others are small combinations.

    After Goreinov et al., "How to find a good submatrix". The rows `known`, whose
    evaluations are paid for, count as larger, and so give way only to much better ones.
    """
    count, rank = matrix.shape
    basis = torch.linalg.qr(matrix).Q
    basis[list(known)] *= _REUSE_WEIGHT
    factors, swaps, _ = torch.linalg.lu_factor_ex(basis)
    order = list(range(count))
    for k, other in enumerate(swaps.tolist()):
        order[k], order[other - 1] = order[other - 1], order[k]
    rows, lower = order[:rank], factors.tril(-1)
    lower.diagonal().fill_(1)
    coefficients = torch.linalg.solve_triangular(lower[:rank], lower, upper=False, left=False)
    while True:  # Each swap raises the volume, which is bounded.
        row, column = divmod(int(coefficients.abs().argmax()), rank)
        pivot = coefficients[row, column].item()
        if not abs(pivot) > _LEAST_GAIN:
            return rows
        change = coefficients[row].clone()
        change[column] -= 1
        coefficients.addr_(coefficients[:, column] / -pivot, change)
        rows[column] = order[row]
