"""The exact values behind a tensor that is accurate only under the weights of a grid."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from torch import Tensor

from torchlr.linalg.arrays import Array, Indices, to_numpy
from torchlr.tensors.interface import LowRankTensor


@dataclass(frozen=True, eq=False)
class ExactFibres:
    """`at` maps N × d values of the parameters to N fibres. The tensor is within `rtol` of those at
    the `nodes`, in the root mean square, and may be far off and of the wrong sign at unlikely ones.
    """

    at: Callable[[Array], Array]
    nodes: Sequence[Array]
    rtol: float

    def at_nodes(self, indices: Indices) -> Array:
        return self.at(np.stack([n[i] for n, i in zip(self.nodes, indices.T, strict=True)], axis=1))

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        """The same, with `function` applied to each fibre."""
        return replace(self, at=lambda points: np.array(list(map(function, self.at(points)))))

    def times(self, factors: Tensor) -> Self:
        return self.mapped(to_numpy(factors).__mul__)


# The exact fibres are kept here and not on the tensors, so that derived tensors cannot inherit
# them.
EXACT: "weakref.WeakKeyDictionary[LowRankTensor, ExactFibres]" = weakref.WeakKeyDictionary()
