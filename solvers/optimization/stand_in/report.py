"""An assessment as the caller gets it. Each error includes the stand-in's."""

import math
from typing import Any

import torch

from torchlr import ChanceConstraint, CVaR
from torchlr.solvers.optimization.sampled_sqp.terms import Chance, Term
from torchlr.solvers.optimization.stand_in.assessment import Assessment
from torchlr.solvers.optimization.stand_in.search import Design
from torchlr.toolkit import ControlConstraint, Estimate, Iterate, Restart, Stop


def reported(design: Design, *, final: bool = False, stop: Stop | None = None) -> Iterate:
    """Only a `final` design is judged. Any other is returned if it is the last."""
    found, optimality = design
    control = found.question.axes.controls(found.answer.place)
    return Iterate(
        x=control,
        restart=Restart(control, {"region": found.region.frame.tolist()}),
        optimality=optimality,
        objective=float(found.rows.values[0]),
        provisional=not final,
        details=lambda: _details(found) | {"stop": stop},
    )


def _details(found: Assessment) -> dict[str, Any]:
    question, errors = found.question, iter(found.errors[1:].tolist())
    control, risk = question.axes.controls(found.answer.place), question.terms[0]
    reports, chances = [], []
    for given, terms in zip(question.problem.constraints, question.by_constraint, strict=True):
        if isinstance(given, ControlConstraint):
            values = given.values(control)
            reports.append(Estimate(values, torch.zeros_like(values)))
            continue
        shown = [_with_error(term, next(errors)) for term in terms]
        if isinstance(given, ChanceConstraint):
            chances += (shown := shown[-1:] if given.joint else shown)
        reports.append(Estimate(*control.new_tensor(shown).T))
    error = float(found.total_errors[0])
    notes = [
        f"the objective is {found.rows.values[0]:.6g} ± {error:.1e}, and at most about "
        f"{found.gap:.1e} above the least nearby"
    ]
    if chances:
        notes.append(
            "the largest probability of a violation is {:.3e} ± {:.1e}".format(*max(chances))
        )
    is_cvar = isinstance(question.problem.risk, CVaR)
    return {
        "risk": risk.value,
        "value_at_risk": question.risk.envelope.threshold if is_cvar else None,
        "constraints": tuple(reports),
        "violation": max(chances).value if chances else None,
        "note": "; ".join(notes),
        "stats": {
            "objective_error": error,
            "gap": found.gap,
            "region": found.region.frame.tolist(),
        },
    }


def _with_error(term: Term, error: float) -> Estimate:
    """A term's risk or probability, if its output may be off by this much."""
    value, sampled = term.reported
    if isinstance(term, Chance):
        shifted = (
            float(term.samples.weights @ (term.values > x).double()) for x in (-error, error)
        )
        error = max(abs(probability - value) for probability in shifted)
    return Estimate(value, math.hypot(sampled, error))
