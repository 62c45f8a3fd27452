"""`solve` for a `Parametric`, against dense solves at points of the law."""

import math

import numpy as np
import pytest
import scipy.stats as st

import torchlr as lr
from tests.dense import relative, stiffness
from tests.pdes.rods import SYMMETRIC, parts, sobol, wind

X = np.linspace(0, 1, 24)
NORMAL = st.norm()
OPERATORS = {
    "log-uniform": ([st.loguniform(1e-2, 1e2)] * 3, None, parts()),
    "gamma": ([st.gamma(8)] * 3, wind(), parts()),
    "functions": (
        [NORMAL] * 2,
        None,
        [
            (K, lambda p, k=k: 1 + (p[:, 0] / 2 + k * p[:, 1] / 4).exp())
            for k, K in enumerate(parts())
        ],
    ),
    "assembled": ([NORMAL] * 2, lambda p: stiffness(np.exp(p[0] * X / 2 + p[1] * X**2 / 3))),
    "discrete": ([st.randint(1, 4), st.uniform(1, 1), st.lognorm(0.5)], None, parts()),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_the_error_under_the_law_is_within_rtol(name):
    laws, *rest = OPERATORS[name]
    K, points = lr.Parametric(laws, *rest), sobol(laws, 512)
    f = lr.Parametric(laws, np.ones(23), [(X[1:], lambda p: p[:, -1].atan())])
    y = lr.solve(K, f, rtol=3e-3)
    exact = np.array([np.linalg.solve(K(p).toarray(), f(p)) for p in points])
    assert y.converged
    assert relative(y(points), exact) < 3e-3
    assert relative(y.mean(), exact.mean(0)) < 0.03
    assert y.x.shape == (23, *y.grid.shape)
    assert y.stats["full_solves"] >= 32


def test_the_mean_under_a_log_uniform_law():
    y = lr.solve(lr.Parametric([st.loguniform(1, 1e4)], None, [[[1.0]]]), [1.0], rtol=1e-2)
    assert float(y.mean()) == pytest.approx((1 - 1e-4) / math.log(1e4), rel=1e-2)


def test_a_rare_change_at_an_edge_is_no_convergence():
    K = lr.Parametric([st.uniform(1, 1)] * 2, lambda p: [[p.sum() / (20 if p[0] > 1.998 else 1)]])
    with pytest.warns(lr.ConvergenceWarning, match="may jump"):
        assert not lr.solve(K, [1.0]).converged


def test_rows_of_the_identity_beside_the_stiffness_of_steel():
    fixed, (A, B) = np.eye(23)[[0, -1]].sum(0), parts(23, 2)
    laws, f = [st.lognorm(0.3)] * 2, 2e11 * (1 - fixed) / 24 + 0.05 * fixed
    K = lr.Parametric(
        laws, lambda p: np.diag(fixed) + 2e11 * (1 - fixed)[:, None] * (p[0] * A + p[1] * B)
    )
    y, points = lr.solve(K, f), sobol(laws, 64)
    assert (
        relative(y(points), np.array([np.linalg.solve(K(p).toarray(), f) for p in points])) < 1e-3
    )


def test_correlated_parameters_in_another_format_and_through_a_file(tmp_path):
    laws = lr.Correlated([st.lognorm(0.3)] * 3, 0.5)
    K = lr.Parametric(laws, None, parts())
    y, points = lr.solve(K, np.ones(23), format="ht"), [[1.0, 1.3, 0.8], [0.7, 0.6, 0.9]]
    lr.save(tmp_path / "y.safetensors", y)
    exact = np.array([np.linalg.solve(K(p).toarray(), np.ones(23)) for p in points])
    assert isinstance(y.x, lr.HT)
    assert relative(lr.load(tmp_path / "y.safetensors")(points), exact) < 2e-3


@pytest.mark.parametrize("weight", [1.0, 1e30])
def test_boundary_values_may_be_uncertain(weight):
    laws, terms = [st.uniform(1, 1)] * 4, parts()
    ends = np.eye(23)[0] + np.eye(23)[-1]
    terms = [(1 - ends)[:, None] * K for K in terms] if weight == 1 else terms
    K = lr.Parametric(laws, weight * np.diag(ends), [*terms, None])
    f = lr.Parametric(laws, weight * np.eye(23)[0], [None] * 3 + [-weight * np.eye(23)[-1]])
    points = sobol(laws, 32)
    exact = np.array([np.linalg.solve(K(p).toarray(), f(p)) for p in points])
    assert relative(lr.solve(K, f)(points), exact) < 1e-3


def test_only_the_load_may_be_parametric():
    y = lr.solve(np.diag([1.0, 2.0]), lr.Parametric([NORMAL], [1.0, 1.0], [[1.0, 4.0]]))
    assert relative(y.variance(), np.array([1.0, 4.0])) < 1e-8


def test_a_resonance_is_named():
    with pytest.warns(lr.ConvergenceWarning, match=r"singular near the point \(k=-0\.(5|499)"):
        y = lr.solve(lr.Parametric({"k": SYMMETRIC}, [[0.5]], [[[1.0]]]), [1.0])
    assert not y.converged


def test_a_jump_does_not_converge():
    K = lr.Parametric([SYMMETRIC], [[1.0]], [([[1.0]], lambda p: 1.0 * (p[:, 0] > 0.3))])
    with pytest.warns(lr.ConvergenceWarning, match="solve stopped at an error"):
        assert not lr.solve(K, [1.0]).converged


def test_a_penalty_beside_a_format_that_compresses_space():
    walls, (A, B) = np.eye(8)[[0, -1]].sum(0), parts(8, 2)
    laws, f, point = [st.uniform(1, 1)] * 2, 1e28 * walls + 1, [1.2, 1.7]
    K = lr.Parametric(laws, 1e28 * np.diag(walls), [A, B])
    y = lr.solve(K, f, format="qtt")
    assert isinstance(y.x, lr.QTT)
    assert relative(y([point])[0], np.linalg.solve(K(point).toarray(), f)) < 2e-3
    grid = lr.ParameterGrid(laws)
    with pytest.raises(ValueError, match="lost their digits in a QTT"):
        lr.solve(grid.operator(1e28 * np.diag(walls), [A, B]), grid.constant(f, format="qtt"))
