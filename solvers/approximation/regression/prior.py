"""Which parameters and degrees matter, by the marginal likelihood of a Gaussian process.

Its kernel is Π_j (1 + Σ_p λ_jp φ_p(x_j) φ_p(y_j)), with the orthonormal polynomials φ of each
parameter. So the prior variance of a product of polynomials is the product of their λ.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torchlr.toolkit.linalg import Array

_JITTER = 2e-15  # Cholesky's method needs a jitter of this times √N times the kernel's diagonal.
# The cap on log λ. With a larger λ, the kernel's constant term would be lost to rounding.
_LARGEST_LOG = 12.0
# The offsets of log λ are penalised quadratically up to this size and linearly beyond, so that a
# few runs suffice to switch a parameter off.
_WIDTH = 2.0
_COST_OF_TREND = 0.15  # The slope of the penalty for a trend over all degrees.
_COST_OF_DEGREE = 1.0  # The slope for the offset of a single degree.
# The slope for a slower decay. It is higher, or high degrees would be fitted to noise.
_COST_OF_ROUGHNESS = 2.0
_FIRST_NOISE = -8.0
_TILE_ENTRIES = 2**18  # The factors of one tile of the kernel stay in cache.


@dataclass(frozen=True, eq=False)
class Prior:
    """The hyperparameters, for d parameters and P degrees.

    Attributes:
        offsets: d × (4 + P). With `_trends`, they give how far the log λ are from their start.
        noises: the logarithms of two variances: of noise, and of what the polynomials leave out,
            which grows with the kernel's diagonal.
    """

    offsets: Array
    noises: Array

    @classmethod
    def first(cls, order: int, degree: int) -> "Prior":
        return cls(np.zeros((order, 4 + degree)), np.full(2, _FIRST_NOISE))

    @cached_property
    def logs(self) -> Array:
        order, degree = len(self.offsets), self.offsets.shape[1] - 4
        start = -math.log(order + 1) - 1.5 * np.arange(degree) * min(1, 20 / degree)
        return np.asarray(np.minimum(start + self.offsets @ _trends(degree), _LARGEST_LOG))

    @cached_property
    def variances(self) -> Tensor:
        """The d × P prior variances λ."""
        return torch.from_numpy(np.exp(np.maximum(self.logs, -200)))

    @property
    def signal(self) -> float:
        """The prior variance of the function, under the law."""
        return math.expm1(float(self.variances.sum(1).log1p().sum()))

    def kernel(self, left: Tensor, right: Tensor) -> Tensor:
        """Evaluate the kernel between two sets of points, given as d × N × P polynomial values."""
        found = left.new_empty(left.shape[1], right.shape[1])
        scaled = left * self.variances[:, None]
        for rows, columns in _tiles(len(left), *found.shape):
            if left is not right or columns.start <= rows.start:
                found[rows, columns] = tile = _factors(scaled[:, rows], right[:, columns]).prod(0)
                if left is right:
                    found[columns, rows] = tile.T
        return found

    def diagonal(self, features: Tensor) -> Tensor:
        return (1 + (features**2 @ self.variances[:, :, None])[..., 0]).prod(0)

    def noise(self, diagonal: Tensor) -> Tensor:
        """Return the variance of the noise at points where the kernel has this diagonal."""
        even, growing = np.exp(self.noises)
        jitter = _JITTER * math.sqrt(len(diagonal)) * diagonal
        return float(even) * self.signal + float(growing) * (diagonal - 1) + jitter


def likeliest(start: Prior, features: Tensor, values: Tensor, steps: int) -> tuple[Prior, float]:
    """Fit the prior to N × q values of one common scale. Also return its negative log posterior."""

    def unpacked(theta: Array) -> Prior:
        return Prior(theta[:-2].reshape(start.offsets.shape), theta[-2:])

    found = scipy.optimize.minimize(
        lambda theta: _objective(unpacked(theta), features, values),
        np.r_[start.offsets.ravel(), start.noises],
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(-80, np.r_[np.full(start.offsets.size, 30), 4, 4]),
        options={"maxfun": steps, "maxcor": 20, "ftol": 1e-6},
    )
    return unpacked(found.x), float(found.fun)


def _objective(prior: Prior, features: Tensor, values: Tensor) -> tuple[float, Array]:
    """Return the negative log posterior and its gradient.

    The scale of the process is set to its optimum, which has a closed form.
    """
    count, variances = len(values), prior.variances
    kernel = prior.kernel(features, features)
    diagonal = kernel.diagonal().clone()
    kernel.diagonal().add_(prior.noise(diagonal))
    root, failed = torch.linalg.cholesky_ex(kernel)
    kernel.diagonal().copy_(diagonal)
    if failed or not root.diagonal().isfinite().all():
        return 1e6 * count, np.zeros(prior.offsets.size + 2)
    inverse = torch.cholesky_inverse(root)
    solved = torch.cholesky_solve(values, root)
    misfit = float((solved * values).sum()) or 1e-300
    value = count / 2 * math.log(misfit) + float(root.diagonal().log().sum())

    # The derivative with respect to the kernel matrix, noise included.
    slope = inverse.addmm_(solved, solved.T, alpha=-count / misfit).div_(2)
    (even, growing), signal = np.exp(prior.noises), prior.signal
    trace = float(slope.trace())
    by_noises = [even * signal * trace, growing * float(slope.diagonal() @ (diagonal - 1))]
    slope.diagonal().mul_(1 + growing)
    slope, scaled = slope.mul_(kernel), features * variances[:, None]
    by_variances = torch.zeros_like(variances)
    for rows, columns in _tiles(len(features), count, count):
        if columns.start <= rows.start:
            factors = _factors(scaled[:, rows], features[:, columns])
            others = torch.div(slope[rows, columns].contiguous(), factors, out=factors)
            sums = (others @ features[:, columns] * features[:, rows]).sum(1)
            by_variances.add_(sums, alpha=1 if columns == rows else 2)
    by_variances.nan_to_num_(0)
    by_variances += even * trace * (signal + 1) / (1 + variances.sum(1, keepdim=True))
    by_logs = (by_variances * variances).numpy() * (prior.logs < _LARGEST_LOG)

    costs = np.full_like(prior.offsets, _COST_OF_DEGREE)
    costs[:, :4] = _COST_OF_TREND
    costs[:, 1:3] = np.where(prior.offsets[:, 1:3] > 0, _COST_OF_ROUGHNESS, _COST_OF_TREND)
    distances = np.hypot(_WIDTH, prior.offsets)
    by_offsets = by_logs @ _trends(features.shape[2]).T + costs * prior.offsets / distances
    return value + float((costs * (distances - _WIDTH)).sum()), np.r_[by_offsets.ravel(), by_noises]


def _factors(scaled: Tensor, features: Tensor) -> Tensor:
    """The d matrices whose product is a part of the kernel."""
    return torch.bmm(scaled, features.mT).add_(1)


def _tiles(order: int, rows: int, columns: int) -> Iterator[tuple[slice, slice]]:
    side = max(64, math.isqrt(_TILE_ENTRIES // order) // 16 * 16)
    for i, j in itertools.product(range(0, rows, side), range(0, columns, side)):
        yield slice(i, i + side), slice(j, j + side)


@cache
def _trends(degree: int) -> Array:
    """Return the basis for log λ as a function of the degree.

    Its rows are a level, a geometric and an algebraic decay, a difference between odd and even
    degrees, and a term for each degree.
    """
    p = np.arange(degree)
    return np.vstack([np.ones(degree), p / 3, np.log1p(p), (-1.0) ** p, np.eye(degree)])
