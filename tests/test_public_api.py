"""Programs rely on each line of data/public-api.txt. Lines are added to it, and never changed or
removed. `python -m tests.test_public_api` prints those that it lacks."""

import dataclasses
import inspect
import itertools
import json
import re
from pathlib import Path

import pytest
import scipy.stats

import torchlr as lr
from tests.surface import built_in, members_of, public, signature
from torchlr.cli.main import _parser
from torchlr.registry import PROBLEMS
from torchlr.running.settings import make_problem
from torchlr.running.summary import execute
from torchlr.testing import FormatTests, LinearSolverTests, OptimizerTests
from torchlr.toolkit import LinearSystem, Truncation

ROOT = Path(__file__).parent.parent
PRIMITIVES = sorted(name for name in lr.LowRankTensor.__abstractmethods__ if name[0] == "_")
# Whatever the manual offers to the author of a format.
TABLES = re.findall(
    r"^\| (.*?) \|", (ROOT / "docs" / "plugins.md").read_text("utf-8"), re.MULTILINE
)
HOOKS = sorted(set(re.findall(r"`(_\w+)\(", " ".join(TABLES))) - set(PRIMITIVES))
PINNED = (ROOT / "tests" / "data" / "public-api.txt").read_text("utf-8").splitlines()
FIGURES = ROOT / "tests" / "data" / "figures.json"


def python_lines():
    for name, value in public().items():
        yield f"lr.{name}{signature(value) or ''}"
        for key, member in members_of(value).items() if inspect.isclass(value) else ():
            yield f"lr.{name}.{key}{signature(member) or ''}"
    for name in PRIMITIVES + HOOKS:
        yield f"lr.LowRankTensor.{name}{signature(getattr(lr.LowRankTensor, name))}"
    yield from (f"lr.Status.{status.name} = {status.value}" for status in lr.Status)
    for kit, names in [
        (FormatTests, "max_order quasi_optimal"),
        (LinearSolverTests, "options systems"),
        (OptimizerTests, "options accuracy"),
    ]:
        for name in names.split():
            yield f"torchlr.testing.{kit.__name__}.{name} = {getattr(kit, name)}"


def command_lines():
    yield f"torchlr {' '.join(sorted(_parser()._option_string_actions))}"
    (commands,) = _parser()._subparsers._group_actions
    for name, parser in commands.choices.items():
        yield f"torchlr {name} {' '.join(sorted(parser._option_string_actions))}"
    for kind in ("formats", "solvers", "problems"):
        yield from (f"{kind}: {name}" for name in built_in(kind))
    for name in built_in("problems"):
        fields = dataclasses.fields(PROBLEMS.get(name))
        yield f"torchlr run {name} --set {' '.join(f'{f.name}={f.default}' for f in fields)}"


def surface():
    return [*sorted(python_lines()), *command_lines()]


def still_holds(old, new):
    """Whether `new` is `old`, but for more options and for defaults that arguments have gained."""
    if old.startswith("torchlr ") and new.startswith("torchlr "):
        same_command = old.partition(" -")[0] == new.partition(" -")[0]
        return same_command and set(old.split()) <= set(new.split())
    (name, _, before), (other, _, after) = old.partition("("), new.partition("(")
    if name != other or not before:
        return name == other
    before, after = (re.split(r", (?![^(]*\))", text[:-1]) for text in (before, after))
    before = list(filter(None, before))
    after = [
        p if p in before or p.partition("=")[0] not in before else p.partition("=")[0]
        for p in after
    ]
    positional = list(itertools.takewhile(lambda p: not p.startswith("*"), before))
    optional = all("=" in p or p.startswith("*") for p in after if p and p not in before)
    return after[: len(positional)] == positional and set(before) <= set(after) and optional


@pytest.mark.parametrize(
    ("new", "holds"),
    [
        ("lr.f(a, b=1, c=2, *, d, e=3)", True),
        ("lr.f(a=None, b=1, *, d=None)", True),
        ("lr.f(a, c=2, b=1, *, d)", False),
        ("lr.f(a, b=2, *, d)", False),
        ("lr.f(a, b=1, *, d, e)", False),
        ("lr.f(a, b=1)", False),
    ],
)
def test_only_a_wider_signature_keeps_a_promise(new, holds):
    assert still_holds("lr.f(a, b=1, *, d)", new) == holds


def test_every_pinned_line_still_holds():
    lines = surface()
    assert [old for old in PINNED if not any(still_holds(old, new) for new in lines)] == []


def test_every_argument_and_result_is_documented():
    missing = []
    for name, value in public().items():
        members = members_of(value) if inspect.isclass(value) else {}
        for label, item in [(name, value), *((f"{name}.{k}", m) for k, m in members.items())]:
            owners = item.__mro__ if dataclasses.is_dataclass(item) else [item]
            text = "\n".join(inspect.getdoc(owner) or "" for owner in owners)
            listed = re.findall(r"\w+", " ".join(re.findall(r"^ +([\w*, ]+):", text, re.MULTILINE)))
            called = signature(item)
            wanted = set(called.parameters if called else ()) - set(listed)
            if inspect.isfunction(item) and item.__annotations__["return"] is not None:
                wanted |= {"Returns:"} - set(text.split())
            missing += [f"{label} {part}" for part in (wanted if text else ["docstring"])]
    assert missing == []


def test_everything_public_is_pinned():
    assert [line for line in surface() if line not in PINNED] == []


@pytest.mark.parametrize("name", built_in("problems"))
def test_a_problem_converges_with_its_pinned_figures(name):
    summary, _ = execute(name, make_problem(name, {}, small=True), {})
    figures = json.loads(FIGURES.read_text("utf-8"))
    pinned = figures[name]
    assert summary["converged"]
    keys = {
        *figures["all"].split(),
        *pinned["values"],
        *pinned["at_most"],
        *pinned["other"].split(),
    }
    assert set(summary) == keys
    for key, (value, rtol) in pinned["values"].items():
        assert summary[key] == pytest.approx(value, rel=rtol), key
    for key, limit in pinned["at_most"].items():
        assert summary[key] <= limit, key


def test_results_keep_their_documented_attributes():
    grid = lr.ParameterGrid([scipy.stats.uniform(0, 1)], nodes=2)
    model, y = lr.Model(lambda u, p: u[:, 0] * p[:, 0], grid, start=[1.0]), lr.ones((2,))
    for value, names in [
        (grid.sobol_indices(y), "first total"),
        (grid.cvar(y, 0.5), "error"),
        (lr.smallest(y), "value index exact"),
        (
            lr.corrected_cvar(model, [1.0], 0.5),
            "value error gradient gradient_error value_at_risk evaluations",
        ),
        (lr.PolynomialChaos([scipy.stats.norm()]), "size"),
        (lr.KarhunenLoeve([0.0, 1.0], terms=1), "modes eigenvalues variance_share error"),
        (Truncation(), "rtol max_rank seed"),
        (LinearSystem(None, y, Truncation(), None), "A b truncation preconditioner residual"),
    ]:
        assert set(names.split()) <= set(dir(value))


if __name__ == "__main__":
    print(*(line for line in surface() if line not in PINNED), sep="\n")
