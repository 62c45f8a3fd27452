"""The local search: fit a stand-in, answer on it within a region, run the model there, and check.

The next batch depends only on the runs so far. So a call that is repeated with the same cache asks
for the same runs, and goes on where they end.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr import RegressionSolver, RiskControl
from torchlr.solvers.optimization.controls import infeasible, unbounded
from torchlr.solvers.optimization.stand_in import batches, edges, trust
from torchlr.solvers.optimization.stand_in.assessment import Assessment
from torchlr.solvers.optimization.stand_in.fit import Fit, Runs
from torchlr.solvers.optimization.stand_in.question import SCOUTS, Answer, Guidance, Question
from torchlr.solvers.optimization.stand_in.region import Region
from torchlr.solvers.optimization.stand_in.residuals import Residuals, unseen_errors
from torchlr.toolkit import ControlConstraint, RunRecord, Stall, Stop, Stream
from torchlr.toolkit.linalg import Array

ADVICE = "loosen tol; the model may have a kink or a noise"
_LEAST_BATCH = 8
_FEWEST = 6  # The fewest fresh runs that can tell a design's errors.
_RELIABLE = 0.5  # A stand-in is good if its residuals scatter by less than this share of the scale.
_GROWTH = 8  # A batch adds at least one run for so many that the search has made.
_MOST_SAMPLES, _MOST_ENTRIES = 2**18, 2**26  # Of the stand-in, and of its gradients at those.
_NEGLIGIBLE = 1e-4  # This share of the spread of the first costs is no difference.
_INSIDE = 0.05  # A design keeps this share of `tol` away from a bound, where an atom may lie.
_HELD_BACK = 4.0  # A gap counts this many times if the next step would surely lower it.
_MOST_SUSPECTS = 6
_RUNAWAY = 1e6  # A region that has grown by this factor shows an unbounded problem.
_MOST_FAILURES = 6  # The batches in which most runs may fail.
_PATIENT_RUNS = 1000  # Beyond these, the fit has all the runs that it can use, and may stall.


class Setting(NamedTuple):
    """What all searches of a call share."""

    problem: RiskControl
    record: RunRecord
    regression: RegressionSolver
    tol: float
    checks: int
    stream: Stream


class Design(NamedTuple):
    """An assessment, and the optimality that it has earned."""

    assessment: Assessment
    optimality: float

    @property
    def place(self) -> Tensor:
        return self.assessment.answer.place


class Search:
    """Yields its best design after each batch. It ends once that meets `tol`, or raises `Stop`
    or `OutOfBudget`."""

    def __init__(self, setting: Setting, region: Region) -> None:
        self._setting, self._record, self._stream = setting, setting.record, setting.stream.spawn()
        self._inputs = len(region.centre) + len(setting.problem.model.grid.shape)
        self._region = self._first_region = region
        self._reach, self._samples, self._asked, self._failures = 1.0, SCOUTS, 0, 0
        self._fit: Fit | None = None
        self._last: Assessment | None = None
        self._earlier: list[Residuals] = []
        self._noises = region.centre.new_zeros(())
        self._suspects: list[Array] = []
        self._probed: Region | None = None

    @property
    def least_runs(self) -> int:
        """A plane through the first runs, and a batch that checks it."""
        return self._inputs + 2 + _LEAST_BATCH

    @property
    def is_affordable(self) -> bool:
        return self._record.left >= self.least_runs

    def __iter__(self) -> Iterator[Design]:
        self._start()
        tol, stall, best = self._setting.tol, Stall(6), None
        while self._record.left > 0:
            before, found = self._last, self._checked(self._answered())
            if found is None:
                self._retreat()
                continue
            self._last, latest = found, Design(found, self._optimality(found))
            self._earlier.append(found.fresh)
            if latest.optimality <= tol and not self._edges_hold(found):
                latest = Design(found, 2 * tol)
            self._region, self._reach = trust.next_region(self._region, found, self._noises)
            # The rest of a budget may be too few runs to tell a design's errors.
            taken = self._region.centre is found.answer.place and len(found.fresh.places) >= _FEWEST
            if best is None or taken or latest.optimality <= tol:
                best = latest
            yield best
            if best.optimality <= tol:
                return
            self._end_if_hopeless(found, before)
            if stall(latest.optimality, progress=self._asked < _PATIENT_RUNS):
                raise Stop("making no more progress", ADVICE)
        # A step that no run checks is safe only on a good stand-in.
        if best is not None and best.assessment.scatter < _RELIABLE * best.assessment.scale:
            yield best._replace(assessment=self._with_every_run(best.assessment))
        self._record.require(1)

    def _start(self) -> None:
        """Run a first batch, unless there are as many runs in the region already."""
        whole = self._filled(3 * self._inputs + 4)
        needed = min(whole, self._record.left - _LEAST_BATCH)
        while True:
            runs = self._runs()
            inside = runs.succeeded & (self._region.distances(runs.places) <= 1)
            if int(inside.sum()) >= (self._inputs + 2 if self._asked else needed):
                break
            if self._asked:
                self._retreat()
            self._record.require(_LEAST_BATCH + 1)
            count = min(needed, self._record.left - _LEAST_BATCH)
            problem, stream = self._setting.problem, self._stream.spawn()
            self._run(batches.first_batch(problem, self._region, whole, stream).head(count))
        costs = runs.values[inside, 0]
        self._least_scale = _NEGLIGIBLE * float((costs - costs.median()).abs().median())

    def _answered(self) -> Answer:
        """The tails move with the design, so they are found again once it is roughly known."""
        problem, region, stream = self._setting.problem, self._region, self._stream.spawn()
        self._fit = Fit(
            self._setting.regression, problem.model.grid, self._runs(), region, self._fit
        )
        rough = Question.focused(
            problem, region.axes, self._fit, region.centre, self._suspects, stream
        )
        place = rough.best(region.scaled(self._reach), self._guidance(), stream=stream)[0]
        return self._polished(
            Question.focused(problem, region.axes, self._fit, place, self._suspects, stream)
        )

    def _polished(self, scouts: Question) -> Answer:
        region = self._region.scaled(self._reach)
        return scouts.answer(region, self._guidance(), self._samples, self._stream.spawn())

    def _guidance(self) -> Guidance:
        """A constraint is to hold in spite of its error, as far as that costs next to nothing."""
        if (last := self._last) is None:
            return Guidance()
        free = (self._setting.tol * last.scale / 4 / last.prices.count_nonzero()) / last.prices
        wanted = 3 * last.errors + _INSIDE * self._setting.tol * last.units
        found: list[float] = wanted.minimum(free).where(last.prices > 0, 0.0).tolist()
        return Guidance([0.0, *found[1:]], None if last.answer.feasible else last.answer.scales)

    def _checked(self, answer: Answer) -> Assessment | None:
        """Run a batch at the answer, and more while they would confirm it. None if most fail."""
        count = max(_LEAST_BATCH, self._inputs + 2, self._asked // _GROWTH)
        parts: list[Residuals] = []
        while True:
            doubts = batches.term_doubts(answer.scouts)
            part = self._residuals(answer, doubts, count, twins=self._last is None and not parts)
            if part is None:
                return None
            parts.append(part)
            fresh = Residuals.joined(parts)
            found = self._on_enough_samples(
                self._assessed(answer, fresh, unseen_errors(answer.scouts, doubts, fresh))
            )
            answer, count = found.answer, self._setting.checks - len(found.residuals.places)
            if count <= 0 or self._record.left <= 0 or found.optimality > self._setting.tol:
                return found

    def _residuals(
        self, answer: Answer, doubts: Tensor, count: int, *, twins: bool
    ) -> Residuals | None:
        """Run one batch, whose `twins` measure the noise. None if most of it fails."""
        scatters = None if self._last is None else self._last.fresh.scatters
        batch = batches.next_batch(
            answer, doubts, scatters, self._region, self._filled(count), self._stream.spawn()
        )
        batch = batches.with_twins(batch, answer.place) if twins else batch
        batch = batch.head(self._record.left)
        residuals = Residuals.of(answer.question, batch, self._run(batch))
        if twins and len(residuals.places) == len(batch.places) >= 4:
            self._noises = (residuals.values[[0, 2]] - residuals.values[[1, 3]]).norm(dim=0) / 2
        return None if 2 * len(residuals.places) < len(batch.places) else residuals

    def _on_enough_samples(self, found: Assessment) -> Assessment:
        while self._needs_more_samples(found):
            self._samples *= 4
            found = self._assessed(self._polished(found.answer.scouts), found.fresh, found.unseen)
        return found

    def _edges_hold(self, found: Assessment) -> bool:
        """Look for suspects, unless that was done near this design. Without the runs for it, there
        is no verdict."""
        tol, stream, record = self._setting.tol, self._stream.spawn(), self._record
        suspects = edges.beyond_the_sample(found, tol, stream)
        if self._probed is None or self._probed.distances(found.answer.place) > 1:
            if record.left < edges.runs_for(found):
                return False
            self._probed = found.region
            if missed := edges.at_the_ends(found, record, tol, stream):
                suspects += missed
                self._earlier.clear()  # They vouched for what has proved wrong.
        self._suspects = [*self._suspects, *suspects][-_MOST_SUSPECTS:]
        return not (suspects or edges.infinite_risk(found))

    def _assessed(self, answer: Answer, fresh: Residuals, unseen: Tensor) -> Assessment:
        earlier = [part for part in self._earlier if part is not fresh]
        return Assessment(
            answer, self._region, fresh, earlier, unseen, self._least_scale, self._setting.tol
        )

    def _needs_more_samples(self, found: Assessment) -> bool:
        """Whether the stand-in's sample is in the way of a verdict, which takes no run to mend."""
        tol, outputs = self._setting.tol, found.question.outputs
        room = self._samples < _MOST_SAMPLES and 4 * outputs.numel() <= _MOST_ENTRIES
        open_ = room and found.optimality > tol and not found.answer.held_back
        return open_ and found.by_stand_in < tol and found.by_sampling > tol / 4

    def _optimality(self, found: Assessment) -> float:
        """It cannot meet `tol` with too few runs, with a tail that the sample has not reached, or
        in a region in which a control shows no effect."""
        shortage = self._setting.checks / len(found.residuals.places)
        if trust.is_too_small(found) or not all(term.final for term in found.question.terms):
            shortage = max(shortage, 2)
        optimality = found.optimality * (_HELD_BACK if found.answer.held_back else 1)
        return max(optimality, self._setting.tol * shortage * (shortage > 1))

    def _with_every_run(self, best: Assessment) -> Assessment:
        """A last short step, on a fit that includes the runs that checked the last one."""
        self._reach = min(self._reach, batches.SPREAD)
        return self._assessed(self._answered(), best.fresh, best.unseen)

    def _retreat(self) -> None:
        self._region, self._failures = self._region.scaled(0.5), self._failures + 1
        if self._failures > _MOST_FAILURES:
            raise Stop(
                "as the model fails in most runs at the controls that promise more",
                "mend it there, or narrow the bounds",
            )

    def _end_if_hopeless(self, found: Assessment, before: Assessment | None) -> None:
        if (self._region.radii > _RUNAWAY * self._first_region.radii.clamp(min=1)).any():
            raise unbounded()
        if self._probed is not None and (stop := edges.infinite_risk(found)):
            raise stop
        tol = self._setting.tol
        if before and _violated_row(before, tol) and (row := _violated_row(found, tol)):
            raise infeasible(found.answer.owner(row))

    def _filled(self, count: int) -> int:
        """At least so many runs, and as many as leave no worker idle."""
        return self._record.workers * math.ceil(count / self._record.workers)

    def _run(self, batch: batches.Batch) -> Tensor:
        self._asked += len(batch.points)
        return self._record(self._region.axes.controls(batch.places), batch.points)

    def _runs(self) -> Runs:
        controls, points, values = self._record.data()
        runs = Runs(self._region.axes.of(controls), points, _bounded(self._setting.problem, values))
        return runs.part(runs.places.isfinite().all(1))


def _bounded(problem: RiskControl, values: Tensor) -> Tensor:
    """The entries of the state that nothing bounds become zero, and so take no fit."""
    needed = torch.zeros(values.shape[1], dtype=torch.bool, device="cpu")
    for given in problem.constraints:
        if not isinstance(given, ControlConstraint) and len(given.upper) in (1, len(needed) - 1):
            needed[1:] |= given.lower.isfinite() | given.upper.isfinite()
    needed[0] = True
    return values * needed


def _violated_row(found: Assessment, tol: float) -> int:
    """That of a constraint which is surely violated even where that is least, or else 0."""
    answer, margins = found.answer, np.zeros_like(found.answer.scales)
    allowed = 3 * found.total_errors + tol * found.units
    margins[: len(answer.working)] = allowed[answer.working].numpy()
    excesses = np.r_[1e-3, ((found.rows.values - margins) / answer.scales)[1:]]
    return 0 if answer.held_back else int(excesses.argmax())
