"""Points at which means over the parameters are taken."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlr.formats.tt import TT
from torchlr.linalg.truncation import Truncation
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.statistics import interpolate
from torchlr.solvers.nonlinear.outputs import measure_of
from torchlr.solving.sampling import REPLICATES, grid_points, replicated
from torchlr.tensors.interface import LowRankTensor


class Samples:
    """Sobol points with their probabilities: under the `continuous` law, or else nodes of the grid,
    and all of those if they are few."""

    def __init__(
        self, grid: ParameterGrid, count: int, seed: int, stream: int, *, continuous: bool = False
    ) -> None:
        self.grid, self.seed, self.continuous = grid, seed, continuous
        self.measure = measure_of(grid)
        self.whole = not continuous and math.prod(grid.shape) <= count
        uniforms = replicated(len(grid.shape), count, seed, stream)
        self.indices, shares = grid_points(self.measure.weights, uniforms), np.ones(len(uniforms))
        if self.whole:
            self.indices, shares = self.measure.enumerate(len(grid.shape))
        self.weights = torch.from_numpy(shares / shares.sum())
        self.points = (
            torch.from_numpy(grid._points(uniforms)) if continuous else grid._at(self.indices)
        )
        rules = zip(grid._rules, uniforms.T, strict=True)
        self._lagrange = [rule.at_probabilities(u) for rule, u in rules if continuous]

    def of(self, cores: Sequence[Tensor]) -> Tensor:
        """The product of a train's cores of the parameters, at each point."""
        train = [torch.eye(len(cores[0]), dtype=cores[0].dtype)[None], *cores]
        if self._lagrange:
            return interpolate(train, lambda k, rows: self._lagrange[k][rows], len(self.weights))
        return TT._of(train)._fibres(torch.from_numpy(self.indices))

    def fibres(self, x: LowRankTensor) -> Tensor:
        """Of a tensor with one physical mode, at each point."""
        first, *cores = x._to_cores(Truncation())
        return self.of(cores) @ first[0].T

    def mean(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Of one row for each point, with its standard error."""
        mean = self.weights @ values
        if self.whole:
            return mean, torch.zeros_like(mean)
        return mean, values.unflatten(0, (REPLICATES, -1)).mean(1).std(0) / math.sqrt(REPLICATES)

    def relative_error(self, guesses: Tensor, values: Tensor) -> float:
        """Of one number for each point, in the root mean square."""
        squares = float(self.weights @ (guesses - values) ** 2)
        return math.sqrt(squares / (float(self.weights @ values**2) or 1.0))
