"""The parameters to the right of a core, at sampled points."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr import LowRankTensor
from torchlr.toolkit import LinearSystem, SobolPoints, to_cores
from torchlr.toolkit.linalg import Indices, advance, flip


class Right(NamedTuple):
    """The operator and b, contracted over the modes to the right of a core.

    Row s holds the value of each operator channel, and of each rank index of b, at sample s.
    """

    operator: Tensor
    load: Tensor
    complete: bool = False
    """Whether the samples are all points of the grid to the right."""


class RightSamples:
    """One growing list of grid points. A core uses the first few, cut to the modes right of it.

    Under a measure they are drawn from about that, and so count without the roots of their weights.
    With an earlier iterate as `guide`, they favour the nodes that carry its mean square, and are
    scaled to make up for that.

    Attributes:
        b: the system's right-hand side without those roots.
        roots: for each parameter, the unit vector along which a constant lies.
    """

    def __init__(self, system: LinearSystem, guide: LowRankTensor | None = None) -> None:
        self._system = system
        self._indices = np.zeros((0, system.b.ndim - 1), dtype=np.int64)
        self._interfaces: list[Right] = []
        measure, sizes = system.measure, system.A.shape[1:]
        self.roots = [torch.full((n,), n**-0.5, dtype=torch.float64, device="cpu") for n in sizes]
        self.roots = measure.roots if measure else self.roots
        self.b = self.plain(system.b)
        self._draw: Callable[[int], Indices] | None = None
        self._factors = [torch.ones_like(roots) for roots in self.roots]
        if measure is not None:
            points = SobolPoints(len(sizes), system.truncation.seed, "right")
            law = measure.flattened()
            if guide is not None:
                law = measure.tilted(self.plain(guide))
                self._factors = [p / q for p, q in zip(measure.roots, law.roots, strict=True)]
            self._draw = lambda count: law.quantiles(points.draw(count))
        elif sizes:
            stream = system.sampler.stream()
            self._draw = lambda count: stream.draw(count)[0]

    @cached_property
    def load(self) -> list[Tensor]:
        """The cores of the system's right-hand side."""
        return [core.cpu() for core in to_cores(self._system.b)]

    @cached_property
    def _plain_load(self) -> list[Tensor]:
        return [core.cpu() for core in to_cores(self.b)]

    def plain(self, x: LowRankTensor) -> LowRankTensor:
        """Remove from x the scaling by the square roots of the measure's weights, if any."""
        return x if self._system.measure is None else self._system.measure.unweighted(x)

    def scales(self, indices: Indices, *, complete: bool) -> Tensor:
        """The root of the weight of each row, up to a common factor."""
        factors = [roots / roots.max() for roots in self.roots] if complete else self._factors
        found = torch.ones(len(indices), dtype=torch.float64, device="cpu")
        for factor, column in zip(factors[::-1], indices.T[::-1], strict=False):
            found = found * factor[column]
        return found

    def indices(self, mode: int, count: int) -> tuple[Indices, bool]:
        """`count` points of the modes after `mode`, or all their points, and whether it is all."""
        sizes = self._system.A.shape[mode + 1 :]
        if self._draw is None or math.prod(sizes) <= count:
            return np.indices(sizes).reshape(len(sizes), math.prod(sizes)).T.copy(), True
        if count > len(self._indices):
            added = self._draw(count - len(self._indices))
            self._indices, self._interfaces = np.vstack([self._indices, added]), []
        return self._indices[:count, mode:], False

    def right_of(self, mode: int, count: int) -> Right:
        indices, complete = self.indices(mode, count)
        if complete:
            right = self._sweep(indices, self.load)[-1]
            return Right(right.operator, right.load, complete=True)
        self._interfaces = self._interfaces or self._sweep(self._indices, self._plain_load)
        right = self._interfaces[len(self.load) - 1 - mode]
        return Right(
            right.operator[:count],
            right.load[:count] * self.scales(indices, complete=False)[:, None],
        )

    def _sweep(self, indices: Indices, load: list[Tensor]) -> list[Right]:
        """Entry k is the product of the last k modes."""
        ones = load[0].new_ones(len(indices), 1)
        rows = torch.arange(len(indices), device="cpu")
        rights = [Right(ones, ones)]
        columns = torch.from_numpy(indices).T.flip(0)
        for index, stage, core in zip(
            columns, self._system.A.stages[::-1], flip(load), strict=False
        ):
            blocks = rights[-1].operator.T[:, :, None, None].expand(-1, -1, stage.size, 1)
            operator = stage.flipped.mix(blocks)[:, rows, index, 0].T
            rights.append(Right(operator, advance(rights[-1].load, core, index)))
        return rights
