"""Write the table of docs/choosing.md that says in which format each solver computes.

Each solver runs on a small problem in each format, and the table has its `computed_in`.
"""

import re
import warnings
from pathlib import Path

import numpy as np

import torchlr as lr
from torchlr.registry import SOLVERS
from torchlr.testing.statements import CASES
from torchlr.testing.systems import SYSTEMS

PAGE = Path(__file__).with_name("choosing.md")
FORMATS = ["tt", "ht", "ht-linear", "tucker", "qtt", "tntorch"]
SHAPE = (4, 4, 4, 4)


def entries(indices):
    return 1 / (1.0 + indices.sum(1))


def solved(name, format):
    cls, options = SOLVERS.get(name), {"solver": name, "max_iterations": 3}
    if issubclass(cls, lr.Optimizer):
        return lr.minimize(CASES[cls._statements()[0]]()[0], format=format, **options)
    if issubclass(cls, lr.LinearSolver):
        A = SYSTEMS["saddle" if cls.takes_blocks else "parametric"]()[0]
        return lr.solve(A, lr.ones(A.shape, format=format), **options)
    if issubclass(cls, lr.EigenSolver):
        return lr.eigsh(lr.laplacian(SHAPE), format=format, **options)
    if issubclass(cls, lr.EvolutionSolver):
        return lr.evolve(-lr.laplacian(SHAPE), lr.ones(SHAPE, format=format), [0, 1e-3], **options)
    if issubclass(cls, lr.CrossSolver):
        return lr.cross(entries, SHAPE, format=format, rtol=1e-3, **options)
    indices = np.indices(SHAPE).reshape(4, -1).T
    if issubclass(cls, lr.CompletionSolver):
        return lr.complete(indices[1:], entries(indices[1:]), SHAPE, format=format, **options)
    return lr.fit(indices, entries(indices), format=format, solver=name)


def table():
    rows = {}
    for name in lr.available("solvers"):
        if SOLVERS.get(name).__module__.startswith("torchlr."):
            with warnings.catch_warnings(action="ignore", category=lr.ConvergenceWarning):
                found = [solved(name, format).computed_in for format in FORMATS]
            pairs = zip(found, FORMATS, strict=True)
            cells = tuple("native" if ran == format else f"`{ran}`" for ran, format in pairs)
            rows.setdefault(cells, []).append(f"`{name}`")
    ordered = sorted(rows.items(), key=lambda row: -row[0].count("native"))
    lines = [["Solver", *(f"`{format}`" for format in FORMATS)], ["---"] * (1 + len(FORMATS))]
    lines += [[", ".join(names), *cells] for cells, names in ordered]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


if __name__ == "__main__":
    text, found = PAGE.read_text("utf-8"), table()
    PAGE.write_text(
        re.sub(r"\| Solver \| `tt`.*?\n\n", lambda _: found + "\n", text, flags=re.S), "utf-8"
    )
