"""A rule has all of its law, or the law is refused: mixtures, shifts, transforms, own classes."""

import pickle

import numpy as np
import pytest
import scipy.stats as st
import torch
from torch import distributions as td

import torchlr as lr


def doubles(*values):
    return torch.tensor(values, dtype=torch.float64)


def mixture(weights, family, *arguments):
    batch = family(*(doubles(*values) for values in arguments))
    return td.MixtureSameFamily(td.Categorical(doubles(*weights)), batch)


def mixed(weights, means, variances):
    """The mean and the variance of a mixture, from those of its components."""
    mean = np.dot(weights, means)
    return mean, np.dot(weights, np.add(variances, np.subtract(means, mean) ** 2))


def affine(base, loc, scale):
    return td.TransformedDistribution(base, td.AffineTransform(loc, scale))


def own(base=st.rv_continuous, ends=None, **methods):
    return type("Own", (base,), methods)(**({"a": ends[0], "b": ends[1]} if ends else {}))


def normals(weights, means, deviations, *methods):
    def summed(function):
        return lambda _, x: function(x[..., None], means, deviations) @ weights

    return own(**{f"_{name}": summed(getattr(st.norm, name)) for name in methods})


def poissons(weights, rates, **methods):
    def pmf(_, k):
        return st.poisson.pmf(np.asarray(k)[..., None], rates) @ weights

    return own(st.rv_discrete, _pmf=pmf, **methods)()


def moments(law, nodes=5):
    grid = lr.ParameterGrid([law], nodes=nodes)
    x, w = grid.nodes[0].numpy(), grid.weights[0].numpy()
    assert w.sum() == pytest.approx(1, abs=1e-14)
    return w @ x, w @ (x - w @ x) ** 2


COMMON, RARE, EVEN = [0.9, 0.1], [0.9995, 0.0005], [0.5, 0.5]
NARROW = mixed(COMMON, [1, 10], [0.01, 1e-4])
LAWS = {
    "narrow modes": (mixture(COMMON, td.Normal, [1, 10], [0.1, 0.01]), NARROW),
    "rare counts": (mixture(RARE, td.Poisson, [2, 2000]), mixed(RARE, [2, 2000], [2, 2000])),
    "rare counts of no family of scipy": (
        mixture(RARE, td.NegativeBinomial, [2, 2000], EVEN),
        mixed(RARE, [2, 2000], [4, 4000]),
    ),
    "two supports": (
        mixture(EVEN, td.Uniform, [0, 100], [1, 100.5]),
        mixed(EVEN, [0.5, 100.25], [1 / 12, 1 / 48]),
    ),
    "heavy tails far apart": (
        mixture(COMMON, td.LogNormal, [0, 3], [0.3, 0.01]),
        mixed(COMMON, *st.lognorm([0.3, 0.01], scale=np.exp([0, 3])).stats()),
    ),
    "a rare mode in a power tail": (
        mixture(RARE, td.StudentT, [5, 5], [0, 500], [1, 0.01]),
        mixed(RARE, [0, 500], [5 / 3, 5e-4 / 3]),
    ),
    "scipy's mixture": (
        st.Mixture([st.Normal(mu=1, sigma=0.1), st.Normal(mu=1e4, sigma=0.01)], weights=RARE),
        mixed(RARE, [1, 1e4], [0.01, 1e-4]),
    ),
    "own density": (normals(COMMON, [1, 10], [0.1, 0.01], "pdf")(), NARROW),
    "own density, moved": (
        normals(COMMON, [1, 10], [0.1, 0.01], "pdf")(loc=1, scale=2),
        (1 + 2 * NARROW[0], 4 * NARROW[1]),
    ),
    "own density with a spike": (
        normals(RARE, [0, 1.2345], [1, 1e-4], "pdf")(),
        mixed(RARE, [0, 1.2345], [1, 1e-8]),
    ),
    "own density far from 0": (normals([1], [2e11], [8e9], "pdf")(), (2e11, 64e18)),
    "own CDF that leads to a mode": (
        normals(RARE, [1, 1e6], [0.1, 1e-3], "pdf", "cdf")(),
        mixed(RARE, [1, 1e6], [0.01, 1e-6]),
    ),
    "own CDF alone": (own(_cdf=lambda _, x: st.logistic.cdf(x))(), (0, np.pi**2 / 3)),
    "own counts": (poissons(RARE, [2, 2000]), mixed(RARE, [2, 2000], [2, 2000])),
    "own counts, mostly far": (poissons([0.4, 0.6], [2, 900]), mixed([0.4, 0.6], *[[2, 900]] * 2)),
    "a pole inside": (st.dgamma(0.1), (0, 0.11)),
    "a density that overflows": (st.dgamma(200), (0, 200 * 201)),
    "affine beta": (affine(td.Beta(2.0, 3.0), 1.0, 4.0), (2.6, 0.64)),
    "reflected gamma": (affine(td.Gamma(2.0, 1.0), 1.0, -4.0), (-7, 32)),
    "exponential of a uniform": (
        td.TransformedDistribution(td.Uniform(0.0, 1.0), td.ExpTransform()),
        (np.e - 1, (np.e**2 - 1) / 2 - (np.e - 1) ** 2),
    ),
    "an inverse transform": (
        td.TransformedDistribution(td.LogNormal(1.0, 2.0), td.ExpTransform().inv),
        (1, 4),
    ),
    "a vector of one": (td.MultivariateNormal(doubles(1), doubles([4])), (1, 4)),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_rule_has_the_mean_and_the_variance_of_the_whole_law(name):
    law, (mean, variance) = LAWS[name]
    computed = moments(law)
    assert computed[0] == pytest.approx(mean, abs=1e-6 * variance**0.5)
    assert computed[1] == pytest.approx(variance, rel=1e-6)


@pytest.mark.parametrize(
    ("law", "base", "loc"),
    [
        (st.binom(40, 0.5, loc=0.29), st.binom(40, 0.5), 0.29),
        (st.poisson(3, 0.1), st.poisson(3), 0.1),
        (st.bernoulli(0.97, loc=0.1), st.bernoulli(0.97), 0.1),
        (st.dlaplace(a=0.8, loc=-0.7), st.dlaplace(0.8), -0.7),
        (affine(td.Poisson(3.0), 0.1, 1.0), st.poisson(3), 0.1),
        (st.Binomial(n=40, p=0.5), st.binom(40, 0.5), 0),
    ],
)
def test_a_shifted_discrete_law_has_all_its_values(law, base, loc):
    grid = lr.ParameterGrid([law], nodes=200)
    counts = (grid.nodes[0].numpy() - loc).round()
    assert grid.nodes[0].numpy() == pytest.approx(counts + loc, abs=1e-14)
    assert grid.weights[0].numpy() == pytest.approx(base.pmf(counts), rel=1e-12)
    assert base.pmf(counts).sum() == pytest.approx(1, abs=1e-14)


def test_torchs_von_mises_law_has_one_period():
    grid = lr.ParameterGrid([td.VonMises(3.0, 2.0)], nodes=12)
    angles, weights = grid.nodes[0] - 3, grid.weights[0]
    assert angles.abs().max() < np.pi
    exact = torch.special.i1(doubles(2)) / torch.special.i0(doubles(2))
    assert float(weights @ angles.cos()) == pytest.approx(float(exact), rel=1e-9)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (normals(RARE, [1, 1e6], [0.1, 1e-3], "pdf")(), "integrates to 0.9995"),
        (normals([2.0], [0], [1], "pdf")(), "integrates to 2"),
        (own(ends=(0, 1), _pdf=lambda _, x: 0 * x)(), "density is 0"),
        (
            own(ends=(0, 1), _pdf=lambda _, x: 1 + 0 * x, _stats=lambda _: (0.5, 9, None, None))(),
            "states the mean 0.5 and the variance 9",
        ),
        (poissons(RARE, [2, 2e7]), "sum to 0.9995"),
        (td.TransformedDistribution(td.Normal(0.0, 1.0), td.AbsTransform()), "one-to-one"),
        (affine(td.Cauchy(0.0, 1.0), 1.0, -2.0), "no finite variance"),
    ],
)
def test_a_law_that_cannot_be_had_whole_is_refused_by_its_name(law, message):
    with pytest.raises(ValueError, match=rf"distributions\['load'\].*{message}"):
        lr.ParameterGrid({"other": st.norm(), "load": law})


@pytest.mark.parametrize("name", ["narrow modes", "own density"])
def test_a_surrogate_and_its_file_keep_a_narrow_mode(name, tmp_path):
    s = lr.surrogate(lambda p: p.sum(1), [LAWS[name][0], st.norm(0, 1e-3)])
    lr.save(tmp_path / "s", s)
    for kept in (s, lr.load(tmp_path / "s")):
        assert float(kept.mean()) == pytest.approx(1.9, rel=1e-6)
        assert float(kept.exceedance(5.0)) == pytest.approx(0.1, abs=1e-3)


def test_a_law_of_torch_is_left_as_it_was_and_can_be_pickled():
    law = td.Kumaraswamy(torch.tensor(2.0, requires_grad=True), 1.0)
    grid = pickle.loads(pickle.dumps(lr.ParameterGrid([law], nodes=4)))
    assert float(grid.weights[0] @ grid.nodes[0]) == pytest.approx(2 / 3, rel=1e-12)
    assert (law.concentration1.dtype, law.mean.requires_grad) == (torch.float32, True)
