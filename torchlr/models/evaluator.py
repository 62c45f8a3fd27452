"""The values of a model, each computed once."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlr import checks
from torchlr.linalg.arrays import DENSE_LIMIT, Array, Indices
from torchlr.models.calls import Fault, call_model, counted, model_error
from torchlr.models.journal import Journal
from torchlr.models.simulator import Simulator
from torchlr.parameters.grid import ParameterGrid
from torchlr.watching import OutOfTime
from torchlr.workers import CHUNKS, Shared, check_executor

_BATCH_ENTRIES = 2**22
# A request to an unbatched model is split into this many chunks. Larger chunks would gain nothing
# but fewer writes to the cache.
_CHUNKS_OF_SINGLE_RUNS = 256


class OutOfBudget(Exception):
    """More points were asked for than may be evaluated.

    Args:
        budget: the number that may.
    """

    def __init__(self, budget: int) -> None:
        super().__init__(budget)
        self.budget = budget


class Evaluator:
    """Calls `model`, which `name` names, with indices or, given a `grid`, with its points.
    If `shape` is the number of the parameters, it takes their values in the place of indices.

    The budget counts every point that is used, also from the file. So a resumed run takes the same
    decisions as an unbroken one. With `skip`, a run that fails has NaN as its values.

    Attributes:
        failed: for each such run, its place among all and its fault.
        mask: the outputs that are NaN in all of the first runs. They fail none, and count as 0.
    """

    def __init__(
        self,
        name: str,
        model: Callable[[Tensor], Any],
        shape: Sequence[int] | int,
        *,
        grid: ParameterGrid | None = None,
        names: Sequence[str] | None = None,
        skip: bool = False,
        executor: Executor | None = None,
        max_evaluations: int = 10**6,
        batch_size: int | None = None,
        cache: str | os.PathLike[str] | None = None,
    ) -> None:
        if not callable(model):
            raise TypeError(f"{name} must be a function, got {type(model).__name__}")
        if not isinstance(cache, str | os.PathLike | None):
            raise TypeError(f"cache must be a file name, got {type(cache).__name__}")
        check_executor(executor)
        self.name, self._names = name, names if grid is None else grid.names
        self._order = shape if isinstance(shape, int) else len(shape)
        self._grid, self._takes_indices = grid, grid is None and not isinstance(shape, int)
        if isinstance(model, Simulator):
            model._check_sizes(0, self._order)
        single = isinstance(model, Simulator) and not model.batched
        self._chunks, self._skip = _CHUNKS_OF_SINGLE_RUNS if single else CHUNKS, skip
        # Keeping a server's workers busy matters more than writing to the cache early.
        self._least_batch = 4 * getattr(model, "workers", 0) if single else 0
        self.failed: dict[int, Fault] = {}
        self.mask: NDArray[np.bool_] = np.zeros(1, bool)
        self._executor = executor
        self._most = checks.integer("max_evaluations", max_evaluations)
        self._batch_size = None if batch_size is None else checks.integer("batch_size", batch_size)
        self._model = Shared(partial(call_model, model, skip=skip))
        self._forgiving = self._model if skip else Shared(partial(call_model, model, skip=True))
        self.index_type: np.dtype[Any] = (
            np.dtype(float) if isinstance(shape, int) else np.min_scalar_type(max(shape))
        )
        self._rows: dict[bytes, int] = {}
        self._values: NDArray[Any] = np.zeros((0, 1))
        self.outputs: tuple[int, ...] | None = None
        """The shape of the value at one point, once it is known."""
        self.calls = 0
        """The number of points at which the model was run."""
        self._stored: dict[bytes, NDArray[Any]] = {}
        self._journal = None
        if cache is not None:
            inputs = f"{self._order} parameters"
            if self._takes_indices and not isinstance(shape, int):
                inputs = f"shape {tuple(shape)}"
            self._journal = Journal(Path(cache), inputs, self._order, self._names)
            for points, values in self._journal.open():
                indices, on_grid = self._locate(points)
                self._stored.update(zip(self._keys(indices[on_grid]), values[on_grid], strict=True))

    @property
    def used(self) -> int:
        return len(self._rows)

    @property
    def budget(self) -> int:
        """`max_evaluations`, or as many values as fit in the limit of memory."""
        return min(self._most, DENSE_LIMIT // (self._values.itemsize * self._values.shape[1]))

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32 if self._values.dtype == np.float32 else torch.float64

    @property
    def values(self) -> NDArray[Any]:
        """The N × q values of all points that were used."""
        return self._values[: self.used]

    def known(self) -> NDArray[Any]:
        """The indices of all points that were used."""
        flat = np.frombuffer(b"".join(self._rows), self.index_type).reshape(-1, self._order)
        return flat.astype(float if flat.dtype == float else np.int64)

    def __call__(self, indices: NDArray[Any], limit: float = math.inf) -> Tensor:
        """The N × q values, in float64. `limit` is a budget that is lower than the whole."""
        keys = self._keys(indices)
        known = self.used
        new = [key for key in dict.fromkeys(keys) if key not in self._rows]
        if new and known + len(new) > min(self.budget, limit):
            raise OutOfBudget(self.budget)
        self._rows.update(zip(new, range(known, known + len(new)), strict=True))
        if stored := [key for key in new if key in self._stored]:
            self._keep(self._find(stored), np.array([self._stored.pop(key) for key in stored]))
            new = sorted(set(new) - set(stored), key=self._rows.__getitem__)
        if new:
            fresh = np.frombuffer(b"".join(new), self.index_type).reshape(len(new), -1)
            try:
                self._run(fresh, self._find(new) if stored else np.arange(known, self.used))
            except OutOfTime:
                # Forget the unfinished points, since the run still goes on to its verdict.
                while self.used > known:
                    self.failed.pop(self._rows.popitem()[1], None)
                raise
        rows = slice(known, self.used) if self.used - known == len(keys) else self._find(keys)
        return torch.from_numpy(self._values[rows].astype(np.float64))

    def probe(self, points: Array) -> Tensor:
        """The values at points so far out that the model may fail. That only gives NaN, and counts
        as a failure only if the model has failed elsewhere too."""
        skip, model, failed = self._skip, self._model, self.failed
        self._skip, self._model, self.failed = True, self._forgiving, {}
        try:
            with np.errstate(all="ignore"):
                return self(points)
        finally:
            self._skip, self._model, self.failed = skip, model, failed and failed | self.failed

    def _run(self, indices: NDArray[Any], rows: Indices) -> None:
        entries = self._order + self._values.shape[1]  # The numbers in one point and its value.
        size = self._batch_size or max(1, _BATCH_ENTRIES // entries)
        if self._batch_size is None and (self._executor or self._journal):
            size = min(size, max(math.ceil(len(indices) / self._chunks), self._least_batch))
        starts = range(0, len(indices), size)
        batches = [self._points(indices[start : start + size]) for start in starts]
        unfinished = set(rows.tolist())
        for k, outcome in self._model.map(self._executor, batches):
            own, fault = rows[starts[k] :], outcome.fatal(skip=self._skip)
            if len(outcome.rows) and self.outputs not in (None, outcome.values.shape[1:]):
                needed = (len(batches[k]), *(self.outputs or ()))
                text = (
                    f"returned shape {outcome.values.shape}, where its other values need {needed}"
                )
                text += " (a cache holds those of an earlier run)" if self._journal else ""
                fault = Fault(0, text)
            elif len(outcome.rows):
                self.calls += len(outcome.rows)
                self._keep(own[outcome.rows], outcome.values)
                unfinished.difference_update(own[outcome.rows].tolist())
                if self._journal:
                    self._journal.add(batches[k][outcome.rows], outcome.values)
            if fault:
                raise self._error(fault, batches[k][fault.row], unfinished)
            self.calls += len(outcome.faults)
            self.failed |= {int(own[skipped.row]): skipped for skipped in outcome.faults}
            self._unmask(unfinished)
        if self.outputs is None:
            parts = [fault.values for fault in self.failed.values() if fault.values is not None]
            if len({part.shape for part in parts}) == 1:
                self.mask = np.isnan(parts).all(0).reshape(-1)
                self._unmask(unfinished)
        if unfinished and self.outputs is None:
            raise self.first_failure()
        if unfinished:
            self._keep(
                np.array(list(unfinished)),
                np.full((len(unfinished), *(self.outputs or ())), np.nan),
            )

    def _unmask(self, unfinished: set[int]) -> None:
        """Keep the runs that have failed only in the outputs of the mask."""
        if not self.mask.any():
            return
        found = {
            row: values
            for row, fault in self.failed.items()
            if (values := fault.values) is not None
            and values.shape == self.mask.shape
            and (np.isfinite(values) | self.mask).all()
        }
        if found:
            rows, values = np.array(list(found)), np.where(self.mask, np.nan, list(found.values()))
            self._keep(rows, values)
            unfinished.difference_update(found)
            self.failed = {row: fault for row, fault in self.failed.items() if row not in found}
            if self._journal:
                self._journal.add(self._points(self.known()[rows]), values)

    def first_failure(self) -> Exception:
        """Return the error of the first failed run, for when too many have failed to go on."""
        row, fault = min(self.failed.items())
        reasons = counted(failed.text for failed in self.failed.values())
        text = f"{reasons}. In all {len(self.failed)} of {self.used} runs failed, too many to skip"
        return self._error(fault._replace(text=text), self._points(self.known())[row], set())

    def _keep(self, rows: Indices, values: NDArray[Any]) -> None:
        if self.outputs is None:
            self.outputs = values.shape[1:]
            self._values = np.zeros((0, values[0].size), values.dtype)
            self.mask = np.isnan(values).all(0).reshape(-1)
        if self.used > len(self._values):
            grown = np.empty((2 * self.used, self._values.shape[1]), self._values.dtype)
            grown[: len(self._values)] = self._values
            self._values = grown
        self._values[rows] = values.reshape(len(values), -1)
        if self.mask.any():
            self._values[np.ix_(rows, self.mask)] = 0

    def _error(self, fault: Fault, point: NDArray[Any], unfinished: set[int]) -> Exception:
        note = ". The evaluations so far are in the cache" if self._journal else ""
        error = model_error(
            self.name, fault, "index" if self._takes_indices else "point", point, note, self._names
        )
        if not self._takes_indices and self.outputs is not None:
            rows = np.setdiff1d(np.arange(self.used), [*unfinished, *self.failed]).astype(int)
            rows = rows[np.isfinite(self._values[rows]).all(1)]
            values = self._values[rows].reshape(len(rows), *self.outputs)
            error.runs = (
                torch.from_numpy(self._points(self.known()[rows])),
                torch.from_numpy(values),
            )
        return error

    def _keys(self, indices: NDArray[Any]) -> list[bytes]:
        packed = np.ascontiguousarray(indices, self.index_type)
        keys: list[bytes] = packed.view(f"V{packed.itemsize * self._order}")[:, 0].tolist()
        return keys

    def _find(self, keys: Sequence[bytes]) -> Indices:
        return np.fromiter(map(self._rows.__getitem__, keys), np.int64, len(keys))

    def _points(self, indices: NDArray[Any]) -> NDArray[Any]:
        if self._grid is None:
            return indices.astype(np.int64 if self._takes_indices else float)
        return self._grid.points(indices).numpy()

    def _locate(self, points: Array) -> tuple[Indices, NDArray[np.bool_]]:
        """The nearest nodes, and whether they are the points up to rounding errors."""
        if (grid := self._grid) is None:
            return self._points(points), np.ones(len(points), bool)
        pairs = zip(grid._rules, grid._latent(points).T, strict=True)
        indices = np.stack([np.abs(p[:, None] - r.nodes).argmin(1) for r, p in pairs], axis=1)
        # The middle nodes set the scale of the tolerance, which would vanish for a point at zero.
        middle = np.minimum(np.array(grid.shape) // 2 + [[0], [1]], np.array(grid.shape) - 1)
        slack = 1e-13 * (np.abs(points) + np.abs(self._points(middle)).max(0))
        return indices, (np.abs(self._points(indices) - points) <= slack).all(1)
