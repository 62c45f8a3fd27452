"""Preconditioners: approximate inverses of an operator."""

from collections.abc import Callable, Mapping
from typing import Any

from torchlr.linalg.factorization import factorize
from torchlr.linalg.factors import Factor, Inverse
from torchlr.linalg.truncation import Truncation
from torchlr.operators.operator import Operator, check_operator
from torchlr.parameters.grid import ParameterGrid, check_grid
from torchlr.tensors.interface import LowRankTensor, check_tensor
from torchlr.tensors.sums import LazySum


class Preconditioner:
    """A product of one matrix for each of some modes, which leaves ranks as they are."""

    def __init__(self, factors: Mapping[int, Factor], shape: tuple[int, ...]) -> None:
        self._factors, self.shape = factors, shape

    def __call__(self, x: LowRankTensor) -> LowRankTensor:
        return check_tensor("x", x, self.shape)._map(self._factors)

    def _of_sum(self, total: LazySum[LowRankTensor], truncation: Truncation) -> LowRankTensor:
        """The preconditioner applied to a sum, with the tolerance relative to the result."""
        return LazySum(total.summands, self._factors).round(truncation)

    def _rounded(self, x: LowRankTensor, truncation: Truncation) -> LowRankTensor:
        """The preconditioner applied to a tensor, and rounded if that may have raised the ranks."""
        return self(x)

    def _spatial(self) -> Mapping[int, Factor] | None:
        """The factors, if the preconditioner acts on each fibre of mode 0 alike."""
        return self._factors if set(self._factors) <= {0} else None


class MeanPreconditioner(Preconditioner):
    """The inverse of an operator's mean over the parameters, applied to mode 0.

    Each factor of the other modes is replaced by the mean of its diagonal: under the weights of
    `grid`, or else with equal weights. That leaves one sparse matrix, which is factorised once.
    `preconditioner="mean"` is short for `MeanPreconditioner(A)`.

    >>> A = lr.KroneckerOperator([{0: [2.0, 4.0]}, {0: [1.0, 1.0], 1: [-1.0, 1.0]}], (2, 2))
    >>> lr.MeanPreconditioner(A)(lr.ones((2, 2))).to_dense().tolist()
    [[0.5, 0.5], [0.25, 0.25]]
    """

    def __init__(self, operator: Operator, *, grid: ParameterGrid | None = None) -> None:
        shape = check_operator("operator", operator).shape
        weights = None if grid is None else check_grid(grid, shape).weights
        factorization = factorize("the operator's mean", operator._average(weights))
        super().__init__({0: Inverse(factorization)}, shape)


class FunctionPreconditioner(Preconditioner):
    """Any linear function of tensors."""

    # What is cut from the function's argument may be amplified by its condition number.
    _MARGIN = 1e-4

    def __init__(self, function: Callable[[LowRankTensor], Any], shape: tuple[int, ...]) -> None:
        super().__init__({}, shape)
        self._function = function

    def __call__(self, x: LowRankTensor) -> LowRankTensor:
        result = check_tensor("the preconditioner's result", self._function(x), self.shape)
        return x._adopt(result.to(x.dtype))

    def _of_sum(self, total: LazySum[LowRankTensor], truncation: Truncation) -> LowRankTensor:
        argument = total.round(Truncation(truncation.rtol * self._MARGIN, seed=truncation.seed))
        return self._rounded(argument, truncation)

    def _rounded(self, x: LowRankTensor, truncation: Truncation) -> LowRankTensor:
        return self(x)._round(truncation)

    def _spatial(self) -> None:
        return None


def as_preconditioner(value: object, operator: Operator) -> Preconditioner:
    """What `solve` accepts as its `preconditioner`, in one form."""
    if value is None:
        return Preconditioner({}, operator.shape)
    if isinstance(value, str):
        if value != "mean":
            raise ValueError(f"unknown preconditioner {value!r}. Known: mean")
        return MeanPreconditioner(operator)
    if isinstance(value, Preconditioner | Operator) and value.shape != operator.shape:
        raise ValueError(f"preconditioner has shape {value.shape}, but A has {operator.shape}")
    if isinstance(value, Preconditioner):
        return value
    if isinstance(value, Operator):
        if len(value._terms) == 1 and not value._tensor_terms:
            return Preconditioner(value._terms[0], operator.shape)
        return FunctionPreconditioner(value.__matmul__, operator.shape)
    if callable(value):
        return FunctionPreconditioner(value, operator.shape)
    raise TypeError(
        'preconditioner must be "mean", a MeanPreconditioner, an Operator that is close '
        f"to the inverse, or a function of tensors; got {type(value).__name__}"
    )
