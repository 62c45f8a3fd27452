"""The arguments `format` and `tree`."""

from dataclasses import dataclass
from typing import Any

import torch

from torchlr import checks
from torchlr.linalg.trees import networks
from torchlr.linalg.trees.topology import Tree, as_tree
from torchlr.registry import FORMATS
from torchlr.tensors.interface import LowRankTensor


@dataclass(frozen=True)
class Layout:
    """The format of a result, and its tree if the caller has one in mind.

    Attributes:
        tree: of the function's d indices, or of its outputs as mode 0 and those.
        preset: the name of a tree, whose order may not be known yet, or "auto".
    """

    format: str
    tree: Tree | None = None
    preset: str | None = None

    @classmethod
    def checked(cls, format: str, tree: Any, order: int) -> "Layout":
        """Check `format` and `tree` for `order` indices. A tree makes "ht" the default format."""
        FORMATS.get(format)
        if tree is None:
            return cls(format)
        if not isinstance(format, checks.DefaultName) and not takes_trees(format):
            raise ValueError(f'tree needs format="ht": format {format!r} has no tree to choose')
        format = "ht" if isinstance(format, checks.DefaultName) else format
        if isinstance(tree, str):
            if tree != "auto":
                as_tree("tree", tree, order, auto=True)
            return cls(format, preset=tree)
        try:
            return cls(format, as_tree("tree", tree, order))
        except (ValueError, IndexError) as error:
            try:
                return cls(format, as_tree("tree", tree, order + 1))
            except (ValueError, IndexError):
                raise ValueError(f"tree does not match the {order} modes: {error}") from None

    @property
    def free(self) -> bool:
        """Whether the caller has left the format to us."""
        return isinstance(self.format, checks.DefaultName)

    def ones(self, shape: tuple[int, ...]) -> LowRankTensor:
        """The tensor of ones in this layout. An output mode not in the tree joins its root."""
        cls: type[LowRankTensor] = FORMATS.get(self.format)
        one, tree = torch.ones(1, dtype=torch.float64, device="cpu"), self.tree
        if tree is None and self.preset not in (None, "auto"):
            tree = as_tree("tree", self.preset, len(shape))
        if tree is None:
            return cls._ones_of(shape, one)
        if tree.order < len(shape):
            tree = Tree(1, ()).joined(tree)
        if tree.order > len(shape):
            raise ValueError(
                f"tree has {tree.order} modes, but the function has {len(shape)} indices and one "
                "value, so that its outputs are no mode"
            )
        terms = networks.Terms(tree, [one.new_ones(size, 1) for size in shape])
        return cls._from_formed(networks.form(terms))


def takes_trees(format: str) -> bool:
    cls = FORMATS.get(format)
    return issubclass(cls, FORMATS.get("ht")) and not issubclass(cls, FORMATS.get("ht-linear"))
