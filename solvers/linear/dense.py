"""Small dense systems that may be singular."""

import math

import torch
from torch import Tensor

from torchlr.toolkit.linalg import roundoff


def solve_regular(matrix: Tensor, rhs: Tensor) -> Tensor | None:
    """Solve one system by LU. Returns None if it is singular to working precision."""
    factors, order, _ = torch.linalg.lu_factor_ex(matrix.T)  # LAPACK stores it by columns.
    least, largest = map(float, factors.diagonal().abs().aminmax())
    if not least > roundoff(rhs.dtype) * math.sqrt(len(rhs)) * largest:
        return None
    solved: Tensor = torch.linalg.lu_solve(factors, order, rhs.conj()[:, None], adjoint=True)
    return solved[:, 0].conj_physical()


def solve_dense(matrices: Tensor, rhs: Tensor, *, definite: bool = False) -> Tensor:
    """Solve n × n systems, with one vector each, by least squares where a matrix is singular.

    Matrices that should be `definite` try Cholesky first. The others go by QR: torch's batched LU
    can hang on large matrices once its thread count was set, and its default least squares (gelsy)
    does not give the same result twice.
    """
    if definite:
        triangles, failures = torch.linalg.cholesky_ex(matrices)
        if not failures.any():
            half = torch.linalg.solve_triangular(triangles, rhs[..., None], upper=False)
            solved: Tensor = torch.linalg.solve_triangular(triangles.mH, half, upper=True)
            return solved[..., 0]
    reflectors, scales = torch.geqrf(matrices)
    pivots = reflectors.diagonal(dim1=-2, dim2=-1).abs()
    if (pivots > 1e3 * torch.finfo(pivots.dtype).eps * pivots.amax(-1, keepdim=True)).all():
        turned = torch.ormqr(reflectors, scales, rhs[..., None], transpose=True)
        found: Tensor = torch.linalg.solve_triangular(reflectors, turned, upper=True)
    else:
        found = torch.linalg.lstsq(matrices.cpu(), rhs[..., None].cpu(), driver="gelsd").solution
    return found[..., 0].to(rhs)
