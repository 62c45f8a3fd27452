"""Proper orthogonal decomposition, in the inner product of a sparse matrix."""

from typing import Any

import numpy as np

from torchlr.linalg.arrays import Array

# A Gram matrix resolves singular values down to the root of this, so smaller ones take another
# pass.
_GRAM = 1e-10
_ROUNDING = 1e-14


def principal_directions(columns: Array, rtol: float, inner: Any = None) -> tuple[Array, Array]:
    """The fewest orthonormal columns that span these to `rtol`, and their singular values."""

    def image(block: Array) -> Array:
        return block if inner is None else np.asarray(inner @ block)

    basis, sizes, allowed = columns[:, :0], np.zeros(0), None
    while True:
        squares, vectors = np.linalg.eigh(columns.T @ image(columns))
        squares, vectors = squares[::-1].clip(0), vectors[:, ::-1]
        left = squares[::-1].cumsum()[::-1]
        allowed = max(rtol, _ROUNDING) ** 2 * left[0] if allowed is None else allowed
        wanted = min(int((left > allowed).sum()), len(columns) - len(sizes))
        count = min(wanted, int((squares > _GRAM * squares[0]).sum()))
        found = columns @ (vectors[:, :count] / np.sqrt(squares[:count]))
        basis, sizes = np.hstack([basis, found]), np.append(sizes, np.sqrt(squares[:count]))
        if count == wanted:
            return basis, sizes
        for _ in range(2):  # The basis is orthonormal only to the digits that were left.
            columns = columns - basis @ (basis.T @ image(columns))
