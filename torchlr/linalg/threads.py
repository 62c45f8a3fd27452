"""Work on torch's threads: independent sparse solves, and loops in which scipy takes part."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any, TypeVar

import torch

from torchlr.watching import heartbeat

Item = TypeVar("Item")
Result = TypeVar("Result")

# With fewer unknowns in a task, threads only queue for the interpreter's lock.
_SMALLEST_TASK = 2000

_LOCK, _holders, _limits = Lock(), set[object](), ExitStack()


def map_threads(
    function: Callable[[Item], Result], items: Sequence[Item], *, unknowns: int
) -> list[Result]:
    """Run independent sparse solves on torch's threads.

    Args:
        function, items: the function is called with each item.
        unknowns: the size of the system that each call solves. Small ones stay on one thread.

    Returns:
        The results, in order.
    """
    workers = min(torch.get_num_threads(), len(items))
    if workers < 2 or unknowns < _SMALLEST_TASK:
        return _collected(map(function, items))
    pool = ThreadPoolExecutor(workers)
    try:
        contexts = [copy_context() for _ in items]  # So that the threads' solves are counted.
        return _collected(pool.map(lambda own, item: own.run(function, item), contexts, items))
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def torch_alone() -> Iterator[None]:
    """Keep the BLAS of numpy and scipy to one thread, in a loop whose work is torch's.

    Its idle threads spin after each call, and so take the cores from those of torch. The setting is
    the whole process's, so of calls that overlap, the last to end restores it.
    """
    token = object()
    with _LOCK:
        if not _holders:
            _limits.enter_context(_pools().limit(limits=1, user_api="blas"))
        _holders.add(token)
    try:
        yield
    finally:
        with _LOCK:
            _holders.remove(token)
            if not _holders:
                _limits.close()


@cache
def _pools() -> Any:
    import scipy.linalg  # noqa: F401 (Only libraries that are loaded can be found.)
    import threadpoolctl

    pools = threadpoolctl.ThreadpoolController()
    paths = [info["filepath"] for info in pools.info()]
    return pools.select(filepath=[path for path in paths if "torch" not in Path(path).parts])


def _collected(results: Iterable[Result]) -> list[Result]:
    found = []
    for result in results:
        found.append(result)
        heartbeat()
    return found
