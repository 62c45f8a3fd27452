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
from torchlr.linalg.arrays import Array, as_numbers
from torchlr.models.workers import CHUNKS, Shared


class Outcome(NamedTuple):
    """The values of the points `rows`, and what went wrong at the point `row`, if anything."""

    rows: NDArray[np.intp]
    values: NDArray[Any]
    fault: str = ""
    row: int = 0
    trace: str = ""


def call_model(model: Callable[[torch.Tensor], Any], points: NDArray[Any]) -> Outcome:
    """A batch that raises is halved until the point is found. Values found on the way are kept."""
    rows, nothing = np.arange(len(points)), (np.zeros(0, np.intp), np.zeros(0))
    try:
        with torch.no_grad():
            returned = model(torch.tensor(points))
    except Exception as error:
        if len(points) == 1:
            return Outcome(
                *nothing, f"raised {type(error).__name__}: {error}", 0, traceback.format_exc()
            )
        half = len(points) // 2
        first = call_model(model, points[:half])
        if first.fault:
            return first
        second = call_model(model, points[half:])
        if second.values.shape[1:] != first.values.shape[1:]:
            return first._replace(
                fault=second.fault or "changed its number of outputs",
                row=half + second.row,
                trace=second.trace,
            )
        return second._replace(
            rows=np.append(first.rows, half + second.rows),
            values=np.concatenate([first.values, second.values]),
            row=half + second.row,
        )
    try:
        values = as_numbers("its result", returned).detach().cpu().numpy()
    except TypeError as error:
        return Outcome(*nothing, f"failed: {error}")
    if values.ndim not in (1, 2) or len(values) != len(points) or not values.size:
        count = len(points)
        return Outcome(
            *nothing,
            f"returned shape {values.shape} for {count} points, where ({count},) or ({count}, q) "
            "is needed: one row for each point",
        )
    return screen(rows, values.copy())


def run_at(
    model: Callable[[torch.Tensor], Any], points: Array, executor: Executor | None
) -> torch.Tensor:
    """The values at points that lie on no grid."""
    batches = np.array_split(
        points, min(len(points), CHUNKS if executor else 1 + len(points) // 1024)
    )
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
