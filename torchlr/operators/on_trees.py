"""An operator on the tree of a tensor, node by node."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlr.linalg.channels import Junctions, Stage, stack
from torchlr.linalg.trees import networks, topology
from torchlr.linalg.trees.networks import Formed, Network
from torchlr.operators.operator import Operator
from torchlr.tensors.interface import LowRankTensor


class OperatorOnTree:
    """An operator as a network on the tree of `like`, with a few channels along each edge.

    The matrices that stand for one side of an edge have a column for each channel and, within
    that, for each column of the tensor.

    Args:
        operator: the `Operator`.
        like: a tensor on the tree.

    Attributes:
        end: the row that adds up the root's channels.
    """

    def __init__(self, operator: Operator, like: LowRankTensor) -> None:
        formed = like._on_tree()
        assert formed is not None
        self._tree = formed.tree
        self._terms = [term.on_tree(like) for term in operator._tensor_terms]
        self._junctions = operator._junctions(formed.tree.inner) if operator._terms else None
        self.end = formed.end.new_ones(1, len(self._terms) + bool(operator._terms))
        self._facing: dict[tuple[int, int], tuple[list[Formed], Junctions | None]] = {}

    def leaf(self, mode: int) -> Stage:
        """Give the operator's part at a leaf.

        Args:
            mode: that of the leaf.

        Returns:
            The `linalg.Stage` from one channel to those of the leaf's edge.
        """
        stages = [leaves[mode] for _, leaves in self._terms]
        stages += [self._junctions.leaves[mode]] if self._junctions else []
        return stack([(stage, stage.flipped) for stage in stages])[0]

    def contract(self, node: int, axis: int, unfolding: Tensor, others: Sequence[Tensor]) -> Tensor:
        """Multiply an inner node by the operator.

        Args:
            node, axis: the number of the node, and the axis that is left open.
            unfolding: the node's matrix, with that axis as its columns.
            others: a matrix for each other axis, in their order.

        Returns:
            A matrix with a row for each combination of their rows, and the columns of the open
            axis's edge.
        """
        entries, junctions = self._toward(node, axis)
        channels = [x.ranks for x in entries] + ([junctions.channels] if junctions else [])
        ranks = [other.shape[1] // sum(c) for other, *c in zip(others, *channels, strict=False)]
        x = _alone(unfolding, ranks)
        parts: list[Network] = [networks.Product(own, x) for own in entries]
        parts += [networks.Applied(junctions, x)] if junctions else []
        whole = parts[0] if len(parts) == 1 else networks.Sum(parts, self.end, {})
        return whole.contract(len(others), len(others), others, paired=False)

    def _toward(self, node: int, axis: int) -> tuple[list[Formed], Junctions | None]:
        """The operator's own node, as a tree by itself, with this axis last."""
        if (node, axis) not in self._facing:
            around = [*self._tree.children[node], node]
            axes = [*(k for k in range(len(around)) if k != axis), axis]
            entries = [
                _alone(x.unfold(node, axis), [x.ranks[around[k]] for k in axes[:-1]])
                for x, _ in self._terms
            ]
            own = None
            if (whole := self._junctions) is not None:
                links = [
                    tuple(link[k] for k in axes) for link in whole.inner[node - self._tree.order]
                ]
                own = Junctions([], [links], [whole.channels[around[k]] for k in axes])
            self._facing[node, axis] = entries, own
        return self._facing[node, axis]


def _alone(unfolding: Tensor, ranks: Sequence[int]) -> Formed:
    leaves = [torch.empty(0, rank, dtype=unfolding.dtype, device="cpu") for rank in ranks]
    return Formed(topology.star(len(ranks)), [*leaves, unfolding])
