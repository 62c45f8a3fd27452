"""Fresh samples: how large each may be, and where its points go."""

import math

import torch

from torchlr.solvers.optimization.sampled.method import RELIABLE_RUNS, Assessment
from torchlr.solvers.optimization.sampled.objective import Objective
from torchlr.toolkit import Focus, Mixture, Samples, Stream

# The most numbers that the runs at one control give. Several copies are held in memory.
_MOST_ENTRIES = 2**25

AnyFocus = Focus | Mixture | None


class Sampler:
    """Each sample is independent of all the others."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._streams = objective, Stream(objective.options.seed, "optimiser")

    def draw(self, count: int, focus: AnyFocus = None, *, continuous: bool = False) -> Samples:
        """Draw `count` points, or take the whole grid if it has at most twice as many."""
        objective, grid = self._objective, self._objective.model.grid
        continuous, size = continuous or objective.continuous, math.prod(grid.shape)
        if not continuous and size <= min(2 * count, objective.options.max_evaluations):
            count = max(count, size)
        return Samples(
            grid, count, stream=self._streams.spawn(), continuous=continuous, focus=focus
        )

    def most(self, point: Assessment) -> int:
        """The largest sample that the budget and the memory allow."""
        fitting = max(RELIABLE_RUNS, _MOST_ENTRIES // point.entries)
        return min(self._objective.options.max_evaluations, 1 << fitting.bit_length() - 1)

    def aimed(self, point: Assessment) -> AnyFocus:
        """A focus on the tails that decide the point's optimality, or else its own."""
        samples = point.samples
        if samples.whole or not (tails := point.tails()):
            return samples.focus
        shares, stream = torch.stack(tails, dim=1).numpy(), self._streams.spawn()
        mixture = Mixture.fit(samples.normals, samples.weights.numpy(), shares, stream)
        return mixture or samples.focus
