"""An assessment as the caller gets it. Each error includes the stand-in's."""

import math
from typing import Any

from torchlr.solvers.optimization.sampled_sqp.terms import Chance, Term
from torchlr.solvers.optimization.stand_in.assessment import Assessment
from torchlr.solvers.optimization.stand_in.search import Design
from torchlr.toolkit import Estimate, Iterate, Restart, Stop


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
    question, error = found.question, float(found.total_errors[0])
    errors = dict(zip(question.terms, found.errors.tolist(), strict=True))
    control = question.axes.controls(found.answer.place)
    details = question.constraints.details(
        control, question.risk, lambda term: _with_error(term, errors[term])
    )
    note = (
        f"the objective is {found.rows.values[0]:.6g} ± {error:.1e}, and at most about "
        f"{found.gap:.1e} above the least nearby"
    )
    stats = {"objective_error": error, "gap": found.gap, "region": found.region.frame.tolist()}
    return details | {"note": "; ".join(filter(None, [note, details.get("note")])), "stats": stats}


def _with_error(term: Term, error: float) -> Estimate:
    """A term's risk or probability, if its output may be off by this much."""
    value, sampled = term.reported
    if isinstance(term, Chance):
        shifted = (
            float(term.samples.weights @ (term.values > x).double()) for x in (-error, error)
        )
        error = max(abs(probability - value) for probability in shifted)
    return Estimate(value, math.hypot(sampled, error))
