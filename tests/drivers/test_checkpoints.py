import json
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import torchlr as lr
from tests.dense import relative
from torchlr.cli.main import main
from torchlr.running.settings import make_problem

STORED = Path(__file__).parent.parent / "data" / "version-1-checkpoint.safetensors"
TOPOLOGY = ["run", "topology", "--small", "--json", "--out"]
SPARSE = make_problem("shared-sparsity", {"cells": 8}, small=True)


@pytest.mark.parametrize(
    ("name", "options", "error"),
    [
        ("disk-control", {"tol": 1e-6}, 1e-3),
        ("obstacle", {"tol": 1e-4}, 3e-4),
        ("obstacle", {"linear_solver": "pcg", "tol": 1e-2}, 2e-2),
        ("elliptic-control", {"tol": 1e-6}, 1e-3),
        ("cvar-elliptic", {"tol": 1e-4}, 1e-3),
        ("state-constraints", {"tol": 5e-5}, 1e-3),
        ("shared-sparsity", {}, 1e-12),
    ],
)
def test_an_interrupted_run_ends_where_an_unbroken_one_does(name, options, error, tmp_path):
    problem, file = make_problem(name, {}, small=True).statement(), tmp_path / "run.safetensors"
    unbroken, seen = lr.minimize(problem, **options), []
    stop = unbroken.iterations // 2

    def interrupt(step):
        if step.iteration == stop:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        lr.minimize(problem, checkpoint=file, callback=interrupt, **options)
    resumed = lr.minimize(
        problem, checkpoint=lr.Checkpoint(file, resume=True), callback=seen.append, **options
    )
    assert seen[0].iteration == stop
    assert [step.iteration for step in resumed.history] == list(range(resumed.iterations + 1))
    assert relative(resumed.x, unbroken.x) < error
    if name != "obstacle":  # A barrier method has to leave the bounds again.
        assert lr.minimize(problem, x0=unbroken, **options).iterations < unbroken.iterations


def test_a_killed_command_goes_on_with_resume(tmp_path, capsys):
    command = [sys.executable, "-m", "torchlr", *TOPOLOGY, tmp_path / "killed"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert any("ProjectedGradient  20" in line for line in process.stderr)
        process.kill()
    assert main([*TOPOLOGY, str(tmp_path / "killed"), "--resume", "--set", "std_weight=1"]) == 2
    assert "std_weight was 0.0, and now is 1.0" in capsys.readouterr().err
    assert main([*TOPOLOGY, str(tmp_path / "killed"), "--resume"]) == 0
    printed = capsys.readouterr()
    assert "ProjectedGradient  10" not in printed.err
    unbroken = make_problem("topology", {}, small=True).run().solution
    assert json.loads(printed.out)["iterations"] == unbroken.iterations
    assert relative(lr.load(tmp_path / "killed" / "design.safetensors"), unbroken.x) < 1e-8


def test_a_resumed_run_reports_the_same_figures(tmp_path):
    problem, file = make_problem("disk-control", {}, small=True), tmp_path / "run.safetensors"
    first, again = (problem.run(checkpoint=lr.Checkpoint(file, resume=True)) for _ in range(2))
    for name in ("distance_to_deterministic", "initial_optimality"):
        assert again.figures[name] == pytest.approx(first.figures[name], rel=1e-2)


def test_a_checkpoint_of_version_1_goes_on(tmp_path):
    file, seen = shutil.copy(STORED, tmp_path), []
    resumed = lr.minimize(
        SPARSE.statement(), checkpoint=lr.Checkpoint(file, resume=True), callback=seen.append
    )
    assert seen[0].iteration == 3
    assert resumed.objective == pytest.approx(lr.minimize(SPARSE.statement()).objective)


def small(name, **settings):
    return make_problem(name, settings, small=True)


def shares():
    grid = lr.ParameterGrid([scipy.stats.uniform(0.5, 1)] * 4, nodes=3)
    model = lr.Model(lambda u, p: (p / (u + 0.1)).sum(1), grid, start=[0.5] * 4, bounds=(0, 1))
    return lr.RandomDesign(model=model, volume_fraction=0.5)


# By the name of the file that the first release wrote: the problem, the options, the iteration at
# which it was interrupted, and the objective that it reached when it was not.
INTERRUPTED = {
    "semismooth-newton": (
        small("disk-control", cells=8, parameters=2).statement,
        {},
        1,
        0.04359568,
    ),
    "interior-point": (
        small("obstacle", refinements=2, parameters=2, nodes=5).statement,
        {},
        0,
        -11.254216,
    ),
    "barrier": (
        small("obstacle", refinements=2, parameters=2, nodes=3).statement,
        {"linear_solver": "pcg", "tol": 1e-2},
        4,
        -4.048291,
    ),
    "all-at-once": (
        small("elliptic-control", cells=4, parameters=2, degree=2).statement,
        {},
        6,
        1.7234717e-4,
    ),
    "reduced-newton": (
        small("cvar-elliptic", cells=16, parameters=2, nodes=5).statement,
        {},
        1,
        0.11759427,
    ),
    "moreau-yosida": (small("state-constraints", cells=8, nodes=5).statement, {}, 3, 0.33959401),
    # The closed form, E (Σ √p)² / 2.4. That release stopped 0.2% above it.
    "projected-gradient": (shares, {}, 1000, 6.5577),
}


@pytest.mark.parametrize("name", INTERRUPTED)
def test_every_optimiser_goes_on_from_a_checkpoint_of_the_first_release(name, tmp_path):
    statement, options, iteration, objective = INTERRUPTED[name]
    file, seen = shutil.copy(STORED.with_stem(f"{STORED.stem}-{name}"), tmp_path), []
    checkpoint = lr.Checkpoint(file, resume=True)
    resumed = lr.minimize(statement(), checkpoint=checkpoint, callback=seen.append, **options)
    assert seen[0].iteration == iteration
    assert resumed.objective == pytest.approx(objective, rel=options.get("tol", 1e-3))


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"sparsity_weight": 0.2}, {}, "sparsity_weight was 0.1, and now is 0.2"),
        ({"cells": 9}, {}, "operator differs"),
        ({}, {"format": "ht"}, "format was 'tt', and now is 'ht'"),
        ({}, {"method": "plain"}, "method was 'newton'"),
    ],
)
def test_a_checkpoint_of_other_settings_is_refused_and_kept(settings, options, message, tmp_path):
    checkpoint = lr.Checkpoint(shutil.copy(STORED, tmp_path), resume=True)
    with pytest.raises(ValueError, match=message):
        lr.minimize(replace(SPARSE, **settings).statement(), checkpoint=checkpoint, **options)
    assert checkpoint.path.read_bytes() == STORED.read_bytes()


def test_a_tensor_and_a_checkpoint_are_not_taken_for_each_other(tmp_path):
    lr.save(tmp_path / "x", lr.ones((2, 2)))
    with pytest.raises(ValueError, match="is no checkpoint"):
        lr.minimize(SPARSE.statement(), checkpoint=lr.Checkpoint(tmp_path / "x", resume=True))
    with pytest.raises(ValueError, match="checkpoint"):
        lr.load(STORED)


def test_a_checkpoint_knows_each_parameter_and_the_tolerance_that_was_used(tmp_path):
    def run(mean, **options):
        laws = {"E": scipy.stats.norm(2e11, 8e9), "L": scipy.stats.norm(mean, 0.1)}
        model = lr.Model(lambda u, p: (u[:, 0] - p[:, 1]) ** 2, laws, start=[5.0])
        checkpoint = lr.Checkpoint(tmp_path / "run", resume=True)
        statement = lr.RiskControl(model=model, risk=lr.Expectation())
        return lr.minimize(statement, checkpoint=checkpoint, **options)

    assert run(1).converged
    assert run(1, tol=0.01).converged
    with pytest.raises(ValueError, match=r"grid\['L'\] differs"):
        run(2)


def spring(u, p):
    return (u[:, 0] - 2) ** 2 + (u[:, 1] - p[:, 1]) ** 2, u[:, :1] * p[:, :1]


@pytest.mark.parametrize(
    ("name", "objective"),
    [("sampled-sqp", 1.45668), ("reduced-newton", 0.043931), ("moreau-yosida", 1.5489)],
)
def test_the_sampled_optimisers_go_on_from_a_checkpoint_of_release_0_2(name, objective, tmp_path):
    laws, safe = (
        [scipy.stats.norm(1, 0.1)] * 2,
        lr.ChanceConstraint(bounds=(None, 1), probability=0.01),
    )
    model = lr.Model(spring, laws, start=[0.0, 0.0])
    alone = lr.Model(lambda u, p: spring(u, p)[0], laws, start=[0.0, 0.0])
    statement = {
        "sampled-sqp": lr.RiskControl(model=model, risk=lr.CVaR(0.9), constraints=[safe]),
        "reduced-newton": lr.RiskControl(model=alone, risk=lr.CVaR(0.9)),
        "moreau-yosida": lr.StateConstraints(model=model, bounds=(None, 1), penalty="auto"),
    }[name]
    file, seen = shutil.copy(STORED.with_stem(f"release-0.2-checkpoint-{name}"), tmp_path), []
    resumed = lr.minimize(
        statement, checkpoint=lr.Checkpoint(file, resume=True), callback=seen.append
    )
    assert (seen[0].iteration, resumed.converged) == (2, True)
    assert resumed.objective == pytest.approx(objective, rel=2e-2)


class Stopped(Exception):
    pass


def first_step(file, settings=None, constraints=(), bounds=None, **options):
    """Write a checkpoint or go on from it, and stop at once."""

    def stop(step):
        raise Stopped

    function = spring if constraints else lambda u, p: spring(u, p)[0]
    model = lr.Model(function, [scipy.stats.norm(1, 0.1)] * 2, start=[0.0, 0.0], bounds=bounds)
    statement = lr.RiskControl(model=model, risk=lr.CVaR(0.9), constraints=constraints)
    checkpoint = lr.Checkpoint(file, resume=True, settings=settings)
    with pytest.raises(Stopped):
        lr.minimize(statement, checkpoint=checkpoint, callback=stop, **options)


@dataclass(slots=True)
class Part:
    max_load: object


def nested(value):
    return Part(Part(Part(Part([{"a": Part(value)}]))))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ({"max_load": 1}, {"max_load": 2}, "max_load was 1, and now is 2"),
        ({"progress": 1}, {"progress": 2}, "progress was 1"),
        ({"solver": "lu"}, {"solver": "cg"}, r"settings\['solver'\] was 'lu'"),
        ({"a": 1}, {"b": 1}, "settings has gained 'b' and has lost 'a'"),
        ({"a": {"E": 1}}, {"a": {"E": 2}}, r"a\['E'\] was 1"),
        ({"a": {"E": 1}}, {"a": {"E": 1, 2: 1}}, "a has gained 2"),
        ({"a": {}}, {"a": None}, "a was 'dict'"),
        ({"mesh": Path("a.msh")}, {"mesh": Path("b.msh")}, "mesh was 'a.msh'"),
        ({"a": {"x", "y"}}, {"a": {"x"}}, "a has lost 'y'"),
        ({"a": [1, 2]}, {"a": [1]}, "a had a length of 2"),
        ({"a": nested(1)}, {"a": nested(2)}, r"\[0\]\['a'\].max_load was 1"),
        ({"a": np.array([2e11, 1])}, {"a": np.array([2e11, 2])}, "a differs"),
        ({"a": np.array([1j])}, {"a": np.array([2j])}, "a differs"),
        ({"a": np.array(["x"])}, {"a": np.array(["y"])}, r"a\[0\] was 'x'"),
        ({"a": np.True_}, {"a": np.False_}, "a was True"),
        ({"a": np.nan}, {"a": 0.0}, "a was nan"),
        ({"a": 1j}, {"a": 2j}, "a was '1j'"),
        ({"a": date(2020, 1, 1)}, {"a": date(2020, 1, 2)}, "a was .*2020, 1, 1"),
        ({"f": partial(round, ndigits=1)}, {"f": partial(round, ndigits=2)}, "ndigits'. was 1"),
        ({"f": np.sin}, {"f": np.cos}, "f was .*sin"),
        ({"a": scipy.stats.norm()}, {"a": scipy.stats.expon()}, "a.dist was 'norm'"),
    ],
)
def test_each_setting_is_told_apart_by_its_name(old, new, message, tmp_path):
    first_step(tmp_path / "run", old)
    first_step(tmp_path / "run", old, max_iterations=7)
    with pytest.raises(ValueError, match=message):
        first_step(tmp_path / "run", new)


def test_an_infinite_bound_is_not_taken_for_a_finite_one(tmp_path):
    first_step(tmp_path / "run", bounds=(0, 1))
    with pytest.raises(ValueError, match=r"problem\.model\.upper differs"):
        first_step(tmp_path / "run", bounds=(0, None))


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize("count", [0, 2])
def test_a_constraint_that_is_added_or_removed_is_named(released, count, tmp_path):
    file = tmp_path / "run"
    safe = lr.ChanceConstraint(bounds=(None, 1), probability=0.01)
    if released:
        shutil.copy(STORED.with_stem("release-0.2-checkpoint-sampled-sqp"), file)
    else:
        first_step(file, constraints=[safe])
    constraints = [safe, scipy.optimize.LinearConstraint([1, 1], ub=1)][:count]
    with pytest.raises(ValueError, match=f"constraints had a length of 1, and now has {count}"):
        first_step(file, constraints=constraints)


def test_the_command_line_lets_only_its_limits_change(tmp_path, capsys, monkeypatch):
    run = ["run", "disk-control", "--small", "--json", "--out", str(tmp_path), "--resume"]
    run += ["--set", "cells=8", "--set", "parameters=2", "--set"]
    monkeypatch.setattr("torchlr.cli.run.write_results", lambda *_: None)  # Its plots are slow.
    assert main([*run, "max_iterations=0"]) == 1
    assert main([*run, "max_radius=0.7"]) == 2
    assert "max_radius was 0.8" in capsys.readouterr().err
    assert main([*run, "max_iterations=1"]) != 2
