"""The solver "als-completion"."""

import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from torchlr import CompletionSolver, LowRankTensor
from torchlr.solvers.approximation.als_completion.starts import additive
from torchlr.solvers.approximation.als_completion.sweeps import Sweeps
from torchlr.toolkit import KnownEntries, checks, trees

_PRUNINGS = (1e2, 1e4, 1e6)  # Multiples of the noise, below which directions are dropped on trial.


@dataclass(frozen=True, kw_only=True)
class ALSCompletion(CompletionSolver):
    """Completion by alternating least squares, on a train or any tree, with ranks that adapt.

    Each sweep fits one node at a time. It damps the directions whose singular values are small
    beside the error on held-out entries, so that a rank too high does no harm. Each edge carries
    some spare directions, and its rank rises when one of them stands out from that error. It falls
    again if the held-out entries do not need it. After Grasedyck and Krämer, "Stable ALS
    approximation in the TT-format for rank-adaptive tensor completion".

    Attributes:
        max_iterations, time_limit, callback, progress, checks: as for a `CompletionSolver`.
        enrichment: the number of spare directions.
    """

    takes_complex: ClassVar[bool] = True

    enrichment: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("enrichment", self.enrichment, maximum=checks.MOST_ENRICHMENT)

    def computes_on(self, tree: trees.Tree) -> bool:
        return True

    def iterate(self, known: KnownEntries, x0: LowRankTensor | None) -> Iterator[LowRankTensor]:
        x = additive(known) if x0 is None else x0
        sweeps = Sweeps(known, x, self.enrichment)
        sweeps.descend(noise := _noise(known, x))
        while True:
            sweeps.sweep(noise)
            found = sweeps.tensor(noise)
            if (x := _pruned(known, sweeps, found, noise)) is not found:
                sweeps.restart(x)
            noise = _noise(known, x)
            yield x


def _noise(known: KnownEntries, x: LowRankTensor) -> float:
    return max(known.error(x), sys.float_info.epsilon) ** 2 / len(known.values)


def _pruned(known: KnownEntries, sweeps: Sweeps, x: LowRankTensor, noise: float) -> LowRankTensor:
    """x without the directions of which the held-out entries see less than half.

    Such a direction fits a few entries, is wrong elsewhere, and would take many sweeps to fade.
    """
    error, best, ranks = known.error(x), x, x.ranks
    for factor in _PRUNINGS:
        if (simpler := sweeps.tensor(factor * noise)).ranks != ranks:
            ranks, change = simpler.ranks, float(((x - simpler) / math.sqrt(x.numel())).norm())
            if known.error(simpler) ** 2 > error**2 + min(error, change / 2) ** 2:
                break
            best = simpler
    return best
