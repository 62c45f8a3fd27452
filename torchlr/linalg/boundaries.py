"""The rows of a finite-element matrix that only fix a boundary value."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from torchlr.linalg.arrays import Array, Indices
from torchlr.linalg.factorization import pivot_sizes
from torchlr.linalg.scaling import HUGE_ROW


def boundary_rows(matrix: Any) -> NDArray[np.bool_]:
    """Those with nothing but a diagonal entry, and those under a penalty."""
    diagonal = np.abs(matrix.diagonal())
    alone = abs(matrix - scipy.sparse.diags_array(matrix.diagonal())).sum(1) == 0
    if not (inner := ~alone & (diagonal > 0)).any():
        return np.zeros(len(diagonal), bool)
    huge = ~alone & (diagonal > HUGE_ROW * np.median(diagonal[inner]))
    # A stiff inclusion has huge rows too, but they sum to nearly nothing.
    return np.asarray(alone | (huge & (10 * np.abs(matrix @ huge) > diagonal)[huge].all()))


def _identity_rows(matrices: Sequence[Any], mass: Any) -> Indices:
    """Those that all matrices have from the identity, up to a sign, and in which the mass is not
    zero. In time they are equations of their own, and no longer fix a value."""
    found = [boundary_rows(A) & (np.abs(A.diagonal()) == 1) for A in matrices]
    return np.flatnonzero(np.all(found, axis=0) & (abs(mass).sum(1) > 0))


def lag_warnings(
    matrices: Sequence[Any], mass: Any, solve: Callable[[], Array], times: Array, rtol: float
) -> list[str]:
    """A warning if it matters that rows of the identity are not boundary values in time.

    Only the caller knows which is meant. Such an entry is its right-hand side minus (M y′)ᵢ, so the
    change of M y tells its mean lag since the start.

    Args:
        matrices: the operator at some points.
        solve: gives the states there, as points × times × n. It is called only if such rows exist.
    """
    if not len(rows := _identity_rows(matrices, mass)):
        return []
    states = solve()
    changes = np.abs([(mass[rows] @ (y[1:] - y[0]).T).T for y in states])
    sizes = np.maximum.accumulate(np.abs(states).max(2), axis=1)[:, 1:].clip(1e-300)
    lags = (changes / (sizes * (times[1:] - times[0]))[:, :, None]).max((0, 1))
    if lags.max() <= rtol:
        return []
    return [
        f"row {rows[lags.argmax()]} of the operator is one of the identity, and the derivative in "
        "time makes that entry lag behind its right-hand side. If such rows are to fix boundary "
        "values, the result is off: multiply them and their right-hand sides by 1e12"
    ]


def equilibration(matrix: Any) -> tuple[Array, Array]:
    """Factors for the rows and the columns that bring the pivots to 1. A boundary value has the
    units of its neighbours, whatever its own row was multiplied by."""
    sizes, fixed = pivot_sizes(matrix), boundary_rows(matrix)
    columns = np.where(fixed, np.median(sizes[~fixed]), sizes) ** -0.5
    return 1 / (sizes * columns), columns
