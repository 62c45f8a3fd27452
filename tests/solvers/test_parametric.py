"""`lr.solve` with a grid, and boundary values that were left in the system."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
import torch

import torchlr as lr
from tests.dense import relative
from torchlr.linalg.inverses import is_large

SIZE = 23
DIFFERENCES = scipy.sparse.diags_array(
    [1.0, -1.0], offsets=[0, -1], shape=(SIZE + 1, SIZE)
).toarray()
PARTS = [part.T @ part for part in np.split(DIFFERENCES, 4)]
DRIFT = (np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)) / 4


def error_of(x, grid, constant, factors, load):
    points, weights = (torch.cartesian_prod(*parts).numpy() for parts in (grid.nodes, grid.weights))
    exact = np.linalg.solve(constant + np.tensordot(points, factors, 1), load)
    roots = np.sqrt(weights.prod(1))[:, None]
    return relative(roots * x.to_dense().reshape(len(load), -1).T.numpy(), roots * exact)


SYSTEMS = {"definite": 0 * DRIFT, "nonsymmetric": DRIFT, "indefinite": -0.04 * np.eye(SIZE)}


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("solver", [None, "amen", "gmres"])
def test_the_tolerance_is_that_of_the_mean_square_error(name, solver):
    spread = 0.05 if name == "indefinite" else 0.5
    grid = lr.ParameterGrid([scipy.stats.lognorm(spread)] * 4, nodes=7)
    A, load = grid.operator(SYSTEMS[name], PARTS), np.linspace(1, 2, SIZE)
    found = lr.solve(A, grid.constant(load), grid=grid, **({"solver": solver} if solver else {}))
    error = error_of(found.x, grid, SYSTEMS[name], PARTS, load)
    assert found.method == (solver or "als-cross")
    assert error < 2e-3
    assert error < 3 * found.error + 1e-12


@pytest.mark.parametrize("format", lr.available("formats"))
def test_units_and_formats_do_not_matter(format):
    grid = lr.ParameterGrid([scipy.stats.uniform(1e11, 1e11)] * 4, nodes=5)
    b, seen = grid.constant(np.full(SIZE, 1e-9), format=format), []
    found = lr.solve(grid.operator(None, PARTS), b, grid=grid, callback=seen.append)
    assert type(found.x) is type(b)
    for x in (found.x, seen[-1].x):
        assert error_of(x, grid, 0, PARTS, np.full(SIZE, 1e-9)) < 2e-3


def test_too_few_nodes_and_a_resonance_are_named():
    grid = lr.ParameterGrid([scipy.stats.uniform(0.1, 0.9)] * 4, nodes=[9, 9, 4, 9])
    b = grid.constant(np.ones(SIZE))
    with pytest.warns(lr.ConvergenceWarning, match="4 nodes of parameter 2"):
        assert lr.solve(grid.operator(None, PARTS), b, grid=grid).converged
    with pytest.warns(lr.ConvergenceWarning, match="resonance"):
        lr.solve(grid.operator(-0.008 * np.eye(SIZE), PARTS), b, grid=grid)


def test_a_gradient_passes_through():
    grid = lr.ParameterGrid([scipy.stats.uniform(1, 1)] * 4, nodes=4)
    A, load = grid.operator(None, PARTS), torch.ones(SIZE, dtype=torch.float64, requires_grad=True)
    total = grid.mean(lr.solve(A, grid.constant(load), grid=grid).x).sum()
    total.backward()
    assert float(load.grad.sum()) == pytest.approx(float(total.detach()), rel=3e-3)


@pytest.mark.parametrize("kind", ["identity rows", "penalty"])
@pytest.mark.parametrize("boundary", [0.0, 3.0])
def test_boundary_values_in_the_system_keep_it_symmetric(kind, boundary):
    grid = lr.ParameterGrid([scipy.stats.uniform(1, 1)] * 4, nodes=3)
    ends, factors = np.isin(np.arange(SIZE), [0, SIZE - 1]), np.array(PARTS)
    size = 1e30 if kind == "penalty" else 1.0
    given = factors if kind == "penalty" else factors * ~ends[:, None]
    A, load = grid.operator(np.diag(size * ends), list(given)), np.where(ends, boundary, 0.1)
    b = grid.constant(load * np.where(ends, size, 1))
    found = lr.solve(A, b, solver="pcg", preconditioner="mean", rtol=1e-7)
    assert error_of(found.x, grid, np.diag(1.0 * ends), factors * ~ends[:, None], load) < 1e-5


def test_a_cube_gets_multigrid_sooner_than_a_square_with_or_without_loose_rows():
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(42, 42))
    cube = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line)
    assert is_large(scipy.sparse.block_diag([scipy.sparse.eye_array(5), cube], format="csr"))
    long = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(300, 300))
    assert not is_large(scipy.sparse.kronsum(long, long).tocsr())


def test_bad_input_names_its_cause():
    grid = lr.ParameterGrid([scipy.stats.uniform(1, 1)] * 4, nodes=3)
    A, b = grid.operator(None, PARTS), grid.constant(np.ones(SIZE))
    with pytest.raises(ValueError, match="leave out norm"):
        lr.solve(A, b, grid=grid, norm="energy")
    with pytest.raises(ValueError, match="mode 1 has a factor"):
        lr.solve(A + lr.KroneckerOperator([{1: np.ones((3, 3))}], A.shape), b, grid=grid)
    with pytest.raises(ValueError, match="3 matrices for 4 parameters"):
        grid.operator(None, PARTS[1:])
