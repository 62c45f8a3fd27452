"""The passes of ALS-cross."""

import itertools
import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import ClassVar

from torchlr import LinearSolver, LowRankTensor
from torchlr.solvers.linear.als_cross.samples import RightSamples
from torchlr.solvers.linear.als_cross.snapshots import Snapshots
from torchlr.solvers.linear.als_cross.sweep import Accuracy, parameter_cores
from torchlr.toolkit import LinearSystem, Stall, checks, from_cores
from torchlr.toolkit.linalg import roundoff
from torchlr.toolkit.trees import Tree, tree_of

_FIRST_RANK = 8
# If a pass stalls or misses the tolerance by _MISSED on a grid with rare nodes, its samples have
# probably missed a case that matters. Up to _RETRIES times, they are drawn anew and multiplied.
_MISSED, _RETRIES, _MORE_SAMPLES = 10.0, 4, 3
# An error of more than this many times the tolerance of each core has another cause than that.
_AMPLIFICATION = 100.0


@dataclass(frozen=True, kw_only=True)
class ALSCross(LinearSolver):
    """For operators whose factors are diagonal in every mode but the first, as in collocation.

    After Dolgov and Scheichl, "A hybrid alternating least squares - TT cross algorithm for
    parametric PDEs". Each core is found by Galerkin projection onto the cores to its left, at
    samples of the parameters to its right. So the spatial core takes about 2 r sparse solves, and
    every other one a batch of independent r × r systems.

    The samples here are quasi-random, and more than the rank. One pass from left to right then
    gives the solution; another, tighter one follows only if the residual is too large. A start
    serves as the first guess of the sparse solves. Under a `time_limit`, passes of doubling ranks
    come first, so that there is an iterate to return.

    On a binary tree the projection is on the spatial core alone, and the nodes of the parameters
    follow from the leaves to the root, by a cross of the projected solutions.

    Attributes:
        max_iterations: the most steps to take.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
        oversampling: the number of samples for each unit of rank. The error is about √(oversampling
            / (oversampling − 1)) times that of infinitely many.
        executor: runs the sparse solves. By default they run on the threads of torch.

    >>> A = lr.KroneckerOperator([{0: [2.0, 3.0]}, {1: [0.0, 1.0]}, {2: [0.0, 1.0]}], (2, 2, 2))
    >>> x = lr.solve(A, lr.ones(A.shape), solver="als-cross").x
    >>> round(float(x[1, 1, 1]), 9)
    0.2
    """

    format: ClassVar[str] = "tt"
    takes_complex: ClassVar[bool] = True

    max_iterations: int = 10
    oversampling: float = 1.5
    executor: Executor | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.executor(self.executor)
        if checks.number("oversampling", self.oversampling) <= 1:
            raise ValueError(f"oversampling must be above 1, got {self.oversampling}")

    def computes_on(self, tree: Tree) -> bool:
        return tree.binary and tree.order > 2

    def check(self, system: LinearSystem) -> None:
        checks.decoupled("for als-cross, A", system.A, ': use solver="amen"')

    def iterate(
        self, system: LinearSystem, x0: LowRankTensor | None
    ) -> Iterator[tuple[LowRankTensor, float]]:
        # If truncation is not the cause of the error, further passes would only inflate the ranks.
        # But ranks rise in steps, so a stall shows that only if the cuts are far below the error.
        goal, stall = system.truncation, Stall(1) if system.norm == "error" else Stall()
        samples = RightSamples(system)
        snapshots = Snapshots(system, samples, x0, self.executor)
        accuracy = Accuracy(snapshots.first_tolerance(), goal.max_rank, self.oversampling)
        rank = None if self.time_limit is None else _FIRST_RANK
        retries = _RETRIES if system.measure and system.measure.has_rare_nodes else 0
        seeds = itertools.count(goal.seed)
        while True:
            rank = rank if rank and rank < (goal.max_rank or math.inf) else None
            now = replace(accuracy, max_rank=rank or goal.max_rank)
            if (tree := tree_of(system.b)) is None:
                cores, capped = parameter_cores(system, samples, snapshots.basis(now), now)
                x = from_cores(cores)
            else:
                # It brings in the crosses, which would slow the first solve of a train.
                from torchlr.solvers.linear.als_cross.on_tree import parameter_nodes

                x, capped = parameter_nodes(
                    system, tree, samples, snapshots.basis(now), now, next(seeds)
                )
            x = x.to(system.b.device)
            residual = system.residual(x)
            yield x, residual
            if capped and rank:
                rank *= 2
                continue
            stalled = stall(residual)
            hopeless = stalled and not retries and residual > _AMPLIFICATION * accuracy.rtol
            if capped or accuracy.rtol <= roundoff(x.dtype) or hopeless:
                return
            if not (stalled and retries):
                accuracy = accuracy.tightened(goal.rtol / max(residual, goal.rtol))
            if retries and (stalled or residual > _MISSED * goal.rtol):
                retries -= 1
                samples = RightSamples(system, guide=x)
                snapshots = Snapshots(system, samples, x, self.executor)
                accuracy = replace(accuracy, oversampling=_MORE_SAMPLES * accuracy.oversampling)
