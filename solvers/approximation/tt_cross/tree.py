"""Sweeps over a binary tree, which alternate between the pivots outside and inside each node."""

import math

import numpy as np
import torch
from torch import Tensor

from torchlr import LowRankTensor
from torchlr.solvers.approximation.maxvol import maxvol
from torchlr.solvers.approximation.tt_cross.train import further, scaled_roots
from torchlr.toolkit import GridFunction, Stream, Truncation, max_rank
from torchlr.toolkit.linalg import Indices, choose_rank, left_singular, normalize
from torchlr.toolkit.trees import Tree, from_nodes


class TreeSweeper:
    """Every set has rows of all d indices. Those of the modes that it is not about are zero, so
    that a point is a sum of rows. The outputs lie outside the root."""

    def __init__(
        self, function: GridFunction, enrichment: int, seed: int, x0: LowRankTensor | None
    ) -> None:
        assert function.tree is not None
        self._function, self._tree, self._enrichment = function, function.tree, enrichment
        self._random = Stream(seed, "enrichment").generator()
        self.roots = scaled_roots(function)
        self._below = list(np.eye(self._tree.order, dtype=np.int64))  # A mask for each node.
        for children in self._tree.inner:
            self._below.append(np.sum([self._below[child] for child in children], axis=0))
        first = self._draw(1 if x0 is None else max_rank(x0))
        self._outside = [first * (1 - mask) for mask in self._below]
        self._inside: dict[int, Indices] = {}

    def sweep(self, truncation: Truncation, points: Indices) -> LowRankTensor:
        """Down the tree, except at first, and up again. Its fibres pass through `points`."""
        tree, arrays = self._tree, list[Tensor]()
        if self._inside:
            for node in reversed(range(tree.order, tree.root + 1)):
                self._hand_down(node)
        rtol = truncation.rtol / math.sqrt(tree.root)  # The errors of the nodes add in squares.
        for node in range(tree.root + 1):
            rows, outside = self._combinations(node), self._outside[node]
            added = np.vstack([points, self._draw(further(self._enrichment, len(outside)))])
            block = self._block(
                rows, np.unique(np.vstack([outside, added * (1 - self._below[node])]), axis=0)
            )
            vectors, values = left_singular(normalize(block.flatten(1))[0])
            rank = choose_rank(values, rtol * float(values.norm()), truncation.max_rank)
            chosen = maxvol(basis := vectors[:, :rank])
            self._inside[node] = rows[chosen]
            arrays.append(torch.linalg.solve(basis[chosen], basis, left=False))
        joint = torch.eye(rank, dtype=block.dtype, device="cpu").reshape(-1, 1)
        return from_nodes(
            Tree(1, ()).joined(tree), [block[chosen, 0].T, *(a.to(block) for a in arrays), joint]
        )

    def cost(self) -> int:
        """An estimate of the most points that the next sweep evaluates."""
        widths = [2 * len(rows) + further(self._enrichment, len(rows)) for rows in self._outside]
        return sum(len(self._combinations(node)) * width for node, width in enumerate(widths))

    def _hand_down(self, node: int) -> None:
        """Choose each child's outer set from its sibling's inner one, times this node's outer."""
        children, outside = self._tree.children[node], np.unique(self._outside[node], axis=0)
        sets = [self._inside[child] for child in children]
        block = self._block(self._combinations(node), outside).unflatten(0, list(map(len, sets)))
        for k, child in enumerate(children):
            columns = normalize(block.movedim(k, -1).flatten(0, -2))[0]
            chosen = (
                np.array(maxvol(columns))
                if len(columns) > columns.shape[1]
                else np.arange(len(columns))
            )
            self._outside[child] = np.unique(
                _sums(sets[1 - k], outside)[chosen // block.shape[-1]], axis=0
            )

    def _combinations(self, node: int) -> Indices:
        if not (children := self._tree.children[node]):
            return np.arange(self._function.shape[node])[:, None] * self._below[node]
        return _sums(*(self._inside[child] for child in children))

    def _block(self, inside: Indices, outside: Indices) -> Tensor:
        """The weighted values, by the inner index, the outer one and the output."""
        points = _sums(inside, outside)
        values = self._function.at(points)
        for root, column in zip(self.roots[1:], points.T, strict=True):
            values = values * root[column, None]
        return values.reshape(len(inside), len(outside), -1)

    def _draw(self, count: int) -> Indices:
        return self._function.measure.draw(self._random.random((count, self._tree.order)))


def _sums(first: Indices, second: Indices) -> Indices:
    return np.asarray(first[:, None] + second).reshape(-1, first.shape[1])
