"""Small dense systems that may be singular."""

import torch
from torch import Tensor


def solve_dense(matrices: Tensor, rhs: Tensor) -> Tensor:
    """Solve n × n systems, with one vector each, by least squares where a matrix is singular.

    By QR, since torch's batched LU can hang on large matrices once its thread count was set, and
    its default least squares (gelsy) does not give the same result twice.
    """
    reflectors, scales = torch.geqrf(matrices)
    pivots = reflectors.diagonal(dim1=-2, dim2=-1).abs()
    if (pivots > 1e3 * torch.finfo(pivots.dtype).eps * pivots.amax(-1, keepdim=True)).all():
        turned = torch.ormqr(reflectors, scales, rhs[..., None], transpose=True)
        found: Tensor = torch.linalg.solve_triangular(reflectors, turned, upper=True)
    else:
        found = torch.linalg.lstsq(matrices.cpu(), rhs[..., None].cpu(), driver="gelsd").solution
    return found[..., 0].to(rhs)
