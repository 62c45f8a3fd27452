"""The leading directions of a set of sampled solutions."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlr.toolkit.linalg import Factor, choose_rank, left_singular

# A Gram matrix is several times faster than an SVD, but loses half the digits.
_GRAM_RTOL = 1e-6


class Components(NamedTuple):
    """columns ≈ basis @ coordinates, with the relative error `error`."""

    basis: Tensor
    coordinates: Tensor
    error: float

    @property
    def rank(self) -> int:
        return len(self.coordinates)


def principal_components(
    columns: Tensor, rtol: float, max_rank: int | None, metric: Factor | None = None
) -> Components:
    """The truncated SVD, in the inner product uᵀ `metric` v if one is given."""
    if columns.dtype != torch.float64:  # A Gram matrix would have too few digits.
        basis, coordinates, error = principal_components(columns.double(), rtol, max_rank, metric)
        return Components(basis.to(columns), coordinates.to(columns), error)
    if rtol >= _GRAM_RTOL and columns.any():
        wide = metric is None and columns.shape[0] < columns.shape[1]
        tall = columns.T if wide else columns
        squares, vectors = torch.linalg.eigh(tall.T @ (metric @ tall if metric else tall))
        values = squares.flip(0).clamp(min=0).sqrt()
        rank = choose_rank(values, rtol * float(values.norm()), max_rank)
        vectors = vectors.flip(1)[:, :rank]
        if wide:
            basis, coordinates = vectors, vectors.T @ columns
        else:
            basis, coordinates = columns @ (vectors / values[:rank]), (vectors * values[:rank]).T
    else:
        frame = None
        if metric:
            orthonormal, triangle = torch.linalg.qr(columns)
            root = _root(orthonormal.T @ (metric @ orthonormal))
            frame = torch.linalg.solve_triangular(root, orthonormal, upper=True, left=False)
            columns = root @ triangle
        vectors, values = left_singular(columns)
        rank = choose_rank(values, rtol * float(values.norm()), max_rank)
        vectors = vectors[:, :rank]
        basis = vectors if frame is None else frame @ vectors
        coordinates = vectors.T @ columns
    error = float(values[rank:].norm()) / (float(values.norm()) or 1.0)
    return Components(basis, coordinates, error)


def _root(gram: Tensor) -> Tensor:
    """Cholesky's factor. Rounding can make the Gram matrix of a badly scaled metric indefinite."""
    root: Tensor
    root, failed = torch.linalg.cholesky_ex(gram, upper=True)
    if failed:
        shift = len(gram) * torch.finfo(gram.dtype).eps * gram.trace()
        root = torch.linalg.cholesky(gram + shift * torch.eye(len(gram)).to(gram), upper=True)
    return root
