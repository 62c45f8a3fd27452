"""Runs that take long: their time limit, and their reports. A mock clock makes them long."""

import logging
import threading
import types

import numpy as np
import pytest
import scipy.stats
import torch

import torchlr as lr
from tests.solvers.linear.test_parametric import PARTS, SIZE
from torchlr import watching
from torchlr.drivers import monitor

LAWS = [scipy.stats.uniform(0.1, 1)] * 4
GRID = lr.ParameterGrid(LAWS, nodes=7)
A, LOAD = GRID.operator(None, PARTS), GRID.constant(np.ones(SIZE))


@pytest.fixture
def clock(monkeypatch):
    clock = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(monitor, "time", types.SimpleNamespace(perf_counter=lambda: clock.now))
    return clock


@pytest.mark.parametrize("solver", ["amen", "als-cross", "pcg"])
def test_a_linear_solver_returns_its_best_iterate_at_the_limit(clock, solver):
    def pass_time(step):
        clock.now = step.iteration

    with pytest.warns(lr.ConvergenceWarning, match="time_limit=0.5"):
        found = lr.solve(
            A, LOAD, grid=GRID, solver=solver, rtol=1e-9, time_limit=0.5, callback=pass_time
        )
    assert (found.status, found.iterations) == ("time_limit", 1)
    assert found.error < 1


def slow(clock, points):
    """Each run takes a second."""
    clock.now += len(points)
    return 1 / points.double().add(0.1).sum(1).sqrt()


CALLS = {
    "cross": lambda f, **limit: lr.cross(f, (9,) * 8, rtol=1e-12, **limit),
    "on a grid": lambda f, **limit: lr.surrogate(f, GRID, rtol=1e-12, **limit),
    "under the law": lambda f, **limit: lr.surrogate(f, LAWS, rtol=1e-12, **limit),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_limit_ends_an_iteration_between_two_batches(clock, name):
    with pytest.warns(lr.ConvergenceWarning, match="time_limit=400"):
        found = CALLS[name](lambda points: slow(clock, points), time_limit=400, batch_size=10)
    assert found.status == "time_limit"
    assert 400 < clock.now <= 410
    assert torch.isfinite(found.x.norm())


def test_an_optimiser_ends_at_the_limit_and_resumes_without_one(clock, tmp_path):
    def pass_time(step):
        clock.now = step.iteration

    model = lr.Model(lambda u, p: (u - p).pow(4).sum(1), LAWS, start=[50.0] * 4)
    problem, path = lr.RiskControl(model=model, risk=lr.Expectation()), tmp_path / "run"
    with pytest.warns(lr.ConvergenceWarning, match="time_limit"):
        found = lr.minimize(problem, time_limit=0.5, callback=pass_time, checkpoint=path)
    assert (found.status, found.iterations) == ("time_limit", 1)
    resumed = lr.minimize(problem, checkpoint=lr.Checkpoint(path, resume=True))
    assert resumed.x.numpy() == pytest.approx(0.6, abs=0.02)


def test_a_zero_result_says_so():
    with pytest.warns(lr.ConvergenceWarning, match="the result is the zero tensor"):
        lr.solve(A, LOAD, time_limit=1e-9)
    with pytest.raises(ValueError, match="time_limit"):
        lr.solve(A, LOAD, time_limit=-1)


def test_a_long_run_is_reported_while_it_runs(clock, monkeypatch):
    monkeypatch.setattr(watching, "_FIRST_REPORT", 0.01)
    heard, messages = threading.Event(), []

    class Listener(logging.Handler):
        def emit(self, record):
            if "After iteration 3" in record.getMessage():
                messages.append(record.getMessage())
                heard.set()

    def wait(step):
        clock.now = 100.0 * step.iteration
        assert step.iteration != 3 or heard.wait(60)

    monkeypatch.setattr(logging.getLogger("torchlr"), "handlers", [Listener(logging.WARNING)])
    lr.solve(A, LOAD, rtol=1e-10, callback=wait)
    for words in ("lr.solve has run", "ranks up to", "It falls tenfold in", "give grid"):
        assert words in messages[0]
