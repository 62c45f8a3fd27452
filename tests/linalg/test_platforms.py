"""What differs on other processors and builds of torch, by emulation."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
import torch

import torchlr as lr
from torchlr.linalg.supernodes import as_csr, product


@pytest.fixture
def dirty_memory(monkeypatch):
    """New arrays hold NaN, and `addmm_` multiplies the old entries by `beta`, as without MKL."""

    def dirty(allocate):
        def allocated(*args, **kwargs):
            array = allocate(*args, **kwargs)
            if isinstance(array, np.ndarray) and array.dtype.kind == "f":
                array.fill(np.nan)
            elif isinstance(array, torch.Tensor) and array.is_floating_point():
                array.detach().fill_(np.nan)
            return array

        return allocated

    def addmm_(self, a, b, *, beta=1, alpha=1):
        return self.mul_(beta).add_(a @ b, alpha=alpha)

    for owner, name in [(torch.Tensor, "new_empty"), (torch, "empty"), (torch, "empty_like")]:
        monkeypatch.setattr(owner, name, dirty(getattr(owner, name)))
    monkeypatch.setattr(np, "empty", dirty(np.empty))
    monkeypatch.setattr(torch.Tensor, "addmm_", addmm_)


def test_a_sparse_product_reads_no_uninitialised_memory(dirty_memory):
    matrix = scipy.sparse.random(30, 20, 0.1, "csr", random_state=0)
    block = np.random.default_rng(0).normal(size=(20, 8))
    computed = product(as_csr(matrix, torch.float64), torch.from_numpy(block))
    assert computed.numpy() == pytest.approx(matrix @ block, abs=1e-14)


def test_a_solve_reads_no_uninitialised_memory(dirty_memory):
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (30, 30))
    K = scipy.sparse.kronsum(line, line).tocsr()
    grid = lr.ParameterGrid([scipy.stats.uniform()] * 2, nodes=4)
    y = lr.solve(grid.operator(K, [K / 2, K / 4]), grid.constant(np.ones(900)), rtol=1e-8).x
    factor = grid.weights[0] @ (1 / (1 + grid.nodes[0][:, None] / 2 + grid.nodes[1] / 4))
    exact = float(factor @ grid.weights[1]) * np.linalg.solve(K.toarray(), np.ones(900))
    assert grid.mean(y).numpy() == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("scale", [1e-170, 1e170])
@pytest.mark.parametrize("shape", [(4, 4, 4), (9,) * 5])
def test_a_cross_of_any_scale_needs_no_long_doubles(scale, shape, monkeypatch):
    monkeypatch.setattr(np, "longdouble", np.float64)
    solution = lr.cross(lambda index: scale / (1 + index.double().sum(1)), shape, rtol=1e-6)
    exact = 1 / (1 + np.indices(shape).sum(0))
    error = np.linalg.norm(solution.x.to_dense().numpy() / scale - exact) / np.linalg.norm(exact)
    assert solution.converged
    assert error < 1e-6
