"""Square operators on low-rank tensors, and sums of Kronecker products."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import scipy.sparse
import torch
from torch import Tensor

from torchlr import checks, limits
from torchlr.linalg.arrays import as_list
from torchlr.linalg.channels import Junctions, Stage, build_junctions, build_stages, stack
from torchlr.linalg.factors import Diagonal, Matrix, as_square
from torchlr.linalg.modes import derived
from torchlr.linalg.scaling import shrinking_huge_rows
from torchlr.linalg.truncation import Truncation
from torchlr.operators.symmetry import is_symmetric_sum
from torchlr.operators.tensor_terms import TensorTerm
from torchlr.tensors.interface import LowRankTensor, align, as_scalar, by_mode, check_tensor
from torchlr.tensors.sums import LazySum, Summand

X = TypeVar("X", bound=LowRankTensor)
Term = dict[int, Matrix]
BlockRow = list[tuple[LowRankTensor, "Operator | None"]]  # Summands, as a tensor and its operator.


class Operator:
    """A square linear operator on tensors of one shape, which every linear solver takes.

    Make one with `KroneckerOperator`, `ElementwiseOperator`, `StiffnessOperator` or `TTMatrix`.
    Operators of all these kinds add, and multiply by numbers. One computes in the dtype of the
    tensor that it is applied to.
    """

    __array_ufunc__ = None

    def __init__(
        self, shape: tuple[int, ...], terms: Sequence[Term], tensor_terms: Sequence[TensorTerm]
    ) -> None:
        self._shape = shape
        self._terms = list(terms)
        self._tensor_terms = list(tensor_terms)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensors that the operator takes and returns."""
        return self._shape

    @derived
    def T(self) -> "Operator":
        """The transpose."""
        if not self._requires_grad() and self.symmetric:
            return self
        terms = [{mode: factor.T for mode, factor in term.items()} for term in self._terms]
        return self._with(terms, [term.T for term in self._tensor_terms])

    def __matmul__(self, x: X) -> X:
        """The exact product. TT ranks grow by the number of terms that differ on both sides."""
        check_tensor("x", x, self.shape)
        return x._apply(self)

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
        check_tensor("x", x, self.shape)
        return LazySum([Summand(1.0, x, self)]).round(Truncation(rtol, max_rank, seed))

    def bilinear(self, x: LowRankTensor, y: LowRankTensor) -> Tensor:
        """Compute ⟨x, A y⟩, without forming A y.

        Args:
            x, y: tensors of the operator's shape.

        Returns:
            A torch scalar.
        """
        left, right = align([check_tensor("x", x, self.shape), y], ["x", "y"])
        return left._bilinear(self, right)

    def __add__(self, other: "Operator") -> "Operator":
        if not isinstance(other, Operator):
            return NotImplemented
        if other.shape != self.shape:
            raise ValueError(f"cannot add operators of shapes {self.shape} and {other.shape}")
        return self._with(self._terms + other._terms, self._tensor_terms + other._tensor_terms)

    def __mul__(self, scalar: Any) -> "Operator":
        value = as_scalar("the factor of an operator (apply it to a tensor with @)", scalar)
        identity = Diagonal(torch.ones(self.shape[0], dtype=torch.float64, device="cpu"))
        terms = []
        for term in self._terms:
            mode = min(term, default=0)
            terms.append({**term, mode: term.get(mode, identity).scaled(value)})
        return self._with(terms, [term.scaled(value) for term in self._tensor_terms])

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -other if isinstance(other, Operator) else NotImplemented

    def __repr__(self) -> str:
        count = len(self._terms) + len(self._tensor_terms)
        return f"{type(self).__name__}({count} term{'s' * (count > 1)}, shape={self.shape})"

    # For formats and solvers.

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
            yield x._adopt(x._train()._apply(self._with([], self._tensor_terms)))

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
        return is_symmetric_sum(self.shape, self._terms, self._tensor_terms)

    @derived
    def _entry_sizes(self) -> Any:
        """A sparse matrix with the typical size of each entry on mode 0, over all parameters."""
        sizes = [math.prod(f._largest for mode, f in term.items() if mode) for term in self._terms]
        parts = [(indices, values.abs()) for indices, values in self._spatial_entries(sizes)]
        parts += [(part.patterns[0].indices, part.sizes) for part in self._tensor_terms]
        return _summed(parts, self.shape[0])

    def _spatial_entries(self, factors: Sequence[float]) -> list[tuple[Tensor, Tensor]]:
        """The indices and the values on mode 0 of each Kronecker term, times its factor."""
        checks.integer("the size of mode 0", self.shape[0], maximum=limits.MODE_SIZE)
        identity = Diagonal(torch.ones(self.shape[0], dtype=torch.float64, device="cpu"))
        nonzeros = (term.get(0, identity)._nonzeros() for term in self._terms)
        return [
            (indices.cpu(), factor * values.detach().to("cpu", torch.float64))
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
            math.prod(float(f.diagonal @ weights[mode - 1]) for mode, f in term.items() if mode)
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
                    checked[id(value)] = value, as_square(name, value)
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


def check_operator(name: str, value: object) -> Operator:
    if not isinstance(value, Operator):
        raise TypeError(
            f"{name} must be a KroneckerOperator or another Operator, got {type(value).__name__}"
        )
    return value
