"""Each statement, as one for a stand-in."""

import copy
from typing import Any

import torch
from torch import Tensor

from torchlr import EquationModel, Expectation, LinearControl, Model, RiskControl, StateConstraints
from torchlr.toolkit import ControlConstraint


def as_risk_control(problem: LinearControl) -> RiskControl:
    names = ("operator", "grid", "control_matrix", "mass", "control_mass", "target", "load")
    in_time = ("steps", "duration", "initial", "capacity")
    model = EquationModel(
        **{name: getattr(problem, name) for name in (*names, *in_time)},
        observation=problem.observation,
        bounds=(problem.lower, problem.upper),
    )
    return RiskControl(model=model, risk=Expectation(), regularization=problem.regularization)


def is_constrained(problem: RiskControl | StateConstraints) -> bool:
    return isinstance(problem, StateConstraints) or bool(problem.constraints)


def bounded_entries(problem: RiskControl | StateConstraints) -> Tensor | None:
    """Which entries of the state have any finite bound, if some have none."""
    masks = [given.lower.isfinite() | given.upper.isfinite() for given in _on_state(problem)]
    if not masks or any(mask.all() or len(mask) != len(masks[0]) for mask in masks):
        return None
    found = torch.stack(masks).any(0)
    return found if found.any() else None


def with_model(problem: Any, model: Model, entries: Tensor | None) -> Any:
    """The statement for a model whose state has only these entries."""
    found = copy.copy(problem)
    found.model = model
    if entries is None:
        return found
    if isinstance(found, RiskControl):
        found.constraints = tuple(map(copy.copy, found.constraints))
    elif found.mass is not None and len(found.mass) == len(entries):
        found.mass = found.mass[entries]
    for given in _on_state(found):
        given.lower, given.upper = given.lower[entries], given.upper[entries]
    return found


def _on_state(problem: RiskControl | StateConstraints) -> list[Any]:
    if isinstance(problem, StateConstraints):
        return [problem]
    return [given for given in problem.constraints if not isinstance(given, ControlConstraint)]
