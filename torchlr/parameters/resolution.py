"""The error between the nodes, from the decay of a tensor's polynomial coefficients."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, to_numpy
from torchlr.linalg.cores import orthogonalize
from torchlr.linalg.scaling import normalize
from torchlr.linalg.truncation import compress_rows
from torchlr.parameters.quadrature import Rule

# The cap on the ratio of coefficients in successive windows of degrees. It stands in where they do
# not decay at all.
_SLOWEST_DECAY = 0.9
# If the last coefficient is below this share of the two before it, the function is taken to be a
# polynomial of lower degree.
_ENDED = 1e-4
_HIDDEN = 0.1  # The share of the standard deviation above which an error spoils the statistics.


class Resolution(NamedTuple):
    """The root mean square `error` of interpolation at so many `nodes`, and the `rate` at which its
    logarithm falls with each further node."""

    nodes: int
    error: float
    rate: float

    @classmethod
    def of(cls, energies: Array) -> "Resolution":
        """Estimate it from each degree's sum of squared coefficients. That takes three nodes."""
        count, sizes = len(energies), np.sqrt(energies) + 1e-300
        if count < 3:
            return cls(count, 0.0, 1.0)
        # Windows of an even width, since a symmetric function has every other coefficient zero.
        width = 1 if count < 5 else max(2, count // 8 * 2)
        before, last = (math.hypot(*sizes[count - k * width :][:width]) for k in (2, 1))
        ratio = max(min(last / before, _SLOWEST_DECAY), 1e-16)
        # The missing degrees are aliased onto lower ones, which doubles their squared error.
        error = last * ratio * math.sqrt(2 / (1 - ratio**2))
        error = min(error, 3 * math.sqrt(width) * math.hypot(*sizes[-2:]))
        if count > 3 and sizes[-1] < _ENDED * sizes[-3:-1].min():
            error = min(error, float(sizes[-1]))
        return cls(count, error, -math.log(ratio) / width)

    def needed(self, error: float) -> float:
        """Estimate the nodes needed for this error at the current rate. A kink needs more."""
        return self.nodes + math.log(max(self.error / error, 1.0)) / self.rate


def coefficients(cores: Sequence[Tensor], rules: Sequence[Rule]) -> list[Tensor]:
    """Convert a train of nodal values, whose first core is physical, to polynomial coefficients."""
    pairs = zip(rules, cores[1:], strict=True)
    return [cores[0], *(torch.from_numpy(rule.projection).to(core) @ core for rule, core in pairs)]


def grams(cores: Sequence[Tensor]) -> list[Array]:
    """For each parameter, return the real Gram matrix of a coefficient train's slices by degree."""
    rights = [cores[0].new_ones(1, 1)]
    for core in reversed(cores[2:]):
        rights.append(compress_rows((core @ rights[-1].T).flatten(1).T))
    left, found = compress_rows(cores[0][0]), []
    for core, right in zip(cores[1:], reversed(rights), strict=True):
        joined = torch.tensordot(left, core, dims=1)
        parts = (joined @ right.T).transpose(0, 1).flatten(1)
        found.append(to_numpy((parts @ parts.mH).real))
        left = compress_rows(joined.flatten(0, 1))
    return found


def between_nodes(cores: Sequence[Tensor], rules: Sequence[Rule]) -> tuple[list[float], float]:
    """For a train of values: the relative error that each parameter's nodes leave, and the root
    mean square that it is relative to."""
    first = compress_rows(cores[0][0])[None]  # The physical mode may be by far the largest.
    *left, last = orthogonalize(coefficients([first, *cores[1:]], rules))
    last, exponent = normalize(last)
    energies = [gram.diagonal() for gram in grams([*left, last])]
    size = math.sqrt(energies[0].sum())
    pairs = zip(energies, rules, strict=True)
    errors = [0.0 if rule.complete else _error(found) / (size or 1.0) for found, rule in pairs]
    return errors, math.ldexp(size, exponent)


def _error(energies: Array) -> float:
    """Estimate the interpolation error, more sharply if the last coefficients fall steadily.

    No window is then needed to bridge zeros, and those coefficients give the rate directly.
    """
    error, last = Resolution.of(energies).error, np.sqrt(energies[-4:])
    if len(energies) < 5 or (np.diff(last) >= 0).any():
        return error
    ratio = math.sqrt(last[-1] / last[-3])
    return min(error, float(last[-1]) * ratio * math.sqrt(2 / (1 - ratio**2)))


def hides_variation(error: float, deviation: float, rtol: float) -> bool:
    """Whether an error is large beside the standard deviation, and only because of a large mean.

    The error and the deviation are both relative to the root mean square.
    """
    return error > max(_HIDDEN, 10 * rtol) * deviation
