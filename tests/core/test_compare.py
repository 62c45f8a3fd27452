import csv
import json
import os
import time
from dataclasses import dataclass

import numpy as np
import pytest

import torchlr as lr
from tests.dense import laplacian
from torchlr.cli.main import main
from torchlr.registry import SOLVERS

SYSTEM = (lr.KroneckerOperator(laplacian((6,) * 3), (6,) * 3), lr.ones((6,) * 3))


def test_the_command_runs_every_combination_and_writes_its_files(tmp_path, capsys):
    choices = ["--formats", "ht", "--linear-solvers", "amen", "--vary", "cells=6,8"]
    assert main(["compare", "disk-control", "--small", *choices, "--out", str(tmp_path)]) == 0
    rows = json.loads((tmp_path / "comparison.json").read_text())
    assert [(row["format"], row["cells"]) for row in rows] == [("ht", 6), ("ht", 8)]
    assert all(row["error"] == row["state_error_mean"] < 1e-3 for row in rows)
    with (tmp_path / "comparison.csv").open() as file:
        assert [float(row["seconds"]) for row in csv.DictReader(file)] == [
            r["seconds"] for r in rows
        ]
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")
    assert capsys.readouterr().out.count("converged") == 2


def test_runs_that_fail_become_rows_and_the_others_go_on(monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class Faulty(lr.LinearSolver):
        fault: str = "crash"

        def iterate(self, system, x0):
            if self.fault == "crash":
                os._exit(3)
            hoard = np.ones(2 * 10**8 if self.fault == "memory" else 1)
            time.sleep(60 * hoard[0])

    monkeypatch.setattr(SOLVERS, "_classes", dict(SOLVERS._classes))
    lr.register_solver("faulty", Faulty)
    solvers = ["faulty", Faulty(fault="memory"), "als-cross", "amen"]
    found = lr.compare(SYSTEM, solvers=solvers, memory_limit=1.2, max_rank=1)
    assert [row["status"] for row in found.rows] == [
        "crashed",
        "memory_limit",
        "failed",
        "max_rank",
    ]
    assert "als-cross: ValueError: for als-cross, A must be diagonal" in str(found)
    with pytest.warns(lr.ConvergenceWarning):
        x = lr.solve(*SYSTEM, max_rank=1).x
    exact = float((SYSTEM[0] @ x - SYSTEM[1]).norm() / SYSTEM[1].norm())
    assert found.rows[-1]["error"] == pytest.approx(exact, rel=0.01)
    (row,) = lr.compare(SYSTEM, solvers=[Faulty(fault="time")], time_limit=0.2).rows
    assert (row["status"], row["converged"]) == ("time_limit", False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--formats", "tt,hd"], "unknown format 'hd'"),
        (["--vary", "cell=4,8"], "Did you mean 'cells'"),
        (["--vary", "parameters=4,5"], "parameters must be even"),
        (["--vary", "cells=,"], "--vary takes values"),
        (["--time-limit", "0"], "--time-limit must be finite and positive"),
        (["--out", __file__], "cannot be written"),
    ],
)
def test_bad_input_is_refused_before_any_run(arguments, message, capsys):
    assert main(["compare", "disk-control", *arguments]) == 2
    printed = capsys.readouterr().err
    assert message in printed
    assert printed.count("\n") == 1


def test_the_norm_of_blocks_needs_no_invertible_mean():
    A = lr.BlockOperator([[lr.KroneckerOperator([{0: [1.0, 2.0], 1: [-1.0, 1.0]}], (2, 2))]])
    system = A, lr.BlockTensor([lr.ones((2, 2))])
    (row,) = lr.compare(system, solvers=["minres"], norm="blocks").rows
    assert row["converged"]
    assert row["error"] < 1e-8


def test_crosses_are_compared_on_fresh_points():
    def f(index):
        return 1 / (1 + index.double().sum(1))

    rows = lr.compare((f, (8,) * 6), solvers=["pca-cross", "tt-cross"], rtol=1e-4).rows
    assert [row["method"] for row in rows] == ["pca-cross", "tt-cross"]
    assert all(0 < row["error"] < 1e-4 and row["evaluations"] < 8**5 for row in rows)
