import json
import subprocess
import sys

import meshio
import numpy as np
import pytest

import torchlr as lr
from torchlr.cli.main import main

SMALL = ["run", "disk-control", "--small"]


def test_list_names_every_plugin_and_setting(capsys):
    assert main(["list"]) == main(["list", "disk-control"]) == 0
    words = capsys.readouterr().out.split()
    names = [name for kind in ("formats", "solvers", "problems") for name in lr.available(kind)]
    assert {*names, "regularization"} <= set(words)
    assert "unavailable:" not in words


def test_run_prints_json_and_fills_the_folder(tmp_path):
    out = tmp_path / "new folder" / "résultats"
    command = [sys.executable, "-m", "torchlr", *SMALL, "--set", "cells=10", "--json", "--out", out]
    result = subprocess.run(command, capture_output=True, text=True, check=True, cwd=tmp_path)
    summary = json.loads(result.stdout)
    assert "optimality" in result.stderr
    assert summary == json.loads((out / "summary.json").read_text())
    assert (summary["converged"], summary["settings"]["cells"]) == (True, 10)
    assert {"problem", "seconds", "peak_bytes", "iterations", "max_rank"} <= set(summary)
    with np.load(out / "fields.npz") as fields:
        assert fields["points"].shape == (121, 2)
        assert (meshio.read(out / "fields.vtu").point_data["control"] == fields["control"]).all()
    assert lr.load(out / "state.safetensors").shape == (81, 3, 3, 3, 3)
    pictures = {"control", "control_minus_deterministic", "state_mean", "state_std", "convergence"}
    assert {path.stem for path in out.glob("*.png")} == pictures


def test_a_run_that_stops_short_exits_with_1_and_says_why(capsys):
    assert main([*SMALL, "--set", "max_iterations=0"]) == 1
    printed = capsys.readouterr()
    assert "max_iterations=0" in printed.err
    assert ["converged", "no"] in [line.split() for line in printed.out.splitlines()]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "disc-control"], "Did you mean 'disk-control'? Known: "),
        ([*SMALL, "--set", "paramters=4"], "Did you mean 'parameters'?"),
        ([*SMALL, "--set", "parameters=5"], "parameters must be even"),
        ([*SMALL, "--set", "cells=2.5"], "cells must be an integer, got '2.5'"),
        ([*SMALL, "--set", "cells"], "--set takes KEY=VALUE"),
        ([*SMALL, "--set", "tol=nan"], "tol must be a finite number"),
        ([*SMALL, "--set", "regularization=0"], "regularization must be above 0"),
        ([*SMALL, "--set", "lower=3"], "bounds are crossed"),
        ([*SMALL, "--format", "cp"], "unknown format 'cp'"),
        ([*SMALL, "--solver", "pcg"], "solver must be an optimiser"),
        ([*SMALL, "--linear-solver", "cg"], "Did you mean 'pcg'?"),
        (["run", "heat-control", "--small", "--workers", "1"], "AllAtOnce runs no samples"),
        (["run", "random-heat", "--small", "--workers", "1"], "PCG runs no samples"),
        ([*SMALL, "--out", __file__], "cannot be written"),
        ([*SMALL, "--out", f"{__file__}/below"], "cannot be written"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(arguments, message, capsys):
    assert main(arguments) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.count("\n") == 1
    assert message in printed.err


def test_an_option_that_is_no_setting_reaches_the_solver(capsys):
    assert main(["run", "cvar-elliptic", "--small", "--option", "time_limit=0.5e-9"]) in (1, 2)
    assert "time_limit=5e-10" in capsys.readouterr().err
    assert main([*SMALL, "--option", "tol=1e-3"]) == 2
    assert "tol is a setting of disk-control: give it with --set" in capsys.readouterr().err
