"""The range of each unfolding of a train, from random sketches of the modes to its right.

The method follows Al Daas et al., "Randomized algorithms for rounding in the tensor-train
format", with two different sketches:

- The range comes from rank-one (Khatri-Rao) columns. They can be added at any bond, and they stay
  independent across modes on which the tensor hardly depends, where a random train degenerates
  into a product of square random matrices.
- What the range misses is measured with a random train. Rank-one columns would not do for that:
  their squares have tails so heavy that a few of them underestimate by orders of magnitude.
"""

import math

import torch
from torch import Tensor

from torchlr.formats.tt.trains import Train
from torchlr.formats.tt.unfoldings import Unfolding
from torchlr.linalg.arrays import gaussian
from torchlr.linalg.scaling import normalize
from torchlr.linalg.truncation import Truncation, roundoff

_OVERSAMPLING = 10
# The share of the tolerance that the sketches aim to use. The rounding leaves them five times as
# much, because the test sketch only estimates their error.
_ERROR_SHARE = 0.06


def check_rank(order: int) -> int:
    """The variance of a random train's estimate grows like exp(2 · order / rank)."""
    return max(16, order)


class RangeFinder:
    """Finds, bond by bond from the left, a basis that holds the train to within its tolerance."""

    def __init__(self, train: Train, truncation: Truncation) -> None:
        order = len(train.shape)
        self._train, self._flipped = train, train.flipped()
        self._generator = truncation.generator()
        self._rtol = _ERROR_SHARE * truncation.rtol / math.sqrt(order - 1)
        cap = truncation.max_rank
        self._most = math.inf if cap is None else cap + cap // 4 + _OVERSAMPLING
        # Both map a bond to a matrix with one row for each column of the sketch.
        self._tests = self._random_train(check_rank(order))
        self._sketches: dict[int, Tensor] = {}
        self._last = 0
        self.capped = False
        """Whether `max_rank` ended the search at some bond before the tolerance was met."""

    def basis(self, mode: int, unfolding: Unfolding, rows: int) -> Tensor | None:
        """An orthonormal `rows` × q basis, or None if a QR of the whole unfolding is as cheap."""
        bond = mode + 1
        full = min(rows, self._train.ranks[bond])
        size = max(self._train.operand_ranks[bond], self._last) + _OVERSAMPLING
        columns, test = None, None
        while (size := int(min(size, self._most))) < full:
            if test is None:
                test, exponent = normalize(unfolding.times(self._tests[bond]).flatten(0, 1))
                noise = math.ldexp(unfolding.magnitude(self._tests[bond]), -exponent)
                allowed = max(self._rtol * float(test.norm()), 4 * roundoff(test.dtype) * noise)
            known = 0 if columns is None else columns.shape[1]
            added = unfolding.times(self._sketch(bond, size)[known:]).flatten(0, 1)
            columns = added if columns is None else torch.cat([columns, added], dim=1)
            basis: Tensor = torch.linalg.qr(columns).Q
            captured = basis.T @ test
            missed = float((test - basis @ captured).norm())
            if missed <= allowed:
                # The first j columns of a QR span the first j of the sketch: keep as few as do.
                errors = captured.square().sum(1).flip(0).cumsum(0) + missed**2
                self._last = max(1, int((errors > allowed**2).sum()))
                return basis[:, : self._last]
            if size == self._most:
                self.capped, self._last = True, size
                return basis
            size += size // 2 + _OVERSAMPLING
        return None

    def _sketch(self, bond: int, size: int) -> Tensor:
        """`size` rank-one sketches of the modes right of `bond`, which grow on demand."""
        known = len(self._sketches.get(bond, ()))
        if size > known:
            count = max(size - known, known // 4)
            sketch = self._train.end.expand(count, -1)
            for step, k in enumerate(range(len(self._train.shape) - 1, bond - 1, -1)):
                array = self._flipped.unfold(step, sketch).dense()  # count × n × R
                vectors = gaussian((count, 1, array.shape[1]), self._generator, array)
                sketch = (vectors @ array)[:, 0]
                largest = sketch.abs().amax(1, keepdim=True)
                sketch = sketch / largest.clamp(min=torch.finfo(sketch.dtype).tiny)
                self._sketches[k] = torch.cat([self._sketches[k], sketch]) if known else sketch
        return self._sketches[bond][:size]

    def _random_train(self, rank: int) -> dict[int, Tensor]:
        tests, test = {}, self._train.end
        for step, bond in enumerate(range(len(self._train.shape) - 1, 0, -1)):
            core = gaussian((len(test), self._train.shape[bond], rank), self._generator, test)
            tests[bond] = test = normalize(self._flipped.unfold(step, test).project(core))[0]
        return tests
