"""The least-squares problem of one node.

Its model of entry s is the node's array, contracted with row s of one matrix for each of its edges.
Those matrices are the node's `sides`.
"""

import functools
from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from torchlr.toolkit.linalg import Array, Indices

# With more unknowns, forming the normal equations costs more than these steps of CG.
MOST_DIRECT, _STEPS = 200, 20
_CHUNK_ENTRIES = 2**18


def row_products(sides: Sequence[Array], rows: Indices | slice, count: int) -> Array:
    """The Kronecker product of the sides' rows, for each of `count` rows."""
    found = sides[0][rows] if sides else np.ones((count, 1))
    for side in sides[1:]:
        found = np.einsum("sa,sb->sab", found, side[rows]).reshape(count, -1)
    return found


def chunks(rows: Indices, width: int) -> list[Indices]:
    size = max(1, _CHUNK_ENTRIES // width)
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def solve_slices(
    sides: Sequence[Array], values: Array, slices: Sequence[Indices], penalty: Array
) -> Array:
    """Ridge regression by the normal equations, with a row of unknowns for each set of entries."""
    size = len(penalty)
    found = []
    for first in range(0, len(slices), batch := max(1, _CHUNK_ENTRIES // size**2)):
        group = slices[first : first + batch]
        grams = np.tile(np.diag(penalty).astype(values.dtype), (len(group), 1, 1))
        loads = np.zeros((len(group), size), values.dtype)
        for gram, load, entries in zip(grams, loads, group, strict=True):
            for rows in chunks(entries, size):
                design = row_products(sides, rows, len(rows))
                adjoint = design.conj().T
                gram += adjoint @ design
                load += adjoint @ values[rows]
        found.append(np.linalg.solve(grams, loads[:, :, None])[:, :, 0])
    return np.concatenate(found)


def improve(sides: Sequence[Array], values: Array, penalty: Array, start: Array) -> Array:
    """Some steps of conjugate gradients on the same problem, for one large set of unknowns."""
    half, count = len(sides) // 2, len(values)
    left, right = (row_products(part, slice(None), count) for part in (sides[:half], sides[half:]))
    left_bar, right_bar = left.conj(), right.conj()

    def forward(unknowns: Array) -> Array:
        return np.asarray(
            np.einsum("sa,sa->s", right @ unknowns.reshape(left.shape[1], -1).T, left)
        )

    def adjoint(residuals: Array) -> Array:
        return np.ravel((left_bar * residuals[:, None]).T @ right_bar)

    diagonal = np.ravel((left_bar * left).real.T @ (right_bar * right).real) + penalty
    operator = functools.partial(LinearOperator, (len(start),) * 2, dtype=values.dtype)
    step, _ = cg(
        operator(lambda v: adjoint(forward(v)) + penalty * v),
        adjoint(values - forward(start)) - penalty * start,
        rtol=0.03,
        maxiter=_STEPS,
        M=operator(lambda v: v / diagonal),
    )
    return np.asarray(start + step)
