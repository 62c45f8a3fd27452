"""`lr.solve` with a grid: weights, fields, saddle points and boundary values."""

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


@pytest.mark.parametrize("size", [1.0, 1e7, 1e12, 1e30], ids=["identity", "1e7", "1e12", "1e30"])
@pytest.mark.parametrize("boundary", [0.0, 3.0])
def test_boundary_values_in_the_system_keep_it_symmetric(size, boundary):
    grid = lr.ParameterGrid([scipy.stats.uniform(1, 1)] * 4, nodes=3)
    ends, factors = np.isin(np.arange(SIZE), [0, SIZE - 1]), np.array(PARTS)
    given = factors if size > 1 else factors * ~ends[:, None]
    A, load = grid.operator(np.diag(size * ends), list(given)), np.where(ends, boundary, 0.1)
    b = grid.constant(load * np.where(ends, size, 1))
    found = lr.solve(A, b, solver="pcg", preconditioner="mean", rtol=1e-9)
    even = given / np.where(ends, size, 1)[:, None]
    assert error_of(found.x, grid, np.diag(1.0 * ends), even, load) < 2e-8
    again = lr.solve(A, b, solver="pcg", preconditioner=lr.MeanPreconditioner(A), x0=found.x)
    assert again.iterations == 0


@pytest.mark.parametrize("boundary", [0.0, 3.0])
def test_boundary_values_get_their_gradient(boundary):
    grid = lr.ParameterGrid([scipy.stats.uniform(1, 1)] * 4, nodes=3)
    ends = np.isin(np.arange(SIZE), [0, SIZE - 1])
    A = grid.operator(np.diag(1.0 * ends), [part * ~ends[:, None] for part in PARTS])
    load = torch.tensor(np.where(ends, boundary, 0.1), requires_grad=True)
    grid.mean(lr.solve(A, grid.constant(load)).x).sum().backward()
    assert float(load.grad[ends].sum()) == pytest.approx(SIZE)  # Both ends lift all of the rod.


def test_a_stiff_inclusion_is_no_boundary():
    grid = lr.ParameterGrid([scipy.stats.uniform(1, 1)] * 4, nodes=3)
    factors = np.array(PARTS) * np.array([1, 1e6, 1, 1])[:, None, None]
    x = lr.solve(grid.operator(None, list(factors)), grid.constant(np.ones(SIZE)), rtol=1e-7).x
    assert error_of(x, grid, 0, factors, np.ones(SIZE)) < 1e-5


def saddle(viscosity, layout):
    """The last multiplier is pinned by a row of the identity. The answer is at viscosity 1."""
    grid = lr.ParameterGrid([scipy.stats.uniform(viscosity / 2, viscosity)] * 4, nodes=5)
    B, pin = np.random.default_rng(0).standard_normal((6, SIZE)), np.diag(np.eye(6)[-1])
    constant = np.block([[0 * PARTS[0], B.T], [B - pin @ B, pin]])
    factors, load = np.pad(PARTS, [(0, 0), (0, 6), (0, 6)]), np.append(np.arange(SIZE), [0] * 6)
    A = grid.operator(constant, list(factors))
    if layout == "blocks":
        A = lr.BlockOperator(
            [[grid.operator(None, PARTS), [{0: B.T}]], [[{0: B - pin @ B}], [{0: pin}]]]
        )
    points = torch.cartesian_prod(*grid.nodes).numpy() / viscosity
    exact = np.linalg.solve(constant + np.tensordot(points, factors, 1), load)

    def errors(x):
        found = x.to_dense().reshape(len(load), -1).T.numpy()
        velocity = relative(viscosity * found[:, :SIZE], exact[:, :SIZE])
        return velocity, relative(found[:, SIZE:], exact[:, SIZE:])

    return grid, A, grid.constant(load), errors


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize("viscosity", [1e-21, 1e21])
@pytest.mark.parametrize(
    ("solver", "layout"), [("als-cross", "plain"), ("amen", "blocks"), ("block-amen", "blocks")]
)
def test_each_block_of_a_saddle_point_is_accurate_in_any_units(viscosity, solver, layout):
    grid, A, b, errors = saddle(viscosity, layout)
    assert max(errors(lr.solve(A, b, grid=grid, solver=solver).x)) < 3e-3


def test_tiny_constraints_do_not_escape_the_residual():
    _, A, b, errors = saddle(1e21, "blocks")
    assert max(errors(lr.solve(A, b, rtol=1e-6).x)) < 1e-4


@pytest.mark.parametrize("physical", [0, 2])
def test_any_number_of_physical_modes(physical):
    grid = lr.ParameterGrid([scipy.stats.uniform(1, 1)] * 2, nodes=6)
    steps = np.eye(4) - np.eye(4, k=-1)
    terms = (
        [{0: steps}, {1: PARTS[0] + PARTS[1]}, {1: PARTS[2] + PARTS[3]}] if physical else [{}] * 3
    )
    terms = [terms[0], *({**t, physical + k: grid.nodes[k]} for k, t in enumerate(terms[1:]))]
    A = lr.KroneckerOperator(terms, (4, SIZE, *grid.shape)[2 - physical :])
    b = lr.ones(A.shape, format="ht")
    x = lr.solve(A, b, grid=grid).x
    assert type(x) is type(b)
    assert relative(x.to_dense(), lr.solve(A, b).x.to_dense()) < 3e-3


def rough_field(**options):
    field = lr.KarhunenLoeve(np.linspace(0, 1, SIZE + 1), length=0.5, std=0.7, terms=5)
    grid = lr.ParameterGrid([scipy.stats.norm()] * 5, nodes=7)
    coefficient = field.lognormal(grid, weighted=True, **options)
    A = lr.StiffnessOperator(lambda a: DIFFERENCES.T * a @ DIFFERENCES, coefficient)
    points, weights = (torch.cartesian_prod(*parts).numpy() for parts in (grid.nodes, grid.weights))
    return grid, coefficient, A, np.exp(points @ field.modes.numpy().T), weights.prod(1)[:, None]


def test_a_weighted_field_is_solved_as_the_exact_one():
    grid, coefficient, A, exact, weights = rough_field()

    def error(x, rows):
        found = x.to_dense().flatten(1).T.numpy()
        return relative(np.sqrt(weights) * found, np.sqrt(weights) * rows)

    assert error(coefficient, exact) < 3e-4
    matrices = -2 * (DIFFERENCES.T * exact[:, None] @ DIFFERENCES)
    x = lr.solve(-2 * A, grid.constant(np.ones(SIZE)), grid=grid).x
    assert error(x, np.linalg.solve(matrices, np.ones(SIZE))) < 2e-3


def test_a_field_that_is_too_coarse_is_named_and_still_positive_to_the_solver():
    grid, coefficient, A, *_ = rough_field(rtol=0.1)
    assert coefficient.to_dense().min() < 0
    systems, indices = lr.toolkit.linalg.fibre_systems(A), np.array(list(np.ndindex((2,) * 5))) * 6
    assert all(systems.matrix(row).diagonal().min() > 0 for row in systems.coefficients(indices))
    b = grid.constant(np.ones(SIZE))
    with pytest.warns(lr.ConvergenceWarning, match="accurate only to rtol=0.1"):
        assert not lr.solve(A, b, grid=grid).converged
    with pytest.warns(lr.ConvergenceWarning, match="give grid"):
        lr.solve(A, b, solver="als-cross", rtol=0.1, max_iterations=1)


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


def test_an_offset_that_hides_the_variation_is_told():
    grid = lr.ParameterGrid([scipy.stats.uniform(0.5, 1)] * 3, nodes=7)
    D = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(30, 31)).tocsr()
    parts, wall = [D[k : k + 10].T @ D[k : k + 10] for k in (0, 10)], np.eye(31)[0]
    A = grid.operator(wall, [*parts, None])
    A = A + lr.KroneckerOperator([{0: D[20:].T @ D[20:], 3: grid.nodes[2]}], A.shape)
    b = grid.constant(293 * wall + 1e-3)
    with pytest.warns(lr.ConvergenceWarning, match="the mean hides the variation"):
        lr.solve(A, b, grid=grid)
    variances = [grid.variance(lr.solve(A, b, grid=grid, rtol=1e-7).x)]
    variances.append(grid.variance(lr.solve(A, grid.constant(np.full(31, 1e-3)), grid=grid).x))
    assert relative(*variances) < 1e-2


RARELY_BROKEN = scipy.stats.rv_discrete(values=([1e-4, 0.5, 1, 2], [1e-3, 0.333, 0.333, 0.333]))()


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("law", "parts", "nodes"), [(scipy.stats.lognorm(2), 4, 9), (RARELY_BROKEN, 6, 4)]
)
def test_rare_cases_that_dominate_the_mean_square_are_solved_and_checked(law, parts, nodes, seed):
    grid, load = lr.ParameterGrid([law] * parts, nodes=nodes), np.ones(SIZE)
    matrices = [part.T @ part for part in np.split(DIFFERENCES, parts)]
    found = lr.solve(grid.operator(None, matrices), grid.constant(load), grid=grid, seed=seed)
    assert found.converged
    assert error_of(found.x, grid, 0, matrices, load) < 1.5e-3


def test_the_history_of_amen_is_that_of_the_error():
    grid, load, steps = lr.ParameterGrid([scipy.stats.uniform(0.5, 2)] * 4), np.ones(SIZE), []
    A = grid.operator(None, PARTS)
    lr.solve(A, grid.constant(load), grid=grid, solver="amen", callback=steps.append)
    assert len(steps) > 2
    for step in steps[1:]:
        assert 1 / 3 < step.residual / error_of(step.x, grid, 0 * DRIFT, PARTS, load) < 3
