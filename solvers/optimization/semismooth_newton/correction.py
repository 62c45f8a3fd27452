"""The error of the tensors, from exact solves at points that they have never seen."""

import math
from concurrent.futures import Executor

import torch
from torch import Tensor

from torchlr.solvers.optimization.semismooth_newton.model import NominalModel
from torchlr.solvers.optimization.semismooth_newton.tensors import Fields
from torchlr.toolkit import ProductMeasure, Samples, SobolPoints, fibres
from torchlr.toolkit.linalg import Factor, Indices, fibre_systems

# The first gradient takes this many blocks of points, of this size. Fewer would save solves, and
# leave its standard error too uncertain to steer by.
_LEAST_BLOCKS, _FIRST_BLOCK = 6, 8
_EXACT = 1e-13  # For the solves of a whole grid, whose errors no scatter would show.
_BATCH = 64  # Solves whose fields are in memory at once.


class Differences:
    """Exact minus tensor, for the misfit and the gradient, along one Sobol sequence.

    A row for each point would be too large to keep. So `blocks` has the means of 6 to 11 blocks of
    2ᵏ consecutive points, and pairs of blocks merge as points are added. Once the grid has no
    more points than that would take, and at `most` so many, all blocks are its exact mean.

    Attributes:
        solved: the number of points that the last extension took.
    """

    def __init__(
        self,
        model: NominalModel,
        fields: Fields,
        points: SobolPoints,
        executor: Executor | None,
        most: int,
    ) -> None:
        self._model, self._fields, self._points, self._executor = model, fields, points, executor
        self._measure = ProductMeasure(model.problem.grid.weights)
        self._block_size, self._most, self.solved = _FIRST_BLOCK, most, 0
        self.blocks = model.lumped.new_zeros(0, 1 + len(model.lumped))

    @property
    def count(self) -> int:
        return len(self.blocks) * self._block_size

    def extend(self, rtol: float) -> None:
        """Add blocks of points, solved to `rtol` in the energy norm."""
        size = self._block_size
        blocks = max(1, _BATCH // size) if self.count else _LEAST_BLOCKS
        blocks = min(blocks, 2 * _LEAST_BLOCKS - len(self.blocks))
        if math.prod(self._measure.shape) <= min(self.count + blocks * size, self._most):
            self.blocks = self._whole().expand(_LEAST_BLOCKS, -1)
            return
        self.solved = blocks * size
        if size <= _BATCH:
            means = self._drawn(blocks * size, rtol).reshape(blocks, size, -1).mean(1)
        else:
            sums = (self._drawn(_BATCH, rtol).sum(0) for _ in range(size // _BATCH))
            means = sum(sums, torch.zeros_like(self.blocks[:1])) / size
        self.blocks = torch.cat([self.blocks, means])
        if len(self.blocks) == 2 * _LEAST_BLOCKS:
            self.blocks = self.blocks.reshape(_LEAST_BLOCKS, 2, -1).mean(1)
            self._block_size *= 2

    def _whole(self) -> Tensor:
        every = Samples(self._model.problem.grid, max(2, math.prod(self._measure.shape)))
        self.solved = len(every.weights)
        batches = (slice(start, start + _BATCH) for start in range(0, self.solved, _BATCH))
        sums = [every.weights[rows] @ self._at(every.indices[rows], _EXACT) for rows in batches]
        return torch.stack(sums).sum(0)

    def _drawn(self, count: int, rtol: float) -> Tensor:
        return self._at(self._measure.quantiles(self._points.draw(count)), rtol)

    def _at(self, indices: Indices, rtol: float) -> Tensor:
        """The error of the tensors' misfit, and then of their gradient, at these points."""
        problem = self._model.problem
        rhs, target, state, adjoint = (fibres(x, indices) for x in self._fields)
        operators = (problem.operator, problem.operator.T)
        forward, backward = (fibre_systems(A, self._measure.weights) for A in operators)
        solved = forward.solve(indices, rhs.numpy(), state.numpy(), rtol, self._executor)
        exact_state = torch.from_numpy(solved)
        load = _rows_times(problem.mass, target - exact_state)
        solved = backward.solve(indices, load.numpy(), adjoint.numpy(), rtol, self._executor)
        exact_adjoint = torch.from_numpy(solved)
        # ½ (aᵀ M a − bᵀ M b) = ½ (a − b)ᵀ M (a + b)
        both = load + _rows_times(problem.mass, target - state)
        misfits = ((state - exact_state) * both).sum(1, keepdim=True) / 2
        return torch.cat(
            [misfits, self._model.gradient_terms((exact_adjoint - adjoint).T).T], dim=1
        )


def _rows_times(matrix: Factor, rows: Tensor) -> Tensor:
    return (matrix @ rows.T).T.contiguous()
