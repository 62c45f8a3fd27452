"""The leading directions of a set of sampled solutions."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr.toolkit.linalg import Factor, choose_rank, double, left_singular

# A Gram matrix is several times faster than an SVD, but loses half the digits.
GRAM_RTOL = 1e-6
_FEW = 40  # The number of leading columns that are first tried as a basis for all columns.


class Components(NamedTuple):
    """columns ≈ basis @ coordinates, with the relative error `error`."""

    basis: Tensor
    coordinates: Tensor
    error: float

    @property
    def rank(self) -> int:
        return len(self.coordinates)


class Spectrum(NamedTuple):
    """The leading left or right singular vectors, their values, and the relative error left."""

    vectors: Tensor
    values: Tensor
    error: float

    @classmethod
    def of(cls, gram: Tensor, rtol: float, max_rank: int | None) -> "Spectrum":
        squares, vectors = torch.linalg.eigh(gram)
        return cls.cut(vectors.flip(1), squares.flip(0).clamp(min=0).sqrt(), rtol, max_rank)

    @classmethod
    def cut(cls, vectors: Tensor, values: Tensor, rtol: float, max_rank: int | None) -> "Spectrum":
        size = float(values.norm())
        rank = choose_rank(values, rtol * size, max_rank)
        return cls(vectors[:, :rank], values[:rank], float(values[rank:].norm()) / (size or 1.0))

    def components(self, columns: Tensor) -> Components:
        """The principal components of `columns`, if this is the spectrum of their Gram matrix."""
        basis = columns @ (self.vectors / self.values)
        return Components(basis, (self.vectors * self.values).mH, self.error)


def leading_components(columns: Tensor, rtol: float) -> Components:
    """Principal components, found cheaply within the first columns if those span the rest."""
    count, size = _FEW, float(columns.norm())
    while 3 * count < min(columns.shape):
        frame = torch.linalg.qr(columns[:, :count]).Q
        projected = frame.mH @ columns
        missed = float(torch.addmm(columns, frame, projected, alpha=-1).norm()) / size
        if missed <= rtol / 2:
            basis, coordinates, error = principal_components(
                projected, (rtol**2 - missed**2) ** 0.5, None
            )
            return Components(frame @ basis, coordinates, math.hypot(error, missed))
        count *= 2
    return principal_components(columns, rtol, None)


def principal_components(
    columns: Tensor, rtol: float, max_rank: int | None, metric: Factor | None = None
) -> Components:
    """The truncated SVD, in the inner product uᴴ `metric` v if one is given."""
    if columns.dtype != (dtype := double(columns.dtype)):  # A Gram matrix would lack digits.
        basis, coordinates, error = principal_components(columns.to(dtype), rtol, max_rank, metric)
        return Components(basis.to(columns), coordinates.to(columns), error)
    if rtol >= GRAM_RTOL and columns.any():
        if metric or columns.shape[0] >= columns.shape[1]:
            gram = columns.mH @ (metric @ columns if metric else columns)
            return Spectrum.of(gram, rtol, max_rank).components(columns)
        vectors, _, error = Spectrum.of(columns @ columns.mH, rtol, max_rank)
        return Components(vectors, vectors.mH @ columns, error)
    frame = None
    if metric:
        orthonormal, triangle = torch.linalg.qr(columns)
        root = _root(orthonormal.mH @ (metric @ orthonormal))
        frame = torch.linalg.solve_triangular(root, orthonormal, upper=True, left=False)
        columns = root @ triangle
    vectors, _, error = Spectrum.cut(*left_singular(columns), rtol, max_rank)
    return Components(vectors if frame is None else frame @ vectors, vectors.mH @ columns, error)


def _root(gram: Tensor) -> Tensor:
    """Cholesky's factor. Rounding can make the Gram matrix of a badly scaled metric indefinite."""
    root: Tensor
    root, failed = torch.linalg.cholesky_ex(gram, upper=True)
    if failed:
        shift = len(gram) * torch.finfo(gram.dtype).eps * gram.trace()
        root = torch.linalg.cholesky(
            gram + shift * torch.eye(len(gram), device="cpu").to(gram), upper=True
        )
    return root
