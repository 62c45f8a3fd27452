"""A solution on a grid, as a cross of a projected equation's solutions."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchlr.drivers.base import CrossSolver, choose_solver
from torchlr.drivers.cross_run import approximate
from torchlr.drivers.solution import Solution
from torchlr.drivers.verdict import within_limit
from torchlr.linalg.streams import Stream
from torchlr.linalg.truncation import Truncation
from torchlr.models.calls import passing
from torchlr.models.grid_functions import ModelOnGrid
from torchlr.parameters.grid import ParameterGrid
from torchlr.pdes.reduction import affordable_rank
from torchlr.sampling.samples import Samples
from torchlr.tensors.interface import LowRankTensor

_FRESH = 6  # The least exact solves of a round, which first test the basis and then join it.
_MOST_SNAPSHOTS = 400
_PATIENCE = 5  # The rounds in which the error has to halve.
_MOST_PLAIN = 2**14  # The most points of a cross of exact solves.


class Crossed(ABC):
    """The basis grows until fresh exact solves agree with the projected ones. If it runs away, the
    cross takes exact solves.

    Args:
        law: the grid of the parameters, and whether they are `continuous`.
        unknowns: the size of the equation, beside which a basis is small or not.
        options: `seed`, `max_rank`, and the options of the cross.

    Attributes:
        plain: whether the projection has been given up.
        rank: the size of the basis.
    """

    _unevenness = 1.0  # The error of the worst kind of unknowns, as a multiple of that of all.

    def __init__(
        self, law: ParameterGrid, continuous: bool, unknowns: int, options: Mapping[str, Any]
    ) -> None:
        options = dict(options)
        self._goal = Truncation(0.1, options.pop("max_rank", None), options.pop("seed", 0))
        self._cross = choose_solver(
            "solver", "pca-cross", CrossSolver, ("format", "rtol", "max_rank", "seed"), **options
        )
        self.parameters, self._law, self._continuous = law.distributions, law, continuous
        if continuous:  # The cross leaves a joint law's support.
            self._law = ParameterGrid(self.parameters._independent)
        self._streams, self._most_rank = Stream(self._goal.seed, "basis"), affordable_rank(unknowns)
        self._snapshots, self._error, self._cut = 0, math.inf, math.inf
        self.plain, self.rank, self._aim = False, 0, math.inf

    @property
    def cheap(self) -> bool:
        return not self.plain

    def __call__(self, grid: ParameterGrid, rtol: float, spent: float = 0.0) -> Solution:
        limit, start = self._cross.time_limit, time.perf_counter() - spent
        self._fit(rtol / 2, start + (limit or math.inf))
        most = {"max_evaluations": _MOST_PLAIN} if self.plain else {}
        function = ModelOnGrid(self._passing, grid, name="the solution", allow_complex=True, **most)  # type: ignore[arg-type]

        def run(left: float | None) -> Solution:
            solver = replace(self._cross, time_limit=left)
            return approximate(function, solver, self._goal.at(rtol / 2 / self._unevenness))

        found = within_limit(run, limit, time.perf_counter() - start)
        method = "cross" if self.plain else "reduced-basis"
        stats = {**found.stats, "basis": self.rank}
        return replace(found, x=self._expanded(found.x), method=method, stats=stats)

    @abstractmethod
    def _tested(self, points: Tensor) -> float:
        """Keep exact solves at these points, and return the relative error that `_rows` has there.
        It is infinite if there is no basis yet."""

    @abstractmethod
    def _project(self, rtol: float) -> None:
        """Make the basis anew, so that it holds all snapshots to this tolerance."""

    @abstractmethod
    def _rows(self, points: Tensor) -> Tensor:
        """The solutions, in coordinates whose plain norm measures errors."""

    @abstractmethod
    def _expanded(self, x: LowRankTensor) -> LowRankTensor:
        """The result, from a tensor of such rows."""

    def _passing(self, points: Tensor) -> Tensor:
        try:
            return self._rows(points)
        except Exception as error:  # An exact solve that fails has named its point already.
            raise passing(error) from None

    def _fresh(self, count: int) -> Tensor:
        stream = self._streams.spawn()
        return Samples(self._law, count, stream=stream, continuous=self._continuous).points

    def _fit(self, rtol: float, deadline: float) -> None:
        errors = list[float]()
        if rtol < self._aim:  # A check has failed, and its solves have to join the basis.
            self._aim, self._error = rtol, math.inf
        while self._error > rtol and (not self.rank or time.perf_counter() < deadline):
            points = self._fresh(max(_FRESH, self._snapshots // 4))
            self._snapshots += len(points)
            errors.append(self._tested(points))
            # If more snapshots gain little, it is their truncation that errs.
            slow = len(errors) > 2 and errors[-1] > max(rtol, errors[-3] / 2)
            self._error, self._cut = errors[-1], min(self._cut / (1 + slow), rtol / 4)
            self._project(self._cut)
            stalled = len(errors) > _PATIENCE and not errors[-1] < errors[-1 - _PATIENCE] / 2
            spent = stalled or self._snapshots > _MOST_SNAPSHOTS
            if spent and self.plain:
                return
            if not self.plain and self._error > rtol and (spent or self.rank > self._most_rank):
                self.plain, errors = True, []
