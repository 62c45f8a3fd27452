"""Exact solutions of single obstacle problems, at points of the grid."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlr import LowRankTensor, Obstacle
from torchlr.toolkit import fibres
from torchlr.toolkit.linalg import (
    Array,
    Indices,
    Refactorization,
    fibre_systems,
    map_threads,
    to_numpy,
)

Contacts = NDArray[np.int8]  # −1 at the lower bound, 1 at the upper, and 0 between.

# The most active set steps. Beyond this, the interior point method is faster.
_ACTIVE_SET_STEPS = 40
# In each active set step, conjugate gradients must reduce the preconditioned residual by this
# factor within this many iterations. Otherwise the matrix is factorised anew.
_CORRECTION_GAIN, _CORRECTION_STEPS = 0.2, 8
_INTERIOR_STEPS = 100  # Ends a run that rounding errors keep from its tolerance.
# About this many problems are solved in turn by one thread. In a longer chain, each finds a nearer
# solved problem to start from.
_CHAIN = 68
_NAME = "the operator"
# An interior point step goes at most this fraction of the way to the bounds.
_FRACTION_TO_BOUNDARY = 0.99
# The smallest centring parameter. Bolder values of either constant save steps, until the iterates
# lose the central path.
_LEAST_CENTERING = 0.02


class ExactSolves:
    """Maps N × d indices of the parameters to the N solutions there.

    The first solution comes from a primal-dual interior point method. The others start from the
    contact set of the nearest one solved, which a few active set steps correct, until no
    entry is off by more than `rtol`.
    """

    def __init__(self, problem: Obstacle, rtol: float) -> None:
        self._rtol = rtol
        self._systems = fibre_systems(problem.operator)
        if not self._systems.definite:
            raise ValueError(
                "operator is not positive definite: check its sign and boundary conditions"
            )
        fields = problem.load, problem.lower, problem.upper
        self._fields = [f.to("cpu", torch.float64) for f in fields]
        self._middle = np.array(problem.operator.shape[1:], np.int64) // 2
        matrix, *vectors = next(self._problems(self._middle[None]))
        self._contacts = _interior_point(Refactorization(matrix), matrix, *vectors)[1]

    def __call__(self, points: Tensor) -> Array:
        indices = points.numpy()
        order = np.lexsort(indices.T) if indices.shape[1] else np.arange(len(indices))
        chains = np.array_split(order, min(len(order), 2 * math.ceil(len(order) / _CHAIN / 2)))
        solved = map_threads(
            lambda rows: self._chain(indices[rows]), chains, unknowns=self._systems.size
        )
        return np.vstack(solved)[np.argsort(order)]

    def _chain(self, indices: Indices) -> Array:
        known = np.vstack([self._middle, indices])
        contacts = [self._contacts]
        solutions: list[Array] = []
        solver = None
        for index, (matrix, b, lower, upper) in zip(indices, self._problems(indices), strict=True):
            solver = solver or Refactorization(matrix)
            nearest = np.square(known[: len(contacts)] - index).sum(1).argmin()
            start = solutions[nearest - 1] if solutions else None
            found = _active_set(
                solver, matrix, b, lower, upper, contacts[nearest], self._rtol, start
            )
            y, touching = found or _interior_point(solver, matrix, b, lower, upper)
            if y @ (matrix @ y) < 0:
                raise ValueError(f"operator is not positive definite at the index {index.tolist()}")
            solutions.append(y)
            contacts.append(touching)
        return np.array(solutions)

    def _problems(self, indices: Indices) -> Any:
        fields = [
            fibres(f, indices) if isinstance(f, LowRankTensor) else f.expand(len(indices), -1)
            for f in self._fields
        ]
        matrices = map(self._systems.matrix, self._systems.coefficients(indices))
        return zip(matrices, *map(to_numpy, fields), strict=True)


def _active_set(
    solver: Refactorization,
    A: Any,
    b: Array,
    lower: Array,
    upper: Array,
    contacts: Contacts,
    rtol: float = 1e-12,
    y: Array | None = None,
) -> tuple[Array, Contacts] | None:
    """The primal-dual active set method of Hintermüller, Ito and Kunisch. Returns None if it does
    not converge within `_ACTIVE_SET_STEPS`.

    A step moves only the edge of the contact set, so one factorisation preconditions many steps.
    Given a start `y`, the method begins with the factorisation that `solver` already holds.
    """
    diagonal, accurate = A.diagonal(), True
    for _ in range(_ACTIVE_SET_STEPS):
        free = contacts == 0
        fixed = np.where(contacts < 0, lower, np.where(contacts > 0, upper, 0))
        if y is not None:
            y, accurate = _corrected(solver, A, b, np.where(free, y, fixed), free, rtol)
        if y is None:
            kept = free[solver.rows] & free[solver.columns] | (solver.rows == solver.columns)
            y, accurate = fixed + solver.solve(_NAME, A.data * kept, free * (b - A @ fixed)), True
        trial = y - ~free * (A @ y - b) / diagonal
        if accurate and np.abs(trial.clip(lower, upper) - y).max() <= rtol * np.abs(y).max():
            return y.clip(lower, upper), contacts
        contacts = (trial > upper).astype(np.int8) - (trial < lower)
    return None


def _corrected(
    solver: Refactorization, A: Any, b: Array, y: Array, free: NDArray[np.bool_], rtol: float
) -> tuple[Array | None, bool]:
    """Improve the free entries of y by conjugate gradients, enough for one active set step.

    Returns the new y and whether it meets `rtol`. The new y is None if a new factorisation would be
    faster.
    """
    residual, direction, previous = free * (b - A @ y), np.zeros_like(y), 1.0
    allowed, enough = rtol * np.abs(y).max(), None
    for _ in range(_CORRECTION_STEPS):
        search = free * solver.again(residual)
        size = np.abs(search).max()
        enough = _CORRECTION_GAIN * size if enough is None else enough
        if size == 0:
            return y, True
        square = np.einsum("i,i", residual, search)  # BLAS would start threads inside ours.
        direction = search + square / previous * direction
        image, previous = free * (A @ direction), square
        length = square / np.einsum("i,i", direction, image)
        if not length > 0:
            break
        y, residual = y + length * direction, residual - length * image
        if size <= max(allowed, enough):
            return y, bool(size <= allowed)
    return None, False


def _interior_point(
    solver: Refactorization, A: Any, b: Array, lower: Array, upper: Array
) -> tuple[Array, Contacts]:
    """Follow the central path from an infeasible start, with slacks s and multipliers z."""
    diagonal, on_diagonal = A.diagonal(), solver.rows == solver.columns
    bounds, signs = np.stack([lower, upper]), np.array([[1.0], [-1.0]])
    held, bounds = np.isfinite(bounds), np.nan_to_num(bounds, posinf=0, neginf=0)
    y = solver.solve(_NAME, A.data, b)
    scale = max(np.abs(y).max(), np.abs(y.clip(lower, upper)).max()) or 1.0
    s, z = np.maximum(signs * (y - bounds), scale), held * diagonal * scale
    centering = 0.1
    for _ in range(_INTERIOR_STEPS):
        gap = (s * z).sum() / max(held.sum(), 1)
        contacts = ((z > s * diagonal) * -signs).sum(0).astype(np.int8)
        if (np.minimum(s, z / diagonal) <= 1e-11 * scale).all():
            break
        excess, values = held * (signs * (y - bounds) - s), A.data.copy()
        target = held * (centering * gap - z * excess) / s
        values[on_diagonal] += (z / s).sum(0)
        dy = solver.solve(_NAME, values, b - A @ y + (signs * target).sum(0))
        ds, dz = held * (signs * dy + excess), target - z - z / s * signs * dy
        reach = max(np.max(-ds / s), np.max(-dz / np.where(held, z, 1)))
        length = 1 / max(1.0, reach / _FRACTION_TO_BOUNDARY)
        y, s, z = y + length * dy, s + length * ds, z + length * dz
        centering = max(_LEAST_CENTERING, (1 - length) ** 2)
    return _active_set(solver, A, b, lower, upper, contacts) or (y.clip(lower, upper), contacts)
