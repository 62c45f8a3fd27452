"""The search from the start, and then in each valley that may be deeper than its minimum."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import torch

from torchlr import Status
from torchlr.solvers.optimization.stand_in import valleys
from torchlr.solvers.optimization.stand_in.region import Region
from torchlr.solvers.optimization.stand_in.report import reported
from torchlr.solvers.optimization.stand_in.search import Design, Search, Setting
from torchlr.toolkit import Iterate, OutOfBudget, Stop

_SAME_VALLEY = 2.0  # Places within this distance of a minimum's region lead to it.
_NEARLY = 0.05  # A design with a larger violation is no better for its lower objective.


def iterates(setting: Setting, region: Region) -> Iterator[Iterate]:
    """The best design after each batch. It has converged only once no such valley is left."""
    record, search = setting.record, Search(setting, region)
    record.require(search.least_runs)
    for best in search:
        if best.optimality > setting.tol:
            yield reported(best)
    visited, waiting = [best.assessment.answer.place], _valleys(setting, best)
    while waiting:
        region = replace(best.assessment.region, centre=waiting.pop(0).place)
        if region.distances(torch.stack(visited)).min() <= _SAME_VALLEY:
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
            waiting = _valleys(setting, best)
    yield reported(best, final=True)


def _valleys(setting: Setting, best: Design) -> list[valleys.Valley]:
    if setting.record.left < valleys.RUNS:
        return []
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
