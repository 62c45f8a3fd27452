"""`Parametric`, and what stands for it: between the nodes of a grid, and by interpolation."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.stats as st
import torch
from hypothesis import given
from hypothesis import strategies as draw

import torchlr as lr
from tests.dense import relative, stiffness
from tests.pdes.rods import SYMMETRIC, parts, sobol
from torchlr.linalg.principal import principal_directions
from torchlr.linalg.streams import Stream
from torchlr.parameters.interpolation import EmpiricalInterpolation

ONE = {"control_matrix": [1.0], "mass": [1.0], "control_mass": [1.0], "target": [1.0]}
KINDS = [np.asarray, torch.tensor, scipy.sparse.coo_matrix, scipy.sparse.lil_array]


@given(draw.integers(0, 99), draw.sampled_from(KINDS))
def test_the_three_forms_give_the_same_matrix(seed, kind):
    random = np.random.default_rng(seed)
    K0, K1, K2 = random.normal(size=(3, 4, 4)) * (random.random((3, 4, 4)) < 0.6)
    laws, p = {"a": st.norm(), "b": st.norm()}, random.normal(size=2)
    for K in [
        lr.Parametric(laws, kind(K0), [kind(K1), kind(K2)]),
        lr.Parametric(laws, kind(K0), {"b": kind(K2), "a": kind(K1)}),
        lr.Parametric(laws, kind(K0), [(kind(K2), lambda p: p[:, 1]), (K1, lambda p: p[:, 0])]),
        lr.Parametric(laws, lambda p: kind(K0 + p[0] * K1 + p[1] * K2)),
    ]:
        assert K.shape == (4, 4)
        assert np.allclose(K(p).toarray(), K0 + p[0] * K1 + p[1] * K2)


def test_a_vector_may_be_a_row_or_a_column():
    f = lr.Parametric([SYMMETRIC] * 2, np.ones((3, 1)), [None, [[1.0, 2.0, 3.0]]])
    assert (f.shape, f([0.5, 1.0]).tolist()) == ((3,), [2, 3, 4])


def growing(p):
    return np.eye(2 + (p[0] > 0.5))


def raising(p):
    return np.eye(2) * (1 / int(p[0] <= 0.5))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((np.eye(2), [np.eye(3)]), ValueError, r"terms\[0\] has shape \(3, 3\), but constant"),
        ((np.eye(2), [np.eye(2)] * 2), ValueError, "2 matrices for 1 parameters"),
        ((None, [None]), ValueError, "no matrix"),
        ((None, [[[math.nan]]]), ValueError, r"terms\[0\]"),
        ((None, [(np.eye(2), lambda p: p.T)]), ValueError, "each needs one number"),
        ((None, [(np.eye(2), lambda p: p[:, 0].log())]), lr.ModelError, r"point \(0\).* -inf"),
        ((growing,), lr.ModelError, r"at the point \(0\.\d+\).*\(3, 3\), and at first \(2, 2\)"),
        ((raising,), lr.ModelError, r"at the point \(0\.\d+\).*ZeroDivisionError"),
        ((np.ones((2, 3)), [None]), ValueError, "must be square"),
        ((np.eye(3), [None]), ValueError, "b has|size 3|rows"),
        ((None, [np.eye(2)]), lr.ModelError, r"at the point \(0\) is singular"),
    ],
)
@pytest.mark.parametrize("call", ["solve", "minimize"])
def test_bad_input_names_its_cause(arguments, error, message, call):
    def run():
        K, two = lr.Parametric([SYMMETRIC], *arguments), dict.fromkeys(ONE, np.ones(2))
        if call == "solve":
            return lr.solve(K, np.ones(2))
        return lr.minimize(lr.LinearControl(operator=K, regularization=1.0, **two))

    with pytest.raises(error, match=message):
        run()


def test_a_parametric_goes_with_no_grid_and_no_other_law():
    K, grid = lr.Parametric([SYMMETRIC], [[2.0]], [[[1.0]]]), lr.ParameterGrid([SYMMETRIC])
    with pytest.raises(ValueError, match="give no grid"):
        lr.EquationModel(operator=K, grid=grid, **ONE)
    with pytest.raises(ValueError, match="give no grid"):
        lr.solve(K, [1.0], grid=grid)
    with pytest.raises(TypeError, match="on a grid"):
        lr.solve(K, grid.constant([1.0]))
    with pytest.raises(ValueError, match="same parameters"):
        lr.solve(K, lr.Parametric([st.norm()], [1.0], [[1.0]]))


@pytest.mark.parametrize(
    ("laws", "coefficient", "most"),
    [
        ([st.uniform(1, 1)] * 3, lambda p, x: p[0] + p[1] * x + p[2] * x**2, 20),
        ([st.norm()] * 3, lambda p, x: np.exp(p[0] * np.sin(3 * x) + p[1] * x + p[2] / 2), 130),
        ([st.lognorm(1)] * 2, lambda p, x: p[0] ** x * p[1] ** 0.5, 60),
    ],
)
def test_an_assembly_is_interpolated_from_few_calls(laws, coefficient, most):
    x = np.linspace(0, 1, 40)
    K = lr.Parametric(laws, lambda p: stiffness(coefficient(p, x)))
    found = EmpiricalInterpolation(K._family, K._law, (np.ones(39),) * 2, Stream(0))
    found.refine(1e-4, 1000)
    points = torch.from_numpy(sobol(laws, 64))
    errors = [relative(found.affine.matrix(p), K(p)) for p in points]
    assert np.median(errors) < 2e-4
    assert found.count <= most


@given(draw.integers(0, 99), draw.sampled_from([1e-2, 1e-6, 1e-11]))
def test_principal_directions_span_their_columns(seed, rtol):
    random, inner = np.random.default_rng(seed), stiffness(np.ones(31))
    columns = random.normal(size=(30, 15)) * 0.1 ** np.arange(15) @ random.normal(size=(15, 20))
    basis, _ = principal_directions(columns, rtol, inner)
    left = columns - basis @ np.linalg.solve(basis.T @ inner @ basis, basis.T @ inner @ columns)
    assert np.vdot(left, inner @ left) <= (1.1 * rtol) ** 2 * np.vdot(columns, inner @ columns)
    assert basis.shape[1] <= 2 - math.log10(rtol)


def scalar(operator, grid, regularization=0.0):
    model = lr.EquationModel(operator=operator, grid=grid, **ONE)
    risk = lr.Expectation()
    return lr.RiskControl(model=model, risk=risk, regularization=regularization, interpolate=True)


@pytest.mark.parametrize("solver", ["reduced-basis", "reduced-newton"])
def test_what_a_grid_made_is_exact_between_its_nodes(solver):
    grid = lr.ParameterGrid([st.lognorm(0.8)], nodes=3)
    found = lr.minimize(scalar(2 * grid.operator(None, [[[0.5]]]), grid), solver=solver)
    assert found.converged
    assert float(found.x) == pytest.approx(math.exp(-1.5 * 0.8**2), rel=0.02)


@pytest.mark.parametrize("kind", ["affine", "lognormal", "weighted"])
def test_a_random_field_is_exact_between_the_nodes(kind):
    field = lr.KarhunenLoeve(np.linspace(0, 1, 8), length=0.5, std=0.2, terms=2)
    grid, point = lr.ParameterGrid([st.norm()] * 2, nodes=2), np.array([2.5, -0.3])
    values = 1 + field.modes.numpy() @ point
    if kind == "affine":
        tensor = field.affine(grid, mean=1.0)
    else:
        tensor, values = (
            field.lognormal(grid, mean=1.0, weighted=kind == "weighted"),
            np.exp(values),
        )
    ones = dict.fromkeys(ONE, np.ones(7))
    model = lr.EquationModel(operator=lr.StiffnessOperator(stiffness, tensor), grid=grid, **ones)
    cost = model.run_forward(torch.ones(7).double(), torch.from_numpy(point[None]))[0]
    state = np.linalg.solve(stiffness(values).toarray(), np.ones(7))
    assert float(cost) == pytest.approx(np.square(state - 1).sum() / 2, rel=1e-10)
    assert model._equation.interpolated is None


def test_an_interpolated_operator_earns_no_verdict_under_the_law():
    grid = lr.ParameterGrid([SYMMETRIC], nodes=5)
    with pytest.warns(lr.ConvergenceWarning, match="operator is known only at the nodes"):
        found = lr.minimize(scalar(lr.KroneckerOperator([{1: grid.nodes[0].exp()}], (1, 5)), grid))
    assert not found.converged
    by_hand = lr.KroneckerOperator([{1: 2 + grid.nodes[0] ** 2}], (1, 5))
    assert lr.minimize(scalar(by_hand, grid)).converged


def test_the_galerkin_operator_of_a_lognormal_field_is_that_of_quadrature():
    field = lr.KarhunenLoeve(np.linspace(0, 1, 12), length=0.5, std=0.6, terms=2)
    laws = [st.norm(), st.norm(0.3, 0.5)]
    chaos, grid = lr.PolynomialChaos(laws, degree=3), lr.ParameterGrid(laws, nodes=16)
    A = chaos.lognormal_operator(stiffness, field, mean=0.2, rtol=1e-8)
    points, weights = torch.cartesian_prod(*grid.nodes), torch.kron(*grid.weights).numpy()
    polynomials = chaos.evaluate(lr.from_dense(np.eye(chaos.size)), points).numpy()
    x = lr.randn(A.shape, 3)
    fields = np.exp(0.2 + (points @ field.modes.T).numpy())
    expected = sum(
        w * np.outer(stiffness(a) @ (x.to_dense().numpy() @ psi), psi)
        for w, a, psi in zip(weights, fields, polynomials, strict=True)
    )
    assert relative(A @ x, expected) < 1e-7
    assert len(chaos.lognormal_operator(stiffness, field)._terms) < len(A._terms)
    with pytest.raises(TypeError, match="lognormal_operator"):
        field.lognormal(chaos)
    with pytest.raises(ValueError, match="normal parameters"):
        lr.PolynomialChaos([SYMMETRIC] * 2).lognormal_operator(stiffness, field)


def test_a_tensor_result_holds_under_the_law():
    laws, (K1, K2), size = [st.uniform(0.5, 1)] * 2, parts(7, 2), 7
    K, masses = lr.Parametric(laws, None, [K1, K2]), np.full(size, 1 / 8)
    found = lr.minimize(lr.Obstacle(operator=K, load=-masses, bounds=(-0.1, None)), tol=3e-3)
    points, exact = sobol(laws, 64), []
    for p in points:
        root = np.linalg.cholesky(K(p).toarray()).T
        target = -np.linalg.solve(root.T, masses)
        exact.append(scipy.optimize.lsq_linear(root, target, (-0.1, np.inf), "bvls").x)
    assert found.converged
    assert relative(found.stats["grid"].evaluate(found.x, points), np.array(exact)) < 3e-3


def test_sparse_control_under_the_law_is_that_on_a_fine_grid():
    laws, terms = [st.uniform(0.5, 1)] * 2, parts(5, 2)
    masses = dict.fromkeys(("control_matrix", "mass", "control_mass"), np.full(5, 1 / 6))
    given = {"target": np.full(5, 0.1), "regularization": 1e-2, "sparsity_weight": 4e-3} | masses
    found = lr.minimize(lr.SparseControl(operator=lr.Parametric(laws, None, terms), **given))
    grid = lr.ParameterGrid(laws, nodes=12)
    fine = lr.minimize(lr.SparseControl(operator=grid.operator(None, terms), grid=grid, **given))
    assert found.converged
    assert relative(found.stats["grid"].mean(found.x), grid.mean(fine.x)) < 1e-3
    assert found.stats["full_solves"] > 0
