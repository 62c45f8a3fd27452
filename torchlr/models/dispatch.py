"""How a request reaches a model: in which batches, on which workers, and what follows a fault."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchlr.linalg.arrays import Indices
from torchlr.models.calls import (
    Fault,
    Outcome,
    call_model,
    model_error,
    one_by_one,
    own_workers,
    takes_one_point,
)
from torchlr.models.simulator import Simulator
from torchlr.watching import heartbeat
from torchlr.workers import CHUNKS, Shared

Function = Callable[[torch.Tensor], Any]

_FEW = 256  # So many runs may each be a task, whatever they cost.
_PARTS = 32  # Those of a batch that raised. With fewer, each of its rows is run more often.
# A simulator with workers finishes its batch after a failed run, so that has few runs for each.
_ROUNDS = 4
_QUICK = 2e-3  # Seconds. A shorter call costs less than its task, or than writing its result.


class Dispatcher:
    """Calls a model on an executor, or here.

    Args:
        patient: whether results are worth waiting for after Ctrl-C, as they go to a file.
        allow_complex: whether the model may return complex numbers.

    Attributes:
        quick: whether the calls of the last request took hardly any time.
        singly: whether a few runs are a batch each, since a batch has raised and lost its runs.
    """

    def __init__(
        self,
        model: Function,
        executor: Executor | None,
        patient: bool = False,
        allow_complex: bool = False,
    ) -> None:
        self.allow_complex = allow_complex
        self.model, self.executor, self.patient = model, executor, patient
        self.quick = self.singly = False
        self._shared: dict[bool, Shared] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"executor": None, "_shared": {}}

    def batches(
        self, count: int, most: int, chunks: int | None, skip: bool = False
    ) -> list[Indices]:
        """Cut a request into batches of `most` rows at most, and into `chunks` for workers or for a
        file. With None, the caller has chosen their size."""
        single = takes_one_point(self.model)
        if chunks is None:
            size = most
        elif single and self.executor is None:  # Its runs are handed over as they finish.
            workers = own_workers(self.model)
            size = most if skip or workers == 1 else _ROUNDS * workers
        elif single:
            size = math.ceil(count / _FEW) if self.quick or count > _FEW**2 // 16 else 1
        elif self.singly and count <= _FEW:
            size = 1
        else:
            size = math.ceil(count / chunks) if self.executor or self.patient else most
        size = min(size, most)
        return [np.arange(start, min(start + size, count)) for start in range(0, count, size)]

    def run(
        self,
        points: NDArray[Any],
        batches: Sequence[Indices],
        take: Callable[[Outcome], Fault | None],
        *,
        skip: bool = False,
        again: Callable[[Indices], None] = lambda rows: None,
    ) -> Fault | None:
        """Give `take` each outcome, and return the first fault that ends the request.

        A batch that raises is run again in parts, until the failing point is found or, with `skip`,
        all are. `again` is told of its rows first. `take` may find a fault of its own.
        """
        waiting, fatal = list(batches), list[Fault]()
        raised, done, seconds = list[Indices](), set[int](), list[float]()
        single, workers = takes_one_point(self.model), own_workers(self.model)

        def taken(k: int, outcome: Outcome) -> bool:
            outcome = outcome.at(waiting[k])
            if fault := take(outcome) or outcome.fatal(skip=skip):
                fatal.append(fault)
            if outcome.faults and outcome.faults[0].kind == "batch":
                raised.append(waiting[k])
            done.add(k)
            seconds.append(outcome.seconds * (workers / max(outcome.calls, 1) if single else 1))
            return not fatal and (skip or not raised)

        while waiting and not fatal:
            whole = len(waiting[0]) == len(points)
            self._round([points] if whole else [points[rows] for rows in waiting], taken, skip)
            raised.sort(key=min)
            for rows in raised if not fatal else ():
                again(rows)
            self.singly |= skip and bool(raised)
            parts = [p for rows in raised for p in np.array_split(rows, min(len(rows), _PARTS))]
            waiting[:] = parts + [rows for k, rows in enumerate(waiting) if k not in done]
            raised.clear()
            done.clear()
        self.quick = sum(seconds) < _QUICK * len(seconds)
        return min(fatal, key=lambda fault: fault.row, default=None)

    def _round(
        self, tasks: list[NDArray[Any]], take: Callable[[int, Outcome], bool], skip: bool
    ) -> None:
        if self.executor is not None:
            if skip not in self._shared:
                call = partial(call_model, self.model, skip=skip, allow_complex=self.allow_complex)
                self._shared[skip] = Shared(call)
            self._shared[skip].run(self.executor, tasks, take, patient=self.patient)
            return
        for k, points in enumerate(tasks):
            heartbeat()
            goes_on = True
            for outcome in self._outcomes(points, skip):
                try:
                    goes_on &= take(k, outcome)
                except KeyboardInterrupt:
                    take(k, outcome)
                    raise
            if not goes_on:
                return

    def _outcomes(self, points: NDArray[Any], skip: bool) -> Iterator[Outcome]:
        if not (isinstance(self.model, Simulator) and takes_one_point(self.model)):
            yield call_model(self.model, points, allow_complex=self.allow_complex)
            return
        size = math.ceil(len(points) / (_FEW if self.patient else CHUNKS)) if self.quick else 1
        for outcome in one_by_one(self.model, points, size, skip, self.allow_complex):
            yield outcome
            if own_workers(self.model) == 1:
                heartbeat()


def run_at(model: Function, points: Any, executor: Executor | None = None) -> torch.Tensor:
    """Run a batched function.

    Args:
        model: maps N × d points to N values, or to N × q.
        points: N × d values of the parameters.
        executor: a `concurrent.futures.Executor` for the calls, or None.

    Returns:
        Its values, as a torch array.

    Raises:
        ModelError: if it raises, or returns NaN or a wrong shape.
    """
    points, outcomes = np.asarray(points), list[Outcome]()
    count = min(len(points), CHUNKS if executor else 1 + len(points) // 1024)
    batches = np.array_split(np.arange(len(points)), count)
    if fault := Dispatcher(model, executor).run(points, batches, outcomes.append):
        raise model_error("the model", fault, "point", points[fault.row])
    if len(outcomes) == 1 and not takes_one_point(model):
        return torch.from_numpy(outcomes[0].values)
    outcomes = [outcome for outcome in outcomes if len(outcome.rows)]
    order = np.concatenate([outcome.rows for outcome in outcomes]).argsort(kind="stable")
    return torch.from_numpy(np.concatenate([outcome.values for outcome in outcomes])[order])
