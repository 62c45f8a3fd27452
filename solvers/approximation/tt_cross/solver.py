"""The options of the classic cross, and when its sweeps end."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from torchlr import CrossSolver, LowRankTensor
from torchlr.solvers.approximation.tt_cross.train import TrainSweeper
from torchlr.solvers.approximation.tt_cross.tree import TreeSweeper
from torchlr.toolkit import (
    CrossRequest,
    GridFunction,
    Stall,
    checks,
    max_rank,
    mode_products,
)
from torchlr.toolkit.trees import Tree


@dataclass(frozen=True, kw_only=True)
class TTCross(CrossSolver):
    """The alternating maxvol TT-cross.

    Algorithm 2 of Antil, Dolgov and Onwunta, "TTRISK: Tensor train decomposition algorithm for risk
    averse optimization", after Oseledets and Tyrtyshnikov, "TT-cross approximation for
    multidimensional arrays". Each core interpolates the function on the fibres between a left and a
    right set of indices. A sweep renews the sets on one side by maxvol, and sweeps go to and fro
    until the tensor changes by less than the tolerance. That is one iterate.

    It departs from the printed algorithm in three ways. The ranks are not fixed: each core also
    sees a few more fibres, and is truncated by an SVD. The fibres are scaled by the roots of the
    weights. And a small change does not earn `converged`: if the check on fresh entries fails, the
    sweeps go on, with the points of the largest errors among the further fibres.

    On a binary tree, each edge has a set of indices for either side. A sweep renews the outer sets
    from the root to the leaves, and then the inner ones on its way back.

    Attributes:
        max_iterations: the most steps to take.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
        checks: the least number of fresh entries that confirm convergence.
        enrichment: the least number of random fibres that a core sees beyond its rank, by which
            that rank can grow in one sweep.

    >>> lr.cross(lambda index: index.sum(1), (10,) * 30, solver="tt-cross").x.ranks[0]
    2
    """

    takes_complex: ClassVar[bool] = True

    enrichment: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("enrichment", self.enrichment, maximum=checks.MOST_ENRICHMENT)

    def computes_on(self, tree: Tree) -> bool:
        return tree.binary and tree.order > 1

    def iterate(
        self, function: GridFunction, x0: LowRankTensor | None, requests: Iterator[CrossRequest]
    ) -> Iterator[LowRankTensor]:
        sweeper, kind = None, TrainSweeper if function.tree is None else TreeSweeper
        for truncation, pivots, worst in requests:
            sweeper = sweeper or kind(function, self.enrichment, truncation.seed, x0)
            points, stall = np.vstack([pivots, worst[: self.enrichment]]), Stall()
            x = sweeper.sweep(truncation, points)
            # Sweep again only if that leaves enough of the budget to check the result.
            while function.remaining > sweeper.cost() + self.checks:
                previous, x = x, sweeper.sweep(truncation, points)
                change = float((x - previous).norm()) / (float(x.norm()) or 1.0)
                growing = sum(x.ranks) > sum(previous.ranks)
                at_cap = max_rank(previous) >= (truncation.max_rank or math.inf)
                if change <= truncation.rtol or at_cap or stall(change, progress=growing):
                    break
            yield mode_products(x, {mode: 1 / root for mode, root in enumerate(sweeper.roots)})
