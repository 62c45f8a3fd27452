"""The points at which a basis is fitted."""

import math

import torch
from torch import Tensor


def choose_rows(matrix: Tensor, kept: list[int], amplification: float) -> list[int]:
    """Rows of a tall matrix from which least squares recovers any combination of its columns.

    They start with `kept`, whose evaluations are paid for. Rows that span what those miss come
    from an LU decomposition. Then the row that the others predict worst is added, as in the
    rectangular maxvol of Mikhalev and Oseledets, until errors of one size at the chosen rows give
    errors of at most `amplification` times that size at the others, in the root mean square.
    """
    count, rank = matrix.shape
    if count <= rank:
        return list(range(count))
    basis, rows = torch.linalg.qr(matrix).Q, list(kept)
    missing = basis
    if rows:
        _, values, vectors = torch.linalg.svd(basis[rows])
        missing = basis @ vectors[int((values > 0.1 / math.sqrt(count)).sum()) :].T
    if missing.shape[1]:
        order = list(range(count))
        for k, other in enumerate(torch.linalg.lu_factor_ex(missing).pivots.tolist()):
            order[k], order[other - 1] = order[other - 1], order[k]
        rows = list(dict.fromkeys(rows + order[: missing.shape[1]]))
    triangle = torch.linalg.qr(basis[rows], mode="r").R
    # The squared length of each row is its leverage. A new row shrinks all in its own direction.
    whitened = torch.linalg.solve_triangular(triangle, basis, upper=True, left=False)
    while len(rows) < count:
        leverages = whitened.square().sum(1)
        if leverages.mean() <= amplification**2:
            break
        leverages[rows] = -1
        rows.append(int(leverages.argmax()))
        row, root = whitened[rows[-1]].clone(), math.sqrt(1 + float(leverages[rows[-1]]))
        whitened -= torch.outer(whitened @ row, row / (root * (root + 1)))
    return rows
