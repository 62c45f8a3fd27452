"""The step: the minimum of the risk of a quadratic model of each sample's cost."""

import torch
from torch import Tensor

from torchlr.solvers.nonlinear.box import dense_minimum
from torchlr.solvers.risk.outcomes import Outcomes
from torchlr.statements.risk import RiskControl, RiskMeasure

_MOST_STEPS = 30


def control_hessian(problem: RiskControl) -> Tensor:
    identity = torch.eye(len(problem.model._start), dtype=torch.float64)
    return problem.regularization * (problem.model._control_mass @ identity)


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
        envelope = measure._envelope(costs, weights)
        slope = at.basis @ (weights * envelope.slope(costs) @ rows) + shared @ step
        value = float(weights @ envelope.value(costs) + step @ shared @ step / 2)
        return value, slope, weights * envelope.curvature(costs)

    step = torch.zeros_like(gradient)
    value, slope, curvatures = expand(step)
    offset, first = gradient - slope, None
    for _ in range(_MOST_STEPS):
        matrix, moved = shared + at.spread(curvatures), at.control + step
        change = dense_minimum(matrix, slope + offset, model._lower - moved, model._upper - moved)
        descent = float((slope + offset) @ change)
        if descent >= 1e-6 * (first := first or descent):
            break
        for length in (0.5**k for k in range(30)):
            trial = expand(step + length * change)
            if trial[0] - value + length * float(offset @ change) <= 1e-4 * length * descent:
                break
        step, (value, slope, curvatures) = step + length * change, trial
    return step
