"""Preconditioners: approximate inverses of an operator."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
import scipy.sparse
from torch import Tensor

from torchlr import checks, limits
from torchlr.linalg.arrays import widened
from torchlr.linalg.factorization import factorize
from torchlr.linalg.factors import Conjugate, Factor, Inverse, as_matrix
from torchlr.linalg.inverses import Chebyshev, spatial_inverse
from torchlr.linalg.truncation import Truncation
from torchlr.operators.kronecker_sums import inverse_products
from torchlr.operators.operator import Operator, check_operator
from torchlr.tensors.interface import LowRankTensor, check_tensor
from torchlr.tensors.sums import LazySum, Summand


@runtime_checkable
class Grid(Protocol):
    """What operators ask of a `ParameterGrid`, which stands one layer above them."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def weights(self) -> tuple[Tensor, ...]: ...


class Preconditioner:
    """An approximate inverse P, which is called with a tensor.

    This class multiplies some modes by one matrix each, which leaves ranks as they are. Subclasses
    may apply any linear function.

    Args:
        factors: maps modes to those matrices, each a `linalg.Factor`.
        shape: that of the tensors.
    """

    def __init__(self, factors: Mapping[int, Factor], shape: tuple[int, ...]) -> None:
        self.factors, self.shape = factors, shape

    @property
    def is_complex(self) -> bool:
        """Whether it maps real tensors to complex ones."""
        return any(factor.is_complex for factor in self.factors.values())

    def __call__(self, x: LowRankTensor) -> LowRankTensor:
        return check_tensor("x", x, self.shape, allow_complex=True)._map(self.factors)

    def apply_to_sum(self, total: LazySum[LowRankTensor], truncation: Truncation) -> LowRankTensor:
        """Apply the preconditioner to a sum.

        Args:
            total: a `LazySum`.
            truncation: the tolerance, the cap on the ranks and the seed.

        Returns:
            The result, rounded relative to its own norm.
        """
        return LazySum(total.summands, self.factors).round(truncation)

    def apply(self, x: LowRankTensor, truncation: Truncation) -> LowRankTensor:
        """Apply the preconditioner to a tensor.

        Args:
            x: a tensor.
            truncation: the tolerance, the cap on the ranks and the seed.

        Returns:
            P x, rounded if P may have raised the ranks.
        """
        return self(x)

    def paired(
        self, x: LowRankTensor, truncation: Truncation
    ) -> tuple[LowRankTensor, LowRankTensor]:
        """Apply the preconditioner, for a method that works in the norm √⟨x, P x⟩.

        Args:
            x: a tensor.
            truncation: the tolerance, the cap on the ranks and the seed.

        Returns:
            x, which may be rounded further in that norm, and P x.
        """
        return x, self.apply(x, truncation)

    def _adjoint(self) -> "Preconditioner":
        """The preconditioner for the adjoint operator. A user's function is left as it is."""
        found = copy.copy(self)
        found.factors = {
            mode: Conjugate(factor.T) if factor.is_complex else factor.T
            for mode, factor in self.factors.items()
        }
        return found

    def projected(self, frames: Sequence[Tensor]) -> Callable[[Tensor], Tensor] | None:
        """Restrict the preconditioner to the first core of a train.

        Args:
            frames: the other cores.

        Returns:
            A function of that core, or None if there is no cheap one.
        """
        return self.factors[0].__matmul__ if set(self.factors) == {0} else None

    def spatial_factors(self) -> Mapping[int, Factor] | None:
        """Tell whether the preconditioner acts on each fibre along mode 0 alike.

        Returns:
            Its factors if it does, and else None.
        """
        return self.factors if set(self.factors) <= {0} else None


class MeanPreconditioner(Preconditioner):
    """The inverse of an operator's mean over the parameters, applied to mode 0.

    Each factor of the other modes is replaced by the mean of its diagonal, which leaves one sparse
    matrix. `preconditioner="mean"` is short for `MeanPreconditioner(A)`.

    Args:
        operator: the `Operator` whose inverse is approximated.
        grid: a `ParameterGrid`, under whose weights the mean is taken. By default all nodes weigh
            the same.
        spatial: how the spatial matrix is inverted: "direct", by one V-cycle of "multigrid", or
            "auto", which chooses by its size.

    Raises:
        ValueError: if the mean is singular.

    >>> A = lr.KroneckerOperator([{0: [2.0, 4.0]}, {0: [1.0, 1.0], 1: [-1.0, 1.0]}], (2, 2))
    >>> lr.MeanPreconditioner(A)(lr.ones((2, 2))).to_dense().tolist()
    [[0.5, 0.5], [0.25, 0.25]]
    """

    def __init__(
        self, operator: Operator, *, grid: Grid | None = None, spatial: str = "auto"
    ) -> None:
        shape = check_operator("operator", operator, allow_complex=True).shape
        if grid is not None and not isinstance(grid, Grid):
            raise TypeError(f"grid must be a ParameterGrid, got {type(grid).__name__}")
        if grid is not None:
            checks.grid_shape(shape, grid.shape)
        weights = None if grid is None else grid.weights
        inverse = spatial_inverse("the operator's mean", operator.mean_matrix(weights), spatial)
        super().__init__({0: inverse}, shape)


class UllmannPreconditioner(MeanPreconditioner):
    """The inverse of K̄ ⊗ G, where K̄ is the mean and G brings that nearest to the operator.

    After Ullmann, "A Kronecker product preconditioner for stochastic Galerkin finite element
    discretizations". With more than two modes, each gets its G with the others at their means.
    `preconditioner="ullmann"` is short for it.

    Args:
        operator: a `KroneckerOperator`.
        spatial: how the spatial matrix is inverted: "direct", by one V-cycle of "multigrid", or
            "auto", which chooses by its size.

    Raises:
        ValueError: if the operator is of another kind, or its mean is singular.
    """

    def __init__(self, operator: Operator, *, spatial: str = "auto") -> None:
        super().__init__(operator, spatial=spatial)
        if operator._tensor_terms:
            raise ValueError("Ullmann's preconditioner needs a KroneckerOperator")
        mean = operator.mean_matrix()
        factors = dict(self.factors)
        identities = [scipy.sparse.eye_array(n, format="csr") for n in self.shape]
        terms = [
            [t[k].to_scipy() if k in t else eye for k, eye in enumerate(identities)]
            for t in operator._terms
        ]
        # A row for each term: the projection of its spatial factor onto the mean matrix, and the
        # mean of the diagonal of each other factor.
        shares = []
        for first, *others in terms:
            share = (first * mean.conj()).sum() / (mean * mean.conj()).sum()
            shares.append([share, *(factor.diagonal().mean() for factor in others)])
        for k in range(1, len(self.shape)):
            weights = np.delete(shares, k, axis=1).prod(1)
            nearest = sum(w * term[k] for w, term in zip(weights, terms, strict=True))
            factors[k] = Inverse(factorize(f"the nearest factor of mode {k}", nearest))
        self.factors = factors


class ChebyshevPreconditioner(Preconditioner):
    """Chebyshev semi-iteration for an operator whose mean is a mass matrix.

    It needs no factorisation.

    Args:
        operator: the `Operator` whose inverse is approximated.
        steps: the number of steps. For bilinear elements each halves the error.

    Raises:
        ValueError: if the operator's mean is not symmetric and positive definite.
    """

    def __init__(self, operator: Operator, *, steps: int = 10) -> None:
        mean = as_matrix("operator", check_operator("operator", operator).mean_matrix())
        factor = Chebyshev(
            "the operator's mean", mean, checks.integer("steps", steps, maximum=limits.INNER_STEPS)
        )
        super().__init__({0: factor}, operator.shape)


class FunctionPreconditioner(Preconditioner):
    """Any linear function of tensors."""

    # The argument is rounded more tightly by this factor, since the function may amplify the
    # rounding error by its condition number.
    _MARGIN = 1e-4

    def __init__(self, function: Callable[[LowRankTensor], Any], shape: tuple[int, ...]) -> None:
        super().__init__({}, shape)
        self._function = function

    def __call__(self, x: LowRankTensor) -> LowRankTensor:
        try:
            returned = self._function(x)
        except (TypeError, ValueError) as error:
            error.add_note("A function as preconditioner maps low-rank tensors, not arrays.")
            raise
        result = check_tensor(
            "the preconditioner's result", returned, self.shape, allow_complex=True
        )
        if result.dtype.is_complex and not (x.dtype.is_complex or self.is_complex):
            raise TypeError(
                "the preconditioner's result is complex, for a real tensor: give b in a complex "
                "dtype"
            )
        return x._adopt(result._as_operand(widened(x.dtype, result.dtype.is_complex)))

    def apply_to_sum(self, total: LazySum[LowRankTensor], truncation: Truncation) -> LowRankTensor:
        argument = total.round(Truncation(truncation.rtol * self._MARGIN, seed=truncation.seed))
        return self.apply(argument, truncation)

    def apply(self, x: LowRankTensor, truncation: Truncation) -> LowRankTensor:
        return self(x)._round(truncation)

    def spatial_factors(self) -> None:
        return None


class _OperatorPreconditioner(FunctionPreconditioner):
    """An `Operator` that is close to the inverse."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.__matmul__, operator.shape)
        self._operator = operator

    @property
    def is_complex(self) -> bool:
        return self._operator.is_complex

    def _adjoint(self) -> Preconditioner:
        return _OperatorPreconditioner(self._operator.H)


class RichardsonPreconditioner(FunctionPreconditioner):
    """A few steps of Richardson's iteration x ← x + inner(b − A x), from zero.

    It is symmetric if A and `inner` are, and positive definite if the iteration converges.

    Args:
        operator: the `Operator` whose inverse is approximated.
        inner: any preconditioner that `solve` takes.
        steps: the number of steps.
        rtol, max_rank: how the iterates are rounded. Inside a solver, that solver's tolerance takes
            the place of `rtol`.
        seed: fixes the random numbers. No global generator is used.
    """

    def __init__(
        self,
        operator: Operator,
        *,
        inner: Any = "mean",
        steps: int = 4,
        rtol: float = 1e-8,
        max_rank: int | None = None,
        seed: int = 0,
    ) -> None:
        self._operator = check_operator("operator", operator, allow_complex=True)
        self._steps = checks.integer("steps", steps, maximum=limits.INNER_STEPS)
        self._inner = as_preconditioner(inner, operator)
        self._truncation = Truncation(rtol, max_rank, seed)
        super().__init__(partial(self.apply, truncation=self._truncation), operator.shape)

    @property
    def is_complex(self) -> bool:
        """Whether it maps real tensors to complex ones."""
        return self._operator.is_complex or self._inner.is_complex

    def _adjoint(self) -> Preconditioner:
        inner, options = self._inner._adjoint(), vars(self._truncation)
        return RichardsonPreconditioner(self._operator.H, inner=inner, steps=self._steps, **options)

    def apply(self, x: LowRankTensor, truncation: Truncation) -> LowRankTensor:
        caps = [cap for cap in (truncation.max_rank, self._truncation.max_rank) if cap]
        truncation = Truncation(truncation.rtol, min(caps, default=None), truncation.seed)
        found = self._inner.apply(x, truncation)
        for _ in range(self._steps - 1):
            residual = LazySum([Summand(1.0, x), Summand(-1.0, found, self._operator)])
            step = self._inner.apply(residual.round(truncation), truncation)
            found = LazySum([Summand(1.0, found), Summand(1.0, step)]).round(truncation)
        return found


class _ExponentialSums(FunctionPreconditioner):
    """The inverse of the operator's Kronecker sum, to about a percent."""

    def __init__(self, operator: Operator) -> None:
        self._operator, self._products = operator, inverse_products(operator)
        super().__init__(partial(self.apply, truncation=Truncation(1e-8)), operator.shape)

    @property
    def is_complex(self) -> bool:
        return any(factor.is_complex for factor in self._products[0][1].values())

    def apply(self, x: LowRankTensor, truncation: Truncation) -> LowRankTensor:
        summands = [Summand(weight, x._map(factors)) for weight, factors in self._products]
        return LazySum(summands).round(truncation)

    def _adjoint(self) -> Preconditioner:
        return self if self._operator.hermitian else _ExponentialSums(self._operator.H)


MULTILEVEL = "multilevel"  # `solve` restates the whole system for it.
EXPONENTIAL_SUMS = "exponential-sums"
_NAMED: dict[str, Callable[[Operator], Preconditioner]] = {
    "mean": MeanPreconditioner,
    "ullmann": UllmannPreconditioner,
    EXPONENTIAL_SUMS: _ExponentialSums,
}


def as_preconditioner(value: object, operator: Operator) -> Preconditioner:
    """What `solve` accepts as its `preconditioner`, in one form."""
    if value is None:
        return Preconditioner({}, operator.shape)
    if isinstance(value, str):
        checks.choice("preconditioner", value, [*_NAMED, MULTILEVEL])
        if value == MULTILEVEL:
            raise ValueError(
                'preconditioner="multilevel" serves only solve itself, with no grid and in its '
                "default norm"
            )
        return _NAMED[value](operator)
    if isinstance(value, Preconditioner | Operator) and value.shape != operator.shape:
        raise ValueError(f"preconditioner has shape {value.shape}, but A has {operator.shape}")
    if isinstance(value, Preconditioner):
        return value
    if isinstance(value, Operator):
        if len(value._terms) == 1 and not value._tensor_terms:
            return Preconditioner(value._terms[0], operator.shape)
        return _OperatorPreconditioner(value)
    if callable(value):
        return FunctionPreconditioner(value, operator.shape)
    raise TypeError(
        'preconditioner must be "mean", "ullmann", "exponential-sums", "multilevel", a '
        "preconditioner, an Operator that is close to the inverse, or a function of tensors; got "
        f"{type(value).__name__}"
    )
