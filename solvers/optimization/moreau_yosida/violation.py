"""How far a control keeps the bounds, and whether any control could."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import scipy.optimize
import torch
from torch import Tensor

from torchlr.solvers.optimization.moreau_yosida.penalty import Penalty
from torchlr.toolkit import Estimate, Samples, corrected_mean
from torchlr.toolkit.linalg import Array

# The search for a feasible control uses this many of the worst points, and as many others.
_WORST = 16
# The most evaluations in that search. Larger values of either constant cost runs, and would
# identify more problems as infeasible.
_MOST_STEPS = 100
# Up to this many controls are scaled one by one. More are taken to be a field, with one scale.
_SEPARATE = 16
# The bounds count as met once the squared excess has fallen to this fraction of its first value.
_MENDED = 1e-8


class Violation(NamedTuple):
    """How often a control violates the bounds.

    `of_entry` is the probability of a violation, averaged over the bounded entries, and `of_any`
    the probability that any entry is out of bounds. `largest` is the largest excess. `points` holds
    the samples with the largest excesses, and some others.
    """

    of_entry: Estimate
    of_any: Estimate
    largest: float
    points: Tensor

    def __str__(self) -> str:
        (probability, error), any_ = self.of_entry, self.of_any.value
        found = f"the probability of violation is {probability:.2e} (standard error {error:.1e})"
        return found if any_ == probability else f"{found}, and {any_:.2e} for any of the bounds"


def violation(
    penalty: Penalty,
    control: Tensor,
    fresh: Samples,
    run: Callable[[Callable[[Tensor], Tensor], Tensor], Tensor],
) -> Violation:
    shares, excesses = run(partial(_measured, penalty, control), fresh.points).T

    def probability(values: Tensor) -> Estimate:
        mean, error = map(float, corrected_mean(0.0, values, fresh))
        return Estimate(mean, max(error, 1 / len(values)))

    points = torch.cat([fresh.points[excesses.topk(_WORST).indices], fresh.points[:_WORST]])
    of_any = probability((shares > 0).double())
    return Violation(probability(shares), of_any, float(excesses.max()), points)


def _measured(penalty: Penalty, control: Tensor, points: Tensor) -> Tensor:
    """The share of the entries that are out of bounds, and the largest excess."""
    excess = torch.stack(penalty.excesses(penalty.model.run_forward(control, points)[1])).amax(0)
    shares = (excess > 0).sum(1).double() / excess.isfinite().sum(1)
    return torch.stack([shares, excess.amax(1)], dim=1)


def unavoidable(penalty: Penalty, control: Tensor, points: Tensor) -> tuple[bool, int]:
    """Minimise the squared excess over the bounds at a few points, ignoring the cost.

    Returns whether the minimum is positive, and the number of runs. A positive minimum proves
    infeasibility only if the state is linear in the control.
    """
    model = penalty.model
    _, states, vjp = model.run_adjoint(control, points)
    # Each entry of the state and of the control counts in units of its own.
    sizes = torch.stack(penalty.excesses(states)).amax(0).nan_to_num(neginf=0).abs().amax(0)
    scales = (1 / sizes).nan_to_num(posinf=0)
    signs = (
        torch.linspace(1, 2, states.numel(), device="cpu")
        .double()
        .mul(1e3)
        .cos()
        .reshape(states.shape)
    )
    steepness = vjp(0 * points[:, 0], signs * scales).norm(dim=0)
    units = (1 / steepness).nan_to_num(posinf=0).where(steepness > 0, 1.0)
    if len(units) > _SEPARATE:
        units = units.median().expand_as(units)

    def squares(v: Array) -> tuple[float, Array]:
        costs, states, vjp = model.run_adjoint(
            model.clamp(control + units * torch.tensor(v, device="cpu")), points
        )
        excesses = [excess.relu() * scales for excess in penalty.excesses(states)]
        sides = zip(penalty.sides, excesses, strict=True)
        slopes = torch.stack([2 * sign * excess * scales for (sign, _), excess in sides]).sum(0)
        gradient = units * vjp(0 * costs, slopes).sum(0)
        return float(torch.stack(excesses).square().sum()), gradient.numpy()

    first, slope = squares(0 * control.numpy())
    # The length of the step that would remove all the excess, to first order.
    length = first / (float((slope**2).sum()) ** 0.5 or 1.0)

    def scaled(v: Array) -> tuple[float, Array]:
        value, gradient = squares(length * v)
        if value <= _MENDED * first:
            return 0.0, 0 * v
        return value / first, gradient * length / first

    lower, upper = (
        ((end - control) / units / length).numpy() for end in (model.lower, model.upper)
    )
    bounds = scipy.optimize.Bounds(lower, upper)
    options = {"maxfun": _MOST_STEPS, "ftol": 1e-10, "gtol": 1e-8}
    found = scipy.optimize.minimize(
        scaled, 0 * slope, jac=True, bounds=bounds, method="L-BFGS-B", options=options
    )
    return bool(found.success and found.fun > 100 * _MENDED), len(points) * (2 + found.nfev)
