"""Crosses of jumps, on digits, in complex numbers and in single precision."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchlr as lr
from tests.dense import relative
from torchlr.drivers.jumps import Jumps


@settings(max_examples=8)
@given(st.integers(10, 30), st.floats(0.001, 0.999), st.booleans(), st.integers(0, 99))
def test_a_step_is_placed_exactly_with_few_entries(digits, share, quantised, seed):
    place, shape = int(share * 2**digits), (2**digits,) if quantised else (2,) * digits
    strides = 2 ** torch.arange(len(shape)).flip(0)
    options = {"format": "qtt" if quantised else "tt", "seed": seed}
    solution = lr.cross(lambda i: (i @ strides >= place).double(), shape, **options)
    assert solution.converged
    assert solution.evaluations <= 5000
    assert float(solution.x.sum()) == pytest.approx(2**digits - place, abs=0.01)
    assert float(solution.x.norm()) ** 2 == pytest.approx(2**digits - place, abs=0.01)


@pytest.mark.parametrize("solver", ["pca-cross", "tt-cross"])
@pytest.mark.parametrize(
    "f",
    [
        lambda x: torch.where(x < 0.3, x, 2 * x).exp(),
        lambda x: (x - 0.71).abs(),
        lambda x: (5 * x).floor() + torch.sin(x),
    ],
    ids=["two pieces", "kink", "stairs"],
)
def test_a_piecewise_smooth_function_is_right_on_every_entry(f, solver):
    size = 2**16
    solution = lr.cross(lambda i: f(i[:, 0].double() / size), (size,), format="qtt", solver=solver)
    assert (solution.converged, solution.computed_in) == (True, "qtt")
    assert relative(solution.x, f(torch.arange(size).double() / size)) < 1e-8
    assert solution.evaluations < 10_000


@pytest.mark.parametrize(
    ("places", "seed"),
    [([7163, 17145, 54891], 0), ([353, 17319, 27213, 33015, 49975, 54753], 4)],
)
def test_no_jump_keeps_the_fine_digits_of_another(places, seed):
    def stairs(index):
        return (index >= torch.tensor(places)).sum(1).double()

    solution = lr.cross(stairs, (2**16,), format="qtt", seed=seed)
    assert solution.converged
    assert relative(solution.x, stairs(torch.arange(2**16)[:, None])) < 1e-8


def test_a_short_slice_of_a_huge_mode_is_read_and_a_long_one_refused():
    x = lr.cross(lambda i: i[:, 0].double() % 16, (2**40,), format="qtt").x
    assert relative(x[21:17:-1], [5.0, 4.0, 3.0, 2.0]) < 1e-12
    with pytest.raises(MemoryError, match="reshape"):
        x[: 2**39]


def test_a_wave_on_a_huge_mode_takes_few_entries():
    def wave(index):
        return torch.exp(1j * index[:, 0].double() * (100 / 2**40))

    solution = lr.cross(wave, (2**40,), format="qtt")
    indices = torch.from_numpy(np.random.default_rng(0).integers(2**40, size=(100, 1)))
    assert (solution.converged, max(solution.x.ranks)) == (True, 1)
    assert relative(solution.x.entries(indices), wave(indices)) < 1e-8
    assert solution.evaluations < 2000


@pytest.mark.parametrize("solver", ["pca-cross", "tt-cross"])
@pytest.mark.parametrize("format", ["tt", "ht", "tucker", "qtt"])
def test_complex_values_are_approximated(format, solver):
    def f(index):
        return 1 / (index.sum(1).double() - 5 + 4j)

    shape = (6, 8, 5, 4)
    solution = lr.cross(f, shape, format=format, solver=solver, rtol=1e-6)
    expected = f(torch.cartesian_prod(*map(torch.arange, shape))).reshape(shape)
    assert solution.converged
    assert relative(solution.x, expected) < 2e-6


def test_a_cache_keeps_complex_values(tmp_path):
    calls = []

    def f(index):
        calls.append(len(index))
        return torch.exp(0.1j * index.sum(1).double())

    first = lr.cross(f, (5,) * 4, cache=tmp_path / "runs.db")
    calls.clear()
    second = lr.cross(f, (5,) * 4, cache=tmp_path / "runs.db")
    assert not calls
    assert relative(second.x, first.x) == 0


def test_functions_of_complex_tensors():
    x = lr.randn((4, 5, 3), 2) * 0.2 + (3 + 1j)
    assert relative(lr.apply(torch.sqrt, x), x.to_dense().sqrt()) < 2e-8
    assert relative(lr.reciprocal(x), 1 / x.to_dense()) < 2e-8


def test_single_precision_has_a_default_that_it_can_reach():
    solution = lr.cross(lambda i: 1 / (1 + i.sum(1).float() / 10), (10,) * 8)
    assert (solution.converged, solution.x.dtype) == (True, torch.float32)
    assert max(solution.x.ranks) <= 7


def test_a_size_that_has_no_small_digits_is_refused():
    with pytest.raises(ValueError, match="small factors"):
        lr.cross(lambda i: i[:, 0], (2**31 - 1,), format="qtt")


def test_no_run_looks_for_jumps_between_the_parameters_of_a_solver(monkeypatch):
    def f(indices):
        return (indices.double().sum(1) - 9.5).abs()

    def missed(self, *arguments, original=Jumps.missed):
        searches.append(self)
        return original(self, *arguments)

    searches, shape = [], (6,) * 6
    monkeypatch.setattr(Jumps, "missed", missed)
    function, goal = lr.toolkit.ModelOnGrid(f, shape), lr.toolkit.Truncation(1e-2)
    assert lr.toolkit.approximate(function, lr.solvers.PCACross(), goal).converged
    assert not searches
    assert lr.cross(f, shape, rtol=1e-2).converged
    assert searches
