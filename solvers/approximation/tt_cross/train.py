"""Sweeps along a train, which alternate between left and right pivots."""

import math

import numpy as np
import torch
from torch import Tensor

from torchlr import LowRankTensor
from torchlr.solvers.approximation.maxvol import maxvol
from torchlr.toolkit import (
    GridFunction,
    Stream,
    Truncation,
    from_cores,
    mode_products,
    to_cores,
)
from torchlr.toolkit.linalg import (
    Indices,
    choose_rank,
    flip,
    left_singular,
    normalize,
    orthogonalize,
    unfold_core,
)


def further(enrichment: int, rank: int) -> int:
    """The number of random indices to add to a set.

    It is proportional to the rank, so that the number of sweeps is logarithmic in the rank.
    """
    return max(enrichment, rank // 2)


def scaled_roots(function: GridFunction) -> list[Tensor]:
    """The roots of each mode's weights, after ones for the outputs.

    With a largest weight of 1, products over many modes stay within range.
    """
    ones = torch.ones(function.outputs, dtype=torch.float64, device="cpu")
    return [ones, *(root / root.max() for root in function.measure.roots)]


class TrainSweeper:
    """The index sets of the weighted tensor, whose mode 0 runs over the outputs.

    `_sets[k]` belongs to the bond before mode k. Its rows index the modes before that bond if the
    last sweep went to the right, and the modes after it if not.
    """

    def __init__(
        self, function: GridFunction, enrichment: int, seed: int, x0: LowRankTensor | None
    ) -> None:
        self._function, self._enrichment = function, enrichment
        self._random = Stream(seed, "enrichment").generator()
        self.roots = scaled_roots(function)
        self._shape = [len(root) for root in self.roots]
        first = self._draw(1)
        self._sets = [first[:, :bond] for bond in range(len(self._shape))] + [first[:, :0]]
        self._rightwards = False
        if x0 is not None:
            self._follow(x0)

    def sweep(self, truncation: Truncation, points: Indices) -> LowRankTensor:
        """One sweep, against the direction of the last. Its fibres pass through `points` too."""
        order, rightwards = len(self._shape), self._rightwards
        rtol = truncation.rtol / math.sqrt(order)  # The errors of the cores add in squares.
        *modes, last = range(order) if rightwards else reversed(range(order))
        cores = []
        for mode in modes:
            behind, ahead = (mode, mode + 1) if rightwards else (mode + 1, mode)
            block = self._fibres(mode, self._sets[behind], self._enriched(ahead, points))
            vectors, values = left_singular(normalize(block.flatten(0, 1))[0])
            rank = choose_rank(values, rtol * float(values.norm()), truncation.max_rank)
            basis = vectors[:, :rank]
            rows = maxvol(basis)
            self._sets[ahead] = self._nested(self._sets[behind], rows, mode, rightwards)
            interpolation = torch.linalg.solve(basis[rows], basis, left=False)
            cores.append(interpolation.reshape(*block.shape[:2], rank))
        behind, end = (last, last + 1) if rightwards else (last + 1, last)
        cores.append(self._fibres(last, self._sets[behind], self._sets[end]))
        self._rightwards = not rightwards
        return from_cores(cores if rightwards else flip(cores))

    def cost(self) -> int:
        """An estimate of the most points that the next sweep evaluates."""
        ranks = [len(rows) + further(self._enrichment, len(rows)) for rows in self._sets]
        return sum(
            r * n * q for r, n, q in zip(ranks[1:], self._shape[1:], ranks[2:], strict=False)
        )

    def _enriched(self, bond: int, points: Indices) -> Indices:
        """The index set of a bond ahead of the sweep, with `points` and random indices added."""
        rows = self._sets[bond]
        outputs = self._random.integers(self._shape[0], size=(len(points), 1))
        added = np.vstack(
            [np.hstack([outputs, points]), self._draw(further(self._enrichment, len(rows)))]
        )
        added = added[:, bond:] if self._rightwards else added[:, :bond]
        return np.unique(np.vstack([rows, added]), axis=0)

    def _fibres(self, mode: int, behind: Indices, ahead: Indices) -> Tensor:
        """The weighted values, by the index behind the sweep, the node, and the index ahead."""
        lefts, rights = (behind, ahead) if self._rightwards else (ahead, behind)
        if mode == 0:
            block = self._function.at(rights).T[None]
        else:
            # Left indices that differ only in their output share their runs.
            shared, which = np.unique(lefts[:, 1:], axis=0, return_inverse=True)
            block = self._function.block(shared, np.arange(self._shape[mode]), rights)
            block = block[which.ravel(), lefts[:, 0]]
        scales = (self._weights(lefts, 0), self.roots[mode], self._weights(rights, mode + 1))
        block = torch.einsum("anb,a,n,b->anb", block, *(scale.to(block.dtype) for scale in scales))
        return block if self._rightwards else block.permute(2, 1, 0)

    def _weights(self, indices: Indices, first_mode: int) -> Tensor:
        found = torch.ones(len(indices), dtype=torch.float64, device="cpu")
        for root, column in zip(self.roots[first_mode:], indices.T, strict=False):
            found = found * root[column]
        return found

    def _nested(self, behind: Indices, rows: list[int], mode: int, rightwards: bool) -> Indices:
        """The indices that these rows of a core stand for: one of `behind`, and a node."""
        earlier, nodes = np.divmod(rows, self._shape[mode])
        parts = (behind[earlier], nodes[:, None])
        return np.hstack(parts if rightwards else parts[::-1])

    def _follow(self, x0: LowRankTensor) -> None:
        """Take the left index sets from the initial guess, by maxvol on its orthogonal cores."""
        cores = orthogonalize(to_cores(mode_products(x0, dict(enumerate(self.roots)))))
        left = cores[0].new_ones(1, 1)
        for mode, core in enumerate(cores[:-1]):
            values = unfold_core(left, core).flatten(0, 1)
            rows = maxvol(values)
            self._sets[mode + 1] = self._nested(self._sets[mode], rows, mode, rightwards=True)
            left = normalize(values[rows])[0]

    def _draw(self, count: int) -> Indices:
        uniforms = self._random.random((count, len(self._shape) - 1))
        outputs = self._random.integers(self._shape[0], size=(count, 1))
        return np.hstack([outputs, self._function.measure.draw(uniforms)])
