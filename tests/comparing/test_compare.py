import csv
import json
import os
import time
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import torchlr as lr
from tests.dense import laplacian
from torchlr.cli.main import main
from torchlr.comparing.references import as_answer, check_reference
from torchlr.comparing.subjects import as_subject
from torchlr.comparing.trials import Trial
from torchlr.problems.disk_control import DiskControl
from torchlr.registry import PROBLEMS, SOLVERS
from torchlr.running.summary import execute
from torchlr.testing.base import error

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


def direct(A, b):
    return np.linalg.solve(A.to_dense(), b.to_dense().ravel())


def test_true_errors_histories_baselines_and_exports(tmp_path):
    def broken(A, b):
        raise RuntimeError("no licence")

    exact, odd = direct(*SYSTEM).reshape(6, 6, 6), r"a_b % c & d \ e | f"
    given = {"solvers": ["pcg"], "reference": exact, "repeats": 2, "rtol": 1e-3, "out": tmp_path}
    found = lr.compare(SYSTEM, baselines={odd: direct, "broken": broken}, **given)
    (ours, theirs, failed), solution = found.rows, lr.solve(*SYSTEM, solver="pcg", rtol=1e-3)
    assert ours["true_error"] == pytest.approx(error(solution.x, exact), rel=1e-3)
    assert [step["residual"] for step in ours["history"]] == pytest.approx(
        [step.residual for step in solution.history], rel=1e-3
    )
    assert (len(ours["times"]), ours["rounded_bytes"]) == (2, solution.x.round(rtol=1e-3).nbytes)
    assert max(theirs["true_error"], theirs["error"]) < 1e-12
    assert (failed["status"], failed["message"]) == ("failed", "RuntimeError: no licence")
    assert r"a\_b \% c \& d \textbackslash{} e \textbar{} f" in found.to_latex()
    assert r"a\_b % c \& d \\ e \| f" in found.to_markdown()
    assert len({tuple(record) for record in found.to_records()}) == 1
    assert len(lr.plots.convergence(found).axes[0].lines) == 1
    drawn = lr.plots.work_precision(found).axes[0].lines
    assert any(
        [ours["seconds"], ours["true_error"]] in line.get_xydata().tolist() for line in drawn
    )
    assert json.loads((tmp_path / "environment.json").read_text())["torchlr"] == lr.__version__
    again = lr.compare(SYSTEM, resume=True, **given)
    assert again.rows[0] == ours


def test_odd_baselines_and_a_varied_cap():
    def own(A, b):
        return {"x": (x := lr.solve(A, b).x) + x - x, "history": [1.0, 0.1]}

    baselines = {"α ≤ 1": own, "short": lambda A, b: np.ones(7)}
    found = lr.compare(SYSTEM, vary={"max_rank": [50]}, baselines=baselines, repeats=1)
    ours, theirs, short = found.rows
    assert (ours["max_rank"], ours["max_rank_reached"]) == (50, 3)
    assert theirs["rounded_bytes"] == ours["rounded_bytes"] < theirs["result_bytes"]
    assert "the baseline's result must have the answer's shape" in short["message"]
    assert r"$\alpha$ $\le$ 1" in found.to_latex()
    assert len(lr.plots.convergence(found).axes[0].lines) == 2


def test_a_run_that_times_out_keeps_its_figures():
    @dataclass(frozen=True, kw_only=True)
    class Slow(lr.LinearSolver):
        pause: float

        def iterate(self, system, x0):
            x = lr.solve(system.A, system.b).x
            for k in range(1, 100):
                yield (1 - 1 / (k + 1)) * x, 1 / (k + 1)
                time.sleep(self.pause)

    solvers = [Slow(pause=0.1), Slow(pause=60)]
    ended, killed = lr.compare(
        SYSTEM, solvers=solvers, reference=direct(*SYSTEM).reshape(6, 6, 6), time_limit=1
    ).rows
    assert ended["status"] == killed["status"] == "time_limit"
    assert ended["true_error"] == pytest.approx(1 / (ended["iterations"] + 1), rel=1e-3)
    assert (killed["error"], len(killed["history"])) == (0.5, 2)


def test_rows_that_are_one_computation_say_so():
    choices = {"formats": ["tucker", "tt", "ht"], "baselines": "sobol", "repeats": 1}
    tucker, train, tree, sobol = lr.compare(
        DiskControl(**DiskControl.small), reference="sobol", **choices
    ).rows
    assert [row["computed_in"] for row in (tucker, train, tree, sobol)] == [
        "tt",
        "tt",
        "ht",
        "dense",
    ]
    assert [row["same_as"] for row in (tucker, train, tree)] == ["tt", None, None]
    assert max(row["true_error"] for row in (tucker, train, tree)) < 1e-3


INDICES = np.indices((6, 6, 6)).reshape(3, -1).T
SUMS = 1.0 + INDICES.sum(1)
LAWS = [scipy.stats.uniform(1, 1)] * 2
KINDS = {
    "dmrg": lambda: (SYSTEM[0], np.linalg.eigvalsh(SYSTEM[0].to_dense())[:2], {"k": 2}),
    "tamen": lambda: (
        (-SYSTEM[0], SYSTEM[1], [0, 0.01]),
        scipy.linalg.expm(-0.01 * SYSTEM[0].to_dense().numpy()).sum(1).reshape(6, 6, 6),
        {},
    ),
    "als-completion": lambda: ((INDICES[9:], SUMS[9:], (6, 6, 6)), SUMS.reshape(6, 6, 6), {}),
    "regression": lambda: ((lambda p: p.prod(1), LAWS), 2.25, {}),
    "als-cross": lambda: (
        (lr.Parametric(LAWS, None, [np.eye(2), np.eye(2)]), np.ones(2)),
        [np.log(2**10 / 3**6)] * 2,
        {},
    ),
}


@pytest.mark.parametrize("solver", KINDS)
def test_every_kind_of_solver(solver):
    """In this process, which spares the start of another."""
    problem, reference, options = KINDS[solver]()
    subject, row, exact = as_subject(problem), {}, as_answer("reference", reference)
    check_reference(subject, exact, options)
    channel = SimpleNamespace(allow=id, step=id, update=row.update)
    Trial(subject, options | {"solver": solver, "format": "ht"}, 1, 60, exact)(channel)
    assert (row["status"], row["method"]) == ("converged", solver)
    assert row["true_error"] < 1e-3


@pytest.mark.parametrize(("times", "factor"), [((), -1.0), (([0.0, 1.0],), np.exp(-1))])
def test_a_plain_matrix_goes_with_a_parametric_vector(times, factor):
    vector = lr.Parametric([scipy.stats.uniform(1, 1)], None, [np.ones(2)])
    subject, row = as_subject((-np.eye(2), vector, *times)), {}
    check_reference(subject, exact := as_answer("reference", [1.5 * factor] * 2), {})
    Trial(subject, {}, 1, 60, exact)(SimpleNamespace(allow=id, step=id, update=row.update))
    assert row["status"] == "converged"
    assert row["true_error"] < 1e-3


@pytest.mark.parametrize("name", [n for n in lr.available("problems") if PROBLEMS.get(n).baselines])
def test_the_baselines_of_the_problems_solve_them(name):
    problem = PROBLEMS.get(name)(**PROBLEMS.get(name).small)
    solution = execute(name, problem, {})[1].solution
    for baseline in problem.baselines.values():
        found = baseline(problem)
        if "objective" in found:
            assert found["objective"] == pytest.approx(
                solution.penalized or solution.objective, rel=0.05
            )
        else:
            assert error(found["x"], solution.x) < 0.05  # Each side has only a few digits.


def test_the_command_takes_a_problem_from_a_script(tmp_path, capsys):
    lines = ["import numpy as np, torchlr as lr", "H = lr.laplacian((4, 4))"]
    lines += ["def dense(H): return np.linalg.eigvalsh(H.to_dense())[:2]"]
    (tmp_path / "own.py").write_text("\n".join(lines))
    flags = ["--set", "k=2", "--baselines", "dense", "--reference", "dense", "--repeats", "1"]
    assert main(["compare", f"{tmp_path}/own.py:H", *flags, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)[0]["true_error"] < 1e-8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": np.ones(216)}, r"reference must have the answer's shape \(6, 6, 6\)"),
        ({"reference": lr.ones((6, 6))}, "reference must have"),
        ({"reference": np.full((6, 6, 6), np.nan)}, "reference"),
        ({"reference": "direct"}, "reference"),
        ({"baselines": [direct]}, "dict of functions by name"),
        ({"baselines": True}, "no baselines of its own"),
        ({"repeats": 0}, "repeats"),
        ({"vary": {"rtoll": [0.1]}}, "unknown setting 'rtoll'. Did you mean 'rtol'"),
    ],
)
def test_bad_arguments_start_no_process(options, message, monkeypatch):
    monkeypatch.delattr("torchlr.comparing.isolation.Worker._start")
    with pytest.raises((ValueError, TypeError), match=message):
        lr.compare(SYSTEM, **options)
