"""`torchlr compare`."""

import argparse
import runpy
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchlr import checks
from torchlr.comparing.calls import compare
from torchlr.files import load
from torchlr.running.settings import literal, make_problem, parse_value, split_assignment
from torchlr.running.summary import to_json


def main(options: argparse.Namespace) -> int:
    file, _, name = options.problem.rpartition(":")
    own = _script(file, name) if file.endswith(".py") else None
    parse: Callable[[str, str], Any] = (
        (lambda _, text: literal(text)) if own else partial(parse_value, options.problem)
    )
    pairs = [split_assignment("--vary", text) for text in options.vary]
    vary = {key: [parse(key, value) for value in _items("--vary", text)] for key, text in pairs}
    settings = {
        key: parse(key, text) for key, text in (split_assignment("--set", t) for t in options.set)
    }
    if own is None:
        first = {key: values[0] for key, values in vary.items()}
        problem, settings = make_problem(options.problem, settings | first, small=options.small), {}
    baselines = options.baselines
    baselines = _items("--baselines", baselines) if isinstance(baselines, str) else baselines
    if own is not None:
        problem = own[name]
        baselines = baselines and {
            key: _from_script(own, key)
            for key in (["baseline"] if baselines is True else baselines)
        }
    comparison = compare(
        problem,
        reference=_reference(options.reference),
        baselines=baselines,
        repeats=None if options.repeats is None else checks.integer("--repeats", options.repeats),
        formats=_names("--formats", options.formats),
        solvers=_names("--solvers", options.solvers),
        linear_solvers=_names("--linear-solvers", options.linear_solvers),
        cross_solvers=_names("--cross-solvers", options.cross_solvers),
        vary=vary,
        time_limit=checks.number("--time-limit", options.time_limit),
        memory_limit=_limit("--memory-limit", options.memory_limit),
        out=options.out,
        resume=options.resume,
        progress=True,
        **settings,
    )
    print(to_json(comparison.rows) if options.json else comparison)
    if options.out is not None:
        print(f"The tables and the plots are in {options.out}", file=sys.stderr)
    return 0 if all(row["converged"] is not False for row in comparison.rows) else 1


def _script(file: str, name: str) -> dict[str, Any]:
    sys.path.insert(0, str(Path(file).absolute().parent))
    names = runpy.run_path(file)
    _from_script(names, name)
    return names


def _from_script(names: dict[str, Any], name: str) -> Any:
    if name not in names:
        raise ValueError(f"{names['__file__']} defines no {name!r}")
    return names[name]


def _reference(text: str | None) -> Any:
    if text is None or not Path(text).is_file():
        return text and literal(text)
    return np.load(text) if text.endswith(".npy") else load(text)


def _names(flag: str, text: str | None) -> Sequence[str] | None:
    return text and _items(flag, text)


def _limit(flag: str, value: float | None) -> float | None:
    return None if value is None else checks.number(flag, value)


def _items(flag: str, text: str) -> list[str]:
    items = [item.strip() for item in text.split(",") if item.strip()]
    if not items:
        raise ValueError(f"{flag} takes values with commas between them, got {text!r}")
    return items
