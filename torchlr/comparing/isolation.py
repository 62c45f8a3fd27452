"""Calls in another process, under limits of time and memory.

The process is no fork and does not import the caller's script, so that needs no guard. It gets the
caller's module path, threads and registered plugins. Starting it takes seconds, so it serves one
call after another, and is replaced only once a call has crashed, hung or left something behind.
"""

import contextlib
import gc
import os
import queue
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, Self

import cloudpickle
import psutil

from torchlr.processes import end_with_parent, family, kill_family
from torchlr.registry import KINDS

_POLL_SECONDS = 0.05
_LEFTOVER = 2e8  # A process that a call has made larger by so many bytes is replaced.

Row = dict[str, Any]


class Channel:
    """What a call tells its parent, so that it is known if the call then has to be killed."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._pipe = pipe

    def allow(self, seconds: float) -> None:
        """The call may be killed so long from now."""
        _send(self._pipe, ("allow", seconds))

    def update(self, **figures: Any) -> None:
        _send(self._pipe, ("update", figures))

    def step(self, step: Row) -> None:
        _send(self._pipe, ("step", step))


class Worker:
    """Args:
    seconds: the time limit that messages name. A call sets its own through its `Channel`.
    memory: in bytes, with all that the process starts.
    """

    def __init__(self, seconds: float, memory: float) -> None:
        self._seconds, self._memory = seconds, memory
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    def __call__(self, function: Callable[[Channel], None]) -> Row:
        """The figures that the function has sent. If it did not end, they say why."""
        task = cloudpickle.dumps(function)
        process, row = self._process or self._start(), Row()
        assert process.stdin is not None
        with contextlib.suppress(OSError):  # It has died, which its output will show.
            _send(process.stdin, task)
        if (failure := self._follow(process, row)) is None:
            return row
        self._stop()
        if history := row.get("history"):
            best = min(history, key=lambda step: step["residual"])
            so_far = {"iterations": history[-1]["iteration"], "error": best["residual"]}
            row = so_far | {"max_rank": best["max_rank"]} | row
        return row | {"status": failure[0], "message": failure[1], "converged": False}

    def _follow(self, process: "subprocess.Popen[bytes]", row: Row) -> tuple[str, str] | None:
        """Fill in the row. Returns a status and a message unless the call ends by itself."""
        deadline = allowed = float("inf")
        members, looked = list[psutil.Process](), -1.0
        while (now := time.monotonic()) < deadline:
            with contextlib.suppress(queue.Empty):
                kind, value = self._messages.get(timeout=_POLL_SECONDS)
                if kind == "ended":
                    return "crashed", self._last_words(process)
                if kind == "done":
                    if value:
                        self._stop()
                    return None
                if kind == "allow":
                    deadline, allowed = time.monotonic() + value, value
                elif kind == "step":
                    row["history"] = row.get("history", []) if value["iteration"] else []
                    row["history"].append(value)
                else:
                    row |= value
            if now > looked + 0.5:  # Looking for children is slow, and would disturb the timing.
                members, looked = family(process.pid), now
            if _held(members) > self._memory:
                return "memory_limit", f"stopped at the memory limit of {self._memory / 1e9:.3g} GB"
        row.setdefault("seconds", allowed)
        return "time_limit", f"stopped at the time limit of {self._seconds:g} s"

    def _last_words(self, process: "subprocess.Popen[bytes]") -> str:
        status = process.wait()
        self._log.seek(0)
        last = self._log.read().decode(errors="replace").strip().rpartition("\n")[2]
        return f"exit status {status}. {last}".strip()

    def _start(self) -> "subprocess.Popen[bytes]":
        import torch

        registered = {kind: registry.registered() for kind, registry in KINDS.items()}
        setup = cloudpickle.dumps((registered, torch.get_num_threads()))
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (`_stop` closes it.)
        self._process = process = subprocess.Popen(
            [sys.executable, "-m", __name__],
            # This pipe closes however this process ends, which tells the child to stop.
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        )
        assert process.stdin is not None
        self._messages: queue.Queue[tuple[str, Any]] = queue.Queue()
        self._reader = threading.Thread(
            target=_forward, args=(process.stdout, self._messages), daemon=True
        )
        self._reader.start()
        with contextlib.suppress(OSError):
            _send(process.stdin, setup)
        return process

    def _stop(self) -> None:
        if (process := self._process) is None:
            return
        self._process = None
        if process.poll() is None:
            kill_family(process.pid)
        process.wait()
        for file in (process.stdin, self._log):
            with contextlib.suppress(OSError):
                assert file is not None
                file.close()


def _held(members: list[psutil.Process]) -> int:
    total = 0
    for member in members:
        with contextlib.suppress(psutil.Error):
            total += member.memory_info().rss
    return total


def _send(pipe: IO[bytes], message: Any) -> None:
    data = cloudpickle.dumps(message)
    pipe.write(len(data).to_bytes(8) + data)
    pipe.flush()


def _received(pipe: IO[bytes]) -> Iterator[Any]:
    while (size := int.from_bytes(pipe.read(8))) and len(data := pipe.read(size)) == size:
        yield cloudpickle.loads(data)


def _forward(pipe: IO[bytes], messages: "queue.Queue[Any]") -> None:
    try:
        with pipe:
            for message in _received(pipe):
                messages.put(message)
    finally:
        messages.put(("ended", None))


def _serve() -> None:
    inward, outward = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # A model that reads its input must not wait.
    os.dup2(2, 1)
    tasks: queue.Queue[Any] = queue.Queue()
    end_with_parent(lambda: _forward(inward, tasks))
    import torch

    import torchlr.comparing.trials  # noqa: F401 (So that no call's memory counts the imports.)

    channel, setup, folder = Channel(outward), tasks.get(), Path.cwd()
    while isinstance(task := tasks.get(), bytes):
        before = _held(family(os.getpid()))
        try:
            registered, threads = cloudpickle.loads(setup)
            for kind, classes in registered.items():
                for name in classes.keys() - KINDS[kind].registered().keys():
                    KINDS[kind].register(name, classes[name])
            if threads != torch.get_num_threads():
                torch.set_num_threads(threads)
            os.chdir(folder)
            cloudpickle.loads(task)(channel)
        except Exception as error:
            text = f"{type(error).__name__}: {error}"
            channel.update(status="failed", message=text, converged=False)
        del task
        gc.collect()
        members = family(os.getpid())
        _send(outward, ("done", len(members) > 1 or _held(members) > before + _LEFTOVER))


if __name__ == "__main__":
    _serve()
