"""The nearest admissible control."""

import torch
from torch import Tensor

from torchlr import RandomDesign

# The most steps of the search for the shift. Even bisection reaches rounding error in fewer.
_MOST_STEPS = 100


def project(
    problem: RandomDesign, rows: Tensor, lower: Tensor, upper: Tensor, rates: Tensor | None = None
) -> Tensor:
    """Each row is shifted by a multiple of the `rates`, by default of the controls' ranges, and
    clamped. Its volume is piecewise linear in the shift, which Newton's method finds within a
    bracket."""
    model, masses = problem.model, problem.model.lumped_mass
    if problem.volume_fraction is None:
        return rows.clamp(lower, upper)
    if rates is None:
        rates = (model.upper - model.lower).clamp(min=1e-100)
    volume = masses @ torch.lerp(model.lower, model.upper, problem.volume_fraction)
    slack = 1e-13 * (masses @ (model.lower.abs() + model.upper.abs()))
    low, high = ((lower - rows) / rates).amin(1), ((upper - rows) / rates).amax(1)
    shifts = torch.zeros_like(low).clamp(low, high)
    for _ in range(_MOST_STEPS):
        moved = rows + shifts[:, None] * rates
        found = moved.clamp(lower, upper)
        excess = found @ masses - volume
        done = excess.abs() <= slack
        if done.all():
            break
        low, high = low.where(excess > 0, shifts), high.where(excess < 0, shifts)
        newton = shifts - excess / ((found == moved).double() @ (rates * masses))
        guarded = newton.where((low < newton) & (newton < high), (low + high) / 2)
        shifts = shifts.where(done, guarded)
    return found
