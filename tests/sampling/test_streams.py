"""Streams with different keys are independent."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchlr.toolkit import SobolPoints, Stream

KEYS = st.lists(st.integers(0, 2**65) | st.text(max_size=2), max_size=3)


@pytest.mark.parametrize(
    ("keys", "others"), [((5,), (5, 0)), ((), (0,)), ((2**32 + 5,), (5, 1)), ((1,), ("1",))]
)
def test_keys_that_numpy_would_confuse_give_other_points(keys, others):
    first, second = (SobolPoints(3, *given).draw(4) for given in (keys, others))
    assert not np.isin(first, second).any()


@given(KEYS, KEYS)
def test_two_streams_agree_only_if_their_keys_do(keys, others):
    first, second = (Stream(*given).generator().random() for given in (keys, others))
    assert (first == second) == (keys == others)


def test_spawned_streams_differ_and_can_be_repeated():
    def numbers():
        parent = Stream(np.int64(3), "checks")
        streams = [parent, parent.spawn(), child := parent.spawn(), child.spawn()]
        return [stream.generator().random() for stream in streams]

    assert len(set(numbers())) == 4
    assert numbers() == numbers()
