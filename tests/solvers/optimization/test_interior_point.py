"""Against the dense quadratic program."""

import numpy as np
import pytest
import scipy.optimize

import torchlr as lr
from tests.dense import array, diffusion, laplacian, matrix_of, relative
from torchlr.problems.obstacle import DiskObstacle

SHAPE = (12, 3, 3)
TERMS = diffusion(parameters=2)[0]
A, POINTS = lr.KroneckerOperator(TERMS, SHAPE), np.arange(1, 13) / 13
LOAD = -np.sin(2 * np.pi * POINTS) * 40 / 13
WAVY = 0.1 * lr.from_factors([np.ones(12), [-1, 0, 1], [1, 0.5, 0]]) - 0.5
BOUNDS = {
    "lower": (-0.5, None),
    "upper": (None, 0.6),
    "both": (-0.5, np.where(POINTS < 0.2, np.inf, 0.6)),
    "narrow": (WAVY, WAVY + 0.05),
    "tensor": (WAVY, None),
    "none": (None, None),
}


def full(field, shape, default):
    values = array(default if field is None else field)
    return np.broadcast_to(
        values.reshape(-1, *[1] * (len(shape) - 1)) if values.ndim < 2 else values, shape
    )


def assert_solves(solution, terms, load, bounds, tolerance):
    shape = solution.x.shape
    lower, upper = full(bounds[0], shape, -np.inf), full(bounds[1], shape, np.inf)
    root = np.linalg.cholesky(matrix_of(terms, shape))
    rhs = np.linalg.solve(root, full(load, shape, 0).ravel())
    exact = scipy.optimize.lsq_linear(root.T, rhs, (lower.ravel(), upper.ravel()), "bvls", 1e-14).x
    y = array(solution.x)
    assert solution.converged
    assert relative(y.ravel(), exact) <= tolerance
    assert solution.slack == pytest.approx(min((y - lower).min(), (upper - y).min()), abs=1e-13)
    assert ((lower <= y) & (y <= upper)).all()
    assert "every entry is feasible" in solution.message
    return exact


@pytest.mark.parametrize("format", lr.available("formats"))
@pytest.mark.parametrize("name", BOUNDS)
def test_fibres_give_the_solution_in_every_format(name, format):
    problem = lr.Obstacle(operator=A, load=LOAD, bounds=BOUNDS[name])
    solution = lr.minimize(problem, format=format, tol=1e-6)
    assert type(solution.x) is type(lr.ones((1,), format=format))
    assert_solves(solution, TERMS, LOAD, BOUNDS[name], 1e-6)


@pytest.mark.parametrize(
    ("options", "format", "name"),
    [
        ({"linear_solver": "amen"}, "ht", "both"),
        ({"linear_solver": "als-cross"}, "tucker", "both"),
        ({"linear_solver": "pcg"}, "tt", "both"),
        ({"linear_solver": "minres"}, "ht-linear", "both"),
        ({"linear_solver": "gmres"}, "tt", "both"),
        ({"reciprocal": "newton-schulz"}, "tt", "tensor"),
        ({"reciprocal": "solve"}, "tt", "upper"),
        ({"method": "barrier"}, "tt", "narrow"),
        ({"method": "barrier"}, "tt", "none"),
    ],
    ids=str,
)
def test_the_barrier_method_takes_every_linear_solver(options, format, name):
    problem = lr.Obstacle(operator=A, load=LOAD, bounds=BOUNDS[name])
    solution = lr.minimize(problem, format=format, tol=2e-2, **options)
    assert solution.method == "interior-point"
    exact = assert_solves(solution, TERMS, LOAD, BOUNDS[name], 2e-2)
    if name == "both":
        assert (exact == -0.5).any()
        assert (exact == 0.6).any()


@pytest.mark.parametrize(
    ("options", "method", "words"),
    [
        ({}, "cross-of-exact-solves", "a cross of exact solves ran"),
        ({"solver": "cross-of-exact-solves"}, "cross-of-exact-solves", "a cross of exact solves"),
        ({"method": "barrier"}, "interior-point", "the barrier method ran"),
    ],
)
def test_the_result_names_the_method_that_ran(options, method, words):
    found = lr.minimize(lr.Obstacle(operator=A, load=LOAD, bounds=BOUNDS["both"]), **options)
    assert_solves(found, TERMS, LOAD, BOUNDS["both"], 1e-3)
    assert (found.method, words in found.message) == (method, True)
    assert (found.barrier > 0) == (method == "interior-point")


def test_an_operator_that_couples_all_modes():
    terms, load = laplacian((5, 4, 3)), np.full(5, -1.0)
    problem = lr.Obstacle(
        operator=lr.KroneckerOperator(terms, (5, 4, 3)), load=load, bounds=(-0.6, None)
    )
    assert_solves(lr.minimize(problem), terms, load, (-0.6, None), 1e-3)


def test_a_large_grid_reaches_the_default_tolerance_and_claims_no_certainty():
    terms, grid = diffusion(60, 8, 7, 0.3)
    operator = lr.KroneckerOperator(terms, (60, *grid.shape))
    problem = lr.Obstacle(operator=operator, load=np.full(60, -1 / 61), bounds=(-0.08, None))
    solution = lr.minimize(problem)
    assert solution.converged
    assert "no violation found" in solution.message
    indices = np.random.default_rng(0).integers(operator.shape, size=(200_000, 9))
    assert solution.x.entries(indices).min() >= -0.08
    with pytest.warns(lr.ConvergenceWarning, match="rank cap max_rank=3"):
        capped = lr.minimize(problem, max_rank=3)
    assert (max(capped.x.ranks), capped.slack >= 0) == (3, True)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"bounds": (1, 0)}, {}, "bounds are crossed"),
        ({"bounds": (WAVY, -0.45)}, {}, "bounds are crossed"),
        ({"bounds": (0.1, 0.1)}, {"method": "barrier"}, "bounds touch at the spatial index 0"),
        ({}, {"x0": -lr.ones(SHAPE)}, "x0 is infeasible.* 0.5 below the lower bound"),
        ({}, {"method": "cross-of-exact-solves", "linear_solver": "pcg"}, "has no use"),
        (
            {"operator": lr.KroneckerOperator(laplacian(SHAPE), SHAPE)},
            {"solver": "cross-of-exact-solves"},
            "diagonal in each",
        ),
        ({"operator": -A}, {}, "not positive definite"),
        ({"operator": lr.KroneckerOperator([{0: np.tri(12)}], SHAPE)}, {}, "must be symmetric"),
        ({"load": np.ones(5)}, {}, "load must be a vector of size 12"),
    ],
)
def test_bad_input_names_its_cause(changes, options, message):
    with pytest.raises(ValueError, match=message):
        lr.minimize(
            lr.Obstacle(**{"operator": A, "load": LOAD, "bounds": (-0.5, None), **changes}),
            **options,
        )


def test_the_built_in_problem_has_the_reference_contact_set():
    problem = DiskObstacle()
    y = problem.exact([8.0] * 5)
    assert (len(y), (y == -0.1).sum()) == (8065, 1103)
    figures = DiskObstacle(**DiskObstacle.small).run().figures
    assert figures["error_mean"] < 1e-3
    assert figures["min_slack"] >= 0
