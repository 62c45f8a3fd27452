"""Steps of a control between its bounds."""

import torch
from torch import Tensor

from torchlr import Model


def moved(model: Model, control: Tensor, step: Tensor) -> Tensor:
    """Return control + step, with entries within rounding error of a bound set to that bound."""
    found, slack = control + step, 1e-12 * (control.abs() + step.abs())
    capped = torch.where(found >= model.upper - slack, model.upper, found)
    return torch.where(found <= model.lower + slack, model.lower, capped)
