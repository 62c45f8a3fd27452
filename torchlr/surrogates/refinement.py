"""The loop that builds a surrogate under a law: fit, answer, run, check."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

from torchlr.drivers.verdict import Stop
from torchlr.surrogates.design import Design
from torchlr.surrogates.enumeration import enumerated
from torchlr.surrogates.expansion import Expansion
from torchlr.surrogates.runs import Runs
from torchlr.surrogates.strategy import Strategy
from torchlr.surrogates.validator import Candidate, NoFreshRun, StandIn, Validator, surveyed

# A new candidate replaces the best unless its error is this many times as large. Among closer
# errors, the least would only be the luckiest.
_LUCK = 1.5
_FEWEST = 4  # A check on fewer runs, as the rest of a budget, says nothing.
# The run ends if the goal would take more runs than this at the current rate of convergence.
_BEYOND_ANY_BUDGET = 1e8
_PATIENCE = 5.0  # That rate is measured from the time when there were this many times fewer runs.
_IDLE = 3  # After so many checks that found no row to run, a table counts as used up.
_TELLING_RUNS = 200  # Errors from fewer runs than this say little about the rate.


class Refinement:
    """Each batch of runs first checks the last answer, and then joins the next fit.

    Args:
        answer: gives an expansion as the caller would get it, within any cap on the ranks.
        record: gets each candidate, and returns whether another may follow.

    Attributes:
        best, converged: the result so far, which a time limit leaves standing.
    """

    def __init__(
        self,
        design: Design,
        strategy: Strategy,
        answer: Callable[[Expansion], Expansion],
        record: Callable[[Candidate], bool],
    ) -> None:
        self._design, self._strategy, self._answer, self._record = design, strategy, answer, record
        self.best: Candidate | None = None
        self.converged = False

    def run(self, given: Runs | None) -> None:
        design = self._design
        if (exact := enumerated(design, self._answer, self._strategy.regressed)) is not None:
            self._keep(exact)
            return
        design.start(given)
        self._refine()
        assert self.best is not None
        if not self.converged:
            self.best = surveyed(design, self.best)
        final = None if self.converged else self._strategy.with_every_run(self.best)
        if final is not None and self._answer(final.expansion) is final.expansion:
            self.best = final
            self._record(final)

    def _refine(self) -> None:
        design, last, idle = self._design, None, 0
        errors = defaultdict[str, list[tuple[int, float]]](list)
        while (stand_in := self._strategy.fit(last)) is not None:
            answer, used = self._answer(stand_in.expansion), design.model.used
            try:
                last = self._checked_on_fresh_runs(answer, stand_in)
            except NoFreshRun:
                if self.best is None:
                    raise design.model.first_failure() from None
                return
            may_go_on = self._keep(last)
            errors[last.method].append((design.model.used, last.check.value))
            reached = design.stop is not None and last.complete and last.check.value <= design.goal
            reached = reached and not self._strategy.averages_noise(last)
            stalled = is_stalled(errors[last.method], design.goal)
            idle = idle + 1 if design.model.used == used else 0
            if idle == _IDLE and not self.converged and design.sampler.parameters._table:
                cause = "as no smooth function fits the rows of the table, which have all been run"
                design.give_up(Stop(cause, "loosen rtol, or use the surrogate's values"), 0.0)
                return
            if self.converged or reached or stalled or not may_go_on:
                return

    def _checked_on_fresh_runs(self, answer: Expansion, stand_in: StandIn) -> Candidate:
        """An answer that passes is checked again if it shows that the tails matter further out."""
        design = self._design
        while True:
            candidate = Validator(design, answer, stand_in).check()
            if not (self._passes(candidate) and design.left > 0 and design.sampler.widen(answer)):
                return candidate

    def _passes(self, candidate: Candidate) -> bool:
        return candidate.complete and candidate.check.bound <= self._design.rtol

    def _keep(self, candidate: Candidate) -> bool:
        self.converged, best = self._passes(candidate), self.best
        if best is None or self.converged:
            self.best = candidate
        elif candidate.check.value < _LUCK * best.check.value and len(candidate.points) >= _FEWEST:
            # While the error hardly falls, earlier checks still tell where it lies.
            alike = best.check.value < _LUCK * candidate.check.value
            held_out = candidate.held_out.joined(best.held_out) if alike else candidate.held_out
            self.best = candidate._replace(held_out=held_out)
        return self._record(candidate)


def is_stalled(history: Sequence[tuple[int, float]], goal: float) -> bool:
    """Whether errors that fall as in this history of runs and errors will never meet the goal."""
    runs, error = history[-1][0], min(error for _, error in history[-2:])
    earlier = [pair for pair in history if _TELLING_RUNS <= pair[0] <= runs / _PATIENCE]
    if not earlier:
        return False
    slope = math.log(earlier[-1][1] / (error or 1e-300) + 1e-300) / math.log(runs / earlier[-1][0])
    return slope * math.log(_BEYOND_ANY_BUDGET / runs) < math.log(max(error / goal, 1.0))
