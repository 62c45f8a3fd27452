"""Probes at the ends of the parameters' ranges, which tell a check where to look."""

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array
from torchlr.sampling.laws import Law
from torchlr.sampling.samples import Samples

_TAIL = 1e-4  # The probability that lies beyond a probe.
_MOST_GROUPS = 16  # With more parameters, each probe moves several.


class Edges:
    """A part may yield beyond a limit that a few dozen points of the law never reach. So each
    parameter is tried far out, with the others at their medians.

    Attributes:
        uniforms, points: the probes in the unit cube, and the values of the parameters there.
    """

    def __init__(self, law: Law) -> None:
        size = len(law.shape)
        groups = min(size, _MOST_GROUPS)
        self._members = np.arange(size) % groups == np.arange(groups)[:, None]
        self.uniforms = np.vstack([np.where(self._members, end, 0.5) for end in (_TAIL, 1 - _TAIL)])
        self.points = torch.from_numpy(law._quantiles(self.uniforms))

    def shares(self, samples: Samples, errors: Array) -> Tensor:
        """Probabilities of a sample's points, which lie mostly towards the probes with large
        `errors`. They fall off slowly enough to find where such an error begins."""
        uniforms, weights = samples._uniforms, samples.weights.numpy()
        sides = [tails.clip(_TAIL) ** -1.5 @ self._members.T for tails in (uniforms, 1 - uniforms)]
        densities = weights[:, None] * np.hstack(sides)
        sizes = np.nan_to_num(errors, nan=1e150).clip(1e-150, 1e150)
        found = densities / densities.sum(0) @ np.square(sizes / sizes.max())
        return torch.from_numpy(found / found.sum())
