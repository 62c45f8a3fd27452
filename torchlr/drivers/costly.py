"""When `minimize` turns to a stand-in, since `max_runs` would not suffice for sampling."""

from typing import Any

from torchlr.drivers.recording import has_user_model
from torchlr.statements.risk import RiskControl

STAND_IN = "stand-in"
OF_TENSORS = ("max_rank", "max_evaluations", "cross_solver", "tensors")
"""The options of the sampled optimisers that a stand-in has no use for."""

# About how many points and gradients sampling takes: with a tail that decides, and without one.
_FOR_A_TAIL, _FOR_A_MEAN = 25_000, 2_000
# The most controls and parameters of a stand-in: for a black box, and where there are gradients.
_OF_A_BLACK_BOX, _BESIDE_GRADIENTS = 100, 30


def needs_stand_in(problem: Any, max_runs: int | None) -> bool:
    if max_runs is None or not (isinstance(problem, RiskControl) and has_user_model(problem)):
        return False
    model, controls = problem.model, len(problem.model.start)
    inputs = controls + len(model.grid.shape)
    if inputs > (_OF_A_BLACK_BOX if model.by_differences else _BESIDE_GRADIENTS):
        return False
    in_tail = problem.risk.tail_probability < 1 or not problem._ignores_state
    each = 1 + 2 * controls * model.by_differences
    return max_runs < each * (_FOR_A_TAIL if in_tail else _FOR_A_MEAN)
