"""Factorisations and inverses, where the matrix or the right-hand side is complex."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import torch

from torchlr.toolkit.linalg import factorize, spatial_inverse

pytestmark = pytest.mark.filterwarnings(
    "error::numpy.exceptions.ComplexWarning", "error:.*discards the imaginary part"
)


def matrix_of(kind, size=12):
    bands = {
        "definite": [-1.0, 2.5, -1.0],
        "real": [-1.0, 2.5, -0.5],
        "complex": [-1.0 + 0.3j, 1.5 - 0.2j, -0.5j],
        "no diagonal": [1.0 + 1j, 0.0, 2.0 - 1j],
    }[kind]
    return scipy.sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(size, size), format="csr")


KINDS = ["definite", "real", "complex", "no diagonal"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("columns", [(), (1,), (7,)])
@pytest.mark.parametrize("unit", [0, 1j])
def test_a_factorisation_solves_in_either_field(kind, columns, unit):
    matrix, random = matrix_of(kind), np.random.default_rng(0)
    rhs = random.normal(size=(12, *columns)) + unit * random.normal(size=(12, *columns))
    factors = pickle.loads(pickle.dumps(factorize("A", matrix)))
    np.testing.assert_allclose(matrix @ factors.solve(rhs), rhs, atol=1e-11)
    np.testing.assert_allclose(matrix.T @ factors.solve(rhs, transpose=True), rhs, atol=1e-11)


def test_real_block_solves_and_multigrid_take_complex_vectors():
    line = matrix_of("definite", 40)
    matrix, random = scipy.sparse.kronsum(line, line), torch.Generator().manual_seed(0)
    rhs = torch.randn(1600, 8, dtype=torch.complex128, generator=random)
    solved = spatial_inverse("A", matrix, "direct") @ rhs
    np.testing.assert_allclose(matrix @ solved.numpy(), rhs.numpy(), atol=1e-11)
    cycle = spatial_inverse("A", matrix, "multigrid")
    torch.testing.assert_close(cycle @ rhs, cycle @ rhs.real + 1j * (cycle @ rhs.imag))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_an_inverse_has_a_transpose_and_a_gradient(kind, dtype):
    matrix = matrix_of(kind, 4)
    inverse = spatial_inverse("A", matrix, "auto")
    assert inverse.is_complex == np.iscomplexobj(matrix)
    identity = torch.eye(4, dtype=dtype, requires_grad=True)
    expected = np.linalg.inv(matrix.toarray())
    np.testing.assert_allclose((inverse.T @ identity).detach(), expected.T, atol=1e-12)
    assert torch.autograd.gradcheck(inverse.__matmul__, identity)


def test_multigrid_refuses_a_complex_matrix():
    with pytest.raises(ValueError, match='K is complex: use "direct"'):
        spatial_inverse("K", matrix_of("complex"), "multigrid")
