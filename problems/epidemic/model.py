"""What both epidemic problems share."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.stats
from torch import Tensor

import torchlr as lr
from torchlr.problems.epidemic import dynamics
from torchlr.problems.epidemic.dynamics import MEANS, SPREADS, Outbreak
from torchlr.problems.epidemic.population import (
    Array,
    Population,
    made_up_population,
    read_population,
)

UPPER = np.repeat([0.69, 0.9, 0.59], 7)
_BATCH = 96  # The points that are simulated together. Larger batches do not fit in the cache.


@dataclass(frozen=True, kw_only=True)
class Epidemic(lr.Problem):
    data: str = lr.setting("", "folder of the population; empty for the made-up one")
    parameters: int = lr.setting(20, "how many of the 20 parameters are random", least=1, below=21)
    sigma: float = lr.setting(0.01, "their range, as a share of their spread", above=0, below=1)
    nodes: int = lr.setting(3, "Gauss nodes for each parameter", least=2, most=200)
    regularization: float = lr.setting(100.0, "weight of the control's cost", above=0)
    tol: float = lr.setting(5e-2, "optimality to reach", above=0)
    max_iterations: int = lr.setting(100, "most steps", least=0)
    seed: int = lr.setting(0, "seed of all samples", least=0)

    @cached_property
    def population(self) -> Population:
        return read_population(Path(self.data).expanduser()) if self.data else made_up_population()

    def outbreak(self, control: Any, points: Any, *, frozen: bool = False) -> Outbreak:
        """`points` holds the random parameters. The others are at their means."""
        given = np.asarray(points)
        rest = np.tile(MEANS[given.shape[1] :], (len(given), 1))
        complete = np.hstack([given, rest])
        return Outbreak(self.population, np.asarray(control), complete, frozen=frozen)

    def model(self) -> lr.Model:
        _ = self.population  # Read the data now, so that a bad file is reported before any work.
        halves = self.sigma * SPREADS[: self.parameters]
        laws = [
            scipy.stats.uniform(mean - half, 2 * half)
            for mean, half in zip(MEANS, halves, strict=False)
        ]
        return lr.Model(
            lambda controls, points: self._adjoint(controls, points)[0],
            lr.ParameterGrid(laws, nodes=self.nodes),
            start=UPPER,
            bounds=(0, UPPER),
            control_mass=np.tile(dynamics.CONTROL_WEIGHTS, 3),
            adjoint=self._adjoint,
        )

    @abstractmethod
    def _adjoint(self, controls: Tensor, points: Tensor) -> tuple[Any, Callable[[Any], Array]]: ...

    def _outbreaks(
        self, controls: Tensor, points: Tensor, *, frozen: bool = False
    ) -> Iterator[tuple[Any, Outbreak]]:
        """Yield batches of rows that share a control, each with its simulated outbreak."""
        distinct, which = np.unique(controls.numpy(), axis=0, return_inverse=True)
        for k, control in enumerate(distinct):
            members = np.flatnonzero(which == k)
            for rows in np.array_split(members, -(-len(members) // _BATCH)):
                yield rows, self.outbreak(control, points[rows], frozen=frozen)

    def _sampled(self, control: Tensor, *, frozen: bool = False) -> Outbreak:
        count = self.parameters
        offsets = 2 * scipy.stats.qmc.Sobol(count, rng=self.seed).random(512) - 1
        points = MEANS[:count] + self.sigma * SPREADS[:count] * offsets
        return self.outbreak(control, points, frozen=frozen)

    def _fields(self, control: Tensor) -> dict[str, Any]:
        places = zip(("work", "school", "other"), control.reshape(3, 7), strict=True)
        return {
            "points": dynamics.CONTROL_DAYS,
            "fields": {f"control_{name}": u for name, u in places},
        }
