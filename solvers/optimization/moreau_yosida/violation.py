"""How far a control keeps the bounds, and whether any control could."""

from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import scipy.optimize
import torch
from torch import Tensor

from torchlr.solvers.optimization.moreau_yosida.penalty import Penalty
from torchlr.toolkit import Samples, corrected_mean, run_at
from torchlr.toolkit.linalg import Array

# The search for a feasible control takes so many of the worst points, and of the others, for at
# most so many steps. More cost runs, and would name more problems as infeasible.
_WORST, _MOST_STEPS = 16, 100
_MENDED = 1e-8  # The share of the squared excess that counts as none.


class Violation(NamedTuple):
    probability: float
    """That an entry is out of bounds, in the mean over the entries that have one."""
    error: float
    largest: float
    unavoidable: bool
    runs: int


def violation(
    penalty: Penalty, control: Tensor, fresh: Samples, executor: Executor | None
) -> Violation:
    found = run_at(partial(_measured, penalty, control), fresh.points, executor)
    probability, error = map(float, corrected_mean(0.0, found[:, 0], fresh))
    largest = float(found[:, 1].max())
    unavoidable, runs = False, 0
    if largest > 0:
        points = torch.cat([fresh.points[found[:, 1].topk(_WORST).indices], fresh.points[:_WORST]])
        unavoidable, runs = _unavoidable(penalty, control, points)
    error = max(error, 1 / len(found))
    return Violation(probability, error, largest, unavoidable, len(found) + runs)


def _measured(penalty: Penalty, control: Tensor, points: Tensor) -> Tensor:
    """The share of the entries that are out of bounds, and the largest excess."""
    excess = torch.stack(penalty.excesses(penalty.model.run_forward(control, points)[1])).amax(0)
    shares = (excess > 0).sum(1).double() / excess.isfinite().sum(1)
    return torch.stack([shares, excess.amax(1)], dim=1)


def _unavoidable(penalty: Penalty, control: Tensor, points: Tensor) -> tuple[bool, int]:
    """Whether the squared excess at a few points, with no regard to the cost, has a positive
    minimum. That is a proof only if the state is linear in the control."""
    model = penalty.model

    def squares(u: Array) -> tuple[float, Array]:
        costs, states, vjp = model.run_adjoint(torch.tensor(u), points)
        excesses = [excess.relu() for excess in penalty.excesses(states)]
        sides = zip(penalty.sides, excesses, strict=True)
        slopes = torch.stack([2 * sign * excess for (sign, _), excess in sides]).sum(0)
        return float(torch.stack(excesses).square().sum()), vjp(0 * costs, slopes).sum(0).numpy()

    first, slope = squares(control.numpy())
    length = first / (float((slope**2).sum()) ** 0.5 or 1.0)  # Of a step that would mend it all.

    def scaled(v: Array) -> tuple[float, Array]:
        value, gradient = squares(control.numpy() + length * v)
        if value <= _MENDED * first:
            return 0.0, 0 * v
        return value / first, gradient * length / first

    lower, upper = (((bound - control) / length).numpy() for bound in (model.lower, model.upper))
    bounds = scipy.optimize.Bounds(lower, upper)
    options = {"maxfun": _MOST_STEPS, "ftol": 1e-10, "gtol": 1e-8}
    found = scipy.optimize.minimize(
        scaled, 0 * slope, jac=True, bounds=bounds, method="L-BFGS-B", options=options
    )
    return bool(found.success and found.fun > 100 * _MENDED), len(points) * (1 + found.nfev)
