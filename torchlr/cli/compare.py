"""`torchlr compare`."""

import argparse
import sys
from collections.abc import Sequence

from torchlr import checks
from torchlr.comparing.comparison import compare
from torchlr.running.settings import make_problem, parse_settings, parse_value, split_assignment
from torchlr.running.summary import to_json


def main(options: argparse.Namespace) -> int:
    vary = {}
    for assignment in options.vary:
        key, text = split_assignment("--vary", assignment)
        vary[key] = [parse_value(options.problem, key, value) for value in _items("--vary", text)]
    first = {key: values[0] for key, values in vary.items()}
    settings = parse_settings(options.problem, options.set) | first
    comparison = compare(
        make_problem(options.problem, settings, small=options.small),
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
    )
    print(to_json(comparison.rows) if options.json else comparison)
    if options.out is not None:
        print(f"The table and the plot are in {options.out}", file=sys.stderr)
    return 0 if all(row["converged"] for row in comparison.rows) else 1


def _names(flag: str, text: str | None) -> Sequence[str] | None:
    return text and _items(flag, text)


def _limit(flag: str, value: float | None) -> float | None:
    return None if value is None else checks.number(flag, value)


def _items(flag: str, text: str) -> list[str]:
    items = [item.strip() for item in text.split(",") if item.strip()]
    if not items:
        raise ValueError(f"{flag} takes values with commas between them, got {text!r}")
    return items
