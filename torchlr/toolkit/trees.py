"""Tensors on trees as plain arrays, for solvers that compute in HT and Tucker.

Each node holds a matrix. A leaf's has a row for each index of its mode, and any other one for each
combination of its children's columns, the last child's running fastest. The root has one column.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchlr.linalg.scaling import spread
from torchlr.linalg.trees.networks import Formed
from torchlr.linalg.trees.nodes import contract
from torchlr.linalg.trees.topology import Tree, balanced
from torchlr.operators.on_trees import OperatorOnTree
from torchlr.registry import FORMATS
from torchlr.tensors.interface import LowRankTensor

__all__ = ["OperatorOnTree", "Tree", "balanced", "from_nodes", "products", "to_nodes", "tree_of"]


def tree_of(x: LowRankTensor) -> Tree | None:
    """None if the format has no tree."""
    formed = x._on_tree()
    return None if formed is None else formed.tree


def to_nodes(x: LowRankTensor) -> list[Tensor]:
    """The matrices of a tensor on a tree. They are its own, and must not be written to."""
    formed = x._on_tree()
    assert formed is not None
    return list(formed.arrays)


def from_nodes(
    tree: Tree, arrays: Sequence[Tensor], exponent: int = 0, like: LowRankTensor | None = None
) -> LowRankTensor:
    """The tensor of these matrices, times `2**exponent`: in the format of `like`, or in HT if the
    tree is binary and else in Tucker."""
    cls: Any = FORMATS.get("ht" if tree.binary else "tucker") if like is None else type(like)
    found: LowRankTensor = cls._of(Formed(tree, spread(arrays, exponent)))
    return found


def products(array: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """The Kronecker product of the matrices times a node's matrix, without forming that product."""
    return contract(array, matrices, paired=False)
