"""The parts that solvers are made of, each against an independent answer."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchlr as lr
from tests.dense import relative
from torchlr.toolkit import Estimate, Samples, Stall, Stop, box_qp, corrected_mean, line_search


@given(st.floats(1e-3, 1e5), st.floats(-1e3, 1e3))
def test_a_line_search_ends_at_a_lower_value(curvature, level):
    def parabola(length):
        return level - length + curvature * length**2

    length = line_search(lambda t: (t, Estimate(parabola(t))), Estimate(level), -1.0)
    assert parabola(length) < level
    assert length >= min(1.0, 0.05 / curvature)


def test_a_line_search_that_fails_says_so():
    with pytest.raises(Stop, match="line search found no lower objective"):
        line_search(lambda t: (t, Estimate(t)), Estimate(0.0), -1.0)


def test_a_line_search_allows_for_the_errors_of_its_values():
    assert line_search(lambda t: (t, Estimate(1e-3 * t, 1e-3)), Estimate(0.0), -1e-6) == 1


@pytest.mark.parametrize("dense", [True, False])
@given(st.integers(1, 12), st.floats(0, 4), st.integers(0, 99))
def test_a_box_qp_has_the_solution_of_bounded_least_squares(dense, size, digits, seed):
    random = np.random.default_rng(seed)
    rotation = np.linalg.qr(random.normal(size=(size, size)))[0]
    root, values = (
        np.logspace(0, digits / 2, size)[:, None] * rotation,
        3 * random.normal(size=size),
    )
    lower = np.where(random.random(size) < 0.3, -np.inf, -random.random(size))
    upper = random.random(size)
    expected = scipy.optimize.lsq_linear(root, values, (lower, upper), "bvls", tol=1e-14).x
    H, *rest = map(torch.from_numpy, (root.T @ root, -root.T @ values, lower, upper))
    assert relative(box_qp(H if dense else H.mv, *rest, tol=1e-10), expected) < 1e-6


def test_a_corrected_mean_has_no_bias_and_a_safe_standard_error():
    grid = lr.ParameterGrid([scipy.stats.uniform(0, 1)] * 10, nodes=4)

    def f(points):
        return (points.sum(1) / 3).exp() + points[:, 0] * points[:, 9]

    exact = float((grid.nodes[0] / 3).exp() @ grid.weights[0]) ** 10 + 1 / 4
    biased = 1.1 * lr.surrogate(f, grid, rtol=0.1).x
    errors, claimed, of_random_points = [], [], []
    for seed in range(40):
        fresh = Samples(grid, 256, seed)
        differences = f(fresh.points) - fresh.values(biased)
        mean = corrected_mean(grid.mean(biased), differences, fresh)
        errors.append(float(mean.value - exact))
        claimed.append(float(mean.error))
        of_random_points.append(float(differences.std()) / 16)
    assert abs(np.mean(errors)) < np.std(errors) / 2
    assert np.std(errors) < np.mean(claimed) < np.mean(of_random_points) / 2


def test_a_mean_over_a_whole_grid_is_exact():
    grid = lr.ParameterGrid([scipy.stats.norm()] * 2, nodes=3)
    every = Samples(grid, 64)
    mean = corrected_mean(0.0, every.points.square().sum(1), every)
    assert (float(mean.value), float(mean.error)) == (pytest.approx(2), 0)


def test_slow_or_other_progress_is_no_stall():
    slow, other, none = Stall(), Stall(), Stall()
    assert not any(slow(0.95**k) for k in range(50))
    assert not any(other(1.0, progress=True) for _ in range(50))
    assert any(none(0.999**k) for k in range(5))
