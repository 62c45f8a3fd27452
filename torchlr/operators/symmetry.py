"""Whether a sum of terms is symmetric or Hermitian, though its terms need not be."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch

from torchlr.linalg.arrays import Array, gaussian, to_numpy
from torchlr.linalg.factorization import is_rounding_error, row_sizes
from torchlr.linalg.factors import Matrix
from torchlr.linalg.truncation import Truncation
from torchlr.operators.tensor_terms import TensorTerm

_ERROR_PER_MODE = 1e-13  # The relative rounding error that a contraction with one mode may add.


def is_symmetric_sum(
    shape: Sequence[int],
    terms: Sequence[Mapping[int, Matrix]],
    tensor_terms: Sequence[TensorTerm],
    *,
    conjugate: bool = False,
) -> bool:
    """Terms can be each other's transposes. So all modes but one are contracted with random
    vectors u and v, and the matrix that is left must be the transpose of that for v and u."""
    doubtful = {mode for term in terms for mode, f in term.items() if not f.symmetric}
    doubtful |= {k for term in tensor_terms for k, p in enumerate(term.patterns) if not p.diagonal}
    if conjugate:
        doubtful |= {mode for term in terms for mode, f in term.items() if f.is_complex}
        if any(term.entries.dtype.is_complex for term in tensor_terms):
            doubtful = set(range(len(shape)))
    if not doubtful:
        return True
    parts: list[_Product | _Train] = [*map(_Product, terms), *map(_Train, tensor_terms)]
    u, v = _probes(shape, parts)
    contractions: list[tuple[_Product | _Train, Any, Any]]
    contractions = [(part, part.contracted(u, v), part.contracted(v, u)) for part in parts]
    for mode in sorted(doubtful):
        size, error = shape[mode], _ERROR_PER_MODE * len(shape)
        difference = sizes = scipy.sparse.csr_array((size, size))
        for part, forward, backward in contractions:
            matrix = part.on_mode(mode, size, forward)
            mirrored = part.on_mode(mode, size, backward).T
            difference = difference + (matrix - (mirrored.conj() if conjugate else mirrored))
            sizes = sizes + abs(matrix)
        if not is_rounding_error(difference, row_sizes(sizes), error):
            return False
    return True


class _Product:
    """A Kronecker product."""

    def __init__(self, factors: Mapping[int, Matrix]) -> None:
        self._matrices = {mode: factor.to_scipy() for mode, factor in factors.items()}
        self.row_sizes = {mode: row_sizes(matrix) for mode, matrix in self._matrices.items()}

    def contracted(self, u: Sequence[Array], v: Sequence[Array]) -> dict[int, complex]:
        return {k: (u[k] @ (matrix @ v[k])).item() for k, matrix in self._matrices.items()}

    def on_mode(self, mode: int, size: int, forms: dict[int, complex]) -> Any:
        matrix = self._matrices.get(mode, scipy.sparse.eye_array(size, format="csr"))
        return math.prod(form for k, form in forms.items() if k != mode) * matrix


class _Train:
    """A term whose entries are a tensor."""

    def __init__(self, term: TensorTerm) -> None:
        self._cores = [to_numpy(core) for core in term.cores]
        self._places = [tuple(pattern.indices.numpy()) for pattern in term.patterns]
        self.row_sizes = {
            mode: row_sizes(self._matrix(mode, pattern.size, np.abs(core).max((0, 2))))
            for mode, (pattern, core) in enumerate(zip(term.patterns, self._cores, strict=True))
        }

    def contracted(self, u: Sequence[Array], v: Sequence[Array]) -> list[Array]:
        parts = zip(self._cores, self._places, u, v, strict=True)
        return [(a[rows] * b[columns]) @ core for core, (rows, columns), a, b in parts]

    def on_mode(self, mode: int, size: int, forms: list[Array]) -> Any:
        left = right = np.ones(1)
        for form in forms[:mode]:
            left = left @ form
        for form in forms[:mode:-1]:
            right = form @ right
        return self._matrix(mode, size, left @ (self._cores[mode] @ right))

    def _matrix(self, mode: int, size: int, entries: Array) -> Any:
        return scipy.sparse.csr_array((entries, self._places[mode]), (size, size))


def _probes(
    shape: Sequence[int], parts: Sequence[_Product | _Train]
) -> tuple[list[Array], list[Array]]:
    """Random vectors with ⟨u, v⟩ = 1. They are close, so that products over many modes stay near 1.
    They are small in large rows, so that a penalty in one mode does not swamp the others."""
    typical = [{k: float(np.median(rows)) for k, rows in p.row_sizes.items()} for p in parts]
    generator, like = Truncation().generator(), torch.empty(0, dtype=torch.float64, device="cpu")
    u, v = [], []
    for mode, size in enumerate(shape):
        rows = np.zeros(size)
        for part, sizes in zip(parts, typical, strict=True):
            others = math.prod(median for k, median in sizes.items() if k != mode)
            rows += others * part.row_sizes.get(mode, 1.0)
        first, change = gaussian((2, size), generator, like).numpy()
        if 0 < (usual := np.median(rows)) < math.inf:
            first *= np.sqrt(usual / np.maximum(rows, usual))
        second = first * (1 + change / len(shape) / 4)
        u.append(first)
        v.append(second / (first @ second))
    return u, v
