"""The record of a function that is approximated: of indices, on a grid, or under a law."""

import math
import os
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlr import checks
from torchlr.errors import ModelError, ServerError
from torchlr.linalg.arrays import DENSE_LIMIT, Array, Indices
from torchlr.models.budget import OutOfBudget
from torchlr.models.cache import RUNS, Cache, Entry
from torchlr.models.calls import Fault
from torchlr.models.dispatch import Function
from torchlr.models.record import Record
from torchlr.models.simulator import Simulator
from torchlr.parameters.grid import ParameterGrid
from torchlr.workers import check_executor

_EXACT_INDICES = 2**53  # A cache stores its points in float64.


class Evaluator(Record):
    """Calls `model` with indices or, given a `grid`, with its points. If `shape` is the number of
    the parameters, it takes their values in the place of indices.

    `max_evaluations` bounds the distinct points. `call` is the fingerprint that a `Cache` takes.

    Attributes:
        blank: the outputs that are NaN in all of the first runs. They fail none, and count as 0.
        spent_before: the part of `max_evaluations` that earlier calls have used.
        blank_in: the blank outputs of the runs that were given, by the name of their source.
    """

    def __init__(
        self,
        name: str,
        model: Function,
        shape: Sequence[int] | int,
        *,
        grid: ParameterGrid | None = None,
        names: Sequence[str] | None = None,
        skip: bool = False,
        executor: Executor | None = None,
        max_evaluations: int = 10**6,
        batch_size: int | None = None,
        cache: str | os.PathLike[str] | None = None,
        call: str | None = None,
        allow_complex: bool = False,
    ) -> None:
        if not callable(model):
            raise TypeError(f"{name} must be a function, got {type(model).__name__}")
        check_executor(executor)
        names = names if grid is None else grid.names
        order = shape if isinstance(shape, int) else len(shape)
        if isinstance(model, Simulator):
            model._check_sizes(0, order)
        self._grid, inputs = grid, f"{order} parameters"
        if grid is None and not isinstance(shape, int):
            self._place, inputs = "index", f"shape {tuple(shape)}"
            if cache is not None and max(shape) > _EXACT_INDICES:
                raise ValueError(f"cache holds indices up to 2**53, but {inputs} has larger ones")
        self.blank: NDArray[np.bool_] = np.zeros(1, bool)
        self.spent_before = 0
        self.blank_in: dict[str, NDArray[np.bool_]] = {}
        self._most = checks.integer("max_evaluations", max_evaluations)
        super().__init__(
            name,
            model,
            order,
            dtype=float if isinstance(shape, int) else np.min_scalar_type(max(shape)),
            names=names,
            skip=skip,
            executor=executor,
            batch_size=None if batch_size is None else checks.integer("batch_size", batch_size),
            cache=None if cache is None else Cache(cache, inputs, order, names, call),
            allow_complex=allow_complex,
        )

    @property
    def budget(self) -> int:
        """What is left of `max_evaluations` for this call, or as many values as fit in the limit of
        memory."""
        most = self._most - self.spent_before
        return min(most, DENSE_LIMIT // (self._values.itemsize * self._values.shape[1]))

    @property
    def dtype(self) -> torch.dtype:
        return torch.from_numpy(self._values[:0]).dtype

    def __call__(self, indices: NDArray[Any], limit: float = math.inf) -> Tensor:
        """The N × q values, in double precision. `limit` is a budget below the whole."""
        return torch.from_numpy(self.at(indices, limit=limit))

    def probe(self, points: Array) -> Tensor:
        """The values at points so far out that the model may fail. That only gives NaN, and counts
        as a failure only if the model has failed elsewhere too."""
        failed, self.failed = self.failed, {}
        try:
            with np.errstate(all="ignore"):
                return torch.from_numpy(self.at(points, skip=True))
        finally:
            self.failed = failed and failed | self.failed

    def _admit(self, new: list[bytes], limit: float) -> None:
        if new and self.used + len(new) > min(self.budget, limit):
            raise OutOfBudget(self.budget)

    def _complete(self, wanted: Indices, rows: NDArray[Any], places: Indices, skip: bool) -> None:
        try:
            super()._complete(wanted, rows, places, skip)
        except BaseException:
            # Forget the request, since the run may still go on to its verdict.
            for _ in wanted:
                self.failed.pop(place := self._rows.popitem()[1], None)
                self._values[place] = np.nan
            self._unfinished.clear()
            raise
        if self.outputs is None:
            parts = [fault.values for fault in self.failed.values() if fault.values is not None]
            if len({part.shape for part in parts}) == 1:
                self.blank = np.isnan(parts).all(0).reshape(-1)
        if self.blank.any():
            self._keep_despite_blanks()
        if self.outputs is None and self.failed:
            raise self.first_failure()
        for source, given in self.blank_in.items() if self.outputs is not None else ():
            if given.shape == self.blank.shape and (lacking := given & ~self.blank).any():
                raise ValueError(
                    f"output {lacking.argmax()} is NaN in every run of {source}, but the model "
                    f"returns numbers there: give {source} that output, or do without {source}"
                )

    def _keep_despite_blanks(self) -> None:
        """Keep the runs that have failed only in the blank outputs."""
        found = {
            place: values
            for place, fault in self.failed.items()
            if (values := fault.values) is not None
            and values.shape == self.blank.shape
            and (np.isfinite(values) | self.blank).all()
        }
        if found:
            places = np.array(list(found))
            values = np.where(self.blank, np.nan, list(found.values()))
            self._keep(places, values)
            self.failed = {k: fault for k, fault in self.failed.items() if k not in found}
            if self.cache:
                self.cache.add(RUNS, self._points(self.known()[places]), values, 1)
                self.cache.flush()

    def _keep(self, places: Indices, values: NDArray[Any]) -> None:
        if self.outputs is None:
            self.blank = np.isnan(values).all(0).reshape(-1)
        super()._keep(places, values)
        if self.blank.any():
            self._values[np.ix_(places, self.blank)] = 0

    def _error(self, fault: Fault, point: NDArray[Any]) -> ModelError | ServerError:
        error = super()._error(fault, point)
        if self._place == "point" and self.outputs is not None:
            good = np.isfinite(self.values).all(1)
            values = self.values[good].reshape(-1, *self.outputs)
            error.runs = tuple(map(torch.from_numpy, (self._points(self.known()[good]), values)))
        return error

    def _points(self, rows: NDArray[Any]) -> NDArray[Any]:
        if self._grid is None:
            return np.asarray(rows, np.int64 if self._place == "index" else float)
        return self._grid.points(np.asarray(rows, np.int64)).numpy()

    def _located(self, entry: Entry) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        """The nearest nodes, and whether they are the points up to rounding errors."""
        points = entry.points
        if (grid := self._grid) is None:
            return self._points(points), np.ones(len(points), bool)
        pairs = zip(grid._rules, grid._latent(points).T, strict=True)
        indices = np.stack([np.abs(p[:, None] - r.nodes).argmin(1) for r, p in pairs], axis=1)
        # The middle nodes set the scale of the tolerance, which would vanish for a point at zero.
        middle = np.minimum(np.array(grid.shape) // 2 + [[0], [1]], np.array(grid.shape) - 1)
        slack = 1e-13 * (np.abs(points) + np.abs(self._points(middle)).max(0))
        return indices, (np.abs(self._points(indices) - points) <= slack).all(1)
