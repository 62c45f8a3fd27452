"""A train or a tree tensor as one kind of network, which is orthogonal towards one node."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from torchlr import LowRankTensor
from torchlr.toolkit import from_cores, to_cores, trees
from torchlr.toolkit.linalg import Array, to_numpy


class Network:
    """Nodes 0 to d − 1 hold a mode each. In a train, node k + 1 is the parent of node k.

    An edge has the number of its lower node. A node's array is flat. Its axes are its mode, which
    has size 1 if it holds none, the edges to its children, and that to its parent. Each array with
    a mode of size n is stored divided by √n, so that norms are root mean squares.
    """

    def __init__(self, x: LowRankTensor, tree: trees.Tree | None) -> None:
        self.tree, self.order = tree, x.ndim
        if tree is None:
            self.children: Sequence[tuple[int, ...]] = [(), *((k,) for k in range(x.ndim - 1))]
            matrices = [core.transpose(0, 1).flatten(0, 1) for core in to_cores(x)]
        else:
            self.children, matrices = tree.children, trees.to_nodes(x)
        self.root = len(matrices) - 1
        self.parents = {child: node for node, below in enumerate(self.children) for child in below}
        self.lengths = [*x.shape, *[1] * (len(matrices) - x.ndim)]
        self.ranks = [matrix.shape[1] for matrix in matrices]
        pairs = zip(matrices, self.lengths, strict=True)
        self.arrays = [to_numpy(matrix).ravel() / math.sqrt(n) for matrix, n in pairs]

    def tensor(self) -> LowRankTensor:
        parts = zip(self.arrays, self.lengths, self.ranks, strict=True)
        cubes = [torch.from_numpy(a.reshape(n, -1, r) * math.sqrt(n)) for a, n, r in parts]
        if self.tree is None:
            return from_cores([cube.transpose(0, 1).contiguous() for cube in cubes])
        return trees.from_nodes(self.tree, [cube.flatten(0, 1) for cube in cubes])

    def walk(self) -> Iterator[tuple[int, bool]]:
        """Each edge with True on the way down from the root, and with False on the way back."""
        if self.tree is not None:
            yield from (step for step in self.tree.walk() if step[0] != self.root)
        else:
            yield from ((edge, True) for edge in reversed(range(self.root)))
            yield from ((edge, False) for edge in range(self.root))

    def edges(self, node: int) -> tuple[int, ...]:
        return self.children[node] + (node,) * (node != self.root)

    def size(self, node: int) -> int:
        return self.lengths[node] * math.prod(self.ranks[edge] for edge in self.edges(node))

    def unfolding(self, node: int, edge: int) -> Array:
        """The matrix whose columns are one edge of the node, and whose rows are its other axes."""
        cube = self.arrays[node].reshape(self._before(node, edge), self.ranks[edge], -1)
        return cube.transpose(0, 2, 1).reshape(-1, self.ranks[edge])

    def fold(self, node: int, edge: int, unfolding: Array) -> None:
        """Set the node's array to that of an unfolding."""
        cube = unfolding.reshape(self._before(node, edge), -1, unfolding.shape[1])
        self.arrays[node] = cube.transpose(0, 2, 1).ravel()

    def shift(self, node: int, edge: int, basis: Array) -> None:
        """Project a node on an orthonormal basis, and hand its coefficients across the edge."""
        other = self.parents[edge] if node == edge else edge
        coefficients = basis.conj().T @ self.unfolding(node, edge)
        self.fold(other, edge, self.unfolding(other, edge) @ coefficients.T)
        self.fold(node, edge, basis)
        self.ranks[edge] = basis.shape[1]

    def orthogonalize(self, node: int, edge: int) -> None:
        self.shift(node, edge, np.linalg.qr(self.unfolding(node, edge))[0])

    def _before(self, node: int, edge: int) -> int:
        edges = self.edges(node)
        return self.lengths[node] * math.prod(self.ranks[e] for e in edges[: edges.index(edge)])
