"""What a `Surrogate` can do, and what it says on a grid."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.stats as st
import torch

import torchlr as lr
from tests.dense import relative
from tests.surrogates.models import drawn, ishigami

SQUARE = [st.uniform(-1, 2)] * 3
STORED = Path(__file__).parents[1] / "data" / "surrogate-1.safetensors"


class Ramp(st.rv_continuous):
    def _pdf(self, x):
        return 2 * x


HISTOGRAM = st.rv_histogram(([3, 0, 1], [1.0, 2, 4, 5]), density=False)()
LAWS = [st.norm(1, 0.5), st.lognorm(0.3, loc=1), st.t(8), HISTOGRAM, Ramp(a=0, b=1)(scale=2)]


def mixed(p):
    return torch.stack([p[:, 0] * p[:, 1].log() + p[:, 2].tanh(), p[:, 3] * p[:, 4] ** 2], dim=1)


@pytest.fixture(scope="module")
def found():
    return lr.surrogate(mixed, LAWS, rtol=0.03, format="ht")


def test_it_is_differentiable_in_its_points(found):
    points = drawn(LAWS, 3).requires_grad_()
    assert torch.autograd.gradcheck(found, [points])
    assert relative(found(points).detach(), found.grid.evaluate(found.x, points.detach())) < 1e-3


def test_it_is_saved_with_its_parameters(found, tmp_path):
    lr.save(tmp_path / "s", found)
    loaded, points = lr.load(tmp_path / "s"), drawn(LAWS, 5)
    assert relative(loaded(points), found(points)) < 1e-12
    assert relative(loaded.quantile(0.9), found.quantile(0.9)) < 1e-6
    assert (loaded.status, loaded.message, loaded.history) == (
        found.status,
        found.message,
        found.history,
    )
    assert loaded.values.equal(found.values)
    assert loaded.x.ranks == found.x.ranks
    lr.save(tmp_path / "again", loaded)
    assert (
        relative(pickle.loads(pickle.dumps(lr.load(tmp_path / "again")))(points), found(points))
        < 1e-12
    )


def test_a_stored_file_opens():
    s, points = lr.load(STORED), drawn(LAWS, 200)
    assert relative(s(points), mixed(points)) < 0.05
    assert s.grid.distributions[3].mean() == pytest.approx(HISTOGRAM.mean())


def test_rare_events_of_a_normal_output():
    s = lr.surrogate(lambda p: p.sum(1) / 2, [st.norm()] * 4, rtol=0.01)
    assert s.values.abs().max() < 6.3
    for level, exact in ((1 - 1e-10, 6.3613), (1e-11, -6.7060)):
        with pytest.warns(lr.ConvergenceWarning, match="extrapolation"):
            value = s.quantile(level)
        assert value.extrapolated
        assert abs(value - exact) < 4 * value.error < 0.1
    tail = s.grid.cvar(s.x, 1 - 1e-7)
    assert abs(tail - 5.3795) < 4 * tail.error < 0.1
    assert not s.exceedance(1.0).extrapolated


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_a_rare_event_with_several_branches():
    grid = lr.ParameterGrid([st.norm()] * 3, nodes=3)
    y = lr.surrogate(lambda p: p.square().sum(1), grid).x
    found = grid.exceedance(y, st.chi2(3).isf(1e-8))
    assert abs(found - 1e-8) < 4 * found.error < 1e-8


def test_the_error_of_a_statistic_includes_the_surrogates_own():
    def model(p):
        return p[:, 0].abs() + p[:, 1] / 100

    covered = []
    for seed in range(12):
        s = lr.surrogate(model, [st.norm()] * 2, rtol=0.2, seed=seed)
        found = [s.quantile(0.05), s.exceedance(0.1), s.cvar(0.9)]
        exact = [0.0627, 0.9203, 2.0627]
        covered += [bool(abs(f - e) < f.error) for f, e in zip(found, exact, strict=True)]
    # One standard error covers two cases in three. That of the samples alone covers hardly any.
    assert np.mean(covered) > 1 / 2


def test_a_coarse_grid_warns_and_a_fine_one_does_not():
    laws = [st.uniform(-np.pi, 2 * np.pi)] * 3
    with pytest.warns(lr.ConvergenceWarning, match="too coarse.*parameter 1"):
        coarse = lr.surrogate(ishigami, lr.ParameterGrid(laws))
    points = drawn(laws, 5000)
    assert coarse.converged
    assert (
        1 / 4 < coarse.stats["interpolation_error"] / relative(coarse(points), ishigami(points)) < 4
    )
    assert not lr.surrogate(ishigami, lr.ParameterGrid(laws, nodes=24)).stats["warnings"]


def test_a_large_mean_warns_on_a_grid():
    with pytest.warns(lr.ConvergenceWarning, match="mean hides the variation"):
        lr.surrogate(lambda p: 1e7 + p[:, 0] + 3 * p[:, 1] * p[:, 2], lr.ParameterGrid(SQUARE))


@pytest.mark.parametrize("format", lr.available("formats"))
@pytest.mark.parametrize("level", [0, 1])
def test_an_output_that_never_varies_has_no_indices_on_a_grid(format, level):
    def model(p):
        return (
            level
            - 1
            + (-(2 + p[:, :1] + p[:, 1:2] * p[:, 2:] / 2) * torch.linspace(0, 1, 20)).exp()
        )

    grid = lr.ParameterGrid(SQUARE)
    s = lr.surrogate(model, grid, format=format)
    for indices in (s.sobol_indices(), grid.sobol_indices(s.x)):
        assert not indices.total[0].any()
        assert (indices.total[1:].sum(1) > 0.99).all()


@pytest.mark.filterwarnings("ignore:.*in all runs, and this result is about")
@pytest.mark.parametrize("level", [0.5, 0.999, 0.9999])
def test_the_error_of_a_quantile_covers_the_truth(level):
    s = lr.surrogate(lambda p: p[:, 0], [st.norm()] * 2)
    found = [s.quantile(level, seed=seed) for seed in range(12)]
    misses, errors = np.array([(abs(q - st.norm.ppf(level)), q.error) for q in found]).T
    assert (misses < 3 * errors).all()
    assert np.median(errors) < 6 * np.median(misses)
