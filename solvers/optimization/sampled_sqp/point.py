"""What the runs at one control show: the terms, and the gradients of those that matter."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr import Model, RiskControl
from torchlr.solvers.optimization.controls import costs_and_states
from torchlr.solvers.optimization.sampled.objective import Objective
from torchlr.solvers.optimization.sampled_sqp.adjoints import adjoint_pairs, with_slopes
from torchlr.solvers.optimization.sampled_sqp.constraints import ConstraintTerms, most_working
from torchlr.solvers.optimization.sampled_sqp.terms import Output, Risk, Term
from torchlr.toolkit import Samples

_MOST_SLOPES = 2**25  # The most entries of the gradients that the runs of one sample give at once.


def run(objective: Objective, control: Tensor, at: Samples | Tensor) -> tuple[Tensor, Tensor]:
    """The costs and the states, at samples or at points."""
    points = at.points if isinstance(at, Samples) else at
    rows = objective.run(partial(costs_and_states, objective.model, control), points)
    return rows[:, 0], rows[:, 1:]


class Runs(NamedTuple):
    """The results at a sample. `slopes` are the N × k × m gradients of the first k columns of cost
    and state, which the same runs gave."""

    costs: Tensor
    states: Tensor
    slopes: Tensor

    @property
    def values(self) -> tuple[Tensor, Tensor]:
        return self.costs, self.states


def run_for_point(objective: Objective, control: Tensor, samples: Samples) -> Runs:
    """Runs that are likely to be differentiated. If that would take them again, they give their
    gradients at once: all, if there are no more than a working set has, and else the cost's."""
    model, count, size = objective.model, len(samples.weights), len(control)
    if model.by_differences or type(model) is not Model:
        return Runs(*run(objective, control, samples), control.new_zeros(count, 0, size))
    most = min(1 + most_working(size), _MOST_SLOPES // (count * size))
    rows = objective.run(partial(with_slopes, model, control, most), samples.points)
    outputs = int(rows[0, 0])
    slopes = rows[:, 1 + outputs :].reshape(count, -1, size)
    return Runs(rows[:, 1], rows[:, 2 : 1 + outputs], slopes)


class Point:
    """`needed` are terms that have to be among those with a gradient.

    Attributes:
        risk, constraints, terms: the term of the cost, those of the constraints, and a list of the
            latter.
        working: the numbers of those terms that have a gradient: the most violated.
        gradients: of the objective, and then of each working term.
        magnitudes: the same of the runs' absolute gradients, without the regularization.
        pairs: the gradients of single runs.
    """

    def __init__(
        self,
        problem: RiskControl,
        objective: Objective,
        control: Tensor,
        samples: Samples,
        results: Runs,
        accuracy: float,
        needed: Sequence[int] = (),
    ) -> None:
        runs = results.values
        self.control, self.samples, self.runs, self.accuracy = control, samples, runs, accuracy
        self.risk = Risk(Output(), samples, runs, problem.risk, accuracy)
        self.objective = self.risk.value + objective.control_cost(control)
        self.constraints = ConstraintTerms(problem, samples, runs, accuracy)
        self.terms = self.constraints.terms
        urgency = [(k in needed, t.value / (t.unit or 1e-300)) for k, t in enumerate(self.terms)]
        ranked = sorted(range(len(urgency)), key=urgency.__getitem__, reverse=True)
        self.working = sorted(ranked[: most_working(len(control))])
        self._used: list[Term] = [self.risk, *(self.terms[k] for k in self.working)]

        self.pairs = pairs = adjoint_pairs(objective, control, self._used, runs[1], results.slopes)
        parts = pairs.shares[:, None] * pairs.gradients
        self.gradients = pairs.by_term(parts, len(self._used))
        self.magnitudes = pairs.by_term(parts.abs(), len(self._used))
        self.gradients[0] += objective.control_gradient(control)

    @property
    def scales(self) -> Tensor:
        """For each control: its own size or, if that is larger, the least change of it that moves
        a term by its deviation. It is infinite if the control moves no uncertain term."""
        deviations = self.control.new_tensor([term.deviation for term in self._used])
        changes = deviations[:, None] / self.magnitudes
        return changes.where(changes > 0, torch.inf).amin(0).maximum(self.control.abs())

    @property
    def risks(self) -> list[Risk]:
        """The risk of the cost, and the working terms that are risks."""
        return [term for term in self._used if isinstance(term, Risk)]

    def influences(self, runs: tuple[Tensor, Tensor]) -> Tensor:
        """The largest influence that each of these runs has on any of the `risks`."""
        return torch.stack([t.influences(t.output.values(*runs)) for t in self.risks]).amax(0)

    def deviations(self, multipliers: Tensor) -> Tensor:
        """Rows whose outer products add up to the covariance of the Lagrangian's gradient, for
        these multipliers of the working terms."""
        pairs, count, weights = self.pairs, len(self._used), self.samples.weights
        factors = torch.cat([multipliers.new_ones(1), multipliers])[pairs.terms]
        # Only what differs from the gradient of a term's threshold is noise.
        centres = pairs.by_term(pairs.bending[:, None] * pairs.gradients, count)
        slopes = factors * pairs.shares / weights[pairs.runs]
        parts = slopes[:, None] * (pairs.gradients - centres[pairs.terms])
        rows = parts.new_zeros(len(weights), len(self.control)).index_add_(0, pairs.runs, parts)
        return self.samples.deviations(rows)
