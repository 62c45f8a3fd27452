"""The record of a function's runs. Each is counted, kept, and made only once."""

import json
import math
import zlib
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchlr.errors import ModelError, ServerError
from torchlr.linalg.arrays import Indices, check_real
from torchlr.models.budget import Budget
from torchlr.models.cache import FAILURES, NAMES, RUNS, Cache, Entry
from torchlr.models.calls import Fault, Outcome, counted, model_error
from torchlr.models.dispatch import Dispatcher, Function
from torchlr.models.outputs import Names, restored
from torchlr.workers import CHUNKS

_BATCH_ENTRIES = 2**22
_LISTED_FAILURES = 10_000


class Stored(NamedTuple):
    """A run in the cache: its values or its fault, and what it takes from the budget."""

    result: NDArray[Any] | Fault
    price: int


def keys_of(rows: NDArray[Any]) -> list[bytes]:
    packed = np.ascontiguousarray(rows)
    keys: list[bytes] = packed.view(f"V{packed.itemsize * packed.shape[1]}")[:, 0].tolist()
    return keys


class Record:
    """Calls `model`, which `name` names, with rows of `order` numbers.

    The budget counts every row that is asked for, also if the cache has it. So a resumed call takes
    the same decisions as an unbroken one.

    Args:
        skip: whether a run that fails has NaN as its values. Otherwise it ends its request.
        names: those of the parameters, for messages.
        allow_complex: whether the values may be complex. The first ones decide if they are.

    Attributes:
        failed: for each run that failed, its place among all and its fault.
        outputs, stored_outputs: the shape of the value at one point, once it is known; and that of
            the values in the cache.
        output_names: those of the outputs, if they have any.
    """

    _kind = RUNS  # That of its entries in the cache.
    _place = "point"
    output_names: Names | None = None
    _price = 1  # The runs of the user's model that a row takes.

    def __init__(
        self,
        name: str,
        model: Function,
        order: int,
        *,
        dtype: Any = float,
        names: Sequence[str] | None = None,
        skip: bool = False,
        executor: Executor | None = None,
        batch_size: int | None = None,
        cache: Cache | None = None,
        total: Budget | None = None,
        allow_complex: bool = False,
    ) -> None:
        self.name, self._names, self._order, self._dtype = name, names, order, np.dtype(dtype)
        self.skip, self.cache, self.total = skip, cache, total or Budget()
        self.dispatcher = Dispatcher(model, executor, cache is not None, allow_complex)
        self._batch_size = batch_size
        self.outputs: tuple[int, ...] | None = None
        self._values: NDArray[Any] = np.zeros((0, 1))
        self._stored: dict[bytes, Stored] = {}
        self.stored_outputs: tuple[int, ...] | None = None
        self._misfits: Fault | None = None  # No run follows one that cannot be kept.
        self._rows: dict[bytes, int] = {}
        self._unfinished: set[int] = set()  # They are paid for, but their request was broken off.
        self.failed: dict[int, Fault] = {}
        self._forgotten_failures: tuple[int, NDArray[Any], tuple[str, ...]]
        self._forgotten_failures = 0, np.zeros((0, order)), ()
        if cache is not None:
            self._load(cache)

    def __getstate__(self) -> dict[str, Any]:
        """A copy may be far from the file."""
        return vars(self) | {"cache": None, "_stored": {}}

    @property
    def used(self) -> int:
        """The number of distinct rows that were asked for."""
        return len(self._rows)

    @property
    def calls(self) -> int:
        """The number of rows that the model got."""
        return self.total.calls

    @property
    def values(self) -> NDArray[Any]:
        """The N × q values of all those rows. They are NaN unless the run has succeeded."""
        self._make_room()
        return self._values[: self.used]

    def known(self) -> NDArray[Any]:
        """All rows that were asked for."""
        flat = self._unpacked(list(self._rows))
        return flat.astype(float if flat.dtype == float else np.int64)

    def data(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """The rows and the values of the cache's data, and then of the other runs that were asked
        for. They are NaN for those that failed."""
        earlier: dict[bytes, Any] = {}
        if cache := self.cache:
            for entry in [*(cache.earlier_failures() if self.skip else ()), *cache.data()]:
                if entry.points.shape[1] == self._order:
                    keys = (key for key in self._keys(entry.points) if key in self._stored)
                    earlier |= {key: self._stored[key].result for key in keys}
        own = np.ones(self.used, bool)
        own[list(self._unfinished)] = False
        own[[self._rows[key] for key in earlier if key in self._rows]] = False
        width = math.prod((self.stored_outputs if self.outputs is None else self.outputs) or ())
        values = np.full((len(earlier) + own.sum(), width), np.nan)
        for row, result in zip(values, earlier.values(), strict=False):
            row[:] = np.nan if isinstance(result, Fault) else result
        values[len(earlier) :] = self.values[own]
        return np.concatenate([self._unpacked(list(earlier)), self.known()[own]]), values

    def failures(self) -> tuple[int, NDArray[Any], tuple[str, ...]]:
        """The number of failed runs, and the rows and the reasons of the first of them."""
        count, rows, reasons = self._forgotten_failures
        if places := sorted(self.failed)[: _LISTED_FAILURES - len(reasons)]:
            rows = np.concatenate([rows, self.known()[places]])
            reasons += tuple(self.failed[place].text for place in places)
        return count + len(self.failed), rows, reasons

    def forget(self) -> None:
        """Free the memory of the runs so far."""
        self._forgotten_failures = self.failures()
        self._rows, self._unfinished, self.failed = {}, set(), {}
        self._values = self._values[:0].copy()

    def at(
        self, rows: NDArray[Any], *, skip: bool | None = None, limit: float = math.inf
    ) -> NDArray[Any]:
        """The N × q values, in double precision. `skip` overrules the record's own, and `limit`
        bounds `used`."""
        skip = self.skip if skip is None else skip
        keys, known = self._keys(rows), self.used
        new = [key for key in dict.fromkeys(keys) if key not in self._rows]
        self._admit(new, limit)
        self._rows.update(zip(new, range(known, known + len(new)), strict=True))
        self._make_room()
        wanted = np.arange(known, self.used)
        places = wanted if len(new) == len(keys) else self._find(keys)
        if self._unfinished:
            wanted = np.union1d(wanted, list(self._unfinished.intersection(places.tolist())))
            wanted = wanted.astype(np.int64)
        self._complete(wanted, rows, places, skip)
        return self._values[places].astype(np.promote_types(self._values.dtype, float), copy=False)

    def first_failure(self) -> ModelError | ServerError:
        """Return the error of the first failed run, for when too many have failed to go on."""
        place, fault = min(self.failed.items())
        reasons = counted(failed.text for failed in self.failed.values())
        text = f"{reasons}. In all {len(self.failed)} of {self.used} runs failed, too many to skip"
        return self._error(fault._replace(text=text), self._points(self.known()[[place]])[0])

    def _admit(self, new: list[bytes], limit: float) -> None:
        """Pay for the rows that were not asked for before."""
        price = self._price * len(new)
        if self._stored:
            if self._kind == RUNS and self.cache and self.cache.replaying:
                self._catch_up(self.cache, new)
            stored = (self._stored[key] for key in new if key in self._stored)
            price += sum(run.price - self._price for run in stored)
        self.total.pay(price)

    def _catch_up(self, cache: Cache, new: list[bytes]) -> None:
        """A resumed call that needs a new run has left the path of its earlier try. The runs of
        that try which it has not asked for still count, and become data."""
        request, asked = f"{self.total.spent} {zlib.crc32(b''.join(new)):x}", set(new)
        for entry in cache.reveal(request, new=not asked <= self._stored.keys()):
            for key in self._keys(self._located(entry)[0]):
                if key not in self._rows and key not in asked and key in self._stored:
                    self.total.spent += self._stored[key].price
                    self._stored[key] = self._stored[key]._replace(price=0)

    def _complete(self, wanted: Indices, rows: NDArray[Any], places: Indices, skip: bool) -> None:
        """Fill the `wanted` places, for a request of these `rows`, which have these `places`."""
        if wanted is not places:
            distinct, first = np.unique(places, return_index=True)
            missing = rows[first[np.searchsorted(distinct, wanted)]]
        else:
            missing = rows
        done = self._recall(wanted, missing)
        try:
            failed = [] if skip or not self.failed else self.failed.keys() & places.tolist()
            if failed:
                point = self._points(rows[places == min(failed)][:1])[0]
                fault: Fault | None = self.failed[min(failed)]
            elif (left := np.flatnonzero(~done)).size:
                points = self._points(missing[left] if done.any() else missing)
                fault = self._run(points, wanted[left], left, done, skip)
                point = points[fault.row if fault else 0]
            else:
                fault = None
        finally:
            if self._unfinished or not done.all():
                self._unfinished.difference_update(wanted[done].tolist())
                self._unfinished.update(wanted[~done].tolist())
        if fault:
            raise self._error(fault, point)

    def _recall(self, places: Indices, rows: NDArray[Any]) -> NDArray[np.bool_]:
        """Take from the cache what it has, and tell which rows those are."""
        if not self._stored:
            return np.zeros(len(places), bool)
        found = [self._stored.get(key) for key in self._keys(rows)]
        good = {}
        for place, stored in zip(places.tolist(), found, strict=True):
            if stored is None:
                continue
            self.dispatcher.singly |= self.skip and stored.price > 1
            if isinstance(stored.result, Fault):
                self.failed[place] = stored.result
            else:
                good[place] = stored.result
        if good:
            self._keep(np.array(list(good)), np.array(list(good.values())))
        return np.array([stored is not None for stored in found], bool)

    def _run(
        self,
        points: NDArray[Any],
        places: Indices,
        marks: Indices,
        done: NDArray[np.bool_],
        skip: bool,
    ) -> Fault | None:
        """Run the model for these places. Each run that finishes sets its mark in `done`."""
        if self._misfits:
            return self._misfits
        attempts = np.full(len(points), self._price)

        def again(rows: Indices) -> None:
            self.total.pay(self._price * len(rows))
            attempts[rows] += self._price

        def take(outcome: Outcome) -> Fault | None:
            self.total.calls += self._price * outcome.calls
            if fault := self._misfit(outcome):
                self._misfits = fault._replace(row=0)
                return fault
            if outcome.names and not self.output_names:
                self.output_names = outcome.names
                if self.cache:
                    self.cache.add(
                        NAMES, points[:1], np.zeros((1, 0)), 0, json.dumps(outcome.names)
                    )
            if len(rows := outcome.rows):
                self._keep(places[rows], outcome.values)
                done[marks[rows]] = True
            failures = [fault for fault in outcome.faults if fault.kind == "run"]
            for fault in failures:
                self.failed[int(places[fault.row])], done[marks[fault.row]] = fault, True
            if self.cache:
                self._write(self.cache, outcome._replace(faults=tuple(failures)), points, attempts)
            return None

        try:
            batches = self._batches(points, skip)
            return self.dispatcher.run(points, batches, take, skip=skip, again=again)
        except KeyboardInterrupt:
            if self.cache:  # Ctrl-C reaches a model's subprocesses too, whose runs then fail.
                self.cache.forget_failures(points[np.isin(places, list(self.failed))])
            raise

    def _batches(self, points: NDArray[Any], skip: bool) -> list[Indices]:
        if self._batch_size is not None:
            return self.dispatcher.batches(len(points), self._batch_size, None)
        entries = self._order + self._values.shape[1]  # The numbers in one point and its value.
        most = max(1, _BATCH_ENTRIES // entries)
        return self.dispatcher.batches(len(points), most, self._chunks(), skip)

    def _chunks(self) -> int:
        return CHUNKS

    def _misfit(self, outcome: Outcome) -> Fault | None:
        if len(outcome.rows) and np.iscomplexobj(outcome.values) and self._is_real():
            text = "returned complex numbers after real ones: give it a complex result everywhere"
            return Fault(int(outcome.rows[0]), text, kind="model")
        if len(outcome.rows) and self.output_names not in (None, outcome.names):
            earlier = [name for name, _ in self.output_names or ()]
            text = f"changed the names, order or sizes of its outputs, which were {earlier}"
            return Fault(int(outcome.rows[0]), text, kind="model")
        needed = self.stored_outputs if self.outputs is None else self.outputs
        if not len(outcome.rows) or needed in (None, outcome.values.shape[1:]):
            return None
        text = (
            f"returned shape {outcome.values.shape}, where its other values need "
            f"{(len(outcome.rows), *(needed or ()))}"
        )
        if self.stored_outputs is not None:
            text += " (a cache holds those of an earlier run: give another model a new file)"
        return Fault(int(outcome.rows[0]), text, kind="model")

    def _is_real(self) -> bool:
        """Whether real values have come, so that complex ones cannot be kept."""
        return self.outputs is not None and not np.iscomplexobj(self._values)

    def _write(
        self, cache: Cache, outcome: Outcome, points: NDArray[Any], attempts: Indices
    ) -> None:
        if len(rows := outcome.rows):
            cache.add(self._kind, points[rows], outcome.values, int(attempts[rows[0]]))
        for row, text, _, _, values in outcome.faults:
            outputs = np.zeros((1, 0)) if values is None else values[None]
            cache.add(FAILURES, points[[row]], outputs, int(attempts[row]), text)
        cache.flush()

    def _keep(self, places: Indices, values: NDArray[Any]) -> None:
        if self.outputs is None:
            self.outputs = values.shape[1:]
            self._values = np.zeros((0, values[0].size), values.dtype)
            self._make_room()
        elif np.iscomplexobj(values) and self._is_real():
            raise ValueError(f"cache holds complex values, but {self.name} has returned real ones")
        self._values[places] = values.reshape(len(values), -1)

    def _make_room(self) -> None:
        if self.used > len(self._values):
            grown = np.full((2 * self.used, self._values.shape[1]), np.nan, self._values.dtype)
            grown[: len(self._values)] = self._values
            self._values = grown

    def _load(self, cache: Cache) -> None:
        """A failure is known to its own call, and to a later one that skips failures."""
        for entry in cache.entries(NAMES):
            with suppress(TypeError, ValueError):
                self.output_names = restored(json.loads(entry.reason))
        earlier = cache.earlier_failures() if self.skip else []
        for entry in [*earlier, *filter(cache.owns, cache.entries(FAILURES))]:
            if entry.points.shape[1] == self._order:
                outputs = entry.values[0] if entry.values.size else None
                self._store(cache, entry, [Fault(0, entry.reason, values=outputs)])
        for entry in cache.entries(self._kind):
            check_real(
                "a value in cache",
                np.iscomplexobj(entry.values) and not self.dispatcher.allow_complex,
            )
            if entry.points.shape[1] == self._order and self.stored_outputs is None:
                self.stored_outputs = entry.values.shape[1:]
            if self._fits(entry):
                self._store(cache, entry, entry.values)

    def _fits(self, entry: Entry) -> bool:
        shapes = entry.points.shape[1], entry.values.shape[1:]
        return shapes == (self._order, self.stored_outputs)

    def _store(self, cache: Cache, entry: Entry, results: Any) -> None:
        rows, usable = self._located(entry)
        price = entry.origin.attempts if cache.owns(entry) else self._price
        for key, result, wanted in zip(self._keys(rows), results, usable.tolist(), strict=True):
            if wanted:
                self._stored[key] = Stored(result, price)

    def _error(self, fault: Fault, point: NDArray[Any]) -> ModelError | ServerError:
        note = ". The evaluations so far are in the cache" if self.cache else ""
        return model_error(self.name, fault, self._place, point, note, self._names)

    def _keys(self, rows: NDArray[Any]) -> list[bytes]:
        return keys_of(np.asarray(rows, self._dtype))

    def _unpacked(self, keys: Sequence[bytes]) -> NDArray[Any]:
        return np.frombuffer(b"".join(keys), self._dtype).reshape(-1, self._order)

    def _find(self, keys: Sequence[bytes]) -> Indices:
        return np.fromiter(map(self._rows.__getitem__, keys), np.int64, len(keys))

    def _points(self, rows: NDArray[Any]) -> NDArray[Any]:
        """What the model gets for these rows."""
        return np.asarray(rows, float)

    def _located(self, entry: Entry) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        """The rows for the points of an entry, and whether each point has one."""
        return entry.points, np.ones(len(entry.points), bool)
