"""Helmholtz's equation with an absorbing boundary and uncertain wave speeds, against direct solves.

    −Δy − (ω / c)² y = f in the unit square,    ∂y/∂n = i (ω / c) y on its boundary.

The speed c is uniform within ±10% in each quarter, the source is a narrow bump, and the elements
are bilinear. Errors are relative. The moments are compared with a Gauss rule of direct solves, and
Sobol sampling gets as many solves as it needs to be as accurate in both, or to reach `rtol` if
that takes fewer.
"""

import argparse
import time
import warnings

import numpy as np
import scipy.sparse
import scipy.stats

import torchlr as lr
from torchlr.toolkit.linalg import factorize

SPREAD = 0.1
LAWS = [scipy.stats.uniform(1 - SPREAD, 2 * SPREAD)] * 4
REPLICATES = 8


def line(cells, inside):
    """The stiffness, the mass and the end points' matrix of the cells that are `inside`."""
    left, right = (scipy.sparse.eye_array(cells, cells + 1, k=k, format="csr") for k in (0, 1))
    chosen = scipy.sparse.diags_array(1.0 * inside)
    stiffness = cells * (right - left).T @ chosen @ (right - left)
    mass = sum(part.T @ chosen @ part for part in (left, right, left + right)) / (6 * cells)
    ends = np.zeros(cells + 1)
    ends[[0, -1]] = inside[[0, -1]]
    return stiffness, mass, scipy.sparse.diags_array(ends)


def helmholtz(frequency, cells):
    """The `Parametric` matrix, and the load."""
    kron, lower = scipy.sparse.kron, np.arange(cells) < cells // 2
    K, M, _ = line(cells, np.ones(cells, bool))
    halves, terms = [line(cells, inside)[1:] for inside in (lower, ~lower)], []
    for k in range(4):
        (Mx, Bx), (My, By) = halves[k // 2], halves[k % 2]
        terms += [
            (-kron(Mx, My), lambda p, k=k: (frequency / p[:, k]) ** 2),
            (-1j * (kron(Bx, My) + kron(Mx, By)), lambda p, k=k: frequency / p[:, k]),
        ]
    x = np.linspace(0, 1, cells + 1)
    bump = np.outer(np.exp(-200 * (x - 0.3) ** 2), np.exp(-200 * (x - 0.4) ** 2))
    return lr.Parametric(LAWS, kron(K, M) + kron(M, K), terms), kron(M, M) @ bump.ravel()


def direct(A, load, points):
    return np.array([factorize("A", A(point)).solve(load) for point in points])


def sobol(count, seed):
    return 1 - SPREAD + 2 * SPREAD * scipy.stats.qmc.Sobol(4, rng=seed).random(count)


def error(found, exact):
    return float(np.linalg.norm(np.asarray(found) - exact) / np.linalg.norm(exact))


def reference(A, load, nodes):
    """The mean and the variance by a Gauss rule, and the seconds of one direct solve."""
    abscissae, weights = np.polynomial.legendre.leggauss(nodes)
    mean, square, start = 0.0, 0.0, time.process_time()
    for index in map(list, np.ndindex(*[nodes] * 4)):
        y, weight = direct(A, load, [1 + SPREAD * abscissae[index]])[0], weights[index].prod() / 16
        mean, square = mean + weight * y, square + weight * np.abs(y) ** 2
    return mean, square - np.abs(mean) ** 2, (time.process_time() - start) / nodes**4


def sobol_solves(y, mean_error, variance_error):
    """The power of two of samples that gives both errors, in the root mean square of replicates.

    The samples are taken of a far more accurate surrogate `y`, at a tenth of its unknowns.
    """
    mean, variance = y.mean().numpy()[::10], y.variance().numpy()[::10]
    for power in range(4, 16):
        errors = []
        for seed in range(REPLICATES):
            values = y.grid.evaluate(y.x[::10], sobol(2**power, seed)).numpy()
            errors.append([error(values.mean(0), mean), error(values.var(0), variance)])
        if (np.sqrt(np.square(errors).mean(0)) <= [mean_error, variance_error]).all():
            return 2**power
    return np.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--frequencies", type=float, nargs="+", default=[5, 10, 20])
    parser.add_argument("--cells", type=int, default=40)
    parser.add_argument("--rtol", type=float, default=1e-3)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", lr.ConvergenceWarning)  # The table has the verdicts.
    print(f"{(options.cells + 1) ** 2} unknowns, rtol={options.rtol:g}, the worst of each column")
    print(
        f"{'ω':>4}{'converged':>11}{'false':>7}{'claimed':>9}{'values':>9}{'mean':>9}"
        f"{'variance':>10}{'solves':>8}{'seconds':>9}{'Sobol solves':>14}{'seconds':>9}"
    )
    for frequency in options.frequencies:
        A, load = helmholtz(frequency, options.cells)
        points = sobol(256, 99)
        exact = direct(A, load, points)
        mean, variance, each = reference(A, load, 4 + round(frequency / 5))
        rows, converged = [], []
        for seed in range(options.seeds):
            start = time.process_time()
            y = lr.solve(A, load, rtol=options.rtol, seed=seed)
            seconds = time.process_time() - start
            errors = error(y(points), exact), error(y.mean(), mean), error(y.variance(), variance)
            rows.append([y.error, *errors, y.stats["full_solves"], seconds])
            converged.append(y.converged)
        false = int((np.array(converged) & (np.array(rows)[:, 1] > options.rtol)).sum())
        claimed, values, of_mean, of_variance, solves, seconds = np.max(rows, 0)
        needed = sobol_solves(y, of_mean, of_variance)
        print(
            f"{frequency:4g}{f'{sum(converged)} of {len(converged)}':>11}{false:7}{claimed:9.1e}"
            f"{values:9.1e}{of_mean:9.1e}{of_variance:10.1e}{solves:8.0f}{seconds:9.1f}"
            f"{needed:14}{needed * each:9.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
