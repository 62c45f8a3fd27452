"""Blocks of sparse solves, against single ones and against direct solves."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchlr as lr
from tests.dense import relative
from torchlr.linalg.factorization import Refactorization, factorize, without_pivoting
from torchlr.linalg.fronts import FrontSolves
from torchlr.linalg.inverses import approximate_inverse
from torchlr.operators.fibres import FibreSystems

SIDE = 36
LINE = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(SIDE + 1, SIDE))
EYE = scipy.sparse.eye_array(SIDE)
GRADIENT = scipy.sparse.vstack([scipy.sparse.kron(LINE, EYE), scipy.sparse.kron(EYE, LINE)]).tocsr()
MIDDLES = (
    abs(GRADIENT)
    @ np.indices((SIDE, SIDE)).reshape(2, -1).T
    / (abs(GRADIENT).sum(1) * SIDE)[:, None]
)


def stiffness(coefficient):
    return GRADIENT.T @ scipy.sparse.diags_array(1.0 * coefficient) @ GRADIENT


def inclusions(contrast):
    disks = [np.hypot(*(MIDDLES - c).T) < 0.15 for c in ([0.3, 0.3], [0.7, 0.6])]
    terms = [
        {0: stiffness(disk), k: contrast * np.geomspace(0.2, 1, 5)}
        for k, disk in enumerate(disks, 1)
    ]
    return lr.KroneckerOperator([{0: stiffness(np.ones(len(MIDDLES)))}, *terms], (SIDE**2, 5, 5))


def waves():
    terms = [
        {0: stiffness(np.cos(k * MIDDLES[:, k % 2]) / k**2), k: np.linspace(-0.5, 0.5, 5)}
        for k in range(1, 9)
    ]
    return lr.KroneckerOperator(
        [{0: stiffness(np.ones(len(MIDDLES)))}, *terms], (SIDE**2, *[5] * 8)
    )


OPERATORS = {
    "mild": lambda: inclusions(5.0),
    "contrast 1e8": lambda: inclusions(1e8),
    "overlapping terms": waves,
    "tiny units": lambda: 1e-50 * inclusions(5.0),
}


# At the contrast, a direct solve itself has only about six digits.
@pytest.mark.parametrize(
    ("name", "rtol"),
    [(name, rtol) for name in OPERATORS for rtol in (1e-3, 1e-5 if "contrast" in name else 1e-9)],
)
def test_a_block_agrees_with_single_and_direct_solves(name, rtol):
    A, rng = OPERATORS[name](), np.random.default_rng(0)
    systems, indices = FibreSystems(A), rng.integers(5, size=(8, len(A.shape) - 1))
    loads = rng.uniform(size=(8, SIDE**2)) * np.geomspace(1e-30, 1e30, 8)[:, None]
    loads[3] = 0
    single = systems._block_solver._inner.dtype == torch.float32
    assert single == (name != "contrast 1e8")
    matrices = list(map(systems.matrix, systems.coefficients(indices)))
    exact = np.array(
        [scipy.sparse.linalg.spsolve(K.tocsc(), b) for K, b in zip(matrices, loads, strict=True)]
    )
    alone = [systems.solve(indices[[s]], loads[[s]], None, rtol)[0] for s in range(8)]
    blocks = [systems.solve(indices, loads, guess, rtol) for guess in (None, 1.1 * exact)]
    for found in (alone, *blocks):
        for x, y, K, b in zip(found, exact, matrices, loads, strict=True):
            assert (x - y) @ K @ (x - y) <= (10 * rtol) ** 2 * (y @ b)
    vectors = rng.standard_normal(loads.shape)
    assert (
        relative(
            systems.apply(indices, vectors),
            np.array([K @ v for K, v in zip(matrices, vectors, strict=True)]),
        )
        < 1e-13
    )


def test_a_sample_that_is_not_definite_is_factorised():
    K = stiffness(np.ones(len(MIDDLES)))
    A = lr.KroneckerOperator([{0: K}, {1: [-0.03, *[0.1] * 7]}], (SIDE**2, 8))
    found = FibreSystems(A).solve(np.arange(8)[:, None], np.ones((8, SIDE**2)), None, 1e-9)
    assert relative(K @ found[0] - 0.03 * found[0], np.ones(SIDE**2)) < 1e-8


def test_the_levels_of_a_factor_solve_many_vectors_and_a_line_has_too_many():
    K, loads = (
        stiffness(np.exp(3 * MIDDLES[:, 0])),
        np.random.default_rng(0).normal(size=(SIDE**2, 140)),
    )
    factors = factorize("K", K, reused=True)
    assert factors.blocked is not None
    assert relative(K @ factors.solve(loads), loads) < 1e-12
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(5000, 5000))
    assert factorize("line", line, reused=True).blocked is None


def cube(side):
    line = scipy.sparse.diags_array([-1, 2.0, -1], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line).tocsr()


@settings(max_examples=12)
@given(st.integers(0, 2**32 - 1), st.booleans(), st.sampled_from([torch.float32, torch.float64]))
def test_fronts_solve_as_a_dense_matrix_does(seed, constrained, dtype):
    """On a shuffled mesh of several pieces, in wild units, with rows that touch nothing."""
    rng = np.random.default_rng(seed)
    pieces = [cube(side) for side in rng.integers(1, 8, 3)]
    A = scipy.sparse.block_diag([*pieces, scipy.sparse.eye_array(3)], format="csr")
    if constrained:
        C = (A @ scipy.sparse.diags_array(rng.normal(size=A.shape[0]))).tocsr()[::5]
        A = scipy.sparse.block_array([[A, C.T], [C, -0.1 * scipy.sparse.eye_array(C.shape[0])]])
    order, units = rng.permutation(A.shape[0]), 10 ** rng.uniform(-30, 30, A.shape[0])
    A, b = A.tocsr()[order][:, order], rng.normal(size=(A.shape[0], 3))
    fronts = FrontSolves(scipy.sparse.csr_array(A * units * units[:, None]))
    scales = torch.from_numpy(fronts.scales)[:, None]
    block = fronts.solve((fronts.ordered(units[:, None] * b) * scales).to(dtype))
    found = fronts.restored(block * scales).numpy() * units[:, None]
    assert np.allclose(found, np.linalg.solve(A.toarray(), b), atol=1e4 * torch.finfo(dtype).eps)


def test_three_dimensions_take_fronts_and_an_indefinite_matrix_does_not():
    A, b = cube(22), np.ones(22**3)
    factors = factorize("cube", A)
    assert isinstance(factors.blocked, FrontSolves)
    assert np.allclose(A @ factors.solve(b), b, atol=1e-11)
    assert without_pivoting(A - scipy.sparse.eye_array(len(b))) is None


def test_a_refactorisation_reports_a_singular_matrix():
    matrix = scipy.sparse.csr_array([[2.0, 1.0], [1.0, 2.0]])
    solver, b = Refactorization(matrix), np.array([1.0, 0.0])
    assert solver.solve("A", matrix.data, b) == pytest.approx([2 / 3, -1 / 3])
    with pytest.raises(ValueError, match="A is singular"):
        solver.solve("A", np.ones(4), b)
    assert solver.solve("A", 2 * matrix.data, b) == pytest.approx([1 / 3, -1 / 6])


def seven_point(n, kind):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    K = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line).tocsr()
    outer = (np.indices((n,) * 3).reshape(3, -1) % (n - 1) == 0).any(0)
    rows = scipy.sparse.diags_array(1.0 * ~outer) @ K + scipy.sparse.diags_array(1.0 * outer)
    wind = scipy.sparse.diags_array([-0.3, 0.3], offsets=[-1, 0], shape=K.shape)
    return {"plain": K, "identity rows": rows, "convection": K + wind, "negative": -K}[kind]


@pytest.mark.parametrize("kind", ["plain", "identity rows", "convection", "negative"])
def test_multigrid_takes_any_wide_seven_point_matrix(kind, monkeypatch):
    monkeypatch.setattr("torchlr.linalg.inverses._WIDEST_CUT", 50)
    monkeypatch.delattr("torchlr.linalg.inverses.factorize")
    K = seven_point(12, kind)
    inverse, x = approximate_inverse("K", K, "auto"), np.random.default_rng(0).random(12**3)
    assert relative(inverse.solve(K @ x), x) < 0.3
    assert relative(inverse.solve(K.T @ x, transpose=True), x) < 0.3


@pytest.mark.parametrize(
    "make",
    [
        lr.MeanPreconditioner,
        lambda A: lr.MeanPreconditioner(A, spatial="multigrid"),
        lr.UllmannPreconditioner,
        lr.RichardsonPreconditioner,
    ],
)
@pytest.mark.parametrize("kind", ["plain", "convection"])
def test_a_preconditioner_can_be_copied_and_pickled(make, kind):
    A = lr.KroneckerOperator([{0: seven_point(11, kind), 1: np.arange(1.0, 9)}], (11**3, 8))
    original, x = make(A), lr.randn(A.shape, 8)
    image = original(x)
    for other in (copy.deepcopy(original), pickle.loads(pickle.dumps(original))):
        assert relative(other(x), image) < 1e-7
