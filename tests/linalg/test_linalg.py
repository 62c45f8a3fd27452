import numpy as np
import pytest
import scipy.sparse
import torch

from tests.dense import array, diffusion, fibre_matrices, relative, stencil
from torchlr.linalg.factorization import factorize
from torchlr.linalg.krylov import conjugate_gradients, gmres
from torchlr.operators.fibres import FibreSystems
from torchlr.operators.operator import KroneckerOperator

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("matrix", "definite"),
    [(stencil(9), True), (stencil(9, middle=0.5), False), (stencil(9, lower=-3.0), False)],
)
@pytest.mark.parametrize("transpose", [False, True])
def test_factorizations_solve(matrix, definite, transpose):
    factorization, rhs = factorize("K", matrix), RNG.normal(size=(9, 3))
    assert factorization.positive_definite == definite
    dense = array(matrix.T if transpose else matrix)
    assert relative(dense @ factorization.solve(rhs, transpose=transpose), rhs) < 1e-12


def test_a_singular_matrix_is_named():
    with pytest.raises(ValueError, match="K is singular"):
        factorize("K", scipy.sparse.csr_array(np.ones((2, 2))))


def test_dense_krylov_methods_solve():
    rhs, matrix = torch.tensor(RNG.normal(size=(3, 9))), torch.tensor(array(stencil(9)))
    x, converged = conjugate_gradients(lambda v: v @ matrix, rhs, None, error=1e-12, steps=20)
    assert converged
    assert relative(x @ matrix, rhs) < 1e-11
    x, left = gmres(lambda v: v @ matrix.tril(), rhs, error=1e-3, steps=30)
    assert float((x @ matrix.tril() - rhs).norm()) == pytest.approx(left, abs=1e-12)
    assert left <= 1e-3


@pytest.mark.parametrize("spread", [0.3, 1.29])
def test_fibres_are_solved_to_their_tolerance(spread):
    terms, grid = diffusion(unknowns=150, spread=spread)
    indices, _, matrices = zip(*fibre_matrices(terms, grid), strict=True)
    rhs = RNG.normal(size=(len(indices), 150))
    systems = FibreSystems(KroneckerOperator(terms, (150, *grid.shape)))
    exact = np.linalg.solve(np.array(matrices), rhs[:, :, None])[:, :, 0]
    assert relative(systems.solve(np.array(indices), rhs, None, 1e-9), exact) < 1e-8
