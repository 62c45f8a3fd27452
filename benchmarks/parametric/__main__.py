"""python -m benchmarks.parametric [problem[:solver] ...]

Solves each to `rtol=1e-3`, and compares it with direct solves at nodes that are drawn by their
weights. The time includes the operator and its field.
"""

import resource
import sys
import time
import warnings

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch

import torchlr as lr
from benchmarks.parametric.problems import PROBLEMS

SOLVES = 64


def direct(matrix, load, starts):
    """A saddle point's constraints are first scaled to its other rows."""
    matrix, scales = scipy.sparse.csc_array(matrix), np.ones(len(load))
    for start in starts:
        scales[start:] = abs(matrix[:start]).max() / abs(matrix[start:]).max()
    scaling = scipy.sparse.diags_array(scales)
    return scales * lr.toolkit.linalg.factorize("A", scaling @ matrix @ scaling).solve(
        scales * load
    )


def true_errors(problem, x):
    rng, grid = np.random.default_rng(1), problem.grid
    indices = np.stack([rng.choice(len(w), SOLVES, p=w.numpy()) for w in grid.weights], axis=1)
    points = grid.points(torch.from_numpy(indices)).numpy()
    exact = np.array([direct(problem.matrix(p), problem.load, problem.starts) for p in points])
    errors = lr.toolkit.fibres(x, indices).numpy() - exact
    pairs = zip(
        np.split(errors, problem.starts, 1), np.split(exact, problem.starts, 1), strict=True
    )
    return [np.linalg.norm(error) / np.linalg.norm(size) for error, size in pairs]


def run(name, solver=None):
    problem, options = PROBLEMS[name](), {"solver": solver} if solver else {}
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        A, b = problem.operator(), problem.grid.constant(problem.load)
        found = lr.solve(A, b, grid=problem.grid, rtol=1e-3, time_limit=180, **options)
    seconds, memory = time.perf_counter() - start, resource.getrusage(0).ru_maxrss / 2**20
    errors = " and ".join(f"{error:.1e}" for error in true_errors(problem, found.x))
    rank = max(found.x.ranks)
    print(f"{name}: {seconds:.1f} s, {memory:.1f} GB so far, rank {rank}, true error {errors}")
    print(f"  {found.message}", flush=True)


if __name__ == "__main__":
    for case in sys.argv[1:] or PROBLEMS:
        run(*case.split(":"))
