"""`torchlr list`."""

import argparse
import dataclasses
import inspect

from torchlr.registry import KINDS, PROBLEMS, Registry
from torchlr.running.problem import describe_range
from torchlr.running.tables import format_table


def main(options: argparse.Namespace) -> int:
    if options.problem is not None:
        _print_settings(options.problem)
        return 0
    for kind in ("problems", "formats", "solvers"):
        rows = [(name, _describe(KINDS[kind], name)) for name in KINDS[kind].names()]
        print(format_table((kind, ""), rows, text=2), end="\n\n")
    print("`torchlr list PROBLEM` shows the settings of a problem.")
    return 0


def _describe(registry: Registry, name: str) -> str:
    try:
        return inspect.cleandoc(registry.get(name).__doc__ or "").partition("\n")[0]
    except ImportError as error:
        return f"unavailable: {error}"


def _print_settings(name: str) -> None:
    cls = PROBLEMS.get(name)
    print(inspect.cleandoc(cls.__doc__ or ""), end="\n\n")
    rows = [
        (
            f.name,
            str(f.default),
            str(cls.small.get(f.name, "")),
            describe_range(f),
            f.metadata.get("help", ""),
        )
        for f in dataclasses.fields(cls)
    ]
    print(format_table(("setting", "default", "--small", "range", "meaning"), rows, text=5))
