"""The bounds as tensors, the search for violations, and their repair."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr import LowRankTensor, Obstacle
from torchlr.toolkit import (
    Truncation,
    as_tensor,
    mode_products,
    ones_like,
    rounded,
    smallest_by_row,
    to_cores,
)
from torchlr.toolkit.linalg import flip, orthogonalize

# A search may miss the worst violation, so a repair moves this many times as far as it needs to for
# the one found.
_SAFETY = 1.2


class Side(NamedTuple):
    """One bound, which holds at the spatial indices `finite` and is zero at the others."""

    sign: float
    finite: Tensor
    values: LowRankTensor

    def slack(self, y: LowRankTensor) -> LowRankTensor:
        """The signed distance of y from the bound, and 1 where there is no bound."""
        held = mode_products(self.sign * (y - self.values), {0: self.finite.double()})
        return held if self.finite.all() else held + spatial(y, ~self.finite)


class Bounds:
    def __init__(self, problem: Obstacle, format: str, seed: int) -> None:
        shape, self._seed = problem.operator.shape, seed
        self.sides = []
        for sign, bound in ((1.0, problem.lower), (-1.0, problem.upper)):
            finite = torch.ones(shape[0], dtype=torch.bool, device="cpu")
            if isinstance(bound, Tensor):
                finite, bound = bound.isfinite(), bound.nan_to_num(posinf=0, neginf=0)
            if finite.any():
                self.sides.append(Side(sign, finite, as_tensor(bound, shape, format)))
        self.gaps = torch.full(shape[:1], math.inf, dtype=torch.float64, device="cpu")
        """The least distance between the bounds at each spatial index."""
        if len(self.sides) == 2:
            lower, upper = self.sides
            gaps = smallest_by_row(upper.values - lower.values, seed)[0]
            self.gaps = gaps.where(lower.finite & upper.finite, math.inf)
            if self.gaps.min() < -1e-13 * gaps.abs().max():
                raise ValueError(
                    f"bounds are crossed: at the spatial index {int(self.gaps.argmin())} the lower "
                    f"bound is up to {-self.gaps.min():.3g} above the upper"
                )
            self.gaps = self.gaps.clamp(min=0)

    def slacks(self, y: LowRankTensor) -> tuple[list[Tensor], bool]:
        """The smallest slack found for each side and spatial index, and whether the search saw all
        entries."""
        self._seed += 1
        found = [smallest_by_row(side.sign * (y - side.values), self._seed) for side in self.sides]
        pairs = zip(self.sides, found, strict=True)
        return [f[0].where(side.finite, math.inf) for side, f in pairs], all(f[1] for f in found)

    def least(self, y: LowRankTensor) -> tuple[float, bool]:
        slacks, exact = self.slacks(y)
        return least_of(slacks), exact

    def repaired(self, y: LowRankTensor, margin: float | Sequence[Tensor]) -> LowRankTensor:
        """y, changed at each spatial index by as little as leaves every slack at least `margin`,
        which may be given for each side and spatial index.

        The slack z becomes mean + shift + (1 − share) (z − mean), as in the limiter of Zhang and
        Shu. Violations lie many deviations from the mean, so shrinking the deviations costs far
        less than a shift alone would. Where y touches both bounds, it shrinks to their middle.
        """
        slacks, exact = self.slacks(y)
        margins = (
            margin if isinstance(margin, Sequence) else [torch.full_like(s, margin) for s in slacks]
        )
        safety = 1 if exact else _SAFETY
        needs = [(m - s).clamp(min=0) * safety for m, s in zip(margins, slacks, strict=True)]
        if not any(need.any() for need in needs):
            return y
        tight = torch.zeros(len(self.gaps), dtype=torch.bool, device="cpu")
        if len(needs) == 2:
            for need, other, its_margin in zip(needs, slacks[::-1], margins[::-1], strict=True):
                tight |= (need > 0) & (other - need < its_margin)
        worst = torch.stack(needs).amax(0)
        widest = torch.stack(list(margins)).amax(0)
        shares = worst / (self.gaps / 2 + worst - widest).clamp(min=worst)
        middle = shares.where(tight & (worst > 0), 0)
        uniform = [torch.full((n,), 1 / n, dtype=torch.float64, device="cpu") for n in y.shape[1:]]
        kept, shift, towards_bounds = 1 - middle, torch.zeros_like(worst), []
        for side, slack, need in zip(self.sides, slacks, needs, strict=True):
            z, active = side.sign * (y - side.values), (need > 0) & ~tight
            mean = z.contract(dict(enumerate(uniform, start=1))).to_dense()
            depth = (mean - slack).where(active, 0)
            variance = _variance(z, mean)
            share = (need * depth / (depth**2 + variance + 1e-300)).clamp(0, 1)
            shift += side.sign * (share * (mean - depth) + need).where(active, 0)
            kept -= share
            towards_bounds.append(mode_products(side.values, {0: share + middle / 2}))
        rest = rounded(sum(towards_bounds, spatial(y, shift)), Truncation())
        return mode_products(y, {0: kept}) + rest


def least_of(slacks: Sequence[Tensor]) -> float:
    """The smallest slack of any side, which is infinite if there is no bound."""
    return min((float(slack.min()) for slack in slacks), default=math.inf)


def _variance(x: LowRankTensor, mean: Tensor) -> Tensor:
    """The variance over the parameters at each spatial index, given the mean there."""
    count = x.numel() // len(mean)
    deviations = flip(orthogonalize(flip(to_cores(x - spatial(x, mean)))))[0][0]
    return deviations.square().sum(1) / float(count)


def spatial(like: LowRankTensor, vector: Tensor) -> LowRankTensor:
    """The tensor that is this vector at all parameters."""
    return mode_products(ones_like(like), {0: vector.double()})


def rms(x: LowRankTensor) -> float:
    return float(x.norm()) / math.sqrt(x.numel())
