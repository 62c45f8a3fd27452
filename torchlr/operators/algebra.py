"""Sums, products, Kronecker products and roundings of operators of any kind."""

import functools
import itertools
from typing import Any

from torchlr.linalg.factors import Matrix, as_matrix
from torchlr.linalg.truncation import Truncation
from torchlr.operators import term_algebra
from torchlr.operators.on_digits import QTTMatrix, on_digits
from torchlr.operators.operator import KroneckerOperator, Operator, Term
from torchlr.operators.tensor_terms import TensorTerm
from torchlr.operators.tt_matrix import TTMatrix
from torchlr.tensors.interface import LowRankTensor

# A result with more Kronecker terms than this is a `TTMatrix`, whose size does not grow with them.
_MOST_TERMS = 1000


def kron(*operators: Any) -> Operator:
    """Form the exact Kronecker product.

    Args:
        *operators: operators, or plain matrices, each of which stands for one mode.

    Returns:
        An operator with the modes of one after another. Sparse matrices stay sparse.

    >>> A = lr.kron([[1.0, 2.0]], [[1.0], [10.0]])
    >>> A.rows, A.columns, A.to_dense().tolist()
    ((1, 2), (2, 1), [[1.0, 2.0], [10.0, 20.0]])
    """
    if not operators:
        raise TypeError("kron needs at least one operator or matrix")
    checked = (_as_operator(f"operators[{k}]", value) for k, value in enumerate(operators))
    return functools.reduce(_kron, checked)


def added(A: Operator, B: Operator) -> Operator:
    if (shape := _quantised_shape(A, B)) is not None:
        return QTTMatrix(on_digits(A) + on_digits(B), shape)
    if (A.rows, A.columns) != (B.rows, B.columns):
        raise ValueError(f"cannot add operators of shapes {A._sizes} and {B._sizes}")
    return A._with(A._terms + B._terms, A._tensor_terms + B._tensor_terms)


def multiplied(A: Operator, B: Operator) -> Operator:
    if (shape := _quantised_shape(A, B)) is not None:
        return QTTMatrix(on_digits(A) @ on_digits(B), shape)
    if A.columns != B.rows:
        raise ValueError(
            f"cannot multiply operators: the left one takes shape {A.columns}, but the right one "
            f"gives {B.rows}"
        )
    if not _stays_kronecker(A, B):
        return TTMatrix._of([term_algebra.multiplied(A._as_one_term(), B._as_one_term())])

    @functools.cache
    def product(left: Matrix, right: Matrix) -> Matrix:
        pattern, core = term_algebra.product(*map(term_algebra.of_matrix, (left, right)))
        return pattern.matrix(core.flatten())

    terms = [
        a | b | {mode: product(a[mode], b[mode]) for mode in a.keys() & b.keys()}
        for a, b in itertools.product(A._terms, B._terms)
    ]
    return KroneckerOperator(terms, A.shape)


def rounded(A: Operator, truncation: Truncation) -> Operator:
    if A._on_digits is not None:
        return QTTMatrix(rounded(A._on_digits, truncation), A.shape)
    term = A._as_one_term()
    return TTMatrix._of([TensorTerm(term.entries._round(truncation), term.patterns)])


def _kron(A: Operator, B: Operator) -> Operator:
    if (A._on_digits or B._on_digits) and A._is_square and B._is_square:
        return QTTMatrix(_kron(on_digits(A), on_digits(B)), A.shape + B.shape)
    if not _stays_kronecker(A, B):
        parts = (term_algebra.parts_of(operator._as_one_term()) for operator in (A, B))
        return TTMatrix._of([term_algebra.term_of(list(itertools.chain(*parts)))])
    later: list[Term] = [{len(A.shape) + k: f for k, f in term.items()} for term in B._terms]
    terms = [a | b for a, b in itertools.product(A._terms, later)]
    return KroneckerOperator(terms, A.shape + B.shape)


def _as_operator(name: str, value: Any) -> Operator:
    if isinstance(value, Operator):
        return value
    if isinstance(value, LowRankTensor):
        raise TypeError(f"{name} is a tensor, and kron takes operators: use outer")
    matrix = as_matrix(name, value, allow_complex=True)
    if matrix.shape[0] == matrix.shape[1]:
        return KroneckerOperator([{0: matrix}], matrix.shape[:1])
    return TTMatrix._of([term_algebra.term_of([term_algebra.of_matrix(matrix)])])


def _stays_kronecker(A: Operator, B: Operator) -> bool:
    plain = not (A._tensor_terms or B._tensor_terms)
    return plain and len(A._terms) * len(B._terms) <= _MOST_TERMS


def _quantised_shape(A: Operator, B: Operator) -> tuple[int, ...] | None:
    """The shape of the one that is held on digits, if the other has that shape or its digits."""
    for held, other in ((A, B), (B, A)):
        digits = held._on_digits
        if digits is not None and other._is_square and other.shape in (held.shape, digits.shape):
            return held.shape
    return None
