"""The Galerkin problems, against the same preconditioned Krylov methods without truncation.

The baselines are CG and scipy's MINRES on full arrays, with the same sparse products and
factorisations on the same threads. Sizes are those of the solutions.
"""

import functools
import sys
import time

import numpy as np
import scipy.sparse.linalg
import torch

import torchlr as lr
from torchlr.linalg.factors import as_matrix
from torchlr.problems.random_diffusion import EllipticControl, HeatControl, RandomHeat
from torchlr.solvers.optimization.all_at_once.system import block_diagonal, kkt_system


def product(factors, array):
    # Small modes first, as one dense product each.
    for mode, factor in sorted(factors.items(), reverse=True):
        if mode == array.ndim - 1:
            array = array @ (factor @ torch.eye(factor.shape[1], dtype=array.dtype)).T
        else:
            array = factor.along(array, mode)
    return array


def on_vectors(function, shape):
    def matvec(vector):
        return function(torch.from_numpy(vector).reshape(shape)).reshape(-1).numpy()

    return scipy.sparse.linalg.LinearOperator((np.prod(shape),) * 2, matvec, dtype=float)


def full_heat(problem):
    """Textbook PCG, all in torch: scipy's would make two pools of threads wait for each other."""
    A, start, count = problem.operator(), time.perf_counter(), 0
    factors = lr.MeanPreconditioner(A).factors
    source = problem.chaos.constant(problem.unit_load / problem.steps).to_dense()
    mass, y = as_matrix("mass", problem.mass), torch.zeros_like(source)
    for _ in range(problem.steps):
        residual, direction, previous = source + mass @ y, torch.zeros_like(y), 1.0
        goal, y = problem.tol * residual.norm(), torch.zeros_like(y)
        while residual.norm() > goal:
            search = product(factors, residual).contiguous()
            square = float(search.view(-1) @ residual.view(-1))
            direction = search.add_(direction, alpha=square / previous)
            image = functools.reduce(torch.Tensor.add_, (product(t, direction) for t in A._terms))
            length = square / float(direction.view(-1) @ image.view(-1))
            y.add_(direction, alpha=length)
            residual.sub_(image, alpha=length)
            previous, count = square, count + 1
    return y.numpy(), time.perf_counter() - start, count


def full_control(problem, iterations):
    """As many iterations as the low-rank solver took, since scipy stops by another measure."""
    statement, start = problem.statement(), time.perf_counter()
    A, b = kkt_system(statement, "tt")
    parts = block_diagonal(statement, A, "mean", "auto", problem.tol)._parts

    def apply(x):
        rows = [zip(row, x.split(A.sizes), strict=True) for row in A.entries]
        return torch.cat(
            [sum(product(t, y) for e, y in row if e for t in e._terms) for row in rows]
        )

    def precondition(x):
        return torch.cat(
            [product(p.factors, y) for p, y in zip(parts, x.split(A.sizes), strict=True)]
        )

    options = {"M": on_vectors(precondition, A.shape), "rtol": 0, "maxiter": iterations}
    x = scipy.sparse.linalg.minres(
        on_vectors(apply, A.shape), b.to_dense().numpy().ravel(), **options
    )[0]
    return x.reshape(A.shape)[: A.sizes[0]], time.perf_counter() - start, iterations


def main():
    cases = {
        "random-heat, cells=157": RandomHeat(cells=157),
        "elliptic-control": EllipticControl(),
        "heat-control, steps=32": HeatControl(steps=32),
    }
    for name, problem in cases.items():
        if sys.argv[1:] and not name.startswith(sys.argv[1]):
            continue
        report = problem.run()
        y = report.tensors["state"]
        seconds = report.figures["solve_seconds"]
        count = report.solution.iterations
        heat = isinstance(problem, RandomHeat)
        full, full_seconds, full_count = (
            full_heat(problem) if heat else full_control(problem, count)
        )
        distance = np.linalg.norm(y.to_dense().numpy() - full) / np.linalg.norm(full)
        print(
            f"{name}: {seconds:.1f} s in {count} iterations against {full_seconds:.1f} s in "
            f"{full_count}: "
            f"{full_seconds / seconds:.1f}× faster, {full.nbytes / y.nbytes:.1f}× smaller, "
            f"{distance:.1e} apart",
            flush=True,
        )


if __name__ == "__main__":
    main()
