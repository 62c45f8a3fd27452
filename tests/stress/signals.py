"""A command that is killed or interrupted at a random moment leaves no child, and resumes."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil

from tests.stress.cases import Outcome

COMMANDS = [
    ["run", "cvar-elliptic", "--small", "--workers", "2"],
    ["compare", "disk-control", "--small", "--vary", "cells=6,8"],
]
SIGNALS = [signal.SIGTERM, signal.SIGKILL, signal.SIGINT]
LATEST, PATIENCE = 14.0, 20.0  # Seconds: of the signal, and for the children to end.


def heed_ctrl_c():
    """A shell starts a job in the background with Ctrl-C ignored, and its children inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


def members(session):
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if os.getsid(process.pid) == session and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


def run(number, folder):
    arguments, sent = COMMANDS[number % 2], SIGNALS[number % 3]
    command = [sys.executable, "-m", "torchlr", *arguments, "--json", "--out", folder]
    moment = np.random.default_rng(number).uniform(0.3, LATEST)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(
        command, start_new_session=True, preexec_fn=heed_ctrl_c, **quiet
    ) as process:
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(moment)
        if running := process.poll() is None:
            # A terminal sends Ctrl-C to the whole group.
            (os.killpg if sent == signal.SIGINT else os.kill)(process.pid, sent)
    deadline = time.monotonic() + PATIENCE
    while (left := members(process.pid)) and time.monotonic() < deadline:
        time.sleep(0.1)
    for child in left:
        child.kill()
    resumed = subprocess.run([*command, "--resume"], capture_output=True, text=True)
    right = not left and resumed.returncode == 0 and json.loads(resumed.stdout)
    kind = f"{arguments[0]} {sent.name if running else 'ended before'}"
    return Outcome(kind, f"{moment=:.1f} {left=} {resumed.stderr[-200:]}", "right", 2 * (not right))
