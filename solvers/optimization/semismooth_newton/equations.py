"""The equations of the state and the adjoint, solved at all parameters."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch

from torchlr import LinearControl, LinearSolver, LowRankTensor, MeanPreconditioner, Solution
from torchlr.toolkit import (
    LinearRun,
    LinearSystem,
    Preconditioner,
    ProductMeasure,
    Samples,
    Truncation,
    fibres,
    max_rank,
    mode_products,
)
from torchlr.toolkit.linalg import Factor, fibre_systems

# The state is solved again for the adjoint's sake if it passes on this many times the tolerance.
# What it passes on is only bounded, and is smaller wherever the state's error is rough.
_INHERITED = 4.0
_SIZES = 32  # The points at which the sizes of state and misfit are compared.


class Fields(NamedTuple):
    """Approximate solutions of A state = rhs and Aᵀ adjoint = M (target − state)."""

    rhs: LowRankTensor
    target: LowRankTensor
    state: LowRankTensor
    adjoint: LowRankTensor


class Equations:
    """Residuals are preconditioned by the mean, and measured under the grid's weights."""

    def __init__(self, problem: LinearControl, solver: LinearSolver) -> None:
        self._problem, self._solver = problem, solver
        self._measure = ProductMeasure(problem.grid.weights)

    def state(self, fields: Fields, goal: Truncation) -> Solution:
        return self._solved(self._system(fields.rhs, goal, adjoint=False), fields.state)

    def adjoint(self, fields: Fields, goal: Truncation) -> Solution:
        return self._solved(
            self._adjoint_system(fields.target - fields.state, goal), fields.adjoint
        )

    def amplification(self, fields: Fields, goal: Truncation) -> float:
        """The factor by which a relative error of the state can grow in the adjoint. It is large
        if the state nearly cancels the target."""
        samples = Samples(self._problem.grid, _SIZES, goal.seed, "amplification")
        state, target = (
            fibres(x, samples.indices).T * samples.weights.sqrt()
            for x in (fields.state, fields.target)
        )
        of_state, of_misfit = (
            float((self._mean.T @ (self._problem.mass @ x)).norm()) for x in (state, target - state)
        )
        return of_state / of_misfit if of_state and of_misfit else 1.0

    @cached_property
    def _mean(self) -> Factor:
        """The factorisation of the sampled solves. If there is none, `MeanPreconditioner` raises
        the error that explains why."""
        A, grid = self._problem.operator, self._problem.grid
        mean = fibre_systems(A, self._measure.weights).mean_inverse
        return mean or MeanPreconditioner(A, grid=grid).factors[0]

    def _adjoint_system(self, misfit: LowRankTensor, goal: Truncation) -> LinearSystem:
        return self._system(mode_products(misfit, {0: self._problem.mass}), goal, adjoint=True)

    def _system(self, b: LowRankTensor, goal: Truncation, *, adjoint: bool) -> LinearSystem:
        A, measure = self._problem.operator, self._measure
        mean = self._mean
        A, inverse = (A.T, mean.T) if adjoint else (A, mean)
        preconditioner = Preconditioner({0: inverse}, A.shape)
        return LinearSystem(
            A, measure.weighted(b), goal, preconditioner, "preconditioned", measure=measure
        )

    def _solved(self, system: LinearSystem, x0: LowRankTensor) -> Solution:
        # A start of such low rank is the nominal solution, which costs more to check than it saves.
        start = self._measure.weighted(x0) if max_rank(x0) > 2 else None
        found = LinearRun(self._solver, system, start).solution()
        return replace(found, x=self._measure.unweighted(found.x))


class FinalFields:
    """The state and the adjoint that a solution returns, each with its verdict.

    They are solved to the `goal` when they are first asked for, starting from `fields`, unless
    those have been `solved` to it already.
    """

    def __init__(
        self,
        equations: Equations,
        fields: Fields,
        goal: Truncation,
        solved: tuple[Solution, Solution] | None,
    ) -> None:
        self._equations, self._fields, self._goal, self._solved = equations, fields, goal, solved

    def state(self) -> Solution:
        return self._state

    @torch.no_grad()
    def adjoint(self) -> Solution:
        equations, goal, state = self._equations, self._goal, self._state
        fields = self._fields._replace(state=state.x)
        # The misfit of a coarse state is mostly its error, so the factor shows only by degrees.
        while (inherited := equations.amplification(fields, goal) * state.residual) > (
            _INHERITED * goal.rtol
        ) and state.converged:
            state = equations.state(fields, goal.at(state.residual * goal.rtol / inherited))
            fields = fields._replace(state=state.x)
        if self._solved and state is self._state:
            adjoint = replace(self._solved[1], x=fields.adjoint)
        else:
            adjoint = equations.adjoint(fields, goal)
        if not adjoint.converged or inherited <= _INHERITED * goal.rtol:
            return adjoint
        message = f"it inherits an error of up to {inherited:.0e} from the state. {state.message}"
        return replace(adjoint, status=state.status, message=message, residual=inherited)

    @cached_property
    def _state(self) -> Solution:
        if self._solved:
            return replace(self._solved[0], x=self._fields.state)
        with torch.no_grad():
            return self._equations.state(self._fields, self._goal)
