"""The records of a `Model`'s values and of its gradients. A row has a control, and then a point."""

import threading
from collections import OrderedDict
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlr.errors import ModelError, ServerError
from torchlr.linalg.arrays import Array, Indices, to_numpy
from torchlr.models.cache import GRADIENTS, REPEATS
from torchlr.models.calls import Fault, own_workers
from torchlr.models.dispatch import Function
from torchlr.models.model import Model, Run, checked_result
from torchlr.models.record import Record, keys_of
from torchlr.models.simulator import Simulator
from torchlr.workers import CHUNKS, in_process, workers_of

_TAPED_ROWS = 4096  # The last so many runs keep what their derivatives need, which may be much.
_UNDEFINED = np.finfo(float).max  # Stands for a slope that is not finite, which fails no run.


class Values(Record):
    """The cost and then the state, for each row."""

    def __init__(self, model: Model, function: Function | None = None, **options: Any) -> None:
        self._controls = len(model.start)
        order, function = self._controls + len(model.grid.shape), function or _of_rows(model)
        super().__init__("the model", function, order, names=model.grid.names, **options)

    def _chunks(self) -> int:
        workers = workers_of(self.dispatcher.executor)
        return workers if self.dispatcher.quick else max(CHUNKS, workers)

    def _error(self, fault: Fault, point: NDArray[Any]) -> ModelError | ServerError:
        control, point = np.split(point[: self._order], [self._controls])
        if fault.kind == "run":
            fault = fault._replace(text=f"{fault.text}, for the control {_shown(control)}")
        return super()._error(fault, point[: self._parameters])

    @property
    def _parameters(self) -> int:
        return self._order - self._controls


class Repeats(Values):
    """Runs that are made again on purpose, in one batch, to see if their results change."""

    _kind = REPEATS


class Tapes:
    """A model with derivatives, which remembers its last runs so that their gradients take no more.

    A run in another process leaves nothing here.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._lock = model, threading.Lock()
        self._tapes: OrderedDict[bytes, tuple[Run, int]] = OrderedDict()
        self.recording = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Tapes, (self._model,)

    @property
    def function(self) -> Any:
        return self._model.function

    def clear(self) -> None:
        self._tapes.clear()

    def values(self, rows: Tensor) -> Tensor:
        if not self.recording:
            return self._model._of_rows(rows)
        run = self._run(rows)
        return torch.column_stack([run.costs, run.states])

    def owners(self, rows: Array) -> Indices:
        """For each row a number that tells its tape, or 0 if it has none."""
        found = (self._tapes.get(key) for key in keys_of(rows))
        return np.array([id(tape[0]) if tape else 0 for tape in found], np.int64)

    def gradients(self, rows: Tensor) -> Tensor:
        """Each row goes on with weights of the cost and the state. Its result is the cost, and the
        gradient of their weighted sum. Either all rows are on one tape, or all are run."""
        inputs, weights = rows.tensor_split([_order(self._model)], 1)
        tapes = [self._tapes.get(key) for key in keys_of(inputs.numpy())] if self.recording else []
        if tapes and tapes[0] and all(tape and tape[0] is tapes[0][0] for tape in tapes):
            run, places = tapes[0][0], np.array([tape[1] for tape in tapes if tape])
        else:
            run, places = self._run(inputs), np.arange(len(rows))
        gradients, left = rows.new_empty(len(rows), len(self._model.start)), np.arange(len(rows))
        while len(left):  # A run may be wanted with several weights.
            own = left[np.unique(places[left], return_index=True)[1]]
            spread = weights.new_zeros(len(run.costs), weights.shape[1])
            spread[places[own]] = weights[own]
            found = run.vjp(spread[:, 0].contiguous(), spread[:, 1:].contiguous())
            gradients[own], left = found[places[own]], np.setdiff1d(left, own)
        gradients = gradients.where(gradients.isfinite(), _UNDEFINED)
        return torch.column_stack([run.costs[places], gradients])

    def _run(self, rows: Tensor) -> Run:
        keys = keys_of(rows.numpy())
        run = self._model._differentiated(*rows.tensor_split([len(self._model.start)], 1))
        with self._lock:
            for place, key in enumerate(keys):
                self._tapes[key] = run, place
                self._tapes.move_to_end(key)
            while len(self._tapes) > max(_TAPED_ROWS, len(keys)):
                self._tapes.popitem(last=False)
        return run


class Gradients(Values):
    """The results of `Tapes.gradients`. Those that need no run of the model are free."""

    _kind = GRADIENTS

    def __init__(self, model: Model, tapes: Tapes | None, outputs: int, **options: Any) -> None:
        self._tapes, self._inputs = tapes, _order(model)
        self._controls, self._workers = len(model.start), own_workers(model.function)
        function = partial(_from_server, model) if tapes is None else partial(tapes.gradients)
        order = self._inputs + outputs
        Record.__init__(self, "the model", function, order, names=model.grid.names, **options)

    def of(self, rows: Array) -> Array:
        """Slopes that are not finite are NaN."""
        free = np.full(len(rows), self._tapes is None)
        if self._tapes is not None and in_process(self.dispatcher.executor):
            free = self._tapes.owners(rows[:, : self._inputs]) != 0
        found = np.empty((len(rows), 1 + self._controls))
        for price, part in ((0, free), (1, ~free)):
            if part.any():
                self._price = price
                if self._tapes is not None:
                    self._tapes.recording = not price
                found[part] = self.at(rows[part])
        return np.where(found == _UNDEFINED, np.nan, found)

    def _batches(self, points: NDArray[Any], skip: bool) -> list[Indices]:
        if self._tapes is None:  # Enough requests at once for a server's workers.
            return self.dispatcher.batches(len(points), 4 * self._workers, None)
        if self._price:
            return super()._batches(points, skip)
        owners = self._tapes.owners(points[:, : self._inputs])
        return [np.flatnonzero(owners == owner) for owner in dict.fromkeys(owners.tolist())]

    @property
    def _parameters(self) -> int:
        return self._inputs - self._controls


def _of_rows(model: Model) -> Function:
    """The model as a function of rows, which gives the cost and then the state."""
    if isinstance(model.function, Simulator) and not model.function.batched:
        return _OneByOne(model.function, len(model.start))
    return partial(model._of_rows)


def has_server_gradients(model: Model) -> bool:
    """Whether its gradients are a simulator's own, which need no run before them."""
    function = model.function
    return isinstance(function, Simulator) and model._adjoint == function._adjoint()


def _shown(control: NDArray[Any]) -> str:
    entries = [f"{entry:.6g}" for entry in control[:8].tolist()]
    return f"({', '.join(entries + ['…'] * (len(control) > 8))})"


class _OneByOne(Simulator):
    def __init__(self, simulator: Simulator, controls: int) -> None:
        super().__init__(simulator, batched=False)
        self._simulator, self._controls = simulator, controls
        self.workers = own_workers(simulator)

    def _each(self, *arguments: Any) -> Iterator[tuple[int, Any]]:
        for row, result in self._simulator._each(*np.hsplit(arguments[0], [self._controls])):
            try:
                joined = result if isinstance(result, Exception) else _joined(result)
            except (TypeError, ValueError) as error:
                joined = error
            yield row, joined


def _joined(result: Any) -> Any:
    """The cost and the state of one run, as a vector."""
    if isinstance(result, float):
        return np.array([result], float)
    if isinstance(result, tuple) and len(result) == 2 and isinstance(result[0], float):
        state = np.asarray(result[1]) if isinstance(result[1], float | list) else result[1]
        if isinstance(state, np.ndarray) and state.dtype == float and state.ndim <= 1:
            return np.concatenate([[result[0]], state.ravel()])
    if result is None:
        return None
    batch = Simulator(lambda *_: result, batched=False)(np.zeros((1, 1)), np.zeros((1, 1)))
    return to_numpy(torch.column_stack(checked_result(batch, 1))[0])


def _from_server(model: Model, rows: Tensor) -> Tensor:
    parts = np.hsplit(rows.numpy(), [len(model.start), _order(model)])
    assert isinstance(model.function, Simulator)
    gradients = torch.from_numpy(model.function._gradients(*parts))
    return torch.column_stack([0 * rows[:, 0], gradients])


def _order(model: Model) -> int:
    return len(model.start) + len(model.grid.shape)
