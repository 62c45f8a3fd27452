"""Importance sampling, against closed forms and sums over whole grids."""

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchlr as lr
from torchlr.sampling.grids import GridSampler, ProductLaw
from torchlr.toolkit import (
    Focus,
    Mixture,
    ProductMeasure,
    Samples,
    Stream,
    corrected_mean,
    effective_count,
    resampled,
)

NORMAL = scipy.stats.norm()
GRID = lr.ParameterGrid([NORMAL] * 3)


def under_law(count, seed, focus=None):
    return Samples(GRID, count, seed, continuous=True, focus=focus)


def test_a_mixture_finds_two_opposite_tails():
    def event(samples):
        return (samples.points[:, 1].abs() > 3).double()

    pilot = under_law(8192, 0)
    tails = (event(pilot) / event(pilot).sum()).numpy()[:, None]
    mixture = Mixture.fit(pilot.normals, pilot.weights.numpy(), tails, Stream(0))
    aimed, plain = under_law(2048, 1, mixture), under_law(2048, 1)
    found, without = (corrected_mean(0.0, event(s), s) for s in (aimed, plain))
    assert abs(found.value - 2 * NORMAL.sf(3)) < 3 * found.error < without.error
    assert aimed.focus is mixture


def test_no_mixture_is_proposed_for_an_even_share():
    pilot = under_law(256, 0)
    weights = pilot.weights.numpy()
    assert Mixture.fit(pilot.normals, weights, weights[:, None], Stream(0)) is None


@pytest.mark.parametrize("defensive", [True, False])
def test_a_focus_leaves_a_mean_without_bias(defensive):
    samples = under_law(4096, 0, Focus(np.array([4.0, 0, 0]), 1.2 * np.eye(3), defensive))
    probability = samples.weights @ (samples.points[:, 0] > 4).double()
    assert float(probability) == pytest.approx(NORMAL.sf(4), rel=0.05)


@given(st.integers(0, 99))
def test_a_grid_sampler_leaves_a_mean_without_bias(seed):
    random = np.random.default_rng(seed)
    measure = ProductMeasure([random.random(4) ** 4 for _ in range(3)])
    x = lr.randn((4, 4, 4), 2, seed=seed)
    corner = ProductLaw([np.eye(4)[0]] * 3)
    laws = [*measure.laws(x), ProductLaw(measure.tilted(x).weights), corner]
    indices, weights = GridSampler(measure, laws, Stream(seed)).draw(2048)
    squares = x.to_dense().square().numpy()[tuple(indices.T)]
    exact = float(measure.weighted(x).norm()) ** 2
    assert np.mean(weights * squares) == pytest.approx(exact, rel=0.05)
    assert (indices == 0).all(1).mean() > 0.15


def test_a_tilt_makes_two_rare_nodes_meet():
    measure = ProductMeasure([np.array([1e-4, 1.0])] * 6)
    one_at_a_time = sum(
        (
            lr.from_factors([[1e4, 0.0] if j == k else [0.0, 1.0] for j in range(6)])
            for k in range(6)
        ),
        start=lr.ones((2,) * 6),
    )
    tilted = measure.tilted(one_at_a_time)
    assert all(0.1 < weights[0] < 0.2 for weights in tilted.weights)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=60).filter(any), st.integers(1, 20))
def test_resampling_keeps_every_cumulative_share_within_one_stratum(shares, count):
    shares = np.array(shares) / max(shares)
    rows, kept = resampled(shares, count)
    gaps = np.cumsum(np.bincount(rows, kept, len(shares)) - shares)
    assert len(rows) <= count
    assert shares[rows].all()
    assert np.abs(gaps).max() <= shares.sum() / count


def test_the_effective_count_is_that_of_equal_shares():
    assert effective_count(torch.tensor([1e-30, -1e-30, 0.0])) == pytest.approx(2)
    assert effective_count(np.zeros(3)) == 0
