"""`eigsh`, against dense matrices and closed forms. The kit has the tests of each solver."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchlr as lr
from benchmarks.dynamics.examples import lowest_of_laplacian, oscillators
from tests.stress import dynamics
from torchlr.problems.spin_chain import SpinChain
from torchlr.testing.pencils import SHAPE, chain, mass, matrix


@given(st.integers(0, 10**6))
def test_random_operators_have_the_eigenvalues_of_their_dense_matrices(seed):
    random = np.random.default_rng(seed)
    shape, count = tuple(random.integers(2, 4, size=3).tolist()), int(random.integers(1, 4))
    H = dynamics.some_hermitian(
        random, shape, dynamics.pick(random, ["real", "complex", "multiple"])
    )
    pairs = lr.eigsh(H, count, seed=seed)
    assert pairs.converged
    assert pairs.values.numpy() == pytest.approx(np.linalg.eigvalsh(matrix(H))[:count], abs=1e-7)


def test_long_chains_have_their_exact_energies():
    spins = SpinChain(spins=24)
    for H, exact in [(spins.operator(), spins.ground_energy()), oscillators(10, 10)]:
        assert float(lr.eigsh(H).values) == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize(("size", "order", "format"), [(60, 3, "tucker"), (12, 10, "ht")])
def test_the_six_lowest_pairs_of_a_laplacian_have_low_ranks(size, order, format):
    pairs = lr.eigsh(lr.laplacian((size,) * order), 6, format=format)
    assert (pairs.converged, pairs.computed_in) == (True, format)
    assert pairs.values.numpy() == pytest.approx(lowest_of_laplacian(size, order, 6), rel=1e-9)
    assert max(max(x.ranks) for x in pairs.vectors) <= 8


def test_an_operator_on_digits_gives_vectors_on_digits():
    pairs = lr.eigsh(lr.laplacian((2**10,), format="qtt"), 2)
    assert (type(pairs.x), pairs.computed_in) == (lr.QTT, "qtt")
    assert pairs.values.numpy() == pytest.approx(lowest_of_laplacian(2**10, 1, 2), rel=1e-8)


@pytest.mark.parametrize("count", [1, 2])
def test_a_zero_eigenvalue_is_found(count):
    slopes = np.diff(np.eye(12), axis=0)
    H = lr.KroneckerOperator([{k: slopes.T @ slopes} for k in range(4)], (12,) * 4)
    pairs = lr.eigsh(H, count)
    assert pairs.converged
    assert pairs.values.tolist() == pytest.approx([0, 2 - 2 * np.cos(np.pi / 12)][:count], abs=1e-9)


def test_a_preconditioner_makes_the_block_method_quick():
    options = {"solver": "lobpcg", "preconditioner": "exponential-sums", "max_iterations": 30}
    pairs = lr.eigsh(lr.laplacian((100, 100)), **options)
    assert float(pairs.values) == pytest.approx(lowest_of_laplacian(100, 2, 1)[0], rel=1e-9)


def test_a_start_gives_its_format_and_precision():
    pairs = lr.eigsh(chain(), x0=lr.ones(SHAPE, format="ht").to(torch.float32))
    assert (pairs.converged, type(pairs.x), pairs.values.dtype) == (True, lr.HT, torch.float32)


def test_starts_that_keep_disagreeing_withhold_the_verdict():
    vectors = np.linalg.eigh(matrix(chain())).eigenvectors.T
    levels = iter(range(1, 30))

    @dataclass(frozen=True, kw_only=True)
    class Stuck(lr.EigenSolver):
        def iterate(self, problem, start):
            yield [lr.from_dense(vectors[next(levels)].reshape(SHAPE), rtol=1e-14)], 0.0

    with pytest.warns(lr.ConvergenceWarning, match="other starts end at other eigenvalues"):
        assert not lr.eigsh(chain(), solver=Stuck()).converged


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"H": chain() + lr.KroneckerOperator([{0: np.eye(3, k=1)}], SHAPE)},
            "H must be Hermitian",
        ),
        (
            {"mass": mass() - 0.6 * lr.KroneckerOperator([{}], SHAPE)},
            "mass must be positive definite",
        ),
        ({"mass": 1j * mass()}, "mass must be Hermitian"),
        ({"mass": lr.laplacian((3, 3))}, r"mass has shape \(3, 3\)"),
        ({"k": 37}, "k is 37, but H has 36 rows"),
        ({"x0": [lr.ones(SHAPE)] * 2}, "x0 has 2 tensors"),
        ({"solver": "amen"}, "must be an eigensolver"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        lr.eigsh(**{"H": chain()} | arguments)


def test_a_shift_does_not_loosen_the_verdict():
    H = lr.laplacian((6, 6, 6)) + 1e9 * lr.KroneckerOperator([{}], (6, 6, 6))
    assert lr.eigsh(H, 4).values.numpy() - 1e9 == pytest.approx(lowest_of_laplacian(6, 3, 4))


@pytest.mark.parametrize("seed", range(3))
def test_a_spin_glass_is_not_left_in_a_local_minimum(seed):
    random, Z = np.random.default_rng(seed), np.array([1.0, -1.0])
    terms = [{i: random.normal() * Z, j: Z} for i in range(10) for j in range(i)]
    H = lr.KroneckerOperator(terms + [{k: random.normal() * Z} for k in range(10)], (2,) * 10)
    assert float(lr.eigsh(H).values) == pytest.approx(matrix(H).diagonal().min())
