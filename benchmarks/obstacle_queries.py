"""One query of the obstacle problem's solution tensor, against one exact solve.

The exact solves are the solver's own, on all threads, each started from a neighbour's contact set.
"""

import time

import numpy as np
import torch

import torchlr as lr
from torchlr.problems.obstacle import DiskObstacle
from torchlr.solvers.optimization.interior_point.exact import ExactSolves


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def main():
    problem = DiskObstacle().statement()
    y, setup = timed(lambda: lr.minimize(problem).x)
    indices, fibres = (
        np.random.default_rng(0).integers(17, size=(100, 5)),
        ExactSolves(problem, 1e-6),
    )
    query = timed(lambda: [y[:, *index].to_dense() for index in indices.tolist()])[1] / 100
    solve = timed(lambda: fibres(torch.from_numpy(indices)))[1] / 100
    print(f"A query takes {1e3 * query:.2f} ms, and an exact solve {1e3 * solve:.0f} ms.")
    print(
        f"The tensor took {setup:.0f} s, and has paid for itself after "
        f"{setup / (solve - query):.0f} queries."
    )


if __name__ == "__main__":
    main()
