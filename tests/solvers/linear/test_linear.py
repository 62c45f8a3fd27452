"""Every linear solver against dense solves, and the rules that they all keep."""

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchlr as lr
from tests.dense import array, diffusion, laplacian, matrix_of, relative, stencil
from torchlr.solvers.sweeps.ranks import least_rank

UNSYMMETRIC = ["gmres", "amen"]
GENERAL = ["pcg", "minres", *UNSYMMETRIC]
SOLVERS = [*GENERAL, "als-cross"]
on_solvers = pytest.mark.parametrize("solver", SOLVERS)

SHAPE = (12, 3, 3, 3)
DIFFUSION = diffusion()[0]
A, B = lr.KroneckerOperator(DIFFUSION, SHAPE), lr.randn(SHAPE, 2)
SYSTEMS = {
    "diffusion": (DIFFUSION, SHAPE, SOLVERS),
    "order 1": (laplacian((3,)), (3,), SOLVERS),
    "modes of size 1": ([{1: [1.0, 2.0, 3.0, 4.0, 5.0]}], (1, 5, 1), SOLVERS),
    "laplacian": (laplacian((5, 4, 6)), (5, 4, 6), GENERAL),
    "convection": (
        [{k: stencil(5, lower=-2.5, middle=3.5)} for k in range(3)],
        (5,) * 3,
        UNSYMMETRIC,
    ),
    "indefinite": ([*laplacian((5, 4, 3)), {0: np.full(5, -3.3)}], (5, 4, 3), GENERAL[1:]),
    "transport": (
        [*DIFFUSION, {0: stencil(12, -9.0, 9.0, 0.0)}],
        SHAPE,
        [*UNSYMMETRIC, "als-cross"],
    ),
}


def residual(terms, x, b):
    return relative(matrix_of(terms, b.shape) @ array(x).ravel(), array(b).ravel())


@pytest.mark.parametrize("format", lr.available("formats"))
@pytest.mark.parametrize(("name", "solver"), [(n, s) for n in SYSTEMS for s in SYSTEMS[n][2]])
def test_solutions_match_a_dense_solve(name, solver, format):
    terms, shape, _ = SYSTEMS[name]
    b = lr.randn(shape, 2, format=format)
    mean = "mean" if name in ("diffusion", "transport") else None
    solution = lr.solve(lr.KroneckerOperator(terms, shape), b, solver=solver, preconditioner=mean)
    exact = np.linalg.solve(matrix_of(terms, shape), array(b).ravel()).reshape(shape)
    assert solution.converged
    assert type(solution.x) is type(b)
    assert relative(solution.x, exact) < 1e-6
    assert solution.residual == pytest.approx(residual(terms, solution.x, b), rel=0.02, abs=1e-13)


@given(
    st.sampled_from(SOLVERS),
    st.integers(1, 4),
    st.floats(0.05, 0.95),
    st.sampled_from([1e-2, 1e-5, 1e-9]),
    st.integers(0, 99),
)
def test_converged_means_that_the_true_residual_is_small(solver, parameters, spread, rtol, seed):
    terms, grid = diffusion(9, parameters, 3, spread)
    b = lr.randn((9, *grid.shape), 2, seed=seed)
    operator = lr.KroneckerOperator(terms, b.shape)
    solution = lr.solve(operator, b, solver=solver, rtol=rtol, preconditioner="mean", seed=seed)
    assert solution.converged
    assert residual(terms, solution.x, b) <= 1.01 * rtol


@on_solvers
def test_ranks_adapt_to_the_tolerance(solver):
    terms, grid = diffusion(40, 8, 4)
    operator = lr.KroneckerOperator(terms, (40, *grid.shape))
    b = lr.ones(operator.shape)
    loose, tight = (
        lr.solve(operator, b, solver=solver, rtol=rtol, norm="preconditioned").x
        for rtol in (1e-2, 1e-6)
    )
    assert max(loose.ranks) < max(tight.ranks)
    assert float((loose - tight).norm() / tight.norm()) < 2e-2


@on_solvers
def test_the_preconditioned_norm_is_reported(solver):
    solution = lr.solve(A, B, solver=solver, rtol=1e-2, norm="preconditioned")
    P = lr.MeanPreconditioner(A)
    expected = float(P(B - A @ solution.x).norm() / P(B).norm())
    assert solution.residual == pytest.approx(expected, rel=0.02, abs=1e-13)


def test_a_sampled_residual_is_within_a_fifth_of_the_exact_one():
    terms, grid = diffusion(1500, 14, 5)
    operator = lr.KroneckerOperator(terms, (1500, *grid.shape))
    b, P = lr.ones(operator.shape), lr.MeanPreconditioner(operator)
    solution = lr.solve(operator, b, solver="als-cross", rtol=1e-4, norm="preconditioned")
    exact = float(P(b - operator @ solution.x).norm() / P(b).norm())
    assert 1e-9 < abs(solution.residual / exact - 1) < 0.2


def test_als_cross_finds_a_load_on_one_point_of_the_grid():
    terms, grid = diffusion(12, 10, 4)
    operator = lr.KroneckerOperator(terms, (12, *grid.shape))
    b = lr.from_factors([np.ones(12), *[np.eye(4)[k % 4] for k in range(10)]])
    solution = lr.solve(operator, b, solver="als-cross")
    assert float((b - operator @ solution.x).norm() / b.norm()) <= 1e-8


@on_solvers
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_ranks_do_not_depend_on_the_scale(solver, scale):
    options = {"solver": solver, "rtol": 1e-3, "preconditioner": "mean"}
    plain = lr.solve(A, B, **options).x
    for scaled in (lr.solve(A, scale * B, **options).x, lr.solve(A * (1 / scale), B, **options).x):
        assert scaled.ranks == plain.ranks


def test_a_start_that_is_good_enough_takes_no_step():
    assert lr.solve(A, B, x0=lr.solve(A, B).x).iterations == 0


def test_a_rank_cap_that_prevents_convergence_is_named():
    with pytest.warns(lr.ConvergenceWarning, match="rank cap max_rank=1"):
        lr.solve(A, B, max_rank=1)


@pytest.mark.parametrize("solver", GENERAL)
def test_the_iteration_limit_is_named(solver):
    operator = lr.KroneckerOperator(laplacian((8,) * 4), (8,) * 4)
    with pytest.warns(lr.ConvergenceWarning, match="max_iterations=1"):
        solution = lr.solve(operator, lr.ones((8,) * 4), solver=solver, max_iterations=1)
    assert (solution.status, solution.iterations) == ("max_iterations", 1)


@pytest.mark.parametrize("solver", GENERAL[1:])
def test_a_singular_system_is_not_called_solved(solver):
    operator = lr.KroneckerOperator([{0: [1.0, 1.0, 0.0]}], (3, 4))
    with pytest.warns(lr.ConvergenceWarning, match="singular"):
        assert lr.solve(operator, lr.ones((3, 4)), solver=solver).residual > 0.5


def test_progress_prints_every_iterate(capsys):
    solution = lr.solve(A, B, solver="pcg", rtol=1e-2, progress=True)
    assert capsys.readouterr().err.count("residual") == solution.iterations + 1


@pytest.mark.parametrize(
    ("solver", "computed_in"), [("pcg", "ht"), ("amen", "ht"), ("als-cross", "ht")]
)
def test_the_result_says_what_ran(solver, computed_in):
    solution = lr.solve(A, B.convert("ht"), solver=solver, rtol=1e-2)
    assert (solution.method, solution.computed_in) == (solver, computed_in)
    assert solution.stats["max_rank"] == max(step.max_rank for step in solution.history)


@pytest.mark.parametrize("kind", ["operator", "function"])
@pytest.mark.parametrize("solver", ["pcg", "minres", "gmres"])
def test_a_users_preconditioner_saves_iterations(kind, solver):
    inverse = lr.KroneckerOperator([{0: np.linalg.inv(array(DIFFUSION[0][0]))}], SHAPE)
    P = inverse if kind == "operator" else lambda x: inverse @ x
    plain, helped = (lr.solve(A, B, solver=solver, preconditioner=p) for p in (None, P))
    assert helped.iterations < plain.iterations / 2


def test_gmres_takes_a_preconditioner_that_changes_from_step_to_step():
    def rough(x):
        with pytest.warns(lr.ConvergenceWarning):
            return lr.solve(A, x, solver="pcg", preconditioner="mean", max_iterations=2).x

    solution = lr.solve(A, B, solver="gmres", preconditioner=rough, rtol=1e-6)
    assert residual(DIFFUSION, solution.x, B) <= 1e-6


@pytest.mark.parametrize("name", ["minres", "gmres"])
def test_truncation_costs_few_iterations_against_scipy(name):
    shape = (8, 7, 9)
    terms, b, counts = [*laplacian(shape), {0: np.full(8, -0.6)}], lr.ones(shape), []
    options = {"rtol": 1e-6, "restart": 200, "callback": counts.append, "callback_type": "pr_norm"}
    scipy.sparse.linalg.gmres(matrix_of(terms, shape), array(b).ravel(), **options)
    solver = lr.solvers.GMRES(restart=200) if name == "gmres" else name
    solution = lr.solve(lr.KroneckerOperator(terms, shape), b, solver=solver, rtol=1e-6)
    assert solution.iterations <= 1.5 * len(counts)


COUPLED = lr.KroneckerOperator([{1: np.tri(3)}], SHAPE)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"A": -A, "solver": "pcg"}, ValueError, "A is not positive definite"),
        ({"A": COUPLED, "solver": "minres"}, ValueError, "needs a symmetric operator"),
        (
            {"preconditioner": lambda x: -x, "solver": "minres"},
            ValueError,
            "preconditioner is not positive",
        ),
        ({"A": COUPLED, "solver": "pcg"}, ValueError, "needs a symmetric operator"),
        ({"A": COUPLED, "solver": "als-cross"}, ValueError, "mode 1 has a factor that is not"),
        ({"A": np.eye(3)}, TypeError, "A must be a KroneckerOperator"),
        ({"b": lr.ones((12, 3))}, ValueError, r"b has shape \(12, 3\)"),
        ({"x0": lr.ones((12, 3))}, ValueError, r"x0 has shape \(12, 3\)"),
        ({"rtol": 0}, ValueError, "rtol must be finite and positive"),
        ({"rtoll": 0.1}, TypeError, "Did you mean 'rtol'"),
        ({"solver": "amn"}, ValueError, "Did you mean 'amen'. Known: .*als-cross, amen"),
        ({"solver": "semismooth-newton"}, ValueError, "must be a linear solver"),
        ({"max_iteration": 3}, TypeError, "Did you mean 'max_iterations'"),
        ({"enrichment": 0}, ValueError, "enrichment must be at least 1"),
        ({"norm": "max"}, ValueError, "unknown norm 'max'"),
        ({"preconditioner": "jacobi"}, ValueError, "unknown preconditioner 'jacobi'"),
    ],
)
def test_bad_input_names_its_cause(options, kind, message):
    with pytest.raises(kind, match=message):
        lr.solve(**{"A": A, "b": B, **options})


@pytest.mark.parametrize("solver", ["pcg", "minres", "gmres", "amen", "als-cross"])
@pytest.mark.parametrize("scale", [1e160, 1e-160])
def test_an_extreme_scale_of_the_system_leaves_its_solution(solver, scale):
    K = np.diag([2.0, 3, 4]) - np.eye(3, k=1) - np.eye(3, k=-1)
    A = lr.KroneckerOperator([{0: scale * K}, {0: scale * np.eye(3), 1: [0.0, 1.0]}], (3, 2))
    exact = np.stack([np.linalg.solve(K + k * np.eye(3), np.ones(3)) for k in (0, 1)], axis=1)
    for preconditioner in (None, "mean", lr.MeanPreconditioner(A)):
        found = lr.solve(A, scale * lr.ones(A.shape), solver=solver, preconditioner=preconditioner)
        assert relative(found.x.to_dense(), exact) < 1e-7


@pytest.mark.parametrize(("full", "floor"), [(20, 0.0), (200, 0.0), (200, 6e-5), (200, 1.0)])
def test_amen_cuts_a_core_to_nearly_its_least_rank_in_few_evaluations(full, floor):
    values, tried = torch.logspace(0, -8, full, dtype=torch.float64), []

    def residual(rank):
        tried.append(rank)
        return floor + 30 * float(values[rank:].norm())

    rank, evaluations = least_rank(residual, values, 1e-4), len(tried)
    least = next((r for r in range(1, full) if residual(r) <= 1e-4), full)
    assert least <= rank <= 1.1 * least
    assert evaluations <= 5
