"""The minimum of a convex quadratic function between two bounds."""

from collections.abc import Callable

import scipy.optimize
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, to_numpy
from torchlr.linalg.krylov import conjugate_gradients

Product = Callable[[Tensor], Tensor]

_ACTIVE_SET_STEPS = 40  # The active set method converges in a few steps, or else it cycles.
# The matrix-free method, whose products are costly, takes this many steps without a new least
# residual for a cycle.
_PATIENCE = 4
# The most Newton steps on the dual. With their line search they cannot cycle, and a few usually
# suffice.
_DUAL_STEPS = 200
# The tolerance of CG in each active set step. Tighter solves are wasted on an active set that is
# still to change.
_CG_RTOL = 1e-2


def box_qp(
    hessian: Tensor | tuple[Tensor, Tensor] | Product,
    gradient: Tensor,
    lower: Tensor,
    upper: Tensor,
    *,
    tol: float = 0.0,
    max_steps: int = 1000,
) -> Tensor:
    """Minimise ½ vᵀ H v + gradient · v within bounds.

    A dense H, symmetric and positive semidefinite, is solved exactly and in any units: by the
    primal-dual active set method or, if that cycles, by bounded least squares. So is a diagonal
    plus a matrix of low rank. A function is solved by the primal-dual active set method with
    conjugate gradients, with L-BFGS-B to fall back on.

    Args:
        hessian: H. It is a dense matrix; or a pair of a positive vector d and a matrix U of few
            rows, for diag(d) + Uᵀ U; or a function that multiplies a vector, scaled so that its
            least eigenvalues are about 1.
        gradient, lower, upper: vectors. The bounds may be infinite.
        tol: for a function, the ‖v − clamp(v − H v − gradient)‖ to reach.
        max_steps: bounds each run of conjugate gradients or L-BFGS-B.

    Returns:
        The minimiser v.

    >>> H, bound = torch.tensor([[2.0, 0.0], [0.0, 1.0]]).double(), torch.ones(2).double()
    >>> lr.toolkit.box_qp(H, torch.tensor([-1.0, 3.0]).double(), -bound, bound).round(decimals=9)
    tensor([ 0.5000, -1.0000], dtype=torch.float64)
    """
    if isinstance(hessian, Tensor):
        return _dense(hessian, gradient, lower, upper)
    if isinstance(hessian, tuple):
        return _low_rank(*hessian, gradient, lower, upper)
    problem = _MatrixFree(hessian, lower, upper, tol, max_steps)
    found, converged = problem.active_set(torch.zeros_like(gradient), gradient)
    if not converged:
        # The active set method has no globalisation, and cycles on some badly conditioned H.
        found = problem.descend(gradient)
        polished, converged = problem.active_set(found, gradient + hessian(found))
        found = polished if converged else found
    return found.clamp(lower, upper)


def _dense(matrix: Tensor, gradient: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    diagonal = matrix.diagonal()
    scales = diagonal.where(diagonal > 0, 1e-12 * float(diagonal.max()) or 1.0).sqrt()
    scaled = matrix / scales / scales[:, None] + 1e-12 * torch.eye(len(matrix), device="cpu").to(
        matrix
    )
    arguments = scaled, gradient / scales, lower * scales, upper * scales
    found = _by_active_set(*arguments)
    found = _by_least_squares(*arguments) if found is None else found
    return torch.where(
        found >= arguments[3], upper, lower.where(found <= arguments[2], found / scales)
    )


def _by_active_set(matrix: Tensor, gradient: Tensor, lower: Tensor, upper: Tensor) -> Tensor | None:
    v = torch.zeros_like(gradient)
    below, above = (lower >= 0) & (gradient > 0), (upper <= 0) & (gradient < 0)
    for _ in range(_ACTIVE_SET_STEPS // 2):
        free, v = ~(below | above), torch.where(below, lower, upper.where(above, 0.0))
        v[free] = torch.linalg.solve(matrix[free][:, free], -(gradient + matrix @ v)[free])
        trial = v - (gradient + matrix @ v) * ~free
        if (trial < lower).equal(below) and (trial > upper).equal(above):
            return v
        below, above = trial < lower, trial > upper
    return None


def _by_least_squares(matrix: Tensor, gradient: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    root = torch.linalg.cholesky(matrix, upper=True)
    target = -torch.linalg.solve_triangular(root.T, gradient[:, None], upper=False)
    movable, found = lower < upper, lower.clone()
    if movable.any():
        size = float(target.norm()) or 1.0
        bounds = (to_numpy(lower[movable]), to_numpy(upper[movable]))
        rows = root[:, movable] / size
        values = (target[:, 0] - root[:, ~movable] @ lower[~movable]) / size
        solved = scipy.optimize.lsq_linear(to_numpy(rows), to_numpy(values), bounds, "bvls", 1e-14)
        found[movable] = torch.from_numpy(solved.x)
    return found


def _low_rank(
    diagonal: Tensor, rows: Tensor, gradient: Tensor, lower: Tensor, upper: Tensor
) -> Tensor:
    """Minimise for H = diag(`diagonal`) + Uᵀ U, with U = `rows`, by Newton's method for z = U v.

    Given z, the entries of v do not depend on each other.
    """

    def dual(z: Tensor) -> tuple[float, Tensor]:
        slopes = gradient + z @ rows
        v = (-slopes / diagonal).clamp(lower, upper)
        return float(z @ z / 2 - v @ (slopes + diagonal * v / 2)), v

    z = rows.new_zeros(len(rows))
    value, v = dual(z)
    for _ in range(_DUAL_STEPS):
        free, residual = (lower < v) & (v < upper), rows @ v - z
        jacobian = rows[:, free] / diagonal[free] @ rows[:, free].T + torch.eye(
            len(z), device="cpu"
        ).to(z)
        step = torch.linalg.solve(jacobian, residual)
        if (gain := float(residual @ step)) <= 1e-10 * abs(value):
            break
        for length in (0.5**k for k in range(_ACTIVE_SET_STEPS)):
            if (found := dual(z + length * step))[0] <= value - length * gain / 4:
                break
        else:
            break
        z, (value, v) = z + length * step, found
    return v


class _MatrixFree:
    def __init__(
        self, product: Product, lower: Tensor, upper: Tensor, tol: float, max_steps: int
    ) -> None:
        self._product, self._lower, self._upper = product, lower, upper
        self._tol, self._max_steps = tol, max_steps

    def active_set(self, v: Tensor, gradient: Tensor) -> tuple[Tensor, bool]:
        """Run the active set method from v, given the gradient there. Also tell if it converged."""
        tol = max(self._tol, 1e-14 * float(gradient.norm()))
        residuals: list[float] = []
        for _ in range(_ACTIVE_SET_STEPS):
            trial = v - gradient
            projected = trial.clamp(self._lower, self._upper)
            residuals.append(float((v - projected).norm()))
            if residuals[-1] <= tol:
                return v, True
            if min(residuals[-_PATIENCE:]) > min(residuals):
                break
            # The step is known where a bound is active. For the free entries, it solves a symmetric
            # positive definite system.
            free = projected == trial
            step = torch.where(free, 0.0, projected - v)
            rhs = -(gradient + self._product(step) if step.any() else gradient) * free
            rest, solved = conjugate_gradients(
                lambda w, free=free: free * self._product(w),  # type: ignore[misc]
                rhs,
                None,
                error=max(_CG_RTOL * float(rhs.norm()), tol / 2),
                steps=self._max_steps,
            )
            if not solved and not rest.any():
                break  # The function is not convex.
            v, gradient = v + step + rest, gradient + self._product(step + rest)
        return v, False

    def descend(self, gradient: Tensor) -> Tensor:
        """Minimise by L-BFGS-B, starting from zero, where the function has this gradient."""

        def quadratic(x: Array) -> tuple[float, Array]:
            v = torch.from_numpy(x)
            image = self._product(v)
            slopes = gradient + image
            if (v - (v - slopes).clamp(self._lower, self._upper)).norm() <= self._tol:
                slopes = 0 * slopes  # This ends the run.
            return float(v @ (gradient + image / 2)), to_numpy(slopes)

        found = scipy.optimize.minimize(
            quadratic,
            to_numpy(torch.zeros_like(gradient).clamp(self._lower, self._upper)),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(to_numpy(self._lower), to_numpy(self._upper)),
            options={"ftol": 0.0, "gtol": 0.0, "maxiter": self._max_steps, "maxcor": 30},
        )
        return torch.from_numpy(found.x)
