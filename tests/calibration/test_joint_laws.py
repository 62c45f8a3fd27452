"""Tables, kernel densities, Dirichlet laws and posteriors, wherever parameters are taken."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.stats as st
import torch
from hypothesis import given, settings
from hypothesis import strategies as some

import torchlr as lr
from benchmarks.calibration.decisions import least_cvar, scenarios, tail_shares

RANDOM = np.random.default_rng(0)
BENT = RANDOM.uniform(-1, 1, (200, 2)) * [1, 0.2]
BENT[:, 1] += BENT[:, 0] ** 2 - 0.4
SHARES = RANDOM.random(200)
LINE = 2 * np.eye(12) - np.eye(12, k=1) - np.eye(12, k=-1)
PARTS = [0.15 * LINE + 0.1 * np.diag(np.arange(12) < 5), 0.2 * np.diag(np.linspace(0, 1, 12))]
STIFFNESS = LINE + 0.5 * np.eye(12)


@cache
def law_and_sample(name):
    """A law of two parameters, with points and weights of it that owe nothing to the library."""
    if name == "table":
        return lr.Empirical(BENT, SHARES), BENT, SHARES / SHARES.sum()
    if name == "posterior":
        points = 2 * st.qmc.Sobol(2, seed=0).random(2**17) - 1
        weights = st.norm.pdf(points[:, 1] - points[:, 0] ** 2, -0.4, 0.15)
        law = lr.calibrate(
            lambda p: p[:, 1] - p[:, 0] ** 2, [st.uniform(-1, 2)] * 2, -0.4, noise=0.15
        )
        return law, points, weights / weights.sum()
    law = st.gaussian_kde(BENT.T, 0.2) if name == "kernels" else st.dirichlet([2.0, 3.0])
    points = law.resample(2**17, seed=0).T if name == "kernels" else law.rvs(2**17, random_state=0)
    return law, points, np.full(2**17, 2.0**-17)


every_law = pytest.mark.parametrize("name", ["table", "kernels", "dirichlet", "posterior"])


def response(p):
    return np.exp(np.asarray(p)[:, 0] / 2) + np.asarray(p)[:, 0] ** 2 * np.asarray(p)[:, 1]


def cvar(values, weights, level):
    return tail_shares(values, weights, level) @ values


def states(points):
    return np.linalg.solve(STIFFNESS + np.tensordot(points, PARTS, 1), np.ones(12))


@every_law
def test_the_statistics_of_a_surrogate(name, tmp_path):
    law, points, weights = law_and_sample(name)
    s, values = lr.surrogate(response, law), response(points)
    mean = weights @ values
    deviation = np.sqrt(weights @ (values - mean) ** 2)
    assert s.converged
    assert [s.mean(), s.std(), s.cvar(0.9)] == pytest.approx(
        [mean, deviation, cvar(values, weights, 0.9)], abs=0.015 * deviation
    )
    assert float(s.cdf(mean)) == pytest.approx(weights @ (values <= mean), abs=0.01)
    assert float(s.sample(20_000).mean()) == pytest.approx(mean, abs=0.03 * deviation)
    lr.save(tmp_path / "s", s)
    loaded = lr.load(tmp_path / "s")
    assert torch.equal(loaded.sample(5), s.sample(5))
    assert loaded.mean() == s.mean()


@every_law
def test_a_linear_equation(name):
    law, points, weights = law_and_sample(name)
    found, exact = lr.solve(lr.Parametric(law, STIFFNESS, PARTS), np.ones(12)), states(points)
    assert found.converged
    assert found.mean().numpy() == pytest.approx(mean := weights @ exact, rel=2e-3)
    assert found.variance().numpy() == pytest.approx(weights @ (exact - mean) ** 2, rel=0.03)


@every_law
def test_an_evolution(name):
    law, points, weights = law_and_sample(name)
    found = lr.evolve(
        lr.Parametric(law, -np.eye(2), [np.diag([0.5, 0]), np.diag([0, 0.5])]), np.ones(2), [0, 1.0]
    )
    assert found.converged
    assert found.mean()[-1].numpy() == pytest.approx(weights @ np.exp(points / 2 - 1), rel=3e-3)


@every_law
@pytest.mark.parametrize("options", [{}, {"solver": "sampled-sqp"}, {"max_runs": 300}])
def test_a_design_of_least_cvar(name, options):
    law, points, weights = law_and_sample(name)

    def risk(u):
        return cvar(u**2 - u * (points[:, 0] + 2 * points[:, 1]) - 3 * u, weights, 0.8)

    model = lr.Model(
        lambda u, p: u[:, 0] ** 2 - u[:, 0] * (p[:, 0] + 2 * p[:, 1] + 3), law, start=[0.5]
    )
    found = lr.minimize(lr.RiskControl(model=model, risk=lr.CVaR(0.8)), **options)
    least = scipy.optimize.minimize_scalar(risk).fun
    assert found.converged
    assert risk(float(found.x)) < least + 1e-2 * abs(least)
    assert found.objective == pytest.approx(least, rel=2e-2)


@every_law
@pytest.mark.parametrize("risk", [lr.Expectation(), lr.CVaR(0.8)])
def test_the_control_of_an_equation(name, risk):
    law, points, weights = law_and_sample(name)
    level, exact = getattr(risk, "level", 0.0), states(points)

    def objective(u):
        return cvar(np.square(u * exact - 1).sum(1) / 2, weights, level) + 0.01 * u**2 / 2

    model = lr.EquationModel(
        operator=lr.Parametric(law, STIFFNESS, PARTS),
        control_matrix=np.ones((12, 1)),
        control_mass=np.ones((1, 1)),
        mass=np.eye(12),
        target=np.ones(12),
    )
    problem = lr.RiskControl(model=model, risk=risk, regularization=0.01)
    found, least = lr.minimize(problem), scipy.optimize.minimize_scalar(objective).fun
    assert found.converged
    assert objective(float(found.x)) == pytest.approx(least, rel=1e-3)
    assert found.objective == pytest.approx(least, rel=1e-2)


def test_a_table_beside_independent_parameters():
    days = lr.Empirical({"demand": BENT[:, 0], "price": BENT[:, 1]})
    s = lr.surrogate(
        lambda p: p[:, 0] ** 2 * p[:, 1] * p[:, 2], {"day": days, "gain": st.uniform(1, 2)}
    )
    assert s.grid.names == ("demand", "price", "gain")
    assert float(s.mean()) == pytest.approx(2 * np.mean(BENT[:, 0] ** 2 * BENT[:, 1]), rel=5e-3)


@pytest.mark.parametrize("rows", [5, 50, 200])
def test_a_chance_constraint_on_a_table(rows):
    loads = np.exp(BENT[:rows])
    model = lr.Model(lambda u, p: (-u[:, 0], u * p[:, :1]), lr.Empirical(loads), start=[0.1])
    safe = lr.ChanceConstraint(bounds=(None, 1), probability=0.051)
    found = lr.minimize(lr.RiskControl(model=model, risk=lr.Expectation(), constraints=[safe]))
    assert found.converged
    assert float(found.x) == pytest.approx(1 / np.sort(loads[:, 0])[-1 - rows // 20], rel=1e-2)


def test_a_portfolio_agrees_with_its_linear_program():
    returns = scenarios()
    found, least = least_cvar(returns)
    losses = -returns @ found.x.numpy()
    assert found.converged
    assert cvar(losses, np.full(len(losses), 1 / len(losses)), 0.95) == pytest.approx(
        least, abs=1e-3 * losses.std()
    )


@settings(max_examples=10)
@given(some.integers(1, 30), some.integers(1, 4), some.integers(0, 99))
def test_a_grid_of_a_table_has_its_moments(rows, size, seed):
    random = np.random.default_rng(seed)
    points, weights = random.integers(0, 4, (rows, size)) / 3, random.random(rows)
    points[:, 0] = 2.0  # A constant column.
    grid = lr.ParameterGrid(lr.Empirical(points, weights))
    found = lr.surrogate(lambda p: p.square().sum(1), grid)
    assert float(found.mean()) == pytest.approx(np.average((points**2).sum(1), weights=weights))


@pytest.mark.parametrize("rows", [1, 3, 12, 60])
def test_a_short_table_takes_each_row_once(rows):
    s = lr.surrogate(response, lr.Empirical(BENT[:rows]))
    assert s.converged
    assert s.evaluations <= rows
    assert float(s.mean()) == pytest.approx(response(BENT[:rows]).mean(), rel=1e-8)


def test_a_fit_without_laws():
    s = lr.fit({"a": BENT[:, 0], "b": BENT[:, 1]}, response(BENT))
    assert s.converged
    assert float(s.mean()) == pytest.approx(response(BENT).mean(), rel=1e-3)
    assert float(s({"a": [0.3], "b": [-0.3]})) == pytest.approx(
        response([[0.3, -0.3]])[0], rel=1e-3
    )


def test_a_posterior_is_saved_and_plotted(tmp_path):
    post = law_and_sample("posterior")[0]
    lr.save(tmp_path / "post", post)
    loaded = lr.load(tmp_path / "post")
    assert str(loaded) == str(post)
    assert torch.allclose(loaded.sample(50), post.sample(50))
    assert len(lr.plots.posterior(loaded).axes) == 3


def test_stored_laws_open():
    data = Path(__file__).parents[1] / "data"
    post, s = (lr.load(data / f"{kind}.safetensors") for kind in ("posterior-3", "surrogate-3"))
    # Those of two standard normal parameters whose sum was 1, with a noise of 1.
    assert post.sample(20_000).mean(0).tolist() == pytest.approx([1 / 3] * 2, abs=0.02)
    assert float(s["product"].mean()) == pytest.approx(6.5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((BENT, -SHARES), "weights must not be negative"),
        ((BENT, 0 * SHARES), "all zero"),
        ((BENT, SHARES[1:]), "weights"),
        (({"a": [1, 2], "b": [3, np.nan]},), "nan in row 1 of column 'b'"),
        (({"a": [1, 2], "b": [3]},), "columns of one length"),
        ((np.zeros((0, 2)),), "a row for each case"),
    ],
)
def test_a_bad_table(given, message):
    with pytest.raises(ValueError, match=message):
        lr.Empirical(*given)


def test_a_bare_table_is_pointed_to_empirical():
    with pytest.raises(TypeError, match=r"lr\.Empirical"):
        lr.surrogate(response, BENT)
