"""Tasks on any `concurrent.futures.Executor`, whose common function travels only once."""

import os
import socket
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from concurrent.futures.process import BrokenProcessPool
from functools import cached_property
from typing import Any, NamedTuple

import cloudpickle
import torch

from torchlr.watching import count_solves, heartbeat, tallied

CHUNKS = 16
"""The tasks that a batch is cut into. It ignores the number of workers, so results do too."""

_KEPT = 8
_NAMED_TASKS = 3  # In the message about a worker that has died.
_IMPORTED_IN = os.getpid()
_received: OrderedDict[str, Callable[..., Any]] = OrderedDict()
_local: "weakref.WeakValueDictionary[str, Shared]" = weakref.WeakValueDictionary()


class _Missing(NamedTuple):
    worker: tuple[str, int]


class Shared:
    """A function, with all the data that it holds, of which each worker keeps a copy.

    An executor cannot address a worker. So tasks carry only a token, and one that a worker returns
    for want of the function is sent again with it. That also serves workers that join later.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._token = uuid.uuid4().hex
        _local[self._token] = self

    def map(self, executor: Executor | None, tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        """The position and the result of each task, as they finish."""
        if executor is None:
            for k, task in enumerate(tasks):
                heartbeat()
                yield k, self._function(task)
            return
        # The position of each task, and the worker for whose sake it carries the function.
        running: dict[Future[Any], tuple[int, tuple[str, int] | None]] = {}
        waiting: list[int] = []  # Refused by a worker to which the function is on its way.

        def submit(k: int, worker: tuple[str, int] | None = None) -> None:
            payload = self._payload if worker else None
            # The task's own token keeps Dask from taking a second attempt for the first.
            future = executor.submit(_call, self._token, payload, tasks[k], uuid.uuid4().hex)
            running[future] = k, worker

        unfinished = dict(enumerate(tasks))
        try:
            for k in range(len(tasks)):
                submit(k)
            while running:
                heartbeat()
                done = wait(running, return_when=FIRST_COMPLETED).done
                # In the order sent: a refusal from before the function arrived must not resend it.
                for future in [future for future in running if future in done]:
                    k, served = running.pop(future)
                    result = future.result()
                    if not isinstance(result, _Missing):
                        del unfinished[k]
                        count_solves(result[1])
                        yield k, result[0]
                    elif any(result.worker == worker for _, worker in running.values()):
                        waiting.append(k)
                    else:
                        submit(k, result.worker)
                    while served and waiting:
                        submit(waiting.pop())
        except BrokenProcessPool as error:
            raise BrokenProcessPool(_dead_worker(list(unfinished.values()))) from error
        finally:
            for future in running:
                future.cancel()

    @cached_property
    def _payload(self) -> bytes:
        try:
            return bytes(cloudpickle.dumps(self._function))
        except Exception as error:
            raise TypeError(
                f"the model cannot be sent to the executor's workers: {error}"
            ) from error


def _dead_worker(unfinished: Sequence[Any]) -> str:
    """A task is a batch of points, or a tuple that starts with one."""
    batches = [task[0] if isinstance(task, tuple) else task for task in unfinished]
    batches = [batch for batch in batches if batch is not None and len(batch)]
    firsts = ", ".join(str(tuple(batch[0].tolist())) for batch in batches[:_NAMED_TASKS])
    where = (
        f", with {sum(map(len, batches))} points unfinished. The first of their batches start at "
        f"the points {firsts}"
    )
    return (
        f"a worker process died{where if batches else ''}. It was killed, ran out of memory, or "
        "crashed in the model: run without workers to see which"
    )


def _call(token: str, payload: bytes | None, task: Any, attempt: str) -> Any:
    """The task's result and the number of its full solves, or `_Missing`."""
    if os.getpid() != _IMPORTED_IN:
        torch.set_num_threads(1)  # A fork would wait for ever on the threads of its parent.
    if (shared := _local.get(token)) is not None:
        function = shared._function
    elif token in _received:
        function = _received[token]
    else:
        if payload is None:
            return _Missing((socket.gethostname(), os.getpid()))
        function = _received[token] = cloudpickle.loads(payload)
        while len(_received) > _KEPT:
            _received.popitem(last=False)
    with tallied(passed_on=False) as solves:
        return function(task), sum(solves)


def check_executor(executor: object) -> None:
    """Check an executor.

    Args:
        executor: what the caller gave.

    Raises:
        TypeError: unless it is None or a `concurrent.futures.Executor`.
    """
    if executor is not None and not isinstance(executor, Executor):
        hint = "; pass client.get_executor()" if hasattr(executor, "get_executor") else ""
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got {type(executor).__name__}{hint}"
        )
