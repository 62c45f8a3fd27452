"""The options of the cross by principal components."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from torchlr import CrossSolver, LowRankTensor
from torchlr.solvers.approximation.pca_cross.sweep import Sweeper
from torchlr.toolkit import CrossRequest, GridFunction
from torchlr.toolkit.trees import Tree


@dataclass(frozen=True, kw_only=True)
class PCACross(CrossSolver):
    """The default cross, which finds each core as the principal components of sampled fibres.

    After Nouy, "Higher-order principal component analysis for the approximation of tensors in
    tree-based low-rank formats". An iterate is one sweep from the leaves of the tree to its root; a
    train is the tree that starts at its last mode. The indices inside a node are its children's
    pivots, by maxvol. Those outside are quasi-random, and are added until the last few lie in the
    span of the others, so one sweep finds the ranks. If the validation error is too large, the
    points with the largest errors become outside indices of the next sweep.

    Both sets are kept from sweep to sweep, so few evaluations are wasted. A model with many outputs
    needs few outside indices, since each gives a row for every output. A leaf finds the functions
    of its mode, which is then run at only as many nodes. If a node of many children, such as a
    Tucker core, would take far more runs than a binary tree, the sweep is over one, and
    `computed_in` then says "ht".

    Attributes:
        max_iterations: the most steps to take.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
        checks: the least number of fresh entries that confirm convergence.
    """

    takes_complex: ClassVar[bool] = True

    def computes_on(self, tree: Tree) -> bool:
        return True

    def iterate(
        self, function: GridFunction, x0: LowRankTensor | None, requests: Iterator[CrossRequest]
    ) -> Iterator[LowRankTensor]:
        sweeper = None
        for truncation, pivots, worst in requests:
            if sweeper is None:
                sweeper = Sweeper(function, truncation.seed, x0)
            sweeper.add_pivots(pivots, worst)
            yield sweeper.sweep(truncation.rtol, truncation.max_rank or 2**31)
