"""The points at which a basis interpolates."""

import torch
from torch import Tensor

_LEAST_GAIN, _MOST_SWAPS = 1.1, 200
_LOYALTY = 3.0


def choose_rows(matrix: Tensor, known: list[int]) -> list[int]:
    """As many rows of a tall matrix as it has columns, of which all others are small combinations.

    This is maxvol (Goreinov et al., "How to find a good submatrix"). The rows `known`, whose
    evaluations are paid for, count as larger, and so give way only to much better ones.
    """
    count, rank = matrix.shape
    basis = torch.linalg.qr(matrix).Q
    basis[known] *= _LOYALTY
    factors, swaps, _ = torch.linalg.lu_factor_ex(basis)
    order = list(range(count))
    for k, other in enumerate(swaps.tolist()):
        order[k], order[other - 1] = order[other - 1], order[k]
    rows, lower = order[:rank], factors.tril(-1)
    lower.diagonal().fill_(1)
    coefficients = torch.linalg.solve_triangular(lower[:rank], lower, upper=False, left=False)
    for _ in range(_MOST_SWAPS):
        row, column = divmod(int(coefficients.abs().argmax()), rank)
        pivot = float(coefficients[row, column])
        if abs(pivot) <= _LEAST_GAIN:
            break
        change = coefficients[row].clone()
        change[column] -= 1
        coefficients.addr_(coefficients[:, column] / -pivot, change)
        rows[column] = order[row]
    return rows
