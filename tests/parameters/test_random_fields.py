import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch

import torchlr as lr
from tests.dense import array, relative


def midpoints(count):
    return (np.arange(count) + 0.5) / count


def exponential_eigenvalues(length, count):
    """Of exp(−|x − y| / length) on (0, 1): 2 c / (ω² + c²) with c = 1 / length."""
    c = 1 / length

    def equation(w):
        return (w**2 - c**2) * np.sin(w) - 2 * c * w * np.cos(w)

    roots = [
        scipy.optimize.brentq(equation, k * np.pi + 1e-9, (k + 1) * np.pi) for k in range(count)
    ]
    return 2 * c / (np.array(roots) ** 2 + c**2)


@pytest.mark.parametrize("count", [1000, 100_000])
def test_eigenvalues_match_those_of_the_exponential_kernel(count):
    field = lr.KarhunenLoeve(midpoints(count), length=0.3, std=2, terms=8, landmarks=1000)
    exact = exponential_eigenvalues(0.3, 8)
    assert np.abs(array(field.eigenvalues) / (4 * exact) - 1).max() < 1e-4
    assert field.variance_share == pytest.approx(exact.sum(), rel=1e-4)
    assert relative(field.modes.T @ field.modes / count, field.eigenvalues.diag()) < 1e-12
    assert field.error < 1e-3


def test_a_users_separable_kernel_in_the_plane():
    points = np.stack(np.meshgrid(midpoints(80), midpoints(80)), axis=2).reshape(-1, 2)
    line = exponential_eigenvalues(1.0, 20)
    exact = np.sort(np.outer(line, line).ravel())[::-1]
    field = lr.KarhunenLoeve(
        points, lambda a, b: (-torch.cdist(a, b, p=1)).exp(), variance_share=0.9, landmarks=1024
    )
    assert field.terms == 1 + (exact.cumsum() < 0.9).sum()
    missed = np.abs(array(field.eigenvalues) / exact[: field.terms] - 1).max()
    assert missed < 2 * field.error < 0.05


@pytest.mark.parametrize(
    ("options", "profile", "tolerance"),
    [
        ({"covariance": "gaussian"}, lambda r: np.exp(-(r**2)), 1e-10),
        ({"covariance": "matern"}, lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r), 1e-10),
        ({"covariance": "matern", "smoothness": 0.500001}, lambda r: np.exp(-r), 1e-5),
        ({"covariance": "matern", "smoothness": 300}, lambda r: np.exp(-(r**2) / 2), 5e-3),
    ],
)
def test_all_terms_give_the_covariance(options, profile, tolerance):
    rng = np.random.default_rng(0)
    points, weights = rng.random((30, 2)), 1 + rng.random(30)
    field = lr.KarhunenLoeve(points, **options, length=[0.5, 2], weights=weights, terms=30)
    distances = np.linalg.norm((points[:, None] - points) / [0.5, 2], axis=2)
    assert relative(field.modes @ field.modes.T, profile(distances)) < tolerance


@pytest.mark.parametrize("format", lr.available("formats"))
def test_affine_and_lognormal_fields_have_their_values(format):
    field = lr.KarhunenLoeve(midpoints(20), terms=3)
    grid = lr.ParameterGrid([scipy.stats.norm()] * 3, nodes=[5, 4, 3])
    exact = 1 + np.tensordot(array(field.modes), np.meshgrid(*grid.nodes, indexing="ij"), 1)
    assert relative(field.affine(grid, mean=1, format=format), exact) < 1e-13
    assert relative(field.lognormal(grid, mean=1, format=format, rtol=1e-4), np.exp(exact)) < 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": None}, "give either terms or variance_share"),
        ({"terms": 11}, "more than the 10 points"),
        ({"covariance": "gauss"}, "Did you mean 'gaussian'"),
        ({"covariance": lambda a, b: -a @ b.T - 1}, "not positive definite"),
        ({"covariance": lambda a, b: a - b.T}, "must be symmetric"),
        ({"covariance": lambda a, b: a}, "covariance returned shape"),
        ({"length": 0}, "length must be one positive number"),
        ({"weights": np.zeros(10)}, "weights must be positive"),
        ({"points": np.ones((2, 10))}, "a row for each point"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        lr.KarhunenLoeve(**{"points": midpoints(10), "terms": 2, **options})


@pytest.mark.parametrize("option", [{"length": 0.1}, {"smoothness": 2.5}])
def test_an_option_without_an_effect_is_refused(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}.* no effect"):
        lr.KarhunenLoeve(np.arange(5.0), lambda a, b: a @ b.T + 1, terms=1, **option)
