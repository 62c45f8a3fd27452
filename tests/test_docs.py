"""Every code block and tutorial runs. The reference's examples run with the docstrings."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.surface import public
from torchlr.cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = sorted((ROOT / "docs" / "examples").glob("*.py"))
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
# These differ between machines: errors, ranks and the work.
VARYING = re.compile(r"\d\.\d+e[-+]\d+|(?<=ranks up to )\d+|^  (work|runs) .*", re.MULTILINE)


def assert_same_output(printed, shown):
    """The words are the same, and each number is within 1% or one unit of its last digit."""
    printed, shown = VARYING.sub("", printed), VARYING.sub("", shown)
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    for found, wanted in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        unit = 10.0 ** -len(wanted.partition(".")[2])
        assert float(found) == pytest.approx(float(wanted), rel=0.01, abs=1.01 * unit)


def blocks(page, language):
    found = re.findall(r"^```(\S*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    assert {kind for kind, _ in found} <= {
        "python",
        "sh",
        "pycon",
        "text",
        "{eval-rst}",
        "{toctree}",
    }
    return [code for kind, code in found if kind == language]


def listed(page):
    return re.findall(r"^   ([\w.]+)$", "".join(blocks(page, "{eval-rst}")), re.MULTILINE)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    slugs = {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}
    return slugs | {f"torchlr.{name}" for name in listed(page)}


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@every_page
def test_the_code_prints_what_is_shown_and_the_links_lead_somewhere(page, capsys):
    names = {}
    for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        exec(code, names)
        assert_same_output(capsys.readouterr().out, shown)
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


@every_page
def test_the_commands_run_on_small_instances(page):
    if page.name == "plugins.md":
        pytest.skip("test_plugins.py runs them, with the plugin installed")
    for line in "".join(blocks(page, "sh")).splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "make":  # `make test` is what runs this.
            subprocess.run(["make", "-n", *arguments], cwd=ROOT, check=True, capture_output=True)
        else:
            assert program == "torchlr"
            assert main(arguments + ["--small"] * (arguments[0] != "list")) == 0


@pytest.mark.parametrize("script", TUTORIALS, ids=lambda script: script.name)
def test_a_tutorial_runs_and_is_listed(script):
    assert f"docs/examples/{script.name}" in (ROOT / "README.md").read_text("utf-8")
    if not re.search("register_|__main__", script.read_text("utf-8")):
        runpy.run_path(str(script), run_name="__main__")  # It changes no registry.
        return
    command = [sys.executable, script]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "ConvergenceWarning" not in result.stderr


def test_the_reference_lists_every_public_name():
    pages = [ROOT / "docs" / name for name in ("reference.md", "toolkit.md")]
    values = public()
    assert {values[name] for page in pages for name in listed(page)} == set(values.values())


@pytest.mark.slow
def test_the_table_of_native_pairs_is_what_the_solvers_say():
    assert runpy.run_path(ROOT / "docs/make_pairs.py")["table"]() in (
        ROOT / "docs/choosing.md"
    ).read_text("utf-8")
