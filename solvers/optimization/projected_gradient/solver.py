"""The options of the projected gradient method, and its choice of a grid."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch

from torchlr import CrossSolver, LowRankTensor, Optimizer, RandomDesign
from torchlr.solvers.optimization.options import cross_solver_of
from torchlr.solvers.optimization.projected_gradient.descent import Descent
from torchlr.solvers.optimization.projected_gradient.law import MOST_NODES, regridded, with_nodes
from torchlr.toolkit import (
    Default,
    Iterate,
    Restart,
    Stop,
    Truncation,
    checks,
)


@dataclass(frozen=True, kw_only=True)
class ProjectedGradient(Optimizer):
    """Solves `RandomDesign` by gradient steps, each one iterate of a cross.

    After §4.2 of Antil, Dolgov and Onwunta, "Tensor train solution to uncertain optimization
    problems with shared sparsity penalty". `tol` bounds the relative change of the objective over
    `window` steps, both from the tensors and from held-out runs, and what exact steps would gain at
    those. That shows a design at rest, which for a problem that is not convex need not be the best.
    `solution.error` is the relative error of the cost's tensor on those runs. The design keeps its
    volume exactly, and its bounds to about `rtol`. It lies on `solution.stats["grid"]`, which for a
    model of distributions is refined until nothing is left to gain between its nodes.

    The paper takes a fixed step, a TT-cross and a fixed number of iterations. `step_size` and
    `cross_solver="tt-cross"` come nearest to that.

    Attributes:
        max_iterations: the most steps to take.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
        tol, window: the relative change of the objective that is allowed, and the number of steps
            over which it is measured.
        max_rank: the run ends if the design needs it.
        step_size: times the gradient, in the inner product of the lumped mass. By default each
            control gets its own, from the cost's curvature. It is halved after a window in which
            the design only swings.
        rtol, enrichment: the design gets the ranks that this tolerance needs, and so many more.
        seed: fixes the random numbers. No global generator is used.
        executor: runs the model.
        cross_solver: the name of the method of the crosses, or an instance.
    """

    statement: ClassVar[type] = RandomDesign
    measure: ClassVar[str] = "change"
    advice: ClassVar[str] = "raise step_size, or lower rtol"

    max_iterations: int = 5000
    tol: float = 1e-4
    max_rank: int | None = 40
    step_size: float = Default(1e-2)
    window: int = 100
    rtol: float = 1e-2
    enrichment: int = 3
    seed: int = 0
    executor: Executor | None = field(default=None, repr=False)
    cross_solver: str | CrossSolver = "pca-cross"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.executor(self.executor)
        cross_solver_of(self.cross_solver)
        Truncation(self.rtol, self.max_rank, self.seed)
        for name in ("tol", "step_size", "rtol"):
            checks.number(name, getattr(self, name))
        checks.integer("window", self.window)
        checks.integer("enrichment", self.enrichment, maximum=checks.MOST_ENRICHMENT)
        checks.integer("max_rank", self.max_rank or 2, minimum=2)

    @torch.no_grad()
    def iterate(self, problem: RandomDesign, *, format: str, x0: Any) -> Iterator[Iterate]:
        """Gradient steps, of which the last of each window is checked by held-out runs."""
        given = x0.x if isinstance(x0, Restart) else x0
        if (
            problem.model.continuous
            and isinstance(given, LowRankTensor)
            and given.ndim == 1 + len(problem.model.grid.shape)
        ):
            problem = with_nodes(problem, given.shape[1:])
        run = Descent(self, problem, x0, self.max_iterations)
        while not (yield from run):
            grid = problem.model.grid
            if 2 * max(grid.shape) - 1 > MOST_NODES:
                cause = f"as {max(grid.shape)} nodes do not resolve the design under the law"
                raise Stop(cause, "loosen tol")
            problem = with_nodes(problem, tuple(2 * n - 1 for n in grid.shape))
            design = regridded(run.design, grid, problem.model.grid)
            run = Descent(self, problem, design, run.steps_left, run.runs)
