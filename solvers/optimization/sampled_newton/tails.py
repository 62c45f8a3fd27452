"""A search for rare values of the parameters that matter, and that the samples have missed."""

import numpy as np
import torch
from torch import Tensor

from torchlr import ModelError
from torchlr.solvers.optimization.sampled_newton.assessment import Assessment
from torchlr.solvers.optimization.sampled_newton.objective import Objective
from torchlr.toolkit import Focus, Samples

# Probes are spread this many times as wide as the law. An event of probability 0.0002 then meets
# one in twelve. Wider ones would more often leave the model's domain.
_SPREAD = 2.5
_LEAST_PROBES, _MOST_PROBES = 16, 256
_ENORMOUS = 1e100  # If no sample differs from the others, one that does is infinitely far off.
_OUTLIER = 3.0  # Times the largest influence among the samples. Less is part of their error.


def missed_tail(objective: Objective, now: Assessment, stream: int) -> Focus | None:
    """Where to look, if outliers there would move the optimality by more than half of `tol`."""
    at, size = now.at, len(objective.model.grid.shape)
    if at.samples.whole:
        return None
    largest = _OUTLIER * float(now.influences(at.losses, at.gradients).max())
    count = min(max(len(at.rows) // 2, _LEAST_PROBES), _MOST_PROBES)
    focus = Focus(np.zeros(size), _SPREAD * np.eye(size), defensive=False)
    for round_ in range(2):
        probes = Samples(
            objective.model.grid,
            count,
            objective.options.seed,
            10**6 + 2 * stream + round_,
            continuous=objective.continuous,
            focus=focus,
        )
        if probes.whole:
            return None
        influences = _influences(objective, now, probes.points)
        outliers = influences > max(largest, now.tol)
        if not outliers.any():
            return None
        effects = probes.weights * influences * outliers
        # The weights of wide probes are too uneven to tell how likely the outliers are. A second
        # round does, from the direction that they share.
        shares = (effects if round_ else outliers / probes.weights.log().abs().square()).numpy()
        centre = shares @ probes.normals / shares.sum()
        focus = Focus(centre, np.eye(size), defensive=bool(round_))
        if not round_ and np.linalg.norm(centre) < 2:  # They lie on several sides.
            focus = focus._replace(mean=probes.normals[int(effects.argmax())])
    return focus if effects.sum() > now.tol / 2 else None


def _influences(objective: Objective, now: Assessment, points: Tensor) -> Tensor:
    """Zero where the model fails, as it may so far out."""
    try:
        rows = objective.run(objective.outputs(now.at.control), points)
    except ModelError:
        if len(points) == 1:
            return points.new_zeros(1)
        return torch.cat(
            [_influences(objective, now, part) for part in points.tensor_split(min(8, len(points)))]
        )
    return (
        now.influences(rows[:, 0], rows[:, 1 : 1 + len(now.at.control)])
        .nan_to_num(nan=0)
        .clamp(max=_ENORMOUS)
    )
