"""Boundary values that were left in a system, as rows of the identity or by a penalty."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlr.errors import SingularMatrixError
from torchlr.linalg.arrays import Array, double
from torchlr.linalg.factorization import factorize
from torchlr.linalg.factors import Inverse
from torchlr.linalg.scaling import HUGE_ROW
from torchlr.linalg.truncation import Truncation
from torchlr.operators.balancing import scaled, unknowns
from torchlr.operators.blocks import BlockOperator
from torchlr.operators.operator import KroneckerOperator, Operator
from torchlr.tensors.interface import LowRankTensor

# A penalty of this many times the median leaves the rest of its row no digits, so the row is fixed.
_EXACT = 1e14
# If scaling the huge rows down shrinks the load's norm by this factor, they hide the other rows.
_HIDING = 100.0


class Reduced(NamedTuple):
    """A y = b, where x = `values` + `scales` y on mode 0. `values` is None for zero."""

    A: Operator
    b: LowRankTensor
    scales: Tensor
    values: LowRankTensor | None


def without_boundary_values(A: Operator, b: LowRankTensor) -> Reduced | None:
    """The system for the solution minus its boundary values, or None if there are no such rows.

    Fixed rows and their columns become a multiple of the identity, so that a symmetric problem is
    symmetric again. Those of a moderate penalty are scaled down. No huge row then hides the others
    from the residual.
    """
    if A._requires_grad() or (found := _boundary(A)) is None:
        return None
    rows, shrinking, usual = found
    if (values := _values(A, b, rows, shrinking)) is None:
        return None
    scales, fixed = torch.from_numpy(shrinking), torch.from_numpy(shrinking == 0).double()
    reduced, load = scaled(A, scales, scales), b._scale_rows(scales)
    if fixed.any():
        reduced = reduced + _diagonal(A, usual * fixed)
    if _vanishes(values):
        return Reduced(reduced, load, scales + fixed, None)
    load = load - scaled(A, scales, torch.from_numpy(rows).double()) @ values
    return Reduced(reduced, _compressed(load), scales + fixed, values)


def hides_rows(A: Operator, b: LowRankTensor) -> bool:
    """Whether the residual of a few huge rows is all that the Frobenius norm would see."""
    if (scales := A._row_scales) is None:
        return False
    load = b.detach().to(double(b.dtype))
    return bool(_HIDING * load._map({0: scales}).norm() < load.norm())


def keeps_small_rows(A: Operator, like: LowRankTensor, rtol: float) -> bool:
    """Whether this format can hold the load of a boundary penalty. One that compresses along mode 0
    too rounds all other entries away."""
    if A._row_scales is None:
        return True
    sizes = 1 / A._row_scales.diagonal.to(like.device, like.dtype)
    ones = [sizes.new_ones(n, 1) for n in A.shape[1:]]
    index = torch.zeros(1, len(ones), dtype=torch.int64, device=like.device)
    kept = like.detach()._factors_like([sizes[:, None], *ones])._fibres(index)[0]
    return bool(((kept / sizes - 1).abs() <= max(rtol, 1e-6)).all())


def _boundary(A: Operator) -> tuple[NDArray[np.bool_], Array, float] | None:
    """A mask of the boundary rows, the scale of each row and column, and the median diagonal entry.
    None if no row needs treatment."""
    sizes, kinds = A._entry_sizes, unknowns(A)
    diagonal = sizes.diagonal()
    others = sizes - scipy.sparse.diags_array(diagonal)
    alone = (diagonal > 0) & (others.sum(1) == 0)
    if not (inner := (diagonal > 0) & ~alone).any():
        return None
    usual = np.zeros(len(diagonal))
    for kind in np.unique(kinds[inner]):
        usual[kinds == kind] = np.median(diagonal[inner & (kinds == kind)])
    usual = np.where(usual > 0, usual, usual.max())
    huge = diagonal > HUGE_ROW * usual
    # A stiff inclusion has huge rows too, but they sum to nearly nothing.
    if huge.any():
        huge &= (10 * np.abs(A.mean_matrix() @ huge) > diagonal)[huge].all()
    uneven = alone & ((others.sum(0) > 0) | (HUGE_ROW * diagonal < usual))
    if not (huge | uneven).any():
        return None
    rows = huge | alone
    shrinking = np.sqrt(usual / np.maximum(diagonal, usual), where=huge, out=np.ones(len(rows)))
    shrinking[alone | (huge & (diagonal >= _EXACT * usual))] = 0.0
    return rows, shrinking, float(usual[0])


def _values(
    A: Operator, b: LowRankTensor, rows: NDArray[np.bool_], shrinking: Array
) -> LowRankTensor | None:
    """The boundary values that these rows prescribe.

    None if they are not zero, and the rows are singular or vary with the parameters.
    """
    mask = torch.from_numpy(rows).double()
    given = b._scale_rows(mask)
    if _vanishes(given):
        return given
    inside = scipy.sparse.diags_array(mask.numpy())
    block = inside @ A.mean_matrix() @ inside + scipy.sparse.diags_array(1 - mask.numpy())
    try:
        inverse = Inverse(factorize("the boundary rows", block))
    except SingularMatrixError:
        return None
    values = _compressed(given._map({0: inverse}))
    left = (scaled(A, mask, mask) @ values)._map({0: inverse}) - values
    # Rows with a moderate penalty still hold some of the operator, which may vary with the
    # parameters. The reduced load accounts for that.
    share = 100 * torch.finfo(b.dtype).eps + 10 * shrinking[rows].min() ** 2
    return values if left.norm() <= share * values.norm() else None


def _vanishes(x: LowRankTensor) -> bool:
    """Whether x is zero and needs no gradient. A zero that needs one must be kept."""
    return not x._requires_grad() and not x.norm()


def _compressed(x: LowRankTensor) -> LowRankTensor:
    """Round x, unless it needs a gradient, which rounding would lose along the cut directions."""
    return x if x._requires_grad() else x._round(Truncation(1e-15))


def _diagonal(A: Operator, diagonal: Tensor) -> Operator:
    """The operator with this diagonal on mode 0, in the blocks of A if it has any."""
    if not isinstance(A, BlockOperator):
        return KroneckerOperator([{0: diagonal}], A.shape)
    parts = diagonal.split(list(A.sizes))
    own = [KroneckerOperator([{0: part}], (len(part), *A.shape[1:])) for part in parts]
    return BlockOperator([[K if K is other else None for other in own] for K in own])
