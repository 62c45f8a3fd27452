"""Tree tensors, formed or not: sums, Hadamard products, and operators applied to a tensor."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchlr.linalg.arrays import double
from torchlr.linalg.channels import Junctions, Stage
from torchlr.linalg.factors import Factor
from torchlr.linalg.trees import nodes
from torchlr.linalg.trees.topology import Tree
from torchlr.linalg.unfoldings import Mapped, Stacked, Unfolding, unfold_operator


class Network(ABC):
    """A tree tensor that is known through the products of its nodes with thin matrices.

    `ranks` has the number of columns that each node would have if it were formed, and
    `operand_ranks` the most among the tensors that the network is made of. The tensor is the
    root's columns times the row `end`.
    """

    tree: Tree
    shape: tuple[int, ...]
    ranks: list[int]
    operand_ranks: list[int]
    end: Tensor

    @abstractmethod
    def leaf(self, mode: int) -> Unfolding:
        """The matrix of a leaf, as a 1 × n × R array."""

    @abstractmethod
    def contract(self, node: int, free: int, matrices: Sequence[Tensor], *, paired: bool) -> Tensor:
        """An inner node with a matrix on each axis but `free`: see `nodes.contract`."""

    def up(self, node: int, lefts: Mapping[int, Tensor]) -> Unfolding:
        """The node with its children's columns replaced by `lefts`, as a 1 × rows × R array."""
        matrices = [lefts[child] for child in self.tree.children[node]]
        if not matrices:
            return self.leaf(node)
        nodes.check_node([*map(len, matrices), self.ranks[node]], self.end)
        return Unfolding(self.contract(node, len(matrices), matrices, paired=False)[None])

    def down(
        self, node: int, above: Tensor, lefts: Mapping[int, Tensor], *, paired: bool = False
    ) -> Tensor:
        """Contract all that is outside a node, from `above`, which is that contraction for its
        parent, and from its siblings' `lefts`."""
        parent = self.tree.parents[node]
        siblings = self.tree.children[parent]
        matrices = [*(lefts[other] for other in siblings if other != node), above]
        if not paired:
            nodes.check_node([*map(len, matrices), self.ranks[node]], self.end)
        return self.contract(parent, siblings.index(node), matrices, paired=paired)

    def close(self, lefts: Mapping[int, Tensor]) -> tuple[Unfolding, Tensor]:
        """The root's single column as two factors for `times`, in whose product summands cancel."""
        root = self.tree.root
        if root < self.tree.order:
            return self.leaf(root), self.end
        last = self.tree.children[root][-1]
        return Unfolding(self.down(last, self.end, lefts)[None]), lefts[last]


class Formed(Network):
    """A tree tensor that holds the matrix of each node."""

    def __init__(self, tree: Tree, arrays: Sequence[Tensor]) -> None:
        self.tree, self.arrays = tree, tuple(arrays)
        self.shape = tuple(len(leaf) for leaf in arrays[: tree.order])
        self.ranks = self.operand_ranks = [array.shape[1] for array in arrays]
        self.end = arrays[0].new_ones(1, 1)

    def sizes(self, node: int) -> list[int]:
        return [self.ranks[other] for other in (*self.tree.children[node], node)]

    def unfold(self, node: int, axis: int) -> Tensor:
        return nodes.unfold(self.arrays[node], self.sizes(node), axis)

    def leaf(self, mode: int) -> Unfolding:
        return Unfolding(self.arrays[mode][None])

    def contract(self, node: int, free: int, matrices: Sequence[Tensor], *, paired: bool) -> Tensor:
        return nodes.contract(self.unfold(node, free), matrices, paired=paired)


class _Derived(Network):
    """A network that starts with the tree, the shape and the ranks of another."""

    def __init__(self, base: Network) -> None:
        self.tree = base.tree
        self.shape = base.shape
        self.end = base.end
        self.ranks, self.operand_ranks = base.ranks, base.operand_ranks


class Terms(Network):
    """A sum of rank-one terms."""

    def __init__(self, tree: Tree, factors: Sequence[Tensor]) -> None:
        self.tree, self._factors = tree, factors
        self.shape = tuple(map(len, factors))
        self.end = torch.ones_like(factors[0][:1])
        self.ranks = self.operand_ranks = [self.end.shape[1]] * (tree.root + 1)

    def leaf(self, mode: int) -> Unfolding:
        return Unfolding(self._factors[mode][None])

    def contract(self, node: int, free: int, matrices: Sequence[Tensor], *, paired: bool) -> Tensor:
        result = matrices[0]
        for matrix in matrices[1:]:
            result = result * matrix if paired else (result[:, None] * matrix).flatten(0, 1)
        return result


class Applied(_Derived):
    """An operator times a tensor. Columns are a channel, and then a column of the tensor."""

    def __init__(self, junctions: Junctions, x: Formed) -> None:
        super().__init__(x)
        self._junctions, self._x = junctions, x
        self.ranks = [c * rank for c, rank in zip(junctions.channels, x.ranks, strict=True)]

    def leaf(self, mode: int) -> Unfolding:
        return unfold_operator(self._junctions.leaves[mode], self.end, self._x.arrays[mode][None])

    def contract(self, node: int, free: int, matrices: Sequence[Tensor], *, paired: bool) -> Tensor:
        sizes, unfolding = self._x.sizes(node), self._x.unfold(node, free)
        rank = sizes.pop(free)
        blocks = [matrix.split(size, dim=1) for matrix, size in zip(matrices, sizes, strict=True)]
        links = self._junctions.inner[node - self.tree.order]
        # In sorted order, a link shares its first products with the one before.
        free_last = sorted((*link[:free], *link[free + 1 :], link[free]) for link in links)
        partial = [unfolding.reshape(1, -1)]  # Entry k has absorbed the first k matrices.
        previous = [-1] * len(sizes)
        sums: dict[int, Tensor] = {}
        for *channels, target in free_last:
            shared = next((k for k, c in enumerate(channels) if c != previous[k]), len(sizes))
            del partial[shared + 1 :]
            for k in range(shared, len(sizes)):
                partial.append(nodes.absorb(partial[-1], blocks[k][channels[k]], paired=paired))
            sums[target] = sums[target] + partial[-1] if target in sums else partial[-1]
            previous = channels
        ordered = [sums[target] for target in range(len(sums))]
        return nodes.finish(torch.cat(ordered, dim=1), rank * len(sums), paired=paired)


class Product(_Derived):
    """The Hadamard product. Columns are a column of x, and then one of y."""

    def __init__(self, x: Formed, y: Formed) -> None:
        super().__init__(x)
        self._x, self._y = x, y
        pairs = list(zip(x.ranks, y.ranks, strict=True))
        self.ranks = [a * b for a, b in pairs]
        self.operand_ranks = [max(pair) for pair in pairs]

    def leaf(self, mode: int) -> Unfolding:
        nodes.check_node([self.shape[mode], self.ranks[mode]], self.end)
        product = self._x.arrays[mode][:, :, None] * self._y.arrays[mode][:, None]
        return Unfolding(product.flatten(1)[None])

    def contract(self, node: int, free: int, matrices: Sequence[Tensor], *, paired: bool) -> Tensor:
        # The first half of the matrices goes into x and the second into y. One product then joins
        # them, and no array has more than half of the new axes.
        x, y = self._x.unfold(node, free), self._y.unfold(node, free)
        sizes = [size for axis, size in enumerate(self._x.sizes(node)) if axis != free]
        cubes = [m.reshape(len(m), size, -1) for m, size in zip(matrices, sizes, strict=True)]
        half = (len(cubes) + 1) // 2
        # Both results get the same axes: y's for the first half of the matrices, x's for the second
        # half, and then their own free axis.
        left = _exchange(x, 1, cubes[:half], paired)
        before = math.prod(cube.shape[2] for cube in cubes[:half])
        right = _exchange(y, before, [cube.mT for cube in cubes[half:]], paired)
        left = left.reshape(len(left), -1, x.shape[1])
        right = right.reshape(len(right), -1, y.shape[1])
        if paired:
            return (left.mT @ right).flatten(1)
        return torch.einsum("pia,qib->pqab", left, right).flatten(2).flatten(0, 1)


class AppliedEntries(Product):
    """An operator whose entries are a tensor on the same tree, times a tensor."""

    def __init__(self, entries: Formed, leaves: Sequence[Stage], x: Formed) -> None:
        super().__init__(entries, x)
        self.shape = x.shape
        self.end = x.end
        self.operand_ranks = x.ranks
        self._leaves = leaves

    def leaf(self, mode: int) -> Unfolding:
        return unfold_operator(self._leaves[mode], self.end, self._y.arrays[mode][None])


def _exchange(array: Tensor, before: int, cubes: Sequence[Tensor], paired: bool) -> Tensor:
    """Multiply consecutive axes by k × a × b cubes, each of which turns a size a into b.

    The axes before the first of them have `before` entries in all.
    """
    array = array.reshape(1, -1)
    for cube in cubes:
        k, a, b = cube.shape
        nodes.check_node([k if paired else k * len(array), array.shape[1] // a, b], array)
        array = array.reshape(len(array), before, a, -1)
        if paired and len(array) > 1:
            array = torch.einsum("kpaq,kab->kpbq", array, cube).flatten(1)
        else:
            array = torch.einsum("jpaq,kab->jkpbq", array, cube).flatten(2).flatten(0, 1)
        before *= b
    return array


class Sum(_Derived):
    """A sum of networks with the coefficients `end`, and with factors on some modes."""

    def __init__(self, parts: Sequence[Network], end: Tensor, outer: Mapping[int, Factor]) -> None:
        super().__init__(parts[0])
        self._parts, self.end, self._outer = parts, end, outer
        self.ranks = [sum(ranks) for ranks in zip(*(p.ranks for p in parts), strict=True)]
        self.operand_ranks = [max(r) for r in zip(*(p.operand_ranks for p in parts), strict=True)]

    def leaf(self, mode: int) -> Unfolding:
        stacked = Stacked([part.leaf(mode) for part in self._parts], self._widths(mode))
        return Mapped(stacked, self._outer[mode]) if mode in self._outer else stacked

    def contract(self, node: int, free: int, matrices: Sequence[Tensor], *, paired: bool) -> Tensor:
        around = [other for k, other in enumerate((*self.tree.children[node], node)) if k != free]
        blocks = [m.split(self._widths(o), dim=1) for m, o in zip(matrices, around, strict=True)]
        parts = zip(self._parts, zip(*blocks, strict=True), strict=True)
        return torch.cat([part.contract(node, free, own, paired=paired).T for part, own in parts]).T

    def _widths(self, node: int) -> list[int]:
        return [part.ranks[node] for part in self._parts]


def form(network: Network) -> Formed:
    """The exact tensor. A node with fewer rows than columns passes its entries to its parent."""
    tree, like = network.tree, network.end
    ranks: list[int] = []
    for node, below in enumerate(tree.children):
        sizes = [ranks[child] for child in below] or [network.shape[node]]
        ranks.append(1 if node == tree.root else min(math.prod(sizes), network.ranks[node]))
        nodes.check_node([*sizes, ranks[-1]], like)
    arrays = []
    lefts: dict[int, Tensor] = {}
    for node in range(tree.root):
        matrix = network.up(node, lefts).dense()[0]
        identity = torch.eye(ranks[node], dtype=like.dtype, device=like.device)
        if len(matrix) < matrix.shape[1]:
            arrays.append(identity)
            lefts[node] = matrix
        else:
            arrays.append(matrix)
            lefts[node] = identity
    closing, last = network.close(lefts)
    return Formed(tree, [*arrays, closing.times(last).reshape(-1, 1)])


def checked(name: str, tree: Tree, arrays: Sequence[Tensor]) -> Formed:
    """The tensor of matrices from a file or a plugin, if their sizes fit the tree."""
    if len(arrays) != tree.root + 1:
        raise ValueError(f"{name} has {len(arrays)} matrices for a tree of {tree.root + 1} nodes")
    for node, (array, below) in enumerate(zip(arrays, tree.children, strict=True)):
        rows = math.prod([arrays[child].shape[1] for child in below] or [len(array)])
        if array.shape != (rows, 1 if node == tree.root else array.shape[-1]):
            raise ValueError(
                f"{name}[{node}] has shape {tuple(array.shape)}, but must be a matrix of {rows} "
                "rows" + " and one column" * (node == tree.root)
            )
    return Formed(tree, arrays)


def random_nodes(
    tree: Tree, shape: Sequence[int], rank: int, generator: torch.Generator, like: Tensor
) -> Formed:
    total = math.prod(shape)
    inside = [*shape, *[0] * len(tree.inner)]  # The number of entries below each node.
    arrays: list[Tensor] = []
    for node, below in enumerate(tree.children):
        inside[node] = math.prod([inside[child] for child in below] or [shape[node]])
        rows = [arrays[child].shape[1] for child in below] or [shape[node]]
        columns = min(rank, inside[node], total // inside[node])
        nodes.check_node([*rows, columns], like)
        array = torch.randn(
            math.prod(rows), columns, generator=generator, dtype=double(like.dtype), device="cpu"
        )
        arrays.append((array / math.sqrt(len(array)) if below else array).to(like))
    return Formed(tree, arrays)
