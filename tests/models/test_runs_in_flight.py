"""No finished run is lost, and `surrogate` uses all that a cache has."""

import os
import signal
import sqlite3
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing

import numpy as np
import pytest
import scipy.stats
import torch

import torchlr as lr

LAWS = [scipy.stats.uniform()] * 3


def smooth(p):
    return 1 / (1 + p.sum(-1))


def stored(file):
    with closing(sqlite3.connect(file)) as database:
        shapes = database.execute("SELECT shape FROM batches").fetchall()
    return sum(int(shape.split()[0]) for (shape,) in shapes)


def sixteen_at_once(first):
    """A model whose first sixteen runs start together. One calls `first`; the rest end later."""
    together = threading.Barrier(16, timeout=20)

    def run(p):
        if together.wait() == 0:
            first()
        time.sleep(0.2)
        return smooth(p)

    return lr.Simulator(run, batched=False)


def test_the_runs_beside_one_that_fails_are_kept(tmp_path):
    with ThreadPoolExecutor(16) as pool, pytest.raises(lr.ModelError) as raised:
        lr.surrogate(sixteen_at_once(lambda: 1 / 0), LAWS, executor=pool, cache=tmp_path / "db")
    assert len(raised.value.runs[0]) == stored(tmp_path / "db") == 15


@pytest.mark.skipif(os.name == "nt", reason="a process cannot send itself Ctrl-C there")
def test_ctrl_c_waits_for_the_runs_in_flight(tmp_path, caplog):
    model = sixteen_at_once(
        lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    )
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with ThreadPoolExecutor(16) as pool, pytest.raises(KeyboardInterrupt):
            lr.surrogate(model, LAWS, executor=pool, cache=tmp_path / "db")
    finally:
        signal.signal(signal.SIGINT, handler)
    assert stored(tmp_path / "db") >= 15
    assert "Another Ctrl-C abandons them" in caplog.text


def test_a_broken_pool_loses_no_finished_run(tmp_path):
    class Breaking(ThreadPoolExecutor):
        tasks = 0

        def submit(self, function, *arguments):
            future, self.tasks = Future(), self.tasks + 1
            if self.tasks == 1:
                future.set_exception(BrokenProcessPool())
            else:
                future.set_result(function(*arguments))
            return future

    with pytest.raises(BrokenProcessPool, match="a worker process died"):
        lr.surrogate(smooth, LAWS, executor=Breaking(), cache=tmp_path / "db")
    assert stored(tmp_path / "db") == 15


def test_a_simulator_with_workers_of_its_own_finishes_its_open_runs(tmp_path):
    class Server(lr.Simulator):
        workers = 4

    calls = iter(range(-1, 99))
    model = Server(lambda p: smooth(p) + 0 / next(calls), batched=False)
    with pytest.raises(lr.ModelError, match="ZeroDivisionError"):
        lr.surrogate(model, LAWS, cache=tmp_path / "db")
    assert stored(tmp_path / "db") == 15


def test_another_tolerance_uses_all_runs_and_the_same_call_makes_none(tmp_path):
    first, second, *again = (
        lr.surrogate(smooth, LAWS, rtol=rtol, cache=tmp_path / "db") for rtol in (1e-3, 1e-4) * 2
    )
    assert len(second.points) == first.evaluations + second.evaluations == stored(tmp_path / "db")
    assert second.evaluations < lr.surrogate(smooth, LAWS, rtol=1e-4).evaluations
    for old, new in zip((first, second), again, strict=True):
        assert (new.evaluations, new.error) == (0, old.error)
    points = torch.from_numpy(np.random.default_rng(0).random((4000, 3)))
    assert (second(points) - smooth(points)).std() < 1e-4 * smooth(points).std()


def test_a_larger_budget_uses_all_runs_and_counts_them(tmp_path):
    def within(budget):
        with pytest.warns(lr.ConvergenceWarning, match=f"max_evaluations={budget}"):
            return lr.surrogate(
                smooth, LAWS, rtol=1e-8, max_evaluations=budget, cache=tmp_path / "db"
            )

    first, second = within(50), within(100)
    assert 90 < len(second.points) == first.evaluations + second.evaluations <= 100
    assert second.error < first.error
    assert within(100).evaluations == 0


def test_cached_runs_outside_a_new_law_are_left_out(tmp_path):
    lr.surrogate(smooth, LAWS, cache=tmp_path / "db")
    narrower = lr.surrogate(smooth, [scipy.stats.uniform(0, 0.5), *LAWS[1:]], cache=tmp_path / "db")
    assert narrower.points[:, 0].max() <= 0.5
    assert len(narrower.points) > narrower.evaluations


def test_only_the_first_batch_that_raises_is_run_again():
    rows = []

    def model(p):
        rows.extend(map(bytes, p.numpy()))
        if (p[:, 0] > 0.95).any():
            raise RuntimeError("no mesh")
        return smooth(p)

    with pytest.warns(lr.ConvergenceWarning, match="runs failed"):
        found = lr.surrogate(model, LAWS, on_failure="skip")
    assert found.evaluations == len(rows) == len(set(rows)) + 16


def test_an_output_that_x0_lacks_is_an_error():
    points = np.random.default_rng(0).random((20, 3))
    values = np.column_stack([smooth(points), np.full(20, np.nan)])
    with pytest.raises(ValueError, match="output 1 is NaN in every run of x0"):
        lr.surrogate(lambda p: p[:, :2], LAWS, x0=(points, values), on_failure="skip")
