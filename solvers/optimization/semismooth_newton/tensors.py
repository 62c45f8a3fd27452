"""The state and the adjoint at all parameters, as low-rank tensors."""

import math

import torch
from torch import Tensor

from torchlr import LinearSolver, LowRankTensor, Solution, Status
from torchlr.solvers.optimization.semismooth_newton.equations import Equations, Fields
from torchlr.solvers.optimization.semismooth_newton.model import NominalModel
from torchlr.toolkit import ProductMeasure, Truncation, as_tensor, max_rank, mode_products, rounded


class StateAndAdjoint:
    """Follows the state and the adjoint as the control changes.

    A step changes them by about the nominal response, which has rank 1. `move` adds that, and
    `solve` is needed only when what it leaves out matters.
    """

    def __init__(
        self, model: NominalModel, solver: LinearSolver, format: str, max_rank: int | None
    ) -> None:
        self._model, self._format, self._max_rank = model, format, max_rank
        problem = model.problem
        self.equations = Equations(problem, solver)
        self._measure = ProductMeasure(problem.grid.weights)
        self._control = torch.zeros_like(model.lumped)
        given = (problem.load, problem.target, *model.solution(self._control))
        self.fields = Fields(*map(self._as_tensor, given))
        self.residual = 1.0
        """The larger preconditioned residual of the two, at the last solve."""
        self.status = Status.CONVERGED
        """The status of the first of the last two solves that did not converge, or else
        CONVERGED."""
        self.solved: tuple[Solution, Solution] | None = None
        """Those two solves."""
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
        fields, equations = self.fields, self.equations
        state = equations.state(fields, goal)
        adjoint = equations.adjoint(fields._replace(state=state.x), goal)
        self.fields = Fields(fields.rhs, fields.target, state.x, adjoint.x)
        self.residual, self.drift = max(state.residual, adjoint.residual), 0.0
        self.status = adjoint.status if state.converged else state.status
        self.solved = state, adjoint

    def misfit(self) -> float:
        """½ E[(y − target)ᵀ M (y − target)] of the state tensor."""
        problem, difference = self._model.problem, self.fields.state - self.fields.target
        weights = dict(enumerate(problem.grid.weights, start=1))
        return float(difference.dot(mode_products(difference, {0: problem.mass, **weights}))) / 2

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
