"""The file of evaluations: an SQLite database, whose layout docs/surrogates.md describes."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

VERSION = 1
_APPLICATION = 0x746C7265  # "tlre", in the header of the file.


class Journal:
    """Batches of points and their values. A batch is on disk, whole or not at all, once added.

    `inputs` says what a point is, such as "3 parameters". A file of other inputs is refused.
    """

    def __init__(self, path: Path, inputs: str) -> None:
        self._path = path
        with self._transaction() as database:
            (application,) = database.execute("PRAGMA application_id").fetchone()
            (version,) = database.execute("PRAGMA user_version").fetchone()
            (tables,) = database.execute("SELECT count(*) FROM sqlite_master").fetchone()
            if not (application or tables):
                database.execute(f"PRAGMA application_id = {_APPLICATION}")
                database.execute("CREATE TABLE model (inputs TEXT)")
                database.execute("CREATE TABLE batches (shape TEXT, dtype TEXT, points, outputs)")
                database.execute("INSERT INTO model VALUES (?)", [inputs])
            elif application != _APPLICATION:
                raise ValueError(f"cache {path} is a database, but torchlr did not write it")
            elif version > VERSION:
                raise ValueError(
                    f"cache {path} has format version {version}, and this torchlr reads up to "
                    f"{VERSION}: upgrade torchlr"
                )
            (stored,) = database.execute("SELECT inputs FROM model").fetchone()
            if stored != inputs:
                raise ValueError(f"cache {path} is of a model of {stored}, and this has {inputs}")
            # Always a write, so that a file which takes none is known before the first run.
            database.execute(f"PRAGMA user_version = {VERSION}")

    def read(self) -> Iterator[tuple[NDArray[np.float64], NDArray[Any]]]:
        with self._transaction() as database:
            for shape, dtype, points, outputs in database.execute("SELECT * FROM batches"):
                values = np.frombuffer(outputs, dtype).reshape([int(n) for n in shape.split()])
                yield np.frombuffer(points, "<f8").reshape(len(values), -1), values

    def add(self, points: NDArray[Any], values: NDArray[Any]) -> None:
        dtype = values.dtype.newbyteorder("<")
        shape = " ".join(map(str, values.shape))
        row = shape, dtype.str, points.astype("<f8").tobytes(), values.astype(dtype).tobytes()
        with self._transaction() as database:
            database.execute("INSERT INTO batches VALUES (?, ?, ?, ?)", row)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self._path, timeout=60, isolation_level=None)) as database:
                database.execute("BEGIN IMMEDIATE")
                yield database
                database.execute("COMMIT")
        except sqlite3.OperationalError as error:
            raise OSError(f"cache {self._path} cannot be written: {error}") from None
        except sqlite3.DatabaseError as error:
            raise ValueError(
                f"cache {self._path} is damaged, or is not a file of evaluations ({error})"
            ) from None
