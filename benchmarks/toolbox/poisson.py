"""Poisson's equation −Δu = 1 on digits and in six dimensions, against its exact solutions."""

import argparse
import itertools
import warnings

import numpy as np
import scipy.linalg

import torchlr as lr
from benchmarks.toolbox import textbook
from benchmarks.toolbox.examples import parabola, random_indices, second_difference, torsion
from benchmarks.toolbox.timing import show, timed
from torchlr import toolkit
from torchlr.registry import FORMATS


def distance(x, exact):
    return float((x.reshape(exact.shape) - exact).norm() / exact.norm())


def textbook_sweeps(matrix, load, count):
    cores = [core.numpy() for core in load.cores]
    return [*map(lr.TT, itertools.islice(textbook.amen(matrix, cores, 1e-10), count))]


def amen_alone(A, b, rtol):
    """`solve` would go over to the multilevel method."""
    system = toolkit.LinearSystem(
        A, b, toolkit.Truncation(rtol), toolkit.Preconditioner({}, A.shape)
    )
    return toolkit.LinearRun(lr.solvers.AMEn(), system).solution()


def on_a_line():
    """The textbook code stops at the first sweep that comes within twice its least error."""
    rows = []
    for digits in (15, 20, 25, 30, 40):
        matrix, exact = second_difference(digits), parabola(digits).reshape((2,) * digits)
        A, b = lr.TTMatrix(matrix), lr.ones((2,) * digits) / (2.0**digits + 1) ** 2
        runs = [("solve", *timed(lambda: lr.solve(lr.TTMatrix(matrix), b).x))]  # noqa: B023
        if digits <= 20:
            found, seconds = timed(amen_alone, A, b, 4.0**digits * 1e-15)
            runs.append(("AMEn alone", found.x, seconds))
            errors = np.array([distance(x, exact) for x in textbook_sweeps(matrix, b, 8)])
            count = 1 + int(np.argmax(errors <= 2 * errors.min()))
            iterates, seconds = timed(textbook_sweeps, matrix, b, count)
            runs.append(("textbook AMEn", iterates[-1], seconds))
        rows += [[f"2^{digits}", n, f"{distance(x, exact):.0e}", f"{t:.3f}"] for n, x, t in runs]
    show("On a line", ["points", "method", "error", "seconds"], rows, text=2)


def on_a_square():
    """The error is that from the PDE's own solution, at 2,000 random points."""
    rows = []
    for digits in (15, 20):
        shape = (2**digits,) * 2
        A, b = lr.laplacian(shape, format="qtt"), lr.ones(shape, format="qtt")
        found, seconds = timed(lr.solve, A, b, rtol=1e-6, repeats=1)
        indices = random_indices(shape, 2000)
        exact = torsion((indices.numpy() + 1) / (2**digits + 1))
        error = np.linalg.norm(found.x.entries(indices).numpy() - exact) / np.linalg.norm(exact)
        rows.append([f"2^{digits} × 2^{digits}", found.status, f"{error:.0e}", f"{seconds:.1f}"])
    show("On a square", ["points", "status", "error", "seconds"], rows, text=2)


def cube_entries(size, indices):
    """By the trapezoidal rule for A⁻¹ = ∫ exp(−t A) dt, in the logarithm of t."""
    values, vectors = scipy.linalg.eigh(lr.laplacian((size,)).to_dense())
    logs, step = np.linspace(-40, 2, 300, retstep=True)
    heat = (vectors * vectors.sum(0)) @ np.exp(-values[:, None] * np.exp(logs))
    return step * heat[indices].prod(1) @ np.exp(logs)


def by_krylov_solvers(order=6, size=24):
    shape, rows = (size,) * order, []
    A, indices = lr.laplacian(shape), random_indices(shape, 2000).numpy()
    exact = cube_entries(size, indices)
    for format, solver in itertools.product(FORMATS.names(), ("pcg", "minres", "gmres")):
        b = lr.ones(shape, format=format)
        options = {"solver": solver, "rtol": 1e-6, "preconditioner": "exponential-sums"}
        found, seconds = timed(lr.solve, A, b, time_limit=4, repeats=1, **options)
        error = np.linalg.norm(found.x.entries(indices).numpy() - exact) / np.linalg.norm(exact)
        rows.append([format, solver, found.status, str(found.iterations)])
        rows[-1] += [f"{error:.0e}", f"{seconds:.2f}"]
    header = ["format", "solver", "status", "iterations", "error", "seconds"]
    show(f"{size}^{order} points, with exponential sums and 4 s for each", header, rows, text=3)


def main():
    parts = {"line": on_a_line, "square": on_a_square, "krylov": by_krylov_solvers}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    warnings.simplefilter("ignore", lr.ConvergenceWarning)  # The tables have the errors.
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
