"""The data of a completion: what a solver fits, and what is kept from it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import connected_components

from torchlr.linalg.arrays import Array, Indices, to_numpy
from torchlr.linalg.streams import Stream
from torchlr.linalg.trees.topology import Tree
from torchlr.linalg.truncation import Truncation
from torchlr.sampling.check import Check
from torchlr.tensors.interface import LowRankTensor


@dataclass(frozen=True, eq=False)
class KnownEntries:
    """What a `CompletionSolver` is given.

    Attributes:
        shape: that of the tensor to find.
        indices, values: numpy arrays of N × d distinct indices, and of the N entries to fit. These
            are real or complex, in double precision, and scaled to a mean square of about 1.
        tree: the `toolkit.trees.Tree` to compute on, or None for a train.
        truncation: the error that the caller allows, the cap on the ranks, and the seed.
        error: maps a tensor to its root mean square error on entries that are not among these.
    """

    shape: tuple[int, ...]
    indices: Indices
    values: Array
    tree: Tree | None
    truncation: Truncation
    error: Callable[[LowRankTensor], float]


class Entries(NamedTuple):
    """N × d indices, the N values there, and a typical size of those."""

    indices: Indices
    values: Array
    unit: float

    @classmethod
    def merged(cls, indices: Indices, values: Array) -> "Entries":
        """Each index once, with the mean of its values, in an order that ignores the given one."""
        distinct, places, counts = np.unique(
            indices, axis=0, return_inverse=True, return_counts=True
        )
        means = np.zeros(len(distinct), values.dtype)
        np.add.at(means, places.ravel(), values / counts[places.ravel()])
        if not (largest := float(np.abs(means).max(initial=0))):
            return cls(distinct, means, 1.0)
        return cls(distinct, means, largest * math.sqrt(np.mean(np.abs(means / largest) ** 2)))

    def split(self, least: int, seed: int) -> tuple["Entries", "Entries", "Entries"]:
        """Those to fit, those that choose an iterate, and those that check it.

        The last two get a tenth each. With many entries they get fewer, but at least `least`.
        """
        total = len(self.values)
        held = max(1, min(total // 10, max(least, 5 * math.isqrt(total))))
        order = Stream(seed, "held out").generator().permutation(total)
        checking, choosing, fitted = (
            Entries(self.indices[rows], self.values[rows], self.unit)
            for rows in map(np.sort, np.split(order, [held, 2 * held]))
        )
        return fitted, choosing, checking

    def squared_errors(self, x: LowRankTensor) -> Array:
        found = to_numpy(x._entries(torch.from_numpy(self.indices).to(x.device)))
        squares: Array = np.abs((found - self.values) / self.unit) ** 2
        return squares

    def check(self, x: LowRankTensor) -> Check:
        return Check.of(self.squared_errors(x), np.abs(self.values / self.unit) ** 2)

    def thinnest_slice(self, shape: Sequence[int], needed: Sequence[int]) -> tuple[int, int, int]:
        """The mode, the index and the entries of the slice that is shortest of what it needs."""
        counts = [np.bincount(i, minlength=n) for i, n in zip(self.indices.T, shape, strict=True)]
        mode = min(range(len(shape)), key=lambda k: counts[k].min() / needed[k])
        return mode, int(counts[mode].argmin()), int(counts[mode].min())

    def blocks(self, shape: Sequence[int]) -> int:
        """The number of groups into which the entries fall, of which no two share a slice."""
        slices = self.indices + np.cumsum([0, *shape[:-1]])
        ends: Any = (slices[:, :-1].ravel(), slices[:, 1:].ravel())
        links = scipy.sparse.coo_array((np.ones(len(ends[0])), ends), shape=(sum(shape),) * 2)
        return int(connected_components(links, directed=False, return_labels=False))
