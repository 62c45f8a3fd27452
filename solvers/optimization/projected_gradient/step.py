"""One step for all values of the parameters, by one iterate of a cross."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial

import numpy as np
import torch
from scipy.optimize.elementwise import find_root
from torch import Tensor

from torchlr import LowRankTensor, RandomDesign
from torchlr.solvers.optimization.outputs import Cross, first_output, rows_of
from torchlr.solvers.optimization.projected_gradient.projection import project
from torchlr.toolkit import (
    CrossRequest,
    ModelOnGrid,
    ProductMeasure,
    Samples,
    as_tensor,
    fibres,
    mode_products,
)
from torchlr.toolkit.linalg import Array, to_numpy

# The most that an entry moves in one step, as a fraction of its range. Larger moves are faster, and
# less stable.
_LARGEST_MOVE = 0.1
# The loosest tolerance for each core of the cross, relative to the step and to the design's
# deviations from its mean.
_RTOL = 1e-2


def runs_of(problem: RandomDesign, design: LowRankTensor, executor: Executor | None) -> ModelOnGrid:
    function = partial(_runs_at, problem, design)
    return ModelOnGrid(function, problem.model.grid.shape, executor=executor)


def _runs_at(problem: RandomDesign, design: LowRankTensor, indices: Tensor) -> Tensor:
    """The cost, the control and the gradient. A tensor keeps bounds only to its accuracy, so each
    control is projected first."""
    model = problem.model
    controls = project(problem, fibres(design, indices), model.lower, model.upper)
    found = model.with_gradients(controls, model.grid.points(indices))
    costs, gradients = found.tensor_split([1], 1)
    return torch.cat([costs, controls, gradients], dim=1)


class GradientStep:
    """One gradient step, which gives the `cost` of a design, its `risk` and the `following` design.

    The cross approximates the deviations from the mean design, since they are far below any
    tolerance when they start to grow. They have zero volume, and so has any combination of them. A
    `neutral` step minimises the mean cost in place of the risk. `spread` is about the cost's
    standard deviation, and `scale` is what its changes are relative to. Each control has its own
    step `size`.
    """

    def __init__(
        self,
        problem: RandomDesign,
        design: LowRankTensor,
        samples: Samples,
        size: Tensor,
        cross: Cross,
        executor: Executor | None,
        *,
        neutral: bool,
        spread: float,
        scale: float,
    ) -> None:
        self._problem, self._samples, self._size = problem, samples, size
        self._cross = cross
        grid, masses = samples.grid, problem.model.lumped_mass / size  # The step's own norm.
        self.runs = runs_of(problem, design, executor)
        self._centre = grid.mean(design)
        self.shrinkage = problem.sparsity_weight / problem.sparsity.sizes(design)
        first = self.runs.at(np.array([grid.shape]) // 2)[0]
        # Cost and design are weighted by their relative changes. But they share one tolerance and
        # the ranks, so a cost that varies much must not swamp the design's deviations, even when
        # those are only starting to grow.
        self._level = float(first[0])
        weight = float((masses @ first[1 : 1 + len(masses)] ** 2).sqrt()) or 1.0
        deviation = float((masses @ grid.variance(design)).sqrt())
        room = max(deviation / 3, _RTOL * weight)
        unit = max(min(abs(self._level), scale) / weight, spread / room) or 1.0
        self._scales = torch.cat([masses.new_tensor([1 / unit]), masses.sqrt()])
        self._move: Callable[[Tensor], Tensor] = self._moved
        found = self._crossed()
        self.cost = first_output(found)
        costs = samples.values(self.cost)
        exact = problem.risk.envelope(costs, samples.weights)
        self.risk = float(grid.mean(self.cost) + samples.weights @ (exact.value(costs) - costs))
        unsmoothed = problem.risk.has_kink
        self.measure = problem.risk.smoothed(_RTOL * spread) if unsmoothed else problem.risk
        self.envelope = envelope = self.measure.envelope(costs, samples.weights)
        slopes = envelope.slope(costs)
        self.averse = bool(slopes.ne(1).any())
        if self.averse and not neutral:
            self._steepest = 2 * float(slopes.abs().max())
            self._size = size / float((samples.weights @ slopes**2).sqrt())
            self._move = partial(self._implicit, envelope.slope)
            found = self._crossed()
        self.following = rows_of(found, 1)

    def exact(self, rows: Tensor) -> Tensor:
        """The step at these runs, without the error of the tensor approximation."""
        return self._move(rows) - self._parts(rows)[1]

    def gain(self, steps: Tensor, weights: Tensor) -> float:
        """The weighted mean decrease that these steps predict, to first order."""
        metric = self._problem.model.lumped_mass * (1 / self._size + self.shrinkage)
        return float(weights @ steps**2 @ metric)

    def _crossed(self) -> LowRankTensor:
        offset = torch.cat([self._centre.new_tensor([self._level]), self._centre])

        def outputs(rows: Tensor) -> Tensor:
            return (torch.cat([rows[:, :1], self._move(rows)], dim=1) - offset) * self._scales

        function = self.runs.mapped(outputs, measure=ProductMeasure(self._samples.grid.weights))
        solver, wanted = self._cross
        # The steps correct each other's errors, so one iterate needs no check.
        order, none = len(function.shape), np.zeros((0, len(function.shape)), np.int64)
        request = CrossRequest(wanted.at(min(wanted.rtol, _RTOL) * math.sqrt(order)), none, none)
        found = mode_products(
            next(solver.iterate(function, None, iter([request]))), {0: 1 / self._scales}
        )
        return as_tensor(found, found.shape) + as_tensor(offset, found.shape)

    def _parts(self, rows: Tensor) -> tuple[Tensor, ...]:
        return rows.tensor_split([1, 1 + len(self._centre)], 1)

    def _implicit(self, slope: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        """The next controls, with the risk's slope taken at the linearised cost after the step. A
        cost below the others may be pushed up, and an explicit step would push it far past them."""

        def expected(factors: Tensor, part: Tensor) -> Tensor:
            costs, controls, gradients = self._parts(part)
            steps = self._moved(part, factors[:, None]) - controls
            predicted = costs[:, 0] + (gradients * steps).sum(1)
            return slope(predicted).clamp(-self._steepest, self._steepest)

        def excess(factors: Array, which: Array) -> Array:
            return factors - to_numpy(
                expected(torch.tensor(factors, device="cpu"), rows[which.astype(int)])
            )

        # `expected` falls as the factor grows, so a factor and its image enclose the root.
        first = slope(rows[:, 0])
        ends = torch.stack([first, expected(first, rows)]).numpy()
        bracket, which = (ends.min(0) - 1e-3, ends.max(0) + 1e-3), np.arange(len(rows))
        found = find_root(excess, bracket, args=(which,), tolerances={"fatol": 1e-4}).x
        return self._moved(rows, torch.from_numpy(found)[:, None])

    def _moved(self, rows: Tensor, factors: Tensor | float = 1.0) -> Tensor:
        """The next controls, with the gradients of the cost times these factors."""
        model = self._problem.model
        _, controls, gradients = self._parts(rows)
        reach = _LARGEST_MOVE * (model.upper - model.lower)
        # The penalty is stiff near zero, so its part of the step is implicit.
        rates = 1 / (1 + self._size * self.shrinkage)
        moved = rates * (controls - self._size * factors * gradients / model.lumped_mass)
        lower, upper = model.clamp(controls - reach), model.clamp(controls + reach)
        return project(self._problem, moved, lower, upper, rates * self._size / self._size.max())
