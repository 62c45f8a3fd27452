"""The rows of a finite-element matrix that only fix a boundary value."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from torchlr.linalg.arrays import Array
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


def equilibration(matrix: Any) -> tuple[Array, Array]:
    """Factors for the rows and the columns that bring the pivots to 1. A boundary value has the
    units of its neighbours, whatever its own row was multiplied by."""
    sizes, fixed = pivot_sizes(matrix), boundary_rows(matrix)
    columns = np.where(fixed, np.median(sizes[~fixed]), sizes) ** -0.5
    return 1 / (sizes * columns), columns
