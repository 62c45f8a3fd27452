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
import torch

import torchlr as lr
from tests.dense import relative
from torchlr import storage
from torchlr.comparing.files import FinishedRuns, write_table
from torchlr.models.journal import Journal

DATA = Path(__file__).parent / "data"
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
    monkeypatch.delattr("torchlr.comparing.isolation.Worker._start")
    A = lr.KroneckerOperator([{0: [1.0, 2.0, 3.0]}, {1: [1.0, 2.0]}], (3, 2))
    found = lr.compare((A, lr.ones((3, 2))), solvers=["pcg"], rtol=1e-6, out=tmp_path, resume=True)
    assert [(row["method"], row["converged"]) for row in found.rows] == [("pcg", True)]


def set_to_wal(file):
    """An open connection, under which all later changes stay in the log."""
    other = sqlite3.connect(file, isolation_level=None)
    assert other.execute("PRAGMA journal_mode = WAL").fetchone() == ("wal",)
    other.execute("SELECT count(*) FROM batches").fetchall()
    return other


def test_a_cache_that_another_connection_has_set_to_wal_mode_keeps_all_runs(tmp_path):
    file = tmp_path / "runs.db"
    lr.cross(model, SHAPE[:3], rtol=1e-1, cache=file, batch_size=5000)
    with closing(set_to_wal(file)):
        assert lr.cross(model, SHAPE[:3], rtol=1e-7, cache=file, batch_size=5000).evaluations > 0
        assert lr.cross(model, SHAPE[:3], rtol=1e-7, cache=file, batch_size=5000).evaluations == 0
    assert lr.cross(model, SHAPE[:3], rtol=1e-7, cache=file, batch_size=5000).evaluations == 0
    assert not list(tmp_path.glob("*damaged*"))


def test_a_damaged_cache_keeps_the_batches_in_its_log(tmp_path):
    file, points = tmp_path / "runs.db", np.arange(3000.0).reshape(3, 1000, 1)
    journal = Journal(file, "1 parameters", 1)
    journal.open()
    with closing(set_to_wal(file)) as other:
        for batch in points:
            journal.add(batch, 2 * batch)
        other.execute("UPDATE batches SET checksum = 0 WHERE rowid = 2")
        if os.name == "nt":
            pytest.skip("Windows cannot replace a file that is open")
        with pytest.warns(RuntimeWarning, match="2 whole batches"):
            journal.open()
    assert np.array_equal([values for _, values in journal.open()], 2 * points[[0, 2]])


def test_a_column_that_a_user_adds_to_a_cache_is_no_damage(tmp_path):
    file = tmp_path / "runs.db"
    lr.cross(model, SHAPE[:3], rtol=1e-1, cache=file, batch_size=5000)
    with closing(sqlite3.connect(file, isolation_level=None)) as database:
        database.execute("ALTER TABLE batches ADD COLUMN note TEXT")
    assert lr.cross(model, SHAPE[:3], rtol=1e-1, cache=file, batch_size=5000).evaluations == 0
    assert lr.cross(model, SHAPE[:3], rtol=1e-4, cache=file, batch_size=5000).evaluations > 0


def test_a_structure_that_no_header_can_hold_is_saved_and_checked(tmp_path):
    file, structure = tmp_path / "long", ['"' * 26_000_000]  # In the header it would be 104 MB.
    storage.write_parts(file, "any", {"a": torch.ones(2)}, structure)
    kind, parts, restored = storage.read_parts(file)
    assert (kind, list(parts), restored == structure) == ("any", ["a"], True)
    with file.open("r+b") as stream:
        stream.seek(-1000, os.SEEK_END)
        stream.write(b"x")
    with pytest.raises(ValueError, match="damaged"):
        storage.read_parts(file)


def test_a_surrogate_whose_laws_outgrow_the_header_is_restored(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_LONGEST_STRUCTURE", 10_000)
    lr.save(tmp_path / "s", lr.surrogate(lambda p: p.sum(1), [scipy.stats.randint(0, 900)] * 2))
    assert int.from_bytes((tmp_path / "s").read_bytes()[:8], "little") < 10_000
    assert float(lr.load(tmp_path / "s").variance()) == pytest.approx((900**2 - 1) / 6)


def test_a_comparison_tells_dicts_and_paths_apart(tmp_path):
    common = {"mesh": Path("a"), "steel": {"E": 1}}
    choices = [{"load": {"x": 1}}, {"load": {"x": 2}}, {"load": {"x": np.sin}}]
    finished = FinishedRuns(tmp_path, common, resume=False)
    finished.add(choices[0], {"error": 0.5})
    finished.add(choices[2], {"error": 0.1})
    resumed = FinishedRuns(tmp_path, common, resume=True)
    assert [resumed.get(choice) for choice in choices] == [{"error": 0.5}, None, None]
    for name, value in {"mesh": Path("b"), "steel": {"E": 2}}.items():
        with pytest.raises(ValueError, match=f"{name}.* was"):
            FinishedRuns(tmp_path, common | {name: value}, resume=True)
