"""A linear solver goes on while its truncation can still explain the error."""

import numpy as np
import pytest
import scipy.stats

import torchlr as lr


@pytest.mark.parametrize("solver", ["als-cross", "amen"])
@pytest.mark.parametrize(
    ("values", "parts", "rtol"), [([1e-3, 1], 5, 1.49e-3), ([0.01, 0.5, 1, 2], 4, 0.1)]
)
def test_a_pass_that_adds_no_rank_does_not_end_the_solve(values, parts, rtol, solver):
    law = scipy.stats.rv_discrete(values=(values, np.ones(len(values)) / len(values)))()
    grid, strains = lr.ParameterGrid([law] * parts), np.eye(24, 23) - np.eye(24, 23, k=-1)
    rods = [strains.T * (np.arange(24) * parts // 24 == k) @ strains for k in range(parts)]
    terms = [{0: K, k + 1: grid.nodes[k]} for k, K in enumerate(rods)]
    A = lr.KroneckerOperator(terms, (23, *grid.shape))
    found = lr.solve(A, lr.ones(A.shape), grid=grid, rtol=rtol, solver=solver)
    points = np.stack(np.meshgrid(*[values] * parts, indexing="ij"), axis=-1)
    exact = np.moveaxis(np.linalg.inv(np.tensordot(points, rods, 1)).sum(-1), -1, 0)
    assert found.converged
    assert np.linalg.norm(found.x.to_dense().numpy() - exact) < rtol * np.linalg.norm(exact)


def test_a_near_miss_is_not_blamed_on_a_singular_operator():
    A = lr.KroneckerOperator([{0: np.linspace(1, 9, 20)}], (20, 2))
    options = {"solver": "pcg", "max_iterations": 3}
    with pytest.warns(lr.ConvergenceWarning, match="may be singular"):
        reached = lr.solve(A, lr.ones(A.shape), **options).residual
    with pytest.warns(lr.ConvergenceWarning, match="it is close, so loosen rtol a little"):
        lr.solve(A, lr.ones(A.shape), rtol=reached / 1.01, **options)
