"""The test by decay of whether a tensor's grid stands for the parameters' law."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchlr.parameters.grid import ParameterGrid
from torchlr.tensors.interface import LowRankTensor

# The estimate extrapolates a few coefficients, so it has to exceed the tolerance by this factor.
_UNCERTAINTY = 2.0


class BetweenNodes(NamedTuple):
    """The relative `error` of interpolation, the root mean square `size` of all parts together, and
    one of `warnings` if the grid is too coarse."""

    error: float
    size: float
    warnings: list[str]


def between_nodes(
    grid: ParameterGrid, parts: Sequence[LowRankTensor], tolerance: float
) -> BetweenNodes:
    """Estimate the error between the nodes from the decay of the polynomial coefficients.

    Each of the `parts` counts relative to its own size, and the worst decides.
    """
    each, sizes = zip(*map(grid._between_nodes, parts), strict=True)
    errors = max(each, key=np.linalg.norm)
    error, k = math.hypot(*errors), int(np.argmax(errors))
    warning = (
        f"the grid is too coarse: between its nodes the error is about {error:.0e}, most of it "
        f"from the {grid.shape[k]} nodes of parameter {grid.distributions._label(k)}. Take more"
    )
    return BetweenNodes(error, math.hypot(*sizes), [warning] * (error > _UNCERTAINTY * tolerance))
