"""Newton's method on the logarithmic barrier, in tensor arithmetic."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from torchlr.linalg.factors import Diagonal
from torchlr.linalg.truncation import Truncation
from torchlr.operators.operator import Operator
from torchlr.operators.preconditioners import MeanPreconditioner
from torchlr.operators.tensor_valued import ElementwiseOperator
from torchlr.solvers.cross.functions import elementwise
from torchlr.solvers.cross.solver import Cross
from torchlr.solvers.extremes import largest
from torchlr.solvers.interior_point.bounds import Bounds, rms, spatial
from torchlr.solvers.interior_point.iterate import Iterate
from torchlr.solving.linear import run
from torchlr.solving.solver import LinearSolver
from torchlr.solving.system import LinearSystem
from torchlr.statements.fields import lumped
from torchlr.statements.obstacle import Obstacle
from torchlr.tensors.interface import LowRankTensor
from torchlr.tensors.sums import LazySum, Summand

_REDUCTION, _DAMPING = 0.3, 0.9


def iterates(
    problem: Obstacle,
    bounds: Bounds,
    load: LowRankTensor,
    start: LowRankTensor | None,
    solver: LinearSolver,
    goal: Truncation,
    resumed: float | None,
) -> Iterator[Iterate]:
    """Algorithm 2 of Garreis and Ulbrich, with two changes.

    The first step after each reduction of the barrier keeps the old one in the Hessian. That makes
    it the tangent of the central path, which the plain step overshoots by the factor of the
    reduction. And what rounding pushes outside the bounds is repaired. `resumed` is the barrier of
    a `start` that is an earlier iterate.
    """
    A, masses = problem.operator, lumped(problem._mass)
    unconstrained = MeanPreconditioner(A)(load)
    size = rms(unconstrained) or max((rms(side.values) for side in bounds.sides), default=0) or 1.0
    y = bounds.repaired(0 * load if start is None else start, size / 10).round(rtol=0)
    weights = [masses * side.finite for side in bounds.sides]
    total = sum(float(w.sum()) for w in weights) * y.numel() / len(masses)
    barrier = previous = float(y._bilinear(A, y) + unconstrained._dot(load)) / (total or 1.0) / 10
    if resumed and start is not None:
        y, barrier, previous = start, resumed, resumed
    stiffness = _least_stiffness(A, spatial(y, masses), masses)
    of = partial(_crossed, goal)
    while True:
        slacks = [side.slack(y) for side in bounds.sides]
        least, energy = min(bounds.least(y)[0], size), float(y._bilinear(A, y))
        # An error in the curvature must stay below the operator's own least one.
        accuracy = min(1e-3, stiffness * least**2 / previous / 10) if previous else 1e-3
        hessian, forces = A, []
        for side, slack, weight in zip(bounds.sides, slacks, weights, strict=True):
            curvature = of(lambda s: s**-2, [slack], accuracy)
            hessian += ElementwiseOperator(curvature._map({0: Diagonal(previous * weight)}))
            force = of(torch.reciprocal, [slack], min(goal.rtol / 10, accuracy**0.5))
            forces.append(Summand(side.sign * barrier, force._map({0: Diagonal(weight)})))
        terms = [Summand(1.0, load), Summand(-1.0, y, A), *forces]
        descent = LazySum(terms).round(Truncation(1e-4, seed=goal.seed))
        newton = LinearSystem(hessian, descent, goal.at(1e-3), MeanPreconditioner(hessian))
        found = run(solver, newton, None)
        step = found.x

        advances = [(-s.sign * step)._map({0: Diagonal(s.finite.double())}) for s in bounds.sides]
        ratios = [of(torch.div, pair, 1e-3) for pair in zip(advances, slacks, strict=True)]
        reach = max((largest(ratio, seed=goal.seed).value for ratio in ratios), default=0.0)
        retreat = max((largest(-ratio, seed=goal.seed).value for ratio in ratios), default=0.0)
        # The step implies multipliers. If none is negative, their duality gap bounds the error.
        bound = math.inf
        if found.converged and energy and previous * retreat <= barrier:
            gap = total * (barrier + previous * max(reach, 0))
            bound = math.sqrt((2 * gap + float(step._bilinear(A, step))) / energy)
        yield Iterate(y, barrier, bound)

        length = _DAMPING / max(reach, _DAMPING)
        rounding = goal.at(min(goal.rtol / 10, least / (rms(y) or size) / 200))
        y = bounds.repaired((y + length * step)._round(rounding), least * (1 - _DAMPING) / 2)
        centred = length == 1 and previous == barrier and retreat < 0.5
        previous, barrier = barrier, barrier * (_REDUCTION if centred else 1)


def _least_stiffness(A: Operator, load: LowRankTensor, masses: Tensor) -> float:
    """The Rayleigh quotient of the response to a smooth load."""
    smooth = MeanPreconditioner(A)(load)
    found = float(smooth._bilinear(A, smooth) / smooth._dot(smooth._map({0: Diagonal(masses)})))
    if found <= 0:
        raise ValueError(
            "operator is not positive definite: check its sign and boundary conditions"
        )
    return found


def _crossed(
    goal: Truncation, f: Callable[..., Tensor], tensors: Sequence[LowRankTensor], rtol: float
) -> LowRankTensor:
    options = Cross(rtol=max(rtol, 1e-14), max_rank=goal.max_rank, seed=goal.seed)
    result: LowRankTensor = elementwise(f, tensors, options).x
    return result
