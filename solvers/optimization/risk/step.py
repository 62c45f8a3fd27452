"""The step: the minimum of the risk of a quadratic model of each sample's cost."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlr import RiskControl
from torchlr.solvers.optimization.risk.outcomes import Outcomes
from torchlr.toolkit import Estimate, RiskMeasure, Stop, box_qp, line_search

_MOST_STEPS = 30  # On the model. They run no simulation, and each is one pass over the samples.


def control_hessian(problem: RiskControl) -> Tensor:
    identity = torch.eye(len(problem.model.start), dtype=torch.float64)
    return problem.regularization * (problem.model.control_mass @ identity)


def best_step(
    problem: RiskControl, measure: RiskMeasure, at: Outcomes, gradient: Tensor, hessian: Tensor
) -> Tensor:
    """Newton's method on the model, which has the true `gradient` at the present control.

    Each sample keeps its own gradient, so the curvature of the risk measure is exact however fine
    its smoothing is. Only the `hessian` of the cost is shared. The paper's test (27), which keeps
    the threshold near some samples, is not needed: the threshold is always the best one.
    """
    model, weights, rows = problem.model, at.samples.weights, at.coordinates
    shared = hessian + control_hessian(problem)

    def expand(step: Tensor) -> tuple[float, Tensor, Tensor]:
        costs = at.costs + rows @ (at.basis.T @ step)
        envelope = measure.envelope(costs, weights)
        slope = at.basis @ (weights * envelope.slope(costs) @ rows) + shared @ step
        value = float(weights @ envelope.value(costs) + step @ shared @ step / 2)
        return value, slope, weights * envelope.curvature(costs)

    def trial(step: Tensor, change: Tensor, length: float) -> tuple[Any, Estimate]:
        step = step + length * change
        found = expand(step)
        return (step, *found), Estimate(found[0] + float(offset @ step))

    step = torch.zeros_like(gradient)
    value, slope, curvatures = expand(step)
    offset, first = gradient - slope, None
    for _ in range(_MOST_STEPS):
        matrix, moved = shared + at.spread(curvatures), at.control + step
        change = box_qp(matrix, slope + offset, model.lower - moved, model.upper - moved)
        descent = float((slope + offset) @ change)
        if descent >= 1e-6 * (first := first or descent):
            break
        start = Estimate(value + float(offset @ step))
        try:
            step, value, slope, curvatures = line_search(
                partial(trial, step, change), start, descent
            )
        except Stop:
            # The model is only a guide. The true objective judges the step so far, or else this.
            return step if step.any() else change
    return step
