"""The statement on a stand-in, as a smooth deterministic problem."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr import RiskControl
from torchlr.solvers.optimization.sampled.objective import is_under_law
from torchlr.solvers.optimization.sampled_sqp.constraints import ConstraintTerms, most_working
from torchlr.solvers.optimization.sampled_sqp.terms import Output, Risk, Term
from torchlr.solvers.optimization.stand_in.fit import Fit, Sampled
from torchlr.solvers.optimization.stand_in.programme import Minimum, Rows, minimized
from torchlr.solvers.optimization.stand_in.region import Axes, Region
from torchlr.toolkit import (
    ControlConstraint,
    Focus,
    Mixture,
    Samples,
    SobolPoints,
    Stream,
    heartbeat,
)
from torchlr.toolkit.linalg import Array

_ACCURACY = 0.02  # That for which a risk's kink is smoothed.
_NEGLIGIBLE = 1e-6  # A point with this share of the largest counts for nothing in a gradient.
SCOUTS = 4096
"""The points with which the tails are found."""
_MOST_DESCENTS = 10  # Each takes importance sampling about a hundred times further into a tail.
_STARTS = 15  # The random places that are tried as starts.
_SLACK = 3.0  # A constraint gets no importance sampling if it holds by so many of its units.


class Question:
    """The objective and the constraints near one control, where their terms are made.

    Attributes:
        terms: the risk of the cost, and then those of the constraints on the state.
        constraints: the latter, with the constraints that they belong to.
        suspects: normal scores near which the stand-in has been found to miss something.
        outputs: those of the stand-in at the sample, as `Sampled.at` gives them.
        working: the numbers of the terms that a step has to watch, of which 0 is the first.
    """

    def __init__(
        self,
        problem: RiskControl,
        axes: Axes,
        fit: Fit,
        samples: Samples,
        place: Tensor,
        suspects: Sequence[Array] = (),
    ) -> None:
        self.problem, self.axes, self.fit, self.samples = problem, axes, fit, samples
        self.suspects = [] if samples.whole else list(suspects)
        self._sampled = Sampled(fit, samples.points)
        self.move(place)

    @classmethod
    def focused(
        cls,
        problem: RiskControl,
        axes: Axes,
        fit: Fit,
        place: Tensor,
        suspects: Sequence[Array],
        stream: Stream,
    ) -> "Question":
        """The question on `SCOUTS` points, most of which lie in the tails that decide it."""
        focus: Mixture | None = None

        def drawn() -> "Question":
            samples = sample(problem, SCOUTS, stream, focus)
            return cls(problem, axes, fit, samples, place, suspects)

        for _ in range(_MOST_DESCENTS):
            scouts = drawn()
            terms = [scouts.terms[k] for k in scouts.working]
            near = [terms[0], *(t for t in terms[1:] if not t.final or t.value > -_SLACK * t.unit)]
            tails = [tail for term in near if term.deviation for tail in term.tails()]
            tails += [around(scouts.samples, scores) for scores in scouts.suspects]
            if scouts.samples.whole or not tails:
                return scouts
            samples, shares = scouts.samples, torch.stack(tails, dim=1).numpy()
            focus = Mixture.fit(samples.normals, samples.weights.numpy(), shares, stream) or focus
            if all(term.final for term in near):
                break
        return drawn()

    def _on_more(self, count: int, stream: Stream) -> "Question":
        """The same question on so many other points."""
        samples = sample(self.problem, count, stream, self.samples.focus)
        return Question(self.problem, self.axes, self.fit, samples, self.place)

    def move(self, place: Tensor) -> None:
        """Make the terms anew, at another control."""
        self.place, self.outputs = place, self._sampled.at(place)
        runs = self.outputs[0, 0], self.outputs[1:, 0].T
        self.constraints = ConstraintTerms(self.problem, self.samples, runs, _ACCURACY)
        others = self.constraints.terms
        self.risk = Risk(Output(), self.samples, runs, self.problem.risk, _ACCURACY)
        self.terms = [self.risk, *others]
        order = np.argsort([-term.value / (term.unit or 1e-300) for term in others], stable=True)
        self.working = [0, *sorted(1 + order[: most_working(len(place))])]

    def rows(self, place: Tensor, region: Region, working: Sequence[int]) -> Rows:
        """The objective, the working terms, and then each bound of a constraint on the control.
        Gradients are by the offsets of the region."""
        heartbeat()
        outputs = self.outputs if place is self.place else self._sampled.at(place)
        control = self.axes.controls(place)
        parts = [linearized(self.terms[k], outputs) for k in working]
        slopes = self.axes.slopes(place)
        own = self.control_gradient(control)
        values = [control.new_tensor([part.value for part in parts])]
        gradients = [torch.stack([part.shares @ part.gradients for part in parts])]
        values[0][0] += control @ own / 2
        gradients[0][0] += own * slopes
        for given in self.on_control:
            found, jacobian = given.values(control), given.jacobian(control, region.radii * slopes)
            for sign, bound in ((1, given.upper), (-1, given.lower)):
                values.append(sign * (found - bound)[bound.isfinite()])
                gradients.append(sign * (jacobian * slopes)[bound.isfinite()])
        return Rows(torch.cat(values).numpy(), (torch.cat(gradients) @ region.frame).numpy())

    def control_gradient(self, control: Tensor) -> Tensor:
        """The gradient of the regularization."""
        return self.problem.regularization * self.problem.model.control_mass.times(control)

    def answer(self, region: Region, last: "Guidance", count: int, stream: Stream) -> "Answer":
        """Move to the `best` place, as a sample of `count` points sees it."""
        finer = self._on_more(count, stream) if count > SCOUTS else None
        working, (place, found) = self.working, self.best(region, last, finer=finer)
        for question in filter(None, [self, finer]):
            question.move(place)
        held_back = bool(abs(found.x).max() > 0.99)
        return Answer(
            self, finer or self, working, found.multipliers, found.scales, found.feasible, held_back
        )

    def best(
        self,
        region: Region,
        last: "Guidance",
        *,
        stream: Stream | None = None,
        finer: "Question | None" = None,
    ) -> tuple[Tensor, Minimum]:
        """The best place in the region, from the present one, at which each term that is a
        constraint holds by its margin. If there is none, it is that of the least violation.

        Args:
            stream: for some random places, which are tried as starts too.
            finer: the question on a larger sample, which corrects this one to first order.
        """
        working, here = self.working, region.offsets(self.place).numpy()
        both = (
            question.rows(question.place, region, working) for question in (finer or self, self)
        )
        shifts, tilts = (fine - rough for fine, rough in zip(*both, strict=True))
        shifts[: len(working)] += [last.margins[k] if last.margins else 0.0 for k in working]

        def rows(offsets: Array) -> Rows:
            values, gradients = self.rows(
                region.at(torch.from_numpy(offsets.copy())), region, working
            )
            return Rows(values + shifts + tilts @ (offsets - here), gradients + tilts)

        starts = [here]
        if stream is not None:
            others = torch.from_numpy(2 * SobolPoints(len(here), stream).draw(_STARTS) - 1)
            starts += list(region.offsets(region.at(others)).numpy())
        found = minimized(
            rows, starts, region.limits(len(here) * region.radii), 1, like=last.scales
        )
        return region.at(torch.from_numpy(found.x)), found

    @cached_property
    def on_control(self) -> list[ControlConstraint]:
        return [given for given in self.problem.constraints if isinstance(given, ControlConstraint)]


class Guidance(NamedTuple):
    """From the last answer: the margin by which each term is to hold, and its scales if it was
    infeasible."""

    margins: Sequence[float] = ()
    scales: Array | None = None


class Answer(NamedTuple):
    """The best place in a region.

    Attributes:
        scouts, question: at that place, on few points and on as many as were asked for.
        working: the terms of its first rows.
        multipliers: the weight of each row in the Lagrangian, with 1 for the objective.
        scales: about how much each row changes across the region.
        feasible: whether the stand-in meets the constraints there.
        held_back: whether the region keeps it from going further.
    """

    scouts: Question
    question: Question
    working: list[int]
    multipliers: Array
    scales: Array
    feasible: bool
    held_back: bool

    @property
    def place(self) -> Tensor:
        return self.question.place

    def owner(self, row: int) -> int:
        """The number of the statement's constraint that a row belongs to."""
        working = [k - 1 for k in self.working[1:]]  # The first row and term are the objective.
        return self.question.constraints.owners(working, _finite_bounds)[row - 1]

    @property
    def prices(self) -> Tensor:
        """The multiplier of each term."""
        found = self.place.new_zeros(len(self.question.terms))
        found[self.working] = found.new_tensor(self.multipliers[: len(self.working)])
        return found


def _finite_bounds(given: ControlConstraint) -> int:
    return int(given.lower.isfinite().sum() + given.upper.isfinite().sum())


class Linearized(NamedTuple):
    """A term's value, and the points of the sample on which it depends: their `rows`, their
    `shares`, and the `gradients` of their output."""

    value: float
    rows: Tensor
    shares: Tensor
    gradients: Tensor


def linearized(term: Term, outputs: Tensor) -> Linearized:
    value, shares = term.linearized(output_of(term, outputs[:, 0].T))
    rows = (shares.abs() > _NEGLIGIBLE * shares.abs().max()).nonzero()[:, 0]
    columns, factors = term.output.derivatives(outputs[1:, 0, rows].T)
    gradients = factors[:, None] * outputs[columns.long(), 1:, rows]
    return Linearized(value, rows, shares[rows], gradients)


def sample(
    problem: RiskControl, count: int, stream: Stream, focus: Focus | Mixture | None
) -> Samples:
    """Points of the statement's law, or of its grid."""
    continuous = is_under_law(problem)
    return Samples(problem.model.grid, count, 0, stream, continuous=continuous, focus=focus)


def around(samples: Samples, scores: Array) -> Tensor:
    """The shares of the points in the normal law that is centred on these scores."""
    logs = samples.weights.log() + torch.from_numpy(samples.normals @ scores)
    return logs.softmax(0)


def output_of(term: Term, values: Tensor) -> Tensor:
    """The number that a term sees in each row of cost and state."""
    return term.output.values(values[:, 0], values[:, 1:])
