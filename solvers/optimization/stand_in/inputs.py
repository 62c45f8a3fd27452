"""The polynomials in which a stand-in is expanded.

Those of the parameters' own laws would grow too fast in the tails, where most runs lie. So each
input gets Legendre's, on a range that is wider than its values.
"""

from typing import Any

import numpy as np
import scipy.special
import torch
from numpy.polynomial import legendre
from torch import Tensor

from torchlr import ParameterGrid
from torchlr.toolkit.linalg import Array

DEGREE = 16
_FARTHEST = 8.0  # The largest normal score.
_EDGE = 1e-12  # The values of a discrete parameter are taken to end at this probability.
_NORMS = np.sqrt(2 * np.arange(DEGREE + 1) + 1.0)
_DERIVATIVE = np.pad(legendre.legder(np.diag(_NORMS)), [(0, 1), (0, 0)])


def polynomials(scaled: Tensor) -> Tensor:
    """The k × N × `DEGREE` features of N × k inputs, which lie between −1 and 1."""
    return torch.from_numpy((legendre.legvander(scaled.numpy().T, DEGREE) * _NORMS)[..., 1:].copy())


def with_slopes(scaled: Tensor) -> Tensor:
    """For k inputs: k × (1 + `DEGREE`) × 2 values of the polynomials, and their derivatives."""
    table = legendre.legvander(scaled.numpy(), DEGREE)
    return torch.from_numpy(np.stack([table * _NORMS, table @ _DERIVATIVE], axis=2))


def scaled_points(grid: ParameterGrid, points: Tensor) -> Tensor:
    pairs = zip(grid.distributions, points.numpy().T, strict=True)
    return torch.from_numpy(np.column_stack([_scaled(law, values) for law, values in pairs]))


def _scaled(law: Any, values: Array) -> Array:
    """A parameter's value if it is bounded or discrete, or its logarithm if it spans decades. Any
    other goes by its normal score."""
    lower, upper = law.support()
    if not hasattr(law, "pdf"):
        lower, upper = float(law.ppf(_EDGE)), float(law.isf(_EDGE))
    elif not upper - lower < 2 * _FARTHEST * law.std():
        below, above = law.cdf(values), law.sf(values)
        scores = np.copysign(scipy.special.ndtri(np.minimum(below, above)), below - above)
        return np.asarray(scores / _FARTHEST).clip(-1, 1)
    if 0 < 10 * lower < upper:
        lower, upper, values = np.log(lower), np.log(upper), np.log(values)
    return np.asarray((values - (lower + upper) / 2) / (upper - lower or 1.0)).clip(-1, 1)
