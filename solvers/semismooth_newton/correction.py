"""The error of the tensors' means, from exact solves at points that they have never seen."""

import math
from concurrent.futures import Executor

import torch
from torch import Tensor

from torchlr.linalg.arrays import to_numpy
from torchlr.linalg.factors import Factor
from torchlr.operators.fibres import fibre_systems
from torchlr.solvers.semismooth_newton.model import NominalModel
from torchlr.solvers.semismooth_newton.tensors import Fields
from torchlr.solving.sampling import SobolPoints, grid_points

_LEAST_BLOCKS, _FIRST_BLOCK = 6, 8
_BATCH = 64


class Correction:
    """Running means of (exact − tensor), for the gradient and for the misfit.

    Truncation biases a tensor's mean by more than the tolerance of the optimisation. As a control
    variate the tensor leaves no bias, and samples that are a hundred times smaller than the
    state's own fluctuation.

    The formula for independent points would overestimate the error of Sobol points several times.
    So the error is taken from the scatter of 6 to 11 consecutive blocks, each of which is a
    balanced set of 2ᵏ points. Blocks complement each other, so this still errs on the safe side.
    """

    def __init__(
        self, model: NominalModel, fields: Fields, points: SobolPoints, executor: Executor | None
    ) -> None:
        self._executor = executor
        self._model, self._fields, self._points = model, fields, points
        self._weights = [to_numpy(weights) for weights in model.problem.grid.weights]
        self._blocks, self._block_size = model.lumped.new_zeros(0, len(model.lumped)), _FIRST_BLOCK
        self._misfit, self.count = 0.0, 0

    @property
    def gradient(self) -> Tensor:
        return self._blocks.mean(0)

    @property
    def standard_errors(self) -> Tensor:
        """Of each entry of `gradient`."""
        return self._blocks.std(0) / math.sqrt(len(self._blocks))

    @property
    def misfit(self) -> float:
        return self._misfit / self.count

    def extend(self, rtol: float) -> None:
        """Add blocks of points, solved to `rtol` in the energy norm."""
        size = self._block_size
        blocks = max(1, _BATCH // 2 // size) if self.count else _LEAST_BLOCKS
        blocks = min(blocks, 2 * _LEAST_BLOCKS - len(self._blocks))
        if size <= _BATCH:
            means = self._differences(blocks * size, rtol).reshape(blocks, size, -1).mean(1)
        else:
            sums = (self._differences(_BATCH, rtol).sum(0) for _ in range(size // _BATCH))
            means = sum(sums, torch.zeros_like(self._blocks[:1])) / size
        self._blocks = torch.cat([self._blocks, means])
        if len(self._blocks) == 2 * _LEAST_BLOCKS:
            self._blocks = self._blocks.reshape(_LEAST_BLOCKS, 2, -1).mean(1)
            self._block_size *= 2

    def _differences(self, count: int, rtol: float) -> Tensor:
        """The error of the tensors' gradient at each of `count` new points."""
        problem = self._model.problem
        indices = grid_points(self._weights, self._points.draw(count))
        rhs, target, state, adjoint = (x._fibres(torch.from_numpy(indices)) for x in self._fields)
        forward, backward = fibre_systems(problem.operator), fibre_systems(problem.operator.T)
        solved = forward.solve(indices, rhs.numpy(), state.numpy(), rtol, self._executor)
        exact_state = torch.from_numpy(solved)
        load = _rows_times(problem._mass, target - exact_state)
        solved = backward.solve(indices, load.numpy(), adjoint.numpy(), rtol, self._executor)
        exact_adjoint = torch.from_numpy(solved)
        # ½ (aᵀ M a − bᵀ M b) = ½ (a − b)ᵀ M (a + b)
        both = load + _rows_times(problem._mass, target - state)
        self._misfit += float(((state - exact_state) * both).sum()) / 2
        self.count += count
        return self._model.pull_back((exact_adjoint - adjoint).T).T


def _rows_times(matrix: Factor, rows: Tensor) -> Tensor:
    return (matrix @ rows.T).T.contiguous()
