"""The search from the start, and then in each valley that may be deeper than its minimum."""

from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import replace

from torch import Tensor

from torchlr import Status
from torchlr.solvers.optimization.stand_in import valleys
from torchlr.solvers.optimization.stand_in.assessment import MARGIN
from torchlr.solvers.optimization.stand_in.region import Region
from torchlr.solvers.optimization.stand_in.report import reported
from torchlr.solvers.optimization.stand_in.search import Design, Search, Setting
from torchlr.toolkit import Iterate, OutOfBudget, Stop

_APART = 4.0  # Another valley's first region is at least so many radii from the best design.
_NEARLY = 0.05  # A design with a larger violation is no better for its lower objective.


def iterates(setting: Setting, region: Region, *, other_valleys: bool) -> Iterator[Iterate]:
    """The best design after each batch. It has converged only once no such valley is left."""
    search = Search(setting, region)
    setting.record.require(search.least_runs)
    for best in search:
        if best.optimality > setting.tol:
            yield reported(best)
    if other_valleys:
        yield from _in_other_valleys(setting, best)
    else:
        yield reported(best, final=True)


def _in_other_valleys(setting: Setting, best: Design) -> Iterator[Iterate]:
    """Search the valleys that the best design shows, and those of any design that beats it."""
    visited, waiting = list[Tensor](), _valleys(setting, best)
    while waiting:
        region = _region_at(waiting.pop(0).place, best)
        if any(region.distances(place) <= 1 for place in visited):
            continue
        search = Search(setting, region)
        other = (yield from _against(search, best)) if search.is_affordable else best
        visited += [region.centre, other.place]
        before, best = best, _better(best, other)
        if not search.is_affordable or best.optimality > setting.tol:
            status = Status.STAGNATED if search.is_affordable else Status.MAX_EVALUATIONS
            yield reported(best, stop=_unsearched(status))
            return
        if best is not before:
            visited.append(before.place)
            waiting = _valleys(setting, best)
    yield reported(best, stop=_unseen()) if waiting is None else reported(best, final=True)


def _against(search: Search, best: Design) -> Generator[Iterate, None, Design]:
    """Report the better of the two after each batch. Return the search's last design, if any."""
    other = best
    with suppress(Stop, OutOfBudget):
        for other in search:
            yield reported(_better(best, other), stop=_unsearched(Status.STAGNATED))
    return other


def _region_at(place: Tensor, best: Design) -> Region:
    region = replace(best.assessment.region, centre=place)
    return region.scaled(min(1, float(region.distances(best.place)) / _APART))


def _valleys(setting: Setting, best: Design) -> list[valleys.Valley] | None:
    """None if the runs do not suffice to look for them."""
    if setting.record.left < valleys.RUNS:
        return None
    return valleys.promising(best.assessment, setting.record, setting.tol, setting.stream.spawn())


def _unseen() -> Stop:
    cause = "has no verdict, as max_runs leaves no runs to look across the bounds"
    return Stop(cause, f"raise it by {valleys.RUNS}", Status.MAX_EVALUATIONS)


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
    error = float(ours.total_errors[0] + (theirs.prices * theirs.total_errors).sum())
    margin = ours.gap + MARGIN * error
    lower = theirs.rows.values[0] + margin < ours.rows.values[0]
    return other if lower and theirs.violation <= _NEARLY else best
