"""Newton's method for many independent systems at once."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Solve = Callable[[Tensor], Tensor]

MOST_STEPS = 100
_RTOL = 1e-11
_HALVINGS = 30
# A Jacobian is kept while each step with it is at most this share of the one before. Such steps
# cost far less than a factorisation.
_CONTRACTION = 0.1


class Root(NamedTuple):
    """A row of `x` for each system, and whether it has `converged`."""

    x: Tensor
    converged: Tensor


def newton(
    residual: Callable[[Tensor], Tensor],
    factorized: Callable[[], Solve],
    x: Tensor,
    solve: Solve | None = None,
    rtol: float = _RTOL,
) -> Root:
    """Take damped steps: one is halved until the correction after it is shorter than itself.

    Args:
        residual: maps rows of unknowns to rows of residuals.
        factorized: gives the inverse of the Jacobians where `residual` was last called.
        solve: an approximate inverse to begin with.
    """
    errors, steps = residual(x), None
    for _ in range(MOST_STEPS):
        fresh = solve is None
        if solve is None:
            solve, steps = factorized(), None
        steps = solve(errors) if steps is None else steps
        lengths, sizes = steps.norm(dim=1), x.norm(dim=1)
        if (done := lengths <= rtol * sizes).all():
            return Root(x - steps, done)
        following = solve(errors := residual(x - steps))
        left = following.norm(dim=1)
        if (done | (left <= _CONTRACTION * lengths)).all():
            x, steps = x - steps, following
            continue
        if not fresh:
            errors, solve = residual(x), None
            continue
        # So short a step with the true Jacobian can be held back only by rounding errors.
        if (done := lengths <= rtol**0.5 / 10 * sizes).all():
            return Root(x - steps, done)
        for _ in range(_HALVINGS):
            if (shorter := done | (left < lengths)).all():
                break
            steps = steps.where(shorter[:, None], steps / 2)
            left = solve(errors := residual(x - steps)).norm(dim=1)
        else:
            return Root(x, done | (left < lengths))
        x, solve = x - steps, None
    return Root(x, done)


def lu_inverse(matrices: Tensor) -> Callable[[Tensor, bool], Tensor]:
    """Solve with a batch of real matrices, or with their transposes. A singular one gives NaN."""
    # LAPACK takes the transposes without a copy.
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrices.mT)

    def solve(rows: Tensor, transpose: bool) -> Tensor:
        found: Tensor = torch.linalg.lu_solve(
            factors, pivots, rows[:, :, None], adjoint=not transpose
        )
        return found[:, :, 0]

    return solve
