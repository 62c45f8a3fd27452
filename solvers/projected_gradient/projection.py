"""The nearest admissible control."""

import torch
from torch import Tensor

from torchlr.statements.sparsity import RandomDesign

_MOST_STEPS = 100


def project(problem: RandomDesign, rows: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Each row is shifted and clamped. Its volume is piecewise linear in the shift, which Newton's
    method finds within a bracket."""
    model, masses = problem.model, problem.model._lumped
    if problem.volume_fraction is None:
        return rows.clamp(lower, upper)
    volume = masses @ torch.lerp(model._lower, model._upper, problem.volume_fraction)
    slack = 1e-13 * (masses @ (model._lower.abs() + model._upper.abs()))
    low, high = (lower - rows).amin(1), (upper - rows).amax(1)
    shifts = torch.zeros_like(low).clamp(low, high)
    for _ in range(_MOST_STEPS):
        found = (moved := rows + shifts[:, None]).clamp(lower, upper)
        if (done := (excess := found @ masses - volume).abs() <= slack).all():
            break
        low, high = low.where(excess > 0, shifts), high.where(excess < 0, shifts)
        newton = shifts - excess / ((found == moved).double() @ masses)
        shifts = shifts.where(
            done, newton.where((low < newton) & (newton < high), (low + high) / 2)
        )
    return found
