"""Changes of variables that `solve` makes, so that no solver has to know about them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchlr.drivers.base import LinearSolver
from torchlr.linalg.arrays import to_numpy
from torchlr.linalg.factors import Diagonal
from torchlr.linalg.streams import SobolPoints
from torchlr.operators import balancing, merging
from torchlr.operators.dirichlet import without_boundary_values
from torchlr.operators.fibres import fibre_systems
from torchlr.operators.on_digits import QTTMatrix, is_on_digits
from torchlr.operators.operator import Operator
from torchlr.operators.preconditioners import Preconditioner, as_preconditioner
from torchlr.registry import FORMATS
from torchlr.sampling.grids import ProductMeasure
from torchlr.tensors.blocks import BlockTensor
from torchlr.tensors.digits import from_digits, to_digits
from torchlr.tensors.interface import LowRankTensor
from torchlr.tensors.ordering import is_sorted, leaf_order, reordered

Map = Callable[[LowRankTensor], LowRankTensor]

_MODERATE_EXPONENT = 200
_SIZING_SOLVES = 4


def _same(x: LowRankTensor) -> LowRankTensor:
    return x


@dataclass(frozen=True)
class Restated:
    """A y = b, where y = `enter(x)` and x = `leave(y)`.

    Attributes:
        preconditioner: anything that `solve` takes as one, for this A.
        added_rank: what `leave` may add to a rank.
        order: that of the caller's modes after the first, if it has changed.
        row_scales: what turns a residual into that of the caller's system, if that counts too.
        format: the name of what a train is now, if it runs over digits.
    """

    A: Operator
    b: LowRankTensor
    preconditioner: Any
    enter: Map = _same
    leave: Map = _same
    added_rank: int = 0
    order: list[int] | None = None
    row_scales: Diagonal | None = None
    format: str | None = None

    def on_digits(self) -> Self:
        """As trains over the digits of b, if it is quantised and A acts on those."""
        like, digits = self.b, self.A._on_digits or self.A
        if not is_on_digits(self.A, like):
            return self

        def enter(x: LowRankTensor) -> LowRankTensor:
            return to_digits(like._adopt(x))

        def leave(y: LowRankTensor) -> LowRankTensor:
            return from_digits(y, type(like), like.shape)

        found = self._substituted(digits, enter(like), enter, leave)
        found = replace(found, format=FORMATS.label(type(like)))
        inverse = getattr(self.preconditioner, "_on_digits", None) or self.preconditioner
        if getattr(inverse, "shape", None) == digits.shape:
            return replace(found, preconditioner=inverse)
        return found._with_inverse(replace(self, A=QTTMatrix(digits, like.shape)), enter, leave)

    def quantised(self) -> Self:
        """With b in the format "qtt", if A is held on digits."""
        like = self.b
        qtt: type[LowRankTensor] = FORMATS.get("qtt")
        if self.A._on_digits is None or like.shape != self.A.shape or isinstance(like, qtt):
            return self

        def enter(x: LowRankTensor) -> LowRankTensor:
            return x if isinstance(x, qtt) else qtt._from_train(x)

        return self._substituted(self.A, enter(like), enter, like._adopt)

    def with_one_physical_mode(self, physical: int) -> Self:
        """With the first `physical` modes merged into one, which has size 1 if there are none."""
        if physical == 1:
            return self
        like, sizes = self.b, self.b.shape[:physical]

        def enter(x: LowRankTensor) -> LowRankTensor:
            return merging.merged_tensor(x, physical)

        def leave(y: LowRankTensor) -> LowRankTensor:
            return like._adopt(merging.split_tensor(y, sizes))

        A = merging.merged_operator(self.A, physical)
        return self._substituted(A, enter(self.b), enter, leave)._with_inverse(self, enter, leave)

    def in_leaf_order(self, solver: LinearSolver) -> Self:
        """Put the modes in the tree's leaf order, for a solver that converts a tree to a train.

        If the operator holds a train of its own, the order is kept.
        """
        b = self.b.blocks[0] if isinstance(self.b, BlockTensor) else self.b
        formed, order = b._on_tree(), leaf_order(b, 1)
        if formed is None or solver.format is None or solver.computes_on(formed.tree):
            return self
        if is_sorted(order) or any(
            t.exact or not t.entries._on_tree() for t in self.A._tensor_terms
        ):
            return self

        def enter(x: LowRankTensor) -> LowRankTensor:
            return reordered(self.b._adopt(x), order)

        def leave(y: LowRankTensor) -> LowRankTensor:
            return self.b._adopt(reordered(y, np.argsort(order).tolist()))

        A = merging.reordered_operator(self.A, order)
        found = replace(self._substituted(A, enter(self.b), enter, leave), order=order)
        if self._has_own_inverse:
            factors = as_preconditioner(self.preconditioner, self.A).spatial_factors()
            if factors is not None:
                return replace(found, preconditioner=Preconditioner(factors, A.shape))
        return found._with_inverse(self, enter, leave)

    def in_moderate_units(self) -> Self:
        """Divide the system by a power of two, if the squares of A's entries might overflow."""
        exponent = math.frexp(self.A._entry_sizes.max())[1]
        if abs(exponent) <= _MODERATE_EXPONENT:
            return self
        unit = 2.0 ** max(-1020, min(1020, exponent))
        found = replace(self, A=self.A * (1 / unit), b=self.b / unit)
        return found._with_inverse(self, lambda x: x * unit, _same)

    def without_boundary_values(self) -> Self:
        """See `dirichlet.without_boundary_values`."""
        if (reduced := without_boundary_values(self.A, self.b)) is None:
            return self
        lifted = self if reduced.values is None else self._lifted(reduced.values)
        return lifted._scaled(reduced.A, reduced.b, reduced.scales)

    def with_visible_constraints(self) -> Self:
        """Scale up a saddle point system's constraint rows, if they are smaller than the others."""
        if self._has_own_inverse or (factor := balancing.constraint_deficit(self.A)) == 1:
            return self
        scales = torch.from_numpy(np.where(balancing.multipliers(self.A), factor, 1.0))
        return replace(self._balanced(scales), row_scales=Diagonal(1 / scales))

    def with_even_unknowns(self, measure: ProductMeasure, seed: int) -> Self:
        """Each kind of unknown is scaled to one size, which a few solves show. A truncation of all
        of them together then keeps each to the same relative error."""
        kinds = balancing.unknowns(self.A)
        if self._has_own_inverse or not kinds.any():
            return self
        factors = balancing.even_scales(self.A, kinds)
        points = SobolPoints(len(measure.shape), seed, "sizes of the unknowns")
        indices = measure.quantiles(points.draw(_SIZING_SOLVES))
        loads = to_numpy(self.b._fibres(torch.from_numpy(indices).to(self.b.device)))
        solved = fibre_systems(self.A, measure.weights).solve(indices, loads, None, 1e-6)
        even = solved / factors[kinds]
        if (unit := np.abs(even).max()) > 0:
            sizes = np.sqrt(np.bincount(kinds, np.square(np.abs(even) / unit).sum(0)))
            # Negligible unknowns are not scaled up, or their rounding errors would be as large as
            # the other unknowns.
            factors *= np.where(sizes > balancing.NEGLIGIBLE * sizes.max(), sizes / sizes.max(), 1)
        return self._balanced(torch.from_numpy(factors[kinds]))

    def weighted(self, measure: ProductMeasure) -> Self:
        """Multiply x and b by the square roots of the weights, which commute with A.

        Any solver's own norm is then the mean square, and it spends no rank on unlikely nodes.
        """
        b = measure.weighted(self.b)
        return self._substituted(self.A, b, measure.weighted, measure.unweighted)

    @property
    def _has_own_inverse(self) -> bool:
        """Whether the caller gave a preconditioner built for this operator, and not just a name."""
        return not isinstance(self.preconditioner, str | None)

    def _lifted(self, values: LowRankTensor) -> Self:
        """Substitute y = x − `values`. The caller must then set the matching A and b."""
        found = self._substituted(
            self.A, self.b, lambda x: x - values.detach(), lambda y: y + values
        )
        return replace(found, added_rank=values._max_rank())

    def _balanced(self, scales: Tensor) -> Self:
        return self._scaled(
            balancing.scaled(self.A, scales, scales), _times(scales)(self.b), scales
        )

    def _scaled(self, A: Operator, b: LowRankTensor, scales: Tensor) -> Self:
        if (scales == 1).all():
            return replace(self, A=A, b=b)
        enter = _times(1 / scales)
        return self._substituted(A, b, enter, _times(scales))._with_inverse(self, enter, enter)

    def _substituted(self, A: Operator, b: LowRankTensor, enter: Map, leave: Map) -> Self:
        return replace(
            self,
            A=A,
            b=b,
            enter=lambda x: enter(self.enter(x)),
            leave=lambda y: self.leave(leave(y)),
        )

    def _with_inverse(self, old: Self, after: Map, before: Map) -> Self:
        """Carry over the `old` system's preconditioner P, as x ↦ after(P(before(x)))."""
        if not old._has_own_inverse:
            return self
        inverse = as_preconditioner(old.preconditioner, old.A)
        return replace(self, preconditioner=lambda x: after(inverse(before(x))))


def _times(scales: Tensor) -> Map:
    return lambda x: x._scale_rows(scales)
