"""Sums of Kronecker products."""

import functools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import scipy.sparse
import torch
from torch import Tensor

from torchlr import checks
from torchlr.linalg.arrays import as_list, gaussian
from torchlr.linalg.factors import Diagonal, Matrix, as_matrix
from torchlr.linalg.truncation import Truncation
from torchlr.operators.channels import Junctions, Stage, build_junctions, build_stages
from torchlr.tensors.interface import LowRankTensor, as_scalar, by_mode, check_tensor
from torchlr.tensors.sums import LazySum, Summand

X = TypeVar("X", bound=LowRankTensor)


class KroneckerOperator:
    """A square operator Σ_t F_t0 ⊗ F_t1 ⊗ ⋯ on tensors of one shape.

    Each term maps modes to matrices, dense or sparse. A 1-D array is a diagonal matrix, and a mode
    that is left out is the identity. Sparse matrices stay sparse. The operator computes in the
    dtype of the tensor that it is applied to.

    >>> K = torch.tensor([[2.0, -1.0], [-1.0, 2.0]])
    >>> A = lr.KroneckerOperator([{k: K} for k in range(100)], (2,) * 100)
    >>> max((A @ lr.ones(A.shape)).ranks)
    2
    """

    __array_ufunc__ = None

    def __init__(self, terms: Sequence[Mapping[int, Any]], shape: Sequence[int]) -> None:
        self._shape = checks.shape("shape", shape)
        terms = as_list("terms", terms, "dictionaries from modes to matrices")
        # A matrix that stands in many terms is checked and copied once.
        checked: dict[int, tuple[Any, Matrix]] = {}
        self._terms: list[dict[int, Matrix]] = []
        self._on_trees: dict[tuple[tuple[int, ...], ...], Junctions] = {}
        for t, term in enumerate(terms):
            factors = {}
            for mode, value in by_mode(f"terms[{t}]", term, len(self._shape)).items():
                name, size = f"terms[{t}][{mode}]", self._shape[mode]
                if id(value) not in checked:
                    checked[id(value)] = value, as_matrix(name, value)
                factor = checked[id(value)][1]
                if factor.shape != (size, size):
                    raise ValueError(
                        f"{name} has shape {factor.shape}, but mode {mode} needs ({size}, {size}) "
                        f"or a 1-D diagonal of size {size}"
                    )
                if not _is_identity(factor):
                    factors[mode] = factor
            self._terms.append(factors)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensors that the operator takes and returns."""
        return self._shape

    @cached_property
    def T(self) -> "KroneckerOperator":
        """The transpose."""
        if all(f.symmetric and not f.values.requires_grad for f in self._factors()):
            return self
        terms = [{mode: factor.T for mode, factor in term.items()} for term in self._terms]
        return KroneckerOperator(terms, self.shape)

    def __matmul__(self, x: X) -> X:
        """The exact product. TT ranks grow by the number of terms that differ on both sides."""
        check_tensor("x", x, self.shape)
        return x._apply(self)

    def apply(self, x: X, *, rtol: float = 1e-8, max_rank: int | None = None, seed: int = 0) -> X:
        """The product, rounded to `rtol` without being formed, at a cost linear in the terms."""
        check_tensor("x", x, self.shape)
        return LazySum([Summand(1.0, x, self)]).round(Truncation(rtol, max_rank, seed))

    def __add__(self, other: "KroneckerOperator") -> "KroneckerOperator":
        if not isinstance(other, KroneckerOperator):
            return NotImplemented
        if other.shape != self.shape:
            raise ValueError(f"cannot add operators of shapes {self.shape} and {other.shape}")
        return KroneckerOperator(self._terms + other._terms, self.shape)

    def __mul__(self, scalar: Any) -> "KroneckerOperator":
        value = as_scalar("the factor of an operator (apply it to a tensor with @)", scalar)
        identity = Diagonal(torch.ones(self.shape[0], dtype=torch.float64))
        terms = []
        for term in self._terms:
            mode = min(term, default=0)
            terms.append({**term, mode: term.get(mode, identity).scaled(value)})
        return KroneckerOperator(terms, self.shape)

    __rmul__ = __mul__

    def __neg__(self) -> "KroneckerOperator":
        return self * -1.0

    def __sub__(self, other: "KroneckerOperator") -> "KroneckerOperator":
        return self + -other if isinstance(other, KroneckerOperator) else NotImplemented

    def __repr__(self) -> str:
        return f"KroneckerOperator({len(self._terms)} terms, shape={self.shape})"

    # For formats and solvers.

    @cached_property
    def _stages(self) -> tuple[Stage, ...]:
        return build_stages(self._terms, self.shape)

    def _junctions(self, inner: tuple[tuple[int, ...], ...]) -> Junctions:
        if inner not in self._on_trees:
            self._on_trees[inner] = build_junctions(self._terms, self.shape, inner)
        return self._on_trees[inner]

    @cached_property
    def _channels(self) -> int:
        """The most channels between two modes: the operator's TT rank, or a bound of it."""
        return max(stage.targets for stage in self._stages)

    def _factors(self) -> list[Matrix]:
        return [factor for term in self._terms for factor in term.values()]

    def _apply_by_terms(self, x: X) -> X:
        return functools.reduce(lambda a, b: a._add(b), (x._map(term) for term in self._terms))

    def _coupled_mode(self) -> int | None:
        """The first mode after mode 0 that has a factor which is not diagonal."""
        coupled = [
            mode
            for term in self._terms
            for mode, factor in term.items()
            if mode and not isinstance(factor, Diagonal)
        ]
        return min(coupled, default=None)

    @cached_property
    def _symmetric(self) -> bool:
        if all(factor.symmetric for factor in self._factors()):
            return True
        # Terms can be each other's transposes. Compare ⟨u, A v⟩ and ⟨v, A u⟩ for random rank-one
        # u and v that are close, so that the products over many modes stay near 1.
        generator, like = Truncation().generator(), torch.empty(0, dtype=torch.float64)
        u = [gaussian((n, 1), generator, like) for n in self.shape]
        v = [vector + gaussian(vector.shape, generator, like) / len(u) for vector in u]
        forms = torch.tensor(
            [[_form(term, u, v), _form(term, v, u)] for term in self._terms], dtype=torch.float64
        )
        return bool((forms[:, 0] - forms[:, 1]).sum().abs() <= 1e-12 * forms.abs().sum())

    def _average(self, weights: Sequence[Tensor] | None = None) -> Any:
        """The sparse matrix on mode 0 that is left when each other factor is replaced by the
        mean of its diagonal, under one vector of probabilities for each of those modes."""
        size = self.shape[0]
        total = scipy.sparse.csr_array((size, size))
        for term in self._terms:
            means = [
                f.diagonal.mean() if weights is None else f.diagonal @ weights[mode - 1]
                for mode, f in term.items()
                if mode
            ]
            matrix = term[0].to_scipy() if 0 in term else scipy.sparse.eye_array(size)
            total = total + math.prod(map(float, means)) * matrix
        return scipy.sparse.csr_array(total)


def _is_identity(factor: Matrix) -> bool:
    constant = isinstance(factor, Diagonal) and not factor.values.requires_grad
    return constant and bool((factor.values == 1).all())


def _form(term: Mapping[int, Matrix], u: Sequence[Tensor], v: Sequence[Tensor]) -> float:
    """⟨u, term v⟩ / ⟨u, v⟩ for rank-one tensors."""
    with torch.no_grad():
        return math.prod(float(u[k].T @ (f @ v[k]) / (u[k].T @ v[k])) for k, f in term.items())


def check_operator(name: str, value: object) -> KroneckerOperator:
    if not isinstance(value, KroneckerOperator):
        raise TypeError(f"{name} must be a KroneckerOperator, got {type(value).__name__}")
    return value
