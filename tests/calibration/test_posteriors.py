"""Posteriors against closed forms and against sampling of the model itself."""

import numpy as np
import pytest
import scipy.stats as st
import torch
from hypothesis import given, settings
from hypothesis import strategies as some

import torchlr as lr
from benchmarks.calibration import problems
from benchmarks.calibration.reference import Figures, figures, reference

NORMAL, UNIFORM = st.norm(), st.uniform(-1, 2)
MATRIX = np.array([[1.0, 0.5], [0.0, 2.0], [1.0, -1.0]])
DATA = np.array([0.7, -0.4, 1.1])


def linear(p):
    return p.numpy() @ MATRIX.T


def conjugate(matrix, data, noise, mean=None, prior=None):
    """The mean, the covariance and the log-evidence of a linear model under a normal prior."""
    prior = np.eye(matrix.shape[1]) if prior is None else prior
    mean = np.zeros(len(prior)) if mean is None else mean
    total = matrix @ prior @ matrix.T + noise
    gain = prior @ matrix.T @ np.linalg.inv(total)
    evidence = st.multivariate_normal(matrix @ mean, total).logpdf(data)
    return mean + gain @ (data - matrix @ mean), prior - gain @ matrix @ prior, evidence


def assert_agrees(found, mean, covariance, evidence, tol=0.03):
    deviations = np.sqrt(covariance.diagonal())
    assert found.converged
    assert np.abs((found.mean().numpy() - mean) / deviations).max() < tol
    assert (
        np.abs((found.covariance().numpy() - covariance) / deviations / deviations[:, None]).max()
        < tol
    )
    assert abs(found.log_evidence - evidence) < tol


@pytest.mark.parametrize("name", ["banana", "two_modes", "narrow", "outbreak"])
def test_curved_split_and_narrow_posteriors(name):
    problem = problems.PROBLEMS[name]()
    found, (exact, _) = problem.calibrated(max_runs=500), reference(problem, 2**15)
    assert found.converged
    assert exact.hit(figures(found))
    points = found.sample(20_000).numpy()
    assert exact.hit((points.mean(0), points.std(0), exact.log_evidence))


@pytest.mark.parametrize("seed", [1, 2])
def test_a_narrow_peak_is_not_lost_among_the_places_that_are_in_doubt(seed):
    found = problems.narrow().calibrated(max_runs=120, seed=seed)
    assert found.converged
    assert found.mean().tolist() == pytest.approx([2.30042, 0.90042, 0.60009], abs=5e-5)


@settings(max_examples=6)
@given(some.integers(1, 4), some.integers(1, 5), some.floats(-4, 1), some.integers(0, 99))
def test_a_linear_model_has_the_conjugate_posterior(size, outputs, exponent, seed):
    random, noise = np.random.default_rng(seed), 10**exponent
    matrix = random.normal(size=(outputs, size))
    data = matrix @ random.normal(size=size) + noise * random.normal(size=outputs)
    found = lr.calibrate(lambda p: p.numpy() @ matrix.T, [NORMAL] * size, data, noise=noise)
    assert_agrees(found, *conjugate(matrix, data, noise**2 * np.eye(outputs)), tol=0.05)


def test_correlated_noise_under_a_correlated_prior():
    noise, prior = 0.05 * np.eye(3) + 0.04, np.array([[1.0, 0.6], [0.6, 0.5]])
    found = lr.calibrate(linear, st.multivariate_normal([1, 0], prior), DATA, noise=noise)
    assert_agrees(found, *conjugate(MATRIX, DATA, noise, np.array([1.0, 0]), prior))


@pytest.mark.parametrize("noise", [0.09 * np.eye(3), 0.05 * np.eye(3) + 0.04])
def test_repeated_and_missing_measurements(noise):
    data = np.array([DATA, [0.5, np.nan, 0.9], [np.nan, -0.1, np.nan]])
    seen = ~np.isnan(data.ravel())
    given = noise if noise[0, 1] else 0.3
    stacked = (
        np.tile(MATRIX, (3, 1))[seen],
        data.ravel()[seen],
        np.kron(np.eye(3), noise)[seen][:, seen],
    )
    assert_agrees(lr.calibrate(linear, [NORMAL] * 2, data, noise=given), *conjugate(*stacked))


def test_outputs_data_and_noise_by_name():
    def model(p):
        return {"level": linear(p)[:, :2], "flow": linear(p)[:, 2], "unseen": p[:, 0].exp()}

    data, noise = {"flow": DATA[2], "level": DATA[:2]}, {"level": 0.2, "flow": 0.4}
    found = lr.calibrate(model, {"a": NORMAL, "b": NORMAL}, data, noise=noise)
    assert_agrees(found, *conjugate(MATRIX, DATA, np.diag([0.04, 0.04, 0.16])))
    assert found.names == ("a", "b")
    assert "log-evidence" in str(found)


def test_a_posterior_is_the_prior_of_later_data():
    first = lr.calibrate(lambda p: linear(p)[:, :1], [NORMAL] * 2, DATA[:1], noise=0.3)
    second = lr.calibrate(lambda p: linear(p)[:, 1:], first, DATA[1:], noise=0.3)
    mean, covariance, evidence = conjugate(MATRIX, DATA, 0.09 * np.eye(3))
    assert_agrees(second, mean, covariance, evidence - float(first.log_evidence))


def test_counts_by_a_likelihood_of_ones_own():
    counts, prior = np.array([3.0, 7.0, 4.0]), st.gamma(2)
    found = lr.calibrate(
        lambda p: p.expand(-1, 3),
        [prior],
        counts,
        log_likelihood=lambda rates, k: (k * rates.log() - rates - (k + 1).lgamma()).sum(1),
    )
    exact = st.gamma(2 + counts.sum(), scale=1 / 4)
    evidence = st.poisson(3).logpmf(counts).sum() + prior.logpdf(3) - exact.logpdf(3)
    assert_agrees(found, exact.mean(), np.array([[exact.var()]]), evidence)
    assert float(found.quantile(0.99)) == pytest.approx(exact.ppf(0.99), rel=0.01)


def test_a_table_as_the_prior_gets_new_weights():
    rows = np.random.default_rng(0).normal(size=(400, 2))
    found = lr.calibrate(linear, lr.Empirical(rows), DATA, noise=0.5)
    exact = Figures.of(rows, st.norm.logpdf(DATA, rows @ MATRIX.T, 0.5).sum(1))
    assert found.converged
    assert exact.errors(figures(found)).max() < 1e-3


def test_a_switch_and_a_constant_among_the_parameters():
    prior = {"x": NORMAL, "gain": 2.0, "on": st.bernoulli(0.3)}
    found = lr.calibrate(lambda p: p[:, 0] * p[:, 1] + 3 * p[:, 2], prior, 3.0, noise=0.5)
    odds = np.array([0.7, 0.3]) * st.norm.pdf(3, [0, 3], 4.25**0.5)
    assert found.converged
    assert found.mean()[1:].tolist() == pytest.approx([2, odds[1] / odds.sum()], abs=0.02)
    assert set(found.sample(100)[:, 2].tolist()) == {0, 1}


def test_a_parametric_equation_with_sensors():
    line = 2 * np.eye(9) - np.eye(9, k=1) - np.eye(9, k=-1)
    parts, sensors = [0.3 * np.diag(np.arange(9) < 4), 0.5 * line], np.eye(9)[[1, 4, 7]]

    def model(p):
        return (
            np.linalg.solve(line + 0.3 * np.eye(9) + np.tensordot(p, parts, 1), np.ones(9))
            @ sensors.T
        )

    problem = problems.Inverse(model, [UNIFORM] * 2, [0.3, -0.4], 0.05)
    K = lr.Parametric(problem.prior, line + 0.3 * np.eye(9), parts)
    found = lr.calibrate(
        K, problem.prior, problem.data, noise=0.05, load=np.ones(9), observation=sensors
    )
    points = 2 * st.qmc.Sobol(2, seed=0).random(2**16) - 1
    assert found.converged
    assert Figures.of(points, problem.logs(points)).hit(figures(found))


def test_too_few_runs_say_so_and_a_cache_goes_on(tmp_path):
    problem, cache = problems.predators(), tmp_path / "runs.db"
    with pytest.warns(lr.ConvergenceWarning, match="max_runs"):
        short = problem.calibrated(max_runs=30, cache=cache)
    assert (short.converged, short.evaluations) == (False, 30)
    found = problem.calibrated(cache=cache)
    assert found.converged
    assert len(found.points) == 30 + found.evaluations
    again = problem.calibrated(cache=cache)
    assert again.evaluations == 0
    assert torch.equal(again.mean(), found.mean())


def test_a_noisy_model_does_not_converge():
    random = np.random.default_rng(0)
    with pytest.warns(lr.ConvergenceWarning):
        found = lr.calibrate(
            lambda p: linear(p) + 0.2 * random.normal(size=(len(p), 3)),
            [NORMAL] * 2,
            DATA,
            noise=0.2,
            max_runs=100,
        )
    assert not found.converged


@pytest.mark.filterwarnings("ignore::torchlr.ConvergenceWarning")
def test_a_deviation_that_rests_on_a_heavy_tail_is_right_or_has_no_verdict():
    prior, scores = st.t(3), np.linspace(-8, 8, 20_001)
    points = np.copysign(prior.ppf(NORMAL.cdf(-abs(scores))), scores)
    exact = Figures.of(
        points[:, None], NORMAL.logpdf(scores) + st.norm.logpdf(0.9, np.tanh(points), 0.1)
    )
    found = lr.calibrate(torch.tanh, [prior], 0.9, noise=0.1, max_runs=200)
    assert not found.converged or exact.errors(figures(found))[:2].max() < 0.1


def test_runs_that_fail_far_from_the_posterior():
    def model(p):
        return np.where(p.numpy()[:, :1] < -0.5, np.nan, linear(p))

    with pytest.raises(lr.ModelError):
        lr.calibrate(model, [NORMAL] * 2, DATA, noise=0.1)
    with pytest.warns(lr.ConvergenceWarning, match="runs failed"):
        found = lr.calibrate(model, [NORMAL] * 2, DATA, noise=0.1, on_failure="skip")
    assert_agrees(found, *conjugate(MATRIX, DATA, 0.01 * np.eye(3)))


def test_data_that_the_model_cannot_produce():
    with pytest.warns(lr.ConvergenceWarning, match="cannot produce the data"):
        lr.calibrate(linear, [UNIFORM] * 2, [9.0, -9.0, 0.0], noise=0.1, max_runs=200)


def test_data_that_contradict_the_prior():
    with pytest.warns(lr.ConvergenceWarning, match="contradict the prior"):
        found = lr.calibrate(lambda p: p, [NORMAL], [7.0], noise=0.1)
    assert float(found.mean()) == pytest.approx(7 / 1.01, abs=0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": DATA[:2]}, "data has 2 values in a row, and the model 3"),
        ({"data": [np.nan] * 3}, "not all missing"),
        ({"data": [1, np.inf, 0]}, "no infinity"),
        ({"data": {"a": 1.0}}, "outputs have none"),
        ({"noise": -1.0}, "noise must be positive"),
        ({"noise": [1.0, 1.0]}, "noise must be a standard deviation, 3 of them"),
        ({"noise": np.ones((3, 3))}, "positive definite"),
        ({"noise": None}, "either noise or log_likelihood"),
        ({"noise": None, "log_likelihood": lambda y, d: y}, "log_likelihood must give a number"),
        ({"noise": None, "log_likelihood": lambda y, d: np.nan * y[:, 0]}, "gave NaN for all"),
        ({"parameters": [1.0, 2.0]}, "all constant"),
        ({"max_runs": 3}, "max_runs"),
        ({"load": np.ones(3)}, "need a Parametric"),
    ],
)
def test_bad_input(changes, message):
    given = {"parameters": [NORMAL] * 2, "data": DATA, "noise": 0.1} | changes
    with pytest.raises((TypeError, ValueError), match=message):
        lr.calibrate(linear, **given)
