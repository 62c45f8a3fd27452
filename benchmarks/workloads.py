"""Work for against_revision.py, in calls that every release since 0.2 has.

Each function sets its work up, and returns the call to time.
"""

import numpy as np
import scipy.sparse
import scipy.stats

import torchlr as lr

UNIFORM = scipy.stats.uniform(-1, 2)


def _disk(**options):
    from torchlr.problems.disk_control import DiskControl

    problem = DiskControl(parameters=22).statement()
    return lambda: lr.minimize(problem, tol=3e-5, **options)


def control_and_fields():
    return _disk(rtol=1e-4)


def control_alone():
    return _disk()


def fit():
    x = np.random.default_rng(0).uniform(-1, 1, (1000, 8))
    y = np.exp(x @ (0.5 / np.arange(1, 9))) / (2 + x[:, 0] * x[:, 1]) + np.sin(x[:, 2] + x[:, 7])
    return lambda: lr.fit(x, y, [UNIFORM] * 8)


def hundred_parameters():
    weights = 1 / np.arange(1, 101) ** 1.5
    return lambda: lr.surrogate(lr.Simulator(lambda x: 1 / (3 + x @ weights)), [UNIFORM] * 100)


def small_solve():
    grid = lr.ParameterGrid([UNIFORM] * 20, nodes=5)
    D = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(100, 99)).tocsr()
    A = grid.operator(D.T @ D, [0.2 * D[k : k + 5].T @ D[k : k + 5] for k in range(0, 100, 5)])
    return lambda: lr.solve(A, grid.constant([1.0] * 99), grid=grid)
