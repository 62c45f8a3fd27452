"""Requests to a UM-Bridge server, and how a failed run is told from a server that is down.

A busy server may answer nothing for hours, so silence proves nothing. It counts as alive while a
connection to it is open. The system closes the connections of a process that dies, and TCP's
keep-alive probes end those to a machine that has vanished.

The client of the package `umbridge` shows no HTTP status and sets no such probes.
"""

import json
import logging
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import TYPE_CHECKING, Any, NamedTuple

from torchlr.errors import ServerError
from torchlr.watching import heartbeat

if TYPE_CHECKING:
    from requests import Response

_POLL = 0.2  # Seconds.


class Request(NamedTuple):
    """An endpoint such as "Evaluate" and its arguments. `read` gets the answer's `field`."""

    endpoint: str
    body: Mapping[str, Any] | None
    field: str
    read: Callable[[Any], Any] = lambda value: value


class _NotAccepted(ServerError):
    """No connection came about in time, so the request was never sent."""


class Client:
    """Keeps up to `workers` requests open, each on a connection and a thread of its own."""

    def __init__(self, url: str, workers: int, timeout: float) -> None:
        try:
            from torchlr.models.keep_alive import send
        except ImportError:
            raise ImportError('UMBridge needs the extra "umbridge": pip install umbridge') from None
        self._send = send
        self.url, self.workers, self.timeout = url, workers, timeout
        self._reported_silence = False

    def answers(self, batch: Sequence[Request]) -> Iterator[tuple[int, Any]]:
        """Yield each request's number with its result or with its failure, in any order.

        After an outage no request is sent, the open ones are waited for, and then a `ServerError`
        is raised. Ctrl-C and a time limit wait for nothing, but what has arrived is yielded first.
        """
        running: dict[Future[Any], int] = {}
        try:
            yield from self._exchange(batch, running)
        except GeneratorExit:
            raise
        except BaseException:
            for future, row in running.items():
                if future.done() and not isinstance(future.result(), ServerError):
                    yield row, future.result()
            raise

    def _exchange(
        self, batch: Sequence[Request], running: dict[Future[Any], int]
    ) -> Iterator[tuple[int, Any]]:
        """A request stays in `running` until the moment at which it is yielded."""
        waiting, room = deque(range(len(batch))), min(self.workers, len(batch))
        outage, heard = None, time.monotonic()
        while running or (waiting and outage is None):
            heartbeat()
            while waiting and outage is None and len(running) < room:
                row = waiting.popleft()
                running[self._started(batch[row])] = row
            if not (arrived := wait(running, _POLL, FIRST_COMPLETED).done):
                self._report_silence(time.monotonic() - heard)
            for future in arrived:
                row, result, heard = running[future], future.result(), time.monotonic()
                del running[future]
                if not isinstance(result, ServerError):
                    yield row, result
                elif isinstance(result, _NotAccepted) and room > 1:
                    # Our other requests may have filled the server's queue of connections.
                    waiting.appendleft(row)
                    room = max(len(running), 1)
                else:
                    outage = outage or ServerError(str(result))
        if outage is not None:
            raise outage

    def _started(self, request: Request) -> Future[Any]:
        """The thread is a daemon, so that a run of an hour does not keep Python from ending."""
        future: Future[Any] = Future()

        def run() -> None:
            try:
                future.set_result(self._result(request, self._response(request)))
            except Exception as error:
                future.set_result(error)

        threading.Thread(target=run, daemon=True).start()
        return future

    def _report_silence(self, seconds: float) -> None:
        if seconds > self.timeout and not self._reported_silence:
            self._reported_silence = True
            logging.getLogger("torchlr").warning(
                f"{self._server} has answered nothing for {self.timeout:g} s. It is waited for as "
                "long as its connections are open. If it hangs, end it or press Ctrl-C."
            )

    @property
    def _server(self) -> str:
        return f"the UM-Bridge server at {self.url}"

    def _response(self, request: Request) -> "Response":
        body = None if request.body is None else json.dumps(request.body, allow_nan=False)
        down = f"{self._server} is down, or cannot be reached"
        try:
            response = self._send(f"{self.url}/{request.endpoint}", body, self.timeout)
        except OSError as error:
            raise ServerError(f"{down} ({type(error).__name__})") from None
        if response is None:
            raise _NotAccepted(f"{down}: it took no connection for timeout={self.timeout:g} s")
        return response

    def _result(self, request: Request, response: "Response") -> Any:
        """Only an error of the protocol or a status of 500 is the model's own failure."""
        status, answer = response.status_code, _parsed(response.content.decode(errors="replace"))
        if status == 200 and request.field in answer and answer.get("protocolVersion", 1) == 1:
            return request.read(answer[request.field])
        match status, answer:
            case 200 | 400 | 500, {"error": {"type": kind, "message": message}}:
                if kind == "ModelNotFound":
                    raise ServerError(f"{self._server} has lost the model: {message}")
                raise RuntimeError(f"the server reports an error of the type {kind}: {message}")
            case 500, _:
                raise RuntimeError("the server gave no result: see its log (HTTP 500)")
            case 502 | 503, _:
                cause = "is down, or cannot be reached"
            case 504, _:
                cause = "is down, or takes longer than a gateway in front of it waits"
            case _:
                cause = "does not answer as a UM-Bridge server of version 1"
        raise ServerError(
            f"{self.url} {cause}: /{request.endpoint} gave HTTP {status} {response.reason}"
        )


def _parsed(text: str) -> dict[str, Any]:
    """The JSON object of an answer, or an empty one. The Python server writes nan and inf."""
    text = re.sub(r"(?<=[\[ ,])nan(?=[,\]])", "NaN", text)
    text = re.sub(r"(?<=[\[ ,-])inf(?=[,\]])", "Infinity", text)
    try:
        answer = json.loads(text)
    except ValueError:
        return {}
    return answer if isinstance(answer, dict) else {}
