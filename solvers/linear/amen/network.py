"""A tensor as sites and bonds, with the routes of the sweeps over them."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchlr import LowRankTensor, Operator
from torchlr.solvers.linear.amen.sites import Core, Interface, Node, Site
from torchlr.toolkit import from_cores, to_cores
from torchlr.toolkit.trees import OperatorOnTree, Tree, from_nodes, to_nodes, tree_of

Route = list[tuple[Site, int]]
"""Sites, each with the bond by which it is left. The last one faces a bond that leads nowhere."""


class Network(NamedTuple):
    """The sites of x, which a sweep changes in place.

    Attributes:
        ends: the interface at each bond that leads nowhere.
        routes: sweeps take them in turn, each from where the last one ended.
        inward: crosses every bond once, towards the start of the first route.
        tensor: gives x as it stands.
    """

    sites: list[Site]
    ends: dict[int, Interface]
    routes: list[Route]
    inward: Route
    tensor: Callable[[], LowRankTensor]


def network_of(A: Operator, b: LowRankTensor, x: LowRankTensor) -> Network:
    tree = tree_of(b)
    return _chain(A, b, x) if tree is None else _tree(A, b, x, tree)


def _chain(A: Operator, b: LowRankTensor, x: LowRankTensor) -> Network:
    """The network of a train. Bond k lies before core k, and sweeps alternate in direction."""
    parts = enumerate(zip(A.stages, to_cores(x), to_cores(b), strict=True))
    sites: list[Site] = [Core(k, stage, (k, k + 1), *arrays) for k, (stage, *arrays) in parts]
    forward, backward = [(s, s.bonds[1]) for s in sites], [(s, s.bonds[0]) for s in sites[::-1]]
    end = _end(sites[0].array)
    return Network(
        sites,
        {0: end, len(sites): end},
        [backward, forward],
        forward[:-1],
        lambda: from_cores([site.array for site in sites]),
    )


def _tree(A: Operator, b: LowRankTensor, x: LowRankTensor, tree: Tree) -> Network:
    """The network of a tree, where a bond has the number of the node below it.

    A sweep goes once around the tree, from leaf 0.
    """
    operator, arrays, loads = OperatorOnTree(A, b), to_nodes(x), to_nodes(b)

    def shaped(matrices: list[Tensor], node: int) -> Tensor:
        return matrices[node].reshape([matrices[k].shape[1] for k in (*tree.children[node], node)])

    sites: list[Site] = [
        Core(k, operator.leaf(k), (~k, k), arrays[k][None], loads[k][None])
        for k in range(tree.order)
    ]
    for node, below in enumerate(tree.inner, start=tree.order):
        sites.append(
            Node(node, operator, (*below, node), shaped(arrays, node), shaped(loads, node))
        )
    ends = {~k: _end(arrays[0]) for k in range(tree.order)}
    ends[tree.root] = _end(arrays[0])._replace(operator=operator.end)

    tour: Route = []
    for node, entering in tree.walk():
        if node != tree.root:
            tour.append((sites[tree.parents[node] if entering else node], node))
    start = tour.index((sites[0], 0))
    tour = tour[start:] + tour[:start]
    last_crossings = {bond: k for k, (_, bond) in enumerate(tour)}
    inward = [tour[k] for k in sorted(last_crossings.values())]

    def tensor() -> LowRankTensor:
        return from_nodes(tree, [site.array.flatten(0, -2) for site in sites], like=b)

    return Network(sites, ends, [[*tour, (sites[0], ~0)]], inward, tensor)


def _end(like: Tensor) -> Interface:
    return Interface(like.new_ones(1, 1), like.new_ones(1, 1))
