"""One call in a fresh process, under limits of time and memory."""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import psutil

from torchlr.processes import end_with_parent, family, kill_family
from torchlr.registry import KINDS

_POLL_SECONDS = 0.02


class Failure(NamedTuple):
    status: str
    message: str


def isolated(function: Callable[[], Any], *, seconds: float, memory: float) -> Any:
    """What `function` returns, or a `Failure`. The clock starts once the process has loaded it.

    The process is no fork and does not import the caller's script, so that needs no guard. It gets
    the caller's module path and registered plugins.
    """
    registered = {kind: registry.registered() for kind, registry in KINDS.items()}
    with tempfile.TemporaryDirectory(prefix="torchlr-") as name:
        folder = Path(name)
        (folder / "task").write_bytes(cloudpickle.dumps((function, registered)))
        module_path = os.pathsep.join(map(os.path.abspath, sys.path))
        with (folder / "log").open("wb") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", __name__, name],
                # The pipe closes however this process ends, which tells the child to stop.
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=os.environ | {"PYTHONPATH": module_path},
            )
        try:
            failure = _watch(process, folder / "started", seconds, memory)
        finally:
            if process.poll() is None:
                kill_family(process.pid)
            process.communicate()
        if failure is None and process.returncode == 0 and (folder / "result").exists():
            return cloudpickle.loads((folder / "result").read_bytes())
        last = (folder / "log").read_text(errors="replace").strip().rpartition("\n")[2]
        return failure or Failure("crashed", f"exit status {process.returncode}. {last}".strip())


def _watch(
    process: "subprocess.Popen[bytes]", started: Path, seconds: float, memory: float
) -> Failure | None:
    deadline = None
    members = []
    polls = 0
    while process.poll() is None:
        if deadline is None and started.exists():
            deadline = time.monotonic() + seconds
        if deadline is not None and time.monotonic() > deadline:
            return Failure("time_limit", f"stopped at the time limit of {seconds:g} s")
        if polls % 25 == 0:  # Looking for children is slow, and would disturb the timing.
            members = family(process.pid)
        polls += 1
        held = 0
        for member in members:
            with contextlib.suppress(psutil.Error):
                held += member.memory_info().rss
        if held > memory:
            return Failure("memory_limit", f"stopped at the memory limit of {memory / 1e9:.3g} GB")
        time.sleep(_POLL_SECONDS)
    return None


def _serve(folder: Path) -> None:
    from torchlr.comparing import isolation  # Under its own name, for the class of the result.

    pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # A model that reads its input must not wait.

    def wait_for_parent() -> None:
        os.read(pipe, 1)
        shutil.rmtree(folder, ignore_errors=True)

    end_with_parent(wait_for_parent)
    try:
        function, registered = cloudpickle.loads((folder / "task").read_bytes())
        for kind, classes in registered.items():
            for name, cls in classes.items():
                KINDS[kind].register(name, cls)
        (folder / "started").touch()
        result = function()
    except Exception as error:
        result = isolation.Failure("failed", f"{type(error).__name__}: {error}")
    (folder / "result").write_bytes(cloudpickle.dumps(result))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
