"""Damaged caches, paths, and files that must not be replaced."""

import csv
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import scipy.stats

import torchlr as lr
from tests.dense import relative
from torchlr.comparing.files import write_table

DATA = Path(__file__).parent.parent / "data"
SHAPE = (9,) * 4
EXACT = 1 / (1 + np.indices(SHAPE).sum(0))


def model(index):
    return 1 / (1 + index.double().sum(1))


def as_version_1(file):
    with closing(sqlite3.connect(file, isolation_level=None)) as database:
        database.executescript(
            "ALTER TABLE batches DROP COLUMN checksum; PRAGMA user_version = 1; VACUUM"
        )


def changed_value(data):
    place = data.rindex(np.float64(1 / 20).tobytes())
    return data[:place] + np.float64(1 / 21).tobytes() + data[place + 8 :]


@pytest.mark.parametrize(
    ("version", "damage"),
    [
        (1, lambda data: data[:-100]),
        (2, lambda data: data[:-100]),
        (2, lambda data: data[: len(data) // 2]),
        (2, changed_value),
    ],
)
def test_a_damaged_cache_keeps_its_whole_batches(version, damage, tmp_path):
    file = tmp_path / "runs.db"
    first = lr.cross(model, SHAPE, rtol=1e-7, cache=file, batch_size=200)
    if version == 1:
        as_version_1(file)
    file.write_bytes(damaged := damage(file.read_bytes()))
    with pytest.warns(RuntimeWarning, match=r"was damaged.* whole batches.* run again"):
        again = lr.cross(model, SHAPE, rtol=1e-7, cache=file, batch_size=200)
    assert 0 < again.evaluations < 0.7 * first.evaluations
    assert relative(again.x, EXACT) < 1e-7
    assert (tmp_path / "runs.db.damaged-1").read_bytes() == damaged
    assert lr.cross(model, SHAPE, rtol=1e-7, cache=file, batch_size=200).evaluations == 0


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_cache_opens_whole_and_again(version, tmp_path):
    file = shutil.copy(DATA / f"version-{version}-evaluations.db", tmp_path)
    for _ in range(2):
        solution = lr.cross(lambda index: 1 / 0, (3, 4), cache=file)
        assert relative(solution.x, np.indices((3, 4))) < 1e-13


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_a_model_may_change_the_directory(tmp_path, monkeypatch):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    grid = lr.ParameterGrid([scipy.stats.uniform()] * 2, nodes=3)

    def cost(u, p):
        os.chdir(elsewhere)
        return ((u - p) ** 2).sum(1)

    statement = lr.RiskControl(model=lr.Model(cost, grid, start=[0.0, 0.0]), risk=lr.Expectation())
    calls = {
        "a": lambda: lr.surrogate(lambda p: cost(0, p), grid, cache="a"),
        "b": lambda: lr.surrogate(lambda p: cost(0, p), grid.distributions, cache="b"),
        "c": lambda: lr.minimize(statement, checkpoint="c"),
    }
    for name, call in calls.items():
        monkeypatch.chdir(tmp_path)
        assert call().converged
        assert (tmp_path / name).exists()
    assert list(elsewhere.iterdir()) == []


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="it needs named pipes")
def test_a_read_only_file_and_a_pipe_are_left_as_they_are(tmp_path):
    locked, pipe = tmp_path / "locked", tmp_path / "pipe"
    locked.touch(0o444)
    os.mkfifo(pipe)
    for path, cause in [(locked, "read-only"), (pipe, "a pipe")]:
        with pytest.raises(OSError, match=cause):
            lr.save(path, lr.ones((2, 2)))
        with pytest.raises(OSError, match=cause):
            lr.cross(model, SHAPE, cache=path)
    with pytest.raises(OSError, match="a pipe"):
        lr.load(pipe)
    assert (locked.read_bytes(), pipe.is_fifo(), len(list(tmp_path.iterdir()))) == (b"", True, 2)


def test_text_in_a_table_is_no_formula(tmp_path):
    write_table(tmp_path, [{"data": "=1+1", "message": "@a", "lower": -2.0, "format": "tt"}])
    with (tmp_path / "comparison.csv").open() as file:
        assert list(csv.reader(file))[1] == ["'=1+1", "'@a", "-2.0", "tt"]


def test_named_parameters_in_another_order_are_not_mixed_up(tmp_path):
    law, file = scipy.stats.uniform(1, 1), tmp_path / "runs.db"
    first = lr.surrogate(lambda p: p[:, 0] ** 2 + p[:, 1], {"a": law, "b": law}, cache=file)
    swapped = lambda p: p[:, 1] ** 2 + p[:, 0], {"b": law, "a": law}
    with pytest.raises(ValueError, match=r'parameters \["a", "b"\], and these are \["b", "a"\]'):
        lr.surrogate(*swapped, cache=file)
    again = lr.surrogate(*swapped, x0=first)
    assert float(again({"a": 2.0, "b": 1.0})) == pytest.approx(5, rel=1e-3)


def test_a_stored_comparison_resumes_without_a_run(tmp_path, monkeypatch):
    shutil.copy(DATA / "version-1-comparison.safetensors", tmp_path / "runs.safetensors")
    monkeypatch.delattr("torchlr.comparing.comparison.isolated")
    A = lr.KroneckerOperator([{0: [1.0, 2.0, 3.0]}, {1: [1.0, 2.0]}], (3, 2))
    found = lr.compare((A, lr.ones((3, 2))), solvers=["pcg"], rtol=1e-6, out=tmp_path, resume=True)
    assert [(row["method"], row["converged"]) for row in found.rows] == [("pcg", True)]
