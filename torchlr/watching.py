"""Calls that take long: they say so while they run, end at a time limit, and count their work."""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

_FIRST_REPORT = 10.0  # Seconds.
_SPACING = 3.0  # Each report comes this many times as late as the last, so long runs log few.

Limit = Callable[[], bool]
"""Whether a run's time is over."""


class OutOfTime(BaseException):
    """Ends the iteration whose `limit` is over. It is no `Exception`, so that neither a solver nor
    a model in between takes it for a fault."""

    def __init__(self, limit: Limit) -> None:
        super().__init__()
        self.limit = limit


@dataclass
class Watch:
    """What is known of the outermost call.

    Attributes:
        rank: the highest that any truncation has kept.
        state: words for its iterates, or None if they leave nothing to report.
    """

    name: str
    advice: str
    rank: int = 1
    state: Callable[[], str | None] = str

    def report_until(self, ended: threading.Event) -> None:
        start, due = time.perf_counter(), _FIRST_REPORT
        while not ended.wait(due - (time.perf_counter() - start)):
            if (state := self.state()) is not None:
                ranks = f", with ranks up to {self.rank}" if self.rank > 1 else ""
                logging.getLogger("torchlr").warning(
                    f"{self.name} has run for {due:.0f} s{ranks}. "
                    f"{state}To end sooner, {self.advice}."
                )
            due *= _SPACING


class Supervisor(NamedTuple):
    """A time limit from outside a call, which counts from `start` on the performance counter. It
    holds for the outermost runs, whose steps go to `on_step`."""

    start: float
    time_limit: float
    on_step: Callable[[Any], None]


class Notes(Protocol):
    def extend(self, items: Iterable[Any], /) -> None: ...


N = TypeVar("N", bound=Notes)

_WATCH: ContextVar[Watch | None] = ContextVar("watch", default=None)
_LIMITS: ContextVar[tuple[Limit, ...]] = ContextVar("limits", default=())
_SOLVES: ContextVar[list[int] | None] = ContextVar("full solves", default=None)
_SUPERVISOR: ContextVar[Supervisor | None] = ContextVar("supervisor", default=None)
_FORMATS: ContextVar[list[str] | None] = ContextVar("formats", default=None)
_NOTES: ContextVar[Notes | None] = ContextVar("notes", default=None)


@contextmanager
def watched(name: str, advice: str) -> Iterator[Watch]:
    """A thread reports on the call, so that it is heard during one long factorisation too."""
    if (outer := _WATCH.get()) is not None:
        yield outer
        return
    watch, ended = Watch(name, advice), threading.Event()
    token = _WATCH.set(watch)
    threading.Thread(target=watch.report_until, args=(ended,), daemon=True).start()
    try:
        yield watch
    finally:
        ended.set()
        _WATCH.reset(token)


@contextmanager
def limited(limit: Limit) -> Iterator[bool]:
    """The block is left at the first `heartbeat` after the limit. It is told if it is outermost."""
    outer = _LIMITS.get()
    token = _LIMITS.set((*outer, limit))
    try:
        yield not outer
    except OutOfTime as over:
        if over.limit != limit:
            raise
    finally:
        _LIMITS.reset(token)


@contextmanager
def supervised(supervisor: Supervisor) -> Iterator[None]:
    token = _SUPERVISOR.set(supervisor)
    try:
        yield
    finally:
        _SUPERVISOR.reset(token)


def supervisor() -> Supervisor | None:
    """That of a run which starts now. One inside another has none."""
    return None if _LIMITS.get() else _SUPERVISOR.get()


@contextmanager
def formats_used(names: list[str]) -> Iterator[None]:
    """Add to `names` the formats in which the solvers within a block compute."""
    token = _FORMATS.set(names)
    try:
        yield
    finally:
        _FORMATS.reset(token)


def note_format(name: str) -> None:
    if (names := _FORMATS.get()) is not None and name not in names:
        names.append(name)


@contextmanager
def tallied(*, passed_on: bool = True) -> Iterator[list[int]]:
    """Collect the counts of full solves in a block. A list, since threads may add to it."""
    token = _SOLVES.set(counts := list[int]())
    try:
        yield counts
    finally:
        _SOLVES.reset(token)
        count_solves(sum(counts) * passed_on)


def count_solves(count: int = 1) -> None:
    """Note that so many spatial matrices are factorised, or iterated on in full."""
    if (counts := _SOLVES.get()) is not None:
        counts.append(count)


@contextmanager
def noted(notes: N) -> Iterator[N]:
    """Add to `notes` what `note` gets in a block, also on the workers that the block uses."""
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def note(*items: Any) -> bool:
    """Hand items to the innermost `noted`. False if there is none."""
    if (notes := _NOTES.get()) is not None:
        notes.extend(items)
    return notes is not None


def heartbeat(rank: int = 1) -> None:
    """Mark a point inside an iteration at which a `time_limit` may end it.

    Truncations, sparse solves and runs of a model call it, so few solvers need to.

    Args:
        rank: the present rank, for the reports of a long run.
    """
    if (watch := _WATCH.get()) is not None and rank > watch.rank:
        watch.rank = rank
    for limit in _LIMITS.get():
        if limit():
            raise OutOfTime(limit)
