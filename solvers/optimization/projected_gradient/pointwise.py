"""The problem at single values of the parameters, without tensors: how long a step may be, and how
much is left to gain."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr import LowRankTensor, ModelError, RandomDesign
from torchlr.solvers.optimization.controls import costs_and_gradients
from torchlr.solvers.optimization.projected_gradient.projection import project
from torchlr.toolkit import Envelope, fibres, run_at

# Up to this many controls get one finite difference each. More are taken to be a field.
_SEPARATE = 32
# The power iterations for the largest curvature. A step size is stable up to twice its inverse.
_POWER_STEPS = 4
_WIDTH = 1e-3  # The width of a finite difference, relative to the control's range.
# Where the cost is linear, a step moves a control by at most this fraction of its range.
_FIRST_MOVE = 0.3


class Runs(NamedTuple):
    controls: Tensor
    costs: Tensor
    gradients: Tensor


class Pointwise:
    """Runs and optimises the model at single points. `runs` counts the runs of the model."""

    def __init__(self, problem: RandomDesign, executor: Executor | None) -> None:
        self._problem, self._model, self._executor, self.runs = problem, problem.model, executor, 0

    def run(self, controls: Tensor, points: Tensor) -> Runs:
        """Run the model. A tensor keeps bounds only to its accuracy, so each control is projected
        first."""
        model = self._model
        return self._at(project(self._problem, controls, model.lower, model.upper), points)

    def step_sizes(self, design: LowRankTensor, indices: np.ndarray) -> Tensor:
        """For each control, in the inner product of the lumped mass, the inverse of the largest
        curvature at these points and at the ends of the grid."""
        model, last = self._model, np.array(self._model.grid.shape) - 1
        ends = np.eye(len(last), dtype=bool)
        indices = np.vstack(
            [indices, np.where(ends, 0, last // 2), np.where(ends, last, last // 2)]
        )
        points = model.grid.points(indices)
        at = self.run(fibres(design, indices), points)
        ranges, slopes = self._ranges(at), at.gradients.square().mean(0).sqrt()
        least = slopes / (_FIRST_MOVE * ranges)

        def product(directions: Tensor) -> Tensor:
            lengths = _WIDTH / (directions / ranges).abs().amax(1, keepdim=True).clamp(min=1e-300)
            moved = at.controls + lengths * directions
            outside = (moved != model.clamp(moved)).any(1, keepdim=True) & (
                len(ranges) <= _SEPARATE
            )
            lengths = lengths.where(~outside, -lengths)
            moved = model.clamp(at.controls + lengths * directions)
            return (self._at(moved, points).gradients - at.gradients) / lengths

        free = model.free(at.controls, at.gradients) | (self._problem.volume_fraction is not None)
        if len(ranges) <= _SEPARATE:
            units = torch.eye(len(ranges), device="cpu").to(ranges)
            hessians = torch.stack([product(unit.expand_as(free)) for unit in units], dim=1)
            diagonal = (hessians.diagonal(dim1=1, dim2=2).abs() * free).amax(0).maximum(least)
            diagonal = diagonal.where(
                diagonal > 0, (diagonal * ranges**2).max().clamp(min=1e-100) / ranges**2
            )
            roots = (free * diagonal.rsqrt())[:, None]
            largest = torch.linalg.matrix_norm(roots * hessians * roots.mT, 2).max().clamp(min=1)
        else:
            diagonal = model.lumped_mass / ranges**2
            directions, largest = at.gradients * free / diagonal, (least.sum() / diagonal.sum())
            directions = (
                directions + directions * torch.arange(len(ranges), device="cpu").square().cos()
            )
            for _ in range(_POWER_STEPS):
                images = product(directions) * free / diagonal
                ratios = (images**2 @ diagonal / (directions**2 @ diagonal)).nan_to_num(0).sqrt()
                directions, largest = images, ratios.max().maximum(largest)
        return model.lumped_mass.div(diagonal * max(float(largest), 1e-100))

    def gain(
        self,
        at: Runs,
        points: Tensor,
        envelope: Envelope,
        shrinkage: Tensor,
        sizes: Tensor,
        steps: int,
    ) -> Tensor:
        """The decrease at each point from `steps` spectral projected gradient steps. The envelope
        and the `shrinkage` bound the risk and the sparsity from above, so the design can gain as
        much."""
        masses = self._model.lumped_mass

        def expand(runs: Runs) -> tuple[Tensor, Tensor]:
            values = envelope.value(runs.costs) + runs.controls**2 @ (masses * shrinkage) / 2
            slopes = envelope.slope(runs.costs)[:, None] * runs.gradients / masses
            return values, slopes + shrinkage * runs.controls

        first, slopes = expand(at)
        rates = sizes / (1 + sizes * shrinkage)
        best, controls, lengths = first, at.controls, torch.ones_like(first)
        for _ in range(steps):
            moved = controls - lengths[:, None] * rates * slopes
            trial = project(
                self._problem, moved, self._model.lower, self._model.upper, rates / rates.max()
            )
            try:
                values, new = expand(self._at(trial, points))
            except ModelError:
                lengths = lengths / 4
                continue
            step, taken = trial - controls, values <= first
            spectral = step**2 @ (masses / rates) / ((new - slopes) * step @ masses)
            lengths = torch.where(
                taken, spectral.where(spectral > 0, 4 * lengths).clamp(max=1e8), lengths / 4
            )
            controls = trial.where(taken[:, None], controls)
            slopes = new.where(taken[:, None], slopes)
            best = best.minimum(values)
        return first - best

    def _ranges(self, at: Runs) -> Tensor:
        """A scale for each control: the distance between its bounds, or else its size, or else the
        change that would move the cost by one standard deviation."""
        ranges = self._model.upper - self._model.lower
        guesses = (ranges, at.controls.abs().amax(0), at.costs.std() / at.gradients.abs().amax(0))
        found = torch.ones_like(ranges)
        for guess in reversed(guesses):
            found = guess.where(guess.isfinite() & (guess > 0), found)
        return found

    def _at(self, controls: Tensor, points: Tensor) -> Runs:
        function: Callable[[Tensor], Tensor] = partial(costs_and_gradients, self._model)
        self.runs += len(points)
        found = run_at(function, torch.cat([controls, points], dim=1), self._executor)
        return Runs(controls, found[:, 0], found[:, 1:])
