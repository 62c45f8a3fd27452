"""The error of the mean sparse control against solves: tensors, and Monte Carlo.

As in the source, the smoothing is 1e-2, and Monte Carlo takes the plain steps on a fixed sample.
It stops once they are a tenth of its own standard error.
"""

import time

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import torchlr as lr
from torchlr.problems.poisson import SparsePoisson

PROBLEM = SparsePoisson(smoothing=1e-2)
EQUATION = PROBLEM.equation


def by_tensors(tol, method):
    solution = lr.minimize(PROBLEM.statement(), tol=tol, method=method, max_iterations=1000)
    return EQUATION.grid.mean(solution.x).numpy(), solution.evaluations


def by_monte_carlo(count, seed):
    """With u = −ν K (y − lift) − g, the optimum solves (I + ν² K W K) (y − lift) = t − ν K W g."""
    points = np.random.default_rng(seed).uniform(-1, 1, (count, 4))
    K, ones = EQUATION.stiffness, np.ones(len(EQUATION.masses))
    targets = (EQUATION.target - EQUATION.lift).numpy() - points[:, 2:] @ EQUATION.lifts.numpy()
    weights, mean, solves = PROBLEM.regularization * ones, 0 * ones, 0
    while True:
        square, pushed = K @ scipy.sparse.diags_array(weights) @ K, K @ weights
        controls = np.empty_like(targets)
        for s, (nu, g) in enumerate(zip(10 ** (points[:, 0] - 2), points[:, 1] / 100, strict=True)):
            matrix = scipy.sparse.diags_array(ones) + nu**2 * square
            controls[s] = (
                -nu * K @ scipy.sparse.linalg.spsolve(matrix.tocsc(), targets[s] - nu * g * pushed)
                - g
            )
        step, mean, solves = controls.mean(0) - mean, controls.mean(0), solves + count
        if np.linalg.norm(step) < np.linalg.norm(controls.std(0)) / count**0.5 / 10:
            return mean, solves
        sizes = np.sqrt((controls**2).mean(0) + PROBLEM.smoothing**2)
        weights = PROBLEM.regularization + PROBLEM.sparsity_weight / sizes


def main():
    reference = by_tensors(1e-8, "newton")[0]

    def report(name, method, calls):
        start = time.perf_counter()
        means, solves = zip(*(method(*call) for call in calls), strict=True)
        error = (
            np.linalg.norm(np.array(means) - reference)
            / np.linalg.norm(reference)
            / len(calls) ** 0.5
        )
        seconds = (time.perf_counter() - start) / len(calls)
        print(
            f"{name}: error {error:.1e}, {np.mean(solves):.0f} solves, {seconds:.1f} s", flush=True
        )

    for method in ("newton", "plain"):
        for tol in (1e-1, 1e-2, 1e-3, 1e-4):
            report(f"tensors, {method}, tol {tol:g}", by_tensors, [(tol, method)])
    for count in (16, 64, 256, 1024):
        report(f"Monte Carlo, {count} points", by_monte_carlo, [(count, seed) for seed in range(3)])


if __name__ == "__main__":
    main()
