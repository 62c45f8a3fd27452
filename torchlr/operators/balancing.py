"""The kinds of unknowns on mode 0, such as velocity and pressure, and their scales."""

import itertools

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlr.linalg.arrays import Array, Indices
from torchlr.linalg.factorization import pivot_sizes
from torchlr.linalg.factors import Dense, Diagonal, Matrix, Sparse
from torchlr.operators.blocks import BlockOperator, Entry
from torchlr.operators.operator import Operator, Term

# Once the pivots are balanced, unknowns below this share of the others are rounding errors.
NEGLIGIBLE = 1e-9


def multipliers(A: Operator) -> NDArray[np.bool_]:
    """The unknowns that enforce constraints: they meet other unknowns, but not each other."""
    sizes = A._entry_sizes
    found = np.asarray(sizes.diagonal() == 0)
    return np.zeros_like(found) if found.all() or (sizes @ found)[found].any() else found


def unknowns(A: Operator) -> Indices:
    """Label each unknown by its block or, for a plain operator, by whether it is a multiplier."""
    if isinstance(A, BlockOperator):
        return np.repeat(np.arange(len(A.sizes)), A.sizes)
    return multipliers(A).astype(np.int64)


def even_scales(A: Operator, kinds: Indices) -> Array:
    """For each kind, the scale of its rows and columns that matches its pivots to kind 0's."""
    pivots = pivot_sizes(A._entry_sizes)
    usual = np.array([np.median(pivots[kinds == k]) for k in range(kinds.max() + 1)])
    return np.asarray(np.sqrt(usual[0] / usual))


def constraint_deficit(A: Operator) -> float:
    """The factor that scales a saddle point's constraints up to its other rows, or 1 if it would be
    at most 2."""
    kinds = multipliers(A).astype(np.int64)
    factor = float(even_scales(A, kinds)[1]) if kinds.any() else 1.0
    return factor if factor > 2 else 1.0


def scaled(A: Operator, rows: Tensor, columns: Tensor) -> Operator:
    """A with its rows and columns on mode 0 multiplied by these vectors. Blocks stay blocks."""
    if not isinstance(A, BlockOperator):
        parts = []
        for part in A._tensor_terms:
            where = part.patterns[0].indices
            parts.append(part.with_scaled_entries(rows[where[0]] * columns[where[1]]))
        return A._with([_scaled_term(term, rows, columns) for term in A._terms], parts)

    def block(entry: Entry, rows: Tensor, columns: Tensor) -> Entry:
        if isinstance(entry, Operator):
            return scaled(entry, rows, columns)
        return entry and [_scaled_term(term, rows, columns) for term in entry]

    by_row, by_column = rows.split(list(A.sizes)), columns.split(list(A.sizes))
    pairs = zip(A.entries, by_row, strict=True)
    return BlockOperator(
        [list(map(block, row, itertools.repeat(r), by_column)) for row, r in pairs]
    )


def _scaled_term(term: Term, rows: Tensor, columns: Tensor) -> Term:
    first: Matrix = term.get(0) or Diagonal(torch.ones_like(rows))
    indices, values = first._nonzeros()
    factors = (rows[indices[0].cpu()] * columns[indices[1].cpu()]).to(values.device)
    if isinstance(first, Diagonal | Dense):
        return {**term, 0: first._with_values((values * factors).reshape(first.values.shape))}
    kept = factors != 0
    return {**term, 0: Sparse(indices[:, kept], (values * factors)[kept], first.shape)}
