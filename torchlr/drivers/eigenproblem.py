"""An eigenproblem as a solver sees it, and the one measure of an iterate's residual."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from torchlr.drivers.pencils import Pencil, image_norm, random_like
from torchlr.linalg.arrays import Array, widened
from torchlr.linalg.streams import Stream
from torchlr.linalg.truncation import Truncation
from torchlr.operators.operator import Operator
from torchlr.operators.preconditioners import Preconditioner
from torchlr.registry import FORMATS
from torchlr.tensors.interface import LowRankTensor
from torchlr.tensors.sums import LazySum, Summand

Vectors = Sequence[LowRankTensor]


class Measured(NamedTuple):
    """The Rayleigh quotients of some vectors, and ‖A x − λ M x‖ / ‖M x‖ for each.

    `overlap` is the largest cosine between two of them, in the inner product of M.
    """

    values: Array
    defects: Array
    overlap: float
    scale: float

    @property
    def residuals(self) -> Array:
        return self.defects / self.scale

    @property
    def residual(self) -> float:
        found = max(float(self.residuals.max()), self.overlap)
        return found if math.isfinite(found) else math.inf


@dataclass(frozen=True, eq=False)
class Eigenproblem:
    """A x = λ M x for a Hermitian A, whose lowest eigenvalues are sought.

    Attributes:
        pencil: the `toolkit.Pencil` of A and M.
        truncation: the residual that is allowed, the cap on each vector's ranks, and the seed.
        preconditioner: a `Preconditioner`, which may be the identity.
    """

    pencil: Pencil
    truncation: Truncation
    preconditioner: Preconditioner

    def residual(self, vectors: Vectors) -> float:
        """Measure an iterate.

        Args:
            vectors: its tensors.

        Returns:
            The largest ‖A x − λ M x‖ / ‖M x‖, relative to the `scale`. Or the largest cosine
            between two vectors, if that is more.
        """
        return self._measured(vectors).residual

    def scale(self, values: Array) -> float:
        """Tell what residuals are relative to.

        Args:
            values: the eigenvalues so far.

        Returns:
            The largest of their sizes. But no shift of the spectrum makes it far larger than the
            spectrum's spread, as far as rounding errors allow.
        """
        size = float(np.abs(values).max()) or 1e-300
        return min(size, max(10 * self._spread, 1e-13 * size / (self.truncation.rtol or 1e-13)))

    def values(self, vectors: Vectors) -> Array:
        """Compute the Rayleigh quotients of an iterate.

        Args:
            vectors: its tensors.

        Returns:
            ⟨x, A x⟩ / ⟨x, M x⟩ for each.
        """
        return self._measured(vectors).values

    def ritz_pairs(self, vectors: Vectors, least: float = 1e-12) -> tuple[Array, Array]:
        """Solve the eigenproblem in the span of some tensors, after Rayleigh and Ritz.

        Args:
            vectors: those tensors.
            least: a combination of them counts as zero if its square norm is below this share.

        Returns:
            The ascending values, and a row of coefficients for each vector, whose M-norm is 1.
        """
        gram = _products(self.pencil.mass, vectors)
        scales = 1 / np.sqrt(gram.diagonal().real.clip(1e-300))
        sizes, basis = np.linalg.eigh(scales[:, None] * gram * scales)
        basis = scales[:, None] * basis[:, sizes > least] / np.sqrt(sizes[sizes > least])
        values, weights = np.linalg.eigh(basis.conj().T @ _products(self.pencil.A, vectors) @ basis)
        return values, (basis @ weights).T

    def _measured(self, vectors: Vectors) -> Measured:
        if (key := tuple(map(id, vectors))) in self._last:
            return self._last[key][1]
        A, mass = self.pencil.A, self.pencil.mass
        gram = _products(mass, vectors)
        squares = gram.diagonal().real.clip(1e-300)
        values = np.array([float(x._bilinear(A, x).real) for x in vectors]) / squares
        defects = list(map(self._defect, vectors, values.tolist()))
        cosines = gram / np.sqrt(squares) / np.sqrt(squares)[:, None] - np.eye(len(gram))
        found = Measured(
            values, np.array(defects), float(np.abs(cosines).max()), self.scale(values)
        )
        self._last.clear()
        self._last[key] = list(vectors), found
        return found

    def _defect(self, x: LowRankTensor, value: float) -> float:
        A, mass = self.pencil.A, self.pencil.mass
        defect = LazySum([Summand(1.0, x, A), Summand(-value, x, mass)])
        rough = defect.round(Truncation(0.1, seed=self.truncation.seed))
        return float(rough.norm()) / (image_norm(mass, x) or math.nan)

    @cached_property
    def _spread(self) -> float:
        """The standard deviation of the eigenvalues, as a random tensor shows it."""
        A = self.pencil.A
        like = A._like().new_empty(
            0, dtype=widened(torch.float64, A.is_complex or self.pencil.M.is_complex)
        )
        x = random_like(FORMATS.get("tt")._ones_of(A.shape, like), 3, Stream(0, "spread"))
        value = x._bilinear(self.pencil.A, x).real / x._bilinear(self.pencil.M, x).real
        return self._defect(x, float(value))

    @cached_property
    def _last(self) -> dict[tuple[int, ...], tuple[Vectors, Measured]]:
        return {}


def _products(A: Operator | None, vectors: Vectors) -> Array:
    """The Hermitian matrix of ⟨x, A y⟩."""
    found = np.zeros((len(vectors),) * 2, complex if vectors[0].dtype.is_complex else float)
    for i, j in itertools.combinations_with_replacement(range(len(vectors)), 2):
        x, y = vectors[i], vectors[j]
        found[i, j] = (x._dot(y) if A is None else x._bilinear(A, y)).item()
        found[j, i] = found[i, j].conjugate()
    return found
