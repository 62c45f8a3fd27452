"""A search for rare values of the parameters that matter, and that the samples have missed."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchlr import ModelError
from torchlr.solvers.optimization.sampled_newton.objective import Objective
from torchlr.toolkit import Focus, Samples, Stop

# Probes are spread this many times as wide as the law. An event of probability 0.0002 then meets
# one in twelve. Wider ones would more often leave the model's domain.
_SPREAD = 2.5
# The limits on the number of probes, which is otherwise half that of the samples.
_LEAST_PROBES, _MOST_PROBES = 16, 256
# The cap on an influence, which is infinite for a differing probe if all samples are alike.
_ENORMOUS = 1e100
# A probe is an outlier if its influence is this many times the samples' largest. A smaller one is
# covered by their sampling error.
_OUTLIER = 3.0
_EDGE = 7.0  # A normal score near the largest that a floating-point probability resolves.
# If more than this share of the risk lies beyond that score, the risk may be infinite.
_SHARE_AT_EDGE = 0.01


Influences = Callable[[Tensor], Tensor]
"""How far runs at these points would move the optimality, for each unit of their probability."""


def missed_tail(
    objective: Objective, samples: Samples, known: Tensor, influences_at: Influences
) -> Focus | None:
    """A focus for importance sampling, if outliers that the samples missed would move the
    optimality by more than half of `tol`. `known` are the influences of the `samples`."""
    size, tol, stream = len(objective.model.grid.shape), objective.options.tol, objective.runs
    if samples.whole:
        return None
    largest = _OUTLIER * float(known.max())
    count = min(max(len(known) // 2, _LEAST_PROBES), _MOST_PROBES)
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
        influences = _tolerant(influences_at, probes.points)
        outliers = influences > max(largest, tol)
        if not outliers.any():
            return None
        effects = probes.weights * influences * outliers
        # The weights of wide probes are too uneven to tell how likely the outliers are. A second
        # round, centred on the direction that they share, estimates that.
        shares = (effects if round_ else outliers / probes.weights.log().abs().square()).numpy()
        centre = shares @ probes.normals / shares.sum()
        focus = Focus(centre, np.eye(size), defensive=bool(round_))
        if not round_ and np.linalg.norm(centre) < 2:  # They lie on several sides.
            focus = focus._replace(mean=probes.normals[int(effects.argmax())])
    return focus if effects.sum() > tol / 2 else None


def beyond_reach(samples: Samples, shares: Tensor) -> Stop | None:
    """A `Stop` if too much of the risk comes from the outermost normal scores that samples can
    have, so that the risk may be infinite."""
    if samples.whole:
        return None
    outermost = torch.from_numpy(np.abs(samples.normals).max(1) > _EDGE)
    if (share := float(shares.abs()[outermost].sum() / shares.abs().sum())) <= _SHARE_AT_EDGE:
        return None
    return Stop(
        f"has no result, as {share:.0%} of the risk comes from runs more than {_EDGE:g} standard "
        "deviations out, where the samples end, so the risk may be infinite",
        "take a less averse risk, or bound the parameters",
    )


def _tolerant(influences_at: Influences, points: Tensor) -> Tensor:
    """The influences at these points, with zero where the model fails, as it may far out in a
    tail."""
    try:
        return influences_at(points).nan_to_num(nan=0).clamp(max=_ENORMOUS)
    except ModelError:
        if len(points) == 1:
            return points.new_zeros(1)
        parts = points.tensor_split(min(8, len(points)))
        return torch.cat([_tolerant(influences_at, part) for part in parts])
