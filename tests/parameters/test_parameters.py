import copy

import numpy as np
import pytest
import scipy.stats
import torch

import torchlr as lr
from tests.dense import array, relative

LAWS = [
    scipy.stats.uniform(2, 3),
    scipy.stats.norm(-1, 0.5),
    scipy.stats.beta(2, 5, loc=1, scale=2),
    scipy.stats.gamma(a=3, scale=0.5),
]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.dist.name)
@pytest.mark.parametrize("nodes", [1, 2, 4])
def test_gauss_rules_give_the_moments(law, nodes):
    grid = lr.ParameterGrid([law], nodes=nodes)
    for degree in range(2 * nodes):
        found = grid.weights[0] @ grid.nodes[0] ** degree
        assert float(found) == pytest.approx(law.moment(degree), rel=1e-8)


def test_mean_and_variance_of_a_sum_have_their_closed_forms():
    grid = lr.ParameterGrid(LAWS, nodes=[2, 3, 4, 5])
    ones = [np.ones(n) for n in grid.shape]
    terms = [lr.from_factors([*ones[:k], grid.nodes[k], *ones[k + 1 :]]) for k in range(4)]
    assert float(grid.mean(sum(terms))) == pytest.approx(sum(law.mean() for law in LAWS))
    assert float(grid.variance(sum(terms))) == pytest.approx(sum(law.var() for law in LAWS))


@pytest.mark.parametrize(
    "law",
    [
        scipy.stats.expon(1, 2),
        scipy.stats.weibull_min(0.8),
        scipy.stats.gumbel_r(),
        scipy.stats.laplace(),
        scipy.stats.arcsine(),
        scipy.stats.triang(0.5),
        scipy.stats.truncpareto(1, 500),
        scipy.stats.rv_histogram(([5, 1, 0, 4], [0.0, 1, 1.5, 3, 4]), density=False)(),
        scipy.stats.gamma(400, scale=0.025),
        scipy.stats.chi2(400),
        scipy.stats.beta(5, 2000),
        scipy.stats.truncnorm(-3, 3, 5, 1),
    ],
    ids=lambda law: law.dist.name,
)
@pytest.mark.parametrize("nodes", [3, 24])
def test_every_light_tailed_law_has_its_own_rule(law, nodes):
    grid = lr.ParameterGrid([law], nodes=nodes)
    (x,), (weights,), (lower, upper) = grid.nodes, grid.weights, law.support()
    assert lower < x[0] < x[-1] < upper
    for degree in range(1, 5):
        assert float(weights @ x**degree) == pytest.approx(law.moment(degree), rel=1e-9, abs=1e-12)


@pytest.mark.parametrize(
    "law", [scipy.stats.t(5), scipy.stats.pareto(4), scipy.stats.lognorm(0.5, loc=1, scale=2)]
)
def test_a_heavy_tail_has_its_variance_and_a_rule_that_converges(law):
    grid = lr.ParameterGrid([law], nodes=17)
    y = lr.from_dense(grid.nodes[0])
    assert float(grid.variance(y)) == pytest.approx(law.var(), rel=1e-11)
    bounded = float(grid.weights[0] @ grid.nodes[0].atan())
    assert bounded == pytest.approx(law.expect(np.arctan), abs=1e-4)


def test_mapped_rules_are_those_of_the_first_release():
    law = scipy.stats.gumbel_r()
    mapped = lr.ParameterGrid([law], nodes=3, rules="mapped")
    assert relative(mapped.nodes[0], law.ppf(scipy.stats.norm.cdf([-(3**0.5), 0, 3**0.5]))) < 1e-12


def test_the_indices_of_pairs_and_groups_are_those_of_a_dense_array():
    grid = lr.ParameterGrid(LAWS, nodes=3)
    y, weights = lr.randn((2, *grid.shape), rank=3), grid.weights

    def explained(group):
        kept = y.to_dense()
        for k in set(range(4)) - set(group):
            kept = torch.tensordot(kept, weights[k], ([k + 1], [0])).unsqueeze(k + 1)
        return grid.variance(lr.from_dense(kept.expand(y.shape), rtol=1e-14)) / grid.variance(y)

    pairs, groups = grid.pair_indices(y), grid.sobol_indices(y, [[3, 1]])
    for i, j in ((0, 1), (3, 0), (1, 3)):
        assert relative(pairs[:, i, j], explained([i, j]) - explained([i]) - explained([j])) < 1e-9
    assert relative(groups.first[:, 0], explained([1, 3])) < 1e-9
    assert relative(groups.total[:, 0], 1 - explained([0, 2])) < 1e-9


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize("format", lr.available("formats"))
def test_the_ishigami_function_has_its_closed_forms(format):
    def ishigami(p):
        return p[:, 0].sin() * (1 + 0.1 * p[:, 2] ** 4) + 7 * p[:, 1].sin() ** 2

    grid = lr.ParameterGrid([scipy.stats.uniform(-np.pi, 2 * np.pi)] * 3, nodes=[21, 25, 5])
    y = lr.surrogate(ishigami, grid, rtol=1e-10, format=format).x
    v1, v2, v13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    variance, indices = v1 + v2 + v13, grid.sobol_indices(y)
    assert float(grid.mean(y)) == pytest.approx(3.5, rel=1e-9)
    assert float(grid.variance(y)) == pytest.approx(variance, rel=1e-9)
    assert relative(indices.first * variance, [v1, v2, 0]) < 1e-9
    assert relative(indices.total * variance, [v1 + v13, v2, v13]) < 1e-9
    points = torch.tensor(np.random.default_rng(0).uniform(-3, 3, (20, 3)))
    assert relative(grid.evaluate(y, points), ishigami(points)) < 1e-8


def test_the_sobol_indices_of_a_product_of_twenty_factors():
    slopes = 1 / np.arange(1.0, 21)
    grid = lr.ParameterGrid([scipy.stats.norm()] * 20, nodes=3)
    y = lr.surrogate(lambda p: (1 + p.numpy() * slopes).prod(1), grid).x
    variance, indices = np.prod(1 + slopes**2) - 1, grid.sobol_indices(y)
    assert relative(indices.first, slopes**2 / variance) < 1e-9
    assert relative(indices.total, slopes**2 * (variance + 1) / (1 + slopes**2) / variance) < 1e-9


@pytest.mark.parametrize("format", ["tt", "ht", "tucker"])
def test_statistics_of_a_gaussian_field(format):
    matrix = np.random.default_rng(0).normal(size=(2, 3, 4))
    matrix[0, 0] = 0
    grid = lr.ParameterGrid([scipy.stats.norm()] * 4, nodes=3)
    values = 5 + matrix @ np.stack(np.meshgrid(*grid.nodes, indexing="ij")).reshape(4, -1)
    y = lr.from_dense(values.reshape(2, 3, *grid.shape), format=format, rtol=1e-14)
    std, z = np.linalg.norm(matrix, axis=2), scipy.stats.norm.ppf(0.95)
    assert relative(grid.covariance(y), np.tensordot(matrix, matrix, (2, 2))) < 1e-12
    assert relative(grid.covariance(y, y[1, 1]), matrix @ matrix[1, 1]) < 1e-12
    for index in grid.sobol_indices(y):
        assert relative(index, matrix**2 / std[..., None].clip(1e-9) ** 2) < 1e-10
    assert relative(grid.evaluate(y, [[1, 2, 3, 4]]), [5 + matrix @ [1, 2, 3, 4]]) < 1e-12
    for found, exact in [
        (grid.quantile(y, 0.95), 5 + z * std),
        (grid.cvar(y, 0.95), 5 + std * scipy.stats.norm.pdf(z) / 0.05),
        (grid.exceedance(y, 6.0), scipy.stats.norm.sf(1 / std.clip(1e-9))),
    ]:
        assert (np.abs(array(found) - exact) <= 4 * array(found.error) + 1e-12).all()
        assert float(found.error.max()) < 0.02
        assert f"{found[0, 1]:.3f}" == f"{copy.deepcopy(found)[0, 1].item():.3f}"


LINE = lr.ParameterGrid(LAWS[:1])


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: lr.ParameterGrid([scipy.stats.norm]), TypeError, "must be a frozen"),
        (lambda: lr.ParameterGrid(LAWS[0]), TypeError, "distributions must be a list"),
        (lambda: lr.ParameterGrid([scipy.stats.uniform(1, -1)]), ValueError, "positive scale"),
        (lambda: lr.ParameterGrid([scipy.stats.cauchy()]), ValueError, "no finite variance"),
        (lambda: lr.ParameterGrid([scipy.stats.t(2)]), ValueError, "no finite variance"),
        (lambda: lr.ParameterGrid([scipy.stats.zipf(2.5)]), ValueError, "finite variance"),
        (lambda: LINE.quantile(lr.ones((9,)), 95), ValueError, "level must lie strictly between"),
        (
            lambda: LINE.evaluate(lr.ones((9,)), [[3], [1]]),
            ValueError,
            r"points\[1, 0\] is 1, outside",
        ),
        (lambda: LINE.evaluate(lr.ones((9,)), [[3, 3]]), ValueError, r"shape \(N, 1\)"),
        (lambda: lr.ParameterGrid(LAWS, nodes=0), ValueError, "nodes must be at least 1"),
        (lambda: lr.ParameterGrid(LAWS, nodes=[3]), ValueError, "1 counts for 4"),
        (lambda: lr.ParameterGrid(LAWS[:1]).mean(lr.ones((9, 4))), ValueError, "parameters last"),
    ],
)
def test_bad_input_names_its_cause(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
