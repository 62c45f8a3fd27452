"""How a result shows itself: as aligned text in a terminal, and as a table in a notebook."""

import html
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

_WIDTH = 100
_SHOWN_ENTRIES = 6  # Of a vector.


class Summary(NamedTuple):
    """A title, rows of cells, and remarks below them."""

    title: str
    rows: Sequence[Sequence[str]]
    remarks: Sequence[str] = ()

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        rows = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in self.rows]
        remarks = [line for remark in self.remarks for line in textwrap.wrap(remark, _WIDTH - 2)]
        return "\n  ".join([self.title, *rows, *remarks])

    def html(self) -> str:
        cell = '<td style="text-align: left">{}</td>'
        rows = ("".join(cell.format(html.escape(text)) for text in row) for row in self.rows)
        table = "".join(f"<tr>{row}</tr>" for row in rows)
        remarks = "".join(f"<p>{html.escape(remark)}</p>" for remark in self.remarks)
        return f"<b>{html.escape(self.title)}</b><table>{table}</table>{remarks}"


class Summarized:
    """A result that prints its `_summary`."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def entries(values: Any, digits: int = 4) -> str:
    """A torch scalar, or the first few entries of an array."""
    flat = values.detach().flatten()
    shown = ", ".join(f"{value:.{digits}g}" for value in flat[:_SHOWN_ENTRIES].tolist())
    return shown + (f", … ({len(flat):,} in all)" if len(flat) > _SHOWN_ENTRIES else "")
