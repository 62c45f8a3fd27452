"""Programs rely on each line of data/public-api.txt. Lines are added to it, and never removed; one
may change only by gaining an option with a default. `python -m tests.test_public_api` prints it."""

import dataclasses
import inspect
import runpy
from importlib import metadata
from pathlib import Path

import torchlr as lr
from torchlr.cli.main import _parser
from torchlr.registry import PROBLEMS
from torchlr.testing import FormatTests

ROOT = Path(__file__).parent.parent
reference = runpy.run_path(ROOT / "docs" / "make_reference.py")
PRIMITIVES = sorted(name for name in lr.LowRankTensor.__abstractmethods__ if name[0] == "_")


def python_lines():
    signature = reference["signature"]
    for name, value in reference["public"]().items():
        yield f"lr.{name}{signature(value) or ''}"
        for key, member in reference["members"](value).items() if inspect.isclass(value) else ():
            yield f"lr.{name}.{key}{signature(member) or ''}"
    for name in PRIMITIVES:
        yield f"lr.LowRankTensor.{name}{signature(getattr(lr.LowRankTensor, name))}"
    yield from (f"lr.Status.{status.name} = {status.value}" for status in lr.Status)
    for name in ("max_order", "quasi_optimal"):
        yield f"torchlr.testing.FormatTests.{name} = {getattr(FormatTests, name)}"


def command_lines():
    (commands,) = _parser()._subparsers._group_actions
    for name, parser in commands.choices.items():
        yield f"torchlr {name} {' '.join(sorted(parser._option_string_actions))}"
    for kind in ("formats", "solvers", "problems"):
        yield from (f"{kind}: {name}" for name in built_in(kind))
    for name in built_in("problems"):
        fields = dataclasses.fields(PROBLEMS.get(name))
        yield f"torchlr run {name} --set {' '.join(f'{f.name}={f.default}' for f in fields)}"


def built_in(kind):
    """Other tests register names of their own."""
    points = metadata.distribution("torchlr").entry_points
    return sorted(points.select(group=f"torchlr.{kind}").names)


def surface():
    return [*sorted(python_lines()), *command_lines()]


def test_the_public_names_and_signatures_are_the_pinned_ones():
    pinned = (ROOT / "tests" / "data" / "public-api.txt").read_text("utf-8").splitlines()
    assert surface() == pinned


if __name__ == "__main__":
    print(*surface(), sep="\n")
