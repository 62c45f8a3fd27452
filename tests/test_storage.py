import json
import os
from pathlib import Path

import numpy as np
import pytest
import safetensors
import safetensors.torch
import scipy.linalg
import torch

import torchlr as lr
from tests.dense import relative, stencil
from torchlr.storage import read_parts, write_parts

X = lr.randn((3, 4, 5), 2)


@pytest.fixture
def file(tmp_path):
    lr.save(tmp_path / "x.safetensors", X)
    return tmp_path / "x.safetensors"


def rewrite(file, **changes):
    with safetensors.safe_open(file, framework="pt") as source:
        metadata = source.metadata()
    parts = safetensors.torch.load(file.read_bytes())
    file.write_bytes(safetensors.torch.save(parts, metadata | changes))


def test_every_truncation_of_a_file_is_refused(file):
    data = file.read_bytes()
    for length in range(0, len(data), 7):
        file.write_bytes(data[:length])
        with pytest.raises(ValueError, match="is truncated"):
            lr.load(file)


def test_a_changed_byte_is_noticed(file):
    data = bytearray(file.read_bytes())
    data[-20] ^= 1
    file.write_bytes(data)
    with pytest.raises(ValueError, match="checksum"):
        lr.load(file)


def test_foreign_files_are_refused(file):
    safetensors.torch.save_file({"weight": torch.ones(2)}, file)
    with pytest.raises(ValueError, match="torchlr did not write it"):
        lr.load(file)
    torch.save(torch.ones(2), file)
    with pytest.raises(ValueError, match="not a torchlr file"):
        lr.load(file)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"torchlr_version": "4"}, "format version 4.*upgrade torchlr"),
        ({"format": "ring"}, "format 'ring': install or register"),
    ],
)
def test_a_newer_version_or_an_unknown_format_is_named(file, changes, message):
    rewrite(file, **changes)
    with pytest.raises(ValueError, match=message):
        lr.load(file)


def test_a_failed_save_leaves_the_earlier_file_whole(file, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"cannot write .*x\.safetensors: No space left"):
        lr.save(file, 2 * X)
    assert relative(lr.load(file), X) == 0
    assert os.listdir(file.parent) == [file.name]


def test_a_loaded_tensor_outlives_its_file(file):
    loaded = lr.load(file)
    file.write_bytes(b"")
    assert relative(loaded, X) == 0


def test_mistaken_paths_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        lr.load(tmp_path / "absent")
    with pytest.raises(FileNotFoundError, match=r"cannot write .*absent"):
        lr.save(tmp_path / "absent" / "x", X)
    with pytest.raises(TypeError, match="path must be a file name"):
        lr.save(X, tmp_path / "x")


@pytest.mark.parametrize("format", lr.available("formats"))
def test_files_of_version_1_open_whole(format):
    x = lr.load(Path(__file__).parent / "data" / f"version-1-{format}.safetensors")
    assert type(x) is type(lr.ones((1,), format=format))
    assert relative(x, torch.arange(120.0).reshape(2, 3, 4, 5)) < 1e-14


def test_a_tree_is_saved_and_a_damaged_one_is_refused(tmp_path):
    x = X.convert("ht").with_tree((1, (2, 0)))
    lr.save(tmp_path / "x", x)
    assert lr.load(tmp_path / "x").tree == (1, (2, 0))
    rewrite(tmp_path / "x", structure='{"children": [[0, 0], [1, 3]]}')
    with pytest.raises(ValueError, match="damaged"):
        lr.load(tmp_path / "x")


def test_a_complex_file_of_version_2_opens_whole():
    x = lr.load(Path(__file__).parent / "data" / "version-2-tt.safetensors")
    assert relative(x, (1 + 2j) * torch.arange(24.0).reshape(2, 3, 4) + 1j) < 1e-14


def test_only_a_complex_tensor_needs_version_2(file):
    for x, version in ((X, "1"), (1j * X, "2")):
        lr.save(file, x)
        with safetensors.safe_open(file, "pt") as source:
            assert source.metadata()["torchlr_version"] == version


def test_an_operator_of_version_1_opens_whole():
    A = lr.load(Path(__file__).parent / "data" / "operator-1.safetensors")
    first = np.kron(stencil(2).toarray(), np.diag([1.0, 2, 3])) + np.arange(36.0).reshape(6, 6)
    assert A.sizes == (2, 1)
    assert relative(A.to_dense(), scipy.linalg.block_diag(first, np.eye(3))) < 1e-14


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "upgrade torchlr"),
        ('"shape": [2, 3]', '"shape": [3, 3]', "does not fit"),
        ('"sizes": [[2, 2]', '"sizes": [[1, 2]', "out of range"),
        ('"kind": "sparse"', '"kind": "dense"', "wrong shape"),
        ('"kind": "sum"', '"kind": "other"', "unknown kind"),
    ],
)
def test_an_operator_whose_structure_does_not_fit_is_refused(file, old, new, message):
    name, parts, structure = read_parts(Path(__file__).parent / "data/operator-1.safetensors")
    write_parts(file, name, parts, json.loads(json.dumps(structure).replace(old, new)))
    with pytest.raises(ValueError, match=f"does not hold a valid operator.*{message}"):
        lr.load(file)
