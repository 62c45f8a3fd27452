"""Numbers read from a tree tensor: entries, fibres, inner products and variances."""

import itertools
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchlr.linalg.arrays import abs_square
from torchlr.linalg.cores import advance
from torchlr.linalg.scaling import normalize, rescale
from torchlr.linalg.trees import nodes
from torchlr.linalg.trees.networks import Formed, Network
from torchlr.linalg.truncation import compress_rows


def dot(x: Formed, network: Network) -> Tensor:
    """The inner product of a formed tensor with any other on its tree."""
    lefts: dict[int, Tensor] = {}
    exponent = 0
    for node, array in enumerate(x.arrays):
        array, array_shift = normalize(array)
        lefts[node], shift = normalize(network.up(node, lefts).project(array[None]), strict=True)
        exponent += array_shift + shift
    return rescale((lefts[x.tree.root] @ network.end.T).reshape(()), exponent)


def entries(x: Formed, indices: Tensor) -> Tensor:
    chunks = indices.split(max(1, nodes.CHUNK_ENTRIES // 2 // max(x.ranks)))
    return torch.cat([_Rows(x, chunk, ()).of(x.tree.root)[:, 0] for chunk in chunks])


def fibres(x: Formed, indices: Tensor) -> Tensor:
    path = x.tree.path(0)
    rows = _Rows(x, torch.nn.functional.pad(indices, (1, 0)), path)
    outside = x.end.expand(len(indices), 1)
    for parent, child in itertools.pairwise(path):
        outside = rows.contract(parent, x.tree.children[parent].index(child), outside)
    return outside @ x.arrays[0].T


class _Rows:
    """The row of each node's basis at each of N multi-indices, except for the nodes `skipped`."""

    def __init__(self, x: Formed, indices: Tensor, skipped: Sequence[int]) -> None:
        self._x, self._indices = x, indices
        self._rows: dict[int, Tensor] = {}
        for node in range(x.tree.order, x.tree.root + 1):
            if node not in skipped:
                self._rows[node] = self.contract(node, len(x.tree.children[node]), None)

    def of(self, node: int) -> Tensor:
        if node < self._x.tree.order:
            return self._x.arrays[node][self._indices[:, node]]
        return self._rows.pop(node)

    def contract(self, node: int, free: int, above: Tensor | None) -> Tensor:
        """For each multi-index, contract all axes of a node but `free`, which leaves a vector.

        `above` holds the vectors for the axis towards the parent, unless that is the free one.
        """
        x = self._x
        sizes, unfolding = x.sizes(node), x.unfold(node, free)
        children = [child for k, child in enumerate(x.tree.children[node]) if k != free]
        last = children[-1] if children else x.tree.root
        if len(sizes) == 3 and last < x.tree.order and x.shape[last] <= len(self._indices):
            # With the leaf multiplied in, the samples that share its index share one product.
            if above is None:
                vectors = self.of(children[0])
                core = unfolding.reshape(sizes)
            else:
                vectors = above
                core = unfolding.reshape(-1, sizes[2], sizes[free]).transpose(0, 1)
            if x.shape[last] * len(core) * core.shape[2] <= nodes.CHUNK_ENTRIES:
                return advance(vectors, x.arrays[last] @ core, self._indices[:, last])
            matrices = [vectors, self.of(last)] if above is None else [self.of(last), above]
        else:
            matrices = [self.of(child) for child in children]
            if above is not None:
                matrices.append(above)
        if not len(self._indices):
            return unfolding[:0]
        size = max(1, nodes.CHUNK_ENTRIES * matrices[0].shape[1] // unfolding.numel())
        chunks = zip(*(matrix.split(size) for matrix in matrices), strict=True)
        return torch.cat([nodes.contract(unfolding, chunk, paired=True) for chunk in chunks])


def expand(x: Formed, lefts: Mapping[int, Tensor]) -> Tensor:
    """The flat dense array, in the order of the modes, with `lefts` in place of the leaves."""
    tree = x.tree
    found = dict(lefts)
    for node in range(tree.order, tree.root + 1):
        found[node] = x.up(node, found).dense()[0]
    modes = tree.leaves
    axes = sorted(range(tree.order), key=modes.__getitem__)
    return nodes.permute(found[tree.root], [len(lefts[mode]) for mode in modes], axes)


def variance(x: Formed, weights: Sequence[Tensor]) -> Tensor:
    """The variance over the last modes.

    Each part of the tree without physical modes becomes a matrix whose first row is its mean, and
    whose other rows are its deviations in an orthonormal basis. Unlike E[y²] − E[y]², this never
    subtracts large numbers.
    """
    tree = x.tree
    physical = tree.order - len(weights)
    lefts = dict(enumerate(x.arrays[:physical]))
    for mode, weight in enumerate(weights, start=physical):
        mean = (weight.to(x.end) @ x.arrays[mode])[None]
        lefts[mode] = _moments(torch.cat([mean, (x.arrays[mode] - mean) * weight.sqrt()[:, None]]))
    # The number of physical modes below each node.
    counts = [int(mode < physical) for mode in range(tree.order)]
    for node, below in enumerate(tree.inner, start=tree.order):
        counts.append(sum(counts[child] for child in below))
        if not counts[node]:
            lefts[node] = _moments(x.up(node, lefts).dense()[0])
    if not physical:
        return abs_square(lefts[tree.root][1:]).sum()

    path = [node for node in tree.path(0) if counts[node] == physical]
    outside = x.end
    for node in path[1:]:
        outside = _moments(x.down(node, outside, lefts))
    top = path[-1]
    if top == 0:
        return abs_square(x.arrays[0] @ outside[1:].T).sum(1)
    return _variance_below(x, top, outside, lefts, counts)


def _variance_below(
    x: Formed, top: int, outside: Tensor, lefts: dict[int, Tensor], counts: Sequence[int]
) -> Tensor:
    """The variance for several physical modes, by expanding the least subtree that holds them."""
    tree = x.tree
    physical = counts[top]
    # The axes of each node's rows: a physical mode, or `physical` for an axis of moments.
    axes = {node: [(min(node, physical), len(left))] for node, left in lefts.items()}
    for node in range(tree.order, top):
        if 0 < counts[node] < physical:
            lefts[node] = x.up(node, lefts).dense()[0]
            axes[node] = [axis for child in tree.children[node] for axis in axes[child]]

    # All moments that meet at the top become one axis before any physical mode is expanded.
    children, sizes = tree.children[top], x.sizes(top)
    kept = [k for k, child in enumerate(children) if counts[child]]
    others = [k for k in range(len(sizes)) if k not in kept]
    moved = nodes.permute(x.arrays[top], sizes, others + kept)
    matrices = [*(lefts[children[k]] for k in others[:-1]), outside]
    unfolding = moved.reshape(-1, math.prod(sizes[k] for k in kept))
    moments = _moments(nodes.contract(unfolding, matrices, paired=False))

    matrices = [lefts[children[k]] for k in kept]
    nodes.check_node([math.prod(map(len, matrices)), len(moments)], outside)
    values = nodes.contract(moments.T, matrices, paired=False)
    labels, lengths = zip(*(axis for k in kept for axis in axes[children[k]]), strict=True)
    order = sorted(range(len(labels)), key=labels.__getitem__)
    values = nodes.permute(values, [*lengths, len(moments)], [*order, len(labels)])
    return abs_square(values.reshape(*x.shape[:physical], -1)[..., 1:]).sum(-1)


def _moments(rows: Tensor) -> Tensor:
    return torch.cat([rows[:1], compress_rows(rows[1:])])
