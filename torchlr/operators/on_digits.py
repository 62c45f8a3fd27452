"""Operators that are held on the digits of their indices, as QTT holds a tensor."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchlr.linalg.differentiation import derived
from torchlr.operators import term_algebra
from torchlr.operators.operator import Operator, Term
from torchlr.operators.quantising import merged_part, split_part
from torchlr.operators.tensor_terms import Pattern, TensorTerm
from torchlr.operators.term_algebra import Part
from torchlr.operators.tt_matrix import TTMatrix
from torchlr.registry import FORMATS
from torchlr.tensors.digits import digit_shape, is_quantised
from torchlr.tensors.interface import LowRankTensor


class QTTMatrix(Operator):
    """A square operator on `shape`, given by one on its digits.

    Algebra stays on the digits, and so do products with quantised tensors. For any other use the
    modes are expanded, which a huge one refuses.
    """

    _on_digits: Operator

    def __init__(self, digits: Operator, shape: Sequence[int]) -> None:
        self._on_digits, self._shape = digits, tuple(shape)

    @property
    def T(self) -> Operator:
        """The transpose."""
        return QTTMatrix(self._on_digits.T, self.shape)

    @property
    def symmetric(self) -> bool:
        """Whether the operator equals its transpose, up to rounding errors."""
        return self._on_digits.symmetric

    @property
    def hermitian(self) -> bool:
        """Whether the operator equals its conjugate transpose, up to rounding errors."""
        return self._on_digits.hermitian

    @property
    def cores(self) -> tuple[Tensor, ...]:
        """The r × m × m × r' cores, one for each digit."""
        return TTMatrix._of([self._on_digits._as_one_term()]).cores

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank between each two digits."""
        return self._on_digits._as_one_term().entries.ranks

    def __mul__(self, scalar: Any) -> Operator:
        return QTTMatrix(self._on_digits * scalar, self.shape)

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return f"QTTMatrix(shape={self.shape}, max_rank={max(self.ranks, default=1)})"

    def _map_values(self, function: Callable[[Tensor], Tensor]) -> Operator:
        return QTTMatrix(self._on_digits._map_values(function), self.shape)

    def _requires_grad(self) -> bool:
        return self._on_digits._requires_grad()

    def _stored(self) -> list[Tensor]:
        return self._on_digits._stored()

    @derived
    def _terms(self) -> list[Term]:
        return []

    @derived
    def _tensor_terms(self) -> list[TensorTerm]:
        parts = iter(term_algebra.parts_of(self._on_digits._as_one_term()))
        modes = [list(itertools.islice(parts, len(_digits(size)))) for size in self.shape]
        return [term_algebra.term_of(list(map(merged_part, modes)))]


def qtt_digits(shape: Sequence[int]) -> tuple[int, ...]:
    return digit_shape(FORMATS.get("qtt"), shape)


def on_digits(A: Operator) -> Operator:
    """Any square operator on the digits of its shape. A mode of the identity is never expanded."""
    if A._on_digits is not None:
        return A._on_digits
    if qtt_digits(A.shape) == A.shape:
        return A
    like = A._like()
    terms = [[_factor(term, k, size, like) for k, size in enumerate(A.shape)] for term in A._terms]
    terms += [list(map(_split, term_algebra.parts_of(term))) for term in A._tensor_terms]
    return TTMatrix._of([term_algebra.term_of(list(itertools.chain(*modes))) for modes in terms])


def _factor(term: Term, mode: int, size: int, like: Tensor) -> list[Part]:
    if mode in term:
        return _split(term_algebra.of_matrix(term[mode]))
    return [(Pattern.of_diagonal(n), like.new_ones(1, n, 1)) for n in _digits(size)]


def _split(part: Part) -> list[Part]:
    return split_part(part, *[_digits(part[0].size)] * 2)


def _digits(size: int) -> tuple[int, ...]:
    return qtt_digits([size])


def is_on_digits(A: Operator, b: LowRankTensor) -> bool:
    """Whether b is quantised, and A acts on its digits."""
    return is_quantised(b) and digit_shape(type(b), b.shape) == (A._on_digits or A).shape
