"""The constraints of a statement as terms and as rows, and what a solution says of them."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchlr import ChanceConstraint, CVaR, RiskControl
from torchlr.solvers.optimization.sampled_sqp.terms import Risk, Term, terms_of
from torchlr.toolkit import ControlConstraint, Estimate, Samples

_SPARE_TERMS = 8


def most_working(controls: int) -> int:
    """The most terms of constraints that a step sees. Each takes a gradient."""
    return 2 * controls + _SPARE_TERMS


class ConstraintTerms:
    """The terms of a statement's constraints, for the costs and states of some `runs`.

    Attributes:
        terms: those of all constraints on the state, in their order.
    """

    def __init__(
        self, problem: RiskControl, samples: Samples, runs: tuple[Tensor, Tensor], accuracy: float
    ) -> None:
        self._problem = problem
        self._by_constraint = [
            []
            if isinstance(given, ControlConstraint)
            else terms_of(f"constraints[{k}]", given, samples, runs, accuracy)
            for k, given in enumerate(problem.constraints)
        ]
        self.terms = [term for terms in self._by_constraint for term in terms]

    def owners(
        self, working: Sequence[int], rows_of: Callable[[ControlConstraint], int]
    ) -> list[int]:
        """The number of the constraint that each row of a programme belongs to. Its rows are the
        `working` terms, and then so many for each constraint on the control."""
        of_terms = [k for k, terms in enumerate(self._by_constraint) for _ in terms]
        owners = [of_terms[k] for k in working]
        for k, given in enumerate(self._problem.constraints):
            if isinstance(given, ControlConstraint):
                owners += [k] * rows_of(given)
        return owners

    def details(
        self, control: Tensor, risk: Risk, estimate: Callable[[Term], Estimate]
    ) -> dict[str, Any]:
        """The fields of a solution. `estimate` gives a term's probability or risk."""
        reports, chances = [], []
        for given, terms in zip(self._problem.constraints, self._by_constraint, strict=True):
            if isinstance(given, ControlConstraint):
                values = given.values(control)
                reports.append(Estimate(values, torch.zeros_like(values)))
                continue
            joint = isinstance(given, ChanceConstraint) and given.joint
            shown = list(map(estimate, terms[-1:] if joint else terms))
            reports.append(Estimate(*control.new_tensor(shown).T))
            if isinstance(given, ChanceConstraint):
                chances += shown
        is_cvar = isinstance(self._problem.risk, CVaR)
        details: dict[str, Any] = {
            "risk": risk.value,
            "value_at_risk": risk.envelope.threshold if is_cvar else None,
            "constraints": tuple(reports),
        }
        if not chances:
            return details
        value, error = max(chances)
        note = f"the largest probability of a violation is {value:.3e} ± {error:.1e}"
        return details | {"violation": value, "note": note}
