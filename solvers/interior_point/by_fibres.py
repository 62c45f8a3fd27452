"""The solution as a cross of exact solutions, moved inside the bounds."""

from collections.abc import Iterator

import numpy as np

from torchlr.linalg.truncation import Truncation
from torchlr.models.evaluator import Evaluator
from torchlr.solvers.cross.measure import Measure
from torchlr.solvers.cross.solver import Cross
from torchlr.solvers.cross.sources import ModelSource
from torchlr.solvers.interior_point.bounds import Bounds, rms
from torchlr.solvers.interior_point.iterate import Iterate
from torchlr.tensors.interface import LowRankTensor

# The repair covers the worst error at each spatial index, and so adds to the mean one.
_FIRST_SHARE = 0.45


def iterates(
    exact: Evaluator,
    bounds: Bounds,
    like: LowRankTensor,
    y: LowRankTensor | None,
    goal: Truncation,
    margin: float,
) -> Iterator[Iterate]:
    """Each is more accurate than the last, and uses its solves again."""
    source, measure = ModelSource(exact), Measure([np.ones(n) for n in exact.shape])
    rtol = _FIRST_SHARE * goal.rtol
    cap = goal.max_rank and max(1, goal.max_rank - 1)
    while True:
        options = Cross(rtol=rtol, max_rank=cap, seed=goal.seed, checks=64, max_iterations=2)
        y = options.run(source, measure, like, None, y).x
        yield Iterate(bounds.repaired(y, margin * rms(y)), 0.0)
        rtol /= 1.7
