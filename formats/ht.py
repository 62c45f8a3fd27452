"""The hierarchical Tucker format.

After Hackbusch and Kühn, "A new scheme for the tensor representation".
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchlr.formats.trees import contraction, restructuring
from torchlr.formats.trees.tensor import TreeTensor
from torchlr.linalg import arrays
from torchlr.linalg.trees import search, topology
from torchlr.linalg.trees.networks import Formed
from torchlr.linalg.truncation import Truncation, roundoff

# Up to this order, the search for a tree estimates ranks from sampled blocks of the unfoldings.
# They show ranks better than slices do, but take 500 times as many entries.
_MOST_SAMPLED_MODES = 32


class HT(TreeTensor):
    """Hierarchical Tucker: a basis for each node of a binary tree, by default a balanced one.

    Args:
        leaves: an n × r matrix for each mode.
        transfers: for each of the d − 1 other nodes, an r_left × r_right × r array that combines
            its children's bases into its own. A node comes after all that are below it, left ones
            first. The root is last, with r = 1, and may be given as a matrix.
        tree: "balanced", "linear", or nested pairs of modes such as `((0, 2), (1, 3))`.

    `ranks` lists the leaves' ranks and then the other nodes', without the root. Storage is
    O(d n r + d r³), and inner products and rounding cost O(d n r² + d r⁴).

    >>> x = lr.HT([torch.ones(4, 2), torch.ones(5, 3)], [torch.ones(2, 3)])
    >>> x.shape, x.ranks, float(x[3, 4])
    ((4, 5), (2, 3), 6.0)
    >>> lr.ones((2, 3, 4), format="ht").with_tree((1, (0, 2))).tree
    (1, (0, 2))
    """

    @classmethod
    def _dimension_tree(cls, order: int) -> Any:
        return "balanced"

    def __init__(
        self, leaves: Sequence[Any], transfers: Sequence[Any], *, tree: Any = "balanced"
    ) -> None:
        matrices = arrays.as_parts("leaves", leaves, "n × r matrices", 2)
        self._formed = _assemble(matrices, transfers, topology.as_tree("tree", tree, len(matrices)))

    @property
    def leaves(self) -> tuple[Tensor, ...]:
        """The matrix of each mode. Tensors share them, so they must not be written to."""
        return self._formed.arrays[: self.ndim]

    @property
    def transfers(self) -> tuple[Tensor, ...]:
        """The arrays of the other nodes, with the root last. They must not be written to."""
        formed = self._formed
        inner = range(self.ndim, 2 * self.ndim - 1)
        return tuple(formed.arrays[node].reshape(formed.sizes(node)) for node in inner)

    @property
    def tree(self) -> Any:
        """The tree, as nested pairs of modes."""
        return self._formed.tree.nested()

    def with_tree(
        self, tree: Any, *, rtol: float = 1e-12, max_rank: int | None = None, seed: int = 0
    ) -> "HT":
        """Move the tensor to another dimension tree, without forming a dense array.

        Args:
            tree: "balanced", "linear", nested pairs of modes such as `((0, 2), (1, 3))`, or "auto".
                That looks for a tree of low ranks among sampled entries, and keeps the present one
                unless the tensor is smaller on the new one.
            rtol: the error that is allowed, relative to the Frobenius norm of the result.
            max_rank: a cap on the ranks, which wins over the tolerance.
            seed: fixes the random numbers. No global generator is used.

        Returns:
            An `HT` with the same modes in the same order.

        Raises:
            ValueError: if the tree does not hold each mode exactly once.
        """
        truncation = Truncation(rtol, max_rank, seed)
        if not (isinstance(tree, str) and tree == "auto"):
            return HT._moved(self, topology.as_tree("tree", tree, self.ndim, auto=True), truncation)
        trees = dict.fromkeys([self._formed.tree, self._found_tree(truncation)])
        return min((HT._moved(self, tree, truncation) for tree in trees), key=lambda x: x.nbytes)

    def _found_tree(self, truncation: Truncation) -> topology.Tree:
        x, seed = self.detach().to("cpu", arrays.double(self.dtype)), truncation.seed
        rtol = max(truncation.rtol, 100 * roundoff(self.dtype))

        def entries(indices: arrays.Indices) -> arrays.Array:
            return x._entries(torch.from_numpy(indices)).numpy()

        if self.ndim <= _MOST_SAMPLED_MODES:
            rank = search.ranks_from_samples(entries, self.shape, rtol, seed)
        else:
            last = np.array(self.shape) - 1
            ends = np.stack([0 * last, last])
            rank = search.ranks_from_slices(lambda i: entries(i)[:, None], last // 2, ends, rtol)
        return search.best_tree(rank, self._formed.tree, for_trains=False)

    def _placed(self, formed: Formed) -> Self:
        return self._of(formed)

    def _renumbered(self, modes: Sequence[int]) -> "HT":
        return HT._of(restructuring.renumber(self._formed, modes))

    def _parts(self) -> tuple[dict[str, Tensor], Any]:
        parts = {f"leaf.{k}": leaf for k, leaf in enumerate(self.leaves)}
        parts |= {f"transfer.{k}": transfer for k, transfer in enumerate(self.transfers)}
        return parts, {"children": [list(pair) for pair in self._formed.tree.inner]}

    @classmethod
    def _from_parts(cls, parts: dict[str, Tensor], structure: Any) -> Self:
        order = len(structure["children"]) + 1
        subtrees: dict[int, Any] = {mode: mode for mode in range(order)}
        for node, pair in enumerate(structure["children"], start=order):
            subtrees[node] = [subtrees.pop(child) for child in pair]
        leaves = [parts[f"leaf.{k}"] for k in range(order)]
        transfers = [parts[f"transfer.{k}"] for k in range(order - 1)]
        return cls._of(HT(leaves, transfers, tree=subtrees[2 * order - 2])._formed)

    def _permute(self, modes: Sequence[int], truncation: Truncation) -> Self:
        return self._settled(restructuring.renumber(self._formed, modes), truncation)

    def _tensordot(
        self, other: Self, modes: Sequence[int], others: Sequence[int], truncation: Truncation
    ) -> Self:
        exact = contraction.contract_trees(self._formed, other._formed, modes, others)
        return self._settled(exact, truncation)

    def _outer(self, other: Self) -> Self:
        return self._of(contraction.join(self._formed, other._formed, self._formed.end))

    def _settled(self, formed: Formed, truncation: Truncation) -> Self:
        """Round the exact result of an operation, on the tree that the operation produced."""
        return self._of(formed)._round(truncation)


class LinearHT(HT):
    """Hierarchical Tucker on the linear tree (((0, 1), 2), 3), which converts to TT exactly."""

    @classmethod
    def _dimension_tree(cls, order: int) -> Any:
        return "linear"

    def __init__(self, leaves: Sequence[Any], transfers: Sequence[Any]) -> None:
        super().__init__(leaves, transfers, tree="linear")

    def _outer(self, other: Self) -> Self:
        cores = [*self._to_cores(Truncation()), *other._to_cores(Truncation())]
        return self._from_cores(cores, Truncation())

    def _settled(self, formed: Formed, truncation: Truncation) -> Self:
        return self._converted(HT._of(formed), truncation)


def _assemble(leaves: list[Tensor], transfers: Sequence[Any], tree: topology.Tree) -> Formed:
    given = list(transfers)
    if len(given) != len(tree.inner):
        raise ValueError(
            f"transfers has {len(given)} arrays, but {len(leaves)} leaves need {len(tree.inner)}"
        )
    found = list(leaves)
    for k, (left, right) in enumerate(tree.inner):
        transfer = arrays.as_finite(f"transfers[{k}]", given[k])
        if k == len(given) - 1 and transfer.ndim == 2:
            transfer = transfer[:, :, None]
        ranks = (found[left].shape[1], found[right].shape[1])
        if transfer.ndim != 3 or transfer.shape[:2] != ranks or not transfer.numel():
            raise ValueError(
                f"transfers[{k}] has shape {tuple(transfer.shape)}, but its children in the tree "
                f"need {ranks[0]} × {ranks[1]} × r"
            )
        found.append(transfer.flatten(0, 1))
    if found[-1].shape[1] != 1:
        raise ValueError(f"the root of the tree must have rank 1, got {found[-1].shape[1]}")
    return Formed(tree, arrays.owned_together("leaves and transfers", found))
