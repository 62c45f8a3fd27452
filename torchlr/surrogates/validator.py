"""The error of an expansion, on runs that it was not fitted to."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchlr.linalg.arrays import Array
from torchlr.sampling.check import Check, sequential_check
from torchlr.surrogates.design import Design
from torchlr.surrogates.expansion import Expansion
from torchlr.surrogates.far_tails import FarTails, survey
from torchlr.surrogates.runs import Runs
from torchlr.surrogates.sampling import POOL, Pool, likely_errors

# Below this error, an expansion tells an output's deviation better than the runs do.
_ACCURATE = 0.3


class StandIn(NamedTuple):
    """What a `method` has fitted, and the fresh `runs` that it asks for.

    A regression, which has used all runs so far, also gives its `uncertainty` at any points.
    """

    expansion: Expansion
    method: str
    runs: int
    uncertainty: Callable[[Array], Array] | None = None


class HeldOut(NamedTuple):
    """Runs, and a prediction of their values. `unseen` is a relative error that none can show."""

    runs: Runs
    predicted: Array
    unseen: float = 0.0

    @classmethod
    def of(cls, expansion: Expansion, runs: Runs) -> "HeldOut":
        means, deviations, _ = expansion.scales
        return cls(runs, means + deviations * expansion.at(runs.points).numpy())

    def joined(self, other: "HeldOut") -> "HeldOut":
        return HeldOut(self.runs.joined(other.runs), np.r_[self.predicted, other.predicted])


class Candidate(NamedTuple):
    """An expansion with its check.

    Attributes:
        points: those of the check.
        held_out: all runs that it was not fitted to, with what it predicted there.
        complete: whether they were enough for a verdict.
        probed: whether the far tails were searched.
    """

    expansion: Expansion
    method: str
    check: Check
    points: Array
    held_out: HeldOut
    complete: bool = True
    probed: bool = False

    @property
    def worst(self) -> Array:
        """The points, those of the largest errors first."""
        return self.points[np.argsort(-self.check.terms)]


class NoFreshRun(Exception):
    """Every run that was to check an expansion has failed."""


class Validator:
    """Runs the model where an answer is likely to be wrong, and checks it there."""

    def __init__(self, design: Design, answer: Expansion, stand_in: StandIn) -> None:
        self._design, self._answer, self._stand_in = design, answer, stand_in
        self._pool = pool = design.sampler.pool(max(POOL, 1 << (4 * stand_in.runs).bit_length()))
        guess = stand_in.uncertainty
        self._squares = guess(pool.points) if guess else likely_errors(answer, pool)
        if design.draws.failed.any():  # A regression is least sure where no run will ever succeed.
            self._squares = self._squares * design.draws.likely_to_succeed(pool.points)
        self._fresh, self._asked = design.runs.part(np.zeros(0, int)), 0

    def check(self) -> Candidate:
        """Add fresh runs until they decide whether the answer meets the goal."""
        design, first = self._design, self._stand_in.runs
        table = design.sampler.parameters._table
        if table is not None and design.model.used >= len(table.points) and not design.model.failed:
            runs = Runs(table.points, design.model(table.points).numpy(), table.weights)
            return on_all_points(self._answer, self._stand_in.method, runs)
        # A regression in doubt gains more from a new fit to these runs than from a longer check.
        growth = 4 if self._stand_in.uncertainty is None else 1
        most = max(first, min(growth * max(first, design.checks), design.left))
        check = sequential_check(self._on, design.goal, first=first, least=design.checks, most=most)
        if check.value <= design.goal and design.left > 0:
            check = self._with_rare_combinations() or check
        # Allow for a few missing runs, since a point that is drawn twice is run only once.
        # A table may have few rows to draw.
        drawn_twice = design.sampler.parameters._table is not None and design.left > 0
        runs = self._fresh
        complete = (self._asked if drawn_twice else runs.count) >= 0.8 * design.checks
        drawn = runs
        if self._stand_in.uncertainty is None:  # A cross was hardly fitted to the earlier runs.
            drawn = design.runs.part(design.runs.weights > 0)
            if (of_all := checked(self._answer, drawn, drawn, self._pool)).value > check.value:
                check, runs = of_all, drawn
        held_out = HeldOut.of(self._answer, drawn)
        found = Candidate(
            self._answer, self._stand_in.method, check, runs.points, held_out, complete
        )
        return _with_far_tails(design, found) if complete and check.bound <= design.goal else found

    def _on(self, count: int) -> Check:
        """The check on `count` runs."""
        if self._design.left > 0 or not self._asked:
            self._add(self._design.drawn(self._pool, self._squares, count - self._asked))
        self._asked = count
        if not self._fresh.count:
            raise NoFreshRun
        return checked(self._answer, self._fresh, self._design.runs, self._pool)

    def _with_rare_combinations(self) -> Check | None:
        design, fresh = self._design, self._fresh
        points, masses = design.sampler.combinations(min(design.checks, design.left), fresh.points)
        if not len(points):
            return None
        self._add(design.run(points, masses * fresh.weights.sum(), density=0.0))
        return checked(self._answer, self._fresh, design.runs, self._pool)

    def _add(self, runs: Runs) -> None:
        self._design.keep(runs)
        self._fresh = self._fresh.joined(runs)


def on_all_points(expansion: Expansion, method: str, runs: Runs) -> Candidate:
    """The runs are all that the law has, so the check has no error."""
    check = checked(expansion, runs, runs, Pool(runs.points, runs.shares))
    check = check._replace(error=0.0, bound=check.value)
    return Candidate(
        expansion, method, check, runs.points, HeldOut.of(expansion, runs), probed=True
    )


def _with_far_tails(design: Design, found: Candidate) -> Candidate:
    """Search the far tails. If their error is the larger one, it is the candidate's."""
    far, found = FarTails(design, found.expansion).search(), found._replace(probed=True)
    if not far.count:
        return found
    found = _with_runs(design, found, far)
    errors = (found.expansion.at(far.points) - found.expansion.scales.standard(far.values)).numpy()
    squares = far.weights[:, None] * found.expansion.scales.squares(errors.clip(-1e100, 1e100))
    check = Check.of(squares, np.full(far.count, 1 / far.count), certain=far.count)
    if check.value > found.check.value:
        values, bound = check.values.clip(found.check.values), max(check.bound, found.check.bound)
        found = found._replace(check=check._replace(values=values, bound=bound), points=far.points)
    return found


def surveyed(design: Design, found: Candidate) -> Candidate:
    """For a candidate that has not converged, find how far off it is at rare events."""
    found = found if found.probed else _with_far_tails(design, found)
    runs = survey(design, found.expansion)
    return _with_runs(design, found, runs) if runs.count else found


def _with_runs(design: Design, found: Candidate, runs: Runs) -> Candidate:
    """Add runs whose weights are probabilities. None counts for more than a run of the law."""
    counts = runs.weights * found.held_out.runs.weights.sum()
    design.keep(runs := runs._replace(weights=counts / (1 + counts)))
    return found._replace(held_out=found.held_out.joined(HeldOut.of(found.expansion, runs)))


def checked(expansion: Expansion, held_out: Runs, everything: Runs, pool: Pool) -> Check:
    """Measure the error on `held_out`, relative to each output's standard deviation.

    That is estimated from `everything`, or from an accurate expansion's values on the pool.
    """
    scales = expansion.scales
    squares = scales.squares(
        (expansion.at(held_out.points) - scales.standard(held_out.values)).numpy()
    )
    values = scales.standard(everything.values).numpy()
    of_runs = everything.shares @ scales.squares(values - everything.shares @ values)
    coordinates, outputs = expansion.coordinates(pool.points).numpy(), expansion.cores[0][0].numpy()
    centred = coordinates - pool.weights @ coordinates
    root = np.linalg.qr(np.sqrt(pool.weights)[:, None] * centred, mode="r")
    own = scales.squares(root @ outputs.T).sum(0)
    variances = np.where(held_out.shares @ squares < _ACCURATE**2 * of_runs, own, of_runs)
    shares = held_out.shares[:, None]
    return Check.of(shares * squares, shares * np.where(variances > 0, variances, 1.0))
