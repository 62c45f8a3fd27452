"""Where a complex matrix turns singular on a line through its parameters.

Its determinant has no sign that could change. So this is the method of successive linear problems
(Ruhe, "Algorithms for the nonlinear eigenvalue problem"), with secants: the matrices at two points
make a pencil, whose eigenvalues tell where it is singular. Damping moves those places off the line,
into the complex plane.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchlr.errors import SingularMatrixError
from torchlr.linalg.arrays import Array
from torchlr.linalg.factorization import factorize

_ON_THE_LINE = 1e-7  # A singularity counts as reached within this share of the line's length.
_MOST_SECANTS = 16  # Each takes a factorisation. They converge faster than linearly.
_ARNOLDI_STEPS = 16


def singular_between(matrix: Callable[[Array], Any], start: Array, end: Array) -> Array | None:
    """A point between `start` and `end` at which the sparse `matrix` is singular, or None."""
    before, share, previous = 1.0, 0.0, matrix(end.astype(float))
    for step in range(_MOST_SECANTS):
        current = matrix(point := start + share * (end - start))
        try:
            roots = share + (before - share) * _pencil_roots(current, previous - current)
        except SingularMatrixError:
            return point
        if not step:  # Choose the root that is nearest to the line, and then follow that one.
            roots = roots[np.abs(roots.real - 0.5) <= 0.5 + _ON_THE_LINE]
        if not len(roots):
            return None
        root = roots[np.abs(roots - share if step else roots.imag).argmin()]
        if abs(root - share) <= _ON_THE_LINE:
            return point
        if abs(root.real - share) <= abs(root.imag):  # No point of the line is much nearer.
            return None
        inside = float(root.real.clip(0, 1))
        overshoots = abs(inside - root.real) > _ON_THE_LINE
        before, share, previous = share, (share + inside) / 2 if overshoots else inside, current
    return None


def _pencil_roots(matrix: Any, change: Any) -> Any:
    """Estimate the smallest t for which `matrix` + t `change` is singular, by Arnoldi's method."""
    factors, size = factorize("the matrix", matrix), matrix.shape[0]
    steps = min(size, _ARNOLDI_STEPS)
    basis, hessenberg = np.zeros((steps + 1, size), complex), np.zeros((steps + 1, steps), complex)
    start = np.cos(np.arange(size, dtype=float) ** 2)
    basis[0] = start / np.linalg.norm(start)
    for k in range(steps):
        image = factors.solve(change @ basis[k])
        length = np.linalg.norm(image)
        for _ in range(2):
            shares = basis[: k + 1].conj() @ image
            hessenberg[: k + 1, k] += shares
            image = image - shares @ basis[: k + 1]
        if (rest := np.linalg.norm(image)) <= 1e-12 * length:  # The space is invariant.
            break
        hessenberg[k + 1, k], basis[k + 1] = rest, image / rest
    values = np.linalg.eigvals(hessenberg[:steps])
    return -1 / values[np.abs(values) > 1e-100]
