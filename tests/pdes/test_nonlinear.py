"""`solve` with a nonlinearity, against Newton's method on dense matrices."""

import numpy as np
import pytest
import torch

import torchlr as lr
from tests.pdes.rods import SYMMETRIC, parts, sobol
from tests.stress.combinations.rod import nodes_of
from tests.stress.dynamics import dense_newton
from torchlr.testing.pencils import flat, matrix

LAWS, SIZE = [SYMMETRIC] * 3, 23
NOMINAL, TERMS = sum(parts()), [0.5 * part for part in parts()]
K, LOAD, FACTORS = lr.Parametric(LAWS, NOMINAL, TERMS), np.full(SIZE, 0.5), np.linspace(0, 4, SIZE)
GRID = lr.ParameterGrid(LAWS, nodes=6)


def cubic(y):
    return FACTORS * y**3


def error(found, points):
    matrices = NOMINAL + np.tensordot(points, TERMS, 1)
    exact = dense_newton(matrices, LOAD, cubic, lambda y: 3 * FACTORS * y**2)
    return np.linalg.norm(found.numpy() - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("operator", [K, lr.Parametric(LAWS, K)])
def test_the_state_is_right_under_the_law(operator):
    found = lr.solve(operator, LOAD, nonlinearity=cubic, rtol=1e-4, format="ht")
    assert (found.converged, type(found.x), found.method) == (True, lr.HT, "reduced-basis-newton")
    assert error(found(points := sobol(LAWS, 128)), points) < 1e-4


@pytest.mark.parametrize("given", [{"grid": GRID}, {"rtol": 1e-4}])
def test_the_state_is_right_on_a_grid(given):
    found = lr.solve(
        GRID.operator(NOMINAL, TERMS), GRID.constant(LOAD), nonlinearity=cubic, **given
    )
    assert found.converged
    assert error(found.x.to_dense().flatten(1).T, nodes_of(GRID)[0]) < 2e-3


@pytest.mark.parametrize("format", ["tt", "ht", "tucker", "qtt"])
def test_a_steep_nonlinearity_is_damped_in_every_format(format):
    A = lr.laplacian((4, 4, 4))
    b = 1e4 * lr.ones(A.shape, format=format)
    found = lr.solve(A, b, nonlinearity=torch.expm1, rtol=1e-5)
    residual = matrix(A) @ flat(found.x) + np.expm1(flat(found.x)) - flat(b)
    assert (found.converged, type(found.x)) == (True, type(b))
    assert np.linalg.norm(residual) <= 1e-5 * np.linalg.norm(flat(b))


def test_an_equation_without_a_solution_says_so():
    def bratu(y):
        return -50 * y.exp()

    A = lr.laplacian((5, 5))
    with pytest.warns(lr.ConvergenceWarning, match="Newton stopped at a residual"):
        assert not lr.solve(A, 0 * lr.ones(A.shape), nonlinearity=bratu).converged
    with pytest.raises(lr.ModelError, match=r"at the point .* is not solved"):
        lr.solve(K, LOAD, nonlinearity=bratu)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"nonlinearity": lambda y: y.cumsum(1)}, "entry by entry"),
        ({"nonlinearity": lambda y: FACTORS[1:] * y}, r"states of shape \(2, 23\)"),
        ({"solver": "gmres"}, "give no solver"),
        ({"norm": "energy"}, "norm cannot be given"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        lr.solve(K, LOAD, **{"nonlinearity": cubic} | arguments)
