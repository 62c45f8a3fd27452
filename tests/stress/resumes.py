"""A call that is killed or interrupted at a random run repeats only what had not finished.

`python -m tests.stress.resumes CALL WORKERS FOLDER` is that call. Its model logs each finished run.
"""

import contextlib
import itertools
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import scipy.stats

import torchlr as lr
from tests.stress.cases import Outcome
from tests.stress.signals import PATIENCE, heed_ctrl_c, members
from torchlr.processes import local_processes

CASES = list(
    itertools.product(
        ["surrogate", "reduced-newton", "stand-in"],
        ["none", "threads", "processes", "dask"],
        ["SIGKILL", "SIGINT"],
    )
)
WORKERS, SECONDS = 2, 0.05


def model(log, *inputs):
    time.sleep(SECONDS)
    with open(log, "a") as file:
        file.write(np.concatenate(inputs).tobytes().hex() + "\n")
    return 1 / (1 + inputs[0].sum()) if len(inputs) == 1 else ((inputs[0] - inputs[1]) ** 2).sum()


@contextlib.contextmanager
def executor_of(kind, folder):
    if kind == "dask":
        from distributed import Client, LocalCluster

        options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(folder)}
        with LocalCluster(n_workers=1, threads_per_worker=WORKERS, **options) as cluster:
            yield Client(cluster).get_executor()
        return
    pools = {"none": lambda _: contextlib.nullcontext(), "threads": ThreadPoolExecutor}
    with pools.get(kind, local_processes)(WORKERS) as pool:
        yield pool


def call(name, kind, folder):
    simulator = lr.Simulator(partial(model, folder / "log"), batched=False)
    laws = [scipy.stats.uniform()] * 3
    with executor_of(kind, folder) as executor:
        options = {"executor": executor, "cache": folder / "runs.db"}
        if name == "surrogate":
            return lr.surrogate(simulator, laws, **options)
        problem = lr.RiskControl(model=lr.Model(simulator, laws, start=[1]), risk=lr.Expectation())
        return lr.minimize(problem, solver=name, max_runs=150, **options)


def run(number, folder):
    name, kind, sent = CASES[number % len(CASES)]
    command, log = [sys.executable, "-m", __name__, name, kind, folder], folder / "log"
    log.touch()
    random = np.random.default_rng(number)
    moment = random.integers(1, 130 if name == "reduced-newton" else 30)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(
        command, start_new_session=True, preexec_fn=heed_ctrl_c, **quiet
    ) as child:
        while child.poll() is None and len(log.read_text().split()) < moment:
            time.sleep(0.005)
        time.sleep(random.uniform(0, SECONDS))
        assert child.poll() is None, "the call ended before the signal"
        os.killpg(child.pid, getattr(signal, sent))
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(PATIENCE)
        ended = child.poll() is not None
        for process in members(child.pid):
            process.kill()
    before = log.read_text().split()
    resumed = subprocess.run(command, capture_output=True, text=True)
    after = log.read_text().split()[len(before) :]
    repeated = len(set(before) & set(after)) - (name == "reduced-newton" and before[0] in after)
    # The results that are on their way to the file, or to a worker's parent, at that very moment.
    allowed = 0 if sent == "SIGINT" and kind in ("none", "threads") else WORKERS
    right = ended and resumed.returncode == 0 and repeated <= allowed
    settings = f"{ended=}, {len(before)} before, {len(after)} after, {resumed.stderr[-200:]}"
    return Outcome(f"{name} {kind} {sent}", settings, f"{repeated} repeated", 2 * (not right))


if __name__ == "__main__":
    call(sys.argv[1], sys.argv[2], Path(sys.argv[3]))
