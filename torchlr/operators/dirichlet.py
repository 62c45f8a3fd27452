"""Boundary values that were left in a system, as rows of the identity or by a penalty."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchlr.linalg.factors import Diagonal, Sparse
from torchlr.linalg.truncation import Truncation
from torchlr.operators.blocks import BlockOperator
from torchlr.operators.operator import KroneckerOperator, Operator
from torchlr.operators.tensor_terms import TensorTerm
from torchlr.tensors.interface import LowRankTensor

# A diagonal entry of this many times the rest of its row leaves the rest no digits.
_PENALTY = 1e14


def eliminated(A: Operator, b: LowRankTensor) -> tuple[Operator, LowRankTensor]:
    """A system of the same solution, in which those rows and their columns are a multiple of the
    identity that suits the other rows.

    So a symmetric problem is symmetric again, and no huge row hides the others from the residual.
    """
    if isinstance(A, BlockOperator) or A._requires_grad() or A.coupled_mode is not None:
        return A, b
    sizes = _sizes(A)
    diagonal = sizes.diagonal()
    others = sizes - scipy.sparse.diags_array(diagonal)
    fixed = (diagonal > 0) & (_PENALTY * others.sum(1) <= diagonal)
    if fixed.all() or not fixed.any():
        return A, b
    usual = float(np.median(diagonal[~fixed])) or 1.0
    coupled, huge = others.sum(0)[fixed].any(), diagonal[fixed].max() > 1e4 * usual
    values = _boundary_values(A, b, torch.from_numpy(fixed)) if coupled or huge else None
    if values is None:
        return A, b
    free = torch.from_numpy(~fixed).double()
    reduced = _masked(A, free, free) + KroneckerOperator([{0: usual * (1 - free)}], A.shape)
    load = b._map({0: Diagonal(free)})
    if values.norm():
        load = load - _masked(A, free, 1 - free) @ values + usual * values
        load = load._round(Truncation(1e-15))
    return reduced, load


def _sizes(A: Operator) -> scipy.sparse.csr_array:
    """A bound on the size of each entry on mode 0, whatever the parameters."""
    total = scipy.sparse.csr_array((A.shape[0],) * 2)
    for term in A._terms:
        factor = np.prod([float(f.diagonal.abs().max()) for mode, f in term.items() if mode])
        first = abs(term[0].to_scipy()) if 0 in term else scipy.sparse.eye_array(A.shape[0])
        total = total + factor * first
    for part in A._tensor_terms:
        rows = part.entries._variance(
            [torch.full((n,), 1 / n).double() for n in A.shape[1:]]
        ).sqrt()
        total = total + abs(part.patterns[0].matrix(rows).to_scipy())
    return scipy.sparse.csr_array(total + abs(A.mean_matrix()) if A._tensor_terms else total)


def _boundary_values(A: Operator, b: LowRankTensor, fixed: Tensor) -> LowRankTensor | None:
    """None if they are not zero and their rows depend on the parameters."""
    diagonal = torch.from_numpy(A.mean_matrix().diagonal())
    if not diagonal[fixed].all():
        return None
    inverse = Diagonal((1 / diagonal).where(fixed, 0.0))
    values = b._map({0: inverse})
    left = (_masked(A, fixed.double(), fixed.double()) @ values)._map({0: inverse}) - values
    return values if left.norm() <= 100 * torch.finfo(b.dtype).eps * values.norm() else None


def _masked(A: Operator, rows: Tensor, columns: Tensor) -> Operator:
    """With only those rows and columns on mode 0 at which these vectors are 1."""
    size, terms, parts = A.shape[0], [], []
    for term in A._terms:
        indices, values = term.get(0, Diagonal(torch.ones_like(rows)))._nonzeros()
        kept = (rows[indices[0].cpu()] * columns[indices[1].cpu()] > 0).to(values.device)
        terms.append({**term, 0: Sparse(indices[:, kept], values[kept], (size, size))})
    for part in A._tensor_terms:
        where = part.patterns[0].indices
        entries = part.entries._map({0: Diagonal(rows[where[0]] * columns[where[1]])})
        parts.append(TensorTerm(entries, part.patterns))
    return A._with(terms, parts)
