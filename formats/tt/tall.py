"""Rounding of a tall matrix U Vᵀ, as stochastic Galerkin methods have, by the Gram matrix of U.

That takes two passes over U. It loses half the digits, so it serves loose tolerances.
"""

import torch
from torch import Tensor

from torchlr.linalg.truncation import ErrorBudget, Truncation, roundoff

_MARGIN = 20  # The tolerance must exceed the rounding errors by this factor.
_LARGEST_SQUARE = 1e100
_STRIDE = 17  # One row in this many is sampled beforehand, to estimate the cancellation in U Vᵀ.


def suits_gram(truncation: Truncation, like: Tensor) -> bool:
    return (
        like.dtype == torch.float64 and truncation.rtol > 10 * _MARGIN * roundoff(like.dtype) ** 0.5
    )


def round_tall(tall: Tensor, small: Tensor, truncation: Truncation) -> list[Tensor] | None:
    """The rounded cores of `tall @ small.T`, or None if its Gram matrix is too inaccurate."""
    frame, triangle = torch.linalg.qr(small)
    rows, noise = tall[::_STRIDE], 0.0
    if _gram(rows, triangle, truncation.rtol) is None:
        # The columns cancel too much for their Gram matrix, so the product is formed first.
        sizes = rows.norm(dim=0) * triangle.norm(dim=0)
        noise = roundoff(tall.dtype) * float(sizes.norm()) * _STRIDE**0.5
        tall, triangle = tall @ triangle.T, torch.eye(len(triangle), device="cpu").to(triangle)
    inner = _gram(tall, triangle, truncation.rtol)
    if inner is None or not noise < truncation.rtol * float(inner.trace()) ** 0.5 / _MARGIN:
        return None
    eigenvalues, vectors = (part.flip(-1) for part in torch.linalg.eigh(inner))
    values = eigenvalues.clamp(min=0).sqrt()
    rank = ErrorBudget(truncation, float(values.norm()), 1, 0.0).rank(values)
    vectors, values = vectors[:, :rank], values[:rank]
    return [
        (tall @ (triangle.T @ vectors / values))[None],
        (frame @ vectors * values).T[:, :, None],
    ]


def _gram(tall: Tensor, triangle: Tensor, rtol: float) -> Tensor | None:
    """The Gram matrix of `tall @ triangle.T`, or None if its rounding errors matter at `rtol`."""
    gram = tall.T @ tall
    squares, weights = gram.diagonal(), triangle.square().sum(0)
    sizes = (squares.max(), weights.max(), squares @ weights)
    if not all(1 / _LARGEST_SQUARE < float(size) < _LARGEST_SQUARE for size in sizes):
        return None
    inner = triangle @ gram @ triangle.T
    noise = roundoff(tall.dtype) * float((squares * weights).sqrt().sum()) ** 2
    return inner if rtol**2 * float(inner.trace()) > _MARGIN**2 * noise else None
