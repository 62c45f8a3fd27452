"""A tensor as sites and bonds, with the routes of the sweeps over them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from torch import Tensor

from torchlr import LowRankTensor, Operator
from torchlr.solvers.sweeps.parts import AtCore, AtNode, Part, TensorPart
from torchlr.solvers.sweeps.sites import Core, Node, Site
from torchlr.toolkit import from_cores, to_cores
from torchlr.toolkit.trees import OperatorOnTree, Tree, from_nodes, to_nodes, tree_of

Route = list[tuple[Site, int]]
"""Sites, each with the bond by which it is left. The last one faces a bond that leads nowhere."""


class Network(ABC):
    """The sites of x, which a sweep changes in place.

    Attributes:
        ends: the interface of a tensor at each bond that leads nowhere.
        routes: sweeps take them in turn, each from where the last one ended.
        inward: crosses every bond once, towards the start of the first route.
    """

    sites: list[Site]
    ends: dict[int, Tensor]
    routes: list[Route]
    inward: Route

    @staticmethod
    def of(x: LowRankTensor) -> "Network":
        return _Chain(x) if (tree := tree_of(x)) is None else _OnTree(x, tree)

    def parts(self, term: Operator | LowRankTensor) -> tuple[dict[Site, Part], dict[int, Tensor]]:
        """Those of an operator, or of a tensor like x. And its interfaces at the ends."""
        parts: Sequence[Part]
        if isinstance(term, Operator):
            parts, ends = self._of_operator(term)
        else:
            parts, ends = list(map(TensorPart, self._sites_of(term))), self.ends
        return dict(zip(self.sites, parts, strict=True)), ends

    @abstractmethod
    def tensor(self, arrays: Sequence[Tensor]) -> LowRankTensor:
        """The tensor with these arrays at the sites."""

    @abstractmethod
    def _sites_of(self, x: LowRankTensor) -> list[Site]: ...

    @abstractmethod
    def _of_operator(self, A: Operator) -> tuple[Sequence[Part], dict[int, Tensor]]: ...


class _Chain(Network):
    """Bond k lies before core k, and sweeps alternate in direction."""

    def __init__(self, x: LowRankTensor) -> None:
        self.sites = sites = self._sites_of(x)
        forward = [(site, site.bonds[1]) for site in sites]
        self.routes = [[(site, site.bonds[0]) for site in sites[::-1]], forward]
        self.inward = forward[:-1]
        self.ends = dict.fromkeys((0, len(sites)), sites[0].array.new_ones(1, 1))

    def tensor(self, arrays: Sequence[Tensor]) -> LowRankTensor:
        return from_cores(list(arrays))

    def _sites_of(self, x: LowRankTensor) -> list[Site]:
        return [Core(k, (k, k + 1), core) for k, core in enumerate(to_cores(x))]

    def _of_operator(self, A: Operator) -> tuple[Sequence[Part], dict[int, Tensor]]:
        return [AtCore(stage, (k, k + 1)) for k, stage in enumerate(A.stages)], self.ends


class _OnTree(Network):
    """A bond has the number of the node below it. A sweep goes once around, from leaf 0."""

    def __init__(self, x: LowRankTensor, tree: Tree) -> None:
        self._like, self._tree = x, tree
        self.sites = sites = self._sites_of(x)
        outer = [tree.root, *(~k for k in range(tree.order))]
        self.ends = dict.fromkeys(outer, sites[0].array.new_ones(1, 1))
        tour: Route = []
        for node, entering in tree.walk():
            if node != tree.root:
                tour.append((sites[tree.parents[node] if entering else node], node))
        start = tour.index((sites[0], 0))
        tour = tour[start:] + tour[:start]
        last_crossings = {bond: k for k, (_, bond) in enumerate(tour)}
        self.inward = [tour[k] for k in sorted(last_crossings.values())]
        self.routes = [[*tour, (sites[0], ~0)]]

    def tensor(self, arrays: Sequence[Tensor]) -> LowRankTensor:
        return from_nodes(self._tree, [array.flatten(0, -2) for array in arrays], like=self._like)

    def _sites_of(self, x: LowRankTensor) -> list[Site]:
        tree, arrays = self._tree, to_nodes(x)
        sites: list[Site] = [Core(k, (~k, k), arrays[k][None]) for k in range(tree.order)]
        for node, below in enumerate(tree.inner, start=tree.order):
            bonds = (*below, node)
            sites.append(Node(bonds, arrays[node].reshape([arrays[k].shape[1] for k in bonds])))
        return sites

    def _of_operator(self, A: Operator) -> tuple[Sequence[Part], dict[int, Tensor]]:
        operator = OperatorOnTree(A, self._like)
        parts = [
            AtNode(operator, site.bonds)
            if site.mode is None
            else AtCore(operator.leaf(site.mode), site.bonds)
            for site in self.sites
        ]
        return parts, self.ends | {self._tree.root: operator.end}
