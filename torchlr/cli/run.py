"""`torchlr run`."""

import argparse
import contextlib
import dataclasses
import sys
from collections.abc import Mapping
from typing import Any

from torchlr import checks, limits
from torchlr.drivers.checkpoint import Checkpoint
from torchlr.processes import local_processes
from torchlr.registry import FORMATS, SOLVERS
from torchlr.running.output import prepare_folder, write_results
from torchlr.running.settings import make_problem, parse_options, parse_settings
from torchlr.running.summary import execute, to_json
from torchlr.running.tables import format_table, show

_HOW_TO_FOLLOW = (
    "Change the settings that `torchlr list {}` shows with --set, and other options of the solver "
    "with --option. In the place of x0, use --out and --resume."
)
# The settings that only limit a run, and may change when it is resumed.
_LIMITS = ("max_iterations", "max_rank", "max_evaluations", "max_runs", "time_limit")


def main(options: argparse.Namespace) -> int:
    settings = parse_settings(options.problem, options.set)
    problem = make_problem(options.problem, settings, small=options.small)
    choices: dict[str, Any] = {"progress": True, **parse_options(options.problem, options.option)}
    for key in ("format", "solver", "linear_solver", "cross_solver"):
        if (name := getattr(options, key)) is not None:
            (FORMATS if key == "format" else SOLVERS).get(name)
            choices[key] = name
    if options.resume and not problem.resumable:
        raise ValueError(f"--resume is for optimisers, and {options.problem} has none")
    folder = None if options.out is None else prepare_folder("--out", options.out)
    if folder is not None and problem.resumable:
        file = folder / "checkpoint.safetensors"
        named = {"name": options.problem, **dataclasses.asdict(problem)}
        named = {key: value for key, value in named.items() if key not in _LIMITS}
        choices["checkpoint"] = Checkpoint(file, resume=options.resume, settings=named)
        if options.resume and not file.exists():
            print(f"There is no {file}, so the run starts anew", file=sys.stderr)

    with contextlib.ExitStack() as stack:
        if options.workers is not None:
            pool = local_processes(
                checks.integer("--workers", options.workers, maximum=limits.WORKERS)
            )
            choices["executor"] = stack.enter_context(pool)
        summary, report = execute(options.problem, problem, choices)
    print(report.solution.message, file=sys.stderr)
    if not report.solution.converged:
        print(_HOW_TO_FOLLOW.format(options.problem), file=sys.stderr)
    try:
        if options.json:
            print(to_json(summary))
        else:
            _print_results(summary, report.published)
    finally:
        if folder is not None:
            write_results(folder, summary, report)
            print(f"Results and plots are in {options.out}", file=sys.stderr)
    return 0 if report.solution.converged else 1


def _print_results(summary: Mapping[str, Any], published: Mapping[str, float]) -> None:
    names = [name for name in summary if name not in ("problem", "settings", "status", "message")]
    columns = {"result": summary}
    if published:
        columns["published"] = published
    rows = [(name, *(show(name, c.get(name)) for c in columns.values())) for name in names]
    print(format_table((summary["problem"], *columns), rows))
