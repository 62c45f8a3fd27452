"""A model on a UM-Bridge server."""

import queue
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchlr import checks, limits
from torchlr.errors import ServerError
from torchlr.linalg.arrays import Array, to_numpy
from torchlr.models.simulator import Simulator
from torchlr.watching import heartbeat

_POLL = 0.2  # Seconds.


class UMBridge(Simulator):
    """A model on a UM-Bridge server, for `surrogate` or as the function of a `Model`.

    The server's input vectors, one after another, are the parameters, or the controls and then the
    parameters. Its output vectors are joined likewise. In a `Model` the first output is the cost,
    the others are the state, and gradients are the server's if it has them. It needs the extra
    "umbridge".

    Args:
        url, name: of the server, and of the model on it.
        config: the dict that goes with each request.
        workers: the number of requests that are open at once.
        timeout: the seconds for which the server may answer nothing. A run may take longer, as
            long as the server still tells which models it has.

    Raises:
        ConnectionError: here or in any later run, if the server is down or stops answering.
        ValueError: if it has no such model.
    """

    def __init__(
        self,
        url: str,
        name: str = "forward",
        *,
        config: Mapping[str, Any] | None = None,
        workers: int = 8,
        timeout: float = 60.0,
    ) -> None:
        try:
            import umbridge
        except ImportError:
            raise ImportError('UMBridge needs the extra "umbridge": pip install umbridge') from None
        if not isinstance(url, str) or not url.startswith(("http://", "https://")):
            raise ValueError(f'url must be an address such as "http://localhost:4242", got {url!r}')
        self.url, self.name, self.config = url.rstrip("/"), name, dict(config or {})
        self.workers = checks.integer("workers", workers, maximum=limits.WORKERS)
        self.timeout = checks.number("timeout", timeout)
        self._info = partial(umbridge.supported_models, self.url)
        checks.choice(f"model of {self.url}", name, self._ask(self._info))
        self._client = client = self._ask(partial(umbridge.HTTPModel, self.url, name))
        self._inputs = self._ask(partial(client.get_input_sizes, self.config))
        self._outputs = self._ask(partial(client.get_output_sizes, self.config))
        if not client.supports_evaluate():
            raise ValueError(f"the model {name!r} of {self.url} does not support Evaluate")
        super().__init__(self._evaluated, batched=False)

    def __repr__(self) -> str:
        return f"UMBridge({self.url!r}, {self.name!r})"

    def _check_sizes(self, controls: int, parameters: int) -> None:
        if sum(self._inputs) != controls + parameters:
            given = f"{controls} controls and " if controls else ""
            raise ValueError(
                f"the model {self.name!r} of {self.url} takes inputs of the sizes {self._inputs}, "
                f"but there are {given}{parameters} parameters"
            )

    def _adjoint(self) -> Callable[[Tensor, Tensor], Any] | None:
        return self._with_gradients if self._client.supports_gradient() else None

    def _each(self, *arguments: Any) -> Iterator[tuple[int, Any]]:
        arrays = [np.asarray(to_numpy(a) if isinstance(a, Tensor) else a) for a in arguments]
        self._check_sizes(sum(array.shape[1] for array in arrays[:-1]), arrays[-1].shape[1])
        return self._parallel([partial(self._evaluated, *row) for row in zip(*arrays, strict=True)])

    def _evaluated(self, *point: Array) -> Any:
        try:
            values = np.concatenate(self._client(self._vectors(*point), self.config), dtype=float)
        except ValueError as error:
            raise RuntimeError(f"the server gave no result: see its log ({error})") from None
        if len(values) == 1:
            return values[0]
        return (values[0], values[1:]) if len(point) > 1 else values

    def _with_gradients(self, controls: Tensor, points: Tensor) -> tuple[Any, Callable[..., Array]]:
        def vjp(weights: Any) -> Array:
            parts = weights if isinstance(weights, tuple) else (weights,)
            arrays = (
                to_numpy(controls),
                to_numpy(points),
                np.column_stack(list(map(to_numpy, parts))),
            )
            found = np.empty(controls.shape)
            requests = [partial(self._gradient, *row) for row in zip(*arrays, strict=True)]
            for row, result in self._parallel(requests):
                if isinstance(result, Exception):
                    raise result
                found[row] = result
            return found

        return self(controls, points), vjp

    def _gradient(self, control: Array, point: Array, weights: Array) -> Array:
        """Sum one request for each pair of an output with non-zero weights and a control input."""
        vectors, found = self._vectors(control, point), np.zeros(sum(self._inputs))
        starts = np.cumsum([0, *self._inputs])
        for output, sensitivities in enumerate(_split(weights, self._outputs)):
            for k in (
                np.flatnonzero(starts[:-1] < len(control)).tolist() if any(sensitivities) else ()
            ):
                part = self._client.gradient(output, k, vectors, sensitivities, self.config)
                found[starts[k] : starts[k + 1]] += part
        return found[: len(control)]

    def _vectors(self, *point: Array) -> list[list[float]]:
        return _split(np.concatenate(point, dtype=float), self._inputs)

    def _ask(self, request: Callable[[], Any]) -> Any:
        ((_, result),) = self._parallel([request], patient=False)
        if isinstance(result, Exception):
            raise ServerError(f"{self.url} does not answer as a UM-Bridge server: {result}")
        return result

    def _parallel(
        self, requests: Sequence[Callable[[], Any]], *, patient: bool = True
    ) -> Iterator[tuple[int, Any]]:
        """Yield each request's number with its result or exception, in any order.

        The client has no timeout, so its calls run on threads that can be abandoned.

        After a lost connection, the requests that are open are still waited for.
        """
        answers: queue.SimpleQueue[tuple[int | None, Any]] = queue.SimpleQueue()
        waiting, running, lost = list(enumerate(requests))[::-1], 0, None
        heard = asked = time.monotonic()
        while running or (waiting and lost is None):
            while waiting and lost is None and running < self.workers:
                _send(*waiting.pop(), answers)
                running += 1
            heartbeat()
            try:
                row, result = answers.get(timeout=min(_POLL, self.timeout / 4))
            except queue.Empty:
                if (now := time.monotonic()) - heard > self.timeout:
                    lost = (
                        f"has not answered for timeout={self.timeout:g} s. Raise that if it is busy"
                    )
                    break
                if patient and now - max(heard, asked) > self.timeout / 4:
                    asked = now
                    _send(None, self._info, answers)
                continue
            running -= row is not None
            if _is_lost(result):
                lost = lost or f"is down, or cannot be reached ({type(result).__name__})"
                continue
            heard = time.monotonic()
            if row is not None:
                yield row, result
        if lost is not None:
            raise ServerError(f"the UM-Bridge server at {self.url} {lost}")


def _send(row: int | None, request: Callable[[], Any], answers: Any) -> None:
    def run() -> None:
        try:
            answers.put((row, request()))
        except Exception as error:
            answers.put((row, error))

    threading.Thread(target=run, daemon=True).start()


def _is_lost(result: Any) -> bool:
    """Tell whether the connection was lost.

    If the model raises instead, the server's answer is not JSON, which gives an `OSError` that is
    also a `ValueError`.
    """
    return isinstance(result, OSError) and not isinstance(result, ValueError)


def _split(values: Array, sizes: Sequence[int]) -> list[list[float]]:
    return [part.tolist() for part in np.split(values, np.cumsum(sizes)[:-1])]
