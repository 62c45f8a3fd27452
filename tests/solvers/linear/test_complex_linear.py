"""Linear systems of complex numbers, against dense solves."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torchlr as lr
from torchlr.testing.base import error, gaussian
from torchlr.testing.systems import COMPLEX_SYSTEMS, SYSTEMS, kronecker, stencil


def load(shape, format="tt"):
    return lr.randn(shape, 2, format=format) + 1j * lr.randn(shape, 1, format=format, seed=1)


def exact(matrix, b):
    vector = b.to_dense().flatten().to(torch.complex128)
    return torch.linalg.solve(matrix.to(vector), vector).reshape(b.shape)


@pytest.mark.parametrize("solver", ["amen", "gmres", "pcg", "minres"])
@pytest.mark.parametrize("norm", ["preconditioned", "energy"])
def test_each_norm_is_that_of_the_dense_residual(solver, norm):
    A, matrix = COMPLEX_SYSTEMS["definite"]()
    b = load(A.shape)
    solution = lr.solve(A, b, solver=solver, norm=norm, rtol=1e-4)
    inverse = torch.from_numpy(np.linalg.inv(A.mean_matrix().toarray()))

    def size(vector):
        image = inverse @ (rows := vector.reshape(A.shape[0], -1))
        return (image.conj() * (rows if norm == "energy" else image)).sum().real.sqrt()

    given = b.to_dense().flatten()
    residual = size(given - matrix @ solution.x.to_dense().flatten()) / size(given)
    assert solution.converged
    assert solution.residual == pytest.approx(float(residual), rel=0.05, abs=1e-13)


@pytest.mark.parametrize("solver", ["pcg", "minres"])
def test_a_complex_symmetric_operator_is_refused_with_a_remedy(solver):
    A, _ = kronecker([{0: stencil(4)}, {1: (1 + 1j) * stencil(3)}], (4, 3))
    with pytest.raises(ValueError, match=r'Hermitian.*equals its transpose.*use "gmres"'):
        lr.solve(A, lr.ones(A.shape), solver=solver)


@pytest.mark.parametrize("solver", ["amen", "gmres"])
@pytest.mark.parametrize("norm", ["frobenius", "blocks"])
def test_blocks_are_solved(solver, norm):
    A, matrix = COMPLEX_SYSTEMS["saddle"]()
    b = load(A.shape)
    solution = lr.solve(A, b, solver=solver, norm=norm, rtol=1e-7)
    assert solution.converged
    assert error(solution.x, exact(matrix, b)) < 1e-4


@pytest.mark.parametrize("format", ["tt", "ht"])
def test_a_large_sparse_mode_with_an_absorbing_end_is_solved(format):
    n, waves = 250, torch.linspace(20, 21, 3, dtype=torch.float64)
    K = n**2 * stencil(n, middle=2.0).to(torch.complex128)
    K[-1, -1] -= n**2 + 20j * n
    terms = [{0: K}, {1: -(waves**2)}, {2: waves}]
    matrix = kronecker(terms, (n, 3, 3)).matrix
    A = lr.KroneckerOperator([{0: scipy.sparse.csr_array(K.numpy())}, *terms[1:]], (n, 3, 3))
    b = lr.ones(A.shape, format=format)
    assert error(lr.solve(A, b, rtol=1e-9).x, exact(matrix, b)) < 1e-7


@pytest.mark.parametrize("penalty", [1e9, 1e30, 1e30j])
def test_a_boundary_penalty_hides_no_row(penalty):
    K = (1 + 0.5j) * stencil(8)
    K[0, 0] += penalty
    A, matrix = kronecker([{0: K}, {1: stencil(3)}], (8, 3))
    rows = torch.ones(8, 1, dtype=torch.complex128)
    rows[0] = penalty * (2 - 1j)
    b = lr.from_factors([rows, torch.ones(3, 1)])
    assert error(lr.solve(A, b).x, exact(matrix, b)) < 1e-6


@pytest.mark.parametrize("format", ["tt", "ht"])
@pytest.mark.parametrize("complex_leaves", [False, True])
def test_gradients_are_those_of_a_dense_solve(format, complex_leaves):
    shape, target = (4, 3, 3), load((4, 3, 3), format)
    leaves = [stencil(4) + 0.3 * gaussian(4, 4), gaussian(3, 2)]
    if complex_leaves:
        leaves = [leaf + 0.3j * gaussian(*leaf.shape, seed=1) for leaf in leaves]
    K, factor = (leaf.requires_grad_() for leaf in leaves)
    terms = [{0: K}, {1: (1 + 2j) * stencil(3, lower=0.5)}, {2: stencil(3)}]
    A, matrix = kronecker(terms, shape)
    b = lr.from_factors([gaussian(4, 2), factor, gaussian(3, 2, seed=2)], format=format)
    x, dense = lr.solve(A, b, rtol=1e-11).x, exact(matrix, b)
    loss = (x - target).norm() ** 2 + x[1, 2, 0].imag
    expected = (dense - target.to_dense()).norm() ** 2 + dense[1, 2, 0].imag
    gradients = torch.autograd.grad(loss, leaves, retain_graph=True)
    for gradient, true in zip(gradients, torch.autograd.grad(expected, leaves), strict=True):
        assert gradient.dtype == true.dtype
        assert error(gradient, true) < 1e-7


def test_a_real_operator_solves_both_parts_of_a_complex_load():
    A, matrix = SYSTEMS["nonsymmetric"]()
    b = load(A.shape, "tucker")
    assert error(lr.solve(A, b).x, exact(matrix, b)) < 1e-7
