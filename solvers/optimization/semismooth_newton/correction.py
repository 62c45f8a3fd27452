"""The error of the tensors, from exact solves at points that they have never seen."""

import math
from concurrent.futures import Executor

import torch
from torch import Tensor

from torchlr import LowRankTensor, Operator
from torchlr.solvers.optimization.semismooth_newton.equations import Fields
from torchlr.solvers.optimization.semismooth_newton.model import NominalModel
from torchlr.solvers.optimization.semismooth_newton.tensors import relative_size
from torchlr.toolkit import ProductMeasure, Samples, SobolPoints, fibres, to_cores
from torchlr.toolkit.linalg import Indices, fibre_systems, flip, unfold_operator

# The first gradient takes _LEAST_BLOCKS blocks of _FIRST_BLOCK points. Fewer would save solves, but
# leave its standard error too uncertain to steer by.
_LEAST_BLOCKS, _FIRST_BLOCK = 6, 8
# The tolerance when the whole grid is solved, where no sampling scatter would reveal errors.
_EXACT = 1e-12
_BATCH = 64  # Solves whose fields are in memory at once.


class Differences:
    """Exact minus tensor, for the misfit and the gradient, along one Sobol sequence.

    A row for each point would be too large to keep. So there are the means of 6 to 11 blocks of
    2ᵏ consecutive points, and pairs of blocks merge as points are added. Once the grid has no
    more points than that would take, and at `most` so many, all blocks are its exact mean.

    The mean operator turns the tensors' residuals into a prediction of their error. That is a
    second control variate: tensor arithmetic gives its exact mean, and it takes two solves for a
    whole block.

    Attributes:
        solved: the number of points that the last extension took.
        relative_error: the larger of state and adjoint, at the last few points.
        predicted: the mean of that prediction, for the gradient.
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
        A, grid = model.problem.operator, model.problem.grid
        self._measure = ProductMeasure(grid.weights)
        self._forward, self._backward = (fibre_systems(B, self._measure.weights) for B in (A, A.T))
        self._block_size, self._most, self.solved = _FIRST_BLOCK, most, 0
        self.relative_error = math.inf
        # A row holds the misfit's error, the gradient's error, and the prediction of the latter.
        self._rows = model.lumped.new_zeros(0, 1 + 2 * len(model.lumped))
        rhs, target, state, _ = map(grid.mean, fields)
        of_state = rhs - _mean_image(A, fields.state, self._measure)
        of_adjoint = model.problem.mass.times(target - state)
        of_adjoint = of_adjoint - _mean_image(A.T, fields.adjoint, self._measure)
        self.predicted = self._prediction(of_state[:, None], of_adjoint[:, None])[:, 0]

    @property
    def count(self) -> int:
        return len(self._rows) * self._block_size

    @property
    def misfits(self) -> Tensor:
        """The error of the misfit in each block."""
        return self._rows[:, 0]

    def gradients(self) -> Tensor:
        """The error of the gradient in each block, less the scatter that the prediction explains.
        Each block's coefficient is fitted on the others, so that the remaining scatter is not
        understated."""
        errors, predictions = self._rows[:, 1:].chunk(2, dim=1)
        if self._forward.has_exact_field:  # `predicted` then belongs to another operator.
            return errors
        shares = [
            self._share(torch.arange(len(errors), device="cpu") != k) for k in range(len(errors))
        ]
        return errors - errors.new_tensor(shares)[:, None] * (predictions - self.predicted)

    def extend(self, rtol: float) -> None:
        """Add blocks of points, whose errors are solved for to `rtol` in the energy norm."""
        size = self._block_size
        blocks = max(1, _BATCH // size) if self.count else _LEAST_BLOCKS
        blocks = min(blocks, 2 * _LEAST_BLOCKS - len(self._rows))
        if math.prod(self._measure.shape) <= min(self.count + blocks * size, self._most):
            self._rows = self._whole().expand(_LEAST_BLOCKS, -1)
            return
        self.solved = blocks * size
        indices = self._measure.quantiles(self._points.draw(self.solved))
        shares = (
            torch.eye(blocks, dtype=torch.float64, device="cpu").repeat_interleave(size, 0) / size
        )
        self._rows = torch.cat([self._rows, self._means(indices, shares, rtol)])
        if len(self._rows) == 2 * _LEAST_BLOCKS:
            self._rows = self._rows.reshape(_LEAST_BLOCKS, 2, -1).mean(1)
            self._block_size *= 2

    def _share(self, blocks: Tensor) -> float:
        """The coefficient of the prediction, by regression over these blocks."""
        rows = self._rows[blocks, 1:]
        errors, predictions = (rows - rows[0] - (rows - rows[0]).mean(0)).chunk(2, dim=1)
        weighted = predictions * self._model.lumped
        variance = float((weighted * predictions).sum())
        return min(max(float((weighted * errors).sum()) / variance, 0.0), 1.0) if variance else 0.0

    def _whole(self) -> Tensor:
        every = Samples(self._model.problem.grid, max(2, math.prod(self._measure.shape)))
        self.solved = len(every.weights)
        return self._means(every.indices, every.weights[:, None], _EXACT)

    def _means(self, indices: Indices, shares: Tensor, rtol: float) -> Tensor:
        """One row of weighted means for each column of `shares`, which holds the points'
        weights."""
        batches = (slice(start, start + _BATCH) for start in range(0, len(indices), _BATCH))
        sums = sum(self._at(indices[rows], shares[rows], rtol) for rows in batches)
        assert isinstance(sums, Tensor)
        misfits, (errors, of_state, of_adjoint) = sums[:1], sums[1:].chunk(3)
        gradients = self._model.gradient_terms(errors)
        return torch.cat([misfits, gradients, self._prediction(of_state, of_adjoint)]).T

    def _at(self, indices: Indices, shares: Tensor, rtol: float) -> Tensor:
        """Weighted sums of the misfit's error, the adjoint's error and the residuals of state and
        adjoint, stacked in that order."""
        mass = self._model.problem.mass
        rhs, target, state, adjoint = (fibres(x, indices).T for x in self._fields)
        load = mass @ (target - state)
        of_state = rhs - torch.from_numpy(self._forward.apply(indices, state.numpy().T).T)
        of_adjoint = load - torch.from_numpy(self._backward.apply(indices, adjoint.numpy().T).T)
        solved = self._forward.solve(indices, of_state.numpy().T, None, rtol, self._executor)
        state_error = torch.from_numpy(solved.T)
        lost = mass @ state_error
        residual = (of_adjoint - lost).numpy()
        solved = self._backward.solve(indices, residual.T, None, rtol, self._executor)
        adjoint_error = torch.from_numpy(solved.T)
        pairs = ((state_error, state), (adjoint_error, adjoint))
        self.relative_error = max(relative_size(*pair) for pair in pairs)
        misfits = torch.linalg.vecdot(state_error, lost.mul_(0.5).sub_(load), dim=0)[None]
        parts = (misfits, adjoint_error, of_state, of_adjoint)
        return torch.cat([part @ shares for part in parts])

    def _prediction(self, of_state: Tensor, of_adjoint: Tensor) -> Tensor:
        """Predict the gradient's error by the mean operator, from columns of the two residuals."""
        inverse = self._forward.mean_inverse
        assert inverse is not None
        lost = self._model.problem.mass @ (inverse @ of_state)
        return self._model.gradient_terms(inverse.T @ (of_adjoint - lost))


def _mean_image(A: Operator, x: LowRankTensor, measure: ProductMeasure) -> Tensor:
    """The mean of A x over the parameters, without forming A x."""
    cores, stages = flip(to_cores(x)), [stage.flipped for stage in reversed(A.stages)]
    right = cores[0].new_ones(1, 1)
    for stage, core, weights in zip(stages, cores, measure.weights[::-1], strict=False):
        right = unfold_operator(stage, right, core).project(
            torch.from_numpy(weights)[None, :, None]
        )
    first = cores[-1][:, :, 0].T
    rows = right.reshape(-1, first.shape[1]) @ first.T  # One for each channel.
    return stages[-1].mix(rows[:, None, :, None]).flatten()
