"""Rare events: those of discrete outputs, those that begin beyond the runs, and their errors."""

import warnings

import numpy as np
import pytest
import scipy.stats as st
import torch
from hypothesis import given
from hypothesis import strategies as draw

import torchlr as lr
from tests.surrogates.models import true_error

NORMAL, RARE = st.norm(), st.bernoulli(0.01)
DISCRETE = {
    "two parts": ([RARE] * 2, lambda p: p.prod(1), 0.5, 1e-4),
    "two parts and a load": ([RARE, RARE, NORMAL], lambda p: p[:, 0] * p[:, 1], 0.5, 1e-4),
    "a count": ([st.poisson(5)], lambda p: p[:, 0], 18.5, st.poisson(5).sf(18)),
    "a count and a load": ([st.poisson(5), NORMAL], lambda p: p[:, 0], 18, st.poisson(5).sf(18)),
    "dice": ([st.randint(1, 7)] * 2, lambda p: p.sum(1), 7, 15 / 36),
    "many parts": ([RARE] * 19, lambda p: p.sum(1), 3, st.binom(19, 0.01).sf(3)),
}


@pytest.mark.parametrize("name", DISCRETE)
def test_rare_values_of_a_discrete_output(name):
    laws, model, threshold, exact = DISCRETE[name]
    grid = lr.ParameterGrid(laws)
    y = lr.surrogate(model, grid).x
    found = grid.exceedance(y, threshold)
    assert abs(found - exact) <= 3 * found.error + 1e-9 * exact < 0.6 * exact
    assert float(grid.quantile(y, 1 - 0.7 * exact)) == pytest.approx(int(threshold) + 1)


@given(draw.lists(draw.integers(1, 50), min_size=2, max_size=6), draw.floats(0.05, 0.999))
def test_the_cvar_of_a_few_values_is_exact(counts, level):
    values, masses = np.arange(len(counts)) ** 2.0, np.array(counts) / sum(counts)
    grid = lr.ParameterGrid([st.rv_discrete(values=(values, masses))])
    exact = min(t + masses @ (values - t).clip(0) / (1 - level) for t in values)
    assert float(grid.cvar(lr.from_factors(grid.nodes), level)) == pytest.approx(exact)


def second_mode(p):
    return torch.maximum(p[:, 0] - 5, 20 * (p[:, 1] - 4))


def test_a_second_mode_of_failure_is_found():
    exact, misses = 1 - NORMAL.cdf(5) * NORMAL.cdf(4), []
    for seed in range(3):  # Rounding changes which runs are made, so no one seed can be relied on.
        with pytest.warns(lr.ConvergenceWarning):
            s = lr.surrogate(second_mode, [NORMAL] * 2, seed=seed)
        found = s.exceedance(0.0)
        assert not s.converged
        assert found + found.error > exact / 10  # The plane alone has a hundredth.
        assert found.error < 2 * exact
        misses.append(abs(found - exact) / found.error)
    assert min(misses) < 3


def test_a_limit_that_only_two_parameters_reach_together_is_found():
    def model(p):
        return p.sum(1) + 30 * (p.sum(1) - 4.3 * 2**0.5).relu()

    with pytest.warns(lr.ConvergenceWarning):
        assert not lr.surrogate(model, [NORMAL] * 2, max_evaluations=256).converged


def test_a_model_may_fail_at_the_probes():
    def model(p):
        if (p.abs() > 4.5).any():
            raise ArithmeticError
        return p.sum(1)

    s = lr.surrogate(model, [NORMAL] * 2)
    assert (s.converged, len(s.failures.points)) == (True, 0)
    assert s.evaluations > len(s.points)


def test_the_error_of_a_rare_event_is_of_use_in_spite_of_a_kink():
    with pytest.warns(lr.ConvergenceWarning, match="kink"):
        s = lr.surrogate(lambda p: (p[:, 0] + p[:, 1]).abs(), [NORMAL] * 2, max_evaluations=600)
    found, exact = s.exceedance(5.0), 2 * NORMAL.sf(5 / 2**0.5)
    assert abs(found - exact) < 3 * found.error < 3 * exact
    quantile = s.quantile(1 - exact)
    assert abs(quantile - 5) < 3 * quantile.error < 5  # It ranges from 0.1 to 1.1 with the seed.


def test_more_runs_improve_the_surrogate_of_a_noisy_model():
    def trend(p):
        return (p[:, 0] * p[:, 1]).exp() + (3 * p[:, 2]).sin()

    errors, laws = [], [st.uniform()] * 3
    for budget in (80, 250):
        random = np.random.default_rng(0)
        with warnings.catch_warnings(action="ignore", category=lr.ConvergenceWarning):
            s = lr.surrogate(
                lambda p, r=random: trend(p) + torch.from_numpy(r.normal(0, 0.02, len(p))),
                laws,
                max_evaluations=budget,
            )
        errors.append(true_error(s, trend, laws))
    assert s.evaluations > 240
    assert errors[1] < errors[0]


@pytest.mark.parametrize("mass", [1e-5, 1e-7])
def test_a_rare_switch_is_seen_beside_a_load(mass):
    grid = lr.ParameterGrid([st.bernoulli(mass), NORMAL], nodes=3)
    y = lr.surrogate(lambda p: 100 * p[:, 0] + p[:, 1], grid).x
    for found, exact in [
        (grid.exceedance(y, 101), mass * NORMAL.sf(1)),
        (grid.quantile(y, 1 - mass / 2), 100),
        (grid.cvar(y, 1 - mass / 2), 100 + 2 * NORMAL.pdf(0)),
    ]:
        assert abs(found - exact) < 3 * found.error < 0.1 * exact


def test_a_rare_loss_counts_in_a_common_tail():
    grid = lr.ParameterGrid([st.bernoulli(1e-6), NORMAL], nodes=3)
    y = lr.surrogate(lambda p: 1e6 * p[:, 0] + p[:, 1], grid).x
    assert float(grid.cvar(y, 0.5)) == pytest.approx(2 + 2 * NORMAL.pdf(0), rel=1e-3)


def test_a_second_mode_across_the_trend_is_found():
    def model(p):
        return p.sum(1) + 30 * (p[:, 0] - p[:, 1] - 4.3 * 2**0.5).relu()

    with pytest.warns(lr.ConvergenceWarning):
        assert not lr.surrogate(model, [NORMAL] * 2, max_evaluations=256).converged


def test_an_output_that_is_mostly_zero_exceeds_zero_only_otherwise():
    s = lr.surrogate(lambda p: p[:, 0] * p[:, 1].exp(), [st.bernoulli(0.05), NORMAL])
    assert float(s.exceedance(0.0)) == pytest.approx(0.05, rel=0.03)
