"""How much to truncate, and the one SVD that every truncation goes through."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchlr import checks
from torchlr.linalg.arrays import Array, to_numpy
from torchlr.linalg.differentiation import first_order, is_traced, varies
from torchlr.watching import heartbeat

# A result that is converted and then rounded spends these shares of the tolerance on the two.
CONVERTING, ROUNDING = 0.25, 0.7


@dataclass(frozen=True)
class Truncation:
    """The options of a call that truncates.

    Attributes:
        rtol: the error that is allowed, relative to the Frobenius norm of the result.
        max_rank: a cap on the ranks, which wins over `rtol`.
        seed: fixes the random numbers.
    """

    rtol: float = 0.0
    max_rank: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "rtol", checks.number("rtol", self.rtol, allow_zero=True))
        object.__setattr__(self, "seed", checks.integer("seed", self.seed, minimum=0))
        if self.max_rank is not None:
            object.__setattr__(self, "max_rank", checks.integer("max_rank", self.max_rank))

    def at(self, rtol: float) -> "Truncation":
        """Change the tolerance.

        Args:
            rtol: the new one.

        Returns:
            A `Truncation` with the same cap and seed.
        """
        return replace(self, rtol=rtol)

    def generator(self) -> torch.Generator:
        """Make a private source of random numbers.

        Returns:
            A `torch.Generator` that starts from the seed.
        """
        return torch.Generator().manual_seed(self.seed % 2**64)


def roundoff(dtype: torch.dtype) -> float:
    """Give the relative size below which a singular value is rounding noise.

    Args:
        dtype: that of a tensor.

    Returns:
        That size.
    """
    return 4 * torch.finfo(dtype).eps


def tails(singular_values: Tensor | Array) -> Array:
    """Entry r is the error of keeping r singular values; the last entry is zero."""
    squares = np.zeros(len(singular_values) + 1)
    squares[1:] = singular_values.tolist()[::-1]
    return np.asarray(np.sqrt((squares * squares).cumsum())[::-1])


def choose_rank(singular_values: Tensor, error: float, max_rank: int | None) -> int:
    """Decide where to cut a singular value decomposition.

    Args:
        singular_values: in descending order.
        error: the largest norm that the discarded ones may have.
        max_rank: a cap on the ranks, or None.

    Returns:
        The least such rank, from 1 to `max_rank`.
    """
    rank = max(1, int(np.count_nonzero(tails(singular_values) > error)))
    rank = min(rank, max_rank or rank)
    heartbeat(rank)
    return rank


class ErrorBudget:
    """Shares the error of one rounding among its truncations, whose errors add in squares.

    What one truncation leaves unused goes to those after it. `noise` is the absolute size of
    rounding errors already in the tensor, which no truncation tries to keep.
    """

    def __init__(self, truncation: Truncation, norm: float, steps: int, noise: float) -> None:
        self._left = (truncation.rtol * norm) ** 2
        self._max_rank = truncation.max_rank
        self._steps = steps
        self._noise = noise

    def rank(self, singular_values: Tensor | Array) -> int:
        share = max(math.sqrt(self._left / max(self._steps, 1)), self._noise)
        errors = tails(singular_values)
        needed = max(1, int(np.count_nonzero(errors > share)))
        rank = min(needed, self._max_rank or needed)
        spent = min(float(errors[rank]), share)
        self._left = max(self._left - spent**2, 0.0)
        self._steps -= 1
        heartbeat(rank)
        return rank


def left_singular(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Compute half of a singular value decomposition, without a gradient.

    Args:
        matrix: a torch matrix.

    Returns:
        The left singular vectors, and the singular values.
    """
    matrix = matrix.detach()
    if matrix.shape[1] > 2 * matrix.shape[0]:
        matrix = torch.linalg.qr(matrix.T, mode="r").R.T
    try:
        vectors, values, _ = torch.linalg.svd(matrix, full_matrices=False)
    except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
        # Divide and conquer fails on rare matrices; QR iteration is slower and does not.
        found = scipy.linalg.svd(to_numpy(matrix), full_matrices=False, lapack_driver="gesvd")
        vectors = torch.from_numpy(found[0]).to(matrix)
        values = torch.from_numpy(found[1]).to(matrix.real)
    return vectors, values


def moving_basis(columns: Tensor) -> Tensor:
    """An orthonormal basis of the span of `columns`, whose gradient follows only that span.

    QR and SVD have infinite derivatives at tied or zero singular values. Those come from turning
    the basis within its span, which changes no tensor, so that part is left out here.
    """
    fixed = columns.detach()
    basis, triangle = torch.linalg.qr(fixed)
    change = (columns - fixed) @ torch.linalg.pinv(triangle, rtol=roundoff(fixed.dtype))
    return first_order(basis + change - basis @ (basis.mH @ change))


def split(
    matrix: Tensor, rank: Callable[[Tensor], int] | None, *, rough: bool = False
) -> tuple[Tensor, Tensor]:
    """An orthonormal basis and the coefficients of the columns in it, with a finite gradient.

    `rank` chooses how many singular vectors to keep, from the singular values. None keeps all.
    If half their digits are `rough` enough, they come from the Gram matrix, several times faster.
    """
    if not varies(matrix):
        if rank is None:
            basis, triangle = torch.linalg.qr(matrix)
            return basis, triangle
        rows, columns = matrix.shape
        if columns >= 8 and rows > max(2 * columns, 200):
            return _split_tall(matrix, rank, rough)
    vectors, values = left_singular(matrix)
    basis = vectors[:, : rank(values)] if rank else vectors
    if varies(matrix):
        basis = moving_basis(matrix @ torch.linalg.qr(matrix.detach().mH @ basis).Q)
    return basis, basis.mH @ matrix


def split_exactly(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix and the smaller identity. A truncation would lose the gradient of what it cuts."""
    identity = torch.eye(min(matrix.shape), dtype=matrix.dtype, device=matrix.device)
    return (identity, matrix) if len(matrix) == len(identity) else (matrix, identity)


def _split_tall(
    matrix: Tensor, rank: Callable[[Tensor], int], rough: bool
) -> tuple[Tensor, Tensor]:
    """The right singular vectors of a tall matrix need no Q, and the left ones follow from them.

    Those are orthogonal to about eps σ₁ / σ_k, while the product of the two is a projection
    whatever σ_k is.
    """
    if rough:
        squares, right = (part.flip(-1) for part in torch.linalg.eigh(matrix.mH @ matrix))
        values = squares.clamp(min=0).sqrt()
    else:
        right, values = left_singular(matrix.mH)
    right = right[:, : rank(values)]
    kept = values[: right.shape[1]]
    if kept[-1] > torch.finfo(matrix.dtype).eps ** (0.4 if rough else 0.6) * kept[0]:
        return matrix @ (right / kept), (right * kept).mH.resolve_conj()
    basis, triangle = torch.linalg.qr(matrix @ right)
    return basis, triangle @ right.mH


def compress_rows(matrix: Tensor) -> Tensor:
    """A matrix R, no taller than wide, such that ‖R v‖ and its gradient are those of `matrix`."""
    if len(matrix) <= matrix.shape[1]:
        return matrix
    if is_traced(matrix):
        return first_order(torch.linalg.qr(matrix.detach()).Q.mH @ matrix)
    triangle: Tensor = torch.linalg.qr(matrix, mode="r").R
    return triangle


def tightened(rtol: float, shortfall: float) -> float:
    """Choose the next tolerance of a truncation, after a result has missed its own.

    Args:
        rtol: the last tolerance.
        shortfall: the result's goal, divided by its error.

    Returns:
        A tolerance that is at most half the last, so that each attempt gains. It is at least a
        tenth of it, since the error may have another cause and ranks would then grow for nothing.
    """
    return rtol * max(0.1, min(0.5, shortfall))
