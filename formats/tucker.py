"""The Tucker format.

After De Lathauwer, De Moor and Vandewalle, "A multilinear singular value decomposition".
"""

import math
from collections.abc import Sequence
from typing import Any, Self

from torch import Tensor

from torchlr.formats.trees import contraction, restructuring
from torchlr.formats.trees.tensor import TreeTensor
from torchlr.linalg import arrays
from torchlr.linalg.trees import nodes, topology
from torchlr.linalg.trees.networks import Formed
from torchlr.linalg.truncation import Truncation


class Tucker(TreeTensor):
    """Tucker: a small dense core, with each of its modes multiplied by an n × r factor.

    The core has rᵈ entries, so the format suits a few large modes. A core above 4 GiB is refused.

    Args:
        core: an array of shape r₁ × ⋯ × r_d.
        factors: d matrices, of shapes n_k × r_k.

    Raises:
        ValueError: if the factors do not fit the core.

    >>> x = lr.Tucker(torch.ones(2, 3), [torch.ones(4, 2), torch.ones(5, 3)])
    >>> x.shape, x.ranks, float(x[3, 4])
    ((4, 5), (2, 3), 6.0)
    """

    @classmethod
    def _dimension_tree(cls, order: int) -> Any:
        return tuple(range(order))

    @classmethod
    def _preset(cls, order: int) -> topology.Tree:
        return topology.star(order)  # One mode has a core too.

    def __init__(self, core: Any, factors: Sequence[Any]) -> None:
        leaves = arrays.as_parts("factors", factors, "n × r matrices", 2)
        checked = arrays.as_finite("core", core)
        ranks = tuple(leaf.shape[1] for leaf in leaves)
        if checked.shape not in (ranks, (math.prod(ranks),)):
            raise ValueError(
                f"core has shape {tuple(checked.shape)}, but the factors have {ranks} columns"
            )
        found = arrays.owned_together("core and factors", [*leaves, checked.reshape(-1, 1)])
        self._formed = Formed(topology.star(len(leaves)), found)

    @property
    def core(self) -> Tensor:
        """The array of shape `ranks`. Tensors share it, so it must not be written to."""
        return self._formed.arrays[-1].reshape(self.ranks)

    @property
    def factors(self) -> tuple[Tensor, ...]:
        """The matrix of each mode. Tensors share them, so they must not be written to."""
        return self._formed.arrays[:-1]

    def _parts(self) -> tuple[dict[str, Tensor], Any]:
        parts = {f"factor.{k}": factor for k, factor in enumerate(self.factors)}
        return parts | {"core": self._formed.arrays[-1][:, 0]}, None

    @classmethod
    def _from_parts(cls, parts: dict[str, Tensor], structure: Any) -> Self:
        return cls(parts["core"], [parts[f"factor.{k}"] for k in range(len(parts) - 1)])

    def _squeeze(self, modes: Sequence[int]) -> Self:
        found = restructuring.squeeze(self._formed, modes)
        # `squeeze` has merged the core into the only factor that is left.
        if found.tree.order == 1:
            found = Formed(topology.star(1), [*found.arrays, found.end])
        return self._of(found)

    def _permute(self, modes: Sequence[int], truncation: Truncation) -> Self:
        core = nodes.permute(self._formed.arrays[-1], self.ranks, modes)[:, None]
        formed = Formed(self._formed.tree, [*(self.factors[mode] for mode in modes), core])
        return self._of(formed)._round(truncation)

    def _tensordot(
        self, other: Self, modes: Sequence[int], others: Sequence[int], truncation: Truncation
    ) -> Self:
        exact = contraction.contract_stars(self._formed, other._formed, modes, others)
        return self._of(exact)._round(truncation)

    def _outer(self, other: Self) -> Self:
        return self._of(contraction.contract_stars(self._formed, other._formed, [], []))
