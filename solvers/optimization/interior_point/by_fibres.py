"""The solution as a cross of exact solutions, moved inside the bounds."""

from collections.abc import Iterator
from dataclasses import replace

from torchlr import CrossSolver, LowRankTensor, Status
from torchlr.solvers.optimization.interior_point.bounds import Bounds, rms
from torchlr.solvers.optimization.interior_point.iterate import Candidate
from torchlr.toolkit import ModelOnGrid, Truncation, approximate

# The first cross's tolerance, as a fraction of `tol`. The repair covers the worst error at each
# spatial index, and so adds to the mean error. A larger fraction saves rank, but more often needs a
# second cross.
_FIRST_SHARE = 0.45
# Each further cross divides the tolerance by this. It reuses the earlier solves, so a small factor
# wastes little.
_TIGHTENING = 1.7


def iterates(
    exact: ModelOnGrid,
    cross_solver: CrossSolver,
    bounds: Bounds,
    like: LowRankTensor,
    y: LowRankTensor | None,
    goal: Truncation,
    margin: float,
) -> Iterator[Candidate]:
    """Yield ever more accurate crosses, each of which reuses the solves of the earlier ones."""
    solver = replace(cross_solver, checks=64, max_iterations=2)
    cap = goal.max_rank and max(1, goal.max_rank - 1)  # The repair adds a rank.
    truncation = Truncation(_FIRST_SHARE * goal.rtol, cap, goal.seed)
    while True:
        y = (found := approximate(exact, solver, truncation, like=like, x0=y)).x
        yield Candidate(bounds.repaired(y, margin * rms(y)), 0.0)
        if found.status is Status.MAX_ITERATIONS:  # A kink takes more passes to find.
            solver = replace(solver, max_iterations=2 * solver.max_iterations)
        truncation = truncation.at(truncation.rtol / _TIGHTENING)
