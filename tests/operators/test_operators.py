import math

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchlr as lr
from tests.dense import array, diffusion, fibre_matrices, laplacian, matrix_of, relative, stencil


@st.composite
def operators(draw):
    """Terms that share some of their factors, which are dense, diagonal, sparse or left out."""
    shape = tuple(draw(st.lists(st.integers(1, 4), min_size=1, max_size=4)))
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    pools = [
        [rng.normal(size=(n, n)), rng.normal(size=n), scipy.sparse.csr_array(np.tri(n)), None]
        for n in shape
    ]
    choice = st.tuples(*[st.integers(0, 3)] * len(shape))
    choices = draw(st.lists(choice, min_size=1, max_size=8))
    return [{k: pools[k][c] for k, c in enumerate(row) if c < 3} for row in choices], shape


@given(operators())
def test_products_sums_and_transposes_match_the_dense_matrix(drawn):
    terms, shape = drawn
    A, matrix, x = lr.KroneckerOperator(terms, shape), matrix_of(terms, shape), lr.randn(shape, 2)
    for operator, expected in [(A, matrix), (A.T, matrix.T), (A + A.T, matrix + matrix.T)]:
        image = (expected @ array(x).ravel()).reshape(shape)
        assert relative(operator @ x, image) < 1e-12
        assert relative((3 * operator - operator).apply(x, rtol=1e-9), 2 * image) < 1e-9


def test_a_hundred_terms_do_not_give_a_hundredfold_rank():
    A = lr.KroneckerOperator(laplacian((3,) * 100), (3,) * 100)
    assert max((A @ lr.randn(A.shape, 2)).ranks) == 4
    rng = np.random.default_rng(0)
    terms = [{0: rng.normal(size=(40, 40)), 1 + t % 4: rng.normal(size=3)} for t in range(100)]
    A, x = lr.KroneckerOperator(terms, (40, 3, 3, 3, 3)), lr.ones((40, 3, 3, 3, 3))
    assert max(A.apply(x).ranks) == 9  # The constants, and two more functions of each parameter.
    assert relative(A.apply(x), A @ x) < 1e-8


def test_a_sparse_factor_of_a_million_rows_stays_sparse():
    n = 10**6
    A = lr.KroneckerOperator([{0: stencil(n)}, {0: stencil(n), 1: [1.0, 2.0]}], (n, 2))
    assert float(A.T.apply(lr.ones(A.shape)).sum()) == pytest.approx(10)


@pytest.mark.parametrize("kind", ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"])
@pytest.mark.parametrize("family", ["array", "matrix"])
def test_every_sparse_class_is_taken(kind, family):
    matrix = np.array([[1, 2, 0], [0, 3, 0], [4, 0, 5]])
    A = lr.KroneckerOperator([{0: getattr(scipy.sparse, f"{kind}_{family}")(matrix)}], (3,))
    assert relative(A @ lr.from_dense([1, 10, 100]), matrix @ [1, 10, 100]) < 1e-14


def test_gradients_reach_dense_diagonal_and_sparse_factors():
    x, indices = lr.randn((3, 2, 3), 2), [[0, 1, 2, 2], [1, 1, 0, 2]]

    def image(dense, diagonal, values):
        sparse = torch.sparse_coo_tensor(indices, values, (3, 3), check_invariants=True)
        A = lr.KroneckerOperator([{0: dense, 1: diagonal}, {2: sparse}], x.shape)
        return A.apply(x, rtol=1e-13).to_dense()

    rng = np.random.default_rng(0)
    inputs = [torch.tensor(rng.normal(size=size), requires_grad=True) for size in ((3, 3), 2, 4)]
    assert torch.autograd.gradcheck(image, inputs, atol=1e-6)


def test_the_mean_preconditioner_inverts_the_weighted_mean():
    terms, grid = diffusion()
    terms = [{k: f if k == 0 else f**2 for k, f in term.items()} for term in terms]
    A = lr.KroneckerOperator(terms, (12, *grid.shape))
    mean = sum(weight * matrix for _, weight, matrix in fibre_matrices(terms, grid))
    x = lr.randn(A.shape, 2)
    assert relative(lr.MeanPreconditioner(A, grid=grid)(x.mode_product(mean, 0)), x) < 1e-12


@pytest.mark.parametrize(
    ("terms", "kind", "message"),
    [
        ([], ValueError, "terms is empty"),
        ({0: np.eye(2)}, TypeError, "terms must be a list"),
        ([[np.eye(2), np.eye(3)]], TypeError, r"terms\[0\] must map modes"),
        ([{2: np.eye(2)}], ValueError, "has modes 0 to 1"),
        ([{}, {1: np.ones((2, 2))}], ValueError, r"terms\[1\]\[1\] has shape \(2, 2\)"),
        ([{0: [1, math.nan]}], ValueError, r"terms\[0\]\[0\] contains NaN"),
        ([{1: stencil(3, upper=math.inf)}], ValueError, r"infinity at index \(0, 1\)"),
    ],
)
def test_bad_terms_are_named(terms, kind, message):
    with pytest.raises(kind, match=message):
        lr.KroneckerOperator(terms, (2, 3))


def test_mismatched_shapes_are_refused():
    A = lr.KroneckerOperator([{}], (2, 3))
    with pytest.raises(ValueError, match=r"x has shape \(3, 2\)"):
        A @ lr.ones((3, 2))
    with pytest.raises(ValueError, match="cannot add operators"):
        A + lr.KroneckerOperator([{}], (3, 2))
