"""Results stay on the device of their input, and equal those of the CPU."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
import torch

import torchlr as lr
from torchlr.pdes.projection import Projection
from torchlr.testing.base import error

SHAPE = (80, 5, 4)
in_formats = pytest.mark.parametrize("format", ["tt", "ht"])


def stencil(n):
    return scipy.sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(n, n))


def operator():
    return lr.KroneckerOperator([{k: stencil(n)} for k, n in enumerate(SHAPE)], SHAPE)


def check(compute, format, device, rtol):
    b = lr.randn(SHAPE, 2, format=format)
    found = compute(b.to(device))
    assert found.device == device
    assert error(found, compute(b)) < rtol


@pytest.mark.parametrize("format", ["tt", "ht", "tucker", "qtt"])
def test_arithmetic_and_operators(format, device):
    def compute(b):
        return (lr.multiply(b, b + b, rtol=1e-10) + operator() @ b).round(rtol=1e-10)

    check(compute, format, device, 1e-9)


def test_many_entries(device):
    x, indices = lr.randn((6,) * 8, 9), np.random.default_rng(0).integers(6, size=(20_000, 8))
    found = x.to(device).entries(indices)
    assert found.device == device
    assert error(found, x.to_dense()[*indices.T]) < 1e-13


@in_formats
@pytest.mark.parametrize("solver", ["pcg", "minres", "gmres", "amen"])
def test_linear_solvers(solver, format, device):
    check(lambda b: lr.solve(operator(), b, solver=solver, rtol=1e-4).x, format, device, 1e-3)


@in_formats
def test_evolution(format, device):
    check(lambda b: lr.evolve(-operator(), b, [0, 0.1], rtol=1e-3).x, format, device, 2e-3)


@in_formats
def test_eigenvalues(format, device):
    matrices = [torch.from_numpy(stencil(n).toarray()).to(device) for n in (6, 5, 4)]
    H = lr.KroneckerOperator([{k: K} for k, K in enumerate(matrices)], (6, 5, 4))
    pairs = lr.eigsh(H, format=format)
    assert pairs.x.device == pairs.values.device == device
    assert error(pairs.values, [sum(2.5 - 2 * np.cos(np.pi / n) for n in (7, 6, 5))]) < 1e-9


@pytest.mark.parametrize("steps", [None, 3])
def test_projected_samples(steps, device, monkeypatch):
    def minimized(target):
        K = lr.Parametric([scipy.stats.lognorm(0.3)] * 2, None, [stencil(40), np.eye(40)])
        M = np.full(40, 1 / 40)
        model = lr.EquationModel(
            operator=K, control_matrix=M, mass=M, control_mass=M, target=target, steps=steps
        )
        return lr.minimize(lr.RiskControl(model=model, risk=lr.CVaR(0.8), regularization=1e-3))

    def solved(self, *batch, solve=Projection.solved):
        places.add(self._terms.device)
        return solve(self, *batch)

    target, places = torch.linspace(0, 1, 40, dtype=torch.float64), set()
    expected = minimized(target)
    monkeypatch.setattr(Projection, "solved", solved)
    found = minimized(target.to(device))
    assert found.converged
    assert places == {found.x.device} == {device}
    assert found.objective == pytest.approx(expected.objective, rel=1e-4)


@in_formats
def test_further_iterations_copy_no_further_arrays(format, mock_device):
    def transfers(rtol):
        b = lr.randn(SHAPE, 2, format=format).to("xpu:0")
        mock_device.transfers.clear()
        solution = lr.solve(operator(), b, solver="pcg", preconditioner=None, rtol=rtol)
        # A rank is a shape, so the CPU has to read the singular values that decide it.
        copies = {at: n for at, n in mock_device.transfers.items() if "truncation.py" not in at}
        return solution.iterations, copies

    (few, first), (many, second) = transfers(1e-2), transfers(1e-6)
    assert many > 2 * few
    assert first == second
