"""Outer products of tree tensors, and their contraction over some modes."""

from collections.abc import Sequence

from torch import Tensor

from torchlr.formats.trees.restructuring import renumber, restructure
from torchlr.linalg.scaling import normalize, spread
from torchlr.linalg.trees import nodes
from torchlr.linalg.trees.networks import Formed
from torchlr.linalg.trees.topology import Tree, star
from torchlr.linalg.truncation import Truncation


def join(x: Formed, y: Formed, root: Tensor) -> Formed:
    """Two trees under a new root."""
    p, q = x.tree.order, y.tree.order
    arrays = [*x.arrays[:p], *y.arrays[:q], *x.arrays[p:], *y.arrays[q:], root.reshape(-1, 1)]
    return Formed(x.tree.joined(y.tree), arrays)


def contract_trees(x: Formed, y: Formed, modes: Sequence[int], others: Sequence[int]) -> Formed:
    """The exact contraction of binary trees, of which at least one keeps a mode.

    In both, the contracted modes are first gathered in a subtree of one shape.
    """
    if not modes:
        return join(x, y, x.end)
    shared = x.tree.restricted(modes) if len(modes) < x.tree.order else y.tree.restricted(others)
    x_free, x_shared, x_root = _gather(x, modes, shared)
    y_free, y_shared, y_root = _gather(y, others, shared)
    lefts: dict[int, Tensor] = {}
    exponent = 0
    for node, array in enumerate(x_shared.arrays):
        lefts[node], shift = normalize(y_shared.up(node, lefts).project(array[None].conj()))
        exponent += shift
    root = x_root @ lefts[shared.root] @ y_root.T
    if x_free and y_free:
        result = join(x_free, y_free, root)
    else:
        free = x_free or y_free
        assert free is not None
        result = Formed(free.tree, [*free.arrays[:-1], free.arrays[-1] @ root.reshape(-1, 1)])
    return Formed(result.tree, spread(result.arrays, exponent))


def _gather(x: Formed, modes: Sequence[int], shared: Tree) -> tuple[Formed | None, Formed, Tensor]:
    """The subtree of the free modes, that of `modes`, and the matrix between their columns."""
    free = x.tree.other_modes(modes)
    if not free:
        return None, restructure(renumber(x, modes), shared, Truncation()), x.end
    tree = x.tree.restricted(free)
    arrays = restructure(renumber(x, [*free, *modes]), tree.joined(shared), Truncation()).arrays
    # The leaves of both subtrees come first, then the other nodes of each, and then the root.
    order = x.tree.order
    middle = order + len(tree.inner)
    first = Formed(tree, [*arrays[: len(free)], *arrays[order:middle]])
    second = Formed(shared, [*arrays[len(free) : order], *arrays[middle:-1]])
    return first, second, arrays[-1].reshape(first.ranks[-1], -1)


def contract_stars(x: Formed, y: Formed, modes: Sequence[int], others: Sequence[int]) -> Formed:
    """The exact contraction of two Tucker tensors, by contracting their cores."""
    x_free, y_free = x.tree.other_modes(modes), y.tree.other_modes(others)
    leaves = [*(x.arrays[mode] for mode in x_free), *(y.arrays[mode] for mode in y_free)]
    nodes.check_node([*(leaf.shape[1] for leaf in leaves), 1], x.end)
    a = nodes.permute(x.arrays[-1], x.ranks[:-1], [*modes, *x_free]).reshape(1, -1)
    b = nodes.permute(y.arrays[-1], y.ranks[:-1], [*others, *y_free])
    inner = 1
    for mode, other in zip(modes, others, strict=True):
        a = nodes.absorb(a, y.arrays[other].T @ x.arrays[mode], paired=False)
        inner *= y.ranks[other]
    core = a.reshape(-1, inner) @ b.reshape(inner, -1)
    return Formed(star(len(leaves)), [*leaves, core.reshape(-1, 1)])
