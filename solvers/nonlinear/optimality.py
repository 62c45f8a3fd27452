"""The relative projected gradient, and the accuracy that it needs of each entry."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchlr.models.model import Model

_HELD_SHARE = 0.1


def gradient_weights(model: Model, control: Tensor, own: Tensor) -> Callable[[Tensor], Tensor]:
    """From a few gradients of the cost, the weights of their errors. `own` is the gradient of the
    control's cost. Of an entry that a bound holds in all of them, little more than the sign
    matters, and it may be far larger than the free ones."""

    def weights(gradients: Tensor) -> Tensor:
        found, held = model._lumped.rsqrt(), ~model._free(control, gradients + own).any(0)
        sizes = gradients.norm(dim=0) * found
        if not (held.any() and sizes[~held].any()):
            return found
        allowed = _HELD_SHARE * sizes[~held].norm() / math.sqrt(int(held.sum()))
        return torch.where(held, found * (allowed / sizes.clamp(min=allowed)), found)

    return weights


def relative_norms(model: Model, free: Tensor, squares: Tensor, *vectors: Tensor) -> list[float]:
    """Of the free entries, in the lumped mass, relative to gradients of these mean `squares`."""
    weights = free / model._lumped
    size = float(squares @ weights) or 1.0
    return [math.sqrt(float(v**2 @ weights) / size) for v in vectors]


def is_met(tol: float, optimality: float, error: float) -> bool:
    """Whether the optimality is within `tol`, with two of its standard errors to spare."""
    return math.hypot(optimality, 2 * error) <= tol
