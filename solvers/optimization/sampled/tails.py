"""A search for rare values of the parameters that matter, and that the samples have missed."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlr import ModelError
from torchlr.solvers.optimization.sampled.method import Assessment
from torchlr.solvers.optimization.sampled.sampler import Sampler
from torchlr.toolkit import Focus, Samples, Stop
from torchlr.toolkit.linalg import Array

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


def missed_tail(point: Assessment, sampler: Sampler, tol: float) -> Focus | None:
    """A focus for importance sampling, if outliers that the sample has missed would move the
    optimality by more than half of `tol`."""
    if point.samples.whole:
        return None
    size = len(point.samples.grid.shape)
    largest = max(_OUTLIER * float(point.influences().max()), tol)
    count = min(max(len(point.samples.weights) // 2, _LEAST_PROBES), _MOST_PROBES)

    def outliers(mean: Array, spread: float) -> tuple[Samples, Tensor]:
        """Probes, and the influence of each that is an outlier."""
        probes = sampler.draw(count, Focus(mean, spread * np.eye(size), defensive=False))
        influences = _where_defined(point, probes.points)
        return probes, influences * (influences > largest)

    probes, influences = outliers(np.zeros(size), _SPREAD)
    if probes.whole or not influences.any():
        return None
    # The weights of wide probes are too uneven to tell how likely the outliers are. A second round,
    # centred on the direction that they share, estimates that.
    shares = ((influences > 0) / probes.weights.log().square()).numpy()
    centre = shares @ probes.normals / shares.sum()
    if np.linalg.norm(centre) < 2:  # They lie on several sides.
        centre = probes.normals[int((probes.weights * influences).argmax())]
    probes, influences = outliers(centre, 1.0)
    effects = (probes.weights * influences).numpy()
    if effects.sum() <= tol / 2:
        return None
    return Focus(effects @ probes.normals / effects.sum(), np.eye(size))


def beyond_reach(samples: Samples, risk_shares: Sequence[Tensor]) -> Stop | None:
    """A `Stop` if too much of a risk comes from the outermost normal scores that samples can have,
    so that it may be infinite."""
    if samples.whole:
        return None
    outermost = torch.from_numpy(np.abs(samples.normals).max(1) > _EDGE)
    share = max(float(s.abs()[outermost].sum() / s.abs().sum()) for s in risk_shares)
    if share <= _SHARE_AT_EDGE:
        return None
    return Stop(
        f"as {share:.0%} of the risk comes from runs more than {_EDGE:g} standard "
        "deviations out, where the samples end, so the risk may be infinite",
        "take a less averse risk, or bound the parameters",
    )


def _where_defined(point: Assessment, points: Tensor) -> Tensor:
    """The influences at these points, with zero where the model fails, as it may far out in a
    tail."""
    try:
        return point.influences(points).nan_to_num(nan=0).clamp(max=_ENORMOUS)
    except ModelError:
        if len(points) == 1:
            return points.new_zeros(1)
        parts = points.tensor_split(min(8, len(points)))
        return torch.cat([_where_defined(point, part) for part in parts])
