"""The same tensor on another tree, without a dense step."""

import itertools
from collections import deque
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlr.formats.trees import evaluation, rounding
from torchlr.linalg.differentiation import varies
from torchlr.linalg.scaling import spread
from torchlr.linalg.trees import nodes, topology
from torchlr.linalg.trees.networks import Formed
from torchlr.linalg.trees.topology import Tree
from torchlr.linalg.truncation import Truncation, choose_rank, roundoff, split


def from_cores(cores: Sequence[Tensor]) -> Formed:
    """A train as a linear tree, exactly."""
    leaves, transfers = [cores[0][0]], []
    for core in cores[1:]:
        r, n, q = core.shape
        identity = torch.eye(min(n, r * q), dtype=core.dtype, device=core.device)
        if n <= r * q:
            leaves.append(identity)
            transfers.append(core.flatten(0, 1))
        else:
            nodes.check_node([r * q, r * q], core)
            leaves.append(core.transpose(0, 1).flatten(1))
            transfers.append(identity.reshape(-1, r, q).transpose(0, 1).flatten(0, 1))
    return Formed(topology.linear(len(cores)), leaves + transfers)


def to_cores(x: Formed, truncation: Truncation) -> list[Tensor]:
    """The cores of a train: exact if the tree is linear."""
    order = x.tree.order
    x = restructure(x, topology.linear(order), truncation)
    transfers = [x.arrays[node].reshape(x.sizes(node)) for node in range(order, x.tree.root + 1)]
    return [x.arrays[0][None], *map(torch.matmul, x.arrays[1:order], transfers)]


def renumber(x: Formed, modes: Sequence[int]) -> Formed:
    """The tensor whose mode k is x's mode `modes[k]`. The tree's leaves are renumbered too."""
    leaves = [x.arrays[mode] for mode in modes]
    return Formed(x.tree.renumbered(modes), [*leaves, *x.arrays[x.tree.order :]])


def squeeze(x: Formed, modes: Sequence[int]) -> Formed:
    """Remove modes of size 1, and the nodes that this leaves with fewer than two children."""
    numbers = {old: k for k, old in enumerate(x.tree.other_modes(modes))}
    tree, sources = topology.grow(x.tree.root, x.tree.children.__getitem__, numbers.get)
    kept = {*numbers, *sources}
    # The matrices of removed nodes, which their parents have yet to absorb.
    pending = {mode: x.arrays[mode] for mode in modes}
    arrays = []
    for node, below in enumerate(x.tree.children):
        array, sizes = x.arrays[node], x.sizes(node)
        for axis, child in reversed(list(enumerate(below))):
            if child in pending:
                array = nodes.along(array, sizes, axis, pending[child])
                sizes[axis] = len(pending[child])
        if node in kept:
            arrays.append(array.reshape(-1, sizes[-1]))
        else:
            pending[node] = array.reshape(-1, sizes[-1])
    if x.tree.root in pending:
        arrays[-1] = arrays[-1] @ pending[x.tree.root]
    return Formed(tree, arrays)


def restructure(x: Formed, tree: Tree, truncation: Truncation) -> Formed:
    """The tensor on any other tree, within `truncation.rtol`. Ranks are not capped."""
    if x.tree == tree:
        return x
    order = tree.order
    half = Truncation(truncation.rtol / 2)
    gradients = any(map(varies, x.arrays))
    orthogonal, exponent, _ = rounding.round_network(x, half, differentiable=gradients)
    leaves, ranks = orthogonal.arrays[:order], orthogonal.ranks[:order]
    if order > 2 and not (x.tree.is_star or tree.is_star):
        binary = topology.binarized(tree)[0]
        rewired = _Graph(_in_pairs(orthogonal), half.rtol).rewired(binary)
        arrays = _joined(Formed(binary, rewired), tree)
    else:
        # One of the trees is a star, so the Tucker core is formed. Its size is the product of the
        # leaves' ranks.
        like = leaves[0]
        nodes.check_node([*ranks, 1], like)
        identities = [torch.eye(r, dtype=like.dtype, device=like.device) for r in ranks]
        core = evaluation.expand(orthogonal, dict(enumerate(identities)))
        inner = rounding.decompose(core, ranks, tree, half).arrays
        arrays = [*map(torch.matmul, leaves, inner), *inner[order:]]
    return Formed(tree, spread(arrays, exponent))


def real_part(x: Formed) -> Formed:
    """Each node's basis becomes its real and its imaginary columns, so the ranks double."""
    arrays = []
    lefts: dict[int, Tensor] = {}  # Each old basis, in the new one.
    for node in range(x.tree.root + 1):
        matrix = x.up(node, lefts).dense()[0]
        identity = torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
        if len(matrix) <= 2 * len(identity) and node != x.tree.root:
            arrays.append(torch.eye(len(matrix), dtype=matrix.real.dtype, device=matrix.device))
            lefts[node] = matrix
        else:
            arrays.append(torch.cat([matrix.real, matrix.imag], dim=1))
            lefts[node] = torch.cat([identity, 1j * identity])
    return Formed(x.tree, [*arrays[:-1], arrays[-1][:, :1]])


def _in_pairs(x: Formed) -> Formed:
    """An orthogonal tree on its `binarized` one, on which it is orthogonal too."""
    binary, places = topology.binarized(x.tree)
    arrays = dict(zip(places, x.arrays, strict=True))
    for node, below in enumerate(x.tree.inner, start=x.tree.order):
        chain = [places[node]]  # The new nodes, from the top down.
        for _ in below[2:]:
            chain.append(binary.children[chain[-1]][0])
        rest, rank = x.arrays[node], x.ranks[below[0]]
        for place, child in zip(chain[:0:-1], below[1:], strict=False):
            arrays[place], rest = split(rest.reshape(rank * x.ranks[child], -1), None)
            rank = len(rest)
        arrays[chain[0]] = rest.reshape(-1, x.ranks[node])
    return Formed(binary, [arrays[node] for node in range(binary.root + 1)])


def _joined(x: Formed, tree: Tree) -> list[Tensor]:
    """The arrays on `tree` of a tensor on its `binarized` one."""
    places = topology.binarized(tree)[1]
    arrays, kept = list(x.arrays), set(places)
    for node, (first, second) in enumerate(x.tree.inner, start=tree.order):
        if first not in kept:
            nodes.check_node([len(arrays[first]), x.ranks[second], x.ranks[node]], x.end)
            product = arrays[first] @ arrays[node].reshape(x.ranks[first], -1)
            arrays[node] = product.reshape(-1, x.ranks[node])
    return [arrays[place] for place in places]


class _Graph:
    """An orthogonal binary tree without a root, in which subtrees can change their place.

    `links` lists the neighbour on each axis of a node's array. A leaf has its mode first.
    """

    def __init__(self, x: Formed, rtol: float) -> None:
        tree = x.tree
        self._order = tree.order
        self._rtol = rtol
        self._moves = 0
        self._arrays = list(x.arrays[: tree.order])
        self._arrays += [x.arrays[k].reshape(x.sizes(k)) for k in range(tree.order, tree.root + 1)]
        self._links = [
            [*(below or [-1]), tree.parents.get(k, -1)] for k, below in enumerate(tree.children)
        ]
        # Remove the root, so that its children become neighbours. The one that absorbs its matrix
        # is the centre of orthogonality.
        other, center = sorted(tree.children[-1])
        self._links[other][-1], self._links[center][-1] = center, other
        root = self._arrays[-1][:, :, 0]
        oriented = root if center == tree.children[-1][0] else root.T
        self._arrays[center] = self._arrays[center] @ oriented
        self._center = center
        self._norm = float(root.detach().norm())

    def rewired(self, tree: Tree) -> list[Tensor]:
        """Rearrange the graph into `tree`, one pair of siblings at a time. Return its arrays."""
        order = tree.order
        tops = list(range(order))  # For each node of `tree` that is done, its place in the graph.
        counts = [1] * order  # The number of modes below it.
        for left, right in tree.inner[:-1]:
            # The smaller subtree travels, so that a train sees only swaps of neighbours.
            mover, goal = (left, right) if counts[left] < counts[right] else (right, left)
            path = self._path(tops[mover], tops[goal])
            for k in range(1, len(path) - 2):
                self._pass(path[0], *path[k : k + 3])
            tops.append(path[-2])
            counts.append(counts[left] + counts[right])
        arrays = self._arrays[:order]
        for top, below in zip(tops[order:], tree.inner, strict=False):
            axes = [self._links[top].index(tops[child]) for child in below]
            arrays.append(self._arrays[top].permute(*axes, 3 - sum(axes)).flatten(0, 1))
        last = arrays[tree.inner[-1][0]]
        identity = torch.eye(last.shape[1], dtype=last.dtype, device=last.device)
        return [*arrays, identity.reshape(-1, 1)]

    def _pass(self, mover: int, here: int, there: int, beyond: int) -> None:
        """Swap the subtree `mover` at `here` with the subtree at `there` other than `beyond`."""
        self._move_center(here)
        (stays,) = set(self._links[here]) - {mover, there}
        (returns,) = set(self._links[there]) - {here, beyond}
        a = self._axes(here, stays, mover, there)
        b = self._axes(there, here, returns, beyond)
        nodes.check_node([a.shape[0] * b.shape[1], a.shape[1] * b.shape[2]], a)
        matrix = torch.einsum("smx,xrb->srmb", a, b).flatten(2).flatten(0, 1)
        # These shares of the tolerance add up to 1, however many moves there are.
        count = self._order + self._moves
        share = max(self._rtol * self._order / (count * (count + 1)), roundoff(a.dtype))
        basis, rest = split(matrix, lambda values: choose_rank(values, share * self._norm, None))
        self._arrays[here] = basis.reshape(len(a), b.shape[1], -1)
        self._arrays[there] = rest.reshape(-1, a.shape[1], b.shape[2])
        self._links[here] = [stays, returns, there]
        self._links[there] = [here, mover, beyond]
        for node, old, new in ((mover, here, there), (returns, there, here)):
            self._links[node][self._links[node].index(old)] = new
        self._center = there
        self._moves += 1

    def _move_center(self, goal: int) -> None:
        path = self._path(self._center, goal)
        for here, there in itertools.pairwise(path):
            links = [*(node for node in self._links[here] if node != there), there]
            array = self._axes(here, *links)
            basis, rest = split(array.flatten(0, 1), None)
            self._arrays[here] = basis.reshape(*array.shape[:2], -1)
            self._links[here] = links
            axis = self._links[there].index(here)
            self._arrays[there] = (self._arrays[there].movedim(axis, 2) @ rest.T).movedim(2, axis)
        self._center = goal

    def _axes(self, node: int, *neighbours: int) -> Tensor:
        return self._arrays[node].permute([self._links[node].index(other) for other in neighbours])

    def _path(self, start: int, goal: int) -> list[int]:
        toward = {goal: goal}
        queue = deque([goal])
        while start not in toward:
            node = queue.popleft()
            found = [other for other in self._links[node] if other >= 0 and other not in toward]
            toward.update(dict.fromkeys(found, node))
            queue.extend(found)
        path = [start]
        while path[-1] != goal:
            path.append(toward[path[-1]])
        return path
