"""The parameter cores, from left to right."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr.solvers.linear.als_cross.components import (
    Components,
    leading_components,
    principal_components,
)
from torchlr.solvers.linear.als_cross.local import LocalSystems
from torchlr.solvers.linear.als_cross.samples import RightSamples
from torchlr.toolkit import LinearSystem
from torchlr.toolkit.linalg import double, roundoff, unfold_core, unfold_operator

_SPARE_SAMPLES = 16  # At low ranks, `oversampling` alone would give too few to show the rank.
# The factor by which the number of samples grows from one round or pass to the next. Faster growth
# saves rounds, but wastes solves.
_GROWTH = 1.25
_LEAST_SINGLE = 48  # The least spatial rank at which the parameter cores are computed in float32.
_SINGLE_RTOL = 5e-6  # The tightest tolerance of a core that float32 is used for.
_MARGIN = 0.7  # A further pass aims at this share of the tolerance, so that a third one is rare.


@dataclass(frozen=True)
class Accuracy:
    """The tolerance of each core, and the samples that a rank needs."""

    rtol: float
    max_rank: int | None
    oversampling: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "rtol", max(self.rtol, roundoff(torch.float64)))

    def samples(self, rank: int) -> int:
        return int(self.oversampling * rank) + _SPARE_SAMPLES

    def suffice(self, count: int, rank: int) -> bool:
        """Whether `count` samples are enough for this rank.

        There is some slack, so that a rank that rose a little does not start another round.
        """
        return count >= self.samples(rank) - (self.oversampling - 1) * (_GROWTH - 1) * rank

    def grown(self, count: int, rank: int) -> int:
        """The next number of samples. More samples show more rank, so this aims beyond `rank`."""
        expected = min(int(_GROWTH * rank), self.max_rank or 2 * rank)
        return max(self.samples(expected), count + 1)

    def tightened(self, shortfall: float) -> "Accuracy":
        """The accuracy of the next pass. `shortfall` is the tolerance over the last residual."""
        rtol = self.rtol * min(0.5, max(_MARGIN * shortfall, 1e-4))
        return replace(self, rtol=rtol, oversampling=_GROWTH * self.oversampling)

    def shares(self, spatial: Components, cores: int) -> list["Accuracy"]:
        """The accuracy of each parameter core. Together they may lose as much as the spatial core's
        tolerance, or as its actual error if that is larger.

        Ranks fall from left to right, so the first cores cost most and get the largest shares.
        """
        weights = [max(1, remaining) for remaining in reversed(range(cores))]
        total = max(self.rtol, spatial.error) / math.hypot(*weights)
        return [replace(self, rtol=total * weight) for weight in weights]


class Core(NamedTuple):
    """The core G[j] = `roots`[j] `constant` + `varying`[j] @ `mixing`, where `varying` is
    orthogonal to the unit vector `roots` along j.

    One parameter changes few directions of a solution, so `varying` is thin.
    """

    roots: Tensor
    constant: Tensor
    varying: Tensor
    mixing: Tensor

    def slices(self) -> Tensor:
        return self.roots[:, None, None] * self.constant + self.varying @ self.mixing

    def project(self, matrices: Tensor) -> Tensor:
        """Σ_j G[j]ᴴ L G[j] for each matrix L. The cross terms vanish, which saves most work."""
        n, r, q = self.varying.shape
        varying = self.varying.transpose(0, 1).contiguous()  # r × n × q
        images = (matrices @ varying.flatten(1)).reshape(len(matrices), r * n, q)
        small = varying.flatten(0, 1).mH @ images
        sides = torch.cat([matrices @ self.constant, small @ self.mixing], dim=1)
        return torch.cat([self.constant, self.mixing]).mH @ sides


def test_functions(system: LinearSystem, basis: Tensor) -> Tensor:
    """Those that go with a spatial basis in the Galerkin projection."""
    return basis if system.test_map is None else (system.test_map @ basis.conj()).conj()


def parameter_cores(
    system: LinearSystem, samples: RightSamples, spatial: Components, accuracy: Accuracy
) -> tuple[list[Tensor], bool]:
    """All cores, given the spatial basis, and whether the rank cap cut into the tolerance."""
    stages, first = system.A.stages, spatial.basis[None]
    if len(stages) == 1:
        return [(spatial.basis @ spatial.coordinates)[None]], False
    # The operator, one matrix for each channel, and b, projected onto the cores so far.
    test = test_functions(system, spatial.basis)
    projected = unfold_operator(stages[0], first.new_ones(1, 1), first).project(test[None])
    operator = projected.reshape(spatial.rank, -1, spatial.rank).transpose(0, 1).contiguous()
    load = test.mH @ samples.load[0][0]
    cores, found, capped = [first], spatial, spatial.error > accuracy.rtol
    shares = accuracy.shares(spatial, len(stages) - 1)
    if _suits_single(system, samples, operator, shares):
        operator, load = operator.float(), load.float()
    for mode, share in enumerate(shares, start=1):
        loads = unfold_core(load, samples.load[mode].to(load)).transpose(0, 1)  # n × r × rank of b
        local = LocalSystems(stages[mode], operator, loads, definite=system.fibres.definite)
        count = share.samples(found.rank)
        guess = found.coordinates.T.to(load)
        roots = samples.roots[mode - 1].to(load)
        while True:
            right = samples.right_of(mode, count)
            solutions = local.solve(right, None if right.complete else guess, roots, share.rtol)
            if mode == len(stages) - 1:
                cores.append(solutions.permute(2, 0, 1))
                return [core.to(double(core.dtype)) for core in cores], capped
            core, found = _compress(solutions, roots, share)
            if right.complete or share.suffice(count, found.rank):
                break
            count = share.grown(count, found.rank)
        slices, capped = core.slices(), capped or found.error > share.rtol
        operator = local.project(slices, core.project)
        load = slices.flatten(0, 1).mH @ loads.flatten(0, 1)
        cores.append(slices.transpose(0, 1).contiguous())
    raise AssertionError("the last mode returns")


def _suits_single(
    system: LinearSystem, samples: RightSamples, operator: Tensor, shares: Sequence[Accuracy]
) -> bool:
    """Whether the parameter cores may be computed in float32, which takes half the time. Their
    systems have to be real, large, near the identity, and of moderate sizes."""
    if operator.is_complex():
        return False
    if not (system.fibres.definite and system.norm != "error") or operator.shape[1] < _LEAST_SINGLE:
        return False
    right = samples.right_of(0, _SPARE_SAMPLES)
    sizes = [max(map(abs, map(float, array.aminmax()))) for array in (operator, *right[:2])]
    return shares[0].rtol >= _SINGLE_RTOL and all(1e-8 < size < 1e8 for size in sizes)


def _compress(solutions: Tensor, roots: Tensor, accuracy: Accuracy) -> tuple[Core, Components]:
    """An orthonormal core that spans `solutions` (n × samples × r), and their coordinates in it."""
    n, _, r = solutions.shape
    along = roots[:, None, None]
    mean = (along * solutions).sum(0)
    deviations = (solutions - along * mean).transpose(1, 2).flatten(0, 1)
    allowed, size = accuracy.rtol * float(solutions.norm()), float(deviations.norm())
    varying, stacked = solutions.new_zeros(n, r, 0), mean.T
    if size > allowed:
        thin = leading_components(deviations, allowed / size)
        varying = thin.basis.reshape(n, r, -1)
        varying = varying - along * (along * varying).sum(0)
        stacked = torch.cat([stacked, thin.coordinates])
    found = principal_components(stacked, accuracy.rtol, accuracy.max_rank)
    return Core(roots, found.basis[:r], varying, found.basis[r:]), found
