"""One call of a model, which turns whatever goes wrong into a fault at one point."""

import traceback
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchlr.errors import ModelError
from torchlr.linalg.arrays import as_numbers
from torchlr.workers import CHUNKS, Shared


class Outcome(NamedTuple):
    """The values of the points `rows`, and what went wrong at the point `row`, if anything."""

    rows: NDArray[np.intp]
    values: NDArray[Any]
    fault: str = ""
    row: int = 0
    trace: str = ""


def call_model(model: Callable[[torch.Tensor], Any], points: NDArray[Any]) -> Outcome:
    """A batch that raises is halved until the point is found. Values found on the way are kept."""
    count = len(points)
    try:
        with torch.no_grad():
            returned = model(torch.tensor(points))
    except Exception as error:
        if count == 1:
            return _failure(f"raised {type(error).__name__}: {error}", traceback.format_exc())
        return _call_halves(model, points)
    try:
        values = as_numbers("its result", returned).detach().cpu().numpy()
    except TypeError as error:
        return _failure(f"failed: {error}")
    if values.ndim not in (1, 2) or len(values) != count or not values.size:
        return _failure(
            f"returned shape {values.shape} for {count} points, where ({count},) or ({count}, q) "
            "is needed: one row for each point"
        )
    return screen(np.arange(count), values.copy())


def _call_halves(model: Callable[[torch.Tensor], Any], points: NDArray[Any]) -> Outcome:
    half = len(points) // 2
    first = call_model(model, points[:half])
    if first.fault:
        return first
    second = call_model(model, points[half:])
    row = half + second.row
    if second.values.shape[1:] != first.values.shape[1:]:
        fault = second.fault or "changed its number of outputs"
        return first._replace(fault=fault, row=row, trace=second.trace)
    rows = np.append(first.rows, half + second.rows)
    values = np.concatenate([first.values, second.values])
    return second._replace(rows=rows, values=values, row=row)


def _failure(fault: str, trace: str = "") -> Outcome:
    return Outcome(np.zeros(0, np.intp), np.zeros(0), fault, trace=trace)


def run_at(
    model: Callable[[torch.Tensor], Any], points: Any, executor: Executor | None = None
) -> torch.Tensor:
    """The values of a batched function at N × d points, with a `ModelError` for any fault."""
    points = np.asarray(points)
    count = CHUNKS if executor else 1 + len(points) // 1024
    batches = np.array_split(points, min(len(points), count))
    outcomes = dict(Shared(partial(call_model, model)).map(executor, batches))
    for k, outcome in outcomes.items():
        if outcome.fault:
            raise model_error("the model", outcome, "point", batches[k][outcome.row])
    return torch.from_numpy(np.concatenate([outcomes[k].values for k in range(len(batches))]))


def model_error(
    name: str, outcome: Outcome, kind: str, point: NDArray[Any], note: str = ""
) -> ModelError:
    error = ModelError(f"at the {kind} {tuple(point.tolist())}, {name} {outcome.fault}{note}")
    error.point = torch.tensor(point)
    if outcome.trace:
        error.add_note(outcome.trace)
    return error


def screen(rows: NDArray[np.intp], values: NDArray[Any]) -> Outcome:
    finite = np.isfinite(values).reshape(len(values), -1).all(1)
    if finite.all():
        return Outcome(rows, values)
    row = int(finite.argmin())
    kind = "NaN" if np.isnan(values[row]).any() else "infinity"
    return Outcome(rows[finite], values[finite], f"returned {kind}", row)
