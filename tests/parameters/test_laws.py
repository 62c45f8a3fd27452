"""Named, discrete, constant and correlated parameters, against closed forms."""

import copy
import pickle

import numpy as np
import pytest
import scipy.stats as st
import torch
from hypothesis import given, settings
from hypothesis import strategies as hs
from torch import distributions as td

import torchlr as lr

TABLE = st.rv_discrete(values=([0.5, 2.0, 7.0], [0.2, 0.5, 0.3]))
TWO_PEAKS = td.MixtureSameFamily(
    td.Categorical(torch.tensor([0.25, 0.75])), td.Normal(torch.tensor([-2.0, 2.0]), 1.0)
)


def moments(grid, k=0):
    nodes, weights = grid.nodes[k], grid.weights[k]
    return float(weights @ nodes), float(weights @ (nodes - weights @ nodes) ** 2)


@pytest.mark.parametrize(
    ("law", "mean", "variance"),
    [
        (st.poisson(4), 4, 4),
        (st.poisson(1e6, loc=0.5), 1e6 + 0.5, 1e6),
        (st.randint(1, 7), 3.5, 35 / 12),
        (st.geom(0.1), 10, 90),
        (TABLE, 3.2, 6.51),
        (TABLE(loc=1), 4.2, 6.51),
        (9.81, 9.81, 0),
        (st.Normal(mu=3, sigma=2), 3, 4),
        (st.Uniform(a=1, b=4), 2.5, 0.75),
        (st.make_distribution(st.gamma)(a=3) * 2 + 1, 7, 12),
        (
            st.Mixture([st.Normal(mu=-2, sigma=1), st.Normal(mu=2, sigma=1)], weights=[0.25, 0.75]),
            1,
            4,
        ),
        (st.rv_histogram(([1, 3], [0, 1, 2]), density=False), 1.25, 13 / 48),
        (td.Normal(3.0, 2.0), 3, 4),
        (td.Gamma(3.0, 0.5), 6, 12),
        (td.Categorical(torch.tensor([0.25, 0.25, 0.5])), 1.25, 11 / 16),
        (td.Geometric(0.25), 3, 12),
        (td.Kumaraswamy(2.0, 1.0), 2 / 3, 1 / 18),
        (TWO_PEAKS, 1, 4),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_kind_of_law_has_its_moments(law, mean, variance):
    assert moments(lr.ParameterGrid([law], nodes=5)) == pytest.approx((mean, variance), rel=2e-6)


@settings(max_examples=25)
@given(hs.floats(0.05, 300), hs.integers(3, 20))
def test_a_discrete_rule_has_values_as_nodes_and_positive_weights(rate, count):
    grid = lr.ParameterGrid([st.poisson(rate)], nodes=count)
    assert grid.nodes[0].equal(grid.nodes[0].round())
    assert (grid.weights[0] > 0).all()
    assert moments(grid) == pytest.approx((rate, rate), rel=1e-7)


def traffic(p):
    assert p[:, 1].equal(p[:, 1].round())
    assert (p[:, 2] == 9.81).all()
    return p[:, 2] * p[:, 0] * p[:, 1] + p[:, 3] * p[:, 4]


def test_discrete_constant_and_correlated_inputs_give_their_closed_forms(tmp_path):
    laws = {
        "load": st.lognorm(0.2),
        "cars": st.poisson(4),
        "g": 9.81,
        "x": st.norm(),
        "y": st.norm(),
    }
    mean = 9.81 * np.exp(0.02) * 4
    variance = 9.81**2 * np.exp(0.08) * 20 - mean**2
    for parameters, rho in [(laws, 0.0), (lr.Correlated(laws, {("x", "y"): 0.8}), 0.8)]:
        s = lr.surrogate(traffic, parameters)
        lr.save(tmp_path / "s", s)
        for found in (s, lr.load(tmp_path / "s"), pickle.loads(pickle.dumps(s))):
            assert found.names == tuple(laws)
            assert float(found.mean()) == pytest.approx(mean + rho, abs=1e-3 * variance**0.5)
            assert float(found.variance()) == pytest.approx(variance + 1 + rho**2, rel=3e-3)
        at = {"load": [1.0, 1.2], "cars": [3, 5], "x": 1.0, "y": 1.0}
        assert s(at).tolist() == pytest.approx([30.43, 59.86], abs=0.1)


def test_names_reach_indices_groups_plots_and_messages():
    laws = {"a": st.norm(), "b": st.bernoulli(0.5), "c": 2.0}
    s = lr.surrogate(lambda p: p[:, 0] + p[:, 2] * p[:, 1], laws)
    first, _ = indices = s.sobol_indices()
    assert first.tolist() == pytest.approx([0.5, 0.5, 0.0], abs=1e-6)
    assert float(indices["b"].total) == pytest.approx(0.5)
    assert float(s.sobol_indices([["a", 1]])["a + b"].first) == pytest.approx(1)
    labels = lr.plots.sobol_indices(indices).axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == list(laws)
    with pytest.raises(ValueError, match=r"points\[0, 'c'\] is 3"):
        s([[0.0, 1.0, 3.0]])
    assert lr.ParameterGrid(laws, nodes={"a": 4}).shape == (4, 2, 1)


def test_a_cross_runs_discrete_parameters_only_at_their_values():
    def model(p):
        assert p[:, :3].equal(p[:, :3].round())
        return (1 + p[:, 0] / 10 + p[:, 1] / 50 * p[:, 3] + p[:, 2] * p[:, 4:].sum(1)).rsqrt()

    laws = [st.poisson(4), st.randint(0, 100), st.bernoulli(0.3), *[st.uniform()] * 4, 0.5]
    s = lr.surrogate(model, laws, rtol=1e-6)
    random = np.random.default_rng(0)
    columns = [law.rvs(size=4000, random_state=random) for law in laws[:-1]]
    points = np.column_stack([*columns, np.full(4000, 0.5)])
    exact = model(torch.from_numpy(points))
    assert s.method == "pca-cross"
    assert (s(points) - exact).square().mean().sqrt() < 2e-6 * exact.std()


def test_few_values_are_all_run():
    s = lr.surrogate(lambda p: (p.sum(1) == 7).double(), [st.randint(1, 7)] * 2)
    assert (s.method, s.evaluations) == ("enumeration", 36)
    assert (float(s.mean()), float(s.variance())) == pytest.approx((1 / 6, 5 / 36))


def test_correlated_statistics_do_not_depend_on_the_order():
    """For x + y + z with unit variances and the correlation ρ of y and z, Iooss and Prieur's
    form."""
    correlation = np.array([[1, 0, 0], [0, 1, 0.6], [0, 0.6, 1]])
    scales, variance = np.array([1.0, 1.0, 2.0]), 1 + 1 + 4 + 2 * 0.6 * 2
    exact = np.array([1, 1 + 1.2 + 0.18 * 3, 4 + 1.2 - 0.18 * 3]) / variance
    for order in ([0, 1, 2], [2, 0, 1]):
        covariance = (correlation * scales * scales[:, None])[np.ix_(order, order)]
        law = st.multivariate_normal(np.ones(3), covariance)
        for parameters in (law, lr.ParameterGrid(law, nodes=3)):
            s = lr.surrogate(lambda p: p.sum(1), parameters)
            effects = s.shapley_effects()
            assert effects.tolist() == pytest.approx(exact[order], abs=0.01)
            assert effects.error.max() < 0.01
            assert float(s.quantile(0.9)) == pytest.approx(3 + 1.28155 * variance**0.5, rel=2e-3)
            assert float(s([[1.0, 2.0, 4.0]])) == pytest.approx(7)
            with pytest.raises(ValueError, match="shapley_effects"):
                s.sobol_indices()


def test_a_copula_gives_uniform_parameters_their_rank_correlation():
    laws = lr.Correlated([st.uniform()] * 2, 0.7)
    exact = 1 / 4 + np.arcsin(0.35) / (2 * np.pi)
    s = lr.surrogate(lambda p: p.prod(1), copy.deepcopy(laws))
    assert s.evaluations < 100
    assert abs(s.mean() - exact) < 4 * s.mean().error < 1e-4
    assert float(lr.fit(s.points, s.values, laws).mean()) == pytest.approx(exact, abs=1e-4)
    model = lr.Model(lambda u, p: (u[:, 0] - p.prod(1)) ** 2, laws, start=[0.0])
    found = lr.minimize(lr.RiskControl(model=model, risk=lr.Expectation()))
    assert float(found.x) == pytest.approx(exact, abs=3e-3)
    with pytest.raises(ValueError, match="marginals"):
        lr.surrogate(lambda p: p.prod(1), s.grid)


def test_equations_take_correlated_and_discrete_parameters():
    """y = 1 / (40 + a + b + c), where a + b is normal with the variance 7."""
    laws = lr.Correlated([st.norm(1, 2), st.norm(2, 1), st.bernoulli(0.3)], {(0, 1): 0.5})
    total = st.norm(43, 7**0.5)
    exact = total.expect(lambda x: 0.7 / x + 0.3 / (x + 1), lb=20, ub=66)
    grid, chaos = lr.ParameterGrid(laws), lr.PolynomialChaos(laws, degree=5)
    for basis, options in ((grid, {"grid": grid, "rtol": 1e-8}), (chaos, {"solver": "pcg"})):
        y = lr.solve(basis.operator([[40.0]], [[[1.0]]] * 3), basis.constant([1.0]), **options).x
        assert float(basis.mean(y)) == pytest.approx(exact, rel=1e-7)
        assert float(basis.evaluate(y, [[2.0, 1.0, 1.0]])) == pytest.approx(1 / 44, rel=1e-5)
    with pytest.raises(ValueError, match="none has nodes of its own"):
        _ = grid.nodes


def test_an_optimiser_runs_discrete_parameters_only_at_their_values():
    def cost(u, p):
        assert p[:, 0].equal(p[:, 0].round())
        return (u[:, 0] - p.prod(1)) ** 2

    model = lr.Model(cost, {"count": st.poisson(2.5), "price": 2}, start=[0.0])
    assert float(
        lr.minimize(lr.RiskControl(model=model, risk=lr.Expectation())).x
    ) == pytest.approx(5, abs=0.05)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (np.diag([4.0, 1, 1]), "1 on its diagonal"),
        (np.eye(3) + np.eye(3, k=1) / 2, "symmetric"),
        (1.5, "between −1 and 1"),
        (-0.7, "not positive definite"),
        ({(0, 1): 1.0}, "singular"),
        (np.eye(2), r"shape \(3, 3\)"),
        (np.nan, "NaN"),
        ({("a", "d"): 0.5}, "unknown parameter 'd'"),
    ],
)
def test_a_correlation_that_is_none_is_refused(correlation, message):
    with pytest.raises(ValueError, match=message):
        lr.Correlated(dict.fromkeys("abc", st.norm()), correlation)


def test_two_rare_cases_are_seen_together():
    laws = [st.norm(), st.bernoulli(0.05), st.bernoulli(0.05)]
    s = lr.surrogate(lambda p: p[:, 0] + 100 * p[:, 1] * p[:, 2], laws)
    assert float(s.mean()) == pytest.approx(0.25, abs=1e-3)


def test_a_rare_case_counts_among_correlated_parameters():
    laws = lr.Correlated([st.norm(), st.bernoulli(1e-4)], 0.5)
    s = lr.surrogate(lambda p: 1e4 * p[:, 0] * p[:, 1], laws)
    exact = 1e4 * 0.5 * st.norm.pdf(st.norm.isf(1e-4))
    assert float(s.mean()) == pytest.approx(exact, rel=2e-3)


def test_newer_laws_of_scipy_keep_their_moments():
    far = st.Mixture([st.Normal(), st.Normal(mu=1000, sigma=1)], weights=[0.999, 0.001])
    assert moments(lr.ParameterGrid([far], nodes=3)) == pytest.approx((1, 1000))
    cut, exact = st.truncate(st.Normal(), lb=-1, ub=2), st.truncnorm(-1, 2).stats()
    assert moments(lr.ParameterGrid([cut], nodes=3)) == pytest.approx(exact)


def test_a_value_that_the_output_takes_does_not_exceed_itself():
    s = lr.surrogate(lambda p: p.sum(1), [st.poisson(4)])
    assert float(s.exceedance(6)) == pytest.approx(st.poisson.sf(6, 4), abs=1e-4)


def test_a_fit_tells_of_a_case_that_its_runs_lack():
    laws, a = {"a": st.norm(), "b": st.bernoulli(0.3)}, np.random.default_rng(0).normal(size=30)
    with pytest.warns(lr.ConvergenceWarning, match="'b' takes with a probability of 0.3"):
        lr.fit(np.rec.fromarrays([a, 0 * a], names="a,b"), a, laws)
    with pytest.raises(ValueError, match="a value that this discrete parameter does not take"):
        lr.fit({"a": a, "b": 0 * a + 0.37}, a, laws)
