"""Between the caller's format and tree, and those in which a completion computes."""

import itertools
import math

from torch import Tensor

from torchlr.drivers.base import CompletionSolver
from torchlr.linalg.arrays import Indices, double
from torchlr.linalg.truncation import Truncation
from torchlr.registry import FORMATS
from torchlr.tensors import digits, ordering
from torchlr.tensors.interface import LowRankTensor


class CompletionFrame:
    """A solver computes on the caller's tree if it can, and else on a train: of the tree's leaves,
    of the digits, or of the modes.

    Args:
        like: a tensor of the result's format, tree and shape.
        values: an array of the result's dtype, on its device.
        unit: what the solver's tensors are multiplied by.

    Attributes:
        ones: the tensor of ones, as the solver sees it.
        tree: the solver's, or None.
        computed_in: the name of the solver's format.
    """

    def __init__(
        self, like: LowRankTensor, solver: CompletionSolver, values: Tensor, unit: float
    ) -> None:
        self._like, self._values, self._unit = like.to(double(values.dtype)), values, unit
        formed = like._on_tree()
        self.tree = formed.tree if formed and solver.computes_on(formed.tree) else None
        self._order = ordering.leaf_order(like, 0) if self.tree is None else [*range(like.ndim)]
        self._quantised = digits.is_quantised(like)
        self.ones = self._arranged(like)
        native = self.tree is not None or self._quantised
        self.computed_in = FORMATS.label(type(like if native else self.ones))

    def indices(self, given: Indices) -> Indices:
        if not self._quantised:
            return given[:, self._order]
        return digits.spelled(digits.bases_of(self._like), given)

    def name(self, mode: int) -> str:
        """One of the solver's modes, in the caller's terms."""
        if not self._quantised:
            return f"mode {self._order[mode]}"
        counts = map(len, digits.bases_of(self._like))
        return [f"digit {j} of mode {k}" for k, n in enumerate(counts) for j in range(n)][mode]

    def slice_unknowns(self, x: LowRankTensor) -> list[int]:
        """For each of the solver's modes, the numbers that one index of it has to itself in x."""
        own = self._arranged(x)._round(Truncation())
        if (formed := own._on_tree()) is not None:
            return formed.ranks[: own.ndim]
        return list(map(math.prod, itertools.pairwise([1, *own.ranks, 1])))

    def enter(self, x: LowRankTensor) -> LowRankTensor:
        return self._arranged(x) / self._unit

    def leave(self, iterate: LowRankTensor, truncation: Truncation) -> LowRankTensor:
        """Convert an iterate to the caller's layout, and round it."""
        if self._quantised:
            x = digits.from_digits(iterate, type(self._like), self._like.shape)
        else:
            x = ordering.restored(iterate, self._order)
        return (self._like._converted_like(x, truncation) * self._unit).to(self._values)

    def _arranged(self, x: LowRankTensor) -> LowRankTensor:
        x = x.detach().to("cpu")._as_operand(self._like.dtype)
        if self._quantised:
            return digits.to_digits(self._like._adopt(x))
        if self.tree is not None:
            return self._like._adopt(x)
        return ordering.reordered(x, self._order)._train()
