"""Tables on the terminal."""

import io
import shutil
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def format_table(header: Sequence[str], rows: Iterable[Sequence[str]], *, text: int = 1) -> str:
    """The first `text` columns are aligned left, and the others, numbers, right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for k, name in enumerate(header):
        table.add_column(name, justify="left" if k < text else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    # In a file or a pipe, a row stays on one line.
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 240
    output = io.StringIO()
    Console(file=output, width=width, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in output.getvalue().splitlines())


def show(name: str, value: Any) -> str:
    """A figure as a reader wants it."""
    if value is None:
        return ""
    if name.endswith("bytes"):
        if value < 100:
            return f"{value} B"
        return f"{value / 1e6:,.0f} MB" if value >= 1e7 else f"{value / 1e3:,.1f} kB"
    if name.endswith("seconds"):
        if value >= 3600:
            return f"{value / 3600:.1f} h"
        return f"{value:.{1 if value > 1 else 3 if value >= 0.005 else 5}f} s"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        large = abs(value) >= 0.1 and name not in ("error", "true_error")
        precise = name == "objective" or large or value == 0
        return f"{value:.6g}" if precise else f"{value:.2e}"
    return str(value)
