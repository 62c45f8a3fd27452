"""`fit` on planned designs, and on tables as users keep them."""

import itertools
from functools import partial

import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given
from hypothesis import strategies as draw

import torchlr as lr
from tests.surrogates.models import drawn, true_error
from torchlr.surrogates.aliasing import Aliasing
from torchlr.surrogates.sampling import variables_of

LAW = st.uniform(1, 1)


def factorial(levels, order):
    return np.array(list(itertools.product(levels, repeat=order)), float)


def one_at_a_time(order, levels):
    others = [x for x in np.linspace(1, 2, levels) if x != 1.5]
    moved = [np.where(np.arange(order) == k, x, 1.5) for k in range(order) for x in others]
    return np.vstack([np.full(order, 1.5), *moved])


def ratio(p):
    return p[:, 0] / (1 + p[:, 1] * p[:, 2])


def test_three_levels_give_the_plane_and_say_what_they_cannot_show():
    points = factorial([1, 1.5, 2], 3)
    with pytest.warns(lr.ConvergenceWarning, match="only 3 levels"):
        s = lr.fit(points, points @ [1, 2, 3], [LAW] * 3)
    assert float(s([[1.25] * 3])) == pytest.approx(7.5, abs=1e-10)
    assert 0.1 < s.error < 0.5


def test_one_at_a_time_gives_an_additive_fit():
    points = one_at_a_time(3, 7)
    with pytest.warns(lr.ConvergenceWarning, match="cannot show all interactions"):
        s = lr.fit(points, ratio(points), [LAW] * 3)
    assert float(s.sobol_indices().first.sum()) == pytest.approx(1)
    assert 1 < s.error / true_error(s, ratio, [LAW] * 3) < 4


@pytest.mark.parametrize(
    "levels", [np.linspace(1, 2, 5), 1.5 + np.polynomial.legendre.leggauss(4)[0] / 2]
)
def test_more_levels_converge(levels):
    s = lr.fit(points := factorial(levels, 3), ratio(points), [LAW] * 3)
    assert true_error(s, ratio, [LAW] * 3) < 2 * s.error < 0.03


def test_the_aliases_of_a_half_fraction():
    signs = factorial([-1, 1], 4)
    points = 1.5 + np.column_stack([signs[:, :3], signs[:, :3].prod(1), signs[:, 3]]) / 2
    found = Aliasing(variables_of([LAW] * 5), points)
    # Of each of the three pairs of aliased interactions, the later one goes.
    pairs = {tuple(np.flatnonzero(term)) for term in found.terms if term.sum() == 2}
    assert pairs == {(1, 2), (1, 3), (2, 3)}


@given(draw.integers(1, 4), draw.integers(5, 200), draw.integers(0, 99))
def test_scattered_points_have_no_levels_and_no_aliases(order, count, seed):
    points = 1 + np.random.default_rng(seed).random((count, order))
    found = Aliasing(variables_of([LAW] * order), points)
    assert (found.levels, len(found.terms)) == ({}, 0)


def field(p):
    values = np.asarray(p)[:, :1] * [1.0, 2, 3] + np.asarray(p)[:, 1:]
    values[:, 1] = np.nan
    values[np.asarray(p)[:, 0] > 1.97, 0] = np.nan
    return values


@pytest.mark.parametrize("call", ["fit", "surrogate"])
def test_an_output_that_is_nan_in_every_run_stays_so(call, tmp_path):
    points, options = drawn([LAW] * 2, 64), {"on_failure": "skip"}
    made = partial(lr.surrogate, field, [LAW] * 2, cache=tmp_path / "runs.db", **options)
    with pytest.warns(lr.ConvergenceWarning, match="runs failed"):
        s = lr.fit(points, field(points), [LAW] * 2, **options) if call == "fit" else made()
    lr.save(tmp_path / "s.safetensors", s)
    for found in (s, lr.load(tmp_path / "s.safetensors")):
        assert found.converged
        assert found.mean().tolist() == pytest.approx([3, np.nan, 6], nan_ok=True)
        assert found([[1.0, 1.0]])[0].tolist() == pytest.approx([2, np.nan, 4], nan_ok=True)
        assert found.quantile(0.5).isnan().tolist() == [False, True, False]
        assert found.variance().isnan().tolist() == [False, True, False]
    if call == "surrogate":
        with pytest.warns(lr.ConvergenceWarning, match="runs failed"):
            again = made()
        assert again.evaluations == len(s.failures.points)


class Series:
    """What torchlr uses of pandas' class of that name."""

    ndim = 1

    def __init__(self, values, index=None):
        self._cells = dict(zip(index or range(len(values)), values, strict=True))

    def keys(self):
        return self._cells.keys()

    def __getitem__(self, key):
        return self._cells[key]

    def to_numpy(self):
        return np.array(list(self._cells.values()), object)


X = np.linspace(1, 2, 8)


def test_a_series_is_a_column_or_a_row():
    s = lr.fit(Series(X), Series(list(map(str, 2 * X))), {"E": LAW})
    assert float(s(Series([1.25], ["E"]))) == pytest.approx(2.5)
    assert s(Series([1.25, 1.5])).tolist() == pytest.approx([2.5, 3])


def test_a_cell_of_text_is_named_or_skipped():
    cells = [*X[:3], "FAILED", *X[4:]]
    with pytest.raises(ValueError, match=r"points\['E'\] has 'FAILED' in row 3"):
        lr.fit({"E": Series(cells)}, X, {"E": LAW})
    with pytest.raises(ValueError, match=r"values has 'FAILED' in row 3 of column 1.*skip"):
        lr.fit(X, list(zip(X, cells, strict=True)), [LAW])
    with pytest.warns(lr.ConvergenceWarning, match="1 runs failed"):
        s = lr.fit(X, Series(cells), [LAW], on_failure="skip")
    assert float(s.mean()) == pytest.approx(1.5)


@pytest.mark.parametrize("third", [lambda p: p[:, 0], lambda p: 3 - p.mean(1)])
def test_a_column_that_follows_from_others_is_named(third):
    points = 1 + np.random.default_rng(0).random((60, 2))
    points = np.column_stack([points, third(points)])
    with pytest.warns(lr.ConvergenceWarning, match="cannot tell the effect of parameter 2"):
        s = lr.fit(points, ratio(points), [LAW] * 3)
    assert not s.converged
    assert true_error(s, ratio, [LAW] * 3) < 2 * s.error


@pytest.mark.parametrize("law", [LAW, st.norm(1.5, 0.25)])
def test_a_box_behnken_design_gives_its_quadratic(law):
    def quadratic(p):
        return p[:, 0] * (1 + p[:, 1]) - p[:, 2] * (p[:, 0] + 3 * p[:, 1]) + (p**2).sum(1)

    cube = factorial([-1, 0, 1], 3)
    points = 1.5 + cube[np.isin(np.abs(cube).sum(1), (0, 2))] / 2
    with pytest.warns(lr.ConvergenceWarning):
        s = lr.fit(points, quadratic(points), [law] * 3)
    assert true_error(s, quadratic, [law] * 3) < 1e-8


def test_rows_in_another_order_are_refused():
    points, values = Series(X), Series(X)
    points.index, values.index = np.arange(8), np.arange(8)[::-1]
    with pytest.raises(ValueError, match="different orders"):
        lr.fit(points, values, [LAW])
