"""One row of a comparison, as its own process measures it."""

import math
import statistics
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from torchlr.comparing.isolation import Channel, Row
from torchlr.comparing.references import (
    Answer,
    as_answer,
    check_reference,
    rounded_bytes,
    true_error,
)
from torchlr.comparing.subjects import Indexed, NamedProblem, Options, Statement, Subject, System
from torchlr.drivers.solution import Solution, Step
from torchlr.errors import ConvergenceWarning
from torchlr.registry import FORMATS
from torchlr.running.report import Report
from torchlr.running.summary import forget_peak, peak_bytes, result_bytes, summarised
from torchlr.tensors.creation import from_dense
from torchlr.tensors.interface import LowRankTensor
from torchlr.watching import Supervisor, supervised

_COLD = 2.0  # Seconds. Imports and first allocations can matter to a run that is shorter.
_WARM = 1.1  # A first run that takes more than this multiple of the quickest was cold.
_REPEATS, _LONG = 3, 3.0  # By default so many, unless they have taken so many seconds.
_GRACE = 1.0, 0.1  # After its time limit, a run has so many seconds and this share to wind up.
_FOR_MEASURES = 60.0  # The least time that the measures after the runs are allowed.
_MOST_DENSE = 2**22  # A baseline's array is compressed for its residual up to so many entries.


class _Timed(NamedTuple):
    seconds: float
    cpu_seconds: float
    solve_seconds: float | None


@dataclass(frozen=True)
class Trial:
    """Attributes:
    options: the format, the solvers and the settings.
    baseline: a function to run in the place of the subject's own call.
    sends_answer: whether the row gets the baseline's `answer`, to serve as the reference.
    """

    subject: Subject
    options: Options
    repeats: int | None
    time_limit: float
    reference: Answer | None = None
    baseline: Callable[..., Any] | None = None
    sends_answer: bool = False

    def __call__(self, channel: Channel) -> None:
        forget_peak()
        channel.allow(self._allowed)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            call = self.subject.call(self.options) if self.baseline is None else self._baseline
            result, times = self._repeated(call, channel)
            channel.allow(max(self._allowed, _FOR_MEASURES))
            channel.update(**(timing := _timing(times)), peak_bytes=peak_bytes())
            measure = self._of_solver if self.baseline is None else self._of_baseline
            answer = measure(result, lambda figures: channel.update(**figures | timing))
            if self.reference is not None:
                error = true_error(answer, self.reference, self.subject.grid(self.options))
                channel.update(true_error=error)

    @property
    def _allowed(self) -> float:
        return self.time_limit + _GRACE[0] + _GRACE[1] * self.time_limit

    def _baseline(self) -> Any:
        assert self.baseline is not None
        return self.baseline(*self.subject.arguments(self.options))

    def _repeated(self, call: Callable[[], Any], channel: Channel) -> tuple[Any, list[_Timed]]:
        """The last result, and the times of the warm runs."""
        times, result = list[_Timed](), None
        # A cache or a checkpoint would do the work of a repeat.
        once = any(self.options.get(key) is not None for key in ("cache", "checkpoint"))
        while True:
            result = None  # So that two are never in memory at once.
            channel.allow(self._allowed)
            start, cpu = time.perf_counter(), time.process_time()
            with supervised(Supervisor(start, self.time_limit, partial(_send_step, channel))):
                result = call()
            seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
            figures = result.figures if isinstance(result, Report) else result
            own = figures.get("solve_seconds") if isinstance(figures, Mapping) else None
            times.append(_Timed(seconds, cpu, own))
            if once or seconds > self.time_limit:
                return result, times[-1:]
            first, *others = (entry.seconds for entry in times)
            warm = times[first < _COLD and first > _WARM * min(others, default=0) :]
            enough = len(warm) >= (self.repeats or _REPEATS)
            if enough or (warm and not self.repeats and first + sum(others) > _LONG):
                return result, warm[-(self.repeats or _REPEATS) :]

    def _of_solver(self, result: Solution | Report, send: Callable[[Row], None]) -> Answer:
        """The figures go out as they are found, since the later ones may take long."""
        subject, options = self.subject, self.options
        report = result if isinstance(result, Report) else Report(solution=result)
        solution = report.solution
        row = summarised(report) | {"history": list(map(_plain, solution.history))}
        row["error"] = solution.residual if report.error is None else report.error
        if report is not result:
            own = {name: getattr(solution, name) for name in ("objective", "evaluations")}
            row |= {name: value for name, value in own.items() if value is not None}
        send(row)
        if report is not result:
            tensors = [x for x in (solution.x, solution.state) if isinstance(x, LowRankTensor)]
            send({"max_rank": max(x._max_rank() for x in tensors)} if tensors else {})
        answer = subject.answer(solution)
        if (error := subject.error(answer, options)) is not None:
            send({"error": error})
        size = self._size(solution.x, solution.state, solution.adjoint)
        send({"result_bytes": result_bytes(solution), "rounded_bytes": size})
        return self._as_the_reference(answer, solution.objective)

    def _of_baseline(self, result: Any, send: Callable[[Row], None]) -> Answer:
        figures = dict(result) if isinstance(result, Mapping) else {"x": result}
        if isinstance(given := figures.pop("x", None), Solution):
            given = self.subject.answer(given)
        answer, shape = as_answer("the baseline's result", given), self.subject.shape(self.options)
        if shape and isinstance(answer, Tensor) and answer.shape == (math.prod(shape),):
            answer = answer.reshape(shape)
        check_reference(self.subject, answer, self.options, "the baseline's result")
        is_tensor = isinstance(answer, LowRankTensor)
        row: Row = {"status": "finished", "converged": None, "message": "a baseline has no verdict"}
        row["computed_in"] = FORMATS.label(type(answer)) if is_tensor else "dense"
        row |= {"result_bytes": answer.nbytes, "rounded_bytes": self._size(answer)}
        row |= {"max_rank": answer._max_rank()} if isinstance(answer, LowRankTensor) else {}
        figures["history"] = [_as_step(*pair) for pair in enumerate(figures.get("history", ()))]
        send(row | figures | ({"answer": answer} if self.sends_answer else {}))
        if isinstance(self.subject, System | Indexed) and (
            is_tensor or answer.numel() <= _MOST_DENSE
        ):
            x = answer if is_tensor else from_dense(answer, rtol=1e-15)
            send({"error": self.subject.error(x, self.options)})
        return self._as_the_reference(answer, figures.get("objective"))

    def _size(self, *parts: Any) -> int:
        return rounded_bytes(
            parts, self.subject.tolerance(self.options), self.subject.grid(self.options)
        )

    def _as_the_reference(self, answer: Any, objective: float | None) -> Answer:
        """That of an optimiser may be the least objective."""
        is_number = self.reference is not None and not self.reference.ndim
        if (
            is_number
            and isinstance(self.subject, Statement | NamedProblem)
            and objective is not None
        ):
            answer = objective
        return answer if self.reference is None else as_answer("the answer", answer)


def _send_step(channel: Channel, step: Step) -> None:
    channel.step(_plain(step))


def _plain(step: Step) -> Row:
    names = ("iteration", "residual", "max_rank", "seconds", "objective")
    return {name: getattr(step, name) for name in names}


def _as_step(iteration: int, given: Any) -> Row:
    """Of a baseline's history, which may hold residuals alone."""
    if isinstance(given, Step):
        return _plain(given)
    step = dict(given) if isinstance(given, Mapping) else {"residual": given}
    return {"iteration": iteration, "seconds": None, **step, "residual": float(step["residual"])}


def _timing(times: list[_Timed]) -> Row:
    seconds = [entry.seconds for entry in times]
    found: Row = {
        "seconds": statistics.median(seconds),
        "spread_seconds": (max(seconds) - min(seconds)) / 2 if len(times) > 1 else None,
        "cpu_seconds": statistics.median(entry.cpu_seconds for entry in times),
        "repeats": len(times),
        "times": seconds,
    }
    own = [entry.solve_seconds for entry in times if entry.solve_seconds is not None]
    return found | ({"solve_seconds": statistics.median(own)} if own else {})
