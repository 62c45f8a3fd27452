"""Simulators with noise or ripple, against the least mean of the model without it."""

import numpy as np
import pytest
import scipy.stats as st

import torchlr as lr

LEAST = 0.18799
POINTS = st.qmc.Sobol(4, rng=0).random(2**14) + 0.5


def cost(u, p):
    return (u[:, 0] * p[:, 0] * p[:, 1] - 1) ** 2 + (np.tanh(u[:, 1]) * p[:, 2] - p[:, 3] / 2) ** 2


def problem(function, start=(0.1, 0.1), bounds=(0, 2), constraints=()):
    model = lr.Model(lr.Simulator(function), [st.uniform(0.5, 1)] * 4, start=start, bounds=bounds)
    return lr.RiskControl(model=model, risk=lr.Expectation(), constraints=constraints)


def noise(size):
    random = np.random.default_rng(0)
    return lambda u: size * random.standard_normal(len(u))


DISTURBANCES = {
    "noise of 1e-7": lambda: noise(1e-7),
    "noise of 1e-4": lambda: noise(1e-4),
    "a ripple": lambda: lambda u: 0.01 * np.sin(300 * u.sum(1)),
    "a fine ripple in one control": lambda: lambda u: 0.01 * np.sin(1e5 * u[:, 0]),
}


@pytest.mark.parametrize("solver", ["reduced-newton", "sampled-sqp"])
@pytest.mark.parametrize("name", DISTURBANCES)
def test_the_optimum_of_the_trend_is_found(name, solver):
    disturbance = DISTURBANCES[name]()
    given = problem(lambda u, p: cost(u, p) * (1 + disturbance(u)))
    with pytest.warns(lr.ConvergenceWarning, match="noise or ripple of about"):
        solution = lr.minimize(given, solver=solver)
    allowed = 1e-2 if "ripple" in name else 1e-3  # No more than the ripple's own height.
    assert cost(solution.x.numpy()[None], POINTS).mean() < (1 + allowed) * LEAST
    assert given.model.difference_step is None


def test_a_noisy_state_keeps_its_constraint():
    disturbance, safe = noise(1e-4), lr.ChanceConstraint(bounds=(None, 0.9), probability=0.1)

    def function(u, p):
        return cost(u, p), u[:, 0] * p[:, 0] + disturbance(u)

    with pytest.warns(lr.ConvergenceWarning, match="noise or ripple in its state"):
        solution = lr.minimize(problem(function, constraints=[safe]))
    assert float(solution.x[0]) == pytest.approx(0.9 / 1.4, rel=1e-2)


@pytest.mark.parametrize(
    "term",
    [
        lambda u: 1e9 + 0 * u,
        lambda u: np.abs(u - 0.6),
        lambda u: np.tanh(50 * (u - 0.3)) / 100,
        lambda u: np.exp(8 * (u - 2)),
        lambda u: np.cos(4 * u) / 10,
    ],
    ids=["a constant", "a kink", "a step", "a wall", "a wave"],
)
def test_a_model_without_noise_keeps_its_narrow_differences(term):
    solution = lr.minimize(problem(lambda u, p: cost(u, p) + term(u[:, 0])))
    assert solution.converged
    assert "warnings" not in solution.stats


@pytest.mark.parametrize("name", ["noise of 1e-4", "a ripple"])
def test_a_tiny_start_does_not_hide_the_noise(name):
    disturbance = DISTURBANCES[name]()
    given = problem(lambda u, p: cost(u, p) * (1 + disturbance(u)), start=(1e-8, 1e-8))
    with pytest.warns(lr.ConvergenceWarning, match="noise or ripple of about"):
        solution = lr.minimize(given)
    assert cost(solution.x.numpy()[None], POINTS).mean() < 1.01 * LEAST


def test_a_control_of_next_to_nothing_gets_a_difference_that_has_an_effect():
    solution = lr.minimize(problem(cost, start=(1.0, 1e-30)))
    assert cost(solution.x.numpy()[None], POINTS).mean() < 1.001 * LEAST
