"""The cells of a text file, and the numbers in them, in each way that it may have been saved."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

_PLAIN = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
_SPACES = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_APOSTROPHES = "'\N{RIGHT SINGLE QUOTATION MARK}"
_WIDE = {0xFEE0 + code: code for code in range(33, 127)}  # The full-width forms of ASCII.


class Dialect(NamedTuple):
    """A `separator` of " " stands for any white space. Only if `grouped` may numbers have marks
    between their thousands."""

    separator: str
    decimal_mark: str
    grouped: bool

    def number(self, cell: str) -> float | None:
        other = "," if self.decimal_mark == "." else "."
        if self.grouped:
            marks, fraction = other + _SPACES + _APOSTROPHES, re.escape(self.decimal_mark)
            groups = rf"[-+]?[1-9]\d?\d?([{marks}])\d{{3}}(\1\d{{3}})*({fraction}\d*)?"
            if match := re.fullmatch(groups, cell):
                cell = cell.replace(match[1], "")
        text = cell.replace(self.decimal_mark, ".")
        return float(text) if other not in cell and _PLAIN.fullmatch(text) else None


class Row(NamedTuple):
    line: int
    cells: list[str]
    numbers: dict[int, float]
    """The numbers in the row, keyed by the index of their cell."""

    @property
    def label(self) -> str:
        """The first cell of text before the last number, or of a row without numbers."""
        before = self.cells[: max(self.numbers, default=len(self.cells))]
        return next((c for k, c in enumerate(before) if c and k not in self.numbers), "")


def decode(data: bytes) -> str:
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")  # Another code page can differ only in labels.


def rows_of(text: str, dialect: Dialect) -> list[Row]:
    """Parse the text into rows, leaving out comments and empty rows."""
    text = text.translate(_WIDE).rstrip("\0\x1a\r\n").replace("\N{MINUS SIGN}", "-")
    text = re.sub("[\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}]", "", text)
    found = []
    for line, split in _records(re.split(r"\r\r?\n|\r|\n", text), dialect.separator):
        cells = [cell.strip().strip('"').strip() for cell in split]
        while cells and not cells[-1]:
            cells.pop()
        numbers = {k: x for k, cell in enumerate(cells) if (x := dialect.number(cell)) is not None}
        if dialect.separator == " ":
            # White space also splits labels, such as "0 to 19". So only the numbers at the end of a
            # row count as data.
            quoted_note = len(cells) - 1 not in numbers and split and split[-1].endswith('"')
            end = len(cells) - bool(quoted_note)
            start = 1 + max((k for k in range(end) if k not in numbers), default=-1)
            numbers = {k - start + 1: numbers[k] for k in range(start, end)}
            cells = [" ".join(cells[:start]), *cells[start:]] if cells else []
        if cells:
            found.append(Row(line, cells, numbers))
    return found


def _records(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each record's line number and cells. A quoted cell may span several lines."""
    start = 0
    while start < len(lines):
        record, end = lines[start], start + 1
        if re.search(rf'(^|{re.escape(separator)})"[^"]*$', record) and record.count('"') % 2:
            closing = next((k for k in range(end, len(lines)) if lines[k].count('"') % 2), start)
            record, end = " ".join(lines[start : closing + 1]), closing + 1
        record = re.sub(r'^((?:[^"#]|"[^"]*")*)#.*', r"\1", record)
        if separator == " ":
            yield start + 1, re.findall(r'"[^"]*"|[^ \t]+', record)
        else:
            yield start + 1, next(csv.reader([record], delimiter=separator, skipinitialspace=True))
        start = end
