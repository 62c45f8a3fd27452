"""Small tables of numbers for age bands, as people, spreadsheets, pandas and R save them.

Each dialect is tried. A line is left out only if it cannot be a row of the table, and readings that
differ are refused, so that no guess is silent.
"""

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchlr.problems.epidemic.cells import Dialect, Row, decode, rows_of

Table = NDArray[np.float64]

_LARGEST_FILE = 100_000  # Bytes. A table takes a few hundred.
_ORDER = "the age bands must go from the youngest upwards"
_OLDEST, _YEARS = 150, range(1900, 2101)
_TOTAL = re.compile(r"\W*(grand |column )?(totals?|sum|summe|all|overall|gesamt|insgesamt)\b", re.I)
_BAND = re.compile(r"[\[(<>]?\s*(\d{1,3})\s*([-–,+]|to\b|and\b|or\b|$)")
# A note that starts with a digit is a damaged number, unless it is a date or names the band.
_NEARLY_NUMBER = re.compile(
    r"\W?(?!(19|20)\d\d[-/ ]|\d\d?[./]\d\d?[./]\d{4}$|\d\d? ?([-–+]|to|and|or))\d"
)


def read_table(folder: Path, name: str, rows: int, columns: int) -> Table:
    """The non-negative table in the file `name` of any case, ending in .txt, .csv or .tsv.

    Titles, headers, labels, notes and a row of totals are skipped. A single column may be a row. It
    is taken to count people, so it may have marks between its thousands.
    """
    path = _find(folder, name)
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"{path} has over {_LARGEST_FILE:,} bytes, too many for its table")
    text = decode(path.read_bytes())
    faults: list[tuple[tuple[int, int], str]] = []
    for candidates in _candidates(text, rows, grouped=columns == 1):
        readings: dict[Dialect, Table] = {}
        for dialect, found in candidates.items():
            widths = [len(row.numbers) for row in found]
            try:
                readings[dialect] = _table(found, rows, columns)
            except ValueError as error:
                faults.append(((sum(w >= columns for w in widths), sum(widths)), str(error)))
        if readings:
            return _unambiguous(path, readings)
    # The dialect that reads the most full rows, and then the most numbers, is the likeliest.
    raise ValueError(f"{path}, {max(faults, key=lambda fault: fault[0])[1]}")


def _candidates(text: str, rows: int, *, grouped: bool) -> Iterator[dict[Dialect, list[Row]]]:
    """The rows under each plausible dialect: first with separators that mean nothing else, and
    then with commas and spaces, which may also stand inside a number or a label."""

    def split_by(separators: str) -> dict[Dialect, list[Row]]:
        dialects = (Dialect(*marks, grouped) for marks in itertools.product(separators, ".,"))
        return {dialect: rows_of(text, dialect) for dialect in dialects}

    def separated(found: list[Row]) -> int:
        return sum(bool(row.numbers and row.cells[1:]) for row in found)

    plain = {dialect: found for dialect, found in split_by("\t;|").items() if separated(found)}
    yield plain
    # Where one of those separates most rows, a comma can only be part of a number.
    yield split_by(" " if any(2 * separated(found) >= rows for found in plain.values()) else ", ")


def _unambiguous(path: Path, readings: dict[Dialect, Table]) -> Table:
    """The table on which all readings agree. For a column of counts, readings are preferred that
    give whole numbers and use the decimal mark that is usual with their separator."""
    tables = list(readings.values())
    if tables[0].ndim == 1:
        usual = [t for d, t in readings.items() if (d.decimal_mark == ",") == (d.separator == ";")]
        tables = [table for table in usual if not (table % 1).any()] or tables
    for other in tables:
        if differing := np.flatnonzero(other != tables[0])[:1].tolist():
            first, second = (table.flat[differing[0]] for table in (tables[0], other))
            raise ValueError(
                f"{path} is ambiguous: a number may be {first:.10g} or {second:.10g}, as its "
                "commas or points may be separators or decimal marks. Save it with a decimal "
                "point, and with no mark between thousands"
            )
    return tables[0]


def _find(folder: Path, name: str) -> Path:
    if not folder.is_dir():
        raise FileNotFoundError(f"data must be a folder, and {folder} is none")
    wanted = [f"{name.lower()}.{ending}" for ending in ("txt", "csv", "tsv")]
    files = sorted(p for p in folder.iterdir() if p.name.lower() in wanted and p.is_file())
    if len(files) != 1:
        problem = f"both {files[0].name} and {files[1].name}" if files else f"no file {name}.txt"
        raise FileNotFoundError(f"{folder} has {problem}")
    return files[0]


def _table(found: list[Row], rows: int, columns: int) -> Table:
    counts = columns == 1
    widths = [len(row.numbers) for row in found if row.numbers]
    if counts and len(widths) < rows <= max(widths, default=0):
        rows, columns = 1, rows
    body = _without_margins(found, rows, columns)
    for header in found[: found.index(body[0])] if body and columns > 1 else []:
        bands = [cell for cell in header.cells if _BAND.match(cell)]
        if len(bands) == columns and _disorder(bands) is not None:
            raise ValueError(f"line {header.line}: {_ORDER}")
    for row in body:
        _check_count(row, body, columns)
    table = np.array([_values(row, body, columns) for row in body])
    if len(body) == rows + 1 > 2 and _is_total(body[-1], table):
        if not np.allclose(table[-1], table[:-1].sum(0), rtol=1e-2):
            raise ValueError(f"line {body[-1].line}: the total is not the sum of the rows above")
        body, table = body[:-1], table[:-1]
    if len(body) != rows:
        line = body[min(rows, len(body) - 1)].line if body else 1
        raise ValueError(f"line {line}: {len(body)} rows of numbers, where {rows} are needed")
    if rows > 2:
        _check_bands(body, table)
    if counts and (table < 1).any():
        line = body[int(np.argmax((table < 1).any(1)))].line
        raise ValueError(f"line {line}: {table.min():g} is less than one person")
    return table.squeeze()


def _without_margins(found: list[Row], rows: int, columns: int) -> list[Row]:
    """Without the titles and headers above the table, and the remarks below."""
    full = [row for row in found if len(row.numbers) >= columns]
    if not full:
        return found[-1:]
    model = full[len(full) // 2 if rows > 1 else -1]

    def is_margin(row: Row) -> bool:
        numbers = list(row.numbers.values())
        band = (
            _BAND.match(row.cells[0]) and _BAND.match(model.cells[0]) and not row.cells[0].isdigit()
        )
        if row is model or (band and len(row.cells) <= len(model.cells) and rows > 1):
            return False
        if columns > 1:
            return 2 * len(numbers) < columns or _are_indices(numbers)
        small = all(number in (0, 1) or number in _YEARS for number in numbers)
        alike = (
            bool(model.label) == bool(row.label) and max(model.numbers.values()) < 100 * _YEARS[-1]
        )
        return not numbers or numbers == [0] or (small and not alike)

    body = list(itertools.dropwhile(is_margin, found))
    while len(body) > rows and is_margin(body[-1]):
        body.pop()
    return body


def _check_count(row: Row, body: list[Row], columns: int) -> None:
    """Check that a row has `columns` numbers, apart from leading row numbers or ages."""
    for place in list(row.numbers)[:-columns]:
        extra = [r.numbers[place] for r in body if place in list(r.numbers)[:-columns]]
        # The last band's age, such as "80+", and the label of the totals are no numbers.
        if not _are_indices(extra) or len(extra) < max(len(body) - 2, min(2, len(body))):
            break
    else:
        if len(row.numbers) >= columns:
            return
    texts = [cell for place, cell in enumerate(row.cells) if cell and place not in row.numbers]
    after = f" after {texts[-1].split()[-1][-40:]!r}" if texts else ""
    raise ValueError(
        f"line {row.line}: {len(row.numbers)} numbers{after}, where {columns} are needed"
    )


def _values(row: Row, body: list[Row], columns: int) -> list[float]:
    """The row's last numbers."""
    places = list(row.numbers)[-columns:]
    usual = sorted(list(other.numbers)[-columns:] for other in body)[len(body) // 2]
    if (places != usual or places[-1] - places[0] >= columns) and not _TOTAL.match(row.label):
        raise ValueError(f"line {row.line}: its numbers are not in the columns of the others")
    if re.search(r"\d[,;]\d{4}|[,;]\d+[,;]", row.label):
        raise ValueError(f"line {row.line}: {row.label!r} is neither a label nor a number")
    note = next(filter(None, row.cells[places[-1] + 1 :]), "")
    numbered = columns == 1 and _are_indices(max(other.numbers.values()) for other in body)
    if _NEARLY_NUMBER.match(note) or (note and numbered):
        raise ValueError(f"line {row.line}: {note!r} is not a number")
    for place in places:
        if not 0 <= row.numbers[place] < math.inf:
            raise ValueError(f"line {row.line}: {row.numbers[place]:g} is negative or not finite")
    return [row.numbers[place] for place in places]


def _check_bands(body: list[Row], table: Table) -> None:
    """Check that the rows are the age bands in order, and that no total replaces a missing one."""
    last_is_largest = table.shape[1] == 1 and len(body) > 3 and table[-1] >= table[:-1].sum()
    if _is_total(body[-1], table) or last_is_largest:
        raise ValueError(
            f"line {body[-1].line} seems to be a total, and only {len(body) - 1} rows stand above "
            "it"
        )
    labels = [row.label or row.cells[-1] * (len(row.cells) - 1 not in row.numbers) for row in body]
    if all(map(_BAND.match, labels)) and (place := _disorder(labels)) is not None:
        raise ValueError(f"line {body[place].line}: {_ORDER}")


def _disorder(labels: list[str]) -> int | None:
    """The place of the first age band that is not older than the one before."""
    ages = [(k, int(band[1])) for k, label in enumerate(labels) if (band := _BAND.match(label))]
    return next((k for (_, before), (k, age) in itertools.pairwise(ages) if age <= before), None)


def _is_total(row: Row, table: Table) -> bool:
    sums = table[:-1].sum(0)
    return bool(_TOTAL.match(row.label) or (sums.any() and np.allclose(table[-1], sums, 1e-6, 0)))


def _are_indices(values: Iterable[float]) -> bool:
    """Whether these may number rows or columns, or be the ages at which bands start."""
    listed = list(values)
    whole = all(0 <= value <= _OLDEST and value % 1 == 0 for value in listed)
    return whole and all(a < b for a, b in itertools.pairwise(listed))
