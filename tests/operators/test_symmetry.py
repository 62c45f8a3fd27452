"""No penalty on the boundary hides that a matrix is not symmetric."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
import torch

import torchlr as lr
from torchlr.linalg.factorization import factorize, is_symmetric

N = 12
GRID = lr.ParameterGrid([scipy.stats.uniform(1, 1)], nodes=3)
EYE = np.eye(N)
DIFFUSION = 2 * EYE - np.eye(N, k=1) - np.eye(N, k=-1)
CONVECTION = (np.eye(N, k=1) - np.eye(N, k=-1)) / 2
ENDS = np.diag([1.0, *[0.0] * (N - 2), 1.0])


def kronecker_sum(K):
    """The cores of K ⊗ I + I ⊗ K."""
    return [np.stack([K, EYE], -1)[None], np.stack([EYE, K])[..., None]]


OPERATORS = {
    "dense": lambda K, P: lr.KroneckerOperator([{0: K + P}], (N, 3)),
    "sparse": lambda K, P: lr.KroneckerOperator([{0: scipy.sparse.csr_array(K + P)}], (N, 3)),
    "apart": lambda K, P: lr.KroneckerOperator([{0: K}, {0: P}], (N, 3)),
    "every mode": lambda K, P: lr.KroneckerOperator([{k: K + P} for k in range(3)], (N,) * 3),
    "every mode apart": lambda K, P: lr.KroneckerOperator(
        [{k: F} for k in range(3) for F in (K, P)], (N,) * 3
    ),
    "triangles": lambda K, P: lr.KroneckerOperator(
        [{0: np.triu(K) + P}, {0: np.tril(K, -1)}, {1: DIFFUSION + P}], (N, N)
    ),
    "train": lambda K, P: lr.TTMatrix(kronecker_sum(K + P)),
    "stiffness": lambda K, P: lr.StiffnessOperator(
        lambda a: a[0] * (K + P), lr.from_factors([[1.0], [1.0, 2.0]])
    ),
    "blocks": lambda K, P: lr.BlockOperator(
        [[lr.KroneckerOperator([{0: P + EYE}], (N, 3)), [{0: K}]], [[{0: K}], None]]
    ),
}


@pytest.mark.parametrize("penalty", [0, 1e10, 1e15, 1e30])
@pytest.mark.parametrize("kind", OPERATORS)
def test_an_operator_is_symmetric_as_it_is_without_a_penalty(kind, penalty):
    build = OPERATORS[kind]
    assert build(DIFFUSION, penalty * ENDS).symmetric
    assert not build(DIFFUSION + 1e-4 * CONVECTION, penalty * ENDS).symmetric
    # Only the rows of the boundary lack their mirror image.
    assert not build((EYE - ENDS) @ DIFFUSION, penalty * ENDS).symmetric


def test_rounding_errors_in_a_badly_scaled_matrix_are_no_asymmetry():
    rng = np.random.default_rng(0)
    Q, scales = np.linalg.qr(rng.normal(size=(N, N))).Q, np.logspace(-4, 4, N)
    K = scales[:, None] * ((Q * rng.uniform(1, 2, N)) @ Q.T) * scales
    assert (K != K.T).any()
    assert is_symmetric(K)


def test_a_penalised_matrix_is_factorised_whole():
    K = DIFFUSION + CONVECTION + 1e15 * ENDS
    found = factorize("K", scipy.sparse.csr_array(K)).solve(np.ones(N))
    assert found[1:-1] == pytest.approx(np.linalg.solve(K[1:-1, 1:-1], np.ones(N - 2)))


@pytest.mark.parametrize("statement", ["linear", "equation"])
@pytest.mark.parametrize("under_law", [False, True])
def test_control_under_a_huge_penalty_is_that_of_the_inner_unknowns(statement, under_law):
    constant = CONVECTION + 1e15 * ENDS
    if under_law:
        given = {"operator": lr.Parametric(GRID.distributions, constant, [DIFFUSION])}
    else:
        terms = [{0: constant}, {0: DIFFUSION, 1: GRID.nodes[0]}]
        given = {"operator": lr.KroneckerOperator(terms, (N, 3)), "grid": GRID}
    B, target = EYE[:, [2, 8]], np.linspace(1, 2, N)
    given |= {"control_matrix": B, "mass": EYE, "control_mass": [1.0, 1.0], "target": target}
    if statement == "linear":
        problem = lr.LinearControl(**given, regularization=0.1)
    else:
        model = lr.EquationModel(**given)
        problem = lr.RiskControl(model=model, risk=lr.Expectation(), regularization=0.1)
    hessian, slope = 0.1 * np.eye(2), np.zeros(2)
    for p, weight in zip(GRID.nodes[0].tolist(), GRID.weights[0].tolist(), strict=True):
        S = np.linalg.solve((CONVECTION + p * DIFFUSION)[1:-1, 1:-1], B[1:-1])
        hessian, slope = hessian + weight * S.T @ S, slope + weight * S.T @ target[1:-1]
    found = lr.minimize(problem)
    assert found.converged
    assert found.x.tolist() == pytest.approx(np.linalg.solve(hessian, slope), rel=5e-3)


def test_the_gradient_of_a_penalised_solve_takes_the_transpose():
    K = DIFFUSION + CONVECTION + 1e15 * ENDS
    load = torch.ones(N, dtype=torch.float64, requires_grad=True)
    A = lr.KroneckerOperator([{0: K}], (N, 2))
    lr.solve(A, lr.from_factors([load, np.ones(2)])).x.sum().backward()
    expected = 2 * np.linalg.solve(K[1:-1, 1:-1].T, np.ones(N - 2))
    assert load.grad[1:-1].tolist() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "operator",
    [
        lr.KroneckerOperator([{0: DIFFUSION + CONVECTION + 1e15 * ENDS}], (N, 3)),
        lr.Parametric(GRID.distributions, CONVECTION + 1e15 * ENDS, [DIFFUSION]),
        lr.Parametric([scipy.stats.norm()], DIFFUSION, [CONVECTION]),
    ],
    ids=["on a grid", "under a law", "symmetric at the centre"],
)
def test_an_obstacle_refuses_a_hidden_asymmetry(operator):
    with pytest.raises(ValueError, match="operator must be symmetric"):
        lr.Obstacle(operator=operator, load=np.ones(N), bounds=(None, 1))


def test_a_penalty_does_not_hide_an_assembly_that_is_not_linear():
    field = lr.from_factors([[1.0], [1.0, 2.0]])
    with pytest.raises(ValueError, match="assemble must be linear"):
        lr.StiffnessOperator(lambda a: a[0] ** 2 * DIFFUSION + 1e15 * a[0] * ENDS, field)
