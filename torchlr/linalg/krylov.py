"""Krylov methods on dense arrays, for the small systems inside other solvers.

scipy's would do, but they solve one system at a time, and its BLAS threads and torch's then wait
for each other's cores.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchlr.watching import heartbeat

Map = Callable[[Tensor], Tensor]


def conjugate_gradients(
    apply: Map, rhs: Tensor, guess: Tensor | None, *, error: float, steps: int
) -> tuple[Tensor, bool]:
    """Solve independent Hermitian positive definite systems together.

    Args:
        apply: multiplies an array whose vectors lie along the last axis.
        rhs, guess: such arrays.
        error, steps: the norm that all residuals together should come down to, and the most steps.

    Returns:
        The solutions, and whether they have reached `error`.
    """
    x = torch.zeros_like(rhs) if guess is None else guess.clone()
    residual = rhs.clone() if guess is None else rhs - apply(x)
    direction = residual.clone()
    tiny = torch.finfo(rhs.dtype).tiny
    squares = _dots(residual, residual)
    for _ in range(steps):
        if squares.sum() <= error**2:
            break
        image = apply(direction)
        curvatures = _dots(direction, image)
        if ((curvatures <= 0) & (squares > tiny)).any():
            return x, False
        lengths = squares / curvatures.clamp(min=tiny)
        x.addcmul_(lengths, direction)
        residual.addcmul_(lengths, image, value=-1)
        previous, squares = squares, _dots(residual, residual)
        direction = torch.addcmul(residual, squares / previous.clamp(min=tiny), direction)
    return x, bool(squares.sum() <= error**2)


def gmres(
    apply: Map, rhs: Tensor, *, error: float, steps: int, precondition: Map | None = None
) -> tuple[Tensor, float]:
    """Solve a dense linear system by GMRES, without restarts.

    Args:
        apply: multiplies an array of the shape of `rhs`.
        rhs: a torch array.
        error, steps: the norm of the residual to reach, and the most steps.
        precondition: a function that is applied from the right, and need not be linear.

    Returns:
        The array of the least residual, and the norm of that residual.
    """
    size = float(rhs.norm())
    if size <= error:
        return torch.zeros_like(rhs), size
    basis = rhs.new_empty(steps + 1, rhs.numel())
    directions = torch.empty_like(basis) if precondition else basis
    basis[0] = rhs.flatten() / size
    hessenberg = np.zeros((steps + 1, steps), complex if rhs.is_complex() else float)
    start = np.eye(steps + 1)[0] * size
    for k in range(steps):
        heartbeat()
        direction = basis[k].reshape(rhs.shape)
        if precondition:
            direction = precondition(direction)
            directions[k] = direction.flatten()
        vector = apply(direction).flatten()
        known = basis[: k + 1]
        for _ in range(2):  # Gram-Schmidt needs a second pass to be stable.
            overlaps = (known @ vector.conj()).conj()
            vector = vector - overlaps @ known
            hessenberg[: k + 1, k] += overlaps.numpy(force=True)
        hessenberg[k + 1, k] = length = float(vector.norm())
        if not math.isfinite(length):
            return torch.zeros_like(rhs), size
        matrix = hessenberg[: k + 2, : k + 1]
        weights = np.linalg.lstsq(matrix, start[: k + 2])[0]
        residual = float(np.linalg.norm(matrix @ weights - start[: k + 2]))
        if residual <= error or length <= 1e-14 * np.abs(matrix).max():
            break
        basis[k + 1] = vector / length
    x = torch.from_numpy(weights).to(rhs) @ directions[: len(weights)]
    return x.reshape(rhs.shape), residual


def _dots(a: Tensor, b: Tensor) -> Tensor:
    return (a.conj() * b).real.sum(-1, keepdim=True)
