"""A model on a UM-Bridge server."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchlr import checks, limits
from torchlr.errors import ServerError
from torchlr.linalg.arrays import Array, to_numpy
from torchlr.models.simulator import Simulator
from torchlr.models.um_bridge_client import Client, Request


class UMBridge(Simulator):
    """A model on a UM-Bridge server, for `surrogate` or as the function of a `Model`.

    The server's input vectors, one after another, are the parameters, or the controls and then the
    parameters. Its output vectors are joined likewise. In a `Model` the first output is the cost,
    the others are the state, and gradients are the server's if it has them. It needs the extra
    "umbridge".

    Args:
        url, name: of the server, and of the model on it.
        config: the dict that goes with each request. It may hold numpy and torch values.
        workers: the number of requests that are open at once.
        timeout: the seconds for which the server's machine may be out of reach. An answer may take
            any time, as long as its connection stays open.

    Raises:
        ConnectionError: here or in any later run, if the server is down or out of reach, or a
            gateway says so.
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
        if not isinstance(url, str) or not url.startswith(("http://", "https://")):
            raise ValueError(f'url must be an address such as "http://localhost:4242", got {url!r}')
        self.url, self.name = url.rstrip("/"), name
        self.config: dict[str, Any] = _as_json("config", dict(config or {}))
        self.workers = checks.integer("workers", workers, maximum=limits.WORKERS)
        self.timeout = checks.number("timeout", timeout)
        self._client = Client(self.url, self.workers, self.timeout)
        (models,) = self._ask(Request("Info", None, "models"))
        checks.choice(f"model of {self.url}", name, models)
        # A load balancer queues a job for each of these, so they are asked together, and once.
        self._support, self._inputs, self._outputs = self._ask(
            Request("ModelInfo", {"name": name}, "support"),
            self._request("InputSizes", "inputSizes"),
            self._request("OutputSizes", "outputSizes"),
        )
        if not self._support.get("Evaluate"):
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
        return self._with_gradients if self._support.get("Gradient") else None

    def _each(self, *arguments: Any) -> Iterator[tuple[int, Any]]:
        arrays = [np.asarray(to_numpy(a) if isinstance(a, Tensor) else a) for a in arguments]
        self._check_sizes(sum(array.shape[1] for array in arrays[:-1]), arrays[-1].shape[1])
        return self._client.answers([self._run(*point) for point in zip(*arrays, strict=True)])

    def _evaluated(self, *point: Array) -> Any:
        return self._results([self._run(*point)])[0]

    def _run(self, *point: Array) -> Request:
        def read(output: list[Any]) -> Any:
            values = np.concatenate([np.array(vector, dtype=float) for vector in output])
            if len(values) == 1:
                return values[0]
            return (values[0], values[1:]) if len(point) > 1 else values

        return self._request("Evaluate", "output", input=self._vectors(*point))._replace(read=read)

    def _with_gradients(self, controls: Tensor, points: Tensor) -> tuple[Any, Callable[..., Array]]:
        def vjp(weights: Any) -> Array:
            parts = weights if isinstance(weights, tuple) else (weights,)
            columns = np.column_stack(list(map(to_numpy, parts)))
            return self._gradients(to_numpy(controls), to_numpy(points), columns)

        return self(controls, points), vjp

    def _gradients(self, controls: Array, points: Array, weights: Array) -> Array:
        """Sum one request for each pair of an output with non-zero weights and a control input."""
        starts = np.cumsum([0, *self._inputs])
        terms: list[tuple[int, dict[str, Any]]] = [
            (row, {"inWrt": k, "outWrt": output, "sens": sensitivities})
            for row in range(len(controls))
            for output, sensitivities in enumerate(_split(weights[row], self._outputs))
            for k in np.flatnonzero(starts[:-1] < controls.shape[1]).tolist()
            if any(sensitivities)
        ]
        inputs = list(map(self._vectors, controls, points))
        batch = [self._request("Gradient", "output", input=inputs[row], **t) for row, t in terms]
        gradients = np.zeros((len(controls), starts[-1]))
        for (row, term), part in zip(terms, self._results(batch), strict=True):
            k = term["inWrt"]
            gradients[row, starts[k] : starts[k + 1]] += np.array(part, dtype=float)
        return gradients[:, : controls.shape[1]]

    def _vectors(self, *point: Array) -> list[list[float]]:
        return _split(np.concatenate(point, dtype=float), self._inputs)

    def _request(self, endpoint: str, field: str, **arguments: Any) -> Request:
        return Request(endpoint, {"name": self.name, "config": self.config, **arguments}, field)

    def _results(self, batch: Sequence[Request]) -> list[Any]:
        """The results in order. The first failure is raised."""
        results = {}
        for number, result in self._client.answers(batch):
            if isinstance(result, Exception):
                raise result
            results[number] = result
        return [results[number] for number in range(len(batch))]

    def _ask(self, *questions: Request) -> list[Any]:
        try:
            return self._results(questions)
        except RuntimeError as error:
            raise ServerError(f"{self.url} does not describe the model: {error}") from None


def _as_json(name: str, value: Any) -> Any:
    """A copy that holds only what JSON has."""
    if isinstance(value, Tensor | np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {
            _as_json(f"a key of {name}", key): _as_json(f"{name}[{key!r}]", item)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple | range):
        return [_as_json(f"{name}[{k}]", item) for k, item in enumerate(value)]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{name} is {value}, which JSON cannot hold")
    if not isinstance(value, str | int | float | None):
        raise TypeError(
            f"{name} must be a real number, a string, None, or an array, list or dict of those; "
            f"got {type(value).__name__}"
        )
    return value


def _split(values: Array, sizes: Sequence[int]) -> list[list[float]]:
    return [part.tolist() for part in np.split(values, np.cumsum(sizes)[:-1])]
