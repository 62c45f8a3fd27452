"""Products, adjoints, roundings and files of operators of every kind, against dense matrices."""

import math

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchlr as lr
from tests.dense import array, matrix_of, relative, stencil
from torchlr.operators.on_digits import QTTMatrix, on_digits

KINDS = ["kronecker", "sparse", "train", "elementwise", "mixed", "blocks", "digits"]
FORMATS = ["tt", "ht", "tucker", "qtt"]
shapes = st.lists(st.sampled_from([1, 2, 3, 4, 6]), min_size=1, max_size=3).map(tuple)
seeds, kinds = st.integers(0, 1000), st.sampled_from(KINDS)


def numbers(random, *sizes):
    values = random.normal(size=sizes)
    return values + 1j * random.normal(size=sizes) if random.random() < 0.25 else values


def some_train(random, rows, columns):
    ranks = [1, *random.integers(1, 4, len(rows) - 1), 1]
    cores = [
        numbers(random, *sizes) for sizes in zip(ranks, rows, columns, ranks[1:], strict=False)
    ]
    matrix = np.ones((1, 1, 1))
    for core in cores:
        matrix = np.einsum("pqr,rijs->piqjs", matrix, core)
        matrix = matrix.reshape(len(matrix) * core.shape[1], -1, core.shape[3])
    return lr.TTMatrix(cores), matrix[:, :, 0]


def some_operator(kind, shape, seed):
    """An operator, and its matrix by another way."""
    random = np.random.default_rng(seed)
    if kind == "train":
        return some_train(random, shape, shape)
    if kind == "elementwise":
        values = numbers(random, *shape)
        return lr.ElementwiseOperator(lr.from_dense(values, format="ht")), np.diag(values.ravel())
    if kind == "mixed":
        (A, a), (B, b) = some_operator("sparse", shape, seed), some_train(random, shape, shape)
        return A - 2 * B, a - 2 * b
    if kind == "blocks" and shape[0] > 1:
        (A, a), (B, b) = (some_operator("mixed", (n, *shape[1:]), seed) for n in (1, shape[0] - 1))
        matrix = scipy.sparse.block_diag([a, b]).toarray()
        return lr.BlockOperator([[A, None], [None, B]]), matrix
    terms = [
        {k: numbers(random, n, n) for k, n in enumerate(shape)},
        {0: numbers(random, shape[0])},
    ]
    if kind == "sparse":
        terms = [{k: stencil(n, *numbers(random, 3))} for k, n in enumerate(shape)] + [{}]
    A = lr.KroneckerOperator(terms, shape)
    return QTTMatrix(on_digits(A), shape) if kind == "digits" else A, matrix_of(terms, shape)


@given(kinds, kinds, shapes, seeds)
def test_the_algebra_is_that_of_the_matrices(kind, other, shape, seed):
    (A, a), (B, b) = some_operator(kind, shape, seed), some_operator(other, shape, seed + 1)
    cases = [(A, a), (A @ B, a @ b), (A + B, a + b), (1j * A - B / 2, 1j * a - b / 2)]
    cases += [(A.T, a.T), (A.H, a.conj().T), ((A @ B).round(rtol=1e-13).H, (a @ b).conj().T)]
    for operator, matrix in cases:
        assert (operator.rows, operator.columns) == (shape, shape)
        assert relative(operator.to_dense(), matrix) < 1e-10
    assert float(A.norm()) == pytest.approx(np.linalg.norm(a))
    assert (A.H @ A).hermitian
    assert A.hermitian == np.allclose(a, a.conj().T)
    assert A.symmetric == np.allclose(a, a.T)


@given(kinds, kinds, shapes, seeds, st.sampled_from(FORMATS))
def test_products_act_on_tensors_of_any_format(kind, other, shape, seed, format):
    (A, a), (B, b) = some_operator(kind, shape, seed), some_operator(other, shape, seed + 1)
    x, y = (lr.randn(shape, 2, format=format, seed=k) for k in range(2))
    expected = a @ b @ array(x).ravel()
    for found in ((A @ B) @ x, A @ (B @ x), (A @ B).round(rtol=0).apply(x, rtol=1e-12)):
        assert type(found) is type(x)
        assert relative(found, expected.reshape(shape)) < 1e-10
    assert complex((A @ B).bilinear(y, x)) == pytest.approx(array(y).ravel() @ expected)


@given(kinds, kinds, shapes, seeds)
def test_kronecker_products(kind, other, shape, seed):
    (A, a), (B, b) = some_operator(kind, shape, seed), some_operator(other, (2, 4), seed + 1)
    assert lr.kron(A, B).shape == (*shape, 2, 4)
    assert relative(lr.kron(A, B).to_dense(), np.kron(a, b)) < 1e-10
    wide = scipy.sparse.random_array((2, 3), density=0.5, rng=seed)
    assert relative(lr.kron(wide, B, [2.0]).to_dense(), 2 * np.kron(wide.toarray(), b)) < 1e-10


@given(st.lists(st.tuples(*[st.integers(1, 4)] * 3), min_size=1, max_size=3), seeds, st.data())
def test_rectangular_operators(sizes, seed, data):
    rows, inner, columns = zip(*sizes, strict=True)
    random = np.random.default_rng(seed)
    (A, a), (B, b) = some_train(random, rows, inner), some_train(random, inner, columns)
    x = lr.randn(columns, 2, format=data.draw(st.sampled_from(FORMATS)))
    expected = (a @ b @ array(x).ravel()).reshape(rows)
    for found in ((A @ B) @ x, A.apply(B @ x, rtol=1e-12), ((A + A) @ B).round() @ x / 2):
        assert type(found) is type(x)
        assert relative(found, expected) < 1e-7
    assert complex((A @ B).bilinear(lr.ones(rows), x)) == pytest.approx(expected.sum())
    assert relative(lr.TTMatrix((2 * A.H).cores).to_dense(), 2 * a.conj().T) < 1e-12
    for matrix in (a, scipy.sparse.coo_array(a)):
        found = lr.TTMatrix.from_dense(matrix, rows, inner)
        assert relative(found.to_dense(), a) < 1e-10
        assert all(np.less_equal(found.ranks, A.ranks))


def test_rounding_meets_its_tolerance_and_its_cap():
    points = np.linspace(0, 1, 64)
    kernel = 1 / (0.1 + np.abs(points[:, None] - points))
    A = lr.TTMatrix.from_dense(kernel, (2,) * 6, rtol=0)
    assert 1e-5 < relative(A.round(rtol=1e-3).to_dense(), kernel) <= 1e-3
    assert max(A.round(max_rank=3).ranks) == 3


def test_large_sparse_modes_stay_sparse():
    K = stencil(100_000)
    A = lr.KroneckerOperator([{0: K}, {1: stencil(3)}], (100_000, 3))
    x = lr.randn(A.shape, 2)
    for square in (A @ A, (A.round() @ A).round(rtol=1e-12)):
        assert (square @ x - A @ (A @ x)).norm() < 1e-12 * square.norm() * x.norm()
    assert max(lr.TTMatrix.from_dense(stencil(2**16), (2,) * 16).ranks) == 3


def test_an_operator_on_digits_acts_on_a_quantised_tensor():
    A = lr.TTMatrix.from_dense(stencil(64), (2,) * 6)
    values = np.sin(np.arange(64.0))
    x = lr.from_dense(values, format="qtt")
    assert relative(A @ x, stencil(64) @ values) < 1e-10
    assert float(A.bilinear(x, x)) == pytest.approx(values @ stencil(64) @ values)
    halving = lr.kron(*[np.eye(2)] * 5, [[0.5, 0.5]])
    assert relative(halving @ x, values.reshape(-1, 2).mean(1)) < 1e-10


def test_a_huge_elementwise_operator_stays_on_the_digits():
    x = 3 * lr.ones((2**40, 6), format="qtt")
    D = lr.ElementwiseOperator(x)
    A = (D @ D + lr.KroneckerOperator([{1: np.arange(6.0)}], x.shape)).round()
    assert float((A @ x)[2**39 + 5, 4]) == pytest.approx(3 * (9 + 4))
    with pytest.raises(MemoryError, match="expand"):
        A.stages  # noqa: B018


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_gradients_match_those_of_the_matrices(dtype):
    generator = torch.Generator().manual_seed(0)
    sizes = [(1, 2, 3, 2), (2, 4, 2, 1), (3, 3), (8, 6)]
    leaves = [torch.randn(s, dtype=dtype, generator=generator, requires_grad=True) for s in sizes]
    first, second, factor, weights = leaves
    A, B = lr.TTMatrix([first, second]), lr.KroneckerOperator([{0: factor}, {}], (3, 2))
    a = torch.einsum("ijr,rkl->ikjl", first[0], second[..., 0]).reshape(8, 6)
    b = torch.kron(factor, torch.eye(2)) + torch.eye(6)
    cases = [
        (A @ B, a @ b),
        (A @ (B @ B.H), a @ b @ b.H),
        (((A + A) @ B).round(rtol=1e-12), 2 * a @ b),
        (lr.TTMatrix.from_dense(a @ b, (2, 4), (3, 2)), a @ b),
    ]
    for operator, matrix in cases:
        found, expected = (
            torch.autograd.grad((v * weights).sum().real, leaves, retain_graph=True)
            for v in (operator.to_dense(), matrix)
        )
        assert max(map(relative, found, expected)) < 1e-9


@given(kinds, shapes, seeds)
def test_files_open_whole(tmp_path_factory, kind, shape, seed):
    file = tmp_path_factory.getbasetemp() / "operator.safetensors"
    A = some_operator(kind, shape, seed)[0]
    for operator in (A, lr.kron(A, [[1.0, 2.0]])):
        lr.save(file, operator)
        loaded = lr.load(file)
        assert isinstance(operator, type(loaded))
        assert torch.equal(loaded.to_dense(), operator.to_dense())


WIDE = lr.TTMatrix([np.ones((1, 2, 3, 1))])


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: WIDE @ WIDE, ValueError, r"takes shape \(3,\), but the right one gives \(2,\)"),
        (lambda: WIDE + WIDE.T, ValueError, r"shapes \(2,\) × \(3,\) and \(3,\) × \(2,\)"),
        (lambda: WIDE @ lr.ones((2,)), ValueError, r"x has shape \(2,\), but shape \(3,\)"),
        (lambda: WIDE * WIDE, TypeError, "with @"),
        (lambda: WIDE / 0, ZeroDivisionError, "by zero"),
        (lambda: lr.BlockOperator([[WIDE]]), ValueError, r"rows\[0\]\[0\] must be square"),
        (lambda: lr.TTMatrix.from_dense(np.eye(6), (2, 2)), ValueError, r"make \(4, 4\)"),
        (lambda: lr.TTMatrix.from_dense(np.eye(6), (2, 3), (6,)), ValueError, "as many modes"),
        (lambda: lr.TTMatrix.from_dense([[math.nan]], (1,)), ValueError, "matrix contains NaN"),
        (lambda: lr.kron(*[np.ones((2, 2))] * 40).to_dense(), MemoryError, "the dense matrix"),
        (lambda: lr.kron(WIDE, lr.ones((2,))), TypeError, r"operators\[1\] is a tensor"),
        (lambda: lr.kron(), TypeError, "at least one"),
    ],
)
def test_bad_input_names_its_cause(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
