"""Tasks on any `concurrent.futures.Executor`, whose common function travels only once."""

import logging
import os
import socket
import uuid
import weakref
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from functools import cached_property
from typing import Any, NamedTuple

import cloudpickle
import torch

from torchlr.watching import count_solves, heartbeat, note, noted, tallied

CHUNKS = 16
"""The tasks that a batch is cut into. It ignores the number of workers, so results do too."""

_KEPT = 8  # The functions that a worker keeps.
_NAMED_TASKS = 3  # In the message about a worker that has died.
_QUEUED = 256  # The tasks that wait in an executor. Each result costs a look at them all.
_POLL = 1.0  # Seconds between two looks at the time limit, and at the size of a cluster.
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
        flight = _Flight(self, executor, tasks)
        try:
            while flight.advance():
                yield flight.arrived.popleft()
        finally:
            flight.cancel()

    def run(
        self,
        executor: Executor,
        tasks: Sequence[Any],
        take: Callable[[int, Any], bool],
        *,
        patient: bool,
    ) -> None:
        """Give `take` the position and the result of each task, until it returns False.

        However that ends, it also gets those of the tasks that have started. After Ctrl-C they are
        waited for only if the caller is `patient`, and `take` may get one a second time.
        """
        flight = _Flight(self, executor, tasks, cautious=patient)

        def deliver() -> None:
            while flight.advance():
                if not take(*flight.arrived[0]):
                    flight.ground()
                flight.arrived.popleft()

        try:
            deliver()
        except BaseException as error:
            interrupted = isinstance(error, KeyboardInterrupt)
            if patient or not interrupted:
                if (started := flight.ground()) and interrupted:
                    logging.getLogger("torchlr").warning(
                        f"Waiting for {started} calls of the model, to keep their results. Another "
                        "Ctrl-C abandons them."
                    )
                deliver()
            raise
        finally:
            flight.cancel()

    @cached_property
    def _payload(self) -> bytes:
        try:
            return bytes(cloudpickle.dumps(self._function))
        except Exception as error:
            raise TypeError(
                f"the model cannot be sent to the executor's workers: {error}"
            ) from error


class _Flight:
    """The tasks of one request, on their way through an executor.

    Dask's futures do not tell whether they have started. So a `cautious` flight gives it only a few
    tasks at a time, and waits for them all when it is grounded.
    """

    def __init__(
        self, shared: Shared, executor: Executor, tasks: Sequence[Any], *, cautious: bool = False
    ) -> None:
        self._shared, self._executor = shared, executor
        self._unfinished, self._unsent = dict(enumerate(tasks)), deque(range(len(tasks)))
        # The position of each task, and the worker for whose sake it carries the function.
        self._running: dict[Future[Any], tuple[int, tuple[str, int] | None]] = {}
        self._refused: list[int] = []  # By a worker to which the function is on its way.
        self._throttled, self._grounded = cautious and _dask_client(executor) is not None, False
        self.arrived = deque[tuple[int, Any]]()

    def advance(self) -> bool:
        """Wait until a result has arrived. False if there are no more."""
        try:
            while not self.arrived and (self._running or self._unsent):
                if not self._grounded:
                    heartbeat()
                    self._fill()
                done = wait(self._running, _POLL, FIRST_COMPLETED).done
                # In the order sent: a refusal from before the function arrived must not resend it.
                for future in [future for future in self._running if future in done]:
                    self._collect(future)
                if self._grounded and self._throttled and not (done or _threads(self._executor)):
                    break  # Ctrl-C has ended the workers of a local cluster.
        except BrokenProcessPool as error:
            raise BrokenProcessPool(_dead_worker(list(self._unfinished.values()))) from error
        return bool(self.arrived)

    def ground(self) -> int:
        """Start no further task, and return the number of those that have started."""
        self._grounded = True
        self._unsent.clear()
        if not self._throttled:
            self._running = {f: task for f, task in self._running.items() if not f.cancel()}
        return len(self._running)

    def cancel(self) -> None:
        for future in self._running:
            future.cancel()

    def _fill(self) -> None:
        if not self._unsent:
            return
        most = 2 * workers_of(self._executor) + (0 if self._throttled else _QUEUED)
        while self._unsent and len(self._running) + len(self._refused) < most:
            self._submit(self._unsent.popleft())

    def _submit(self, k: int, worker: tuple[str, int] | None = None) -> None:
        if self._grounded:
            return
        token, payload = self._shared._token, self._shared._payload if worker else None
        # The task's own token keeps Dask from taking a second attempt for the first.
        future = self._executor.submit(_call, token, payload, self._unfinished[k], uuid.uuid4().hex)
        self._running[future] = k, worker

    def _collect(self, future: Future[Any]) -> None:
        k, served = self._running[future]
        lost = self._grounded and (future.cancelled() or future.exception() is not None)
        result = None if lost else future.result()
        if result is not None and not isinstance(result, _Missing):
            value, solves, notes = result
            self.arrived.append((k, value))
            self._unfinished.pop(k, None)
            count_solves(solves)
            note(*notes)
        del self._running[future]
        if isinstance(result, _Missing):
            if any(result.worker == worker for _, worker in self._running.values()):
                self._refused.append(k)
            else:
                self._submit(k, result.worker)
        while served and self._refused:
            self._submit(self._refused.pop())


def workers_of(executor: Executor | None) -> int:
    """The number of tasks that can run at once, or 1 if the executor does not tell."""
    if _dask_client(executor) is not None:
        return max(1, _threads(executor))
    return int(getattr(executor, "_max_workers", 1))


def in_process(executor: Executor | None) -> bool:
    """Whether its tasks share the caller's memory."""
    return isinstance(executor, ThreadPoolExecutor | None)


def _threads(dask: Executor | None) -> int:
    return int(sum(_dask_client(dask).nthreads().values()))


def _dask_client(executor: Executor | None) -> Any:
    client = getattr(executor, "_client", None)
    return client if hasattr(client, "nthreads") else None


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
    """The task's result, the number of its full solves and its notes; or `_Missing`."""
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
    with tallied(passed_on=False) as solves, noted(list[Any]()) as notes:
        return function(task), sum(solves), notes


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
