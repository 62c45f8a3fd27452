"""The folder of a comparison: its table, its plot, and the runs that a resumed one keeps."""

import csv
import io
import json
import logging
import os
import platform
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy
import scipy
import torch

from torchlr import __version__
from torchlr.comparing.comparison import Comparison
from torchlr.drivers.checkpoint import check_settings
from torchlr.drivers.fingerprints import DETAILS, LIST, describe
from torchlr.running.output import write_figure, write_text
from torchlr.running.summary import plain, to_json
from torchlr.storage import COMPARISON, read_parts, write_parts

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class FinishedRuns:
    """What each run has measured, by its choices. `common` is what all the runs share."""

    def __init__(self, folder: Path, common: Mapping[str, Any], *, resume: bool) -> None:
        self._file = folder / "runs.safetensors"
        self._settings = _described(common)
        self._runs: dict[str, Any] = {}
        self._environment = environment()
        if resume and self._file.exists():
            kind, _, structure = read_parts(self._file)
            if kind != COMPARISON:
                raise ValueError(f"{self._file} does not hold the runs of a comparison")
            # A setting that only one of the two gives is at its default in the other.
            stored = structure["settings"]
            names = [*self._settings, *stored]
            if "complete" not in structure:  # Releases 0.1 and 0.2 left out dicts, paths and more.
                simple = (k for k, v in common.items() if isinstance(v, str | int | float | None))
                names = [*simple, *stored]
            unset = dict.fromkeys(names, "the default")
            check_settings(self._file, unset | stored, unset | self._settings)
            self._runs, stored = structure["runs"], structure.get("environment", {})
            if changed := [k for k, value in stored.items() if self._environment.get(k) != value]:
                logging.getLogger("torchlr").warning(
                    f"The runs in {folder} were timed with another {' and '.join(changed)}."
                )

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
        structure["environment"] = self._environment
        write_parts(self._file, COMPARISON, parts, structure)


def environment() -> dict[str, Any]:
    """What the times depend on."""
    cpus = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpus.read_text()) if cpus.exists() else None
    return {
        "torchlr": __version__,
        "python": platform.python_version(),
        **{module.__name__: str(module.__version__) for module in (torch, numpy, scipy)},
        "system": platform.platform(),
        "processor": named[1] if named else platform.processor() or platform.machine(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
    }


def write_results(folder: Path, comparison: Comparison, *, plots: bool) -> None:
    write_table(folder, comparison.to_records())
    write_text(folder / "comparison.json", to_json(comparison.rows) + "\n")
    write_text(folder / "environment.json", to_json(comparison.environment) + "\n")
    write_text(folder / "comparison.tex", comparison.to_latex())
    write_text(folder / "comparison.md", comparison.to_markdown())
    if plots:
        from torchlr.plots import convergence, work_precision  # Slow to import.

        write_figure(folder / "comparison.png", work_precision(comparison))
        write_figure(folder / "convergence.png", convergence(comparison))


def write_table(folder: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    text, names = io.StringIO(), list(rows[0])
    lines: list[list[Any]] = [names, *([row.get(name) for name in names] for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(map(_as_text, line) for line in lines)
    write_text(folder / "comparison.csv", text.getvalue())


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
