"""The check on fresh points, against errors whose mean square is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchlr.toolkit import Check, sequential_check

# The squared errors have a mean of 1.
ERRORS = {
    "normal": lambda random, count: random.normal(size=count) ** 2,
    "log-normal": lambda random, count: random.lognormal(-0.5, 1, count),
    "concentrated": lambda random, count: 25.0 * (random.random(count) < 0.04),
}


@pytest.mark.parametrize("name", ERRORS)
def test_the_bound_covers_the_error_and_is_of_use(name):
    random = np.random.default_rng(0)
    checks = [Check.of(ERRORS[name](random, 128), np.ones(128)) for _ in range(400)]
    values, errors, bounds = np.array([check[:3] for check in checks]).T
    assert np.mean(bounds >= 1) > 0.96
    assert np.median(bounds) < 1.6
    assert np.median(errors) == pytest.approx(values.std(), rel=0.25)


@given(st.integers(-140, 140), st.integers(0, 99))
def test_units_change_nothing_and_the_worst_output_decides(exponent, seed):
    errors, sizes = np.random.default_rng(seed).random((2, 20, 3))
    plain, scaled = (Check.of(f * errors, f * sizes) for f in (1, 100.0**exponent))
    assert scaled[:3] == pytest.approx(plain[:3])
    assert plain.value == pytest.approx(np.sqrt(errors.sum(0) / sizes.sum(0)).max())
    assert plain.terms.sum() == pytest.approx(plain.value**2)
    assert plain.estimate.bound == pytest.approx(plain.bound)


def test_points_that_were_not_sampled_add_no_doubt():
    check = Check.of(np.array([4.0, 0.0]), np.array([50.0, 50.0]), certain=2)
    assert check[:3] == pytest.approx((0.2, 0, 0.2))


def test_an_error_beside_nothing_is_infinite():
    assert Check.of(np.ones(4), np.zeros(4)).bound == np.inf
    assert Check.of(np.zeros(4), np.zeros(4)).bound == 0


@pytest.mark.parametrize(
    ("tolerance", "counts", "passes"),
    [(0.5, [8], False), (3.0, [8, 32], True), (1.0001, [8, 32, 64, 128, 200], False)],
    ids=["a clear failure", "a clear pass", "too close to tell"],
)
def test_points_are_added_only_while_they_can_decide(tolerance, counts, passes):
    squares, asked = np.tile([0.5, 1.5], 100), []

    def sample(count):
        asked.append(count)
        return Check.of(squares[:count], np.ones(count))

    check = sequential_check(sample, tolerance, first=8, least=32, most=200)
    assert (asked, check.bound <= tolerance) == (counts, passes)
