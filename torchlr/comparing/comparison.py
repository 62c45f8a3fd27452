"""The table that `compare` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torchlr import checks
from torchlr.comparing import exports
from torchlr.linalg.arrays import as_list
from torchlr.running.tables import format_table, show
from torchlr.summaries import Summarized, Summary

METHODS = ("format", "tree", "solver", "linear_solver", "cross_solver")
MEASURES = (
    *("status", "method", "computed_in", "same_as", "seconds", "spread_seconds", "cpu_seconds"),
    *("repeats", "peak_bytes", "result_bytes", "rounded_bytes", "max_rank", "iterations", "error"),
    "true_error",
)
_SHOWN = (
    "seconds",
    "cpu_seconds",
    "peak_bytes",
    "rounded_bytes",
    "max_rank",
    "iterations",
    "error",
    "true_error",
)
_HEADS = {
    "seconds": "time",
    "cpu_seconds": "CPU time",
    "solve_seconds": "time to solve",
    "peak_bytes": "memory",
    "rounded_bytes": "rounded size",
    "max_rank": "rank",
    "max_rank_reached": "rank",
}


@dataclass(frozen=True, repr=False)
class Comparison(Summarized):
    """The results of `compare`. Printing it gives a table.

    Attributes:
        rows: a dictionary for each run, with its choices and the problem's figures.
            docs/comparing.md explains the keys.
        environment: the versions, the threads and the processor.
    """

    rows: list[dict[str, Any]]
    _keys: Sequence[str]
    _headline: Sequence[str]
    environment: Mapping[str, Any] = field(default_factory=dict)

    def to_records(self) -> list[dict[str, Any]]:
        """Give the rows as a data frame takes them.

        Returns:
            Dictionaries with the same keys, and without `history` and `times`.
        """
        names = dict.fromkeys(name for row in self.rows for name in row)
        flat = [name for name in names if name not in ("history", "times")]
        return [{name: row.get(name) for name in flat} for row in self.rows]

    def to_latex(self, columns: Sequence[str] | None = None) -> str:
        """Write the table for a paper.

        Args:
            columns: keys of the rows. By default the choices, what else has to be said of a row,
                the time, the size, the rank, the iterations and the error.

        Returns:
            A `tabular`, which needs no package. It has the rules of booktabs if that is loaded.
        """
        return exports.latex(*self._in_print(columns))

    def to_markdown(self, columns: Sequence[str] | None = None) -> str:
        """Write the table in Markdown.

        Args:
            columns: as for `to_latex`.

        Returns:
            The text.
        """
        return exports.markdown(*self._in_print(columns))

    def __repr__(self) -> str:
        _, (names, *cells), notes = self._summary()
        return "\n".join([format_table(names, cells, text=len(self._words())), *notes])

    def _summary(self) -> Summary:
        names = [*self._words(), *self._filled([*_SHOWN, "solve_seconds", *self._headline])]
        cells = [[self._cell(row, name) for name in names] for row in self.rows]
        failed = (row for row in self.rows if row["converged"] is False)
        notes = [f"{self._label(row)}: {row['message']}" for row in failed]
        return Summary("Comparison", [names, *cells], notes)

    def _in_print(self, columns: Sequence[str] | None) -> tuple[list[list[str]], list[bool]]:
        words, rows = self._words(), self.rows
        if all(row["converged"] is not False for row in rows):
            words.remove("status")
        if all(row["computed_in"] == row.get("format") for row in rows if "baseline" not in row):
            words = [name for name in words if name != "computed_in"]
        if columns is None and {"solver", "baseline"} <= set(words):  # They share a column.
            words.remove("baseline")
            rows = [row | {"solver": row.get("solver") or row["baseline"]} for row in rows]
        time, error = (
            self._filled(pair)[:1]
            for pair in (["solve_seconds", "seconds"], ["true_error", "error"])
        )
        names = [*words, *time, *self._filled(["rounded_bytes", "max_rank", "iterations"]), *error]
        if columns is not None:
            names = [columns] if isinstance(columns, str) else as_list("columns", columns, "names")
            for name in names:
                checks.choice("column", name, list(self.to_records()[0]))
        heads = [
            name if name in self._keys else _HEADS.get(name, name.replace("_", " "))
            for name in names
        ]
        cells = [[self._cell(row, name) for name in names] for row in rows]
        is_text = [any(isinstance(row.get(name), str) for row in rows) for name in names]
        return [heads, *cells], is_text

    def _words(self) -> list[str]:
        """The first columns. The method is left out where the choices tell it."""
        told = all(row["method"] in (None, *map(row.get, self._keys)) for row in self.rows)
        return [
            *self._keys,
            *self._filled(["status", *["method"] * (not told), "computed_in", "same_as"]),
        ]

    def _filled(self, names: Sequence[str]) -> list[str]:
        names = [f"{name}_reached" if name in self._keys else name for name in names]
        return [
            name
            for name in dict.fromkeys(names)
            if any(row.get(name) is not None for row in self.rows)
        ]

    def _cell(self, row: Mapping[str, Any], name: str) -> str:
        if name in self._keys:
            value = row.get(name, "")
            return f"{value:g}" if isinstance(value, float) else str(value)
        text = show(name, row.get(name))
        if (
            name == "seconds"
            and (spread := row.get("spread_seconds")) is not None
            and text.endswith(" s")
        ):
            return f"{text[:-2]} ± {spread:.{len(text[:-2].partition('.')[2])}f} s"
        return text

    def _label(self, row: Mapping[str, Any], *, settings: bool = True) -> str:
        named = (*METHODS, "baseline")
        keys = [key for key in self._keys if key in row and (settings or key in named)]
        parts = [
            str(row[key]) if key in named and key != "tree" else f"{key}={row[key]}" for key in keys
        ]
        return ", ".join(parts) or "default"

    def _mark_repeated(self) -> None:
        """Rows that differ only in a format that none of them computed in are one computation. So
        are those that went through the same residuals."""

        def key(row: Mapping[str, Any]) -> Any:
            others = (name for name in self._keys if name != "format")
            return row["method"], row["computed_in"], [row.get(name) for name in others]

        def course(row: Mapping[str, Any]) -> Any:
            settings = [row.get(name) for name in self._keys if name not in METHODS]
            return row["method"], settings, [step["residual"] for step in row["history"]]

        ran = [row for row in self.rows if row["computed_in"] and "baseline" not in row]
        ran.sort(key=lambda row: row.get("format") not in (None, row["computed_in"]))
        for k, row in enumerate(ran):
            alike = (
                r
                for r in ran[:k]
                if key(r) == key(row)
                or (
                    row["history"]
                    and 0 < row["history"][-1]["residual"] < 1
                    and course(r) == course(row)
                )
            )
            row["same_as"] = next(map(self._label, alike), None)
