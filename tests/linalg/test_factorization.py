"""The fill of sparse LU, whatever the size of the diagonal."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

from torchlr.linalg.factorization import factorize

LINE, EYE = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(24, 24)), sp.eye_array(24**2)
LAPLACIAN, WIND = sp.kronsum(LINE, LINE), sp.kronsum(*[sp.tril(LINE) - sp.triu(LINE)] * 2)
MATRICES = {
    "wind": lambda weak: weak * LAPLACIAN + WIND,
    "waves": lambda weak: LAPLACIAN - (4 - weak) * EYE,
    "saddle": lambda weak: sp.block_array([[weak * EYE, LAPLACIAN], [LAPLACIAN, -weak * EYE]]),
}


@pytest.mark.parametrize("weak", [0.9, 0.1, 0.02, 1e-3, 1e-6])
@pytest.mark.parametrize("kind", MATRICES)
def test_the_factors_stay_sparse(kind, weak):
    matrix = sp.csc_array(MATRICES[kind](weak))
    found, x = factorize("A", matrix), np.linspace(1, 2, matrix.shape[0])
    assert found.solve(matrix @ x) == pytest.approx(x, rel=1e-6)
    assert found._solver.nnz <= 1.5 * scipy.sparse.linalg.splu(matrix).nnz
