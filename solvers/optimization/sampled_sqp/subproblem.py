"""The quadratic programme of one step."""

from typing import NamedTuple

import scipy.optimize
import torch
from torch import Tensor

# The rows count as inconsistent if the dual least squares problem has a smaller residual than this.
# The step would then be too long to be a true solution.
_INCONSISTENT = 1e-7


class Rows(NamedTuple):
    """lower ≤ matrix @ step ≤ upper."""

    matrix: Tensor
    lower: Tensor
    upper: Tensor

    @classmethod
    def joined(cls, *parts: "Rows") -> "Rows":
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    @property
    def violations(self) -> Tensor:
        """The violation of each row by a step of zero."""
        return torch.maximum(self.lower, -self.upper).clamp(min=0)


class Direction(NamedTuple):
    """A multiplier is positive at an upper bound, and negative at a lower one."""

    step: Tensor
    multipliers: Tensor


def minimizer(hessian: Tensor, gradient: Tensor, rows: Rows) -> Direction | None:
    """Minimise the quadratic subject to the rows, or return None if no step meets them.

    It is a least distance problem in the Hessian's norm, whose dual is one of nonnegative least
    squares (Lawson and Hanson, "Solving least squares problems", chapter 23).
    """
    root = torch.linalg.cholesky(hessian)
    free = -torch.cholesky_solve(gradient[:, None], root)[:, 0]
    directions = torch.linalg.solve_triangular(root, rows.matrix.T, upper=False)
    lengths, reached = directions.norm(dim=0), rows.matrix @ free
    gaps = torch.cat([rows.lower - reached, reached - rows.upper])
    if (gaps[lengths.repeat(2) == 0] > 0).any():
        return None
    gaps = (gaps / lengths.repeat(2)).nan_to_num(-torch.inf, neginf=-torch.inf)
    used, scale = gaps.isfinite(), float(gaps.max())
    weights = torch.zeros_like(gaps)
    if scale <= 0:
        return Direction(free, weights[: len(lengths)])
    normals = torch.cat([directions / lengths, -directions / lengths], dim=1)[:, used]
    matrix = torch.cat([normals, gaps[None, used] / scale])
    target = torch.zeros(len(free) + 1, device="cpu").double()
    target[-1] = 1
    try:
        found, residual = scipy.optimize.nnls(
            matrix.numpy(), target.numpy(), maxiter=30 * len(gaps)
        )
    except RuntimeError:
        return None
    if residual < _INCONSISTENT:
        return None
    weights[used] = torch.from_numpy(found) * scale / residual**2
    below, above = weights.chunk(2)
    multipliers = ((above - below) / lengths).nan_to_num(0)
    step = free - torch.cholesky_solve((multipliers @ rows.matrix)[:, None], root)[:, 0]
    # A small Hessian leaves the step few digits, so it is put back on its active rows.
    if (active := multipliers != 0).any():
        misses = torch.where(multipliers > 0, rows.upper, rows.lower) - rows.matrix @ step
        step = step + torch.linalg.pinv(rows.matrix[active], rtol=1e-10) @ misses[active]
    return Direction(step, multipliers)


def least_violation(damping: float, gradient: Tensor, soft: Rows, hard: Rows) -> Tensor | None:
    """The step that minimises half the squared violations of the `soft` rows, plus gradient · step
    + ½ damping ‖step‖², subject to the `hard` rows."""
    size, count = len(gradient), len(soft.lower)
    diagonal = torch.cat([torch.full_like(gradient, damping), torch.ones_like(soft.lower)])
    rows = Rows.joined(
        soft._replace(
            matrix=torch.cat([soft.matrix, torch.eye(count, device="cpu").to(gradient)], dim=1)
        ),
        hard._replace(matrix=torch.nn.functional.pad(hard.matrix, (0, count))),
    )
    found = minimizer(diagonal.diag(), torch.nn.functional.pad(gradient, (0, count)), rows)
    return None if found is None else found.step[:size]
