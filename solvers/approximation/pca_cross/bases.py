"""The functions that a node spans, and the points at which they interpolate."""

import functools
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.solvers.approximation.maxvol import maxvol
from torchlr.toolkit.linalg import Indices, normalize


class Basis(NamedTuple):
    """Orthonormal functions of some `modes`, at as many rows of `indices`.

    Attributes:
        values: r × r, up to the factor 2**exponent. None stands for all functions of one mode.
        weights: of the indices, in the fit.
    """

    modes: tuple[int, ...]
    indices: Indices
    values: Tensor | None
    weights: Tensor
    exponent: int = 0

    @classmethod
    def of_nodes(cls, mode: int, roots: Tensor) -> "Basis":
        return cls((mode,), np.arange(len(roots))[:, None], None, roots)

    @classmethod
    def of_nothing(cls) -> "Basis":
        one = torch.ones(1, dtype=torch.float64, device="cpu")
        return cls((), np.zeros((1, 0), np.int64), one[None], one)

    def fit(self) -> Tensor:
        """The map from values at `indices` to coefficients, as a matrix that multiplies from the
        right, or as the vector of its diagonal."""
        if self.values is None:
            return self.weights
        found: Tensor = torch.linalg.inv(self.values * self.weights[:, None]).T
        return found * self.weights[:, None]

    def evaluation(self) -> Tensor:
        """The inverse of `fit`."""
        return 1 / self.weights if self.values is None else self.values.T


def combinations(children: Sequence[Basis]) -> Indices:
    """All combinations of the children's indices, with the last child's running fastest."""
    choices = np.indices([len(child.indices) for child in children]).reshape(len(children), -1)
    return np.hstack([child.indices[rows] for child, rows in zip(children, choices, strict=True)])


def keys(indices: Indices) -> list[bytes]:
    """A hashable key for each row."""
    rows = np.ascontiguousarray(indices)
    found: list[bytes] = rows.view(f"V{rows.itemsize * rows.shape[1]}")[:, 0].tolist()
    return found


def transformed(array: Tensor, maps: Sequence[Tensor]) -> Tensor:
    """Multiply the last axis by the Kronecker product of `maps`, each a matrix or a diagonal."""
    shape, after = array.shape, 1
    for matrix in reversed(maps):
        array = array.reshape(-1, len(matrix), after)
        if matrix.ndim == 1:
            array = array * matrix[:, None]
        else:
            matrix = matrix.to(array.dtype)
            array = array[:, :, 0] @ matrix if after == 1 else matrix.T @ array
        after *= len(matrix)
    return array.reshape(shape)


def joined(children: Sequence[Basis], array: Tensor, paid: Collection[bytes] = ()) -> Basis:
    """The basis of a node whose coefficients in its children's bases are `array`.

    Its pivots are combinations of the children's. Those in `paid` are already evaluated, and are
    preferred.
    """
    values = transformed(array.T, [child.evaluation() for child in children]).T
    weights = functools.reduce(torch.kron, (child.weights for child in children))
    indices = combinations(children)
    kept = [k for k, key in enumerate(keys(indices)) if key in paid] if paid else []
    rows = np.array(maxvol(values * weights[:, None], kept))
    chosen, shift = normalize(values[rows])
    exponent = sum(child.exponent for child in children) + shift
    # The functions are orthonormal, so a typical row has the length √r.
    typical = math.ldexp(math.sqrt(len(rows)), max(-500, min(500, -exponent)))
    lengths = chosen.norm(dim=1).clamp(min=typical / 2)
    modes = tuple(mode for child in children for mode in child.modes)
    return Basis(modes, indices[rows], chosen, lengths.min() / lengths, exponent)
