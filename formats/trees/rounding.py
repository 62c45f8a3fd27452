"""Orthogonalisation and rounding of tree networks, formed or not.

Bases are cut from the leaves to the root, so that each lies within those of its children and the
errors add in squares. Under a rank cap that gives the quasi-optimal error of Grasedyck,
"Hierarchical singular value decomposition of tensors": at most √(2d − 3) times the best for a
binary tree, and √d times for a star.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr.formats.ranges import OVERSAMPLING, RangeFinder
from torchlr.formats.trees.sketching import TreeSketches
from torchlr.linalg.arrays import double_norm
from torchlr.linalg.differentiation import has_tangent
from torchlr.linalg.scaling import normalize, rescale, spread
from torchlr.linalg.trees import nodes
from torchlr.linalg.trees.networks import Formed, Network
from torchlr.linalg.trees.topology import Tree
from torchlr.linalg.truncation import (
    ErrorBudget,
    Truncation,
    compress_rows,
    left_singular,
    moving_basis,
    roundoff,
    split,
)

# The fixed overhead of sketching one node, as an equivalent number of arithmetic operations.
_SKETCH_OVERHEAD = 2_000_000


class Orthogonal(NamedTuple):
    """`2**exponent` times a tree whose nodes, but for the root, have orthonormal columns."""

    formed: Formed
    exponent: int
    noise: float = 0.0
    """The size of the rounding errors in the root."""

    def scaled(self) -> Formed:
        return Formed(self.formed.tree, spread(self.formed.arrays, self.exponent))


def orthogonalize(network: Network, finder: RangeFinder | None = None) -> Orthogonal:
    """Form the network in orthogonal nodes: exactly, or within the ranges that `finder` finds."""
    arrays: list[Tensor] = []
    lefts: dict[int, Tensor] = {}
    exponent = 0
    for node, below in enumerate(network.tree.children[:-1]):
        unfolding = network.up(node, lefts)
        basis = None
        if finder:
            ranks = [len(lefts[child]) for child in below]
            full = min(math.prod(ranks or [network.shape[node]]), network.ranks[node])
            basis = finder.basis(node, unfolding, full, max([network.operand_ranks[node], *ranks]))
        if basis is None:
            basis, left = torch.linalg.qr(unfolding.dense()[0])
        else:
            left = unfolding.project(basis[None])
        arrays.append(basis)
        lefts[node], shift = normalize(left, strict=True)
        exponent += shift
        for child in below:
            del lefts[child]
    return _closed(network, arrays, lefts, exponent)


def truncate(orthogonal: Orthogonal, truncation: Truncation) -> Orthogonal:
    """Truncate each node by an SVD, at the moment that a depth-first walk leaves it."""
    tree = orthogonal.formed.tree
    arrays = list(orthogonal.formed.arrays)
    budget = ErrorBudget(truncation, float(arrays[-1].norm()), _edges(tree), orthogonal.noise)
    weights: dict[int, Tensor] = {}  # The outside of a node, in an orthonormal basis.
    for node, entering in tree.walk():
        if node == tree.root:
            continue
        parent = tree.parents[node]
        sizes = [arrays[other].shape[1] for other in (*tree.children[parent], parent)]
        axis = tree.children[parent].index(node)
        if entering:
            above = arrays[parent] @ weights[parent].T if parent in weights else arrays[parent]
            weights[node] = compress_rows(nodes.unfold(above, [*sizes[:-1], above.shape[1]], axis))
        else:
            vectors, values = left_singular(arrays[node] @ weights.pop(node).T)
            basis = vectors[:, : budget.rank(values)].contiguous()
            product = nodes.along(arrays[parent], sizes, axis, basis.mH @ arrays[node])
            arrays[node] = basis
            arrays[parent] = product.reshape(-1, sizes[-1])
    return Orthogonal(Formed(tree, arrays), orthogonal.exponent)


def refit(network: Network, guide: Formed) -> Orthogonal:
    """One step of subspace iteration from `guide`, an orthogonal tree close to the network.

    Its derivative is the projection onto the tangent space of the guide's ranks, and is finite
    also at tied or zero singular values.
    """
    tree = network.tree
    arrays = list(guide.arrays[:-1])
    lefts: dict[int, Tensor] = {}
    for node, basis in enumerate(arrays):
        lefts[node] = normalize(network.up(node, lefts).project(basis[None]), strict=True)[0]
    outside = {tree.root: network.end}
    exponent = 0
    for node, entering in tree.walk():
        if node == tree.root:
            continue
        if entering:
            whole = network.down(node, outside[tree.parents[node]], lefts)
            test = torch.linalg.qr((whole @ lefts[node].T).detach()).Q
            outside[node] = normalize(test.mH @ whole)[0]
        else:
            unfolding = network.up(node, lefts)
            arrays[node] = moving_basis(normalize(unfolding.times(outside.pop(node))[0])[0])
            lefts[node], shift = normalize(unfolding.project(arrays[node][None]), strict=True)
            exponent += shift
    return _closed(network, arrays, lefts, exponent)


def round_network(network: Network, truncation: Truncation, *, differentiable: bool) -> Orthogonal:
    """The rounded tree. Ranks far above the operands' are never formed."""
    with torch.no_grad():
        finder = None
        if network.tree.order > 1 and _sketch_pays(network):
            sketches = TreeSketches(network, truncation.generator())
            finder = RangeFinder(sketches, truncation, network.tree.root)
        orthogonal = orthogonalize(network, finder)
        if finder:
            truncation = finder.remaining
            if finder.capped:
                orthogonal = refit(network, orthogonal.formed)
        rounded = truncate(orthogonal, truncation)
    arrays = rounded.formed.arrays
    if differentiable and (torch.is_grad_enabled() or any(map(has_tangent, arrays))):
        return refit(network, Formed(rounded.formed.tree, [array.detach() for array in arrays]))
    return rounded


def norm(x: Formed) -> Tensor:
    """The norm by QR. The inner product would lose half the digits of a small difference."""
    lefts: dict[int, Tensor] = {}
    exponent = 0
    for node in range(x.tree.root):
        lefts[node], shift = normalize(compress_rows(x.up(node, lefts).dense()[0]), strict=True)
        exponent += shift
    root, shift = normalize(x.up(x.tree.root, lefts).dense())
    return rescale(root.norm(), exponent + shift)


def decompose(array: Tensor, shape: list[int], tree: Tree, truncation: Truncation) -> Formed:
    """Split the nodes off a flat array one by one, from the leaves to the root."""
    slots = tree.leaves  # The node of each axis.
    rest, exponent = normalize(nodes.permute(array, shape, slots))
    sizes = [shape[mode] for mode in slots]
    size = float(double_norm(rest))
    budget = ErrorBudget(truncation, size, _edges(tree), roundoff(array.dtype) * size)
    arrays = []
    for node, below in enumerate(tree.children[:-1]):
        axis = slots.index(below[0] if below else node)
        axes = slice(axis, axis + max(len(below), 1))
        slots[axes] = [node]
        sizes[axes] = [math.prod(sizes[axes])]
        basis, coefficients = split(nodes.unfold(rest, sizes, axis).T, budget.rank)
        rest = coefficients.reshape(len(coefficients), math.prod(sizes[:axis]), -1).transpose(0, 1)
        arrays.append(basis)
        sizes[axis] = basis.shape[1]
    return Formed(tree, spread([*arrays, rest.reshape(-1, 1).clone()], exponent))


def _edges(tree: Tree) -> int:
    """The number of edges that share the error of a truncation.

    The two edges at a binary root count as one, since they have the same singular values.
    """
    return tree.root - 1 if len(tree.children[-1]) == 2 else tree.root


def _closed(
    network: Network, arrays: list[Tensor], lefts: dict[int, Tensor], exponent: int
) -> Orthogonal:
    """Complete these orthogonal nodes with the root, which is the network projected onto them."""
    closing, last = network.close(lefts)
    root, shift = normalize(closing.times(last).reshape(-1, 1))
    noise = roundoff(root.dtype) * math.ldexp(closing.magnitude(last), -shift)
    return Orthogonal(Formed(network.tree, [*arrays, root]), exponent + shift, noise)


def _sketch_pays(network: Network) -> bool:
    def work(widths: list[int]) -> int:
        """Estimate the operations for a QR of each node, or for sketches of these widths."""
        ranks: list[int] = []
        total = 0
        for node, below in enumerate(network.tree.children):
            rows = math.prod([ranks[child] for child in below] or [network.shape[node]])
            ranks.append(min(rows, widths[node], network.ranks[node]))
            total += rows * network.ranks[node] * max([ranks[-1], *(ranks[c] for c in below)])
        return total

    sketched = work([rank + OVERSAMPLING for rank in network.operand_ranks])
    return work(network.ranks) > 2 * sketched + _SKETCH_OVERHEAD * network.tree.root
