"""Built-in problems and workloads.py, beside another revision in a folder of its own.

    python benchmarks/against_revision.py REVISION disk-control,parameters=22 obstacle fit

The two take turns, each run in a fresh process, and the medians of their solve times are compared.
A workload is timed twice in its process, since the first call also pays for imports.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

RUN = """
import ast, importlib.metadata, json, sys, warnings
warnings.simplefilter("ignore")
name, *given = sys.argv[1].split(",")
problems = importlib.metadata.entry_points(group="torchlr.problems")
problems["random-heat"].load()(cells=12, steps=2).run()  # Starts the libraries.
settings = {key: ast.literal_eval(value) for key, value in (s.split("=") for s in given)}
from torchlr.%s import make_problem
report = make_problem(name, settings, small=False).run()
seconds = report.figures.get("solve_seconds", report.solution.history[-1].seconds)
figures = [f"objective {report.solution.objective},", f"error {report.error}"]
print(json.dumps([seconds, str(report.solution.status), *figures]))
"""


WORKLOAD = """
import json, runpy, sys, time, warnings
warnings.simplefilter("ignore")
prepare, seconds = runpy.run_path(sys.argv[1])[sys.argv[2]], []
for _ in range(2):
    call, start = prepare(), time.perf_counter()
    result = call()
    seconds.append(time.perf_counter() - start)
figures = [str(result.status), f"residual {result.residual:.2g},", f"first call {seconds[0]:.2f} s"]
print(json.dumps([seconds[1], *figures]))
"""
WORKLOADS = Path(__file__).resolve().with_name("workloads.py")


def installed(revision, folder):
    """The interpreter of an environment with that revision, and with this one's libraries."""
    source, libraries = folder / "source", sysconfig.get_path("purelib")
    source.mkdir()
    archive = subprocess.run(["git", "archive", revision], check=True, capture_output=True)
    subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
    venv.create(folder / "venv", symlinks=True)
    packages = next((folder / "venv").glob("lib/*/site-packages"))
    (packages / "libraries.pth").write_text(libraries)
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--target", packages]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)
    return folder / "venv/bin/python", source


def run(python, source, case, folder):
    file = next(
        f for f in (source / "torchlr").rglob("*.py") if "def make_problem" in f.read_text()
    )
    module = ".".join(file.relative_to(source / "torchlr").with_suffix("").parts)
    is_workload = f"def {case}(" in WORKLOADS.read_text()
    command = [python, "-c", *([WORKLOAD, WORKLOADS] if is_workload else [RUN % module]), case]
    done = subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("revision")
    parser.add_argument("cases", nargs="+", metavar="NAME[,SETTING=VALUE]")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    os.chdir(Path(__file__).parents[1])
    with tempfile.TemporaryDirectory() as name:
        sides = [installed(arguments.revision, Path(name)), (sys.executable, Path.cwd())]
        for case in arguments.cases:
            turns = [[run(*side, case, name) for side in sides] for _ in range(arguments.repeats)]
            then, now = (statistics.median(turn[k][0] for turn in turns) for k in range(2))
            print(f"{case}: {then:.2f} s ÷ {now:.2f} s = {then / now:.2f}")
            for label, (_, *figures) in zip((arguments.revision, "now"), turns[0], strict=True):
                print(f"  {label}:", *figures, flush=True)


if __name__ == "__main__":
    main()
