"""Against the quadratic program that enumerating the whole grid gives."""

import math

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
import torch

import torchlr as lr
from tests.dense import Enumerated, array, diffusion, fibre_matrices, relative, stencil
from torchlr.solvers.linear.als_cross import ALSCross
from torchlr.solvers.optimization.semismooth_newton.correction import Differences
from torchlr.solvers.optimization.semismooth_newton.model import NominalModel
from torchlr.solvers.optimization.semismooth_newton.tensors import StateAndAdjoint
from torchlr.toolkit import SobolPoints, Truncation, corrected_mean

N = 12
POINTS = np.arange(1, N + 1) / (N + 1)
MASS = array(stencil(N, 1.0, 4.0, 1.0)) / (6 * (N + 1))


def arguments(*, parameters=3, spread=0.5, transport=0.0, **changes):
    terms, grid = diffusion(N, parameters, 3, spread)
    terms.append({0: stencil(N, -transport, transport, 0.0)})
    return terms, {
        "operator": lr.KroneckerOperator(terms, (N, *grid.shape)),
        "grid": grid,
        "control_matrix": MASS,
        "mass": MASS,
        "control_mass": MASS.sum(1),
        "target": np.sin(2 * np.pi * POINTS) / 10 + 0.02,
        "regularization": 1e-3,
        "bounds": (-1.0, 1.5),
        **changes,
    }


@pytest.mark.parametrize("linear_solver", ["pcg", "amen", "als-cross"])
def test_each_linear_solver_gives_the_enumerated_control(linear_solver):
    terms, given = arguments()
    exact = Enumerated(terms, given)
    solution = lr.minimize(lr.LinearControl(**given), linear_solver=linear_solver, tol=1e-7)
    assert solution.converged
    assert {-1.0, 1.5} <= set(exact.control)
    assert exact.optimality(solution.x) <= 1e-7
    assert relative(solution.x, exact.control) < 1e-6
    assert solution.objective == pytest.approx(exact.objective, rel=1e-6)
    for index, _, matrix in fibre_matrices(terms, given["grid"]):
        state = np.linalg.solve(matrix, MASS @ exact.control)
        assert relative(solution.state[:, *index], state) < 1e-3


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize(
    "changes",
    [
        {"bounds": None},
        {"bounds": (0.0, math.inf)},
        {"bounds": (-POINTS, np.where(POINTS < 0.3, np.inf, 0.5))},
        {"load": np.ones(N)},
        {"load": lr.randn((N, 3, 3, 3), 2), "target": 0.1 * lr.randn((N, 3, 3, 3), 2, seed=1)},
        {"control_mass": MASS},
        {"control_matrix": MASS[:, :4], "control_mass": np.full(4, 0.1)},
        {"transport": 5.0},
        {"spread": 1.2},
        {"regularization": 1e-6},
        {"parameters": 1},
    ],
    ids=lambda changes: "+".join(changes),
)
def test_variants_of_the_statement_reach_their_true_optimum(changes):
    terms, given = arguments(**changes)
    solution = lr.minimize(lr.LinearControl(**given), tol=1e-5)
    assert solution.converged
    assert Enumerated(terms, given).optimality(solution.x) <= 1e-5


def test_samples_correct_tensors_that_are_too_coarse():
    terms, given = arguments(parameters=5)
    solution = lr.minimize(lr.LinearControl(**given), tol=3e-4, max_rank=3)
    assert solution.converged
    with pytest.warns(lr.ConvergenceWarning, match="adjoint is not as accurate.*max_rank=3"):
        assert max(solution.adjoint.ranks) <= 3
    assert Enumerated(terms, given).optimality(solution.x) <= 3e-4


def test_an_optimality_that_samples_do_not_confirm_is_not_claimed():
    terms, given = arguments(parameters=5)
    problem, exact, ratios = lr.LinearControl(**given), Enumerated(terms, given), []
    for seed in range(4):  # One true error may be far below its standard error.
        with pytest.warns(lr.ConvergenceWarning, match="max_evaluations=100.*max_rank=1"):
            solution = lr.minimize(problem, tol=1e-7, max_rank=1, max_evaluations=100, seed=seed)
        ratios.append(exact.optimality(solution.x) / solution.residual)
    assert max(ratios) < 3
    assert np.sqrt(np.mean(np.square(ratios))) > 0.2


def test_a_start_a_seed_and_the_dtype_are_kept():
    problem = lr.LinearControl(**arguments(target=torch.full((N,), 0.1))[1])
    first, second = lr.minimize(problem), lr.minimize(problem)
    assert torch.equal(first.x, second.x)
    assert first.x.dtype == first.state.dtype == torch.float32
    assert lr.minimize(problem, x0=first.x, tol=1e-4).iterations == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": (1, -1)}, "bounds are crossed"),
        ({"bounds": (POINTS, 0.5)}, "bounds are crossed.*index 6"),
        ({"bounds": (math.nan, 1)}, r"bounds\[0\] is NaN"),
        ({"bounds": 2}, "bounds must be a pair"),
        ({"target": np.ones(N + 1)}, "target must be a vector of size 12"),
        ({"mass": np.tri(N)}, "mass must be symmetric"),
        ({"control_mass": -POINTS}, "control_mass must be positive definite"),
        ({"control_matrix": MASS[:4]}, "control_matrix has shape"),
        ({"regularization": 0}, "regularization must be finite and positive"),
        ({"grid": diffusion(parameters=2)[1]}, "the grid's shape"),
    ],
)
def test_bad_statements_name_their_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        lr.LinearControl(**arguments(**changes)[1])


@pytest.mark.parametrize("transport", [0.0, 5.0])
def test_the_predicted_error_has_the_exact_mean_and_lowers_the_scatter(transport):
    _, given = arguments(parameters=6, spread=0.3, transport=transport)
    model = NominalModel(lr.LinearControl(**given))
    control, ratios = model.optimum(1e-8), []
    for seed in range(5):
        tensors = StateAndAdjoint(model, ALSCross(), "tt", None)
        tensors.move(control)
        tensors.solve(Truncation(0.0, 3, seed))
        whole, some = (
            Differences(model, tensors.fields, SobolPoints(6, seed), None, most)
            for most in (10**4, 1)
        )
        exact, predicted = whole._whole()[0, 1:].chunk(2)
        assert relative(whole.predicted, predicted) < 1e-8
        some.extend(1e-6)
        plain, corrected = (
            corrected_mean(0.0, rows) for rows in (some._rows[:, 1:13], some.gradients())
        )
        assert (corrected.value - exact).norm() < 4 * corrected.error.norm()
        ratios.append(corrected.error.norm() / plain.error.norm())
    assert np.median(ratios) < 1 / 2


def test_state_and_adjoint_are_made_accurate_only_when_they_are_read():
    terms, given = arguments(parameters=5)
    solution = lr.minimize(lr.LinearControl(**given), tol=1e-2)
    eager = lr.minimize(lr.LinearControl(**given), tol=1e-2, rtol=1e-4)
    assert solution.stats["max_rank"] < eager.stats["max_rank"]
    for index, _, matrix in list(fibre_matrices(terms, given["grid"]))[::40]:
        state = np.linalg.solve(matrix, MASS @ array(solution.x))
        adjoint = np.linalg.solve(matrix.T, MASS @ (given["target"] - state))
        assert relative(solution.adjoint[:, *index], adjoint) < 1e-3
        assert relative(solution.state[:, *index], state) < 1e-3


def test_a_boundary_penalty_of_any_size_leaves_a_parametric_load_whole():
    grid = lr.ParameterGrid([scipy.stats.uniform(0.5, 1)] * 2, nodes=5)
    D = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(20, 21)).tocsr()
    parts, wall, mass = (
        [20 * D[k : k + 10].T @ D[k : k + 10] for k in (0, 10)],
        np.eye(21)[0],
        np.full(21, 0.05),
    )

    def solved(penalty):
        load = grid.constant(penalty * 293 * wall) + lr.from_factors([mass, grid.nodes[0], [1] * 5])
        matrices = dict.fromkeys(["control_matrix", "mass", "control_mass"], mass)
        problem = lr.LinearControl(
            operator=grid.operator(penalty * wall, parts),
            grid=grid,
            load=load,
            target=np.full(21, 296.0),
            regularization=1e-2,
            bounds=(0, 20),
            **matrices,
        )
        return lr.minimize(problem)

    for found in map(solved, (1e8, 1e16, 1e30)):
        # By direct solves at all nodes.
        assert (found.objective, float(found.x[10])) == pytest.approx((1.19614, 5.996), rel=1e-3)
