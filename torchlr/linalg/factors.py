"""Matrices that act on one mode of a tensor: dense, diagonal, sparse or an inverse.

A factor computes in the precision and on the device of the array that it multiplies.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from hashlib import blake2b
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchlr.linalg.arrays import (
    as_finite,
    check_real,
    contiguous,
    describe_nonfinite,
    double,
    owned,
    to_numpy,
    widened,
)
from torchlr.linalg.devices import placed
from torchlr.linalg.differentiation import derived, has_tangent, is_traced, varies
from torchlr.linalg.factorization import Factorization, is_symmetric
from torchlr.linalg.supernodes import csr_tensor, product


class Factor(ABC):
    """A linear map of the fibres of one mode. `@` applies it to the columns of a torch matrix."""

    shape: tuple[int, int]

    @abstractmethod
    def __matmul__(self, matrix: Tensor) -> Tensor: ...

    @property
    @abstractmethod
    def T(self) -> "Factor":
        """The transpose."""

    @property
    def is_complex(self) -> bool:
        """Whether its product with a real array is complex."""
        return False

    def _operand(self, array: Tensor) -> Tensor:
        return array.to(widened(array.dtype, True)) if self.is_complex else array

    def times(self, vector: Tensor) -> Tensor:
        """Multiply one vector.

        Args:
            vector: a torch vector.

        Returns:
            The product.
        """
        return (self @ vector[:, None])[:, 0]

    def _on_rows(self, matrix: Tensor) -> tuple[Tensor | slice, Tensor]:
        """The rows of `self @ matrix` that can be nonzero, and their values."""
        return slice(None), self @ matrix

    def along(self, array: Tensor, axis: int) -> Tensor:
        """Multiply one axis of an array.

        Args:
            array, axis: a torch array, and the number of that axis.

        Returns:
            The product, with its axes in the same order.
        """
        return map_axis(self.__matmul__, array, axis)


def map_axis(function: Callable[[Tensor], Tensor], array: Tensor, axis: int) -> Tensor:
    """Apply a function of n × k matrices to the fibres along one axis."""
    moved = array.movedim(axis, 0)
    result = function(moved.reshape(moved.shape[0], -1))
    return result.reshape(-1, *moved.shape[1:]).movedim(0, axis)


class Matrix(Factor):
    """A factor whose entries are stored, in `values`."""

    values: Tensor

    @property
    @abstractmethod
    def T(self) -> "Matrix": ...

    @abstractmethod
    def _with_values(self, values: Tensor) -> "Matrix": ...

    @property
    def is_complex(self) -> bool:
        """Whether its entries are."""
        return self.values.is_complex()

    def scaled(self, scalar: Tensor | complex) -> "Matrix":
        """Multiply the matrix by a number.

        Args:
            scalar: the number.

        Returns:
            A `Matrix`.
        """
        return self._with_values(self.values * scalar)

    @abstractmethod
    def to_scipy(self) -> Any:
        """Convert the matrix for scipy.

        Returns:
            A CSR array in double precision.
        """

    @abstractmethod
    def _nonzeros(self) -> tuple[Tensor, Tensor]:
        """The 2 × nnz indices, and the values."""

    def _requires_grad(self) -> bool:
        return varies(self.values)

    @derived
    def symmetric(self) -> bool:
        """Whether it equals its transpose, up to rounding errors."""
        return self.shape[0] == self.shape[1] and is_symmetric(self.to_scipy())

    @derived
    def diagonal(self) -> Tensor:
        """The diagonal, as a vector in double precision."""
        return torch.from_numpy(self.to_scipy().diagonal())

    @derived
    def _largest(self) -> float:
        return float(self.values.detach().abs().max()) if self.values.numel() else 0.0

    @derived
    def key(self) -> Hashable:
        """Equal for equal matrices, unless gradients have to tell them apart."""
        if self._requires_grad():
            return id(self.values), id(self)
        matrix = self.to_scipy()
        parts = (matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)
        return blake2b(b"".join(part.tobytes() for part in parts)).digest()


class Dense(Matrix):
    def __init__(self, values: Tensor) -> None:
        self.values = values
        self.shape = (values.shape[0], values.shape[1])

    def __matmul__(self, matrix: Tensor) -> Tensor:
        matrix = self._operand(matrix)
        return placed(self.values, matrix) @ matrix

    @derived
    def T(self) -> "Dense":
        return Dense(self.values.T)

    def _with_values(self, values: Tensor) -> "Dense":
        return Dense(values)

    def _nonzeros(self) -> tuple[Tensor, Tensor]:
        return torch.ones_like(self.values).nonzero().T, self.values.flatten()

    def to_scipy(self) -> Any:
        return scipy.sparse.csr_array(to_numpy(self.values))


class Diagonal(Matrix):
    """A diagonal matrix.

    Args:
        values: its diagonal, as a torch vector.
    """

    symmetric = True

    @derived
    def diagonal(self) -> Tensor:
        """The diagonal, as a vector in double precision."""
        return self.values.detach().to("cpu", double(self.values.dtype), copy=True)

    @derived
    def key(self) -> Hashable:
        """Equal for equal matrices, unless gradients have to tell them apart."""
        own = self._requires_grad()
        return (
            (id(self.values), id(self))
            if own
            else blake2b(self.diagonal.numpy().tobytes()).digest()
        )

    def __init__(self, values: Tensor) -> None:
        self.values = values
        self.shape = (len(values), len(values))

    def __matmul__(self, matrix: Tensor) -> Tensor:
        matrix = self._operand(matrix)
        return placed(self.values, matrix)[:, None] * matrix

    def along(self, array: Tensor, axis: int) -> Tensor:
        array = self._operand(array)
        return placed(self.values, array).reshape(-1, *[1] * (array.ndim - 1 - axis)) * array

    @property
    def T(self) -> "Diagonal":
        return self

    def _with_values(self, values: Tensor) -> "Diagonal":
        return Diagonal(values)

    def _nonzeros(self) -> tuple[Tensor, Tensor]:
        return torch.arange(len(self.values), device=self.values.device).expand(2, -1), self.values

    def to_scipy(self) -> Any:
        return scipy.sparse.diags_array(to_numpy(self.values), format="csr")


class Nodes(Diagonal):
    """A multiple of a parameter's own values, which are thus known between its nodes too."""

    def scaled(self, scalar: Tensor | complex) -> "Nodes":
        return Nodes(self.values * scalar)


class Sparse(Matrix):
    """Entries `values` at `indices` (2 × nnz), without duplicates."""

    def __init__(self, indices: Tensor, values: Tensor, shape: tuple[int, int]) -> None:
        positions = indices[0] * shape[1] + indices[1]
        order = slice(None) if (positions[1:] > positions[:-1]).all() else positions.argsort()
        self.indices, self.values = indices[:, order], values[order]
        self.shape = shape
        self._rows, counts = self.indices[0].unique_consecutive(return_counts=True)
        self._pointers = torch.cat([counts.new_zeros(1), counts.cumsum(0)])
        self._columns = self.indices[1]

    def _on_rows(self, matrix: Tensor) -> tuple[Tensor | slice, Tensor]:
        matrix = self._operand(matrix)
        if is_traced(self.values) or has_tangent(matrix):
            # The gradient of torch's sparse product by its values passes through a dense matrix,
            # and it has no forward mode.
            rows, columns = self.indices.to(matrix.device)
            products = self.values.to(matrix)[:, None] * matrix[columns]
            zeros = matrix.new_zeros(self.shape[0], matrix.shape[1])
            return slice(None), zeros.index_add(0, rows, products)
        packed = placed(self._packed, matrix)
        full = len(self._rows) == self.shape[0]
        found = (
            packed @ matrix.contiguous()
            if matrix.requires_grad
            else product(packed, contiguous(matrix.resolve_conj()))
        )
        return slice(None) if full else placed(self._rows, matrix, torch.int64), found

    @derived
    def _packed(self) -> Tensor:
        """The nonzero rows, as a CSR tensor."""
        size = (len(self._rows), self.shape[1])
        return csr_tensor(self._pointers, self._columns, self.values.detach(), size)

    def __getstate__(self) -> dict[str, Any]:
        # CSR tensors can be neither copied nor pickled.
        return {name: value for name, value in vars(self).items() if name != "_packed"}

    def __matmul__(self, matrix: Tensor) -> Tensor:
        rows, values = self._on_rows(matrix)
        if isinstance(rows, slice):
            return values
        return values.new_zeros(self.shape[0], matrix.shape[1]).index_copy_(0, rows, values)

    @derived
    def T(self) -> "Sparse":
        return Sparse(self.indices.flip(0), self.values, (self.shape[1], self.shape[0]))

    def _with_values(self, values: Tensor) -> "Sparse":
        return Sparse(self.indices, values, self.shape)

    def _nonzeros(self) -> tuple[Tensor, Tensor]:
        return self.indices, self.values

    @derived
    def symmetric(self) -> bool:
        """Whether it equals its transpose, up to rounding errors."""
        if self.shape[0] != self.shape[1]:
            return False
        rows, columns = self.indices.cpu().numpy()
        order, values = np.argsort(columns * self.shape[0] + rows), to_numpy(self.values)
        mirrored = (rows[order] == columns).all() and (columns[order] == rows).all()
        return bool(mirrored and (values == values[order]).all()) or is_symmetric(self.to_scipy())

    def to_scipy(self) -> Any:
        rows, columns = self.indices.cpu().numpy().astype(np.int32)
        return scipy.sparse.csr_array((to_numpy(self.values), (rows, columns)), shape=self.shape)


class Inverse(Factor):
    """The inverse of a factorised matrix, or of its transpose."""

    def __init__(self, factorization: Factorization, *, transpose: bool = False) -> None:
        self.factorization, self._transpose = factorization, transpose
        self.shape = (factorization.size, factorization.size)

    @property
    def is_complex(self) -> bool:
        return self.factorization.is_complex

    def __matmul__(self, matrix: Tensor) -> Tensor:
        solved: Tensor = _Solve.apply(self._operand(matrix), self)  # type: ignore[no-untyped-call]
        return solved

    @property
    def T(self) -> "Inverse":
        return Inverse(self.factorization, transpose=not self._transpose)


class Conjugate(Factor):
    """The complex conjugate of a factor."""

    def __init__(self, factor: Factor) -> None:
        self._factor, self.shape = factor, factor.shape

    def __matmul__(self, matrix: Tensor) -> Tensor:
        return (self._factor @ matrix.conj_physical()).conj_physical()

    @property
    def T(self) -> Factor:
        return Conjugate(self._factor.T)

    @property
    def is_complex(self) -> bool:
        return True


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, inverse: Inverse) -> Tensor:
        ctx.inverse = inverse
        solved = inverse.factorization.solve(to_numpy(matrix), transpose=inverse._transpose)
        return torch.from_numpy(solved).to(matrix)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return (ctx.inverse.T @ gradients[0].conj()).conj().resolve_conj(), None


def as_matrix(name: str, value: Any, *, allow_complex: bool = False) -> Matrix:
    """Check a user's matrix.

    Args:
        name: that of the argument, for errors.
        value: what the caller gave.
        allow_complex: whether its entries may be complex.

    Returns:
        A `Matrix`. A 1-D array, or a matrix with only a diagonal, becomes `Diagonal`.

    Raises:
        TypeError, ValueError: if it is no matrix of finite numbers.
    """
    matrix = value if isinstance(value, Matrix) else _as_matrix(name, value)
    check_real(name, matrix.is_complex and not allow_complex)
    return matrix


def _as_matrix(name: str, value: Any) -> Matrix:
    torch_sparse = isinstance(value, Tensor) and value.layout != torch.strided
    matrix: Matrix
    if (torch_sparse or scipy.sparse.issparse(value)) and value.ndim == 2:
        matrix = _as_sparse(name, value)
    else:
        values = owned(as_finite(name, value))
        if values.ndim not in (1, 2) or not values.numel():
            raise ValueError(
                f"{name} must be a matrix or the vector of its diagonal, "
                f"got shape {tuple(values.shape)}"
            )
        if values.ndim == 1:
            return Diagonal(values)
        matrix = Dense(values)
    if matrix.shape[0] == matrix.shape[1] and not matrix._requires_grad():
        diagonal = matrix.diagonal
        if diagonal.count_nonzero() == matrix.values.count_nonzero():
            return Diagonal(diagonal.to(matrix.values))
    return matrix


def as_square(name: str, value: Any, *, allow_complex: bool = False) -> Matrix:
    """As `as_matrix`, where a square one is due.

    So a single row or column is a diagonal, as a vector from a MATLAB file is meant to be.
    """
    matrix = as_matrix(name, value, allow_complex=allow_complex)
    if min(matrix.shape) == 1 < max(matrix.shape):
        column = matrix if matrix.shape[1] == 1 else matrix.T
        return Diagonal((column @ matrix.values.new_ones(1, 1))[:, 0])
    return matrix


def _as_sparse(name: str, value: Any) -> Sparse:
    if isinstance(value, Tensor):
        coalesced = value.to_sparse_coo().coalesce()
        indices, values = coalesced.indices(), coalesced.values()
    else:
        entries = scipy.sparse.csr_array(value, copy=True)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        indices = torch.from_numpy(np.array(entries.tocoo().coords, dtype=np.int64))
        values = entries.data
    try:
        checked = as_finite(name, values)
    except ValueError:
        values = torch.as_tensor(values, device="cpu")
        first = int((~values.isfinite()).nonzero()[0])
        where = tuple(indices[:, first].tolist())
        raise ValueError(describe_nonfinite(name, values[first].item(), where)) from None
    return Sparse(indices, checked, (int(value.shape[0]), int(value.shape[1])))
