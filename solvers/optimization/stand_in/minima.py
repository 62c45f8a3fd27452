"""The search from the start, and then in each valley that may be deeper than its minimum."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from torch import Tensor

from torchlr import Status
from torchlr.solvers.optimization.stand_in import valleys
from torchlr.solvers.optimization.stand_in.region import Region
from torchlr.solvers.optimization.stand_in.report import reported
from torchlr.solvers.optimization.stand_in.search import Design, Search, Setting
from torchlr.toolkit import Iterate, OutOfBudget, Stop

_APART = 4.0  # Another valley's first region is at least so many radii from the best design.
_NEARLY = 0.05  # A design with a larger violation is no better for its lower objective.


def iterates(setting: Setting, region: Region, *, other_valleys: bool) -> Iterator[Iterate]:
    """The best design after each batch. It has converged only once no such valley is left."""
    record, search = setting.record, Search(setting, region)
    record.require(search.least_runs)
    for best in search:
        if best.optimality > setting.tol:
            yield reported(best)
    visited, waiting = list[Tensor](), _valleys(setting, best) if other_valleys else []
    while waiting:
        region = replace(best.assessment.region, centre=waiting.pop(0).place)
        region = region.scaled(
            min(1, float(region.distances(best.assessment.answer.place)) / _APART)
        )
        if any(region.distances(place) <= 1 for place in visited):
            continue
        search, other = Search(setting, region), best
        with suppress(Stop, OutOfBudget):
            for other in search if record.left >= search.least_runs else ():
                yield reported(_better(best, other), stop=_unsearched(Status.STAGNATED))
        visited += [region.centre, other.assessment.answer.place]
        before, best = best, _better(best, other)
        spent = record.left < search.least_runs
        if spent or best.optimality > setting.tol:
            status = Status.MAX_EVALUATIONS if spent else Status.STAGNATED
            yield reported(best, stop=_unsearched(status))
            return
        if best is not before:
            visited.append(before.assessment.answer.place)
            waiting = _valleys(setting, best)
    if waiting is None:
        cause = "has no verdict, as max_runs leaves no runs to look across the bounds"
        yield reported(
            best, stop=Stop(cause, f"raise it by {valleys.RUNS}", Status.MAX_EVALUATIONS)
        )
    else:
        yield reported(best, final=True)


def _valleys(setting: Setting, best: Design) -> list[valleys.Valley] | None:
    if setting.record.left < valleys.RUNS:
        return None
    return valleys.promising(best.assessment, setting.record, setting.tol, setting.stream.spawn())


def _unsearched(status: Status) -> Stop:
    return Stop(
        "has no verdict, as the cost has several valleys, and not all that may be deeper were "
        "searched to their end",
        "raise the limit that ended it, or narrow the bounds to the valley that you want",
        status,
    )


def _better(best: Design, other: Design) -> Design:
    """The other one, if it surely has a lower objective and its constraints nearly hold."""
    ours, theirs = best.assessment, other.assessment
    margin = ours.gap + 2 * float(
        ours.total_errors[0] + (theirs.prices * theirs.total_errors).sum()
    )
    lower = theirs.rows.values[0] + margin < ours.rows.values[0]
    return other if lower and theirs.violation <= _NEARLY else best
