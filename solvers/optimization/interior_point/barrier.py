"""Newton's method on the logarithmic barrier, in tensor arithmetic."""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchlr import (
    CrossSolver,
    ElementwiseOperator,
    LinearSolver,
    LowRankTensor,
    MeanPreconditioner,
    Obstacle,
    Operator,
    largest,
)
from torchlr.solvers.optimization.interior_point.bounds import Bounds, rms, spatial
from torchlr.solvers.optimization.interior_point.iterate import Candidate
from torchlr.solvers.optimization.outputs import Cross
from torchlr.toolkit import (
    LazySum,
    LinearRun,
    LinearSystem,
    Summand,
    Truncation,
    mode_products,
    rounded,
)
from torchlr.toolkit.linalg import lumped

# Of the barrier, once an iterate is near the central path. A stronger one takes fewer reductions,
# and more steps after each.
_REDUCTION = 0.3
# The share of the way to the bounds that a step may go. Nearer to 1 takes fewer steps, and makes
# the reciprocals of the slacks harder to approximate.
_FRACTION_TO_BOUNDARY = 0.9
# Of the Newton system: its matrix, its solve and the step's length. The step only has to point
# the right way, and tighter solves cost rank.
_STEP_RTOL = 1e-3
# What one approximation may take of the error that it adds to. A smaller share costs rank.
_SHARE = 0.1
# Rounding errors gather at a few entries, so their root mean square must stay this far below the
# least slack. With less room, the repair undoes much of each step.
_ROOM = 200


def iterates(
    problem: Obstacle,
    bounds: Bounds,
    load: LowRankTensor,
    start: LowRankTensor | None,
    solver: LinearSolver,
    cross_solver: CrossSolver,
    goal: Truncation,
    resumed: float | None,
) -> Iterator[Candidate]:
    """Algorithm 2 of Garreis and Ulbrich, with two changes.

    The first step after each reduction of the barrier keeps the old one in the Hessian. That makes
    it the tangent of the central path, which the plain step overshoots by the factor of the
    reduction. And what rounding pushes outside the bounds is repaired. `resumed` is the barrier of
    a `start` that is an earlier iterate.
    """
    A, masses = problem.operator, lumped(problem.mass)
    unconstrained = MeanPreconditioner(A)(load)
    size = rms(unconstrained) or max((rms(side.values) for side in bounds.sides), default=0) or 1.0
    y = bounds.repaired(0 * load if start is None else start, size / 10).round(rtol=0)
    weights = [masses * side.finite for side in bounds.sides]
    total = sum(float(w.sum()) for w in weights) * y.numel() / len(masses)
    barrier = previous = float(A.bilinear(y, y) + unconstrained.dot(load)) / (total or 1.0) / 10
    if resumed and start is not None:
        y, barrier, previous = start, resumed, resumed
    stiffness = _least_stiffness(A, spatial(y, masses), masses)

    def crossed(
        f: Callable[..., Tensor], tensors: Sequence[LowRankTensor], rtol: float
    ) -> LowRankTensor:
        return Cross(cross_solver, goal.at(max(rtol, 1e-14))).of_entries(f, tensors)

    while True:
        slacks = [side.slack(y) for side in bounds.sides]
        least, energy = min(bounds.least(y)[0], size), float(A.bilinear(y, y))
        # An error in the curvature must stay below the operator's own least one.
        accuracy = min(_STEP_RTOL, _SHARE * stiffness * least**2 / previous if previous else 1.0)
        hessian, forces = A, []
        for side, slack, weight in zip(bounds.sides, slacks, weights, strict=True):
            curvature = crossed(lambda s: s**-2, [slack], accuracy)
            hessian += ElementwiseOperator(mode_products(curvature, {0: previous * weight}))
            force = crossed(torch.reciprocal, [slack], min(_SHARE * goal.rtol, accuracy**0.5))
            forces.append(Summand(side.sign * barrier, mode_products(force, {0: weight})))
        terms = [Summand(1.0, load), Summand(-1.0, y, A), *forces]
        descent = LazySum(terms).round(Truncation(_SHARE * _STEP_RTOL, seed=goal.seed))
        newton = LinearSystem(hessian, descent, goal.at(_STEP_RTOL), MeanPreconditioner(hessian))
        found = LinearRun(solver, newton).solution()
        step = found.x

        advances = [mode_products(-s.sign * step, {0: s.finite.double()}) for s in bounds.sides]
        ratios = [
            crossed(torch.div, pair, _STEP_RTOL) for pair in zip(advances, slacks, strict=True)
        ]
        reach = max((largest(ratio, seed=goal.seed).value for ratio in ratios), default=0.0)
        retreat = max((largest(-ratio, seed=goal.seed).value for ratio in ratios), default=0.0)
        # The step implies multipliers. If none is negative, their duality gap bounds the error.
        bound = math.inf
        if found.converged and energy and previous * retreat <= barrier:
            gap = total * (barrier + previous * max(reach, 0))
            bound = math.sqrt((2 * gap + float(A.bilinear(step, step))) / energy)
        yield Candidate(y, barrier, bound)

        length = _FRACTION_TO_BOUNDARY / max(reach, _FRACTION_TO_BOUNDARY)
        rounding = goal.at(min(_SHARE * goal.rtol, least / (rms(y) or size) / _ROOM))
        y = bounds.repaired(
            rounded(y + length * step, rounding), least * (1 - _FRACTION_TO_BOUNDARY) / 2
        )
        centred = length == 1 and previous == barrier and retreat < 0.5
        previous, barrier = barrier, barrier * (_REDUCTION if centred else 1)


def _least_stiffness(A: Operator, load: LowRankTensor, masses: Tensor) -> float:
    """The Rayleigh quotient of the response to a smooth load."""
    smooth = MeanPreconditioner(A)(load)
    found = float(A.bilinear(smooth, smooth) / smooth.dot(mode_products(smooth, {0: masses})))
    if found <= 0:
        raise ValueError(
            "operator is not positive definite: check its sign and boundary conditions"
        )
    return found
