"""One sweep from the leaves to the root."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlr import LowRankTensor
from torchlr.solvers.approximation.pca_cross.bases import Basis, joined, keys
from torchlr.solvers.approximation.pca_cross.samples import NodeSamples, components
from torchlr.toolkit import GridFunction, from_cores, max_rank, to_cores
from torchlr.toolkit.linalg import (
    Indices,
    choose_rank,
    flip,
    left_singular,
    normalize,
    orthogonalize,
)
from torchlr.toolkit.trees import Tree, balanced, from_nodes

# In a train, a mode may be compressed to a smaller basis, its leaf, only if it has this many nodes,
# or twice as many for a single output.
_MANY_NODES = 8
# A leaf must shrink its mode by this factor. A smaller saving would not pay for its fibres and for
# the risk of a failed check.
_LEAST_SAVING = 1.5
# A train uses leaves only in this many sweeps. A cross that keeps failing goes on without them.
_TRUSTING_SWEEPS = 3
# In a binary tree a smaller saving pays: two leaves may meet in one node, and their fibres are
# evaluated in any case.
_SAVING_IN_TREES = 1.25
# With a single output, finding a leaf may cost this share of the fibres of its core.
_LEAF_SHARE = 1 / 2
# A node of many children, such as a Tucker core, is evaluated in full if it has up to this many
# entries and the budget allows.
_SMALL_CORE = 20_000


class Sweeper:
    """Builds the tensor node by node. The outputs attach to the root, outside every node."""

    def __init__(self, function: GridFunction, seed: int, x0: LowRankTensor | None) -> None:
        self._function, self._samples = function, NodeSamples(function, seed)
        self._nodes = [Basis.of_nodes(*pair) for pair in enumerate(function.measure.roots)]
        self._expected_count = 0 if function.vector else (1 if x0 is None else max_rank(x0)) + 2
        self._paid: dict[tuple[int, ...], set[bytes]] = {}
        self._whole_leaves: set[int] = set()
        self._sweeps, self._worst = 0, self._samples.pivots
        if x0 is not None and function.tree is None:
            self._follow(x0)

    def add_pivots(self, given: Indices, worst: Indices) -> None:
        """Take the `given` pivots, and add the points with the largest errors to those so far.

        These are about half as many as a node's samples, so that a sweep's cost keeps its order.
        """
        samples = self._samples
        count = 1 + max(samples.counts.values(), default=self._expected_count) // 2
        self._worst = np.vstack([self._worst, worst[:count]])
        samples.pivots = np.vstack([given, self._worst])

    def sweep(self, rtol: float, cap: int) -> LowRankTensor:
        """Build the tensor once. The nodes share the tolerance, and their errors add in squares."""
        function, tree = self._function, self._function.tree
        share = rtol / math.sqrt(len(function.shape) if tree is None else tree.root + 1)
        weighted = self._train(share, cap) if tree is None else self._tree(tree, share, cap)
        self._sweeps += 1
        return function.measure.unweighted(weighted)

    def _train(self, rtol: float, cap: int) -> LowRankTensor:
        cores, right = [], Basis.of_nothing()
        for mode in reversed(range(len(self._nodes))):
            leaf = self._leaf_of_train(mode, right, rtol, cap)
            children = [
                self._nodes[mode] if leaf is None else self._joined([self._nodes[mode]], leaf),
                right,
            ]
            array, rows = self._node(children, rtol, cap)
            core = array.T.reshape(array.shape[1], -1, len(right.indices))
            cores.append(core if leaf is None else leaf @ core)
            exponent = sum(child.exponent for child in children)
            right = self._joined(children, array) if mode else right
        return from_cores([(rows @ array.conj())[None], *reversed(cores)], -exponent)

    def _tree(self, tree: Tree, rtol: float, cap: int) -> LowRankTensor:
        arrays: list[Tensor] = []
        bases: list[Basis] = []
        while True:
            if (node := len(arrays)) < tree.order and tree.root:
                array, basis = self._leaf(node, rtol, cap, _SAVING_IN_TREES if tree.binary else 1.0)
                arrays.append(array)
                bases.append(basis)
                continue
            children = [bases[child] for child in tree.children[node]] or [self._nodes[node]]
            if len(children) > 2 and self._is_too_large(children):
                tree = balanced(tree.order).renumbered(np.argsort(tree.leaves).tolist())
                del arrays[tree.order :], bases[tree.order :]
                continue
            array, rows = self._node(children, rtol, cap)
            arrays.append(array)
            if node == tree.root:
                break
            bases.append(self._joined(children, array))
        first, exponent = rows @ array.conj(), -sum(child.exponent for child in children)
        arrays = [array.to(first.dtype) for array in arrays]
        if tree.binary or not tree.is_star:
            root = torch.eye(array.shape[1], dtype=array.dtype, device="cpu").reshape(-1, 1)
            return from_nodes(Tree(1, ()).joined(tree), [first, *arrays, root], exponent)
        star = Tree(tree.order + 1, (tuple(range(tree.order + 1)),))
        return from_nodes(star, [first, *arrays[:-1], array.T.reshape(-1, 1)], exponent)

    def _leaf(self, mode: int, rtol: float, cap: int, saving: float) -> tuple[Tensor, Basis]:
        """The matrix and the basis of a leaf.

        If compression does not shrink the mode by the factor `saving`, the leaf keeps all its
        nodes, and so adds no error.
        """
        nodes, size = self._nodes[mode], self._function.shape[mode]
        if mode not in self._whole_leaves and size > 2 * saving:
            array, _ = self._node([nodes], rtol, cap)
            if saving * array.shape[1] <= size:
                return array, self._joined([nodes], array)
        self._whole_leaves.add(mode)
        return torch.eye(size, dtype=torch.float64, device="cpu"), nodes

    def _is_too_large(self, children: Sequence[Basis]) -> bool:
        """Whether a node would take far more runs than a binary tree over its children."""
        ranks = [len(child.indices) for child in children]
        affordable = min(
            max(_SMALL_CORE, 4 * len(ranks) * max(ranks) ** 3), self._function.remaining
        )
        return math.prod(ranks) > affordable

    def _node(self, children: Sequence[Basis], rtol: float, cap: int) -> tuple[Tensor, Tensor]:
        """A node's matrix of principal components, and the sampled rows that they come from."""
        rows = self._samples.spanning(children, rtol, cap)
        assert rows is not None
        return components(rows, rtol, cap)[0], rows

    def _joined(self, children: Sequence[Basis], array: Tensor) -> Basis:
        modes = tuple(mode for child in children for mode in child.modes)
        key = (len(children), *modes)
        found = joined(children, array, self._paid.get(key, ()))
        self._paid[key] = set(keys(found.indices))
        return found

    def _follow(self, x0: LowRankTensor) -> None:
        """Take the first pivots of a train from the initial guess."""
        cores = flip(orthogonalize(flip(to_cores(self._function.measure.weighted(x0)))))[1:]
        right = Basis.of_nothing()
        for mode in reversed(range(1, len(cores))):
            right = self._joined([self._nodes[mode], right], cores[mode].flatten(1).T)

    def _leaf_of_train(self, mode: int, right: Basis, rtol: float, cap: int) -> Tensor | None:
        """A smaller basis for this mode, if a few fibres show that one exists, and else None."""
        function, size = self._function, self._function.shape[mode]
        if not function.smooth or self._sweeps >= _TRUSTING_SWEEPS or size < _MANY_NODES:
            return None
        if function.vector:
            return self._leaf_from_outputs(mode, right, rtol)
        if size < 2 * _MANY_NODES or not right.modes:
            return None
        rank, pivots = len(right.indices), len(self._samples.pivots)
        fibres = rank * min(rank + 2 + pivots, math.prod(function.shape[:mode]))
        most = min(_LEAF_SHARE * fibres, size + pivots)
        rows = self._samples.spanning([self._nodes[mode]], rtol / 2, cap, most)
        leaf = None if rows is None else components(rows, rtol / 2, size)[0]
        return leaf if leaf is not None and _LEAST_SAVING * leaf.shape[1] <= size else None

    def _leaf_from_outputs(self, mode: int, right: Basis, rtol: float) -> Tensor | None:
        """Find a leaf from only two fibres, whose many outputs serve as the samples."""
        nodes = self._nodes[mode]
        probes = zip(
            self._samples.points(2)[:, None, :mode], right.indices[[0, -1], None], strict=True
        )
        blocks = [self._function.block(left, nodes.indices[:, 0], index) for left, index in probes]
        fibres = torch.cat(blocks).transpose(0, 2).flatten(1) * nodes.weights[:, None]
        vectors, values = left_singular(normalize(fibres)[0])
        count = choose_rank(values, rtol * float(values.norm()), None) + 1
        if _LEAST_SAVING * count <= min(fibres.shape) and values[count - 1] > 1e-13 * values[0]:
            return vectors[:, :count]
        return None
