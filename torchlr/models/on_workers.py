"""Runs of a `Model` that are counted wherever they take place, and are not looked up."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchlr.models.model import Model, Run
from torchlr.models.run_record import RunRecord
from torchlr.watching import note

R = TypeVar("R", tuple[Tensor, Tensor], Run)

_KEPT_ENTRIES = 2**22  # The numbers in the last runs, which are kept for an error to hold.
_WIDEST = 256  # A run of more numbers is not kept, since it would take long to copy and to send.


class OnWorkers:
    """Runs a model with derivatives that has no `max_runs`, no `cache` and no failure to skip.

    An optimiser sends its own functions of the model to the workers, where a run and its gradients
    are one task. Each task returns notes of its runs with its result, and they end in `extend`.

    Attributes:
        calls: the rows that the model got.
    """

    skips = parallel = False

    def __init__(self, record: RunRecord) -> None:
        self.record: RunRecord | None = record
        self._model, self._lock = record._model, threading.Lock()
        self.calls = self._entries = 0
        self._last = deque[Tensor]()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"record": None, "_lock": None, "_entries": 0, "_last": deque()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def extend(self, notes: Iterable[Any]) -> None:
        """Take notes: the number of rows before each call, and the rows with their values after."""
        with self._lock:
            for item in notes:
                if isinstance(item, int):
                    self.calls += item
                    continue
                self._last.append(torch.from_numpy(item))
                self._entries += item.size
                while self._entries > _KEPT_ENTRIES and len(self._last) > 1:
                    self._entries -= self._last.popleft().numel()

    def last_runs(self) -> tuple[Tensor, ...] | None:
        """Their controls, points and values, if any are kept."""
        batches = [batch for batch in self._last if batch.shape[1] == self._last[0].shape[1]]
        m, d = len(self._model.start), len(self._model.grid.shape)
        return torch.cat(batches).tensor_split([m, m + d], 1) if batches else None

    def close(self) -> None:
        self._last.clear()
        self._entries = 0

    def forward(self, controls: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        return self._noted(Model._called, controls, points)

    tolerant = beside = again = forward

    def usable(self, controls: Tensor, points: Tensor) -> Tensor:
        return points

    def differentiated(self, controls: Tensor, points: Tensor) -> Run:
        return self._noted(Model._differentiated, controls, points)

    def with_gradients(self, controls: Tensor, points: Tensor) -> None:
        return None

    def _noted(
        self, call: Callable[[Model, Tensor, Tensor], R], controls: Tensor, points: Tensor
    ) -> R:
        self._note(len(points))
        found = call(self._model, controls, points)
        parts = controls.expand(len(points), -1), points, found[0][:, None], found[1]
        if sum(part.shape[1] for part in parts) <= _WIDEST:
            self._note(torch.cat(parts, 1).detach().numpy())
        return found

    def _note(self, item: Any) -> None:
        if not note(item):  # This is a thread of a solver's own.
            self.extend([item])
