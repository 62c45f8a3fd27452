"""The one record through which an optimiser runs a `Model`."""

import copy
import threading
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, as_real, to_numpy
from torchlr.models.budget import Budget, OutOfRuns
from torchlr.models.cache import Cache
from torchlr.models.calls import own_workers, passing, takes_one_point
from torchlr.models.model import Model, check_model
from torchlr.models.model_runs import Gradients, Tapes, Values, has_server_gradients
from torchlr.models.record import Record
from torchlr.workers import check_executor, in_process, workers_of

# The runs that an optimiser has asked for through the model are forgotten once they fill this many
# bytes. It seldom returns to a control that it has left.
_MEMORY = 2**26
_OVERHEAD = 120  # The bytes that a row takes beside its numbers.


class RunRecord:
    """The runs of a `Model`. Each is counted, kept, and made only once.

    `minimize` gives one to the model of its statement, with its `max_runs`, `cache` and
    `on_failure`, and the optimiser's `executor`. The model's own methods pass through it too. An
    optimiser gets it from `RunRecord.of`.

    `record(controls, points, skip=False)` runs the model for N × m controls, or one, at N × d
    points. It returns N × (1 + q) float64 values: the cost, and then the state. A row that is known
    is not run again. With on_failure="skip", or `skip` for runs that may well fail, that of a
    failed run is NaN. It raises `OutOfBudget` if the new rows are more than `left`, and
    `ModelError` if a run fails that may not, or if none has ever succeeded.

    Args:
        model: the `Model`.
        executor: a `concurrent.futures.Executor` for its runs, or None.

    >>> model = lr.Model(lambda u, p: (u * p).sum(1), [scipy.stats.norm()], start=[0.0])
    >>> record = lr.toolkit.RunRecord.of(model)
    >>> record([[2.0], [2.0]], [[3.0], [3.0]]).tolist(), len(record.data()[0])
    ([[6.0], [6.0]], 1)
    """

    def __init__(self, model: Model, executor: Executor | None = None) -> None:
        check_executor(executor)
        self._model, self._executor = copy.copy(check_model(model)), executor
        self._model._runs = None
        self._start(Budget(), None, skip=False)

    @classmethod
    def of(cls, model: Model, executor: Executor | None = None) -> "RunRecord":
        """Find the record of a model.

        Args:
            model: that of the statement which the optimiser has got.
            executor: for a new record.

        Returns:
            The record that `minimize` gave the model, or else a new one without limits.
        """
        found = getattr(check_model(model)._runs, "record", None)
        return found if isinstance(found, RunRecord) else cls(model, executor)

    def __call__(self, controls: Any, points: Any, *, skip: bool = False) -> Tensor:
        """The values of N runs, as the class describes them."""
        self._forgets = False
        rows = self._rows(*self._checked(controls, points))
        with self._asking():
            values = self._values.at(rows, skip=skip or None)
            if self._values.outputs is None:  # All runs so far have failed.
                if (outputs := self._values.stored_outputs) is None and len(rows):
                    raise self._values.first_failure()
                values = np.full((len(rows), *(outputs or (1,))), np.nan)
        return torch.from_numpy(values)

    @property
    def left(self) -> int:
        """The number of new rows that may still be asked for. One from the cache counts too.

        It may fall by more than a request's rows: a batch that raised is run again in parts, and a
        resumed call that needs a new run is charged for all runs of its earlier try.
        """
        return self._total.left

    def require(self, count: int) -> None:
        """End the call as at `max_runs`, unless so many runs are left.

        Args:
            count: the number of runs without which the optimiser cannot go on.
        """
        if count > self.left:
            raise OutOfRuns(self._total.total, self._total.spent + count)

    @property
    def workers(self) -> int:
        """The number of runs that can go at once."""
        return workers_of(self._executor) if self._executor else own_workers(self._model.function)

    def data(self) -> tuple[Tensor, Tensor, Tensor]:
        """Collect the runs that may be used without asking for them.

        Returns:
            The controls, the points and the values: first of the runs that other calls left in the
            cache, and then of those that were asked for. The values of a failed run are NaN. The
            same call sees the same data each time that it is made, as long as it is resumed from
            its cache.
        """
        with self._lock:
            rows, values = self._values.data()
        controls, points = np.hsplit(rows, [len(self._model.start)])
        return (
            torch.from_numpy(controls.copy()),
            torch.from_numpy(points.copy()),
            torch.from_numpy(values),
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_executor": None, "_cache": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    @classmethod
    def _for_call(
        cls,
        model: Model,
        executor: Executor | None,
        max_runs: int | None,
        cache: Cache | None,
        *,
        skip: bool,
    ) -> "RunRecord":
        found = cls(model, executor)
        found._start(Budget(max_runs), cache, skip=skip)
        return found

    def _start(self, total: Budget, cache: Cache | None, *, skip: bool) -> None:
        model, self._total, self._cache, self._skip = self._model, total, cache, skip
        self._lock, self._forgets, self._closed = threading.RLock(), True, False
        taped = not (model.by_differences or has_server_gradients(model))
        self._tapes = Tapes(model) if taped else None
        single = takes_one_point(model.function)
        function = partial(self._tapes.values) if self._tapes and not single else None
        self._values = Values(model, function, skip=skip, **self._shared)
        self._gradients: Gradients | None = None

    @property
    def _shared(self) -> dict[str, Any]:
        return {"executor": self._executor, "cache": self._cache, "total": self._total}

    def _checked(self, controls: Any, points: Any) -> tuple[Tensor, Tensor]:
        m, d = len(self._model.start), len(self._model.grid.shape)
        controls, points = as_real("controls", controls), as_real("points", points)
        if points.ndim != 2 or points.shape[1] != d:
            raise ValueError(f"points must have shape (N, {d}), got {tuple(points.shape)}")
        if controls.shape not in ((m,), (1, m), (len(points), m)):
            shapes = f"({m},) or ({len(points)}, {m}), got {tuple(controls.shape)}"
            raise ValueError(f"controls must have shape {shapes}")
        return controls, points

    def _rows(self, controls: Tensor, points: Tensor, *weights: Tensor) -> Array:
        parts = [controls.expand(len(points), -1), points, *weights]
        return to_numpy(torch.column_stack([part.detach().cpu() for part in parts]).double())

    @contextmanager
    def _asking(self, *, taped: bool = False) -> Iterator[None]:
        with self._lock:
            for record in self._records():
                entries = record._order + record._values.shape[1]
                forgets = self._forgets or record is not self._values
                if forgets and record.used * (8 * entries + _OVERHEAD) > _MEMORY:
                    record.forget()
            if self._closed and self._executor is not None and not _is_open(self._executor):
                self._executor = None
                for record in self._records():
                    record.dispatcher.executor = None
            if self._tapes is not None:
                self._tapes.recording = taped and in_process(self._executor)
            try:
                yield
            except Exception as error:
                passing(error)
                raise

    def _records(self) -> list[Record]:
        return [self._values] if self._gradients is None else [self._values, self._gradients]

    def _close(self) -> None:
        """Free its memory. A field of the solution that is computed late may still ask for runs."""
        self._closed = True
        for record in self._records():
            record.forget()
        if self._tapes is not None:
            self._tapes.clear()
        if self._cache is not None:
            self._cache.release()


def _is_open(executor: Executor) -> bool:
    try:
        executor.submit(int).result()
    except Exception:
        return False
    return True
