"""A function of the digits of another's indices, for formats that compress their modes."""

import itertools
from collections.abc import Collection, Sequence
from functools import cached_property

from torch import Tensor

from torchlr.linalg.arrays import Indices
from torchlr.linalg.truncation import Truncation
from torchlr.models.grid_functions import GridFunction, Reindexed
from torchlr.tensors.digits import Bases, joined, spelled
from torchlr.tensors.interface import LowRankTensor

_HUGE_MODE = 2**20  # One fibre of a larger mode takes more than the default budget.


class OnDigits(Reindexed):
    """The modes of `inner` are split into digits of these `bases`. One with weights stays whole.

    Attributes:
        groups: for each mode of `inner`, the modes that are its digits.
    """

    def __init__(self, inner: GridFunction, bases: Bases) -> None:
        super().__init__(inner)
        self.bases, self.shape = bases, tuple(itertools.chain(*bases))
        ends = itertools.accumulate(map(len, bases), initial=0)
        self.groups = [range(*pair) for pair in itertools.pairwise(ends)]
        self._weights = {self.groups[mode][0]: vector for mode, vector in inner._weights.items()}

    def _at(self, indices: Indices) -> Tensor:
        return self._inner.at(joined(self.bases, indices))

    def _guides(self) -> list[LowRankTensor]:
        return self._reshaped_guides

    @cached_property
    def _reshaped_guides(self) -> list[LowRankTensor]:
        shape = (self.outputs, *self.shape)[not self.vector :]
        return [x._with_shape(shape, Truncation()) for x in self._inner._guides()]

    def _known(self) -> Indices:
        return spelled(self.bases, self._inner._known())


def bases_for(
    format: type[LowRankTensor], shape: Sequence[int], weighted: Collection[int]
) -> Bases | None:
    """The digits on which a cross in this format computes, or None if it splits no mode."""
    # On a weighted grid the other mode runs over a mesh, whose numbering digits seldom compress.
    if weighted and max(shape) <= _HUGE_MODE:
        return None
    bases = [(n,) if k in weighted else format._digits_of(n) for k, n in enumerate(shape)]
    return bases if any(len(sizes) > 1 for sizes in bases) else None
