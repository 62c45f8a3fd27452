"""Preconditioners for the spatial core of the KKT system, once the other modes are projected."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import scipy.sparse
import torch
from torch import Tensor

from torchlr import GalerkinControl
from torchlr.solvers.optimization.all_at_once.system import matching
from torchlr.toolkit import Preconditioner
from torchlr.toolkit.linalg import Factor, Matrix, as_matrix, saddle_inverse, spatial_inverse

# The ratio between successive shifts that are factorised. A larger ratio needs fewer factorisations
# and more iterations.
_SHIFT_RATIO = 4.0


class SpatialPreconditioner(Preconditioner):
    """Treats each column of the core as a steady, deterministic control problem.

    Both kinds match the Schur complement by solves with H = K + η M, where η² is the ratio of the
    weights of state and control. The columns are eigenvectors of η plus the size of the time
    derivative, and that sum is rounded to a power of 4, so that few factorisations serve all.

    "block-triangular" factors the system as in Axelsson, Farouq and Neytcheva's PRESB. Unlike
    §5.2.1 of the thesis it takes two solves, not three, and like it, it never inverts the state's
    mass block, which is singular under a constraint. "block-diagonal" perturbs that block.
    """

    def __init__(
        self, problem: GalerkinControl, shape: tuple[int, ...], kind: str, spatial: str
    ) -> None:
        super().__init__({}, shape)
        self._problem, self._triangular = problem, kind == "block-triangular"
        self._matching, mean = matching(problem), problem.operator.mean_matrix()
        self._control = spatial_inverse("control_mass", problem.control_mass.to_scipy(), "direct")
        constraint = problem.constraint and problem.constraint.to_scipy()
        self._state = cache(lambda: spatial_inverse("mass", problem.mass.to_scipy(), "direct"))

        @cache
        def shifted(shift: float) -> Factor:
            return saddle_inverse(mean, self._matching.to_scipy(), shift, constraint, spatial)

        self._shifted = shifted

    def projected(self, frames: Sequence[Tensor]) -> Callable[[Tensor], Tensor]:
        problem = self._problem
        eta = 1 / math.sqrt(problem.regularization)
        weights = problem.cost_weights(problem.std_weight)
        tracking = _project({len(frames): weights[len(frames)]}, frames)
        sizes = eta * _root(tracking)
        if problem.steps is not None:
            eye = partial(scipy.sparse.eye_array, problem.steps)
            change = eye() - eye(k=-1)
            derivative = _project({1: as_matrix("time", change / problem.time_step)}, frames)
            sizes += _root(derivative.T @ derivative)
        shifts, turn = torch.linalg.eigh(sizes)
        levels = (shifts / eta).log().div(math.log(_SHIFT_RATIO)).round()
        step = 1.0 if problem.steps is None else problem.time_step
        state, control = step * (tracking @ turn * turn).sum(0), step * problem.regularization

        def solve(core: Tensor, transpose: bool) -> Tensor:
            for level in levels.unique().tolist():
                inverse = self._shifted(eta * _SHIFT_RATIO**level)
                columns = levels == level
                core[:, columns] = (inverse.T if transpose else inverse) @ core[:, columns]
            return core

        apply = self._block_triangular if self._triangular else self._block_diagonal
        return lambda core: apply(core @ turn, solve, state, control) @ turn.T

    def _block_triangular(
        self, core: Tensor, solve: Callable[[Tensor, bool], Tensor], state: Tensor, control: float
    ) -> Tensor:
        """Apply the block-triangular preconditioner. With the control eliminated and the adjoint
        written as f = −s g, the two block rows are η M y + Kᵀ g and −K y + η M g."""
        B, n = self._problem.control_matrix, self._matching.shape[0]
        tracked, control_row, equation, free, held = self._rows(core)
        s, alone = (state * control).sqrt(), self._control @ control_row / control
        second = torch.cat([equation - B @ alone, held])
        both = solve(torch.cat([tracked, free]) / s + second, True)
        y = solve(torch.cat([state / s * (self._matching @ both[:n]), 0 * held]) - second, False)
        f = -s * (both - y)
        u = alone - self._control @ (B.T @ f[:n]) / control
        return torch.cat([y[:n], u, f[:n], y[n:], f[n:]])

    def _block_diagonal(
        self, core: Tensor, solve: Callable[[Tensor, bool], Tensor], state: Tensor, control: float
    ) -> Tensor:
        mass, n = self._problem.mass, self._matching.shape[0]
        tracked, control_row, equation, free, held = self._rows(core)
        perturbation = state * float(mass.diagonal.mean()) * self._problem.regularization
        half = solve(torch.cat([equation, held]), False)
        f = solve(torch.cat([state * (mass @ half[:n]), perturbation * half[n:]]), True)
        y, u = self._state() @ tracked / state, self._control @ control_row / control
        return torch.cat([y, u, f[:n], free / perturbation, f[n:]])

    def _rows(self, core: Tensor) -> Sequence[Tensor]:
        n, m = self._problem.control_matrix.shape
        constraints = (len(core) - 2 * n - m) // 2
        return core.split([n, m, n, constraints, constraints])  # type: ignore[no-any-return]


def _project(factors: dict[int, Matrix], frames: Sequence[Tensor]) -> Tensor:
    found = frames[0].new_ones(1, 1)
    for mode, core in reversed(list(enumerate(frames, start=1))):
        image = factors[mode].along(core, 1) if mode in factors else core
        found = core.flatten(1) @ (image @ found.T).flatten(1).T
    return found


def _root(matrix: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return torch.mm(vectors * values.clamp(min=0).sqrt(), vectors.T)
