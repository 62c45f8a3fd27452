"""Running a problem, and the flat record of its results."""

import contextlib
import dataclasses
import json
import math
import re
import sys
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchlr.drivers.solution import Solution
from torchlr.errors import ConvergenceWarning
from torchlr.running.problem import Problem
from torchlr.running.report import Report


def execute(
    name: str, problem: Problem, choices: Mapping[str, Any]
) -> tuple[dict[str, Any], Report]:
    """Solve a problem. The summary holds the solver's verdict, so no warning repeats it."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        report = problem.run(**choices)
    own = {"problem": name, "settings": dataclasses.asdict(problem)}
    summary = summarised(report, seconds=time.perf_counter() - start, peak_bytes=peak_bytes())
    return own | summary, report


def summarised(report: Report, **measured: Any) -> dict[str, Any]:
    solution = report.solution
    ranks = [tensor._max_rank() for tensor in report.tensors.values()]
    return {
        "status": str(solution.status),
        "converged": solution.converged,
        "message": solution.message,
        "method": solution.method,
        "computed_in": solution.computed_in,
        **measured,
        "iterations": solution.iterations,
        "max_rank": max(ranks or [step.max_rank for step in solution.history], default=1),
        **report.figures,
    }


def result_bytes(solution: Solution) -> int:
    """The memory of the solution, or of the control with its state and adjoint."""
    parts = (solution.x, solution.state, solution.adjoint)
    return sum(getattr(part, "nbytes", 0) for part in parts)


def forget_peak() -> None:
    """Let `peak_bytes` count from now, where the system can."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def peak_bytes() -> int | None:
    """The most memory that this process has held, where the system tells."""
    status = Path("/proc/self/status")
    # On Linux, getrusage would count what the parent process held, too.
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return 1024 * int(found[1])
    if sys.platform == "win32":
        return None
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def to_json(value: Any) -> str:
    """Strict JSON, which has no word for these: NaN becomes null, and infinity "inf"."""
    return json.dumps(plain(value, strict=True), indent=2, allow_nan=False)


def plain(value: Any, *, strict: bool) -> Any:
    """As dicts, lists, numbers and text. Any other object becomes its `repr`."""
    if isinstance(value, Mapping):
        return {key: plain(item, strict=strict) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, strict=strict) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist(), strict=strict)
    if strict and isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, str | int | float | None) else repr(value)
