"""The sweeps of AMEn, and when they end."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from torchlr import LinearSolver, LowRankTensor
from torchlr.solvers.linear.amen.local import Experience, LocalSystem
from torchlr.solvers.sweeps import Sweeper, extrapolated, takes_tree
from torchlr.toolkit import LinearSystem, Stall, Truncation, checks, rounded
from torchlr.toolkit.linalg import roundoff, tightened
from torchlr.toolkit.trees import Tree

# If the local residuals are within this factor of the true residual, and exceed their own tolerance
# by it, AMEn sweeps on without tightening the truncation.
_UNSOLVED = 4.0
# The operations at a site leave up to this many times the residual that one rounding of its core
# does. To solve or cut more finely would only fit those errors, and add rank.
_ROUNDINGS = 4.0


@dataclass(frozen=True, kw_only=True)
class AMEn(LinearSolver):
    """Alternating minimal energy, for any square operator.

    After Dolgov and Savostyanov, "Alternating minimal energy methods for linear systems in higher
    dimensions". A sweep solves for one core at a time by Galerkin projection onto the others,
    cuts the core to the least rank that keeps its residual, and enriches it with directions of
    the global residual. Convergence is proved for positive definite operators, and usual for
    others.

    It computes on the caller's train or tree. A sweep costs O(d c n r³) for each local iteration in
    TT, for an operator of rank c, and O(d c r⁴) in HT. A tree with more than six children to a
    node, as Tucker's may be, is solved for in TT, since enrichment would make that node far larger
    than the result.

    Attributes:
        max_iterations: the most steps to take.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
        enrichment: the least number of directions that a sweep adds at each bond. A bond from which
            nothing was cut gets more, so that high ranks are reached in few sweeps.

    >>> A = lr.KroneckerOperator([{k: [[2.0, 1.0], [0.0, 3.0]]} for k in range(6)], (2,) * 6)
    >>> lr.solve(A, lr.ones(A.shape), solver=lr.solvers.AMEn(enrichment=8)).converged
    True
    """

    format: ClassVar[str] = "tt"
    takes_complex: ClassVar[bool] = True

    enrichment: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("enrichment", self.enrichment, maximum=checks.MOST_ENRICHMENT)

    def computes_on(self, tree: Tree) -> bool:
        return takes_tree(tree)

    def iterate(
        self, system: LinearSystem, x0: LowRankTensor | None
    ) -> Iterator[tuple[LowRankTensor, float]]:
        goal = system.truncation
        start = rounded(system.b, Truncation(max_rank=2)) if x0 is None else x0
        sweeper = Sweeper(start, [system.A, system.b], goal, self.enrichment, system.test_map)
        experience, spread = Experience(), sweeper.spread

        def sweep(rtol: float, negligible: float) -> float:
            experience.noise = 0.0
            return sweeper.sweep(partial(LocalSystem, system, experience), rtol, negligible)

        share, previous, checked = 1 / spread, math.nan, False
        local_stall, stall = Stall(), Stall()
        while True:
            floor = _ROUNDINGS * experience.noise if goal.rtol < experience.noise else 0.0
            rtol = max(share * goal.rtol, floor, roundoff(start.dtype))
            enough = max(goal.rtol, 2 * rtol, spread * experience.noise)
            estimate = left = sweep(rtol, negligible=0.0 if checked else enough)
            if sweeper.enriched:
                estimate, previous = extrapolated(left, previous), left
                if estimate > max(enough, spread * experience.noise) and not local_stall(left):
                    x = sweeper.tensors()[0]
                    # A local residual says little about the error under a grid's weights.
                    yield x, system.residual(x) if system.norm == "error" else estimate
                    continue
                left = sweep(rtol, negligible=math.inf)
            x, checked = sweeper.tensors()[0], True
            residual = system.residual(x)
            yield x, residual
            if stall(residual) or (sweeper.capped and estimate > goal.rtol):
                return
            if goal.rtol < experience.noise and residual <= spread * experience.noise:
                return  # Rounding errors put the tolerance out of reach, and only they are left.
            if _UNSOLVED * left > residual and left > _UNSOLVED * rtol:
                continue  # The sweeps have ended too soon, and finer cuts would only add rank.
            share = tightened(share, goal.rtol / (residual or 1.0))
