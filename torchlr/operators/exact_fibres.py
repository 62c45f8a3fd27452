"""The exact values behind the tensor of a random field, at its nodes and between them."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import cloudpickle
import numpy as np
from torch import Tensor

from torchlr.linalg.arrays import Array, Indices, to_numpy
from torchlr.tensors.interface import LowRankTensor


@dataclass(frozen=True, eq=False)
class ExactFibres:
    """`at` maps N × d values of the parameters to N fibres. The tensor is within `rtol` of those at
    the `nodes`. If it is `weighted`, that holds in the root mean square under the grid's weights,
    and it may be far off and of the wrong sign at unlikely nodes.
    """

    at: Callable[[Array], Array]
    nodes: Sequence[Array]
    rtol: float
    weighted: bool = True

    def at_nodes(self, indices: Indices) -> Array:
        return self.at(np.stack([n[i] for n, i in zip(self.nodes, indices.T, strict=True)], axis=1))

    def mapped(self, function: Callable[[Array], Array]) -> Self:
        """The same, with `function` applied to each fibre."""
        return replace(self, at=partial(_mapped, function, self.at))

    def times(self, factors: Tensor) -> Self:
        return self.mapped(partial(np.multiply, to_numpy(factors)))

    def __reduce__(self) -> tuple[Any, ...]:
        """The user's assembly may be a local function, which only cloudpickle takes. If it holds
        something that cannot be pickled at all, a tensor that is accurate at all nodes does
        without."""
        try:
            at = cloudpickle.dumps(self.at)
        except Exception:
            if self.weighted:
                raise
            return type(None), ()
        return _restored, (at, self.nodes, self.rtol, self.weighted)


def _mapped(
    function: Callable[[Array], Array], at: Callable[[Array], Array], points: Array
) -> Array:
    return np.array(list(map(function, at(points))))


def _restored(at: bytes, nodes: Sequence[Array], rtol: float, weighted: bool) -> ExactFibres:
    return ExactFibres(cloudpickle.loads(at), nodes, rtol, weighted)


# The exact fibres are kept here and not on the tensors, so that derived tensors cannot inherit
# them.
EXACT: "weakref.WeakKeyDictionary[LowRankTensor, ExactFibres]" = weakref.WeakKeyDictionary()
