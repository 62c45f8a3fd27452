import math
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchlr as lr
from tests.dense import array, relative

on_crosses = pytest.mark.parametrize("solver", ["pca-cross", "tt-cross"])


def reciprocal(index):
    return 1 / (1 + index.double().sum(1))


def everywhere(f, shape):
    values = array(f(torch.from_numpy(np.indices(shape).reshape(len(shape), -1).T.copy())))
    return values.T.reshape(*values.shape[1:], *shape)


def recording(f):
    def recorded(index):
        recorded.points += map(tuple, index.tolist())
        return f(index)

    recorded.points = []
    return recorded


@on_crosses
@given(
    st.lists(st.integers(1, 7), min_size=1, max_size=6),
    st.integers(1, 4),
    st.sampled_from([0, 1, 5]),
    st.integers(0, 99),
)
def test_a_train_is_recovered_from_its_entries(solver, shape, rank, outputs, seed):
    x = lr.randn([outputs, *shape] if outputs else shape, rank, seed=seed)
    solution = lr.cross(x._fibres if outputs else x.entries, shape, solver=solver, seed=seed)
    assert (solution.converged, solution.method) == (True, solver)
    assert solution.x.ranks == x.round().ranks
    assert relative(solution.x, x) < 1e-8


FUNCTIONS = {
    "reciprocal": reciprocal,
    "root": lambda i: (i.double() ** 2).sum(1).sqrt(),
    "peak": lambda i: 1 / (1e-2 + ((i.double() - 2.3) ** 2).sum(1)) ** 2,
    "kink": lambda i: (i.double() @ torch.linspace(1, 2, 6).double() - 30).relu(),
    "field": lambda i: 1 / (1 + i.double() @ torch.linspace(0, 1, 18).double().reshape(6, 3)),
}


@on_crosses
@pytest.mark.parametrize("rtol", [1e-2, 1e-6])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_reported_error_is_the_true_one_and_no_point_is_repeated(name, rtol, solver):
    f, shape = recording(FUNCTIONS[name]), (7,) * 6
    solution = lr.cross(f, shape, solver=solver, rtol=rtol)
    true = relative(solution.x, everywhere(FUNCTIONS[name], shape))
    assert solution.converged
    assert true <= rtol
    assert true < 1e-12 or 0.4 < solution.error / true < 2.5
    assert solution.evaluations == len(f.points) == len(set(f.points))


@pytest.mark.parametrize("seed", range(8))
def test_a_few_wrong_entries_beside_the_peak_are_found(seed):
    found = lr.cross(reciprocal, (7,) * 6, rtol=1e-6, seed=seed)
    assert relative(found.x, everywhere(reciprocal, (7,) * 6)) < 2e-6


def test_twenty_variables_take_few_evaluations():
    solution = lr.cross(lambda index: reciprocal(index.double() / 31), (32,) * 20)
    index = torch.from_numpy(np.random.default_rng(1).integers(32, size=(5000, 20)))
    assert relative(solution.x.entries(index), reciprocal(index.double() / 31)) < 1e-8
    assert solution.evaluations < 200_000


def test_thousands_of_outputs_need_few_runs():
    space = torch.linspace(0, 1, 3000, dtype=torch.float64)
    modes = torch.stack([(k * space).cos() / k**2 for k in range(1, 9)])
    grid = lr.ParameterGrid([scipy.stats.uniform(-1, 2)] * 8, nodes=5)
    solution = lr.surrogate(lambda p: 1 / (3 + p @ modes), grid, rtol=1e-4)
    points = torch.tensor(np.random.default_rng(0).uniform(-1, 1, (50, 8)))
    assert relative(grid.evaluate(solution.x, points), 1 / (3 + points @ modes)) < 5e-4
    assert solution.evaluations < 2500


@on_crosses
@pytest.mark.parametrize("format", lr.available("formats"))
def test_any_format_comes_out_of_cross_and_apply(format, solver):
    x = lr.cross(reciprocal, (5, 4, 6), solver=solver, format=format).x
    y = lr.randn(x.shape, 2)
    found = lr.apply(lambda a, b: (a * b).cos(), x, y, solver=solver)
    assert type(x) is type(found) is type(lr.ones((1,), format=format))
    assert relative(found, np.cos(everywhere(reciprocal, x.shape) * array(y))) < 2e-8


def test_apply_sees_a_local_feature_of_a_large_mode():
    bump = np.zeros(5000)
    bump[1234] = 1
    x = lr.from_factors([bump, *[np.linspace(1, 2, 4)] * 4]) + 1
    assert relative(lr.apply(torch.log, x, rtol=1e-6), np.log(array(x))) < 1e-6


@on_crosses
def test_far_hermite_nodes_do_not_dominate(solver):
    grid = lr.ParameterGrid([scipy.stats.norm()] * 4, nodes=25)
    y = lr.surrogate(
        lambda p: p.sum(1).exp() + p.sum(1).cos() + 1 / (1 + p.exp().sum(1)), grid, solver=solver
    ).x
    total = sum(np.meshgrid(*grid.nodes))
    exact = np.exp(total) + np.cos(total) + 1 / (1 + sum(np.exp(np.meshgrid(*grid.nodes))))
    roots = np.sqrt(array(lr.from_factors(grid.weights)))
    assert relative(array(y) * roots, exact * roots) < 1e-6


@on_crosses
def test_a_single_entry_is_found_with_a_pivot_and_missed_openly_without(solver):
    index = [3, 1, 4, 1, 5, 9, 2, 6]

    def spike(i):
        return (i == torch.tensor(index)).all(1)

    x = lr.cross(spike, (10,) * 8, solver=solver, pivots=[index]).x
    assert float(x[*index]) == pytest.approx(1) == float(x.norm())
    x = lr.cross(lambda i: reciprocal(i) + spike(i), (10,) * 8, solver=solver, pivots=[index]).x
    assert float(x[*index]) == pytest.approx(1 + 1 / 32)
    with pytest.warns(lr.ConvergenceWarning, match="only zeros.*pivots"):
        assert lr.cross(spike, (10,) * 8, solver=solver).status == "only_zeros"


@pytest.mark.parametrize(
    ("f", "shape", "rank"),
    [
        (lambda i: np.ones(len(i)), (2,) * 5, 1),
        (lambda i: i.sum(1), (16, 16), 2),
        (lambda i: i[:, 0] + 1, (3,), 1),
        (lambda i: i.sum(1) + 1, (1, 5, 1), 1),
        (lambda i: 1 + i[:, 0] * i[:, 13], (2,) * 14, 2),
    ],
)
@on_crosses
def test_degenerate_functions_are_exact(f, shape, rank, solver):
    solution = lr.cross(f, shape, solver=solver, pivots=[[0] * len(shape)])
    assert set(solution.x.ranks) <= {rank}
    assert relative(solution.x, everywhere(f, shape)) < 1e-13


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@on_crosses
def test_results_do_not_depend_on_the_scale(scale, solver):
    plain, scaled = (
        lr.cross(lambda i, s=s: s * reciprocal(i), (6,) * 5, solver=solver) for s in (1, scale)
    )
    assert scaled.x.ranks == plain.x.ranks
    assert relative(scaled.x / scale, everywhere(reciprocal, (6,) * 5)) < 1e-8


@on_crosses
def test_a_start_is_checked_used_and_left_as_it_was(solver):
    shape, state = (6,) * 8, torch.get_rng_state()
    first, again = (lr.cross(reciprocal, shape, solver=solver, rtol=1e-5) for _ in range(2))
    assert lr.cross(reciprocal, shape, solver=solver, rtol=1e-5, x0=first.x).iterations == 0
    tighter = lr.cross(reciprocal, shape, solver=solver, x0=first.x)
    assert tighter.converged
    assert all(map(torch.equal, first.x.cores, again.x.cores))
    assert torch.equal(state, torch.get_rng_state())


def noisy(index):
    return reciprocal(index) * (
        1 + 1e-3 * (index.double() @ torch.arange(1.0, 7).double() ** 0.5).mul(1e4).square().sin()
    )


@pytest.mark.parametrize("budget", [100, 3000, 10**6])
@on_crosses
def test_noise_ends_within_the_budget_with_its_measured_error(budget, solver):
    with pytest.warns(lr.ConvergenceWarning, match="may be noisy"):
        solution = lr.cross(noisy, (12,) * 6, solver=solver, max_evaluations=budget)
    index = torch.from_numpy(np.random.default_rng(1).integers(12, size=(5000, 6)))
    assert solution.evaluations <= budget
    assert 1 / 3 < solution.error / relative(solution.x.entries(index), noisy(index)) < 3


@on_crosses
def test_a_rank_cap_and_single_precision_are_named(solver):
    with pytest.warns(lr.ConvergenceWarning, match="max_rank=2"):
        assert max(lr.cross(reciprocal, (6,) * 5, solver=solver, max_rank=2).x.ranks) == 2
    with pytest.warns(lr.ConvergenceWarning, match="are float32"):
        single = lr.cross(lambda i: 1 / (1 + i.sum(1)), (6,) * 5, solver=solver, rtol=1e-8)
    assert single.x.dtype == torch.float32


@dataclass(frozen=True, kw_only=True)
class EveryEntry(lr.CrossSolver):
    """A plugin. It is off by the factor `gain`."""

    gain: float = 1.0

    def iterate(self, function, x0, requests):
        indices = np.indices(function.shape).reshape(len(function.shape), -1).T
        for _ in requests:
            yield lr.from_dense(self.gain * function.at(indices).T.reshape(-1, *function.shape))


def test_a_plugin_is_judged_by_the_same_check():
    solution = lr.cross(reciprocal, (7,) * 4, solver=EveryEntry(), format="ht")
    assert (solution.method, solution.computed_in) == ("EveryEntry", "tt")
    assert relative(solution.x, everywhere(reciprocal, (7,) * 4)) < 1e-8
    with pytest.warns(lr.ConvergenceWarning, match="an error of 1.00e-02"):
        lr.cross(reciprocal, (7,) * 4, solver=EveryEntry(gain=1.01))


def raising(index):
    if (index[:, 1] == 3).any():
        raise RuntimeError("no mesh")
    return reciprocal(index)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (raising, r"at the index \(\d, 3, \d\), f raised RuntimeError: no mesh"),
        (lambda i: reciprocal(i).where(i[:, 1] != 3, math.nan), r"\(\d, 3, \d\), f returned NaN"),
        (lambda i: 1 / (i[:, 1] - 3), r"\(\d, 3, \d\), f returned infinity"),
        (lambda i: 1.0, r"at the index .* returned shape \(\)"),
        (lambda i: i.T[:2], r"at the index .* returned shape \(2, 3\) for 3 points"),
        (lambda i: torch.ones(len(i), len(i)), "its other values need"),
        (lambda i: None, "must be an array of numbers"),
        (lambda i: reciprocal(i) * (1j if len(i) > 3 else 1), "complex numbers after real ones"),
    ],
)
def test_a_fault_of_the_model_names_the_point(f, message):
    with pytest.raises(lr.ModelError, match=message):
        lr.cross(f, (5, 5, 5))


def test_a_fault_in_apply_names_the_entry():
    with pytest.raises(lr.ModelError, match=r"at the index \(1, 0\), f\(-3\) returned nan"):
        lr.apply(torch.sqrt, lr.from_dense([[1.0, 2.0], [-3.0, 4.0]]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pivots": [[0, 5]]}, "out of range"),
        ({"x0": lr.ones((5, 4))}, r"x0 has shape \(5, 4\)"),
        ({"max_evaluations": 2}, "does not suffice"),
        ({"maxrank": 2}, "Did you mean 'max_rank'"),
        ({"executor": 2}, "executor must be a concurrent.futures.Executor"),
        ({"solver": "amen"}, "solver must be a cross solver"),
        ({"solver": "tt-cross", "enrichment": 0}, "enrichment must be at least 1"),
        ({"rtol": 0}, "rtol must be finite and positive"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        lr.cross(reciprocal, (5, 5), **options)


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize("seed", range(8))
def test_one_sweep_over_short_modes_is_not_misled_by_repeated_indices(seed):
    grid = lr.ParameterGrid([scipy.stats.uniform(0.5, 1)] * 3, nodes=3)

    def outputs(p):
        return torch.stack([p.sum(1), p.sum(1) ** 2, p.sum(1) ** 3], dim=1)

    assert lr.surrogate(outputs, grid, seed=seed, max_iterations=1).error < 1e-6


def three_peaks(index):
    places = 2.0 ** -torch.arange(1, 9).double()
    x, y = (index // 2).double() @ places, (index % 2).double() @ places
    peaks = ((0.2, 0.3, 0.01), (0.7, 0.6, 0.02), (0.4, 0.85, 0.005))
    return sum((-((x - a) ** 2 + (y - b) ** 2) / (2 * s**2)).exp() for a, b, s in peaks)


@pytest.mark.parametrize("seed", range(3))
def test_a_lucky_check_does_not_end_the_run(seed):
    exact = three_peaks(torch.cartesian_prod(*[torch.arange(4)] * 8)).reshape([4] * 8)
    found = lr.cross(three_peaks, [4] * 8, rtol=1e-6, seed=seed)
    assert (found.x.to_dense() - exact).norm() < 2e-6 * exact.norm()
