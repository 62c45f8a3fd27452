"""The test by sampling of whether an optimum on a grid is one under the law that it stands for."""

import math
from collections.abc import Callable

from torchlr.errors import ModelError
from torchlr.sampling.estimates import SIGNIFICANT, Estimate

SPOILT = 0.03
"""The optimality, or the error of a state, at which a grid has spoilt a result. The objective then
loses the square of this. A smaller limit would take more runs to test than the optimisation did."""

_FIRST_RUNS = 16

UnderLaw = tuple[Estimate, Estimate, Estimate]


def coarse_grid_warning(
    under_law: Callable[[int], UnderLaw | None], tol: float, most: int
) -> str | None:
    """Run the model under the continuous law, until the runs decide whether the grid will do.

    Args:
        under_law: for a number of runs, three `Estimate`s: the objective under the law, the
            optimality there, and the objective's distance from that on the grid, relative to its
            scale. Or None if those runs are too few to tell.
        tol: the share of the objective's scale that the caller is content to lose.
        most: the most runs of one sample.

    Returns:
        A warning if the grid is too coarse, and else None.
    """
    limits, count = (max(SPOILT, math.sqrt(tol)), max(SPOILT**2, tol)), _FIRST_RUNS
    while count <= most:
        try:
            found = under_law(count)
        except ModelError:
            return None  # The model may be defined at the nodes alone.
        count *= 4
        if found is None:
            continue
        objective, *shifts = found
        pairs = list(zip(shifts, limits, strict=True))
        if any(value - SIGNIFICANT * error > limit for (value, error), limit in pairs):
            return (
                f"the grid is too coarse: under the distributions themselves, the objective is "
                f"{objective.value:.6g} (standard error {objective.error:.1e}) and the optimality "
                f"{shifts[0].value:.1e}. Give the model the distributions, or more nodes"
            )
        # More runs are worth it only if they may yet show a shift, or if a large one could hide.
        if all(error <= limits[0] and value - error <= limit for (value, error), limit in pairs):
            return None
    return None
