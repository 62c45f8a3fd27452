"""Outputs by name, one norm for a field, and the statistics that follow from a surrogate."""

import numpy as np
import pytest
import scipy.stats as st
import torch

import torchlr as lr

NORMAL, UNIFORM = st.norm(), st.uniform(-1, 2)
PLACES = torch.linspace(0, 1, 30, dtype=torch.float64)


def named(p):
    return {"stress": p[:, 0] + 2 * p[:, 1], "shape": 1e-6 * p[:, :1] ** 2 * PLACES}


def field(p):
    """Its first entry hardly varies, and has a kink."""
    return (p[:, :1] + p[:, 1:] * PLACES).exp() * PLACES + 1e-6 * p[:, :1].abs()


def test_outputs_by_name(tmp_path):
    s = lr.surrogate(named, [NORMAL] * 2, cache=tmp_path / "runs.db")
    lr.save(tmp_path / "s", s)
    cached = lr.surrogate(named, [NORMAL] * 2, cache=tmp_path / "runs.db")
    for found in (s, lr.load(tmp_path / "s"), cached):
        assert found.output_names == ("stress", "shape")
        assert found["stress"].std().shape == ()
        assert float(found["stress"].std()) == pytest.approx(5**0.5)
        assert torch.allclose(found["shape"].mean(), 1e-6 * PLACES, rtol=1e-4, atol=1e-12)
    assert cached.evaluations == 0
    with pytest.raises((KeyError, ValueError), match="stress"):
        s["stres"]


def test_names_from_a_simulator_and_from_a_table_of_runs():
    simulator = lr.Simulator(lambda p: {"sum": p.sum(), "square": p[0] ** 2}, batched=False)
    s = lr.surrogate(simulator, {"a": NORMAL, "b": NORMAL})
    refitted = lr.fit(s.points, {"sum": s.values[:, 0], "square": s.values[:, 1]}, [NORMAL] * 2)
    for found in (s, refitted):
        assert float(found["square"].mean()) == pytest.approx(1)


def test_a_model_must_keep_its_names():
    calls = iter(range(1000))
    with pytest.raises(lr.ModelError, match="names"):
        lr.surrogate(lambda p: {"b" if next(calls) else "a": p[:, 0].exp()}, [NORMAL])


@pytest.mark.parametrize(
    "mass", [None, np.diag(np.linspace(1, 3, 30)) + 0.3 * (np.eye(30, k=1) + np.eye(30, k=-1))]
)
def test_one_norm_for_a_field(mass):
    s = lr.surrogate(field, [UNIFORM] * 2, norm="field" if mass is None else mass, rtol=1e-3)
    points, mass = (
        2 * torch.rand(4000, 2, generator=torch.Generator().manual_seed(0)).double() - 1,
        np.eye(30) if mass is None else mass,
    )
    errors, changes = (s(points) - field(points)).numpy(), (field(points) - s.mean()).numpy()
    assert s.converged
    assert s.evaluations < 300
    assert (errors @ mass * errors).sum() < 1e-6 * (changes @ mass * changes).sum()


def test_a_norm_of_the_wrong_size():
    with pytest.raises(ValueError, match="norm has shape"):
        lr.surrogate(field, [UNIFORM] * 2, norm=np.eye(3))


def test_the_lower_tail():
    s = lr.surrogate(lambda p: p.sum(1) / 2**0.5, [NORMAL] * 2)
    with pytest.warns(lr.ConvergenceWarning, match="extrapolation"):
        found = s.cdf([-6.0, -3.0, 0.5])
    assert (found.error < found / 3).all()
    assert ((found - torch.tensor(NORMAL.cdf([-6, -3, 0.5]))).abs() < 4 * found.error).all()


def test_the_cdf_includes_an_atom():
    s = lr.surrogate(lambda p: p.sum(1), [st.bernoulli(0.5)] * 2)
    assert s.cdf([0, 1, 1.5]).tolist() == pytest.approx([0.25, 0.75, 0.75])


def test_a_sample_has_the_law():
    s = lr.surrogate(lambda p: p.sum(1), [NORMAL] * 2)
    assert st.kstest(s.sample(2000, seed=1), st.norm(0, 2**0.5).cdf).pvalue > 1e-3
    assert not torch.equal(s.sample(3), s.sample(3, seed=1))


def test_the_indices_of_a_whole_field():
    s = lr.surrogate(
        lambda p: torch.stack([3 * p[:, 0], p[:, 1], p[:, 0] * p[:, 1]], 1), [NORMAL] * 2
    )
    first, total = s.sobol_indices(norm="field")
    assert first.tolist() == pytest.approx([9 / 11, 1 / 11])
    assert total.tolist() == pytest.approx([10 / 11, 2 / 11])


@pytest.mark.filterwarnings("ignore::torchlr.ConvergenceWarning")
def test_the_errors_of_the_indices():
    """Of Sobol's g-function, whose kinks leave a surrogate a large error."""
    a = torch.tensor([0.0, 1.0, 4.0], dtype=torch.float64)
    parts = 1 / (3 * (1 + a) ** 2)
    exact = parts / (1 + parts) * (1 + parts).prod() / ((1 + parts).prod() - 1)
    s = lr.surrogate(
        lambda p: ((2 * p.abs() + a) / (1 + a)).prod(1), [UNIFORM] * 3, max_evaluations=300
    )
    found = s.sobol_indices()
    assert ((found.total - exact).abs() < 3 * found.total_error).all()
    assert found.total_error.max() < 0.1


def test_plots():
    s = lr.surrogate(named, [NORMAL] * 2)
    heights, edges, _ = lr.plots.density(s["stress"]).axes[0].patches[0].get_data()
    assert heights == pytest.approx(st.norm(0, 5**0.5).pdf((edges[1:] + edges[:-1]) / 2), abs=0.02)
    runs, predicted = lr.plots.predictions(s["stress"]).axes[0].lines[1].get_data()
    assert runs == pytest.approx(predicted)
    with pytest.raises(ValueError, match="choose one"):
        lr.plots.density(s)
