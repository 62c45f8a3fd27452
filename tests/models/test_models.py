"""Executors, and the file of evaluations."""

import os
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
import scipy.stats
import torch

import torchlr as lr
from tests.dense import diffusion
from torchlr.cli.main import main
from torchlr.processes import local_processes

GRID = lr.ParameterGrid([scipy.stats.uniform(0, 1)] * 4, nodes=4)


def make_model():
    """A local function, which workers get by value."""
    return lambda points: 1 / (1 + points.sum(1))


def identical(x, y):
    return all(map(torch.equal, x.cores, y.cores))


@pytest.fixture(scope="module")
def processes():
    with local_processes(2) as pool:
        yield pool


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_results_do_not_depend_on_the_workers(processes):
    A = lr.KroneckerOperator(diffusion(150)[0], (150, 3, 3, 3))
    calls = [
        lambda executor: lr.surrogate(make_model(), GRID, executor=executor).x,
        lambda executor: lr.solve(A, lr.ones(A.shape), solver="als-cross", executor=executor).x,
    ]
    with ThreadPoolExecutor(3) as threads:
        for call in calls:
            assert identical(call(None), call(threads))
            assert identical(call(None), call(processes))


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_a_models_data_travels_once_to_a_worker(monkeypatch):
    sent, data = [], np.ones(10**6)
    with local_processes(1) as pool:
        submit = pool.submit

        def counting(function, token, payload, *rest):
            sent.append(payload is not None)
            return submit(function, token, payload, *rest)

        monkeypatch.setattr(pool, "submit", counting)
        lr.surrogate(lambda points: data[0] / (1 + points.sum(1)), GRID, executor=pool)
    assert len(sent) > 16
    assert sum(sent) == 1


def test_the_command_line_takes_workers(capsys):
    assert main(["run", "disk-control", "--small", "--workers", "1"]) == 0
    assert main(["run", "disk-control", "--small", "--workers", "0"]) == 2
    assert "--workers must be at least 1" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore")  # Those of Dask's own shutdown.
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_answer(tmp_path):
    from distributed import Client, LocalCluster

    def model(points):
        if (points[:, 0] > 0.9).all() and (points[:, 3] < 0.1).any():
            try:
                (tmp_path / "lost").touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os._exit(1)
        return 1 / (1 + points.sum(1))

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as c,
    ):
        found = lr.surrogate(model, GRID, executor=c.get_executor(), batch_size=4)
    assert (tmp_path / "lost").exists()
    assert identical(found.x, lr.surrogate(make_model(), GRID).x)


KILLED = """
import os, signal, sys, scipy.stats, torchlr as lr
done = 0
def model(points):
    global done
    if done > 60:
        print(done, flush=True)
        os.kill(os.getpid(), signal.SIGKILL)
    done += len(points)
    return 1 / (1 + points.sum(1))
lr.surrogate(model, lr.ParameterGrid([scipy.stats.uniform(0, 1)] * 4, nodes=4), cache=sys.argv[1])
"""


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_a_killed_run_resumes_without_repeating_a_point(tmp_path):
    file = tmp_path / "runs.db"
    killed = subprocess.run([sys.executable, "-c", KILLED, file], capture_output=True, text=True)
    assert killed.returncode == -signal.SIGKILL
    resumed = lr.surrogate(make_model(), GRID, cache=file)
    unbroken = lr.surrogate(make_model(), GRID)
    assert resumed.evaluations == unbroken.evaluations - int(killed.stdout)
    assert identical(resumed.x, unbroken.x)


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_evaluations_before_a_fault_stay_on_file(tmp_path):
    good = []

    def faulty(points):
        if (points.sum(1) > 3.3).any():
            raise RuntimeError("diverged")
        good.extend(map(tuple, points.tolist()))
        return make_model()(points)

    with pytest.raises(
        lr.ModelError, match=r"at the point \(0\.\d+, .* are in the cache"
    ) as caught:
        lr.surrogate(faulty, GRID, cache=tmp_path / "runs.db")
    assert caught.value.point.sum() > 3.3
    resumed = lr.surrogate(make_model(), GRID, cache=tmp_path / "runs.db")
    assert (
        len(good)
        == len(set(good))
        == lr.surrogate(make_model(), GRID).evaluations - resumed.evaluations
    )


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_other_files_are_refused_and_left_as_they_are(tmp_path):
    file = tmp_path / "runs.db"
    lr.surrogate(make_model(), GRID, cache=file)
    with pytest.raises(ValueError, match=r"model of 4 parameters, and this has shape \(4, 4\)"):
        lr.cross(make_model(), (4, 4), cache=file)
    with closing(sqlite3.connect(file)) as database:
        database.execute("PRAGMA user_version = 3")
    with pytest.raises(ValueError, match="upgrade torchlr"):
        lr.surrogate(make_model(), GRID, cache=file)
    file.write_text("my notes")
    with pytest.raises(ValueError, match="not a file of evaluations"):
        lr.surrogate(make_model(), GRID, cache=file)
    assert file.read_text() == "my notes"
    with pytest.raises(OSError, match="cannot be written"):
        lr.surrogate(make_model(), GRID, cache=tmp_path / "absent" / "runs.db")
