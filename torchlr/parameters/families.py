"""A matrix for each value of the parameters. A vector is a matrix of one column."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, to_numpy
from torchlr.operators.batches import MatrixBatch, Sparsity


class Family(ABC):
    """Attributes:
    exact: False if it is known only at the nodes of a grid, and interpolated between them.
    """

    shape: tuple[int, int]
    exact = True

    @abstractmethod
    def at(self, points: Tensor) -> MatrixBatch:
        """The matrices at N × d values of the parameters."""

    def matrix(self, point: Tensor) -> Any:
        return self.at(point[None]).matrix(0)

    def vectors(self, points: Tensor) -> Tensor:
        """N × n, for matrices of one column."""
        return self.at(points).vectors()


class Affine(Family):
    """Σ_t θ_t(p) K_t.

    Args:
        table: a row of entries for each K_t, dense or sparse.
        coefficients: maps N × d points to the N × T values of θ.
    """

    def __init__(
        self, sparsity: Sparsity, table: Any, coefficients: Callable[[Tensor], Tensor]
    ) -> None:
        self.shape, self.sparsity, self.table = sparsity.shape, sparsity, table
        self.coefficients = coefficients

    @classmethod
    def of(cls, terms: Sequence[Any], coefficients: Callable[[Tensor], Tensor]) -> "Affine":
        return cls(*Sparsity.of(terms), coefficients)

    @classmethod
    def constant(cls, matrix: Any) -> "Affine":
        return cls.of([matrix], _ones)

    @property
    def count(self) -> int:
        """The number of terms."""
        return int(self.table.shape[0])

    @cached_property
    def terms(self) -> list[Any]:
        """The K_t, each without its zeros."""
        table, found = scipy.sparse.csr_array(self.table), []
        for start, end in zip(table.indptr, table.indptr[1:], strict=False):
            places = table.indices[start:end]
            indices = self.sparsity.rows[places], self.sparsity.columns[places]
            found.append(scipy.sparse.csr_array((table.data[start:end], indices), self.shape))
        return found

    @cached_property
    def rows(self) -> Tensor:
        """T × n, for terms of one column."""
        table = self.table.toarray() if scipy.sparse.issparse(self.table) else self.table
        return MatrixBatch(self.sparsity, table).vectors()

    def at(self, points: Tensor) -> MatrixBatch:
        entries = (self.table.T @ to_numpy(self.coefficients(points)).T).T
        return MatrixBatch(self.sparsity, np.ascontiguousarray(entries))

    def vectors(self, points: Tensor) -> Tensor:
        coefficients = self.coefficients(points)
        dtype = torch.promote_types(coefficients.dtype, self.rows.dtype)
        return coefficients.to(dtype) @ self.rows.to(dtype)


class Assembled(Family):
    """The matrices that a function gives, one point at a time, as canonical CSR arrays."""

    def __init__(self, shape: tuple[int, int], assemble: Callable[[Array], Any]) -> None:
        self.shape, self.assemble = shape, assemble

    def at(self, points: Tensor) -> MatrixBatch:
        return MatrixBatch.of(list(map(self.assemble, to_numpy(points))))


def column(vector: Tensor | Array) -> Any:
    """A vector as a sparse matrix of one column."""
    entries = np.asarray(vector).reshape(-1, 1)
    return scipy.sparse.csr_array(entries, dtype=np.result_type(entries, float))


def _ones(points: Tensor) -> Tensor:
    return torch.ones_like(points[:, :1])
