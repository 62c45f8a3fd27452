"""Operators on low-rank tensors, and sums of Kronecker products."""

import importlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar, cast, overload

import scipy.sparse
import torch
from torch import Tensor

from torchlr import checks, limits
from torchlr.linalg.arrays import (
    as_list,
    check_allocation,
    check_real,
    common_dtype,
    double,
    widened,
)
from torchlr.linalg.channels import Junctions, Stage, build_junctions, build_stages, stack
from torchlr.linalg.differentiation import derived
from torchlr.linalg.factors import Diagonal, Matrix, as_square
from torchlr.linalg.scaling import shrinking_huge_rows
from torchlr.linalg.truncation import Truncation
from torchlr.operators import term_algebra
from torchlr.operators.symmetry import is_symmetric_sum
from torchlr.operators.tensor_terms import TensorTerm
from torchlr.tensors.blocks import BlockTensor
from torchlr.tensors.digits import digit_shape, from_digits, to_digits
from torchlr.tensors.interface import LowRankTensor, align, as_scalar, by_mode, check_tensor
from torchlr.tensors.sums import LazySum, Summand

X = TypeVar("X", bound=LowRankTensor)
Term = dict[int, Matrix]
BlockRow = list[tuple[LowRankTensor, "Operator | None"]]  # Summands, as a tensor and its operator.


class Operator:
    """A linear operator on tensors. Every linear solver takes a square one.

    Make one with `KroneckerOperator`, `ElementwiseOperator`, `StiffnessOperator`, `TTMatrix`,
    `laplacian` or `kron`. Operators of all these kinds add, multiply by numbers, and multiply each
    other with `@`, all exactly. One computes in the precision of the tensor that it is applied to.
    An operator whose modes are the digits of a `QTT` acts on that too.
    """

    __array_ufunc__ = None

    _on_digits: "Operator | None" = None  # The same on the digits, if that is how it is held.

    def __init__(
        self, shape: tuple[int, ...], terms: Sequence[Term], tensor_terms: Sequence[TensorTerm]
    ) -> None:
        self._shape = shape
        self._terms = list(terms)
        self._tensor_terms = list(tensor_terms)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensors that the operator takes. A square one also returns it."""
        return self._shape

    @property
    def columns(self) -> tuple[int, ...]:
        """The shape over which its columns run, which is `shape`."""
        return self._shape

    @property
    def rows(self) -> tuple[int, ...]:
        """The shape of the tensors that it returns."""
        return self._shape

    @derived
    def is_complex(self) -> bool:
        """Whether any of its arrays is."""
        return any(array.is_complex() for array in self._stored())

    @property
    def H(self) -> "Operator":
        """The adjoint, which is the conjugate of the transpose."""
        return self.T.conj()

    def conj(self) -> "Operator":
        """Conjugate each entry.

        Returns:
            An operator of the same structure.
        """
        return self._map_values(Tensor.conj_physical) if self.is_complex else self

    @derived
    def T(self) -> "Operator":
        """The transpose."""
        if not self._requires_grad() and self.symmetric:
            return self
        terms = [{mode: factor.T for mode, factor in term.items()} for term in self._terms]
        return self._with(terms, [term.T for term in self._tensor_terms])

    @overload
    def __matmul__(self, x: X) -> X: ...

    @overload
    def __matmul__(self, x: "Operator") -> "Operator": ...

    def __matmul__(self, x: Any) -> Any:
        """The exact product. TT ranks grow by the number of terms that differ on both sides."""
        if isinstance(x, Operator):
            return _algebra().multiplied(self, x)
        A, y = self._meeting("x", x)
        product = y._apply(A) if A._is_square else term_algebra.applied(A._as_one_term(), y)
        return self._like_operand(product, x)

    def apply(self, x: X, *, rtol: float = 1e-8, max_rank: int | None = None, seed: int = 0) -> X:
        """Multiply a tensor and round the product, which is never formed.

        The cost is linear in the number of terms. `A @ x` is the exact product.

        Args:
            x: a tensor of the operator's shape.
            rtol: the error that is allowed, relative to the Frobenius norm of the result.
            max_rank: a cap on the ranks, which wins over the tolerance.
            seed: fixes the random numbers. No global generator is used.

        Returns:
            The rounded product, in the format of x.
        """
        truncation = Truncation(rtol, max_rank, seed)
        A, y = self._meeting("x", x)
        if not A._is_square:
            return (self @ x)._round(truncation)
        return self._like_operand(LazySum([Summand(1.0, y, A)]).round(truncation), x)

    def bilinear(self, x: LowRankTensor, y: LowRankTensor) -> Tensor:
        """Compute ⟨x, A y⟩, with x conjugated and without forming A y.

        Args:
            x, y: tensors of the shapes `rows` and `columns`.

        Returns:
            A torch scalar.
        """
        if not self._is_square:
            return check_tensor("x", x, self.rows, allow_complex=True).dot(self @ y)
        A, left = self._meeting("x", x)
        right = self._meeting("y", y)[1]
        if right.shape != left.shape:  # Only one of them is on the digits.
            right = right._with_shape(left.shape, Truncation())
        left, right = align([left, right], ["x", "y"])
        return left._bilinear(A, right)

    def round(
        self, *, rtol: float = 1e-8, max_rank: int | None = None, seed: int = 0
    ) -> "Operator":
        """Lower the TT ranks as far as a tolerance allows.

        The error is relative to the whole operator, so it can swamp the small eigenvalues of one
        that is badly conditioned.

        Args:
            rtol: the error that is allowed, relative to the Frobenius norm.
            max_rank: a cap on the ranks, which wins over the tolerance.
            seed: fixes the random numbers. No global generator is used.

        Returns:
            A `TTMatrix`. An operator on digits stays on them.

        >>> A = lr.KroneckerOperator([{k: [[2.0, 1.0], [1.0, 2.0]]} for k in range(4)], (2,) * 4)
        >>> (A @ A).round().ranks
        (2, 3, 2)
        """
        found: Operator = _algebra().rounded(self, Truncation(rtol, max_rank, seed))
        return found

    def norm(self) -> Tensor:
        """Compute the Frobenius norm.

        Returns:
            A torch scalar.
        """
        return (self._on_digits or self)._as_one_term().entries.norm()

    def to_dense(self) -> Tensor:
        """Compute all entries.

        Returns:
            The torch matrix, whose rows and columns run over `rows` and `columns` in row-major
            order.

        Raises:
            MemoryError: if it would take more than 4 GiB.
        """
        remedy = "apply the operator to tensors instead"
        check_allocation("the dense matrix", self.rows + self.columns, self._like().dtype, remedy)
        return term_algebra.to_dense((self._on_digits or self)._as_one_term())

    def __add__(self, other: "Operator") -> "Operator":
        if not isinstance(other, Operator):
            return NotImplemented
        total: Operator = _algebra().added(self, other)
        return total

    def __mul__(self, scalar: Any) -> "Operator":
        value = as_factor(scalar)
        terms = []
        for term in self._terms:
            mode = min(term, default=0)
            factor = term[mode] if term else self._identity()
            terms.append({**term, mode: factor.scaled(value)})
        return self._with(terms, [term.scaled(value) for term in self._tensor_terms])

    __rmul__ = __mul__

    def __truediv__(self, scalar: Any) -> "Operator":
        if (value := as_scalar("the divisor", scalar, allow_complex=True)) == 0:
            raise ZeroDivisionError("division of an operator by zero")
        return self * (1 / value)

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -other if isinstance(other, Operator) else NotImplemented

    def __repr__(self) -> str:
        count = len(self._terms) + len(self._tensor_terms)
        return f"{type(self).__name__}({count} term{'s' * (count > 1)}, shape={self.shape})"

    # For formats and solvers.

    @property
    def _is_square(self) -> bool:
        return self.rows == self.columns

    @property
    def _sizes(self) -> str:
        return str(self.shape) if self._is_square else f"{self.rows} × {self.columns}"

    def _meeting(self, name: str, x: Any) -> "tuple[Operator, LowRankTensor]":
        """The operator and a checked tensor in the form in which they multiply: on the digits if
        both can be, and complex if either is."""
        tensor = check_tensor(name, x, allow_complex=True)
        tensor._check_dtype("the operator", widened(tensor.dtype, self.is_complex))
        tensor, A = tensor._widened(self.is_complex), self._on_digits or self
        on_digits = digit_shape(type(tensor), tensor.shape) == A.shape
        if on_digits and (A is self or tensor.shape in (self.shape, A.shape)):
            return A, tensor if tensor.shape == A.shape else to_digits(tensor)
        return self, check_tensor(name, tensor, self.shape, allow_complex=True)

    def _like_operand(self, product: LowRankTensor, x: X) -> X:
        """A product with the tensor that `_meeting` made of x, in the format and modes of x."""
        if self._is_square:
            return (
                cast(X, product)
                if product.shape == x.shape
                else from_digits(product, type(x), x.shape)
            )
        product = product.to(widened(x.dtype, self.is_complex))
        if x.shape != self.shape:  # It is on the digits, so it keeps one mode if it had one.
            return from_digits(
                product, type(x), [math.prod(self.rows)] if x.ndim == 1 else self.rows
            )
        return x._from_train(product) if isinstance(x, BlockTensor) else x._adopt(product)

    def _as_one_term(self) -> TensorTerm:
        """The whole operator as a train of matrices."""
        products = (
            [term_algebra.of_stages(build_stages(self._terms, self.shape), self._like())]
            if self._terms
            else []
        )
        return term_algebra.added([*products, *self._tensor_terms])

    def _stored(self) -> list[Tensor]:
        """The values of each factor, and an array of each tensor."""
        values = [factor.values for term in self._terms for factor in term.values()]
        return values + [term.entries._any_part() for term in self._tensor_terms]

    def _like(self) -> Tensor:
        """An empty array, in the dtype and on the device of the operator's entries."""
        stored = self._stored() or [self._identity().values]
        device = next((array.device for array in stored if not array.is_cpu), "cpu")
        return torch.empty(0, dtype=common_dtype(array.dtype for array in stored), device=device)

    def _identity(self) -> Diagonal:
        """That of mode 0."""
        remedy = 'put a factor on a smaller mode, or use operators in format "qtt"'
        check_allocation("the identity of a mode", self.shape[:1], torch.float64, remedy)
        return Diagonal(torch.ones(self.shape[0], dtype=torch.float64, device="cpu"))

    def _with(self, terms: Sequence[Term], tensor_terms: Sequence[TensorTerm]) -> "Operator":
        if tensor_terms:
            return Operator(self.shape, terms, tensor_terms)
        return KroneckerOperator(terms, self.shape)

    def _map_values(self, function: Callable[[Tensor], Tensor]) -> "Operator":
        """The operator with `function` applied to each stored array."""
        entries = [
            TensorTerm(t.entries._map_parts(function), t.patterns, t.field)
            for t in self._tensor_terms
        ]
        return self._with(map_values(self._terms, function), entries)

    @derived
    def stages(self) -> tuple[Stage, ...]:
        """The operator as a TT matrix that is never built: a `toolkit.linalg.Stage` a mode."""
        networks = [build_stages(self._terms, self.shape)] if self._terms else []
        return stack([*networks, *(term.stages for term in self._tensor_terms)])

    def _junctions(self, inner: tuple[tuple[int, ...], ...]) -> Junctions:
        """The network of the Kronecker terms on a tree."""
        known = self._on_trees
        if inner not in known:
            known[inner] = build_junctions(self._terms, self.shape, inner)
        return known[inner]

    @derived
    def _on_trees(self) -> dict[tuple[tuple[int, ...], ...], Junctions]:
        return {}

    @derived
    def _channels(self) -> int:
        """The most channels between two modes: the operator's TT rank, or a bound of it."""
        return max(stage.targets for stage in self.stages)

    def _requires_grad(self) -> bool:
        if any(f._requires_grad() for term in self._terms for f in term.values()):
            return True
        return any(term._requires_grad() for term in self._tensor_terms)

    def _images(self, x: X) -> Iterator[X]:
        """Tensors that add up to `self @ x`, computed with only the primitives of x's format."""
        yield from (x._map(term) for term in self._terms)
        if self._tensor_terms:
            yield x._adopt(x._train()._apply(Operator(self.shape, [], self._tensor_terms)))

    def _block_rows(self, blocks: Sequence[LowRankTensor]) -> list[BlockRow] | None:
        """The summands of each block of the product, or None if the operator lacks these blocks."""
        return None

    @property
    def coupled_mode(self) -> int | None:
        """The first mode after mode 0 that has a factor which is not diagonal, or None."""
        return next((mode for mode in self._coupled_modes if mode > 0), None)

    @derived
    def _coupled_modes(self) -> list[int]:
        coupled = set()
        for term in self._terms:
            coupled |= {mode for mode, f in term.items() if not isinstance(f, Diagonal)}
        for part in self._tensor_terms:
            coupled |= {mode for mode, pattern in enumerate(part.patterns) if not pattern.diagonal}
        return sorted(coupled)

    @derived
    def symmetric(self) -> bool:
        """Whether the operator equals its transpose, up to rounding errors."""
        return self._is_square and is_symmetric_sum(self.shape, self._terms, self._tensor_terms)

    @derived
    def hermitian(self) -> bool:
        """Whether the operator equals its adjoint, up to rounding errors."""
        if not (self.is_complex and self._is_square):
            return self.symmetric
        return is_symmetric_sum(self.shape, self._terms, self._tensor_terms, conjugate=True)

    @derived
    def _entry_sizes(self) -> Any:
        """A sparse matrix with the typical size of each entry on mode 0, over all parameters."""
        sizes = [math.prod(f._largest for mode, f in term.items() if mode) for term in self._terms]
        parts = [(indices, values.abs()) for indices, values in self._spatial_entries(sizes)]
        parts += [(part.patterns[0].indices, part.sizes) for part in self._tensor_terms]
        return _summed(parts, self.shape[0])

    def _spatial_entries(self, factors: Sequence[complex]) -> list[tuple[Tensor, Tensor]]:
        """The indices and the values on mode 0 of each Kronecker term, times its factor."""
        checks.integer("the size of mode 0", self.shape[0], maximum=limits.MODE_SIZE)
        identity = self._identity()
        nonzeros = (term.get(0, identity)._nonzeros() for term in self._terms)
        return [
            (indices.cpu(), factor * values.detach().to("cpu", double(values.dtype)))
            for (indices, values), factor in zip(nonzeros, factors, strict=True)
        ]

    @derived
    def _row_scales(self) -> Diagonal | None:
        """The scaling that shrinks large rows on mode 0 to the median, or None if none is huge."""
        sizes = torch.from_numpy(self._entry_sizes.sum(1))
        scales = shrinking_huge_rows(sizes, sizes.median())
        return None if scales is None else Diagonal(scales)

    def mean_matrix(self, weights: Sequence[Tensor] | None = None) -> Any:
        """Average the operator over all modes but the first.

        Args:
            weights: a vector of probabilities for each of those modes. By default they are equal.

        Returns:
            The scipy sparse matrix on mode 0, with each other factor replaced by the mean of its
            diagonal.
        """
        size = self.shape[0]
        if weights is None:
            weights = [
                torch.full((n,), 1 / n, dtype=torch.float64, device="cpu") for n in self.shape[1:]
            ]
        means = [
            math.prod(
                (f.diagonal @ weights[k - 1].to(f.diagonal)).item() for k, f in term.items() if k
            )
            for term in self._terms
        ]
        total = _summed(self._spatial_entries(means), size)
        for part in self._tensor_terms:
            total = total + part.average(weights)
        total.eliminate_zeros()
        return scipy.sparse.csr_array(total)


class KroneckerOperator(Operator):
    """A sum of Kronecker products, Σ_t F_t0 ⊗ F_t1 ⊗ ⋯.

    Args:
        terms: a list of dicts, each of which maps modes to square matrices, dense or sparse. A
            vector is a diagonal matrix, and a mode that is left out is the identity. Sparse
            matrices stay sparse.
        shape: that of the tensors on which it acts.

    Raises:
        ValueError: if a matrix does not fit its mode, or holds NaN or infinity.

    >>> K = torch.tensor([[2.0, -1.0], [-1.0, 2.0]])
    >>> A = lr.KroneckerOperator([{k: K} for k in range(100)], (2,) * 100)
    >>> max((A @ lr.ones(A.shape)).ranks)
    2
    """

    def __init__(self, terms: Sequence[Mapping[int, Any]], shape: Sequence[int]) -> None:
        super().__init__(checks.shape("shape", shape), [], [])
        # A matrix that stands in many terms is checked and copied once.
        checked: dict[int, tuple[Any, Matrix]] = {}
        for t, term in enumerate(as_list("terms", terms, "dictionaries from modes to matrices")):
            factors = {}
            for mode, value in by_mode(f"terms[{t}]", term, len(self._shape)).items():
                name = f"terms[{t}][{mode}]"
                size = self._shape[mode]
                if id(value) not in checked:
                    checked[id(value)] = value, as_square(name, value, allow_complex=True)
                factor = checked[id(value)][1]
                if factor.shape != (size, size):
                    raise ValueError(_misfit(name, factor.shape, mode, self._shape))
                if not _is_identity(factor):
                    factors[mode] = factor
            self._terms.append(factors)


def map_values(terms: Sequence[Term], function: Callable[[Tensor], Tensor]) -> list[Term]:
    """Apply `function` to the values of each factor, only once for a factor that terms share."""
    mapped = {id(f): f for term in terms for f in term.values()}
    for key, factor in mapped.items():
        if (values := function(factor.values)) is not factor.values:
            mapped[key] = factor._with_values(values)
    return [{mode: mapped[id(f)] for mode, f in term.items()} for term in terms]


def _summed(entries: Sequence[tuple[Tensor, Tensor]], size: int) -> Any:
    if not entries:
        return scipy.sparse.csr_array((size, size))
    indices, values = (torch.cat(arrays, dim=-1) for arrays in zip(*entries, strict=True))
    return scipy.sparse.csr_array((values.numpy(), tuple(indices.int().numpy())), (size, size))


def _misfit(name: str, given: tuple[int, int], mode: int, shape: tuple[int, ...]) -> str:
    size = shape[mode]
    fits = [k for k, n in enumerate(shape) if given == (n, n)]
    hint = f"; it would fit mode {min(fits, key=lambda k: abs(k - mode))}" if fits else ""
    return (
        f"{name} has shape {given}, but mode {mode} needs ({size}, {size}) or a 1-D diagonal of "
        f"size {size}{hint}"
    )


def _is_identity(factor: Matrix) -> bool:
    constant = isinstance(factor, Diagonal) and not factor._requires_grad()
    return constant and bool((factor.values == 1).all())


def _algebra() -> Any:
    """That module makes operators of each kind, so it is imported after them."""
    return importlib.import_module("torchlr.operators.algebra")


def as_factor(scalar: Any) -> Tensor | complex:
    name = "the factor of an operator (apply it to a tensor or another operator with @)"
    return as_scalar(name, scalar, allow_complex=True)


def check_operator(name: str, value: object, *, allow_complex: bool = False) -> Operator:
    """Check a square operator."""
    if not isinstance(value, Operator):
        raise TypeError(
            f"{name} must be a KroneckerOperator or another Operator, got {type(value).__name__}"
        )
    if not value._is_square:
        raise ValueError(
            f"{name} must be square, but has the rows {value.rows} and the columns {value.columns}"
        )
    check_real(name, not allow_complex and value.is_complex)
    return value
