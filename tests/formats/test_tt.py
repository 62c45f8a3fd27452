import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchlr as lr
from tests.dense import array, relative
from torchlr.formats.tt import rounding
from torchlr.formats.tt.trains import Plain
from torchlr.linalg.truncation import Truncation


def train(shape, rank, decay, seed):
    """A train whose singular values fall by about `decay` from one to the next."""
    cores = lr.randn(shape, rank, seed=seed).cores
    return lr.TT([core * decay ** torch.arange(core.shape[2]).double() for core in cores])


def distance(x, y):
    return float((x - y).norm() / y.norm())


tolerances, decays = st.sampled_from([0.1, 1e-3, 1e-6, 1e-10]), st.sampled_from([1.0, 0.7, 0.2])
seeds = st.integers(0, 1000)


@given(st.lists(st.integers(1, 6), min_size=2, max_size=5), decays, tolerances, seeds)
def test_ranks_are_no_higher_than_the_unfoldings_need(shape, decay, rtol, seed):
    x = train(shape, 8, decay, seed)
    full = array(x)
    for y in (x.round(rtol=rtol), lr.from_dense(full, rtol=rtol)):
        assert relative(y, full) <= rtol
        for k, rank in enumerate(y.ranks, start=1):
            values = np.linalg.svd(full.reshape(math.prod(shape[:k]), -1), compute_uv=False)
            share = rtol * np.linalg.norm(full) / math.sqrt(len(shape) - 1)
            assert rank == 1 or np.linalg.norm(values[rank - 1 :]) > 0.999 * share


@given(st.integers(3, 12), decays, tolerances, seeds)
def test_long_sums_meet_the_tolerance(order, decay, rtol, seed):
    terms = [decay**k * train((6,) * order, 8, decay, seed + k) for k in range(10)]
    assert distance(lr.combine([1] * 10, terms, rtol=rtol, seed=seed), sum(terms)) <= rtol


@given(st.integers(3, 8), decays, tolerances, seeds)
def test_products_of_high_rank_meet_the_tolerance(order, decay, rtol, seed):
    x, y = (train((6,) * order, 9, decay, seed + k) for k in range(2))
    assert distance(lr.multiply(x, y, rtol=rtol, seed=seed), x * y) <= rtol


def test_gradients_flow_through_a_sketched_sum():
    x, y = lr.randn((8,) * 6, 6), lr.randn((8,) * 6, 2, seed=1)
    t = torch.linspace(1, 2, 20, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(lr.combine(t, [x] * 20).dot(y), t)
    assert relative(gradient, np.full(20, float(x.dot(y)))) < 1e-9


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ([(1, 3, 2), (3, 3, 1)], r"cores\[1\] starts with rank 3, but cores\[0\] ends with rank 2"),
        ([(2, 3, 1)], "the first rank must be 1"),
        ([(1, 3, 2)], "the last must be 1"),
        ([(3, 2)], r"cores\[0\] has shape"),
    ],
)
def test_cores_that_do_not_fit_are_named(shapes, message):
    with pytest.raises(ValueError, match=message):
        lr.TT([np.ones(shape) for shape in shapes])


def test_an_exact_product_that_is_too_large_points_to_multiply():
    x = lr.randn((200, 2, 200), 200)
    with pytest.raises(MemoryError, match="multiply"):
        x * x


@given(st.sampled_from(["flat", "geometric", "algebraic"]), tolerances, seeds)
def test_sketches_keep_the_tolerance_and_the_ranks_of_the_svd(spectrum, rtol, seed):
    k = torch.arange(120, dtype=torch.float64)
    decay = {"flat": k < 20 + seed % 30, "geometric": 0.8**k, "algebraic": (1 + k) ** -3.0}[
        spectrum
    ]
    x = lr.TT([c * decay[: c.shape[2]] for c in lr.randn((130, 4, 5, 130), 120, seed=seed).cores])
    plain = rounding.truncate(rounding.orthogonalize(Plain(x.cores)), Truncation(rtol))
    ranks = np.array([len(core) for core in plain.cores[:0:-1]])
    for y in (x.round(rtol=rtol, seed=seed), lr.combine([2, -1], [x, x], rtol=rtol, seed=seed)):
        assert distance(y, x) <= rtol
        assert (np.array(y.ranks) <= np.ceil(1.1 * ranks)).all()


def test_gradients_flow_through_a_sketched_rounding():
    t, x = torch.ones((), dtype=torch.float64, requires_grad=True), lr.randn((60,) * 3, 10)
    (gradient,) = torch.autograd.grad(sum([t * x] * 12, 0 * x).round().dot(x), t)
    assert float(gradient) == pytest.approx(12 * float(x.dot(x)))


@pytest.mark.parametrize("left", [1.0, 1e-5, 1e-11, 0.0])
@pytest.mark.parametrize("scale", [1.0, 1e-170])
def test_a_tall_sum_meets_its_tolerance_however_much_cancels(left, scale):
    rng = np.random.default_rng(0)
    x = scale * lr.randn((2000, 40), 6)
    rest = lr.from_factors([rng.normal(size=(n, 12)) * 0.6 ** np.arange(12) for n in x.shape])
    found = lr.combine([1, scale * left, -1], [x, rest, x], rtol=1e-2)
    error = (found / scale - left * rest).to_dense().norm()
    assert error <= 1e-2 * left * rest.norm() + 1e-14 * x.norm() / scale
    assert found.ranks[0] <= rest.round(rtol=0.9e-2).ranks[0] if left else found.ranks == (1,)


@settings(max_examples=20)
@given(st.integers(2, 300), st.integers(1, 3000), st.floats(1, 4), st.integers(0, 99))
def test_entries_are_right_however_the_points_share_their_indices(size, count, skew, seed):
    x = lr.randn((size, 7, size, size), 40, seed=seed)
    indices = (np.random.default_rng(seed).random((count, 4)) ** skew * x.shape).astype(int)
    rows = x.cores[0].new_ones(count, 1, 1)
    for core, index in zip(x.cores, indices.T, strict=True):
        rows = rows @ core.transpose(0, 1)[index]
    assert torch.allclose(x.entries(indices[::-1]).flip(0), rows.flatten(), rtol=0, atol=1e-12)
