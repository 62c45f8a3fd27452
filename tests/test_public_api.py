"""Programs rely on each line of data/public-api.txt. Lines are added to it, and never removed; one
may change only by gaining an option with a default. `python -m tests.test_public_api` prints it."""

import dataclasses
import inspect
import json
import runpy
from importlib import metadata
from pathlib import Path

import pytest
import scipy.stats

import torchlr as lr
from torchlr.cli.main import _parser
from torchlr.linalg.truncation import Truncation
from torchlr.registry import PROBLEMS
from torchlr.running.settings import make_problem
from torchlr.running.summary import execute
from torchlr.solving.system import LinearSystem
from torchlr.testing import FormatTests

ROOT = Path(__file__).parent.parent
reference = runpy.run_path(ROOT / "docs" / "make_reference.py")
PRIMITIVES = sorted(name for name in lr.LowRankTensor.__abstractmethods__ if name[0] == "_")
HOOKS = "_from_dense _from_factors _to_dense _entries _norm _hadamard _round_product"
FIGURES = ROOT / "tests" / "data" / "figures.json"


def python_lines():
    signature = reference["signature"]
    for name, value in reference["public"]().items():
        yield f"lr.{name}{signature(value) or ''}"
        for key, member in reference["members"](value).items() if inspect.isclass(value) else ():
            yield f"lr.{name}.{key}{signature(member) or ''}"
    for name in PRIMITIVES + HOOKS.split():
        yield f"lr.LowRankTensor.{name}{signature(getattr(lr.LowRankTensor, name))}"
    yield from (f"lr.Status.{status.name} = {status.value}" for status in lr.Status)
    for name in ("max_order", "quasi_optimal"):
        yield f"torchlr.testing.FormatTests.{name} = {getattr(FormatTests, name)}"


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


def built_in(kind):
    """Other tests register names of their own."""
    points = metadata.distribution("torchlr").entry_points
    return sorted(points.select(group=f"torchlr.{kind}").names)


def surface():
    return [*sorted(python_lines()), *command_lines()]


def test_the_public_names_and_signatures_are_the_pinned_ones():
    pinned = (ROOT / "tests" / "data" / "public-api.txt").read_text("utf-8").splitlines()
    assert surface() == pinned


@pytest.mark.parametrize("name", built_in("problems"))
def test_a_problem_converges_with_its_pinned_figures(name):
    summary, _ = execute(name, make_problem(name, {}, small=True), {})
    pinned = json.loads(FIGURES.read_text("utf-8"))
    assert summary["converged"]
    assert set(summary) == {*pinned["all"].split(), *pinned[name].split()}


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
    print(*surface(), sep="\n")
