"""The shape of the package: its imports, its wheel and the examples in its docstrings."""

import ast
import doctest
import importlib
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import scipy.sparse
import scipy.stats
import torch

import torchlr as lr

ROOT = Path(__file__).parent.parent
LAYERS = ["torchlr", "formats", "solvers", "problems"]
# The parts of the core, each of which may import only those before it.
CORE = """exports limits checks errors summaries registry watching writing processes workers linalg
tensors storage operators sampling parameters models statements drivers surrogates pdes calibration
files toolkit plots running comparing cli testing __main__""".split()  # noqa: SIM905
SOURCES = sorted(p.relative_to(ROOT) for layer in LAYERS for p in (ROOT / layer).rglob("*.py"))


def installed(path):
    return path if path.parts[0] == "torchlr" else Path("torchlr") / path


def module_name(path):
    return ".".join(installed(path).with_suffix("").parts).removesuffix(".__init__")


def imports(path):
    for node in ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_from_problems_to_the_core():
    wrong = [
        (str(path), name)
        for path in SOURCES
        for name in imports(path)
        for higher in LAYERS[LAYERS.index(path.parts[0]) + 1 :]
        if name.startswith(f"torchlr.{higher}") and path != Path("torchlr/__init__.py")
    ]
    assert wrong == []


def test_imports_point_one_way_inside_the_core():
    wrong = [
        (str(path), name)
        for path in SOURCES
        if path.parts[0] == "torchlr" and path != Path("torchlr/__init__.py")
        for name in imports(path)
        for later in CORE[CORE.index(path.parts[1].removesuffix(".py")) + 1 :]
        if name.split(".")[:2] == ["torchlr", later]
    ]
    assert wrong == []


@pytest.mark.parametrize("layer", ["solvers", "problems"])
def test_solvers_and_problems_use_only_public_names(layer):
    modules = (lr, lr.toolkit, lr.toolkit.linalg, lr.toolkit.checks, lr.toolkit.trees)
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    # A baseline takes the tensors out of a solver, and so has to reach into it.
    for path in (p for p in SOURCES if p.parts[0] == layer and p.parts[1] != "baselines"):
        for name in (name for name in imports(path) if name.startswith("torchlr.")):
            own = name.startswith(f"torchlr.{layer}.") and "._" not in name
            assert own or name in public, (path, name)
        for node in ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[1] != "_":
                own = ast.unparse(node.value) in ("self", "cls", "super()")
                assert own or node.attr == "_replace", (path, node.lineno)  # Of a named tuple.


def test_every_public_name_loads():
    assert all(getattr(lr, name) is not None for name in lr.__all__)
    assert {name for names in lr._EXPORTS.values() for name in names} <= set(lr.__all__)
    with pytest.raises(AttributeError, match="no attribute 'sovle'"):
        _ = lr.sovle


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "torchlr", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "run" in result.stdout
    assert not {"torch", "numpy"} & {line.split()[-1] for line in result.stderr.splitlines()}


def test_the_wheel_holds_every_module(tmp_path):
    for name in LAYERS:
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    build = "import setuptools.build_meta as backend; backend.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, capture_output=True, check=True)
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        assert {installed(path).as_posix() for path in SOURCES} <= set(wheel.namelist())


@pytest.mark.parametrize(
    "name", [module_name(p) for p in SOURCES if ">>>" in (ROOT / p).read_text(encoding="utf-8")]
)
def test_docstring_examples(name, tmp_path):
    names = {"lr": lr, "torch": torch, "scipy": scipy, "folder": tmp_path}
    result = doctest.testmod(importlib.import_module(name), extraglobs=names)
    assert result.attempted > 0
    assert result.failed == 0


def test_no_array_is_made_on_the_default_device_of_torch():
    makers = "arange as_tensor empty eye full linspace ones rand randint randn tensor zeros".split()  # noqa: SIM905
    wrong = [
        (str(path), node.lineno)
        for path in SOURCES
        for node in ast.walk(ast.parse((ROOT / path).read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and "testing" not in path.parts
        if ast.unparse(node.func) in [f"torch.{name}" for name in makers]
        if not {"device", None} & {keyword.arg for keyword in node.keywords}
    ]
    assert wrong == []


@pytest.mark.parametrize("format", lr.available("formats"))
def test_calls_work_under_another_default_device(format):
    with torch.device("meta"):
        grid = lr.ParameterGrid([scipy.stats.uniform()] * 2, nodes=4)
        x = lr.randn((2, 4, 4), 2, format=format)
        A = grid.operator([[2.0, 0.0], [0.0, 2.0]], [[[1.0, 0.0], [0.0, 1.0]]] * 2)
        assert (lr.solve(A, A @ x).x - x).norm() < 1e-6 * x.norm()
        assert grid.mean(x).device.type == "cpu"
        found = lr.surrogate(lambda p: p.sum(1), grid.distributions, format=format)
        assert float(found.mean()) == pytest.approx(1)
        model = lr.Model(lambda u, p: ((u - p) ** 2).sum(1), grid, start=[0.0, 0.0])
        best = lr.minimize(lr.RiskControl(model=model, risk=lr.Expectation()), format=format)
        assert best.x.tolist() == pytest.approx([0.5, 0.5], abs=1e-3)
