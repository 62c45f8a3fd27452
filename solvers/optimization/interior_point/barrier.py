"""Newton's method on the logarithmic barrier, in tensor arithmetic."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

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
    Solution,
    largest,
    multiply,
)
from torchlr.solvers.optimization.interior_point.bounds import Bounds, least_of, rms, spatial
from torchlr.solvers.optimization.interior_point.iterate import Candidate
from torchlr.solvers.optimization.outputs import Cross
from torchlr.solvers.reciprocal import best_reciprocal
from torchlr.toolkit import (
    LazySum,
    LinearRun,
    LinearSystem,
    SobolPoints,
    Stall,
    Stop,
    Summand,
    Truncation,
    fibres,
    max_rank,
    mode_products,
    rounded,
)
from torchlr.toolkit.linalg import lumped

# The factor on the barrier parameter after each step near the central path. A stronger reduction
# needs more accurate steps.
_REDUCTION = 0.5
# At each spatial index, a step keeps at least this fraction of the smallest slack. It is 1 − η in
# the paper.
_KEPT_SLACK = 0.2
# The relative tolerance of the Newton step. Its largest errors are about a hundred times their root
# mean square, and must stay below the slack, which the step halves. A tighter solve costs rank.
_STEP_RTOL = 4e-3
_NEAR = 10  # A linear solve that stalls within this factor of its tolerance is stopped.
# Rounding errors must stay this many times below the smallest slack, since their largest entries
# also far exceed their root mean square.
_ROOM = 50
# The fraction of an error budget that one approximation may use. A smaller one costs rank.
_SHARE = 0.1
# The reciprocals of the slack have steep fronts, so their rank may reach _RANK_FACTOR times the
# iterate's rank plus _SPARE_RANKS.
_RANK_FACTOR, _SPARE_RANKS = 3, 16
# The iterations and validation points of a cross, unless an error bound is needed. They can be few,
# because an inaccurate cross only makes the Newton step inexact.
_CROSS_ITERATIONS, _CROSS_CHECKS = 3, 32
_HALVINGS = 4  # The most times that the line search halves the step.
# The fibres on which the line search estimates the change of the barrier term.
_SAMPLED_FIBRES = 64
_ADVICE = "loosen tol or raise max_rank, or try another linear_solver"


class Methods(NamedTuple):
    """The solvers of the subproblems. `reciprocal` names a method of `lr.reciprocal`, or is None to
    compute reciprocals by cross approximation."""

    linear: LinearSolver
    cross: CrossSolver
    reciprocal: str | None


class _Newton(NamedTuple):
    """The negative gradient of the barrier function, and the step."""

    descent: LowRankTensor
    step: LowRankTensor
    solved: bool


class BarrierMethod:
    """Minimises energy − barrier · Σ mass · log(slack) for ever smaller barriers.

    `InteriorPoint` lists the departures from the paper. With `certify`, each iterate comes with a
    bound on its error.
    """

    def __init__(
        self,
        problem: Obstacle,
        bounds: Bounds,
        load: LowRankTensor,
        methods: Methods,
        goal: Truncation,
        *,
        certify: bool,
    ) -> None:
        self._A, self._bounds, self._load = problem.operator, bounds, load
        self._methods, self._goal, self._certify = methods, goal, certify
        masses, inverse = lumped(problem.mass), MeanPreconditioner(self._A)
        self._stiffness = _least_stiffness(self._A, inverse(spatial(load, masses)), masses)
        self._weights = [masses * side.finite for side in bounds.sides]
        # The duality gap on the central path is this times the barrier.
        self._total = sum(float(w.sum()) for w in self._weights) * load.numel() / len(masses)
        self._unconstrained = inverse(load)
        of_bounds = max((rms(side.values) for side in bounds.sides), default=0)
        self._size = rms(self._unconstrained) or of_bounds or 1.0
        if bounds.gaps.min() <= 1e-13 * of_bounds:
            raise ValueError(
                f"bounds touch at the spatial index {int(bounds.gaps.argmin())}, and the barrier "
                "method needs room between them: eliminate that unknown, or use "
                '"cross-of-exact-solves"'
            )

    def iterates(self, start: LowRankTensor | None, resumed: float | None) -> Iterator[Candidate]:
        """Yield the iterates. If `start` is an earlier iterate, `resumed` is its barrier
        parameter."""
        y, barrier = (start, resumed) if resumed and start is not None else self._start(start)
        previous = barrier
        while True:
            if not self._certify:
                yield Candidate(y, previous)
            least = self._bounds.slacks(y)[0]
            newton = self._newton(y, least, barrier, previous)
            if self._certify:
                yield Candidate(y, previous, self._error_bound(y, newton, barrier, previous))
            # Near the central path, the square of Newton's decrement is below the duality gap.
            centred = float(newton.descent.dot(newton.step)) <= self._total * barrier
            if (moved := self._line_search(y, least, newton, barrier)) is not None:
                y, length = moved
                centred &= length == 1
            elif not centred or previous > barrier:
                raise Stop("as its Newton step no longer descends", _ADVICE)
            previous, barrier = barrier, barrier * (_REDUCTION if centred else 1)

    def _start(self, given: LowRankTensor | None) -> tuple[LowRankTensor, float]:
        """A start well inside the bounds, and the barrier parameter at which the duality gap is a
        tenth of the summed energies of that start and of the unconstrained solution."""
        y = 0 * self._load if given is None else given
        y = self._bounds.repaired(y, self._size / 10).round(rtol=0)
        energies = float(self._A.bilinear(y, y) + self._unconstrained.dot(self._load))
        return y, energies / (self._total or 1.0) / 10

    def _newton(
        self, y: LowRankTensor, least: list[Tensor], barrier: float, previous: float
    ) -> _Newton:
        """Compute the Newton step, with the `previous` barrier parameter in the Hessian. After a
        reduction, the step is then the tangent of the central path, which the plain step
        overshoots."""
        cap = min(self._goal.max_rank or math.inf, _RANK_FACTOR * max_rank(y) + _SPARE_RANKS)
        nearest = min(least_of(least), self._size)
        # The error of 1 / slack must stay below the barrier's force. The error of 1 / slack² must
        # add less curvature than the operator's smallest.
        accuracy, of_curvature = (
            Truncation(min(_STEP_RTOL, max(rtol, 1e-14)), int(cap), self._goal.seed)
            for rtol in (
                nearest / max(self._size, rms(y)),
                _SHARE * self._stiffness * nearest**2 / (previous or math.inf),
            )
        )
        curvature_rank = 0
        hessian, terms = self._A, [Summand(1.0, self._load), Summand(-1.0, y, self._A)]
        for side, weight in zip(self._bounds.sides, self._weights, strict=True):
            first, second = self._reciprocals(side.slack(y), nearest, accuracy, of_curvature)
            terms.append(Summand(side.sign * barrier, mode_products(first, {0: weight})))
            hessian += ElementwiseOperator(mode_products(second, {0: previous * weight}))
            curvature_rank = max(curvature_rank, max_rank(second))
        rtol = min(_STEP_RTOL, _SHARE * self._goal.rtol) if self._certify else _STEP_RTOL
        descent = LazySum(terms).round(Truncation(min(rtol, accuracy.rtol) / 3, seed=accuracy.seed))
        norm = "frobenius" if self._certify else "preconditioned"
        system = LinearSystem(
            hessian, descent, accuracy.at(rtol), MeanPreconditioner(hessian), norm
        )
        try:
            solution = _solved_roughly(self._methods.linear, system)
        except ValueError as error:
            if curvature_rank < cap:
                raise
            raise Stop(f"as the curvature of rank {cap} is too coarse ({error})", _ADVICE) from None
        return _Newton(descent, solution.x, solution.converged)

    def _reciprocals(
        self, slack: LowRankTensor, least: float, of_first: Truncation, of_second: Truncation
    ) -> tuple[LowRankTensor, LowRankTensor]:
        """1 / slack and its square."""
        if self._methods.reciprocal is not None:
            first = best_reciprocal(slack, self._methods.reciprocal, of_first)[0]
            rtol, cap, seed = of_second.rtol, of_second.max_rank, of_second.seed
            return first, multiply(first, first, rtol=rtol, max_rank=cap, seed=seed)
        floor = _KEPT_SLACK * max(least, 1e-16 * self._size)  # The search may miss an entry.
        return (
            self._crossed(lambda s: 1 / s.clamp(min=floor), [slack], of_first),
            self._crossed(lambda s: s.clamp(min=floor) ** -2, [slack], of_second),
        )

    def _crossed(
        self, f: Callable[..., Tensor], tensors: list[LowRankTensor], accuracy: Truncation
    ) -> LowRankTensor:
        solver = self._methods.cross
        if not self._certify:
            solver = replace(solver, max_iterations=_CROSS_ITERATIONS, checks=_CROSS_CHECKS)
        return Cross(solver, accuracy).of_entries(f, tensors)

    def _line_search(
        self, y: LowRankTensor, least: list[Tensor], newton: _Newton, barrier: float
    ) -> tuple[LowRankTensor, float] | None:
        """The next iterate and its step length, if one lowers the barrier function."""
        margins = [_KEPT_SLACK * slack.nan_to_num(posinf=0) for slack in least]
        for halvings in range(_HALVINGS + 1):
            length = 0.5**halvings
            trial = y + length * newton.step
            room = _REDUCTION * least_of(least) / (rms(trial) or self._size) / _ROOM
            trial = rounded(trial, self._goal.at(min(_SHARE * self._goal.rtol, max(room, 0))))
            trial = self._bounds.repaired(trial, margins)
            if self._change(y, trial, newton.descent, barrier) < 0:
                return trial, length
        return None

    def _change(
        self, y: LowRankTensor, trial: LowRankTensor, descent: LowRankTensor, barrier: float
    ) -> float:
        """Estimate the change of the barrier function from `y` to `trial`. Only the logarithm's
        remainder beyond its linearisation is sampled."""
        move = rounded(trial - y, Truncation(_STEP_RTOL / 10))
        change = float(self._A.bilinear(move, move) / 2 - descent.dot(move))
        uniforms = SobolPoints(y.ndim, self._goal.seed, "fibres").draw(_SAMPLED_FIBRES)
        indices = (uniforms * y.shape).astype(int)[:, 1:]
        for side, weight in zip(self._bounds.sides, self._weights, strict=True):
            ratios = fibres(side.slack(trial), indices) / fibres(side.slack(y), indices)
            remainders = (ratios - 1 - ratios.log()).nan_to_num(nan=math.inf).mean(0)
            change += barrier * float(remainders @ weight) * y.numel() / len(weight)
        return change

    def _error_bound(
        self, y: LowRankTensor, newton: _Newton, barrier: float, previous: float
    ) -> float:
        """Bound the relative error in the energy norm. The Newton step implies multipliers, and if
        none of them is negative, their duality gap gives the bound. Otherwise it is infinite."""
        seed, reach, retreat = self._goal.seed, 0.0, 0.0
        for side in self._bounds.sides:
            advance = mode_products(-side.sign * newton.step, {0: side.finite.double()})
            ratio = self._crossed(torch.div, [advance, side.slack(y)], self._goal.at(_STEP_RTOL))
            reach = max(reach, largest(ratio, seed=seed).value)
            retreat = max(retreat, largest(-ratio, seed=seed).value)
        energy = float(self._A.bilinear(y, y))
        if not (newton.solved and energy and previous * retreat <= barrier):
            return math.inf
        gap = self._total * (barrier + previous * reach)
        return math.sqrt((2 * gap + float(self._A.bilinear(newton.step, newton.step))) / energy)


def _solved_roughly(solver: LinearSolver, system: LinearSystem) -> Solution:
    """A solve that stalls near its tolerance ends there, since the next step corrects the rest."""
    run, stall = LinearRun(solver, system), Stall(patience=2)
    steps: Any = iter(run)
    for step in steps:
        if step.residual <= _NEAR * system.truncation.rtol and stall(step.residual):
            steps.close()
    return run.solution()


def _least_stiffness(A: Operator, smooth: LowRankTensor, masses: Tensor) -> float:
    """The Rayleigh quotient of the response to a smooth load."""
    found = float(A.bilinear(smooth, smooth) / smooth.dot(mode_products(smooth, {0: masses})))
    if found <= 0:
        raise ValueError(
            "operator is not positive definite: check its sign and boundary conditions"
        )
    return found
