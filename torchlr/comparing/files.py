"""The folder of a comparison: its table, its plot, and the runs that a resumed one keeps."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from torchlr.drivers.checkpoint import check_settings
from torchlr.drivers.fingerprints import DETAILS, LIST, describe
from torchlr.running.output import write_text
from torchlr.running.summary import plain, to_json
from torchlr.storage import COMPARISON, read_parts, write_parts

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class FinishedRuns:
    """What each run has measured, by its choices. `common` is what all the runs share."""

    def __init__(self, folder: Path, common: Mapping[str, Any], *, resume: bool) -> None:
        self._file = folder / "runs.safetensors"
        self._settings = _described(common)
        self._runs: dict[str, Any] = {}
        if resume and self._file.exists():
            kind, _, structure = read_parts(self._file)
            if kind != COMPARISON:
                raise ValueError(f"{self._file} does not hold the runs of a comparison")
            # A setting that only one of the two gives is at its default in the other.
            stored = structure["settings"]
            names = [*self._settings, *stored]
            if "complete" not in structure:  # Releases 0.1 and 0.2 left out dicts, paths and more.
                plain = (k for k, v in common.items() if isinstance(v, str | int | float | None))
                names = [*plain, *stored]
            unset = dict.fromkeys(names, "the default")
            check_settings(self._file, unset | stored, unset | self._settings)
            self._runs = structure["runs"]

    def get(self, choices: Mapping[str, Any]) -> Any:
        """Return the stored run of these choices, or None if there is none.

        It is also None if a choice, such as a function, has no fingerprint.
        """
        known = all(_has_fingerprint(name, value) for name, value in choices.items())
        return self._runs.get(_key(choices)) if known else None

    def add(self, choices: Mapping[str, Any], measured: Mapping[str, Any]) -> None:
        self._runs[_key(choices)] = plain(measured, strict=False)
        # Old versions of safetensors cannot read a file without any array.
        parts = {"runs": torch.tensor([len(self._runs)], device="cpu")}
        structure = {"settings": self._settings, "runs": self._runs, "complete": True}
        write_parts(self._file, COMPARISON, parts, structure)


def write_table(folder: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    text = io.StringIO()
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines: list[list[Any]] = [names, *([row.get(name) for name in names] for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(map(_as_text, line) for line in lines)
    write_text(folder / "comparison.csv", text.getvalue())
    write_text(folder / "comparison.json", to_json(rows) + "\n")


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, but not after an apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def _has_fingerprint(name: str, value: Any) -> bool:
    if isinstance(value, Mapping | list | tuple):
        items = value.values() if isinstance(value, Mapping) else value
        return all(_has_fingerprint(name, item) for item in items)
    return bool(_described({name: value}))


def _key(choices: Mapping[str, Any]) -> str:
    """The name of a run. As in the releases, a list is its items, and an array is its sum."""
    pairs = _described(choices).items()
    kept = {
        k: v for k, v in pairs if v != LIST and (isinstance(v, dict) or not k.endswith(DETAILS))
    }
    return json.dumps(kept)


def _described(values: Mapping[str, Any]) -> dict[str, Any]:
    pairs = (describe(name, value, limits=True) for name, value in values.items())
    return {name: value for described in pairs for name, value in described}
