"""Signals, dead workers, forks and threads, with processes of the tests' own."""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import numpy as np
import psutil
import pytest
import scipy.sparse
import scipy.stats
import torch

import torchlr as lr
from tests.stress.signals import heed_ctrl_c
from torchlr.cli.main import main

posix = pytest.mark.skipif(sys.platform != "linux", reason="it needs signals and fork")
COMMAND = [sys.executable, "-m", "torchlr"]


def until(condition):
    while not (found := condition()):
        time.sleep(0.02)  # The limit on each test's time ends a wait in vain.
    return found


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@posix
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_workers_end_with_their_command(number):
    command = [*COMMAND, "run", "cvar-elliptic", "--workers", "1"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, preexec_fn=heed_ctrl_c) as process:
        parent = psutil.Process(process.pid)
        until(lambda: len(parent.children()) == 2)  # The worker, and the tracker of semaphores.
        children = parent.children(recursive=True)
        process.send_signal(number)
        until(lambda: all(map(ended, children)))
        assert process.wait() == (130 if number == signal.SIGINT else -number)


@posix
def test_a_terminated_comparison_leaves_no_run_and_resumes(tmp_path, capsys):
    arguments = ["compare", "random-heat", "--small", "--json", "--out", str(tmp_path)]
    with subprocess.Popen([*COMMAND, *arguments, "--vary", "steps=2,1000000"]) as process:
        until((tmp_path / "comparison.png").exists)
        children = until(psutil.Process(process.pid).children)
        process.terminate()
    until(lambda: all(map(ended, children)))
    finished = json.loads((tmp_path / "comparison.json").read_text())
    assert main([*arguments, "--vary", "steps=2", "--resume"]) == 0
    assert json.loads(capsys.readouterr().out) == finished
    assert main([*arguments, "--vary", "steps=2", "--resume", "--set", "cells=5"]) == 2
    assert "problem.cells was" in capsys.readouterr().err


@posix
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_pool_runs_a_model_that_has_used_threads():
    def model(points):
        return (torch.ones(400, 400).double().exp() @ torch.ones(400).double())[0] * points.sum(1)

    grid = lr.ParameterGrid([scipy.stats.uniform()] * 3, nodes=3)
    torch.set_num_threads(2)
    try:
        alone = lr.surrogate(model, grid)
        with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
            assert lr.surrogate(model, grid, executor=pool).mean() == pytest.approx(alone.mean())
    finally:
        torch.set_num_threads(1)


@posix
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_dead_worker_is_told_with_its_points(monkeypatch, capsys):
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(BrokenProcessPool, match=r"died.* the points \(\d, \d\)") as caught:
        lr.cross(lambda _: os.kill(os.getpid(), signal.SIGKILL), (4, 4), executor=pool)

    def fail(*_):
        raise caught.value

    monkeypatch.setattr("torchlr.cli.run.execute", fail)
    assert main(["run", "disk-control"]) == 3
    assert capsys.readouterr().err == f"torchlr: error: {caught.value}\n"


def test_work_on_threads_leaves_the_filters_of_warnings_alone(monkeypatch):
    entered = []
    enter = warnings.catch_warnings.__enter__

    def recorded(self):
        entered.append(sys._getframe(1).f_globals["__name__"])
        return enter(self)

    def work(laws):
        barrier.wait()
        grid = lr.ParameterGrid(laws, nodes=5)
        K = scipy.sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(300, 300))
        return lr.solve(grid.operator(K, [K / 9] * 2), grid.constant(np.ones(300)), grid=grid)

    barrier, laws = threading.Barrier(2), [scipy.stats.triang(0.3), scipy.stats.beta(2, 3)]
    assert all(found.converged for found in ThreadPoolExecutor(2).map(work, [laws] * 2))
    before = list(warnings.filters)  # Libraries may add theirs when they are first imported.
    monkeypatch.setattr(warnings.catch_warnings, "__enter__", recorded)
    list(ThreadPoolExecutor(2).map(work, [laws] * 2))
    assert [name for name in entered if name.startswith("torchlr")] == []
    assert warnings.filters == before


def test_a_warning_points_at_the_line_of_the_caller():
    with pytest.warns(lr.ConvergenceWarning) as caught:
        lr.surrogate(
            lambda p: p.prod(1).sin(), lr.ParameterGrid([scipy.stats.norm()] * 2), max_rank=1
        )
    assert caught[0].filename == __file__
