"""The state and the adjoint at all parameters, as low-rank tensors."""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr import LinearSolver, LowRankTensor, MeanPreconditioner, Operator, Solution, Status
from torchlr.solvers.optimization.semismooth_newton.model import NominalModel
from torchlr.toolkit import (
    Deferred,
    LinearRun,
    LinearSystem,
    Preconditioner,
    ProductMeasure,
    Truncation,
    as_tensor,
    max_rank,
    mode_products,
    rounded,
)
from torchlr.toolkit.linalg import fibre_systems


class Fields(NamedTuple):
    """Approximate solutions of A state = rhs and Aᵀ adjoint = M (target − state)."""

    rhs: LowRankTensor
    target: LowRankTensor
    state: LowRankTensor
    adjoint: LowRankTensor


class StateAndAdjoint:
    """Follows the state and the adjoint as the control changes.

    A step changes them by about the nominal response, which has rank 1. `move` adds that, and
    `solve` is needed only when what it leaves out matters.
    """

    def __init__(
        self, model: NominalModel, solver: LinearSolver, format: str, max_rank: int | None
    ) -> None:
        self._model, self._solver, self._max_rank = model, solver, max_rank
        self._format = format
        problem, A = model.problem, model.problem.operator
        self._measure = ProductMeasure(problem.grid.weights)
        # Reuse the factorisation of the sampled solves. If there is none, MeanPreconditioner raises
        # the error that explains why.
        mean = fibre_systems(A, self._measure.weights).mean_inverse
        mean = mean or MeanPreconditioner(A, grid=problem.grid).factors[0]
        self._preconditioner, self._transposed = (
            Preconditioner({0: P}, A.shape) for P in (mean, mean.T)
        )
        self._control = torch.zeros_like(model.lumped)
        given = (problem.load, problem.target, *model.solution(self._control))
        self.fields = Fields(*map(self._as_tensor, given))
        self.residual = 1.0
        """The larger preconditioned residual of the two, at the last solve."""
        self.status = Status.CONVERGED
        """The status of the first of the last two solves that did not converge, or else
        CONVERGED."""
        self.spread = 1.0
        """The relative error of the nominal solution, and so of a move."""
        self.drift = 0.0
        """About the relative error that the moves since the last solve have added."""

    def observe(self, error: float) -> None:
        """Take the relative error that samples have shown the nominal solution to have."""
        self.residual, self.spread, self.drift = error, error, 0.0

    def move(self, control: Tensor) -> Fields:
        """Go to another control. Returns the change of each field."""
        step, self._control = control - self._control, control
        source = self._model.problem.control_matrix.times(step)
        response = self._model.response(step)
        sizes = map(relative_size, response, self._model.solution(control))
        self.drift += self.spread * max(sizes)
        change = Fields(*map(self._as_tensor, (source, 0 * source, *response)))
        old = self.fields
        self.fields = Fields(
            rhs=self._right_hand_side(control),
            target=old.target,
            state=self._capped(old.state + change.state),
            adjoint=self._capped(old.adjoint + change.adjoint),
        )
        return change

    def _right_hand_side(self, control: Tensor) -> LowRankTensor:
        """The sum is not rounded: the huge load of a boundary penalty would swallow the rest."""
        problem = self._model.problem
        source = problem.control_matrix.times(control)
        if isinstance(problem.load, Tensor):
            return self._as_tensor(problem.load.to(source) + source)
        return self._as_tensor(problem.load) + self._as_tensor(source)

    def solve(self, goal: Truncation) -> None:
        """Solve both equations to `goal` under the grid's weights, from the present tensors."""
        fields = self.fields
        state = self._state(fields, goal)
        adjoint = self._adjoint(fields, state.x, goal)
        self.fields = Fields(fields.rhs, fields.target, state.x, adjoint.x)
        self._record([state, adjoint])

    def deferred(self, fields: Fields, goal: Truncation) -> tuple[Deferred, Deferred]:
        """Like `solve`, but from these fields, and only when the state or the adjoint is read."""
        state = cache(torch.no_grad()(lambda: self._state(fields, goal).x))
        adjoint = torch.no_grad()(lambda: self._adjoint(fields, state(), goal).x)
        return Deferred(state), Deferred(adjoint)

    def _state(self, fields: Fields, goal: Truncation) -> Solution:
        A = self._model.problem.operator
        return self._solved(A, fields.rhs, self._preconditioner, goal, fields.state)

    def _adjoint(self, fields: Fields, state: LowRankTensor, goal: Truncation) -> Solution:
        problem = self._model.problem
        misfit = mode_products(fields.target - state, {0: problem.mass})
        return self._solved(problem.operator.T, misfit, self._transposed, goal, fields.adjoint)

    def _solved(
        self,
        A: Operator,
        b: LowRankTensor,
        inverse: Preconditioner,
        goal: Truncation,
        x0: LowRankTensor,
    ) -> Solution:
        measure = self._measure
        system = LinearSystem(
            A, measure.weighted(b), goal, inverse, "preconditioned", measure=measure
        )
        # A start of such low rank is the nominal solution, which costs more to check than it saves.
        start = measure.weighted(x0) if max_rank(x0) > 2 else None
        found = LinearRun(self._solver, system, start).solution()
        return replace(found, x=measure.unweighted(found.x))

    def misfit(self) -> float:
        """½ E[(y − target)ᵀ M (y − target)] of the state tensor."""
        problem, difference = self._model.problem, self.fields.state - self.fields.target
        weights = dict(enumerate(problem.grid.weights, start=1))
        return float(difference.dot(mode_products(difference, {0: problem.mass, **weights}))) / 2

    def _record(self, solutions: list[Solution]) -> None:
        self.residual, self.drift = max(s.residual for s in solutions), 0.0
        self.status = next((s.status for s in solutions if not s.converged), Status.CONVERGED)

    def _capped(self, x: LowRankTensor) -> LowRankTensor:
        """Rounded if it is above the hard cap, or so small that rounding costs nothing."""
        cap, rank = self._max_rank, max_rank(x)
        if 2 < rank <= (cap or math.inf):
            return x
        return self._measure.unweighted(rounded(self._measure.weighted(x), Truncation(0.0, cap)))

    def _as_tensor(self, field: Tensor | LowRankTensor) -> LowRankTensor:
        return as_tensor(field, self._model.problem.operator.shape, self._format)


def relative_size(change: Tensor, vector: Tensor) -> float:
    return float(change.norm()) / (float(vector.norm()) or float(change.norm()) or 1.0)
