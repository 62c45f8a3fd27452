"""The multilevel method on digits and exponential sums, against dense solves and closed forms."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torchlr as lr
from tests.dense import array, relative, stencil


def points(size, count=200):
    indices = np.random.default_rng(0).integers(size, size=(count, 1))
    return indices, (indices[:, 0] + 1) / (size + 1)


def dense_solve(A, b):
    return np.linalg.solve(array(A.to_dense()), array(b).ravel()).reshape(b.shape)


@pytest.mark.parametrize("size", [2**15, 2**40, 3**20, 10**9])
def test_a_fine_grid_gives_the_parabola(size):
    solution = lr.solve(lr.laplacian((size,), format="qtt"), lr.ones((size,), format="qtt"))
    indices, x = points(size)
    assert (solution.converged, solution.method) == (True, "multilevel")
    assert relative(solution.x.entries(indices), x * (1 - x) / 2) < 1e-8
    assert max(solution.x.ranks) == 3


def test_a_users_own_cores_are_recognised():
    digits = 30
    cores = lr.laplacian((2**digits,), format="qtt", spacing=1).cores
    solution = lr.solve(lr.TTMatrix(cores), lr.ones((2,) * digits) / (2.0**digits + 1) ** 2)
    assert solution.converged
    assert float(solution.x[1, *[0] * (digits - 1)]) == pytest.approx(1 / 8, rel=1e-8)


def test_a_reaction_term_gives_its_boundary_layers():
    size, k = 2**30, 30.0
    ones = lr.ones((size,), format="qtt")
    A = lr.laplacian((size,), format="qtt") + lr.ElementwiseOperator(k**2 * ones)
    solution, (indices, x) = lr.solve(A, ones), points(size)
    assert solution.converged
    expected = (1 - np.cosh(k * (x - 0.5)) / np.cosh(k / 2)) / k**2
    assert relative(solution.x.entries(indices), expected) < 1e-8


@pytest.mark.parametrize("factor", [40.0, -40.0, 40j])
def test_a_varying_potential_is_solved_to_the_claimed_error(factor):
    shape = (256,)
    V = lr.from_dense(factor * np.linspace(0, 1, 256) ** 2, format="qtt", rtol=1e-13)
    A, b = lr.laplacian(shape, format="qtt") + lr.ElementwiseOperator(V), V._ones()
    solution = lr.solve(A, b, preconditioner="multilevel", rtol=1e-7)
    assert (solution.converged, solution.method) == (True, "multilevel+amen")
    assert relative(solution.x, dense_solve(A, b)) <= solution.residual + 1e-11


@pytest.mark.parametrize("boundary", ["dirichlet", [("neumann", "dirichlet"), "periodic"]])
def test_a_rectangle_is_solved_to_the_claimed_error(boundary):
    A = lr.laplacian((16, 24), format="qtt", boundary=boundary)
    b = lr.randn(A.shape, 2, format="qtt")
    solution = lr.solve(A, b, preconditioner="multilevel", rtol=1e-6)
    assert solution.converged
    assert relative(solution.x, dense_solve(A, b)) <= solution.residual


def test_a_load_outside_the_range_is_named():
    A = lr.laplacian((2**20,), format="qtt", boundary="neumann")
    with pytest.warns(lr.ConvergenceWarning, match="has no solution"):
        assert not lr.solve(A, lr.ones(A.shape, format="qtt")).converged


def test_the_gradient_by_the_load_is_the_adjoint_solution():
    scale = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    A = lr.laplacian((2**25,), format="qtt")
    (lr.solve(A, scale * lr.ones(A.shape, format="qtt")).x.sum() / 2**25).backward()
    assert float(scale.grad) == pytest.approx(1 / 12, rel=1e-6)


@pytest.mark.parametrize("solver", ["pcg", "minres", "gmres"])
@pytest.mark.parametrize("format", ["tt", "ht", "tucker"])
def test_exponential_sums_take_few_iterations(solver, format):
    A = lr.laplacian((9, 12, 7), boundary=["dirichlet", "neumann", "periodic"])
    b = lr.randn(A.shape, 2, format=format)
    solution = lr.solve(A, b, solver=solver, preconditioner="exponential-sums", rtol=1e-7)
    assert solution.converged
    assert solution.iterations <= 8
    assert relative(solution.x, dense_solve(A, b)) < 1e-6


def test_exponential_sums_serve_a_large_mode_with_convection():
    A = lr.KroneckerOperator([{0: stencil(700, -1.3, 2, -0.7)}, {1: stencil(3) / 1e4}], (700, 3))
    b = lr.ones(A.shape)
    solution = lr.solve(A, b, solver="gmres", preconditioner="exponential-sums", rtol=1e-8)
    assert solution.converged
    assert relative(solution.x, dense_solve(A, b)) < 1e-6


@pytest.mark.parametrize(
    ("terms", "name", "message"),
    [
        ([{0: stencil(4), 1: stencil(4)}], "exponential-sums", "act on one mode"),
        ([{0: -stencil(4)}, {1: -stencil(4)}], "exponential-sums", "positive definite"),
        ([{0: scipy.sparse.eye_array(4, k=2) + stencil(4)}], "multilevel", "lr.laplacian"),
    ],
)
def test_an_operator_that_does_not_suit_is_refused(terms, name, message):
    with pytest.raises(ValueError, match=message):
        lr.solve(lr.KroneckerOperator(terms, (4, 4)), lr.ones((4, 4)), preconditioner=name)
