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
from torchlr.errors import ModelError
from torchlr.linalg.arrays import DENSE_LIMIT, Array, Indices
from torchlr.models.calls import Outcome, call_model, model_error
from torchlr.models.journal import Journal
from torchlr.watching import OutOfTime
from torchlr.workers import CHUNKS, Shared, check_executor

_BATCH_ENTRIES = 2**22


class OutOfBudget(Exception):
    """More points were asked for than may be evaluated."""

    def __init__(self, budget: int) -> None:
        super().__init__(budget)
        self.budget = budget


class Evaluator:
    """Calls `model`, which `name` names, with indices or, if `nodes` are given, with those nodes.
    If `shape` is the number of the parameters, it takes their values in the place of indices.

    The budget counts every point that is used, also from the file. So a resumed run takes the same
    decisions as an unbroken one.
    """

    def __init__(
        self,
        name: str,
        model: Callable[[Tensor], Any],
        shape: Sequence[int] | int,
        *,
        nodes: Sequence[Array] | None = None,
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
        self.name = name
        self._order = shape if isinstance(shape, int) else len(shape)
        self._nodes, self._takes_indices = nodes, not (nodes or isinstance(shape, int))
        self._executor = executor
        self._most = checks.integer("max_evaluations", max_evaluations)
        self._batch_size = None if batch_size is None else checks.integer("batch_size", batch_size)
        self._model = Shared(partial(call_model, model))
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
            self._journal = Journal(Path(cache), inputs)
            for points, values in self._journal.read():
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
        """The indices of those points."""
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
                while self.used > known:  # The run goes on to its verdict, without these.
                    self._rows.popitem()
                raise
        rows = slice(known, self.used) if self.used - known == len(keys) else self._find(keys)
        return torch.from_numpy(self._values[rows].astype(np.float64))

    def _run(self, indices: NDArray[Any], rows: Indices) -> None:
        entries = self._order + self._values.shape[1]  # Of one point and its value.
        size = self._batch_size or max(1, _BATCH_ENTRIES // entries)
        if self._batch_size is None and (self._executor or self._journal):
            size = min(size, math.ceil(len(indices) / CHUNKS))
        starts = range(0, len(indices), size)
        batches = [self._points(indices[start : start + size]) for start in starts]
        for k, outcome in self._model.map(self._executor, batches):
            if len(outcome.rows) and self.outputs not in (None, outcome.values.shape[1:]):
                given = outcome.values.shape
                needed = (len(batches[k]), *(self.outputs or ()))
                fault = f"returned shape {given}, where its other values need {needed}"
                outcome = Outcome(rows[:0], outcome.values[:0], fault)
            if len(outcome.rows):
                self.calls += len(outcome.rows)
                self._keep(rows[starts[k] + outcome.rows], outcome.values)
                if self._journal:
                    self._journal.add(batches[k][outcome.rows], outcome.values)
            if outcome.fault:
                raise self._error(outcome, batches[k][outcome.row])

    def _keep(self, rows: Indices, values: NDArray[Any]) -> None:
        if self.outputs is None:
            self.outputs = values.shape[1:]
            self._values = np.zeros((0, values[0].size), values.dtype)
        if self.used > len(self._values):
            grown = np.empty((2 * self.used, self._values.shape[1]), self._values.dtype)
            grown[: len(self._values)] = self._values
            self._values = grown
        self._values[rows] = values.reshape(len(values), -1)

    def _error(self, outcome: Outcome, point: NDArray[Any]) -> ModelError:
        kept = ". The evaluations so far are in the cache" if self._journal else ""
        return model_error(
            self.name, outcome, "index" if self._takes_indices else "point", point, kept
        )

    def _keys(self, indices: NDArray[Any]) -> list[bytes]:
        packed = np.ascontiguousarray(indices, self.index_type)
        keys: list[bytes] = packed.view(f"V{packed.itemsize * self._order}")[:, 0].tolist()
        return keys

    def _find(self, keys: Sequence[bytes]) -> Indices:
        return np.fromiter(map(self._rows.__getitem__, keys), np.int64, len(keys))

    def _points(self, indices: NDArray[Any]) -> NDArray[Any]:
        if self._nodes is None:
            return indices.astype(np.int64 if self._takes_indices else float)
        return np.stack([nodes[i] for nodes, i in zip(self._nodes, indices.T, strict=True)], axis=1)

    def _locate(self, points: Array) -> tuple[Indices, NDArray[np.bool_]]:
        """The nearest nodes, and whether they are the points up to rounding errors."""
        if self._nodes is None:
            return self._points(points), np.ones(len(points), bool)
        pairs = zip(self._nodes, points.T, strict=True)
        indices = np.stack([np.abs(p[:, None] - nodes).argmin(1) for nodes, p in pairs], axis=1)
        # The middle nodes give a scale also to a point at zero.
        scales = [np.abs(nodes[len(nodes) // 2 :][:2]).max() for nodes in self._nodes]
        slack = 1e-13 * (np.abs(points) + scales)
        return indices, (np.abs(self._points(indices) - points) <= slack).all(1)
