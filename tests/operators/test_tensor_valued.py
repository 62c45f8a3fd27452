"""Operators that are given by a tensor, in every format and solver."""

import numpy as np
import pytest
import scipy.stats
import torch

import torchlr as lr
from tests.dense import array, diffusion, matrix_of, relative, stiffness

SHAPE = (12, 3, 3, 3)
RNG = np.random.default_rng(0)


def lognormal():
    grid = lr.ParameterGrid([scipy.stats.norm()] * 3, nodes=3)
    field = lr.KarhunenLoeve(np.linspace(0, 1, 13), std=0.4, terms=3).lognormal(grid)
    values, units = array(field), np.eye(3)
    terms = [
        {0: stiffness(values[:, i, j, k]), 1: units[i], 2: units[j], 3: units[k]}
        for i, j, k in np.ndindex(3, 3, 3)
    ]
    return lr.StiffnessOperator(stiffness, field), matrix_of(terms, SHAPE)


def elementwise():
    terms, d = diffusion()[0], lr.randn(SHAPE, 2, format="ht")
    A = lr.KroneckerOperator(terms, SHAPE) + 3 * lr.ElementwiseOperator(d * d)
    return A, matrix_of(terms, SHAPE) + 3 * np.diag(array(d).ravel() ** 2)


def train(symmetric):
    ranks = (1, 2, 3, 2, 1)
    cores = [RNG.normal(size=(ranks[k], n, n, ranks[k + 1])) / 4 for k, n in enumerate(SHAPE)]
    cores = [core + core.swapaxes(1, 2) for core in cores] if symmetric else cores
    matrix = np.einsum("aijb,bklc,cmnd,dope->ikmojlnp", *cores).reshape(324, 324)
    shift = 2 * np.linalg.norm(matrix, 2)
    return lr.TTMatrix(cores) + shift * lr.KroneckerOperator([{}], SHAPE), matrix + shift * np.eye(
        324
    )


CASES = {
    "lognormal": (*lognormal(), ["pcg", "minres", "gmres", "amen", "als-cross"]),
    "elementwise": (*elementwise(), ["pcg", "minres", "gmres", "amen", "als-cross"]),
    "symmetric train": (*train(True), ["pcg", "minres", "amen"]),
    "train": (*train(False), ["gmres", "amen"]),
}


@pytest.mark.parametrize("format", lr.available("formats"))
@pytest.mark.parametrize("name", CASES)
def test_products_match_the_dense_matrix(name, format):
    (A, matrix, _), x = CASES[name], lr.randn(SHAPE, 2, format=format)
    assert relative(array(A @ x).ravel(), matrix @ array(x).ravel()) < 1e-12
    assert relative(array(A.T.apply(x, rtol=1e-6)).ravel(), matrix.T @ array(x).ravel()) < 1e-6
    assert A.apply(x.to(torch.float32), rtol=1e-4).dtype == torch.float32


@pytest.mark.parametrize("format", ["tt", "ht"])
@pytest.mark.parametrize(("name", "solver"), [(n, s) for n in CASES for s in CASES[n][2]])
def test_solutions_match_a_dense_solve(name, solver, format):
    (A, matrix, _), b = CASES[name], lr.ones(SHAPE, format=format)
    x = lr.solve(A, b, solver=solver, rtol=1e-6, preconditioner="mean").x
    assert relative(matrix @ array(x).ravel(), np.ones(324)) <= 1e-6


def test_gradients_reach_the_entries():
    t, x = torch.ones((), dtype=torch.float64, requires_grad=True), lr.randn(SHAPE, 2)
    (gradient,) = torch.autograd.grad(lr.ElementwiseOperator(t * x).apply(x, rtol=1e-13).sum(), t)
    assert float(gradient) == pytest.approx(float(x.dot(x)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lr.StiffnessOperator(lambda a: np.diag(a + 1), lr.ones((3, 2))), "must be linear"),
        (lambda: lr.StiffnessOperator(lambda a: a[:, None], lr.ones((3, 2))), "a square matrix"),
        (lambda: lr.solve(lr.TTMatrix([np.ones((1, 2, 3, 1))]), lr.ones((2,))), "must be square"),
        (lambda: lr.TTMatrix([np.ones((1, 2, 2, 2))] * 2), "starts with rank 1"),
        (lambda: lr.solve(CASES["train"][0], lr.ones(SHAPE), solver="pcg"), "symmetric"),
        (lambda: lr.solve(CASES["train"][0], lr.ones(SHAPE), solver="als-cross"), "mode 1"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
