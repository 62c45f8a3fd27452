"""The inverse of one mode's shifted Laplacian, as cores on its digits in closed form."""

import cmath

import numpy as np

from torchlr.linalg.arrays import Array
from torchlr.operators.laplacian import DIRICHLET, NEUMANN, PERIODIC, Axis

_NO_DECAY = 1e-100  # It stands for zero, at which the closed forms are 0 / 0.


def resolvent(axis: Axis, shift: complex) -> list[Array]:
    """The r × m × m × r' cores of (tridiag(−1, 2, −1) + shift)⁻¹, with ranks of 5.

    Each digit splits a cell into smaller ones, whose last points are the new nodes of its level.
    Their hat functions solve the homogeneous equation inside cells, so the levels are orthogonal in
    energy, and the inverse is Σ P G Pᵀ over the levels: G is the small inverse on the new nodes of
    one cell, and P interpolates down to the finest grid. One channel says that row and column are
    still in the same cell, and four carry the values at the two ends of the cell of each.

    For a shift ≥ 0 no entry is negative. If the matrix is singular, its last point is tied to zero.
    """
    decay = 2 * cmath.asinh(cmath.sqrt(shift) / 2) or _NO_DECAY
    cores, width = [], float(axis.size)
    for base in axis.digits:
        nodes: Array = width / base * np.arange(base + 1, dtype=np.float64)
        ends = np.arange(base)[:, None] + np.arange(2)
        hats = np.stack([_hat(decay, nodes[::-1], width), _hat(decay, nodes, width)])[:, ends]
        core = np.zeros((5, base, base, 5), dtype=complex)
        core[0, :, :, 0] = np.eye(base)
        inverse = _green(decay, nodes)[ends[:, None, :, None], ends[None, :, None, :]]
        core[0, :, :, 1:] = inverse.reshape(base, base, 4)
        core[1:, :, :, 1:] = np.einsum("aic,bjd->abijcd", hats, hats).reshape(4, base, base, 4)
        cores.append(core)
        width /= base
    cores[0] = np.tensordot([[1, *_coarsest(axis, shift, decay)]], cores[0], 1)
    cores[-1] = cores[-1][..., -1:]
    return cores


def _rise(decay: complex, x: Array | float) -> Array:
    """2 sinh(decay x) / exp(decay x), which neither overflows nor cancels."""
    return np.asarray(-np.expm1(-2 * decay * x))


def _hat(decay: complex, x: Array | float, width: float) -> Array:
    """The homogeneous solution that is 0 at 0 and 1 at `width`."""
    return np.asarray(np.exp(decay * (x - width)) * _rise(decay, x) / _rise(decay, width))


def _green(decay: complex, nodes: Array) -> Array:
    """The inverse on a cell whose ends, the first and the last node, are fixed."""
    low, high, width = np.minimum.outer(nodes, nodes), np.maximum.outer(nodes, nodes), nodes[-1]
    rises = _rise(decay, low) / _rise(decay, 1) * _rise(decay, width - high) / _rise(decay, width)
    return np.asarray(np.exp(decay * (low - high - 1)) * rises)


def _coarsest(axis: Axis, shift: complex, decay: complex) -> list[complex]:
    """The 2 × 2 inverse on the ends of the mode: a node before its first point, and its last."""
    n = float(axis.size)
    coupling = complex(_hat(decay, 1.0, n))
    leak = complex(_rise(decay, (n - 1) / 2) * _rise(decay, 0.5) / (1 + np.exp(-decay * n)))
    if axis.ends[0] == PERIODIC:
        return [1 / (2 * leak + shift) if shift else 0] * 4
    fixed = axis.ends[1] == DIRICHLET or (axis.ends[0] == NEUMANN and not shift)
    last = leak + shift + fixed
    if axis.ends[0] == DIRICHLET:
        return [0, 0, 0, 1 / (coupling + last)]
    determinant = coupling * (leak + last) + leak * last
    return [entry / determinant for entry in (coupling + last, coupling, coupling, coupling + leak)]
