"""The range of each unfolding of a network, from random sketches of the rest of it.

The method follows Al Daas et al., "Randomized algorithms for rounding in the tensor-train
format", with two different sketches:

- The range comes from rank-one (Khatri-Rao) columns. They can be added at any edge, and they stay
  independent across modes on which the tensor hardly depends, where a random train degenerates
  into a product of square random matrices.
- What the range misses is measured with a random train or tree. Rank-one columns would not do for
  that: their squares have tails so heavy that a few of them underestimate by orders of magnitude.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchlr.linalg.arrays import abs_square
from torchlr.linalg.scaling import normalize
from torchlr.linalg.truncation import Truncation, roundoff
from torchlr.linalg.unfoldings import Unfolding

OVERSAMPLING = 10
_ERROR_SHARE = 0.06  # The share of the tolerance that the errors of the sketches aim to use.
# Each sketch is charged this many times its error, which the test sketch only estimates. Errors add
# in squares, so the SVDs keep at least 95% of the tolerance.
_MARGIN = 5


def check_rank(order: int) -> int:
    """The rank of the random train or tree that estimates the error of a sketch.

    It grows with the order, since the estimate's variance grows like exp(2 · order / rank).
    """
    return max(16, order)


def normalize_rows(matrix: Tensor) -> Tensor:
    return matrix / matrix.abs().amax(1, keepdim=True).clamp(min=torch.finfo(matrix.dtype).tiny)


class Sketches(ABC):
    """For each edge, the rest of the network contracted with random tensors, one in each row."""

    tests: dict[int, Tensor]
    # The fewest sketches drawn at once. A subclass raises it if a draw has a large overhead.
    least_draw = 1

    def __init__(self) -> None:
        self._drawn: dict[int, Tensor] = {}

    @abstractmethod
    def draw(self, edge: int, count: int) -> dict[int, Tensor]:
        """New rank-one sketches, for this edge and all that come after it."""

    def first(self, edge: int, size: int) -> Tensor:
        """The first `size` rank-one sketches of an edge. More are drawn on demand."""
        known = len(self._drawn.get(edge, ()))
        if size > known:
            for other, rows in self.draw(
                edge, max(size - known, known // 4, self.least_draw)
            ).items():
                self._drawn[other] = torch.cat([self._drawn[other], rows]) if known else rows
        return self._drawn[edge][:size]


class RangeFinder:
    """Finds, edge by edge, a basis that holds the network to within its tolerance."""

    def __init__(self, sketches: Sketches, truncation: Truncation, edges: int) -> None:
        self._sketches = sketches
        self._truncation = truncation
        self._rtol = _ERROR_SHARE * truncation.rtol / math.sqrt(edges)
        self._share = _ERROR_SHARE**2 / edges  # One edge's share of the squared tolerance.
        self._spent = 0.0
        cap = truncation.max_rank
        self._most = math.inf if cap is None else cap + cap // 4 + OVERSAMPLING
        self.capped = False
        """Whether `max_rank` ended the search at some edge before the tolerance was met. Such a
        sketch picks directions by chance, not by size."""

    @property
    def remaining(self) -> Truncation:
        """What is left of the tolerance for the SVDs."""
        return self._truncation.at(self._truncation.rtol * math.sqrt(1 - _MARGIN**2 * self._spent))

    def basis(self, edge: int, unfolding: Unfolding, full: int, guess: int) -> Tensor | None:
        """An orthonormal basis, or None if it needs `full` columns and a QR is as cheap."""
        size = guess + OVERSAMPLING
        columns, test = None, None
        while (size := int(min(size, self._most))) < full:
            if test is None:
                tests = self._sketches.tests[edge]
                test, exponent = normalize(unfolding.times(tests).flatten(0, 1))
                noise = math.ldexp(unfolding.magnitude(tests), -exponent)
                allowed = max(self._rtol * float(test.norm()), 4 * roundoff(test.dtype) * noise)
            known = 0 if columns is None else columns.shape[1]
            added = unfolding.times(self._sketches.first(edge, size)[known:]).flatten(0, 1)
            columns = added if columns is None else torch.cat([columns, added], dim=1)
            basis: Tensor = torch.linalg.qr(columns).Q
            captured = basis.mH @ test
            missed = float((test - basis @ captured).norm())
            if missed <= allowed:
                # The first j columns of Q span the first j of the sketch, so keep the fewest that
                # meet the tolerance.
                errors = abs_square(captured).sum(1).flip(0).cumsum(0) + missed**2
                rank = max(1, int((errors > allowed**2).sum()))
                lost = float(errors[-rank - 1]) if rank < len(errors) else missed**2
                self._spent += self._share * (lost / allowed**2 if lost else 0.0)
                return basis[:, :rank]
            if size == self._most:
                self.capped = True
                return basis
            size += size // 2 + OVERSAMPLING
        return None
