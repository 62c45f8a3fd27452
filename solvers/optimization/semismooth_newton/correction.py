"""The error of the tensors, from exact solves at points that they have never seen."""

from concurrent.futures import Executor

import torch
from torch import Tensor

from torchlr.solvers.optimization.semismooth_newton.model import NominalModel
from torchlr.solvers.optimization.semismooth_newton.tensors import Fields
from torchlr.toolkit import ProductMeasure, SobolPoints, fibres
from torchlr.toolkit.linalg import Factor, fibre_systems

# The first gradient takes this many blocks of points, of this size. Fewer would save solves, and
# leave its standard error too uncertain to steer by.
_LEAST_BLOCKS, _FIRST_BLOCK = 6, 8
_BATCH = 64  # Solves whose fields are in memory at once.


class Differences:
    """Exact minus tensor, for the misfit and the gradient, along one Sobol sequence.

    A row for each point would be too large to keep. So `blocks` has the means of 6 to 11 blocks of
    2ᵏ consecutive points, and pairs of blocks merge as points are added.
    """

    def __init__(
        self, model: NominalModel, fields: Fields, points: SobolPoints, executor: Executor | None
    ) -> None:
        self._model, self._fields, self._points, self._executor = model, fields, points, executor
        self._measure = ProductMeasure(model.problem.grid.weights)
        self._block_size = _FIRST_BLOCK
        self.blocks = model.lumped.new_zeros(0, 1 + len(model.lumped))

    @property
    def count(self) -> int:
        return len(self.blocks) * self._block_size

    def extend(self, rtol: float) -> None:
        """Add blocks of points, solved to `rtol` in the energy norm."""
        size = self._block_size
        blocks = max(1, _BATCH // 2 // size) if self.count else _LEAST_BLOCKS
        blocks = min(blocks, 2 * _LEAST_BLOCKS - len(self.blocks))
        if size <= _BATCH:
            means = self._solved(blocks * size, rtol).reshape(blocks, size, -1).mean(1)
        else:
            sums = (self._solved(_BATCH, rtol).sum(0) for _ in range(size // _BATCH))
            means = sum(sums, torch.zeros_like(self.blocks[:1])) / size
        self.blocks = torch.cat([self.blocks, means])
        if len(self.blocks) == 2 * _LEAST_BLOCKS:
            self.blocks = self.blocks.reshape(_LEAST_BLOCKS, 2, -1).mean(1)
            self._block_size *= 2

    def _solved(self, count: int, rtol: float) -> Tensor:
        """The error of the tensors' misfit, and then of their gradient, at `count` new points."""
        problem = self._model.problem
        indices = self._measure.quantiles(self._points.draw(count))
        rhs, target, state, adjoint = (fibres(x, indices) for x in self._fields)
        forward, backward = fibre_systems(problem.operator), fibre_systems(problem.operator.T)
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
