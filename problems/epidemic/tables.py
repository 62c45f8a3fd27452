"""Small tables of numbers, as people and spreadsheets save them."""

import csv
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
# Separators, where None is any space, each with whether a comma is the decimal mark.
_DIALECTS = [
    (None, False),
    ("\t", False),
    (";", True),
    ("\t", True),
    (";", False),
    (",", False),
    (None, True),
]


class _Row(NamedTuple):
    line: int
    labels: list[str]
    """The cells up to the last that is no number."""
    numbers: list[float]


def read_table(folder: Path, name: str, rows: int, columns: int) -> NDArray[np.float64]:
    """The non-negative table in the file `name` of any case, ending in .txt, .csv or .tsv.

    Lines of text before the numbers and labels before each row are skipped. A single column may be
    a row.
    """
    path = _find(folder, name)
    lines = _decode(path.read_bytes()).splitlines()
    tables = []
    faults: list[tuple[tuple[int, int], str]] = []
    for separator, comma in _DIALECTS:
        parsed = (_Row(k, *_cells(line, separator, comma)) for k, line in enumerate(lines, start=1))
        found = [row for row in parsed if row.labels or row.numbers]
        try:
            tables.append(_table(found, rows, columns))
        except ValueError as error:
            widths = [len(row.numbers) for row in found]
            faults.append(((widths.count(columns), sum(widths)), str(error)))
    if not tables:
        # The dialect that reads the most full rows, and then the most numbers, is the likeliest.
        _, message = max(faults, key=lambda fault: fault[0])
        raise ValueError(f"{path}, {message}")
    if any(not np.array_equal(table, tables[0]) for table in tables):
        raise ValueError(f"{path}: its commas may be separators or decimal marks; use points")
    return tables[0]


def _find(folder: Path, name: str) -> Path:
    if not folder.is_dir():
        raise FileNotFoundError(f"data must be a folder, and {folder} is none")
    wanted = [f"{name.lower()}.{ending}" for ending in ("txt", "csv", "tsv")]
    files = sorted(path for path in folder.iterdir() if path.name.lower() in wanted)
    if len(files) != 1:
        problem = f"both {files[0].name} and {files[1].name}" if files else f"no file {name}.txt"
        raise FileNotFoundError(f"{folder} has {problem}")
    return files[0]


def _decode(data: bytes) -> str:
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    return data.decode("utf-8-sig", "replace")  # Another code page can differ only in labels.


def _cells(line: str, separator: str | None, comma: bool) -> tuple[list[str], list[float]]:
    """The labels and the numbers of a line."""
    line = line.partition("#")[0]
    line = line.replace("\N{MINUS SIGN}", "-").replace("\0", "").replace("\x1a", "")
    split = line.split() if separator is None else next(csv.reader([line], delimiter=separator), [])
    cells = [cell.strip().strip('"').strip() for cell in split]
    while cells and not cells[-1]:
        cells.pop()
    numbers: list[float] = []
    while cells and _NUMBER.fullmatch(text := cells[-1].replace(",", ".") if comma else cells[-1]):
        numbers.insert(0, float(text))
        cells.pop()
    return cells, numbers


def _counts(values: list[float]) -> bool:
    """Whether these only number the rows or the columns."""
    return values in (list(range(len(values))), list(range(1, len(values) + 1)))


def _is_heading(row: _Row, last: _Row, columns: int) -> bool:
    """Titles and headers are whatever comes before the rows and does not look like one."""
    labelled_alone = bool(row.labels) and not last.labels
    return len(row.numbers) < columns or _counts(row.numbers) or labelled_alone


def _table(found: list[_Row], rows: int, columns: int) -> NDArray[np.float64]:
    ends_in_column = columns == 1 and found and len(found[-1].numbers) == rows
    if ends_in_column and all(len(row.numbers) < 2 or _counts(row.numbers) for row in found[:-1]):
        rows, columns = 1, rows
    while len(found) > rows and _is_heading(found[0], found[-1], columns):
        found = found[1:]
    one_too_wide = all(len(row.numbers) == columns + 1 for row in found)
    if one_too_wide and _counts([row.numbers[0] for row in found]):
        found = [_Row(line, labels, numbers[1:]) for line, labels, numbers in found]
    for line, labels, numbers in found:
        if len(numbers) != columns:
            after = f" after {labels[-1]!r}" if labels else ""
            raise ValueError(
                f"line {line}: {len(numbers)} numbers{after}, where {columns} are needed"
            )
        if any(map(_NUMBER.fullmatch, labels[1:])):
            raise ValueError(f"line {line}: {labels[-1]!r} is not a number")
        for value in numbers:
            if not 0 <= value < math.inf:
                raise ValueError(f"line {line}: {value:g} is negative or not finite")
    if len(found) != rows:
        line = found[min(rows, len(found) - 1)].line if found else 1
        raise ValueError(f"line {line}: {len(found)} rows of numbers, where {rows} are needed")
    return np.array([row.numbers for row in found]).squeeze()
