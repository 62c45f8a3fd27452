"""What `compare` costs beyond its solves, and whether its times are those of a plain warm loop."""

import statistics
import time
import warnings

import numpy as np
import scipy.sparse
import scipy.stats

import torchlr as lr
from torchlr.registry import SOLVERS

REPEATS = 3


def system(side=24):
    """Diffusion in a square, whose quarters have uncertain conductivities."""
    line = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(side + 1, side))
    same = scipy.sparse.eye_array(side)
    D = scipy.sparse.vstack([scipy.sparse.kron(line, same), scipy.sparse.kron(same, line)]).tocsr()
    x, y = (abs(D) @ c.ravel() / abs(D).sum(1) > side / 2 for c in np.indices((side, side)))
    parts = [D[2 * x + y == k].T @ D[2 * x + y == k] for k in range(4)]
    grid = lr.ParameterGrid([scipy.stats.uniform(0.5, 1)] * 4, nodes=5)
    return grid.operator(None, parts), grid.constant(np.ones(side**2)), grid


def by_hand(row):
    A, b, grid = system()
    b, times = b.convert(row["format"], rtol=1e-14), []
    for _ in range(1 + REPEATS):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            lr.solve(A, b, grid=grid, solver=row["solver"], rtol=1e-4)
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def main():
    A, b, grid = system()
    solvers = [name for name in SOLVERS.names() if issubclass(SOLVERS.get(name), lr.LinearSolver)]
    start = time.perf_counter()
    found = lr.compare(
        (A, b),
        formats=lr.available("formats"),
        solvers=solvers,
        repeats=REPEATS,
        grid=grid,
        rtol=1e-4,
    )
    total, timed = time.perf_counter() - start, [row for row in found.rows if row["seconds"]]
    solving = sum(sum(row["times"]) for row in timed)
    ratios = np.array([row["seconds"] / by_hand(row) for row in timed])
    print(
        found,
        f"{len(found.rows)} rows: {total:.1f} s, of which the solves take {solving:.1f} s",
        sep="\n",
    )
    print(f"Within 20% of a plain loop's times: {np.mean(abs(ratios - 1) <= 0.2):.0%}")
    print(f"Over a loop's: {np.median(ratios):.2f}, from {ratios.min():.2f} to {ratios.max():.2f}")


if __name__ == "__main__":
    main()
