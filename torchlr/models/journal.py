"""The file of evaluations: an SQLite database, whose layout docs/surrogates.md describes."""

import itertools
import json
import sqlite3
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchlr.errors import warn
from torchlr.writing import atomic_write, check_replaceable

VERSION = 2
_APPLICATION = 0x746C7265  # "tlre", in the header of the file.
_SIGNATURE, _APPLICATION_PLACE = b"SQLite format 3\0", slice(68, 72)
_LAST_GAP = 10_000  # Salvaging a damaged file stops after this many consecutive unreadable rows.
# SQLite's codes for faults of the file system. All others are taken for faults of the contents.
_ACCESS_ERRORS = ("BUSY", "CANTOPEN", "FULL", "IOERR", "LOCKED", "PERM", "PROTOCOL", "READONLY")
_COLUMNS = ("shape", "dtype", "points", "outputs", "checksum")  # Version 1 lacks the last.
_ORIGIN = ("call_number", "attempts")  # Release 0.2 leaves them empty.
_MOST_ATTEMPTS = 16
_DTYPES = (b"<f4", b"<f8", b"<c8", b"<c16")

Batch = tuple[NDArray[np.float64], NDArray[Any]]


class Origin(NamedTuple):
    """The `number` of a batch, that of the `call` which made it, and how often the model got each
    of its points."""

    number: int
    call: int | None = None
    attempts: int = 1


class _Damaged(Exception):
    """The file is not an intact database of evaluations."""


class Journal:
    """Batches of points and their values. A batch is on disk, whole or not at all, once added.

    `inputs` says what a point of `order` numbers is, such as "3 parameters". A file of other inputs
    is refused, and so is one in which the parameters have other `names`.

    Attributes:
        origins: one for each batch that `open` has returned.
    """

    def __init__(
        self, path: Path, inputs: str, order: int, names: Sequence[str] | None = None
    ) -> None:
        self._path = path.absolute()  # A model may change the working directory.
        self._inputs, self._order, self._names = inputs, order, names
        self.origins: list[Origin] = []

    def open(self) -> list[Batch]:
        """The stored batches. The file is made, brought to this version or repaired, as needed."""
        try:
            check_replaceable(self._path)
        except OSError as error:
            raise type(error)(f"cache {self._path} cannot be written: {error}") from None
        try:
            with self._transaction(self._path) as database:
                return self._read(database)
        except _Damaged as error:
            return self._repair(str(error))

    def add(self, points: NDArray[Any], values: NDArray[Any]) -> None:
        with self.writing() as database:
            insert(database, points, values)

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """One transaction on the file, which has been opened."""
        try:
            with self._transaction(self._path) as database:
                yield database
        except _Damaged as error:
            raise OSError(f"cache {self._path} was damaged during the run ({error})") from None

    def _read(self, database: sqlite3.Connection) -> list[Batch]:
        (tables,) = database.execute("SELECT count(*) FROM sqlite_master").fetchone()
        if not (tables or _pragma(database, "application_id")):
            self._create(database)
            return []
        self._check_header(database)
        pages = _pragma(database, "page_count") * _pragma(database, "page_size")
        # In SQLite's WAL mode, which any connection may set, the newest pages are in the log.
        if sum(f.stat().st_size for f in (self._path, self._beside("wal")) if f.exists()) < pages:
            raise _Damaged("its end is missing")
        if _pragma(database, "quick_check") != b"ok":
            raise _Damaged("its pages do not fit together")
        self._check_inputs(database)
        self._check_names(database)
        columns = _columns(database)
        rows = database.execute(f"SELECT rowid, {', '.join(columns)} FROM batches").fetchall()
        batches = [batch for _, *row in rows if (batch := decoded(row, self._order))]
        if len(batches) < len(rows):
            raise _Damaged("a batch does not match its checksum")
        if "checksum" not in columns:
            database.execute("ALTER TABLE batches ADD COLUMN checksum INTEGER")
            sums = [(_checksum(row), number) for number, *row in rows]
            database.executemany("UPDATE batches SET checksum = ? WHERE rowid = ?", sums)
        self.origins = _origins(database)
        # Always write, so that a read-only file is noticed before the first run of the model.
        database.execute(f"PRAGMA user_version = {VERSION}")
        return batches

    def _beside(self, ending: str) -> Path:
        """The name of a file that SQLite keeps beside a database while it is open in WAL mode."""
        return Path(f"{self._path.resolve()}-{ending}")

    def _create(self, database: sqlite3.Connection) -> None:
        database.execute(f"PRAGMA application_id = {_APPLICATION}")
        database.execute(f"PRAGMA user_version = {VERSION}")
        database.execute("CREATE TABLE model (inputs TEXT)")
        database.execute(
            "CREATE TABLE batches (shape TEXT, dtype TEXT, points, outputs, checksum INTEGER)"
        )
        self.origins = _origins(database)
        database.execute("INSERT INTO model VALUES (?)", [self._inputs])
        self._check_names(database)

    def _check_header(self, database: sqlite3.Connection) -> None:
        if _pragma(database, "application_id") != _APPLICATION:
            raise ValueError(f"cache {self._path} is a database, but torchlr did not write it")
        if (version := _pragma(database, "user_version")) > VERSION:
            raise ValueError(
                f"cache {self._path} has format version {version}, and this torchlr reads up to "
                f"{VERSION}: upgrade torchlr"
            )

    def _check_inputs(self, database: sqlite3.Connection) -> None:
        match database.execute("SELECT inputs FROM model").fetchone():
            case (bytes(text),) if (stored := text.decode(errors="replace")) != self._inputs:
                raise ValueError(
                    f"cache {self._path} is of a model of {stored}, and this has {self._inputs}"
                )
            case (bytes(),):
                return
        raise _Damaged("it does not say what its inputs are")

    def _check_names(self, database: sqlite3.Connection) -> None:
        """A file that has none yet takes these."""
        if self._names is None:
            return
        names = json.dumps(self._names)
        stored = database.execute("SELECT inputs FROM model WHERE rowid = 2").fetchone()
        if stored is None:
            database.execute("INSERT INTO model VALUES (?)", [names])
        elif stored[0] != names.encode():
            raise ValueError(
                f"cache {self._path} is of the parameters {bytes(stored[0]).decode()}, and these "
                f"are {names}: restore their names and their order, or use a new file"
            )

    def _repair(self, cause: str) -> list[Batch]:
        """Write the intact batches to a new file, and keep the old one beside it."""
        data, wal = self._path.read_bytes(), self._beside("wal")
        log = wal.read_bytes() if wal.exists() else b""
        found = None
        if data.startswith(_SIGNATURE) and data[_APPLICATION_PLACE] == _APPLICATION.to_bytes(4):
            # Pad a truncated file in two ways. The rows that read the same in both are intact.
            first, second = (self._salvaged(data, log, filling) for filling in (b"\0", b"\1"))
            if first is not None and second is not None:
                intact = (row for k, row in first.items() if second.get(k) == row)
                found = [decoded(row, self._order) for row in intact]
        if found is None:
            raise ValueError(
                f"cache {self._path} is damaged, or is not a file of evaluations ({cause})"
            )
        batches = [batch for batch in found if batch]
        names = (f"{self._path.name}.damaged-{k}" for k in itertools.count(1))
        copy = next(path for path in map(self._path.with_name, names) if not path.exists())
        with atomic_write(copy) as temporary:
            temporary.write_bytes(data)
        if wal.exists():  # SQLite would apply the old file's log to the new one.
            wal.replace(f"{copy}-wal")
            self._beside("shm").unlink(missing_ok=True)
        with atomic_write(self._path) as temporary, self._transaction(temporary) as database:
            self._create(database)
            for batch in batches:
                insert(database, *batch)
            self.origins = _origins(database)
        warn(
            f"cache {self._path} was damaged: {cause}. Its {len(batches)} whole batches, of "
            f"{sum(len(points) for points, _ in batches)} points, are kept, and the model is run "
            f"again at all others. The damaged file is now {copy.name}",
            RuntimeWarning,
        )
        return batches

    def _salvaged(self, data: bytes, log: bytes, filling: bytes) -> dict[int, Any] | None:
        """The readable rows by their numbers, or None if the tables themselves are unreadable."""
        page = max(512, 256 * int.from_bytes(data[16:18], "little"))  # There, 1 means 65,536.
        # A count of zero pages in the header makes SQLite go by the size of the file.
        padded = data[:28] + bytes(4) + data[32:] + filling * (-len(data) % page)
        rows: dict[int, Any] = {}
        with tempfile.TemporaryDirectory(prefix="torchlr-") as folder:
            (file := Path(folder) / "cache").write_bytes(padded)
            if log:
                file.with_name("cache-wal").write_bytes(log)
            try:
                with self._transaction(file, commit=False) as database:
                    self._check_header(database)
                    self._check_inputs(database)
                    self._check_names(database)
                    query = f"SELECT {', '.join(_columns(database))} FROM batches WHERE rowid = ?"
                    number = last = 0
                    while (number := number + 1) <= last + _LAST_GAP:
                        with suppress(sqlite3.DatabaseError, MemoryError):
                            if row := database.execute(query, [number]).fetchone():
                                rows[number], last = row, number
            except _Damaged:
                return None
        return rows

    @contextmanager
    def _transaction(self, file: Path, *, commit: bool = True) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(file, timeout=60, isolation_level=None)) as database:
                database.text_factory = bytes
                database.execute("BEGIN IMMEDIATE")
                yield database
                if commit:
                    database.execute("COMMIT")
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            code = getattr(error, "sqlite_errorname", "").removeprefix("SQLITE_")
            if code.startswith(_ACCESS_ERRORS):
                raise OSError(f"cache {self._path} cannot be written: {error}") from None
            raise _Damaged(str(error)) from None


def _pragma(database: sqlite3.Connection, name: str) -> Any:
    return database.execute(f"PRAGMA {name}").fetchone()[0]


def _columns(database: sqlite3.Connection) -> tuple[str, ...]:
    """The columns of `batches` that are ours. A user may have added others."""
    names = [row[1] for row in database.execute("PRAGMA table_info(batches)")]
    return _COLUMNS if b"checksum" in names else _COLUMNS[:-1]


def _origins(database: sqlite3.Connection) -> list[Origin]:
    """A file that lacks their columns gets them."""
    names = [row[1] for row in database.execute("PRAGMA table_info(batches)")]
    for name in _ORIGIN:
        if name.encode() not in names:
            database.execute(f"ALTER TABLE batches ADD COLUMN {name} INTEGER")
    rows = database.execute(f"SELECT rowid, {', '.join(_ORIGIN)} FROM batches")
    return [origin(*row) for row in rows]


def origin(number: int, call: object, attempts: object) -> Origin:
    """No checksum covers these cells, so they may hold anything."""
    count = attempts if isinstance(attempts, int) and 0 <= attempts <= _MOST_ATTEMPTS else 1
    return Origin(number, call if isinstance(call, int) else None, count)


def insert(
    database: sqlite3.Connection,
    points: NDArray[Any],
    values: NDArray[Any],
    table: str = "batches",
    **more: Any,
) -> None:
    """Add a batch to a table, with values for `more` of its columns."""
    dtype = values.dtype.newbyteorder("<")
    texts = " ".join(map(str, values.shape)), dtype.str
    arrays = points.astype("<f8").tobytes(), values.astype(dtype).tobytes()
    cells = [*texts, *arrays, _checksum([*map(str.encode, texts), *arrays]), *more.values()]
    columns, marks = ", ".join([*_COLUMNS, *more]), ", ".join("?" * len(cells))
    database.execute(f"INSERT INTO {table} ({columns}) VALUES ({marks})", cells)


def decoded(row: Sequence[Any], order: int = -1) -> Batch | None:
    """Decode a row whose points have `order` numbers, or return None if it is damaged.

    Rows of version 1 have no checksum, so only wrong sizes and values that are not finite reveal
    damage.
    """
    try:
        shape, dtype, points, outputs, *checksum = row
        if dtype not in _DTYPES or checksum not in ([], [_checksum(row[:4])]):
            return None
        values = np.frombuffer(outputs, dtype.decode()).reshape([int(n) for n in shape.split()])
        batch = np.frombuffer(points, "<f8").reshape(len(values), order), values
    except (TypeError, ValueError):
        return None
    return batch if checksum or all(np.isfinite(array).all() for array in batch) else None


def _checksum(cells: Sequence[bytes]) -> int:
    return zlib.crc32(b"".join(cells))
