"""The parameters to the right of a core, at sampled points."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.toolkit import LinearSystem, to_cores
from torchlr.toolkit.linalg import Indices, advance, flip


class Right(NamedTuple):
    """Row s holds the scalar that each operator channel and each rank of b ends in at sample s."""

    operator: Tensor
    load: Tensor
    complete: bool = False
    """Whether the samples are all points of the grid to the right."""


class RightSamples:
    """One growing list of grid points. A core uses the first few, cut to the modes right of it."""

    def __init__(self, system: LinearSystem) -> None:
        self._system = system
        self.load = [core.cpu() for core in to_cores(system.b)]
        self._indices = np.zeros((0, len(self.load) - 1), dtype=np.int64)
        self._interfaces: list[Right] = []
        self._stream = system.sampler.stream() if len(self.load) > 1 else None

    def indices(self, mode: int, count: int) -> tuple[Indices, bool]:
        """`count` points of the modes after `mode`, or all of them, and which of the two it is."""
        sizes = self._system.A.shape[mode + 1 :]
        if self._stream is None or math.prod(sizes) <= count:
            return np.indices(sizes).reshape(len(sizes), math.prod(sizes)).T.copy(), True
        if count > len(self._indices):
            added, _ = self._stream.draw(count - len(self._indices))
            self._indices, self._interfaces = np.vstack([self._indices, added]), []
        return self._indices[:count, mode:], False

    def right_of(self, mode: int, count: int) -> Right:
        indices, complete = self.indices(mode, count)
        if complete:
            right = self._sweep(indices)[-1]
            return Right(right.operator, right.load, complete=True)
        self._interfaces = self._interfaces or self._sweep(self._indices[:, 1:])
        right = self._interfaces[len(self.load) - 1 - mode]
        return Right(right.operator[:count], right.load[:count])

    def _sweep(self, indices: Indices) -> list[Right]:
        """Entry k is the product of the last k modes."""
        ones, rows = torch.ones(len(indices), 1, dtype=torch.float64), torch.arange(len(indices))
        rights = [Right(ones, ones)]
        columns = torch.from_numpy(indices).T.flip(0)
        for index, stage, core in zip(
            columns, self._system.A.stages[::-1], flip(self.load), strict=False
        ):
            blocks = rights[-1].operator.T[:, :, None, None].expand(-1, -1, stage.size, 1)
            operator = stage.flipped.mix(blocks)[:, rows, index, 0].T
            rights.append(Right(operator, advance(rights[-1].load, core, index)))
        return rights
