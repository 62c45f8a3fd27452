"""Tensors on trees as plain arrays, for solvers that compute in HT, Tucker or any other tree.

Each node holds a matrix. A leaf's has a row for each index of its mode, and any other one for each
combination of its children's columns, the last child's running fastest. The root has one column.
"""

from collections.abc import Sequence

from torch import Tensor

from torchlr.linalg.scaling import spread
from torchlr.linalg.trees.networks import Formed
from torchlr.linalg.trees.nodes import contract
from torchlr.linalg.trees.topology import Tree, balanced
from torchlr.operators.on_trees import OperatorOnTree
from torchlr.tensors.interface import LowRankTensor, on_its_tree

__all__ = ["OperatorOnTree", "Tree", "balanced", "from_nodes", "products", "to_nodes", "tree_of"]


def tree_of(x: LowRankTensor) -> Tree | None:
    """Find the tree of a tensor.

    Args:
        x: a tensor.

    Returns:
        Its `Tree`, or None if its format has none.
    """
    formed = x._on_tree()
    return None if formed is None else formed.tree


def to_nodes(x: LowRankTensor) -> list[Tensor]:
    """Read a tensor on a tree.

    Args:
        x: a tensor.

    Returns:
        The matrix of each node. They are the tensor's own, and must not be written to.
    """
    formed = x._on_tree()
    assert formed is not None
    return list(formed.arrays)


def from_nodes(
    tree: Tree, arrays: Sequence[Tensor], exponent: int = 0, like: LowRankTensor | None = None
) -> LowRankTensor:
    """Make a tensor from the matrices of its nodes.

    Args:
        tree, arrays: the `Tree`, and a matrix for each of its nodes.
        exponent: the tensor is multiplied by 2 to this power.
        like: a tensor whose format the result takes, or None.

    Returns:
        The tensor. By default it is in HT or Tucker if the tree is one of theirs.
    """
    formed = Formed(tree, spread(arrays, exponent))
    return on_its_tree(formed) if like is None else like._from_formed(formed)


def products(array: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply a node's matrix by a Kronecker product, without forming that.

    Args:
        array: the node's matrix.
        matrices: the factors, one for each child.

    Returns:
        The product.
    """
    return contract(array, matrices, paired=False)
