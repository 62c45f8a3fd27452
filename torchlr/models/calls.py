"""One call of a model, which turns whatever goes wrong into a fault at one point."""

import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray

from torchlr.errors import ModelError, ServerError
from torchlr.linalg.arrays import Indices, as_numbers
from torchlr.models.outputs import Names, joined
from torchlr.models.simulator import Simulator
from torchlr.watching import OutOfTime

E = TypeVar("E", bound=BaseException)

# What a function raises that expects numpy arrays, or one point, and gets a batch of tensors.
_MISMATCHES = (TypeError, AttributeError, IndexError, ValueError, DeprecationWarning)
_WRAP = ". If it is written for numpy arrays, or for one point at a time, wrap it in lr.Simulator"


class Fault(NamedTuple):
    """What went wrong at the point `row`.

    Its `kind` is "run" if that run failed, "batch" if some run of its batch did, "model" if no run
    could succeed, and "server". If some of the run's outputs are finite, it has their `values`.
    """

    row: int
    text: str
    trace: str = ""
    kind: str = "run"
    values: NDArray[Any] | None = None


class Outcome(NamedTuple):
    """The values of the points `rows`, and the faults of others.

    Attributes:
        calls, seconds: the number of rows that the model got, and the time that it took.
        names: those of the outputs, if they have any.
    """

    rows: Indices
    values: NDArray[Any]
    faults: tuple[Fault, ...] = ()
    calls: int = 0
    seconds: float = 0.0
    names: Names | None = None

    def fatal(self, *, skip: bool = False) -> Fault | None:
        """The first fault that ends a request."""
        harmless = ("run", "batch") if skip else ("batch",)
        return next((fault for fault in self.faults if fault.kind not in harmless), None)

    def at(self, rows: Indices) -> "Outcome":
        """The same, for a batch that had these rows of a request."""
        faults = tuple(fault._replace(row=int(rows[fault.row])) for fault in self.faults)
        return self._replace(rows=rows[self.rows], faults=faults)


def passing(error: E, passes: bool = True) -> E:
    """Mark an error of a record of runs. It is no fault of a solver's function that asked for the
    runs, and passes through the call of that function."""
    vars(error)["_passes"] = passes
    return error


def passes(error: BaseException) -> bool:
    return bool(vars(error).get("_passes"))


def is_failed_run(error: Exception) -> bool:
    """Whether a model's error only means that it has no value at some point."""
    return not isinstance(error, ServerError) and (
        isinstance(error, ModelError) or not passes(error)
    )


def own_workers(model: object) -> int:
    """The runs that a simulator has in flight by itself, as a server's client does."""
    return int(getattr(model, "workers", 1)) if isinstance(model, Simulator) else 1


def takes_one_point(model: object) -> bool:
    return isinstance(model, Simulator) and not model.batched


def call_model(
    model: Callable[[torch.Tensor], Any],
    points: NDArray[Any],
    skip: bool = False,
    allow_complex: bool = False,
) -> Outcome:
    """Give a batch to the model once. A model of single points goes on after a failed run only with
    `skip`."""
    if isinstance(model, Simulator) and not model.batched:
        (outcome,) = one_by_one(model, points, len(points) + 1, skip, allow_complex)
        return outcome
    start, count = time.perf_counter(), len(points)
    try:
        with torch.no_grad():
            if allow_complex and type(model) is Simulator:  # Its own call takes only real results.
                returned = model.function(points.astype(float))
            else:
                returned = model(torch.tensor(points, device="cpu"))
    except Exception as error:
        if passes(error):
            raise
        fault = _raised(model, error)
        unknown = count > 1 and fault.kind == "run"
        outcome = _failure(fault._replace(kind="batch") if unknown else fault)
    else:
        outcome = _of_batch(model, returned, count, allow_complex)
    return outcome._replace(calls=count, seconds=time.perf_counter() - start)


def one_by_one(
    model: Simulator, points: NDArray[Any], size: int, skip: bool, allow_complex: bool
) -> Iterator[Outcome]:
    """An outcome for every `size` runs, as they finish.

    A fatal fault ends them, unless the model has several runs in flight: those must not be lost.
    """
    results: dict[int, NDArray[Any] | Fault] = {}
    start, shape, serial = time.perf_counter(), None, own_workers(model) == 1
    names: Names | None = None
    try:
        for row, returned in model._each(points):
            result, own = _of_point(model, returned, allow_complex)
            if not isinstance(result, Fault):
                shape, names = (result.shape, own) if shape is None else (shape, names)
                if result.shape != shape or own != names:
                    what = "number" if own == names else "names"
                    result = Fault(0, f"changed its {what} of outputs", kind="model")
            results[row] = result
            if isinstance(result, Fault) and serial and not (skip and result.kind == "run"):
                break
            if len(results) == size:
                yield _joined(results, start, names)
                results, start = {}, time.perf_counter()
    except ServerError as error:
        outcome = _joined(results, start, names)
        yield outcome._replace(faults=(*outcome.faults, _raised(model, error)))
        return
    except (KeyboardInterrupt, OutOfTime):
        if results:
            yield _joined(results, start, names)
        raise
    if results:
        yield _joined(results, start, names)


def _of_point(
    model: Any, returned: Any, allow_complex: bool
) -> tuple[NDArray[Any] | Fault, Names | None]:
    try:
        returned, names = joined("its result", returned, rows=False, allow_complex=allow_complex)
    except (TypeError, ValueError) as error:
        return Fault(0, f"failed: {error}", kind="model"), None
    return _of_numbers(model, returned, allow_complex), names


def _of_numbers(model: Any, returned: Any, allow_complex: bool) -> NDArray[Any] | Fault:
    """A copy of the result for one point, or its fault."""
    if isinstance(returned, Exception):
        return _raised(model, returned)
    try:
        plain = isinstance(returned, float) or (
            type(returned) is np.ndarray and returned.dtype == float
        )
        values = np.array(returned if plain else _numbers(returned, allow_complex))
    except TypeError as error:
        return Fault(0, f"failed: {error}", kind="run" if returned is None else "model")
    if values.ndim > 1 or not values.size:
        text = f"returned shape {values.shape} for one point, where a number or a vector is needed"
        return Fault(0, text, kind="model")
    return values if np.isfinite(values).all() else _not_finite(0, values)


def _of_batch(model: Any, returned: Any, count: int, allow_complex: bool) -> Outcome:
    try:
        returned, names = joined("its result", returned, rows=True, allow_complex=allow_complex)
        values = _numbers(returned, allow_complex)
    except (TypeError, ValueError) as error:
        return _failure(Fault(0, f"failed: {error}", kind="model"))
    if values.ndim not in (1, 2) or len(values) != count or not values.size:
        text = (
            f"returned shape {values.shape} for {count} points, where ({count},) or ({count}, q) "
            f"is needed: one row for each point{_hint(model)}"
        )
        return _failure(Fault(0, text, kind="model"))
    if (finite := np.isfinite(values)).all():
        return Outcome(np.arange(count), values.copy(), names=names)
    good = finite.reshape(count, -1).all(1)
    faults = (_not_finite(row, values[row]) for row in np.flatnonzero(~good).tolist())
    return Outcome(np.flatnonzero(good), values[good], tuple(faults), names=names)


def _numbers(returned: Any, allow_complex: bool) -> NDArray[Any]:
    return as_numbers("its result", returned, allow_complex=allow_complex).numpy(force=True)


def _not_finite(row: int, values: NDArray[Any]) -> Fault:
    text = f"returned {'NaN' if np.isnan(values).any() else 'infinity'}"
    return Fault(row, text, values=values.copy() if np.isfinite(values).any() else None)


def _joined(results: dict[int, NDArray[Any] | Fault], start: float, names: Names | None) -> Outcome:
    good = {row: value for row, value in results.items() if not isinstance(value, Fault)}
    faults = tuple(f._replace(row=row) for row, f in results.items() if isinstance(f, Fault))
    rows, values = np.fromiter(good, np.int64, len(good)), np.array(list(good.values()))
    return Outcome(rows, values, faults, len(results), time.perf_counter() - start, names)


def _raised(model: Any, error: Exception) -> Fault:
    if isinstance(error, ServerError):
        return Fault(0, str(error), kind="server")
    text, trace = f"raised {type(error).__name__}: {error}", traceback.format_exception(error)
    mismatch = type(error) in _MISMATCHES and "lr.Simulator" not in text
    return Fault(0, text + (_hint(model) if mismatch else ""), "".join(trace))


def _hint(model: Any) -> str:
    """Return advice on batching for a caller's function, or for a `Model` method that calls one."""
    if isinstance(model, partial):
        model = getattr(getattr(model.func, "__self__", None), "function", None)
    if isinstance(model, Simulator):
        return ". If it takes one point at a time, say batched=False" if model.batched else ""
    return _WRAP if model is not None else ""


def _failure(fault: Fault) -> Outcome:
    return Outcome(np.zeros(0, np.int64), np.zeros(0), (fault,))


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
