"""Polynomial chaos, block systems and their preconditioners."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats

import torchlr as lr
from tests.dense import array, matrix_of, relative, stencil, stiffness

LAWS = [scipy.stats.uniform(-1, 2), scipy.stats.norm(0.1, 0.3), scipy.stats.beta(2, 3)]
MATRICES = [
    stiffness(np.ones(11)),
    *(stiffness(0.1 * np.cos(k * np.arange(11.0))) for k in range(3)),
]
CHAOS = lr.PolynomialChaos(LAWS, degree=3)
A = CHAOS.operator(MATRICES[0], MATRICES[1:])


def test_the_polynomials_are_orthonormal_and_give_their_galerkin_matrices():
    grid = lr.ParameterGrid(LAWS, nodes=5)
    points = np.stack(np.meshgrid(*grid.nodes, indexing="ij"), axis=3).reshape(-1, 3)
    values = array(CHAOS.evaluate(lr.from_dense(np.eye(CHAOS.size)), points))
    weighted = values.T * array(lr.from_factors(grid.weights)).ravel()
    assert CHAOS.size == len(CHAOS.indices) == 20
    assert relative(weighted @ values, np.eye(20)) < 1e-12
    for k in range(3):
        assert relative(CHAOS.matrix(k), weighted * points[:, k] @ values) < 1e-12


@pytest.mark.parametrize("format", lr.available("formats"))
def test_mean_and_variance_agree_with_collocation(format):
    chaos, grid = lr.PolynomialChaos(LAWS, degree=6), lr.ParameterGrid(LAWS, nodes=7)
    b = chaos.constant(np.ones(10), format=format)
    y = lr.solve(
        chaos.operator(MATRICES[0], MATRICES[1:]), b, solver="pcg", preconditioner="mean"
    ).x
    terms = [{0: MATRICES[0]}, *({0: MATRICES[k], k: grid.nodes[k - 1]} for k in (1, 2, 3))]
    z = lr.solve(lr.KroneckerOperator(terms, (10, *grid.shape)), lr.ones((10, *grid.shape))).x
    assert relative(chaos.mean(y), grid.mean(z)) < 1e-7
    assert relative(chaos.variance(y), grid.variance(z)) < 1e-6
    assert (
        relative(chaos.evaluate(y, [[0.5, 0.2, 0.3]]), grid.evaluate(z, [[0.5, 0.2, 0.3]])) < 1e-6
    )


def dense_of(function, shape):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.array([array(function(lr.from_dense(unit))).ravel() for unit in units]).T


def test_preconditioners_are_what_their_formulas_say():
    shape = (4, 3)
    K = array(stencil(4))
    L = np.diag([0.5, 0.1, 0.3, 0])
    G = array(stencil(3, 1.0, 0.0, 1.0))
    terms = [{0: K}, {0: L, 1: G}]
    operator, mean = lr.KroneckerOperator(terms, shape), np.kron(np.linalg.inv(K), np.eye(3))
    nearest = np.kron(K, np.eye(3) + (K * L).sum() / (K * K).sum() * G)
    assert (
        relative(dense_of(lr.UllmannPreconditioner(operator), shape), np.linalg.inv(nearest))
        < 1e-12
    )
    iteration = np.eye(12) - mean @ matrix_of(terms, shape)
    expected = (np.eye(12) + iteration + iteration @ iteration) @ mean
    assert (
        relative(dense_of(lr.RichardsonPreconditioner(operator, steps=3), shape), expected) < 1e-7
    )


def test_chebyshev_halves_the_error_for_bilinear_elements():
    line = stencil(30, 1.0, 4.0, 1.0)
    M = lr.KroneckerOperator([{0: scipy.sparse.kron(line, line)}], (900, 2))
    x = lr.randn((900, 2), 2)
    for steps in (5, 15):
        assert relative(lr.ChebyshevPreconditioner(M, steps=steps)(M @ x), x) < 3 * 0.5**steps


def test_a_multigrid_cycle_serves_as_well_as_a_factorisation():
    K = scipy.sparse.kronsum(stencil(60), stencil(60))
    operator, b = CHAOS.operator(K, [0.1 * K] * 3), CHAOS.constant(np.ones(3600))
    direct, cycle = (
        lr.solve(
            operator,
            b,
            solver="pcg",
            rtol=1e-6,
            preconditioner=lr.MeanPreconditioner(operator, spatial=name),
        )
        for name in ("direct", "multigrid")
    )
    assert direct.iterations < cycle.iterations <= direct.iterations + 5


@pytest.mark.parametrize("format", lr.available("formats"))
@pytest.mark.parametrize("solver", ["minres", "gmres", "amen", "block-amen"])
def test_a_saddle_point_system_matches_a_dense_solve(solver, format):
    terms, C = [{0: stencil(6)}, {1: [1.0, 2.0, 3.0]}], np.eye(2, 6) + 0.1
    K = lr.KroneckerOperator(terms, (6, 3))
    system = lr.BlockOperator([[K, {0: C.T}], [{0: C}, None]])
    b = lr.BlockTensor([lr.randn((6, 3), 2, format=format), lr.ones((2, 3))])
    below = np.kron(C, np.eye(3))
    matrix = np.block([[matrix_of(terms, (6, 3)), below.T], [below, np.zeros((6, 6))]])
    assert relative(array(system @ b).ravel(), matrix @ array(b).ravel()) < 1e-12
    x = lr.solve(
        system, b, solver=solver, preconditioner=lr.BlockPreconditioner(system, ["mean", None])
    ).x
    assert [type(block) for block in x.blocks] == [type(b.blocks[0])] * 2
    assert relative(matrix @ array(x).ravel(), array(b).ravel()) <= 1e-8


def test_sums_and_multiples_keep_the_blocks():
    K, C = lr.KroneckerOperator([{0: stencil(6)}], (6, 3)), np.eye(2, 6) + 0.1
    system = lr.BlockOperator([[K, {0: C.T}], [{0: C}, None]])
    other = lr.BlockOperator([[K, {0: C.T**2}], [None, lr.KroneckerOperator([{}], (2, 3))]])
    b = lr.BlockTensor([lr.randn((6, 3), 2), lr.ones((2, 3))])
    x = lr.solve(3 * system - other * 0.5, b, solver="block-amen").x
    assert relative(3 * array(system @ x) - array(other @ x) / 2, array(b)) < 1e-7
    shifted = system + lr.KroneckerOperator([{}], system.shape)
    assert relative(shifted @ b, array(system @ b) + array(b)) < 1e-12


def test_richardson_keeps_its_rank_cap():
    x = lr.randn(A.shape, 5)
    assert lr.RichardsonPreconditioner(A, max_rank=2)(x).ranks == (2,)


def test_each_block_is_rounded_relative_to_itself():
    small = 1e-20 * lr.randn((5, 6), 3)
    x = lr.BlockTensor([lr.ones((4, 6)), small])
    assert relative(lr.combine([1, 1], [x, x], rtol=1e-3).blocks[1], 2 * small) < 1e-12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lr.PolynomialChaos(LAWS[:1] * 50, degree=10), "75,394,027,566 polynomials"),
        (lambda: lr.PolynomialChaos([scipy.stats.lognorm(1)]), "must be uniform, normal"),
        (lambda: CHAOS.operator(MATRICES[0], MATRICES), "4 matrices for 3 parameters"),
        (lambda: CHAOS.mean(lr.ones((20, 10))), "does not end in the chaos's size"),
        (lambda: lr.BlockTensor([lr.ones((2, 3)), lr.ones((2, 4))]), "differ only in mode 0"),
        (lambda: lr.BlockOperator([[A, A]]), "rows must be square"),
        (lambda: lr.BlockOperator([[A, {0: np.ones((3, 2))}], [None, A]]), "block 0 has size 10"),
        (lambda: lr.MeanPreconditioner(A, spatial="amg"), "unknown spatial solver"),
        (lambda: lr.ChebyshevPreconditioner(-A), "positive definite"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        call()


@pytest.mark.parametrize("steps", [None, 3])
def test_a_control_does_not_depend_on_the_size_of_a_boundary_penalty(steps):
    chaos, walls = lr.PolynomialChaos([scipy.stats.uniform(-1, 2)]), np.eye(7)[[0, -1]].sum(0)
    K, given = stencil(7).toarray(), {"mass": np.ones(7), "control_mass": np.ones(5)}
    given |= {"control_matrix": np.eye(7)[:, 1:-1], "target": np.ones(7), "regularization": 0.1}

    def solved(weight):
        operator = chaos.operator(K + weight * np.diag(walls), [K / 3])
        problem = lr.GalerkinControl(
            operator=operator, chaos=chaos, load=weight * walls / 2, steps=steps, **given
        )
        return lr.minimize(problem, tol=1e-8)

    mild, huge = solved(1e6), solved(1e28)
    assert relative(huge.x.to_dense(), mild.x.to_dense()) < 1e-4
    assert float(huge.state.to_dense()[0].flatten()[0]) == pytest.approx(0.5)
    # A penalty's row has an adjoint that is smaller by as much.
    assert relative(1e22 * huge.adjoint.to_dense()[0], mild.adjoint.to_dense()[0]) < 1e-3
