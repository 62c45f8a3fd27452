"""`lr.surrogate` on distributions, against plain sampling and closed forms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.stats as st
import torch
from hypothesis import given, settings
from hypothesis import strategies as some

import torchlr as lr
from tests.surrogates.models import BEAM, Counted, beam, ishigami, true_error

SQUARE = [st.uniform(-1, 2)] * 3


def test_the_ishigami_function_has_its_closed_forms():
    s = lr.surrogate(ishigami, [st.uniform(-np.pi, 2 * np.pi)] * 3, rtol=1e-4)
    v1, v2, v13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    shares = np.array([v1, v2, v13]) / (v1 + v2 + v13)
    assert s.evaluations < 200
    assert float(s.mean()) == pytest.approx(3.5, abs=1e-3)
    assert float(s.variance()) == pytest.approx(v1 + v2 + v13, rel=1e-3)
    assert s.sobol_indices().first.numpy() == pytest.approx([*shares[:2], 0], abs=1e-3)
    assert float(s.pair_indices()[2, 0]) == pytest.approx(shares[2], abs=1e-3)
    groups = s.sobol_indices([[0, 2], [2]])
    assert groups.first.numpy() == pytest.approx([1 - shares[1], 0], abs=1e-3)
    assert groups.total.numpy() == pytest.approx([1 - shares[1], shares[2]], abs=1e-3)


MODELS = {
    "beam": (beam, BEAM, "regression"),
    "product": (lambda p: 5 - p.prod(1), [st.lognorm(0.4)] * 8, "rank-one cross"),
    "wave": (lambda p: (3 * p.sum(1)).cos(), [st.uniform()] * 8, "pca-cross"),
    "fast tail": (lambda p: p[:, 0] + p[:, 1], [st.lognorm(1.2), st.t(6)], None),
    "root": (lambda p: p[:, 0].log() * (1 + p[:, 1]), [st.expon(), st.uniform()], None),
    "decades": (
        lambda p: p[:, 0].log10() + p[:, 1],
        [st.loguniform(1e-3, 1e3), st.triang(0.2)],
        None,
    ),
    "one parameter": (lambda p: (20 * p[:, 0]).sin(), [st.beta(2, 3)], None),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_error_is_true_under_the_law(name):
    model, laws, method = MODELS[name]
    s = lr.surrogate(counted := Counted(model), laws)
    error = true_error(s, model, laws)
    assert s.converged
    assert error < 2e-3
    assert error < 3 * s.error + 1e-5
    assert s.evaluations == len(counted.points) == len(s.points) == len(s.values)
    assert method in (None, s.method)


@settings(max_examples=5)
@given(factor=some.sampled_from([1e-150, -1e-8, 1e150]), shift=some.sampled_from([0, 1e7]))
def test_neither_units_nor_a_large_mean_change_the_result(factor, shift):
    def model(p):
        return factor * (shift + p[:, 0] + 2 * p[:, 1] + 3 * p[:, 0] * p[:, 2])

    s = lr.surrogate(model, SQUARE)
    assert s.evaluations < 100
    assert float(s.variance()) / factor**2 == pytest.approx(8 / 3, rel=2e-3)
    assert float(s.grid.variance(s.x / factor)) == pytest.approx(8 / 3, rel=2e-3)


@pytest.mark.parametrize("format", lr.available("formats"))
def test_each_output_counts_in_its_own_scale_and_a_constant_has_no_indices(format):
    def model(p):
        columns = [1e9 * p[:, 0].exp(), 1e-9 * (2 * p[:, 1] + p[:, 2]).sin(), 0 * p[:, 0] + 7]
        return torch.stack(columns, dim=1)

    s = lr.surrogate(model, SQUARE, format=format)
    assert true_error(s, model, SQUARE) < 2e-3
    assert isinstance(s.x, type(lr.ones((2, 2), format=format)))
    nodes = s.grid.points(np.array([[1, 1, 1]]))
    assert s.x.to_dense()[:, 1, 1, 1].numpy() == pytest.approx(s(nodes)[0].numpy(), rel=1e-3, abs=0)
    assert not s.sobol_indices().total[2].any()
    assert (float(s.mean()[2]), float(s.variance()[2])) == (7, 0)


def test_runs_stay_out_of_tails_without_weight():
    model = Counted(lambda p: (5 * p[:, 0]).sin() * (1 + p[:, 1].tanh()) + p[:, 1].cos())
    assert lr.surrogate(model, [st.norm()] * 2).converged
    assert np.abs(model.points).max() < 6.2


def test_a_kink_is_named_early():
    def model(p):
        return p[:, 0].exp() + p[:, 1] * (p[:, 2] - 0.3).abs()

    with pytest.warns(lr.ConvergenceWarning, match="kink.*parameter 2"):
        s = lr.surrogate(model, SQUARE, rtol=1e-5)
    assert s.evaluations < 3000
    assert 1 / 3 < s.error / true_error(s, model, SQUARE) < 3


def test_a_threshold_in_a_tail_is_found():
    with pytest.warns(lr.ConvergenceWarning, match="kink.*parameter 1"):
        lr.surrogate(lambda p: p[:, 0] + 3 * (p[:, 1] - 2.8).relu(), [st.norm()] * 2, rtol=1e-4)


def test_an_oscillation_that_few_nodes_would_hide_is_resolved():
    def model(p):
        return (5 * p[:, 0]).sin() * p[:, 1].exp()

    assert (
        true_error(lr.surrogate(model, [st.norm(), st.uniform()]), model, [st.norm(), st.uniform()])
        < 2e-3
    )


def test_single_precision_is_named():
    with pytest.warns(lr.ConvergenceWarning, match="float32"):
        assert lr.surrogate(lambda p: p.sum(1).exp().float(), SQUARE, rtol=1e-9).error < 1e-5


def test_noise_is_named():
    random = np.random.default_rng(0)
    with pytest.warns(lr.ConvergenceWarning, match="noise of about"):
        s = lr.surrogate(lambda p: p.sum(1).numpy() + 0.02 * random.normal(size=len(p)), SQUARE)
    assert s.evaluations < 1000
    assert true_error(s, lambda p: p.sum(1), SQUARE) < 0.05


def test_a_variance_is_not_spoilt_beyond_the_runs():
    s = lr.surrogate(lambda p: p[:, 0].abs() + p[:, 1], [st.norm()] * 2, rtol=0.1)
    assert float(s.variance()) == pytest.approx(2 - 2 / np.pi, rel=0.1)


def test_any_budget_gives_a_surrogate_with_its_error():
    errors = []
    for budget in (10, 30, 100):
        with pytest.warns(lr.ConvergenceWarning, match=f"max_evaluations={budget}"):
            found = [
                lr.surrogate(beam, BEAM, rtol=1e-7, max_evaluations=budget, seed=seed)
                for seed in range(3)
            ]
        true = [true_error(s, beam, BEAM) for s in found]
        errors.append(np.median(true))
        assert all(s.evaluations <= budget for s in found)
        assert errors[-1] / 3 < np.median([s.error for s in found]) < 6 * errors[-1]
    assert errors[0] < 1  # Better than a constant, from two runs for each parameter.
    assert errors[2] < errors[1] / 3 < errors[0] / 6


def test_it_starts_from_runs_that_exist():
    first = lr.surrogate(beam, BEAM, rtol=1e-2)
    anew, resumed = lr.surrogate(beam, BEAM), lr.surrogate(beam, BEAM, x0=first)
    assert resumed.evaluations < anew.evaluations
    assert len(resumed.points) == first.evaluations + resumed.evaluations
    assert true_error(resumed, beam, BEAM) < 2e-3


def test_workers_and_a_cache_change_nothing(tmp_path):
    plain = lr.surrogate(beam, BEAM, rtol=1e-2)
    with ThreadPoolExecutor(2) as pool:
        first = lr.surrogate(beam, BEAM, rtol=1e-2, executor=pool, cache=tmp_path / "runs.db")
    again = lr.surrogate(beam, BEAM, rtol=1e-2, cache=tmp_path / "runs.db")
    assert (first.evaluations, again.evaluations) == (plain.evaluations, 0)
    assert float(again.variance()) == pytest.approx(float(plain.variance()), rel=1e-6)


def test_a_constant_model_is_right_and_says_what_it_cannot_know():
    with pytest.warns(lr.ConvergenceWarning, match="same value"):
        s = lr.surrogate(lambda p: 0 * p[:, 0] + 3, SQUARE)
    assert (float(s.mean()), float(s.variance()), s.error) == (3, 0, 0)


def test_another_cross_and_the_limits_of_a_solver_are_taken():
    model, laws, _ = MODELS["wave"]
    assert lr.surrogate(model, laws, solver="tt-cross").method == "tt-cross"
    seen = []
    with pytest.warns(lr.ConvergenceWarning, match="max_iterations=1"):
        lr.surrogate(model, laws, max_iterations=1, callback=seen.append)
    assert [step.x.ndim for step in seen] == [8, 8]
    with pytest.warns(lr.ConvergenceWarning, match="max_rank=2"):
        capped = lr.surrogate(beam, BEAM, max_rank=2, format="ht")
    assert max(capped.x.ranks) == 2
    assert 1 / 2 < capped.error / true_error(capped, beam, BEAM) < 2


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"grid": st.norm()}, TypeError, "a list of distributions"),
        ({"grid": [st.norm]}, TypeError, "must be a frozen"),
        ({"max_evaluations": 3}, ValueError, "max_evaluations must be at least 8"),
        ({"pivots": [[0, 0, 0]]}, ValueError, "pivots are indices"),
        ({"x0": lr.ones((2, 2, 2))}, TypeError, "pair"),
        ({"x0": (np.eye(4, 3), np.ones((4, 2)))}, ValueError, "x0 has 2 outputs"),
        ({"model": lambda p: p[:, 0].log()}, lr.ModelError, "at the point .* NaN"),
    ],
)
def test_bad_input_names_its_cause(arguments, kind, message):
    with pytest.raises(kind, match=message):
        lr.surrogate(**{"model": lambda p: p.sum(1), "grid": SQUARE} | arguments)


def test_a_cache_gives_only_the_runs_that_the_law_can_have(tmp_path):
    def model(points):
        return points.sum(1)

    uniform, cache = st.uniform, tmp_path / "runs"
    wide = lr.surrogate(model, [uniform(0, 2), st.randint(0, 3)], cache=cache).points
    ends = st.rv_discrete(values=([0, 2], [0.5, 0.5]))()
    narrow = lr.surrogate(model, [uniform(0, 1), ends], cache=cache).points
    possible = wide[(wide[:, 0] <= 1) & (wide[:, 1] != 1)]
    assert set(map(tuple, possible.tolist())) <= set(map(tuple, narrow.tolist()))
    assert ((narrow[:, 0] <= 1) & (narrow[:, 1] != 1)).all()
