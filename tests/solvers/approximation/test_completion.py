"""`lr.complete`: its verdict, its formats and its arguments. The kit tests the solver."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchlr as lr
from tests.dense import relative


def known(x, count, seed=0):
    indices = np.random.default_rng(seed).integers(x.shape, size=(count, x.ndim))
    return indices, x.entries(indices), x.shape


@settings(max_examples=6)
@given(st.lists(st.integers(5, 9), min_size=3, max_size=4), st.integers(1, 3), st.integers(0, 99))
@pytest.mark.filterwarnings("ignore::torchlr.ConvergenceWarning")
def test_a_converged_result_is_right_on_all_entries(shape, rank, seed):
    x = lr.randn(shape, rank, seed=seed)
    solution = lr.complete(*known(x, x.numel() // 2, seed), rtol=1e-5, max_iterations=60)
    assert not solution.converged or relative(solution.x, x) < 2e-5


def test_directions_that_fit_only_a_few_large_entries_are_dropped():
    x = lr.randn((10,) * 6, 3, seed=2)
    solution = lr.complete(*known(x, 10_000, 2), rtol=1e-6, seed=2)
    assert (solution.converged, solution.x.ranks) == (True, x.ranks)
    assert (solution.x - x).norm() < 1e-6 * x.norm()


def test_it_computes_on_a_given_tree():
    tree = ((0, 2), (1, 3))
    pair = lr.randn((6, 6), 3)
    x = lr.outer(pair, pair).permute((0, 2, 1, 3))
    solution = lr.complete(*known(x, 1500), tree=tree, rtol=1e-6)
    assert (solution.converged, solution.computed_in) == (True, "ht")
    assert max(solution.x.ranks) == 3
    assert relative(solution.x, x) < 1e-6


def test_it_computes_on_digits():
    x = lr.from_dense(torch.sin(torch.arange(2.0**14).double() / 3000), format="qtt", rtol=1e-12)
    solution = lr.complete(*known(x, 2000), format="qtt", rtol=1e-5)
    assert (solution.converged, solution.computed_in) == (True, "qtt")
    assert relative(solution.x, x) < 2e-5


def test_an_unseen_slice_is_named():
    indices, values, _ = known(lr.randn((7, 7, 7), 1), 400)
    with pytest.warns(lr.ConvergenceWarning, match="index 7 of mode 1"):
        assert lr.complete(indices, values, (7, 8, 7)).status == "too_few_entries"


@pytest.mark.parametrize("count", [20, 300])
def test_too_few_entries_do_not_converge(count):
    with pytest.warns(lr.ConvergenceWarning, match="entries"):
        assert not lr.complete(*known(lr.randn((10,) * 5, 3), count), max_iterations=20).converged


@pytest.mark.parametrize(
    ("indices", "values", "kind", "message"),
    [
        ([[0, 0], [1, 3], [2, 2]], [1, 2, 3], IndexError, "indices"),
        ([[0], [1], [2]], [1, 2, 3], ValueError, "indices"),
        ([[0, 0], [1, 1], [2, 2]], [1, 2], ValueError, "values"),
        ([[0, 0], [1, 1], [2, 2]], [1, 2, np.nan], ValueError, "values"),
        ([[0, 0], [0, 0], [2, 2]], [1, 2, 3], ValueError, "too few entries"),
    ],
)
def test_bad_input_is_named(indices, values, kind, message):
    with pytest.raises(kind, match=message):
        lr.complete(indices, values, (3, 3))
