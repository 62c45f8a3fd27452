"""How much an error of the stand-in matters, to each of the methods that run it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol

import torch
from torch import Tensor

from torchlr.solvers.optimization.moreau_yosida.objective import PenalizedObjective
from torchlr.solvers.optimization.reduced_basis.assessment import Misfit
from torchlr.solvers.optimization.sampled.method import A
from torchlr.solvers.optimization.sampled_newton.assessment import Decrement
from torchlr.solvers.optimization.sampled_sqp.assessment import Subproblem
from torchlr.solvers.optimization.sampled_sqp.terms import Term

_OF_MARGIN = 1 / 32  # An error of this share of a step's margin is allowed in any case.
_OWN_ADJOINTS = 4  # So many constraints get adjoints of their own. The others share one.


class Run(Protocol):
    @property
    def costs(self) -> Tensor: ...
    @property
    def states(self) -> Tensor: ...
    @property
    def vjp(self) -> Callable[[Tensor, Tensor], Tensor]: ...


class Errors(NamedTuple):
    """How far each run would move each part of the optimality, for a unit of its probability. And
    the `weights` of the bounded values in each run's gradient, if there are any."""

    moves: Tensor
    weights: Tensor | None = None


class Question(ABC, Generic[A]):
    @abstractmethod
    def interests(self, point: A) -> list[Tensor]:
        """The runs' shares in each thing that decides the optimality."""

    @abstractmethod
    def errors(self, point: A, rows: Tensor, exact: Run, rough: Run) -> Errors:
        """Compare the true model with the stand-in, at these rows of the point's sample."""

    def weights(self, point: A) -> Callable[[Tensor], list[Tensor]] | None:
        """See `ProjectedModel.centre_on`."""
        return None


class OfRisk(Question[Misfit]):
    def interests(self, point: Misfit) -> list[Tensor]:
        weights, losses = point.samples.weights, point.population.losses
        slopes, bends = point.soft.slope(losses).abs(), point.soft.curvature(losses)
        return [weights * slopes, weights * slopes * point.spreads, weights * bends * point.spreads]

    def errors(self, point: Misfit, rows: Tensor, exact: Run, rough: Run) -> Errors:
        ones, costs = torch.ones_like(exact.costs), torch.stack([exact.costs, rough.costs])
        gradients = exact.vjp(ones, 0 * exact.states) - rough.vjp(ones, 0 * rough.states)
        slopes, change = point.soft.slope(costs), (exact.costs - rough.costs).abs()
        # A wrong cost also gives a run the wrong share in the risk.
        shifts = (slopes[0] - slopes[1]).abs() * point.spreads[rows]
        of_gradient = slopes.abs().amax(0) * point.norms(gradients) + shifts
        return Errors(torch.column_stack([of_gradient, slopes[0].abs() * change / point.scale]))


class OfPenalty(Question[Decrement]):
    def __init__(self, objective: PenalizedObjective) -> None:
        self._objective = objective

    def interests(self, point: Decrement) -> list[Tensor]:
        weights, penalty = point.samples.weights, self._objective.penalty
        penalties = penalty.derivatives(self._objective.states(point.at))[0]
        return [weights * point.influences(), weights * penalties.sqrt()]

    def errors(self, point: Decrement, rows: Tensor, exact: Run, rough: Run) -> Errors:
        penalty = self._objective.penalty
        true, guessed = (penalty.of_run(run.costs, run.states, run.vjp) for run in (exact, rough))
        change = true - guessed
        moves = torch.column_stack([point.norms(change[:, 1:-1]), change[:, 0].abs() / point.scale])
        return Errors(moves)

    def weights(self, point: Decrement) -> Callable[[Tensor], list[Tensor]]:
        penalty = self._objective.penalty
        return lambda states: [penalty.derivatives(states)[1]]


class OfConstraints(Question[Subproblem]):
    def __init__(self, tol: float) -> None:
        self._tol = tol

    def interests(self, point: Subproblem) -> list[Tensor]:
        weights, risk = point.samples.weights, point.point.risk
        found = [weights * risk.slopes.abs()]
        if deciding := _deciding(point):
            found += [sum((weights * term.slopes.abs() for term, _ in deciding), 0 * weights)] * 2
        return found

    def errors(self, point: Subproblem, rows: Tensor, exact: Run, rough: Run) -> Errors:
        here, weights = point.point, torch.zeros_like(exact.states)
        change, slopes = (exact.costs - rough.costs).abs(), here.risk.slopes[rows]
        tail = bool(here.risk.has_kink or here.risk.envelope.curvature(here.risk.values).any())
        moves = [slopes.abs() * change / (tail * here.risk.deviation or point.scale)]
        working = zip(here.working, point.units, point.margins, point.multipliers, strict=False)
        for k, unit, margin, multiplier in working:
            term = here.terms[k]
            true, guessed = (term.output.values(run.costs, run.states) for run in (exact, rough))
            # A constraint that is far from its bound may be known that much less well.
            slack = max(-term.value, 0.0) / self._tol
            # But no error may carry an atom of the law across the bound.
            room = max((term.leeway(self._tol) - term.value) / 2, _OF_MARGIN * float(margin))
            allowed = (unit + slack).clamp(max=room / self._tol)
            moves.append((true - guessed).abs() * term.slopes[rows].abs() / allowed)
            weights += term.output.weights(exact.states) * (multiplier * term.slopes[rows])[:, None]
        gradients = exact.vjp(slopes, weights) - rough.vjp(slopes, weights)
        return Errors(torch.column_stack([point.norms(gradients), *moves]), weights)

    def weights(self, point: Subproblem) -> Callable[[Tensor], list[Tensor]]:
        deciding = [(term.output, weight) for term, weight in _deciding(point)]
        if not deciding:
            return lambda states: []

        def weights(states: Tensor) -> list[Tensor]:
            parts = [weight * output.weights(states) for output, weight in deciding]
            rest = parts[_OWN_ADJOINTS:]
            return [*parts[:_OWN_ADJOINTS], *([sum(rest[1:], rest[0])] if rest else [])]

        return weights


def _deciding(point: Subproblem) -> list[tuple[Term, float]]:
    """The terms that are active or violated, each with a weight, the heaviest first."""
    here, found = point.point, []
    for k, multiplier in zip(here.working, point.multipliers.tolist(), strict=False):
        if multiplier > 0 or here.terms[k].value > 0:
            found.append((here.terms[k], multiplier))
    largest = max((weight for _, weight in found), default=0.0) or 1.0
    return sorted(((term, weight or largest) for term, weight in found), key=lambda pair: -pair[1])
