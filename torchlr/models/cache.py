"""One call's view of a file of runs: which runs are its own, and which it may use as data.

The same call has to see the same data each time, so that it asks for the same runs and finds them
in the file. So the file lists its calls, each with the last batch that it saw at its start, and
with the requests at which it came to see more.
"""

import json
import os
import sqlite3
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchlr.models.journal import Journal, Origin, decoded, insert, origin

RUNS, FAILURES, GRADIENTS, REPEATS, NAMES = "run", "failure", "gradient", "repeat", "names"

_START = "start"
_TABLES = (
    "calls (fingerprint TEXT, finished INTEGER, seen TEXT)",
    "extras (shape TEXT, dtype TEXT, points, outputs, checksum INTEGER, call_number INTEGER, "
    "attempts INTEGER, kind TEXT, reason TEXT)",
)


class Entry(NamedTuple):
    """Points and their values. Those of a failure are its outputs, if any, and it has a reason."""

    points: NDArray[Any]
    values: NDArray[Any]
    origin: Origin
    reason: str = ""


class Cache:
    """The file at `path`, for a model whose `inputs` are `order` numbers, with these `names`.

    Args:
        call: a fingerprint. An earlier call that had it is resumed, unless that was broken off and
            others have followed. A call without one uses only the runs that it asks for.
        midway: whether it starts from a checkpoint if it resumes no call. No other resumes it then.

    Attributes:
        number, resumed: the call's number in the file, and whether it had that before.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        inputs: str,
        order: int,
        names: Sequence[str] | None = None,
        call: str | None = None,
        *,
        midway: bool = False,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"cache must be a file name, got {type(path).__name__}")
        self._journal = journal = Journal(Path(path), inputs, order, names)
        pairs = zip(journal.open(), journal.origins, strict=True)
        self._entries = {RUNS: [Entry(*batch, source) for batch, source in pairs]}
        self._last = max((source.number for source in journal.origins), default=0)
        self._unwritten: list[tuple[str, Entry]] = []
        self._seen: dict[str, int] = {_START: self._last}
        self._fingerprints: dict[int, str] = {}
        self.call = call
        self.number: int | None = None
        self.resumed = False
        if call is not None:
            with journal.writing() as database:
                self._enter(database, call, midway)
                self._read_extras(database)
        self._visible = self._seen[_START]

    def entries(self, kind: str) -> list[Entry]:
        """What the file had when it was opened."""
        return self._entries.get(kind, [])

    def owns(self, entry: Entry) -> bool:
        return self.number is not None and entry.origin.call == self.number

    def fingerprint_of(self, entry: Entry) -> str:
        return self._fingerprints.get(entry.origin.call or 0, "")

    def data(self) -> list[Entry]:
        """The runs that the call may use by now without asking for them."""
        return [entry for entry in self.entries(RUNS) if entry.origin.number <= self._visible]

    def earlier_failures(self) -> list[Entry]:
        """Those of the calls before this one."""
        return [e for e in self.entries(FAILURES) if (e.origin.call or 0) < (self.number or 0)]

    @property
    def replaying(self) -> bool:
        """Whether the file has runs that are not data yet."""
        return self._visible < self._last

    def reveal(self, request: str, *, new: bool) -> list[Entry]:
        """Make all runs data if a request needs `new` ones, or as many as when it once did.

        Returns those of the call's own that this adds.
        """
        if new and self._seen.get(request, 0) < self._last:
            self._seen[request] = self._last
            self._update("seen", json.dumps(self._seen))
        before, self._visible = self._visible, max(self._visible, self._seen.get(request, 0))
        if before == self._visible:
            return []
        return [e for e in self.data() if e.origin.number > before and self.owns(e)]

    def add(
        self, kind: str, points: NDArray[Any], values: NDArray[Any], attempts: int, reason: str = ""
    ) -> None:
        """Note an entry, for `flush` to write."""
        if kind == RUNS or self.number is not None:
            source = Origin(0, self.number, attempts)
            self._unwritten.append((kind, Entry(points, values, source, reason)))

    def flush(self) -> None:
        if not self._unwritten:
            return
        with self._journal.writing() as database:
            for kind, (points, values, source, reason) in self._unwritten:
                more: dict[str, Any] = {"call_number": source.call, "attempts": source.attempts}
                if kind != RUNS:
                    more |= {"table": "extras", "kind": kind, "reason": reason}
                insert(database, points, values, **more)
        self._unwritten = []

    def finish(self) -> None:
        self._update("finished", 1)

    def forget_failures(self, points: NDArray[Any] | None = None) -> None:
        """Have the next call try them again: those at these points, or else all."""
        if self.number is None:
            return
        query = f"DELETE FROM extras WHERE kind = '{FAILURES}'"
        with self._journal.writing() as database:
            if points is None:
                database.execute(query)
            else:
                cells = [[point.astype("<f8").tobytes()] for point in points]
                database.executemany(f"{query} AND points = ?", cells)

    def release(self) -> None:
        """Free the memory of the entries."""
        self._entries, self._visible = {}, self._last

    def _update(self, column: str, value: object) -> None:
        if self.number is not None:
            with self._journal.writing() as database:
                query = f"UPDATE calls SET {column} = ? WHERE rowid = ?"
                database.execute(query, [value, self.number])

    def _enter(self, database: sqlite3.Connection, call: str, midway: bool) -> None:
        for table in _TABLES:
            database.execute(f"CREATE TABLE IF NOT EXISTS {table}")
        query = "SELECT rowid, CAST(fingerprint AS TEXT), finished, seen FROM calls ORDER BY rowid"
        calls = database.execute(query).fetchall()
        self._fingerprints = {row[0]: (row[1] or b"").decode(errors="replace") for row in calls}
        same = [row for row in calls if self._fingerprints[row[0]] == call]
        if same and (same[-1][2] or same[-1] is calls[-1]) and (seen := _parsed(same[-1][3])):
            self.number, self.resumed, self._seen = same[-1][0], True, seen
            return
        cells = [f"{call} midway" if midway else call, json.dumps(self._seen)]
        query = "INSERT INTO calls (fingerprint, finished, seen) VALUES (?, 0, ?)"
        self.number = database.execute(query, cells).lastrowid

    def _read_extras(self, database: sqlite3.Connection) -> None:
        """One that is damaged is left out, and so computed again."""
        query = (
            "SELECT CAST(reason AS TEXT), rowid, call_number, attempts, shape, dtype, points, "
            "outputs, checksum FROM extras WHERE kind = ? ORDER BY rowid"
        )
        for kind in (FAILURES, GRADIENTS, REPEATS, NAMES):
            self._entries[kind] = [
                Entry(*batch, origin(*row[:3]), (reason or b"").decode(errors="replace"))
                for reason, *row in database.execute(query, [kind])
                if (batch := decoded(row[3:])) and np.ndim(batch[1])
            ]


def _parsed(text: Any) -> dict[str, int] | None:
    with suppress(TypeError, ValueError, AttributeError):
        seen = {request: int(number) for request, number in json.loads(text).items()}
        return seen if _START in seen else None
    return None
