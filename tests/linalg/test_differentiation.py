"""Updates in place, and torch's modes of differentiation: each result is right, or an error."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats as st
import torch
from scipy.optimize import NonlinearConstraint
from torch.autograd import forward_ad
from torch.autograd.functional import hessian

import torchlr as lr

# torch's forward mode compiles its own formulas by `jit.script`.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")

FORMATS = lr.available("formats")
SHAPE = (4, 4, 4)
GRID = lr.ParameterGrid([st.uniform()] * 2, nodes=4)


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def tangent(function, point, direction):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(point, direction))).tangent


def kronecker(K):
    return lr.KroneckerOperator([{0: K}], SHAPE)


def train(K):
    return lr.TTMatrix([K[None, :, :, None], *[np.eye(4)[None, :, :, None]] * 2])


def blocks(K):
    return lr.BlockOperator([[kronecker(K)]])


@pytest.mark.parametrize("format", ["tt", "ht"])
@pytest.mark.parametrize("contiguous", [True, False])
@pytest.mark.parametrize("build", [kronecker, train, blocks])
def test_an_operator_follows_its_parameters(build, contiguous, format):
    first = 4 * torch.eye(4, dtype=torch.float64)
    K = torch.nn.Parameter(first if contiguous else first.T)
    A, x = build(K), lr.randn(SHAPE, 2, seed=0, format=format)
    for step in range(2):
        with torch.inference_mode():
            assert A.symmetric == (step == 0)
            A.T @ x, A @ x
        fibres = x.to_dense().flatten(1)
        for found, matrix in ((A @ x, K), (A.T @ x, K.T), (lr.solve(A, x).x, K.inverse())):
            assert torch.allclose(found.to_dense().flatten(1), matrix @ fibres, atol=1e-6)
        (gradient,) = torch.autograd.grad((A @ x).dot(x), K)
        assert torch.allclose(gradient, fibres @ fibres.T)
        K.data += normal(4, 4) / 2


def test_the_transpose_of_a_sparse_parameter_follows_it():
    K = torch.nn.Parameter(normal(4, 4).triu().to_sparse())
    A, x = kronecker(K), lr.randn(SHAPE, 2, seed=0)
    with torch.no_grad():
        before = (A.T @ x).to_dense()
        K._values().mul_(3)
        assert torch.allclose((A.T @ x).to_dense(), 3 * before)


@pytest.mark.parametrize("format", ["tt", "ht"])
@pytest.mark.parametrize(
    "build", [kronecker, train, blocks, lambda K: kronecker(scipy.sparse.csr_array(K.numpy()))]
)
def test_an_operator_has_gradients_after_a_use_under_inference_mode(build, format):
    K = normal(4, 4) + 5 * torch.eye(4)
    A, load = build(K), torch.ones(4, dtype=torch.float64, requires_grad=True)

    def loss():
        b = lr.from_factors([load, np.ones(4), np.ones(4)], format=format)
        return (A @ b).sum() + (A.T @ b).sum() + lr.solve(A, b).x.sum()

    with torch.inference_mode():
        loss()
    expected = 16 * (K + K.T + K.inverse()).sum(0)
    assert torch.allclose(torch.autograd.grad(loss(), load)[0], expected)


def test_solve_refuses_the_derivatives_that_it_lacks():
    def loss(K):
        return lr.solve(kronecker(K), lr.ones(SHAPE)).x.sum()

    K = torch.eye(4, dtype=torch.float64)
    for derivative in (
        lambda: hessian(loss, K),
        lambda: tangent(loss, K, normal(4, 4)),
        lambda: torch.func.grad(loss)(K),
    ):
        with pytest.raises(NotImplementedError, match="solve has first derivatives only"):
            derivative()
    (gradient,) = torch.autograd.grad(loss(K.requires_grad_()), K, create_graph=True)
    assert torch.allclose(gradient, torch.full_like(K, -16))


def weighted(x):
    return (x.to_dense() * normal(*SHAPE)).sum()


EXACT = {
    "dot": lambda x, t: x.dot(x),
    "sparse": lambda x, t: weighted(kronecker(scipy.sparse.eye_array(4, k=1)) @ x),
    "from the identity": lambda x, t: weighted(kronecker(torch.eye(4) + t * normal(4, 4)) @ x),
}
ORTHOGONALISED = {
    "norm": lambda x, t: x.norm(),
    "variance": lambda x, t: GRID.variance(x).sum(),
    "round": lambda x, t: weighted((x + x).round(rtol=1e-10)),
    "from_dense": lambda x, t: weighted(lr.from_dense(x.to_dense(), rtol=1e-10)),
}


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("name", EXACT | ORTHOGONALISED)
def test_tensors_have_tangents_and_no_wrong_second_derivatives(name, format):
    def f(t):
        factors = normal(3, 4, 2, seed=1) + t * normal(3, 4, 2, seed=2)
        return (EXACT | ORTHOGONALISED)[name](lr.from_factors(list(factors), format=format), t)

    t, h = torch.zeros((), dtype=torch.float64), 1e-4
    slope = pytest.approx(float(f(t + h) - f(t - h)) / (2 * h), rel=1e-5)
    assert float(tangent(f, t, t + 1)) == slope
    with torch.no_grad():
        assert float(tangent(f, t, t + 1)) == slope
    if name in EXACT:
        curvature = float(f(t + h) - 2 * f(t) + f(t - h)) / h**2
        assert float(hessian(f, t)) == pytest.approx(curvature, rel=1e-4)
    else:
        with pytest.raises(NotImplementedError, match="first derivatives only"):
            hessian(f, t)


def model(p):
    return torch.stack([p[:, 0] ** 2 * p[:, 1].log(), p[:, 0] + 2 * p[:, 1].log()], dim=1)


def fitted():
    return lr.surrogate(model, {"a": st.uniform(), "b": st.lognorm(0.5)}, rtol=1e-8)


POINTS = torch.tensor([[0.2, 0.7], [0.9, 1.5], [0.5, 1.1]], dtype=torch.float64)
TRANSFORMS = {
    "forward mode": lambda f: tangent(f, POINTS, normal(3, 2)),
    "jvp": lambda f: torch.func.jvp(f, (POINTS,), (normal(3, 2),))[1],
    "grad": lambda f: torch.func.grad(lambda p: f(p).sum())(POINTS),
    "vmap": lambda f: torch.vmap(f, in_dims=1)(torch.stack([POINTS, POINTS / 2], dim=1)),
    "vmap of jacrev": lambda f: torch.vmap(torch.func.jacrev(lambda x: f(x[None])))(POINTS),
    "hessian": lambda f: torch.func.hessian(lambda p: f(p).sum())(POINTS),
    "functional hessian": lambda f: hessian(lambda p: f(p).sum(), POINTS),
}


@pytest.fixture(scope="module")
def surrogate():
    return fitted()


@pytest.mark.parametrize("by_name", [False, True])
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_surrogate_has_the_derivatives_of_its_model(surrogate, transform, by_name):
    f = (lambda p: surrogate({"b": p[:, 1], "a": p[:, 0]})) if by_name else surrogate
    assert torch.allclose(TRANSFORMS[transform](f), TRANSFORMS[transform](model), atol=1e-5)


@pytest.mark.parametrize("first", ["inference", "made in inference", "grad"])
def test_the_mode_of_a_surrogates_first_call_leaves_no_trace(first):
    with torch.inference_mode(first == "made in inference"):
        s = fitted()
    with torch.inference_mode(first != "grad"):
        TRANSFORMS["grad"](s) if first == "grad" else s(POINTS)
    points = POINTS.clone().requires_grad_()
    (found,) = torch.autograd.grad(s(points).sum(), points)
    assert torch.allclose(found, TRANSFORMS["grad"](model), atol=1e-5)


def test_points_are_checked_inside_a_transform(surrogate):
    with pytest.raises(ValueError, match="outside the support"):
        torch.vmap(surrogate)(2 * POINTS[None])
    with pytest.raises(ValueError, match=r"for one point x, give x\[None\]"):
        torch.vmap(surrogate)(POINTS)


def test_a_variable_of_scipys_has_first_derivatives_and_refuses_second_ones():
    grid = lr.ParameterGrid([st.t(3), st.norm()], nodes=5)

    def exact(p):
        return torch.from_numpy(st.norm.ppf(st.t(3).cdf(p[:, 0]))) * p[:, 1]

    s, direction = lr.surrogate(exact, grid), normal(3, 2)
    slopes = (exact(POINTS + 1e-5 * direction) - exact(POINTS - 1e-5 * direction)) / 2e-5
    assert torch.allclose(tangent(s, POINTS, direction), slopes)
    gradients = torch.vmap(torch.func.grad(lambda x: s(x[None])[0]))(POINTS)
    assert torch.allclose((gradients * direction).sum(1), slopes)
    for transform in ("hessian", "functional hessian"):
        with pytest.raises(NotImplementedError, match="no second derivative"):
            TRANSFORMS[transform](s)


class MeanVariance(lr.RiskMeasure):
    def value(self, costs, weights):
        return weights @ costs + weights @ (costs - weights @ costs) ** 2


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_problems_are_stated_and_minimised_without_gradients(mode):
    grid = lr.ParameterGrid([st.norm(1, 1)], nodes=5)
    one = {"control_matrix": [1.0], "mass": [1.0], "control_mass": [1.0], "target": [1.0]}
    with mode():
        gain = lr.Model(lambda u, p: -u[:, 0] * p[:, 0], grid, start=[0.0])
        small = NonlinearConstraint(lambda u: u.square(), 0, 1 / 16)
        K = lr.KroneckerOperator([{}], (1, 5))
        cubic = lr.EquationModel(operator=K, grid=grid, nonlinearity=lambda y: y.pow(3), **one)
        found = [
            lr.minimize(lr.RiskControl(model=gain, risk=MeanVariance())),
            lr.minimize(lr.RiskControl(model=gain, risk=MeanVariance(), constraints=[small])),
            lr.minimize(lr.RiskControl(model=gain, risk=lr.Expectation(), regularization=1)),
            lr.minimize(lr.RiskControl(model=cubic, risk=lr.Expectation())),
        ]
        gradient = gain.with_gradients(gain.start, torch.tensor([[3.0]], dtype=torch.float64))
    assert [float(solution.x) for solution in found] == pytest.approx([0.5, 0.25, 1, 2], abs=0.01)
    assert gradient.tolist() == [[0, -3]]
