"""The worked plugin of the docs, installed as an outsider would, beside one that is broken."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchlr as lr
from torchlr.registry import Registry

PLUGIN = Path(__file__).parent.parent / "docs" / "examples" / "plugin"


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """Runs Python with the plugins on its path."""
    folder = tmp_path_factory.mktemp("plugin")
    shutil.copytree(PLUGIN, folder / "source")
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--target", folder / "site"]
    install = [sys.executable, "-m", "pip", "install", *options, folder / "source"]
    subprocess.run(install, capture_output=True, check=True)
    broken = folder / "site" / "broken-1.0.dist-info"
    broken.mkdir()
    (broken / "METADATA").write_text("Metadata-Version: 2.1\nName: broken\nVersion: 1.0\n")
    (broken / "entry_points.txt").write_text("[torchlr.solvers]\nbroken = absent_module:Solver\n")
    shutil.copy(PLUGIN / "test_plugin.py", folder)
    environment = os.environ | {"PYTHONPATH": str(folder / "site"), "OMP_NUM_THREADS": "1"}
    return lambda *arguments: subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )


def test_the_plugins_are_listed_and_the_broken_one_is_named(python):
    result = python("-m", "torchlr", "list")
    lines = {line.split()[0]: line for line in result.stdout.splitlines() if line.strip()}
    assert result.returncode == 0
    assert "first mode against all others" in lines["matrix"]
    assert "Richardson iteration" in lines["richardson"]
    assert "failed to load: ModuleNotFoundError: No module named 'absent_module'" in lines["broken"]


def test_the_plugins_pass_the_kit_and_their_own_test(python):
    result = python("-m", "pytest", "-q", "test_plugin.py")
    assert result.returncode == 0, result.stdout


def test_the_plugins_run_a_built_in_problem(python):
    page = (PLUGIN.parent.parent / "plugins.md").read_text("utf-8")
    install, run = page.partition("```sh\n")[2].partition("```")[0].splitlines()
    assert install == "pip install ./docs/examples/plugin"  # As the fixture does.
    result = python("-m", *run.split())
    assert result.returncode == 0, result.stderr


def test_registration_checks_the_class_and_the_name():
    registry = Registry("format", "torchlr.tensors.interface", "LowRankTensor")

    class Mine(lr.TT):
        pass

    registry.register("mine", Mine)
    assert registry.get("mine") is Mine
    with pytest.raises(ValueError, match="name 'tt' is taken"):
        registry.register("tt", Mine)
    with pytest.raises(TypeError, match="does not implement _add"):
        lr.register_format("empty", type("Empty", (lr.LowRankTensor,), {}))
    with pytest.raises(TypeError, match="must be a subclass"):
        lr.register_solver("number", int)
