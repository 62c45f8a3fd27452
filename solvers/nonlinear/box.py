"""The minimum of ½ vᵀ H v + slope · v between two bounds, for a positive semidefinite H."""

from collections.abc import Callable

import scipy.optimize
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, to_numpy

_MOST_PRODUCTS, _RTOL = 500, 1e-2


def absolute(matrix: Tensor) -> Tensor:
    """The symmetric part, with negative curvature turned into positive."""
    values, vectors = torch.linalg.eigh((matrix + matrix.T).nan_to_num(0, 0, 0) / 2)
    return torch.mm(vectors * values.abs(), vectors.T)


def dense_minimum(matrix: Tensor, slope: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    floor = 1e-12 * float(matrix.diagonal().max()) or 1e-300
    identity = torch.eye(len(matrix), dtype=matrix.dtype)
    root = torch.linalg.cholesky(matrix + floor * identity, upper=True)
    target = -torch.linalg.solve_triangular(root.T, slope[:, None], upper=False)
    free: Tensor = torch.linalg.solve_triangular(root, target, upper=True)[:, 0]
    if ((lower <= free) & (free <= upper)).all():
        return free
    movable, found = lower < upper, lower.clone()
    if movable.any():
        size = float(target.norm()) or 1.0
        bounds = (to_numpy(lower[movable]), to_numpy(upper[movable]))
        rows = root[:, movable] / size
        values = (target[:, 0] - root[:, ~movable] @ lower[~movable]) / size
        solved = scipy.optimize.lsq_linear(to_numpy(rows), to_numpy(values), bounds, "bvls", 1e-14)
        found[movable] = torch.from_numpy(solved.x)
    return found


def moved(control: Tensor, step: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """control + step, and exactly on each bound that it reaches but for rounding errors."""
    found, slack = control + step, 1e-12 * (control.abs() + step.abs())
    capped = torch.where(found >= upper - slack, upper, found)
    return torch.where(found <= lower + slack, lower, capped)


def matrix_free_minimum(
    product: Callable[[Tensor], Tensor], slope: Tensor, lower: Tensor, upper: Tensor, masses: Tensor
) -> Tensor:
    """Roughly, by L-BFGS-B in the inner product of the `masses`."""
    free = ~((lower >= 0) & (slope > 0) | (upper <= 0) & (slope < 0))
    steepest = slope * free / masses
    size, curvature = float(steepest @ slope), abs(float(steepest @ product(steepest)))
    # In these units, the best step along the gradient has length 1 and gains ½.
    gain = size**2 / (curvature or size)
    units = gain / (size * masses).sqrt()

    def quadratic(x: Array) -> tuple[float, Array]:
        step = torch.from_numpy(x) * units
        image = product(step)
        return float(step @ (slope + image / 2)) / gain, to_numpy((slope + image) * units) / gain

    bounds = scipy.optimize.Bounds(to_numpy(lower / units), to_numpy(upper / units))
    gtol = _RTOL * float((slope * free * units).abs().max()) / gain
    options = {"maxfun": _MOST_PRODUCTS, "ftol": 0, "gtol": gtol}
    found = scipy.optimize.minimize(
        quadratic, to_numpy(0 * slope), jac=True, bounds=bounds, method="L-BFGS-B", options=options
    )
    return torch.from_numpy(found.x) * units
