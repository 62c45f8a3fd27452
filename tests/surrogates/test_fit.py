import numpy as np
import pytest
import scipy.stats as st
import torch

import torchlr as lr
from tests.surrogates.models import BEAM, beam, drawn, true_error
from torchlr.solvers.approximation.regression.prior import Prior

REGRESSION = "torchlr.solvers.approximation.regression"
SQUARE = [st.uniform(-1, 2)] * 3


def smooth(p):
    return 1 / (3 + p[:, 0] + p[:, 1] * p[:, 2])


def test_its_error_is_that_of_fresh_points():
    points = drawn(SQUARE, 100)
    s = lr.fit(points, smooth(points), SQUARE)
    assert s.converged
    assert 1 / 3 < s.error / true_error(s, smooth, SQUARE) < 4


def test_a_sparse_polynomial_gets_all_its_digits():
    laws = [st.norm()] * 10
    points = drawn(laws, 80)
    s = lr.fit(points, points[:, 0] * points[:, 7] + points[:, 3] ** 3, laws)
    assert float(s.variance()) == pytest.approx(16, rel=1e-11)


def test_a_sparse_polynomial_is_found_under_a_misleading_prior(monkeypatch):
    def misleading(start, *_):
        offsets = np.zeros_like(start.offsets)
        offsets[[1, 2, 4, 5, 6], 0] = 6  # Only parameters that have no effect seem to matter.
        return Prior(offsets, np.array([-40.0, -30.0])), 0.0

    monkeypatch.setattr(f"{REGRESSION}.process.likeliest", misleading)
    laws = [st.norm()] * 10
    points = drawn(laws, 80)
    s = lr.fit(points, points[:, 0] * points[:, 7] + points[:, 3] ** 3, laws)
    assert float(s.variance()) == pytest.approx(16, rel=1e-11)


def test_noise_is_averaged_out_and_repeats_do_not_flatter_the_error():
    points = drawn(SQUARE, 120)
    noise = 0.05 * torch.tensor(np.random.default_rng(1).normal(size=120))
    values = smooth(points) + noise * smooth(points).std()
    s = lr.fit(points.repeat(3, 1), values.repeat(3), SQUARE, rtol=0.2)
    assert max(0.05, true_error(s, smooth, SQUARE)) < s.error < 0.15


def test_many_runs_need_no_matrix_of_their_square(monkeypatch):
    monkeypatch.setattr(f"{REGRESSION}.process.PRIOR_RUNS", 50)  # It only saves time.
    for module in ("process", "solver"):
        monkeypatch.setattr(f"{REGRESSION}.{module}.KERNEL_RUNS", 200)
    monkeypatch.setattr(f"{REGRESSION}.solver._MOST_TERMS", 300)
    points = drawn(SQUARE, 100_000)
    s = lr.fit(points, smooth(points), SQUARE)
    assert true_error(s, smooth, SQUARE) < 3 * s.error < 3e-3


def test_a_field():
    def field(p):
        return (-(2 + p[:, :1] + p[:, 1:2] * p[:, 2:] / 2) * torch.linspace(0, 1, 500)).exp()

    points = drawn(SQUARE, 80)
    s = lr.fit(points, field(points), SQUARE)
    assert true_error(s, field, SQUARE) < min(3 * s.error, 0.01)
    assert s.stats["errors"].shape == s.mean().shape == (500,)
    assert not s.sobol_indices().total[0].any()


@pytest.mark.parametrize(
    "points",
    [
        drawn(SQUARE, 60) / 4 + 0.75,
        torch.cartesian_prod(*[torch.tensor([-1.0, 0, 1]).double()] * 3),
    ],
    ids=["a corner", "three levels"],
)
def test_a_design_that_misses_the_law_does_not_converge(points):
    def model(p):
        return smooth(p) + (3 * p[:, 0]).sin() / 10

    with pytest.warns(lr.ConvergenceWarning, match="do not cover|too few|only 3 levels"):
        assert not lr.fit(points, model(points), SQUARE).converged


def test_too_few_runs_say_so():
    points = drawn(BEAM, 5)
    with pytest.warns(lr.ConvergenceWarning):
        assert lr.fit(points, beam(points), BEAM).error > 0.3


def test_constant_values_give_that_constant():
    s = lr.fit(drawn(SQUARE, 10), np.full(10, 0.1), SQUARE)
    assert (s.converged, float(s([[0, 0, 0]])), float(s.variance())) == (True, 0.1, 0)


POINTS = drawn(SQUARE, 6).numpy()


@pytest.mark.parametrize(
    ("points", "values", "message"),
    [
        (POINTS[[0, 1, 0, 1, 2]], np.arange(5.0), "3 distinct rows"),
        (POINTS + np.array([0, 5, 0]), np.arange(6.0), r"points\[0, 1\] .* outside the support"),
        (POINTS.T, np.arange(6.0), r"shape \(N, 3\)"),
        (POINTS, np.arange(5.0), r"values must have shape \(6,\)"),
        (POINTS, np.ones((2, 6)), "transpose"),
        (POINTS, [1, 2, np.nan, 4, 5, 6], "values contains NaN"),
    ],
)
def test_bad_input_names_its_cause(points, values, message):
    with pytest.raises(ValueError, match=message):
        lr.fit(points, values, SQUARE)
