"""The exponential of an affine field, as a train."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlr.linalg import arrays
from torchlr.linalg.scaling import normalize, spread
from torchlr.linalg.truncation import ErrorBudget, Truncation, left_singular, roundoff
from torchlr.sampling.grids import ProductMeasure

# From this tolerance up, a Gram matrix replaces the SVD. That is several times faster, but loses
# half the digits.
_GRAM_RTOL = 1e-5


def exponential(
    center: Tensor,
    modes: Tensor,
    nodes: Sequence[Tensor],
    measure: ProductMeasure | None,
    truncation: Truncation,
) -> list[Tensor]:
    """The cores of exp(center + Σ_k modes[:, k] ξ_k), times the roots of a measure's weights.

    At each point the field is a product of one factor for each parameter. So the SVDs of TT-SVD
    need only a row for each point, and nothing is sampled.
    """
    logs = [torch.outer(mode, values) for mode, values in zip(modes.T, nodes, strict=True)]
    if measure is not None:
        logs = [log + root.log() for log, root in zip(logs, measure.roots, strict=True)]
    lengths = [(2 * log).logsumexp(1) / 2 for log in logs]
    norms, exponent = normalize(arrays.as_real("the field", (center + sum(lengths)).exp())[:, None])
    rows = norms
    # A PDE's coefficient needs the same relative accuracy where it is small.
    if measure is not None:
        rows = norms.clamp(min=norms.square().mean().sqrt())
    scales, size = (norms / rows).nan_to_num(1.0), float(norms.norm())
    budget = ErrorBudget(truncation, size, len(logs), roundoff(rows.dtype) * size)
    cores = []
    for log, length in zip(logs[::-1], lengths[::-1], strict=True):
        factors = (log - length[:, None]).exp()
        # Most terms of the field are small, so their factors are spanned by a few functions of the
        # node.
        functions, values = left_singular((factors * rows.norm(dim=1, keepdim=True)).T)
        functions = functions[:, values >= min(truncation.rtol / len(logs), 1) * values[0] / 10]
        rows = ((factors @ functions)[:, :, None] * rows[:, None]).flatten(1)
        vectors, values = _right_singular(rows, rough=truncation.rtol >= _GRAM_RTOL)
        basis = vectors[:, : budget.rank(values)]
        cores.append(functions @ basis.T.reshape(basis.shape[1], functions.shape[1], -1))
        rows = rows @ basis
    return spread([(scales * rows)[None], *cores[::-1]], exponent)


def _right_singular(rows: Tensor, *, rough: bool) -> tuple[Tensor, Tensor]:
    if not rough or len(rows) < rows.shape[1]:
        return left_singular(rows.T)
    squares, vectors = torch.linalg.eigh((rows.T @ rows).detach())
    return vectors.flip(1), squares.flip(0).clamp(min=0).sqrt()
