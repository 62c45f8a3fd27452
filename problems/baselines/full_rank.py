"""The Galerkin problems by the same preconditioned Krylov methods, on full arrays."""

import functools
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

import torchlr as lr
from torchlr.linalg.factors import Factor, as_matrix
from torchlr.solvers.optimization.all_at_once.system import block_diagonal, kkt_system


def heat(problem: Any) -> dict[str, Any]:
    """Textbook PCG, all in torch: scipy's would make two pools of threads wait for each other."""
    A, start, count = problem.operator(), time.perf_counter(), 0
    factors = lr.MeanPreconditioner(A).factors
    source = problem.chaos.constant(problem.duration / problem.steps * problem.unit_load).to_dense()
    mass, y = as_matrix("mass", problem.mass), torch.zeros_like(source)
    for _ in range(problem.steps):
        residual, direction, previous = source + mass @ y, torch.zeros_like(y), 1.0
        goal, y = problem.tol * residual.norm(), torch.zeros_like(y)
        while residual.norm() > goal:
            search = _product(factors, residual).contiguous()
            square = float(search.view(-1) @ residual.view(-1))
            direction = search.add_(direction, alpha=square / previous)
            image = functools.reduce(Tensor.add_, (_product(t, direction) for t in A._terms))
            length = square / float(direction.view(-1) @ image.view(-1))
            y.add_(direction, alpha=length)
            residual.sub_(image, alpha=length)
            previous, count = square, count + 1
    return {"x": y, "solve_seconds": time.perf_counter() - start, "iterations": count}


def control(problem: Any) -> dict[str, Any]:
    """scipy's MINRES stops by another measure, so it is told when it has met `tol`. The time of
    that test is not counted."""
    statement, start = problem.statement(), time.perf_counter()
    A, b = kkt_system(statement, "tt")
    inverse: Any = block_diagonal(statement, A, "mean", "auto", problem.tol)
    entries: Any = A.entries

    def apply(x: Tensor) -> Tensor:
        rows = [zip(row, x.split(A.sizes), strict=True) for row in entries]
        parts = [[_product(t, y) for e, y in row if e for t in e._terms] for row in rows]
        return torch.cat([functools.reduce(torch.add, terms) for terms in parts])

    def precondition(x: Tensor) -> Tensor:
        pairs = zip(inverse._parts, x.split(A.sizes), strict=True)
        return torch.cat([_product(part.factors, y) for part, y in pairs])

    matrix, M = _on_vectors(apply, A.shape), _on_vectors(precondition, A.shape)
    load, found, tests = b.to_dense().numpy().ravel(), dict[str, Any](), list[float]()
    size = load @ (M @ load)

    def test(x: Any) -> None:
        begin, residual = time.perf_counter(), load - matrix @ x
        found["x"] = x.reshape(A.shape)[A.sizes[0] : sum(A.sizes[:2])]
        found["error"] = float(np.sqrt(residual @ (M @ residual) / size))
        tests.append(time.perf_counter() - begin)
        if found["error"] <= problem.tol:
            raise StopIteration

    with suppress(StopIteration):
        limit = max(problem.max_iterations, 1)
        scipy.sparse.linalg.minres(matrix, load, M=M, rtol=0, maxiter=limit, callback=test)
    return found | {
        "solve_seconds": time.perf_counter() - start - sum(tests),
        "iterations": len(tests),
    }


def _product(factors: Mapping[int, Factor], array: Tensor) -> Tensor:
    # Small modes first, as one dense product each.
    for mode, factor in sorted(factors.items(), reverse=True):
        if mode == array.ndim - 1:
            array = array @ (factor @ torch.eye(factor.shape[1], dtype=array.dtype, device="cpu")).T
        else:
            array = factor.along(array, mode)
    return array


def _on_vectors(function: Callable[[Tensor], Tensor], shape: tuple[int, ...]) -> Any:
    def matvec(vector: Any) -> Any:
        return function(torch.from_numpy(vector).reshape(shape)).reshape(-1).numpy()

    return scipy.sparse.linalg.LinearOperator((np.prod(shape),) * 2, matvec, dtype=float)
