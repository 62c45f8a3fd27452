"""One call of a model, which turns whatever goes wrong into a fault at one point."""

import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchlr.errors import ModelError, ServerError
from torchlr.linalg.arrays import as_numbers
from torchlr.models.simulator import Simulator
from torchlr.workers import CHUNKS, Shared

# What a function raises that expects numpy arrays, or one point, and gets a batch of tensors.
_MISMATCHES = (TypeError, AttributeError, IndexError, ValueError, DeprecationWarning)
_WRAP = ". If it is written for numpy arrays, or for one point at a time, wrap it in lr.Simulator"


class Fault(NamedTuple):
    """What went wrong at the point `row`.

    Its `kind` is "run" if that run failed, "model" if no run could succeed, and "server". If some
    of the run's outputs are finite, it has their `values`.
    """

    row: int
    text: str
    trace: str = ""
    kind: str = "run"
    values: NDArray[Any] | None = None


class Outcome(NamedTuple):
    """The values of the points `rows`, and the faults of others."""

    rows: NDArray[np.intp]
    values: NDArray[Any]
    faults: tuple[Fault, ...] = ()

    def fatal(self, *, skip: bool = False) -> Fault | None:
        return next((fault for fault in self.faults if not (skip and fault.kind == "run")), None)


def call_model(
    model: Callable[[torch.Tensor], Any], points: NDArray[Any], *, skip: bool = False
) -> Outcome:
    """Run a batch, and halve it if it raises until the failing point is found.

    With `skip`, all failing points are found.

    Values found on the way are kept.
    """
    count = len(points)
    if isinstance(model, Simulator) and not model.batched:
        return _joined(_one_by_one(model, points), skip)
    try:
        with torch.no_grad():
            returned = model(torch.tensor(points, device="cpu"))
    except Exception as error:
        if count == 1 or isinstance(error, ServerError):
            return _raised(model, error)
        halves = ((0, points[: count // 2]), (count // 2, points[count // 2 :]))
        return _joined(
            ((start, call_model(model, part, skip=skip)) for start, part in halves), skip
        )
    return _checked(model, returned, count)


def _one_by_one(model: Simulator, points: NDArray[Any]) -> Iterator[tuple[int, Outcome]]:
    try:
        for row, result in model._each(points):
            failed = isinstance(result, Exception)
            yield row, _raised(model, result) if failed else _checked(model, result, None)
    except ServerError as error:
        yield 0, _raised(model, error)


def _checked(model: Any, returned: Any, count: int | None) -> Outcome:
    """Check a result for `count` points or, if that is None, for one point without a batch axis."""
    try:
        values = as_numbers("its result", returned).detach().cpu().numpy()
    except TypeError as error:
        return _failure(
            f"failed: {error}", kind="run" if returned is None and not count else "model"
        )
    if count is None:
        if values.ndim > 1 or not values.size:
            text = (
                f"returned shape {values.shape} for one point, where a number or a vector is needed"
            )
            return _failure(text, kind="model")
        values, count = values[None], 1
    if values.ndim not in (1, 2) or len(values) != count or not values.size:
        return _failure(
            f"returned shape {values.shape} for {count} points, where ({count},) or ({count}, q) "
            f"is needed: one row for each point{_hint(model)}",
            kind="model",
        )
    finite = np.isfinite(values).reshape(count, -1).all(1)
    faults = (
        Fault(
            row,
            f"returned {'NaN' if np.isnan(values[row]).any() else 'infinity'}",
            values=values[row].copy() if np.isfinite(values[row]).any() else None,
        )
        for row in np.flatnonzero(~finite).tolist()
    )
    return Outcome(np.flatnonzero(finite), values[finite], tuple(faults))


def _joined(parts: Iterable[tuple[int, Outcome]], skip: bool) -> Outcome:
    """Join the outcomes of a batch's parts, each given with its first row.

    No further part is computed after a fatal fault.
    """
    rows: list[NDArray[np.intp]] = []
    values: list[NDArray[Any]] = []
    faults: list[Fault] = []
    for start, part in parts:
        if len(part.rows) and values and part.values.shape[1:] != values[0].shape[1:]:
            faults.append(Fault(start, "changed its number of outputs", kind="model"))
            break
        if len(part.rows):
            rows.append(start + part.rows)
            values.append(part.values)
        faults += [fault._replace(row=start + fault.row) for fault in part.faults]
        if part.fatal(skip=skip):
            break
    if not rows:
        return Outcome(np.zeros(0, np.intp), np.zeros(0), tuple(faults))
    order = np.argsort(np.concatenate(rows))
    return Outcome(np.concatenate(rows)[order], np.concatenate(values)[order], tuple(faults))


def _raised(model: Any, error: Exception) -> Outcome:
    if isinstance(error, ServerError):
        return _failure(str(error), kind="server")
    text, trace = f"raised {type(error).__name__}: {error}", traceback.format_exception(error)
    mismatch = type(error) in _MISMATCHES and "lr.Simulator" not in text
    return _failure(text + (_hint(model) if mismatch else ""), "".join(trace))


def _hint(model: Any) -> str:
    """Return advice on batching for a caller's function, or for a `Model` method that calls one."""
    if isinstance(model, partial):
        model = getattr(getattr(model.func, "__self__", None), "function", None)
    if isinstance(model, Simulator):
        return ". If it takes one point at a time, say batched=False" if model.batched else ""
    return _WRAP if model is not None else ""


def _failure(text: str, trace: str = "", kind: str = "run") -> Outcome:
    return Outcome(np.zeros(0, np.intp), np.zeros(0), (Fault(0, text, trace, kind),))


def run_at(
    model: Callable[[torch.Tensor], Any], points: Any, executor: Executor | None = None
) -> torch.Tensor:
    """Run a batched function.

    Args:
        model: maps N × d points to N values, or to N × q.
        points: N × d values of the parameters.
        executor: a `concurrent.futures.Executor` for the calls, or None.

    Returns:
        Its values, as a torch array.

    Raises:
        ModelError: if it raises, or returns NaN or a wrong shape.
    """
    points = np.asarray(points)
    count = CHUNKS if executor else 1 + len(points) // 1024
    batches = np.array_split(points, min(len(points), count))
    outcomes = dict(Shared(partial(call_model, model)).map(executor, batches))
    for k, outcome in outcomes.items():
        if fault := outcome.fatal():
            raise model_error("the model", fault, "point", batches[k][fault.row])
    return torch.from_numpy(np.concatenate([outcomes[k].values for k in range(len(batches))]))


def counted(reasons: Iterable[str]) -> str:
    """The commonest kinds of fault, each with an example. A rare kind may be a slip in the
    model."""
    examples: dict[str, str] = {}
    kinds = Counter[str]()
    for reason in reasons:
        kind = reason.partition(":")[0]
        examples.setdefault(kind, reason)
        kinds[kind] += 1
    common = kinds.most_common(3)
    return "; and ".join(f"{examples[kind]} ({count} of the runs)" for kind, count in common)


def model_error(
    name: str,
    fault: Fault,
    kind: str,
    point: NDArray[Any],
    note: str = "",
    names: Sequence[str] | None = None,
) -> ModelError | ServerError:
    if fault.kind == "server":
        return ServerError(f"{fault.text}{note}")
    place = dict(zip(names, point.tolist(), strict=True)) if names else tuple(point.tolist())
    error = ModelError(f"at the {kind} {place}, {name} {fault.text}{note}")
    error.point = torch.tensor(point, device="cpu")
    if fault.trace:
        error.add_note(fault.trace)
    return error
