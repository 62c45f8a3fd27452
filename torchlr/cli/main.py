"""The arguments of the command line, and its exit status. Nothing here imports torch."""

import argparse
import io
import os
import sys
import traceback
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from importlib import import_module
from pathlib import Path

from torchlr import __version__

BAD_INPUT, FAULT, INTERRUPTED = 2, 3, 130
# What the library raises for bad input. Anything else is a fault, and keeps its traceback.
_INPUT_ERRORS = (ValueError, TypeError, OSError, MemoryError, ImportError, OverflowError)


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Descriptions hold symbols of formulas.
    options = _parser().parse_args(arguments)
    try:
        if getattr(options, "resume", False) and options.out is None:
            raise ValueError("--resume needs the --out of the earlier run")
        status: int = import_module(f"torchlr.cli.{options.module}").main(options)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except _INPUT_ERRORS as error:
        print(f"torchlr: error: {str(error) or type(error).__name__}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("torchlr: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenExecutor as error:
        print(f"torchlr: error: {error}", file=sys.stderr)
        return FAULT
    except Exception as error:
        if "can't allocate memory" in str(error):  # torch raises no MemoryError.
            print("torchlr: error: out of memory: choose smaller settings", file=sys.stderr)
            return BAD_INPUT
        traceback.print_exc()  # Python itself would exit with the status of "not converged".
        return FAULT
    return status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchlr",
        description="Low-rank tensor solvers for models with many uncertain parameters.",
        epilog="Exit status: 0 if converged, 1 if not, 2 for bad input, 3 for a crash.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchlr {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    listing = commands.add_parser("list", help="list the problems, formats and solvers")
    listing.add_argument("problem", nargs="?", help="list this problem's settings instead")
    listing.set_defaults(module="listing")

    run = commands.add_parser("run", help="solve a problem", allow_abbrev=False)
    _add_problem_arguments(run)
    run.add_argument("--format", metavar="F", help="the format of the tensors")
    run.add_argument("--solver", metavar="S", help="the solver of the problem")
    run.add_argument("--linear-solver", metavar="S", help="the solver of its linear systems")
    run.add_argument("--cross-solver", metavar="S", help="the method of its crosses")
    run.add_argument("--workers", type=int, metavar="N", help="run the samples in N processes")
    run.add_argument(
        "--option",
        action="extend",
        nargs="+",
        default=[],
        metavar="KEY=VALUE",
        help="options of the solver that are no settings, such as max_evaluations=200000",
    )
    run.set_defaults(module="run")

    compare = commands.add_parser("compare", help="compare methods", allow_abbrev=False)
    _add_problem_arguments(compare, ", or FILE.py:NAME for whatever lr.compare takes")
    compare.add_argument("--formats", "--format", metavar="F1,F2", help="the formats to try")
    compare.add_argument("--solvers", "--solver", metavar="S1,S2", help="the solvers to try")
    compare.add_argument(
        "--linear-solvers", "--linear-solver", metavar="S1,S2", help="the linear solvers to try"
    )
    compare.add_argument(
        "--cross-solvers", "--cross-solver", metavar="S1,S2", help="the crosses to try"
    )
    compare.add_argument(
        "--vary", action="append", default=[], metavar="KEY=V1,V2", help="the values to try"
    )
    compare.add_argument(
        "--baselines",
        nargs="?",
        const=True,
        metavar="B1,B2",
        help="by default all that the problem has",
    )
    compare.add_argument(
        "--reference",
        metavar="R",
        help="the right answer: a baseline, a number, or a .npy or tensor file",
    )
    compare.add_argument(
        "--repeats", type=int, metavar="N", help="the warm runs to time (3, or fewer long ones)"
    )
    compare.add_argument(
        "--time-limit", type=float, default=600.0, metavar="SECONDS", help="of each run (600)"
    )
    compare.add_argument(
        "--memory-limit", type=float, metavar="GB", help="of each run (3/4 of what is free)"
    )
    compare.set_defaults(module="compare")
    return parser


def _add_problem_arguments(parser: argparse.ArgumentParser, also: str = "") -> None:
    parser.add_argument("problem", help=f"a name from `torchlr list`{also}")
    parser.add_argument(
        "--set",
        action="extend",
        nargs="+",
        default=[],
        metavar="KEY=VALUE",
        help="change settings; `torchlr list PROBLEM` shows them",
    )
    parser.add_argument("--resume", action="store_true", help="go on from the files in --out")
    parser.add_argument("--small", action="store_true", help="an instance of a few seconds")
    parser.add_argument("--out", type=Path, metavar="DIR", help="write results and plots here")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
