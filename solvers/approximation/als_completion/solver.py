"""The solver "als-completion"."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from torchlr import CompletionSolver, LowRankTensor
from torchlr.solvers.approximation.als_completion.starts import additive
from torchlr.solvers.approximation.als_completion.sweeps import Sweeps
from torchlr.toolkit import KnownEntries, checks, trees


@dataclass(frozen=True, kw_only=True)
class ALSCompletion(CompletionSolver):
    """Completion by alternating least squares, on a train or any tree, with ranks that adapt.

    Each sweep fits one node at a time. It damps the directions whose singular values are small
    beside the error on held-out entries, so that a rank too high does no harm. Each edge carries
    some spare directions, and its rank rises when one of them stands out from that error. After
    Grasedyck and Krämer, "Stable ALS approximation in the TT-format for rank-adaptive tensor
    completion".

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
        def noise(x: LowRankTensor) -> float:
            return max(known.error(x), sys.float_info.epsilon) ** 2 / len(known.values)

        x = additive(known) if x0 is None else x0
        sweeps = Sweeps(known, x, self.enrichment)
        sweeps.descend(noise(x))
        while True:
            sweeps.sweep(level := noise(x))
            yield (x := sweeps.tensor(level))
