"""One core of a train or node of a tree, with all before it contracted: a p × n × R array.

Sweeps need only its products with thin matrices, which a large sparse mode can give without the
array itself.
"""

import functools
import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchlr.linalg.arrays import double_norm
from torchlr.linalg.channels import Stage
from torchlr.linalg.devices import placed
from torchlr.linalg.factors import Factor
from torchlr.linalg.scaling import normalize


class Unfolding:
    """A p × n × R array, of which sweeps need only products with thin matrices.

    Args:
        array: the array. Subclasses never form it.
    """

    def __init__(self, array: Tensor) -> None:
        self._array = array

    def dense(self) -> Tensor:
        """Form the array.

        Returns:
            Its p × n × R entries.
        """
        return self._array

    def times(self, right: Tensor) -> Tensor:
        """Contract the last axis.

        Args:
            right: a q × R matrix.

        Returns:
            A p × n × q array.
        """
        return self.dense() @ right.T

    def project(self, basis: Tensor) -> Tensor:
        """Contract the first two axes with the conjugate of a basis.

        Args:
            basis: a p × n × q array.

        Returns:
            A q × R matrix.
        """
        return basis.flatten(0, 1).mH @ self.dense().flatten(0, 1)

    def paired(self, vectors: Tensor) -> Tensor:
        """Contract the middle axis, with another vector for each index of the first.

        Args:
            vectors: a p × n matrix.

        Returns:
            A p × R matrix.
        """
        return torch.bmm(vectors[:, None], self.dense())[:, 0]

    def magnitude(self, right: Tensor) -> float:
        """Find the scale of the rounding errors in `times`.

        Args:
            right: a q × R matrix.

        Returns:
            The norm that `times(right)` would have if nothing cancelled.
        """

        def weighted(array: Tensor, right: Tensor) -> float:
            return float((double_norm(array, (0, 1)) * double_norm(right, 0)).norm())

        parts = self.dense().detach(), right.detach()
        if 0 < (found := weighted(*parts)) < math.inf:
            return found
        # The squares may have overflowed or underflowed.
        arrays, exponents = zip(*map(normalize, parts), strict=True)
        return math.ldexp(weighted(*arrays), sum(exponents))


class Stacked(Unfolding):
    """Several unfoldings side by side, as in a sum."""

    def __init__(self, parts: Sequence[Unfolding], widths: Sequence[int]) -> None:
        self._parts, self._widths = parts, list(widths)

    def dense(self) -> Tensor:
        return torch.cat([part.dense() for part in self._parts], dim=2)

    def times(self, right: Tensor) -> Tensor:
        products = (part.times(block) for part, block in self._pairs(right))
        return functools.reduce(Tensor.add_, products)

    def project(self, basis: Tensor) -> Tensor:
        return torch.cat([part.project(basis) for part in self._parts], dim=1)

    def paired(self, vectors: Tensor) -> Tensor:
        return torch.cat([part.paired(vectors) for part in self._parts], dim=1)

    def magnitude(self, right: Tensor) -> float:
        return math.hypot(*(part.magnitude(block) for part, block in self._pairs(right)))

    def _pairs(self, right: Tensor) -> "zip[tuple[Unfolding, Tensor]]":
        return zip(self._parts, right.split(self._widths, dim=1), strict=True)


class _Implicit(Unfolding):
    """An unfolding that is never formed.

    `magnitude` needs the norm of a product that is too costly to repeat, so `times` records it.
    """

    _noted_right: Tensor | None = None
    _noted_norm: float

    def magnitude(self, right: Tensor) -> float:
        if self._noted_right is None or not torch.equal(self._noted_right, right):
            self.times(right)
        return self._noted_norm

    def _noting(self, right: Tensor, product: Tensor) -> Tensor:
        self._noted_right = right
        self._noted_norm = float(double_norm(product))
        return product


class Mapped(_Implicit):
    """An unfolding whose mode is multiplied by a factor."""

    def __init__(self, inner: Unfolding, factor: Factor) -> None:
        self._inner, self._factor = inner, factor

    def dense(self) -> Tensor:
        return self._factor.along(self._inner.dense(), 1)

    def times(self, right: Tensor) -> Tensor:
        return self._noting(right, self._factor.along(self._inner.times(right), 1))

    def project(self, basis: Tensor) -> Tensor:
        return self._inner.project(self._factor.T.along(basis.conj(), 1).conj())


class _EdgeByEdge(_Implicit):
    """An operator times a core, where each sparse factor touches only its own rows."""

    def __init__(self, stage: Stage, blocks: Tensor) -> None:
        self._stage, self._blocks = stage, blocks

    @cached_property
    def _pieces(self) -> list[tuple[int, Tensor | slice, Tensor]]:
        """For each edge: its target, the rows that it reaches, and their rows × p × r values."""
        _, p, n, r = self._blocks.shape
        fibres = self._blocks.transpose(1, 2).reshape(-1, n, p * r).contiguous()
        pieces = []
        for source, target, factor in self._stage.all_edges:
            values = fibres[source]
            rows: Tensor | slice = slice(None)
            if factor:
                rows, values = factor._on_rows(values)
            pieces.append((target, rows, values.reshape(-1, p, r)))
        return pieces

    def dense(self) -> Tensor:
        _, p, n, r = self._blocks.shape
        parts: list[Tensor | None] = [None] * self._stage.targets
        for target, rows, values in self._pieces:
            if not isinstance(rows, slice):
                values = values.new_zeros(n, p, r).index_copy_(0, rows, values)
            parts[target] = values if (known := parts[target]) is None else known + values
        filled = [self._blocks.new_zeros(n, p, r) if part is None else part for part in parts]
        return torch.cat(filled, dim=2).transpose(0, 1)

    def times(self, right: Tensor) -> Tensor:
        _, p, n, r = self._blocks.shape
        result = right.new_zeros(n, p, len(right))
        for target, rows, values in self._pieces:
            block = right[:, target * r : (target + 1) * r].T
            if isinstance(rows, slice):
                result.view(n * p, -1).addmm_(values.flatten(0, 1), block)
            else:
                result.index_add_(0, rows, values @ block)
        return self._noting(right, result.transpose(0, 1))

    def project(self, basis: Tensor) -> Tensor:
        by_row = basis.transpose(0, 1).contiguous()
        result = basis.new_zeros(basis.shape[2], self._stage.targets, self._blocks.shape[3])
        for target, rows, values in self._pieces:
            result[:, target] += by_row[rows].flatten(0, 1).mH @ values.flatten(0, 1)
        return result.flatten(1)


def unfold_core(left: Tensor, core: Tensor) -> Tensor:
    """Multiply a core from the left.

    Args:
        left, core: a p × r matrix, and an r × n × r' core.

    Returns:
        The p × n × r' product.
    """
    if len(core) == len(left) == 1:
        return left * core
    if not core.is_contiguous() and (stored := core.permute(2, 1, 0)).is_contiguous():
        # The core belongs to a flipped train. Multiply it in its stored layout, without a copy.
        product = left @ stored.flatten(0, 1).T
        return product.reshape(len(left), *stored.shape[:2]).transpose(1, 2)
    return (left @ core.flatten(1)).reshape(len(left), *core.shape[1:])


def unfold_operator(stage: Stage, left: Tensor, core: Tensor) -> Unfolding:
    """Multiply a core by one mode of an operator, without forming the product.

    Args:
        stage: the operator's `Stage` at that mode.
        left, core: a p × (channels · r) matrix, and an r × n × r' core.

    Returns:
        An `Unfolding`, whose last axis runs over the next channels and r'.
    """
    r, n, _ = core.shape
    if (matrix := stage.matrix) is not None:
        columns = unfold_core(left.reshape(-1, r), core).reshape(len(left), stage.sources * n, -1)
        return Unfolding((placed(matrix, columns) @ columns).reshape(len(left), n, -1))
    by_channel = left.reshape(-1, stage.sources, r).transpose(0, 1).flatten(0, 1)
    blocks = unfold_core(by_channel, core).reshape(stage.sources, len(left), n, -1)
    if stage.large_and_sparse:
        return _EdgeByEdge(stage, blocks)
    return Unfolding(_channels_last(stage.mix(blocks)))


def _channels_last(blocks: Tensor) -> Tensor:
    return blocks.permute(1, 2, 0, 3).flatten(2)
