import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchlr as lr
from benchmarks.toolbox.examples import neighbour_sum
from tests.dense import array, relative
from torchlr.tensors import extremes

METHODS = ["solve", "cross", "newton-schulz"]


def total(shape, format="tt"):
    """1 + the sum of the indices."""
    return lr.cross(lambda index: 1 + index.sum(1), shape, format=format, rtol=1e-13).x


@given(st.lists(st.integers(1, 6), min_size=1, max_size=6), st.integers(1, 4), st.integers(0, 99))
def test_enumeration_and_search_find_the_extremes(shape, rank, seed):
    x = lr.randn(shape, rank, seed=seed)
    values = array(x)
    for enumerated in (extremes.ENUMERATED, 0):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(extremes, "ENUMERATED", enumerated)
            low, high = lr.smallest(x), lr.largest(x)
        assert low.value == pytest.approx(values.min()) == values[low.index]
        assert high.value == pytest.approx(values.max()) == values[high.index]
        assert low.exact == (enumerated > 0 or max(x.ranks, default=1) == 1)


@pytest.mark.parametrize("seed", range(3))
def test_a_sum_over_neighbours_has_the_minimum_of_dynamic_programming(seed):
    x, least = neighbour_sum(25, 8, seed)
    assert lr.smallest(x).value == pytest.approx(least)


@pytest.mark.parametrize("format", ["tt", "ht"])
def test_a_search_finds_a_corner_and_a_single_spike(format):
    x, index = total((10,) * 20, format), tuple(k % 10 for k in range(20))
    assert lr.largest(x) == (pytest.approx(181), (9,) * 20, False)
    spike = lr.from_factors([np.eye(10)[i] for i in index], format=format)
    assert lr.smallest(5 - spike).index == index


@pytest.mark.parametrize("format", lr.available("formats"))
@pytest.mark.parametrize("method", METHODS)
def test_reciprocals_meet_their_tolerance(method, format):
    x = -1e20 * total((6,) * 4, format)
    found = lr.reciprocal(x, method=method, rtol=1e-7)
    assert type(found) is type(x)
    assert relative(array(found) * array(x), np.ones(x.shape)) <= 1e-7


@pytest.mark.parametrize("method", METHODS)
def test_a_reciprocal_warns_of_a_rank_cap_and_refuses_a_zero(method):
    x = total((6,) * 4)
    with pytest.warns(lr.ConvergenceWarning, match="max_rank=2"):
        assert max(lr.reciprocal(x, method=method, max_rank=2).ranks) == 2
    for shift in (1, 1.5):
        with pytest.raises(ValueError, match=r"crosses zero.*x\[0, 0, 0, 0\] is"):
            lr.reciprocal(x - shift, method=method)
