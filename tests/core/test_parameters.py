import numpy as np
import pytest
import scipy.stats

import torchlr as lr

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
    ("call", "kind", "message"),
    [
        (lambda: lr.ParameterGrid([scipy.stats.norm]), TypeError, "must be a frozen"),
        (lambda: lr.ParameterGrid(LAWS[0]), TypeError, "distributions must be a list"),
        (lambda: lr.ParameterGrid([scipy.stats.uniform(1, -1)]), ValueError, "positive scale"),
        (lambda: lr.ParameterGrid(LAWS, nodes=0), ValueError, "nodes must be at least 1"),
        (lambda: lr.ParameterGrid(LAWS, nodes=[3]), ValueError, "1 counts for 4"),
        (lambda: lr.ParameterGrid(LAWS[:1]).mean(lr.ones((9, 4))), ValueError, "parameters last"),
    ],
)
def test_bad_input_names_its_cause(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
