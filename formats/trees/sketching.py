"""Random sketches of what is outside each node of a tree network."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchlr.formats.ranges import Sketches, check_rank, normalize_rows
from torchlr.linalg.arrays import gaussian
from torchlr.linalg.scaling import normalize
from torchlr.linalg.trees.networks import Network

_BATCH = 64
_LARGEST_NODE = 2**16  # The most rows of a node of the random tree that tests the sketches.


class TreeSketches(Sketches):
    least_draw = 32

    def __init__(self, network: Network, generator: torch.Generator) -> None:
        super().__init__()
        self._network, self._generator = network, generator
        tree = network.tree
        rank = check_rank(tree.order)
        if tree.binary or (not tree.is_star and rank**tree.arity <= _LARGEST_NODE):
            self.tests = self._outside(rank, lambda rows: normalize(rows)[0], paired=False)
        else:
            # A random tree would need a huge core for a wide node, so the tests have rank one.
            # Their heavy tails call for many of them, and their rows must not be rescaled.
            batches = math.ceil(min(64, 1.3**tree.order / 3))
            found = [self._outside(_BATCH, lambda rows: rows, paired=True) for _ in range(batches)]
            self.tests = {node: torch.cat([f[node] for f in found]) for node in found[0]}

    def draw(self, edge: int, count: int) -> dict[int, Tensor]:
        return self._outside(count, normalize_rows, paired=True)

    def _outside(
        self, count: int, scale: Callable[[Tensor], Tensor], *, paired: bool
    ) -> dict[int, Tensor]:
        """Sketch the outside of each node, with `count` rank-one tensors if `paired`, and else with
        one random tree of rank `count`."""
        network, tree = self._network, self._network.tree

        def random(*sizes: int) -> Tensor:
            return gaussian(sizes, self._generator, network.end)

        def mixed(rows: Tensor) -> Tensor:
            if not paired and len(rows) > count:
                rows = random(count, len(rows)) @ rows
            return scale(rows)

        lefts: dict[int, Tensor] = {}
        for node, below in enumerate(tree.children[:-1]):
            if below:
                matrices = [lefts[child] for child in below]
                lefts[node] = mixed(network.contract(node, len(below), matrices, paired=paired))
            else:
                vectors = random(1, network.shape[node], count)
                lefts[node] = scale(network.leaf(node).project(vectors))
        outside = {tree.root: network.end.expand(count if paired else 1, -1)}
        for node in reversed(range(tree.root)):
            above = outside[tree.parents[node]]
            outside[node] = mixed(network.down(node, above, lefts, paired=paired))
        return outside
