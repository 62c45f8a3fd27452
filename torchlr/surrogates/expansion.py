"""A train of polynomial coefficients, which is what every method here gives."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array
from torchlr.linalg.cores import flip
from torchlr.linalg.truncation import Truncation
from torchlr.parameters import resolution
from torchlr.parameters.quadrature import Rule
from torchlr.parameters.statistics import interpolate
from torchlr.surrogates.runs import Scales
from torchlr.tensors.creation import from_cores

_FIRST_SKETCH = 16  # The first rank of the random sketch that compresses a sum of terms.
# The largest rank of that sketch. Runs that would support a higher one are better spent on a cross.
_LARGEST_SKETCH = 128
_SPARE_RANKS = 4  # The sketch is large enough once it has this many more ranks than the result.


@dataclass(frozen=True, eq=False)
class Expansion:
    """The q standardised outputs, expanded in the orthonormal polynomials of the rules.

    The first of the TT `cores` has the outputs, and each other the degrees of one parameter. So the
    Frobenius norm is the root mean square under the law. Rules and cores are in the `order` of the
    parameters that suits a train, if that is not their own.
    """

    rules: Sequence[Rule]
    cores: Sequence[Tensor]
    scales: Scales
    order: Sequence[int] = ()

    @classmethod
    def of_values(
        cls, rules: Sequence[Rule], cores: Sequence[Tensor], scales: Scales
    ) -> "Expansion":
        return cls(rules, resolution.coefficients(cores, rules), scales)

    @classmethod
    def of_terms(
        cls, rules: Sequence[Rule], factors: Sequence[Tensor], scales: Scales, error: float
    ) -> "Expansion":
        """Compress Σ_i ⊗_k factors[k][i] to about this error, by a random sketch."""
        rank, generator = _FIRST_SKETCH, Truncation().generator()
        while True:
            shapes = [(rank, factor.shape[1], rank) for factor in factors]
            shapes[-1] = (*shapes[-1][:2], 1)
            guide = [
                torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
                for shape in shapes
            ]
            # The second pass is a step of the power method, which a sketch of many modes needs.
            guide = _projected(factors, guide)
            found = cls(rules, flip(_projected(factors[::-1], flip(guide))), scales).rounded(error)
            if found.rank + _SPARE_RANKS <= rank or rank >= _LARGEST_SKETCH:
                return found
            rank *= 2

    @property
    def rank(self) -> int:
        return max(len(core) for core in self.cores)

    @cached_property
    def grams(self) -> list[Array]:
        """The matrices of `resolution.grams`, averaged over the outputs."""
        return [found / self.cores[0].shape[1] for found in resolution.grams(self.cores)]

    @property
    def energies(self) -> list[Array]:
        """For each parameter, the mean square of the part of each degree."""
        return [gram.diagonal() for gram in self.grams]

    def at(self, points: Array) -> Tensor:
        """Return the N × q standardised values at the points."""
        return self.coordinates(points) @ self.cores[0][0].T

    def coordinates(self, points: Array) -> Tensor:
        """Return the N × r values at the points of all cores but that of the outputs."""

        points = self.columns(points)

        def polynomials(k: int, rows: slice) -> Array:
            return self.rules[k].polynomials(points[rows, k])

        return interpolate(self.cores, polynomials, len(points))

    def columns(self, points: Array) -> Array:
        """Put the columns of `points` in the order of the rules."""
        return points[:, self.order] if self.order else points

    def at_nodes(self) -> list[Tensor]:
        """Return the TT cores of the values at the nodes."""
        pairs = zip(self.rules, self.cores[1:], strict=True)
        return [self.cores[0], *(torch.from_numpy(rule.vandermonde) @ core for rule, core in pairs)]

    def rounded(self, error: float, max_rank: int | None = None) -> "Expansion":
        """Truncate ranks and degrees, to this root mean square error per output."""
        train, outputs = from_cores(self.cores), self.cores[0].shape[1]
        rtol = error * math.sqrt(outputs) / (float(train.norm()) or 1.0)
        cores = train._round(Truncation(min(rtol / 2, 0.5), max_rank))._to_cores(Truncation())
        found, share = replace(self, cores=cores), error**2 / 4 / len(self.rules)
        counts = [np.count_nonzero(np.cumsum(e[::-1]) > share) for e in found.energies]
        pairs = zip(self.rules, counts, strict=True)
        return found.on([Rule.gauss(rule.variable, max(2, int(n))) for rule, n in pairs])

    def on(self, rules: Sequence[Rule]) -> "Expansion":
        """Pad or cut the degrees to fit other rules of the same variables."""
        cores = [
            torch.nn.functional.pad(core, (0, 0, 0, len(rule.weights) - core.shape[1]))
            for rule, core in zip(rules, self.cores[1:], strict=True)
        ]
        return replace(self, rules=rules, cores=[self.cores[0], *cores])


def _projected(factors: Sequence[Tensor], guide: Sequence[Tensor]) -> list[Tensor]:
    """Return the sum of terms as a left-orthogonal train, sketched from the right by `guide`."""
    count = len(factors[0])
    rights = [factors[0].new_ones(count, 1)]
    for factor, core in zip(factors[:0:-1], guide[:0:-1], strict=True):
        right = (factor[:, :, None] * rights[-1][:, None]).flatten(1) @ core.flatten(1).T
        rights.append(right / right.abs().max().clamp(min=1e-300))
    left, cores = factors[0].new_ones(count, 1), []
    for factor, right in zip(factors[:-1], rights[:0:-1], strict=True):
        rows = (left[:, :, None] * factor[:, None]).flatten(1)
        basis = torch.linalg.qr(rows.T @ right).Q
        cores.append(basis.reshape(left.shape[1], factor.shape[1], -1))
        left = rows @ basis
    return [*cores, (left.T @ factors[-1])[:, :, None]]
