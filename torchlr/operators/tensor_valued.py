"""Operators that are given by a tensor."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import torch

from torchlr.linalg import arrays
from torchlr.linalg.arrays import Array
from torchlr.linalg.factorization import common_pattern, row_sizes
from torchlr.linalg.factors import as_matrix
from torchlr.linalg.truncation import Truncation
from torchlr.operators.exact_fibres import EXACT
from torchlr.operators.on_digits import QTTMatrix
from torchlr.operators.operator import Operator
from torchlr.operators.tensor_terms import Pattern, TensorTerm
from torchlr.registry import FORMATS
from torchlr.tensors.digits import is_quantised, to_digits
from torchlr.tensors.interface import LowRankTensor, check_tensor

_LARGEST_EXPANDED = 2**12  # With a larger mode, a factor in QTT stays on its digits.


class ElementwiseOperator(Operator):
    """Multiplication by a tensor, entry by entry.

    Args:
        tensor: the factor, whose shape the operator takes. A large one in QTT gives an operator on
            its digits.

    >>> d = lr.from_dense([[1.0, 2.0], [4.0, 5.0]])
    >>> x = lr.solve(lr.ElementwiseOperator(d), lr.ones((2, 2))).x
    >>> round(float(x[1, 1]), 9)
    0.2
    """

    def __new__(cls, tensor: Any = None) -> Any:
        large = isinstance(tensor, FORMATS.get("qtt")) and max(tensor.shape) > _LARGEST_EXPANDED
        if large and is_quantised(tensor):
            return QTTMatrix(cls(to_digits(tensor)), tensor.shape)
        return super().__new__(cls)

    def __init__(self, tensor: LowRankTensor) -> None:
        shape = check_tensor("tensor", tensor, allow_complex=True).shape
        patterns = [Pattern.of_diagonal(n) for n in shape]
        super().__init__(shape, [], [TensorTerm(tensor, patterns, EXACT.get(tensor))])


class StiffnessOperator(Operator):
    """At each point of the parameters, the matrix of the coefficient field there.

    Args:
        assemble: maps a numpy vector of coefficients, one for each cell or node, to a square
            matrix. It must be linear, so leave out the rows and columns of Dirichlet nodes. It is
            called once for each unit of the first rank, with values of both signs. For a weighted
            field it is called once more for each exact solve.
        coefficient: a tensor with those vectors along mode 0, and the parameters after it. It may
            be complex, and so may the matrices.

    >>> field = lr.from_dense([[1.0, 2.0], [3.0, 4.0]])
    >>> A = lr.StiffnessOperator(lambda a: [[a[0] + a[1]]], field)
    >>> (A @ lr.ones(A.shape)).to_dense().round().tolist()
    [[4.0, 6.0]]
    """

    def __init__(self, assemble: Callable[[Array], Any], coefficient: LowRankTensor) -> None:
        check_tensor("coefficient", coefficient, allow_complex=True)
        first, *cores = coefficient.detach()._to_cores(Truncation())
        matrices, mixed = linear_images(assemble, arrays.to_numpy(first[0]).T)
        rows, others, values = common_pattern(matrices, mixed.shape[0])
        pattern = Pattern(mixed.shape[0], torch.from_numpy(np.stack([rows, others])))
        first = torch.from_numpy(values.toarray()).T[None].to(first.device)
        dtype = arrays.widened(first.dtype, coefficient.dtype.is_complex)
        entries = FORMATS.get("tt")._from_cores(
            [c.to(dtype) for c in (first, *cores)], Truncation()
        )
        patterns = [pattern, *map(Pattern.of_diagonal, coefficient.shape[1:])]
        if (exact := EXACT.get(coefficient)) is not None:
            exact = exact.mapped(lambda field: _assembled(assemble, field)[rows, others])
        term = TensorTerm(entries, patterns, exact)
        super().__init__(tuple(p.size for p in patterns), [], [term])


def linear_images(assemble: Callable[[Array], Any], columns: Array) -> tuple[list[Any], Any]:
    """The matrix of each row of coefficients, and that of a combination which tests linearity."""
    if not callable(assemble):
        raise TypeError(f"assemble must be a function, got {type(assemble).__name__}")
    matrices = [_assembled(assemble, column) for column in columns]
    # All rows have about the same size in the combination.
    sizes = np.abs(columns).max(1).clip(np.finfo(float).tiny)
    weights = np.linspace(2, 3, len(columns)) / sizes
    if np.iscomplexobj(columns):  # This shows if `assemble` drops or conjugates imaginary parts.
        weights = weights * np.exp(1j)
    mixed = _assembled(assemble, weights @ columns)
    expected = sum(w * matrix for w, matrix in zip(weights, matrices, strict=True))
    terms = sum(abs(w * matrix) for w, matrix in zip(weights, matrices, strict=True))
    # Row by row, since those of a penalty would hide the others.
    if (row_sizes(mixed - expected) > 1e-6 * row_sizes(terms)).any():
        raise ValueError(
            "assemble must be linear in the coefficient: leave out the rows and columns of "
            "Dirichlet nodes, and add constant parts as a KroneckerOperator"
        )
    return matrices, mixed


def _assembled(assemble: Callable[[Array], Any], coefficient: Array) -> Any:
    matrix = as_matrix("the result of assemble", assemble(coefficient.copy()), allow_complex=True)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"assemble must return a square matrix, got shape {matrix.shape}")
    return scipy.sparse.csr_array(matrix.to_scipy())
