"""Child processes that never outlive their parent. Nothing here imports torch at the start."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor

import psutil


def family(pid: int) -> list[psutil.Process]:
    """A process, and all that it has started."""
    try:
        root = psutil.Process(pid)
        return [root, *root.children(recursive=True)]
    except psutil.Error:
        return []


def kill_family(pid: int) -> None:
    for member in reversed(family(pid)):
        with contextlib.suppress(psutil.Error):
            member.kill()


def end_with_parent(wait_for_parent: Callable[[], object]) -> None:
    """End this process and its children once that function returns. Ctrl-C is left to the parent.

    A parent that is killed cannot tell its children, so each child watches a pipe from it.
    """

    def watch() -> None:
        wait_for_parent()
        kill_family(os.getpid())

    # Unlike SIG_IGN, a handler does not pass on to the programs that a model starts.
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def local_processes(workers: int) -> Iterator[Executor]:
    """Fresh processes with one thread each. After an error, their tasks are not waited for."""
    context = multiprocessing.get_context("spawn")
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(workers, context, initializer=_start_worker) as pool:
        try:
            yield pool
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                assert worker.pid is not None
                kill_family(worker.pid)
            raise


def _start_worker() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    end_with_parent(parent.join)
    import torch  # Only now, since it takes seconds.

    torch.set_num_threads(1)
