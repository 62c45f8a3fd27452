"""The nonlinear term of a semilinear equation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.models.array_function import ArrayFunction
from torchlr.models.differences import finite_slopes

_STEP = 6e-6  # The relative step of central differences: the cube root of the machine epsilon.


class Nonlinearity:
    """A function of states, with the unknowns last, that works entry by entry.

    It may be written for torch or for numpy. Where autograd has no finite derivative of it, that is
    a difference.
    """

    def __init__(self, function: Callable[[Any], Any], size: int) -> None:
        if not callable(function):
            raise TypeError(f"nonlinearity must be a function, got {type(function).__name__}")
        states = torch.linspace(0.25, 0.75, 2 * size, dtype=torch.float64, device="cpu")
        states = states.reshape(2, size)
        self._function = ArrayFunction("the result of nonlinearity", function, states)
        try:
            values = self(states)
        except Exception as error:
            raise ValueError(
                f"nonlinearity raised {error!r} for states of shape (2, {size}): it gets a row for "
                "each state, with the unknowns last"
            ) from error
        if values.shape != states.shape:
            raise ValueError(
                f"nonlinearity returned shape {tuple(values.shape)} for states of shape (2, {size})"
            )
        moved = states.clone()
        moved[:, ::2] /= 2
        if not torch.allclose(self(moved)[:, 1::2], values[:, 1::2], atol=0, equal_nan=True):
            raise ValueError("nonlinearity must work entry by entry, and it mixes the unknowns")

    def __call__(self, states: Tensor) -> Tensor:
        return self._function(states).to(states)

    def linearized(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Its values, and its derivative at each entry."""
        values, vjp = self._function.differentiated(states)
        slopes = None if vjp is None else vjp(torch.ones_like(values))
        values = values.to(states)
        if slopes is None:
            return values, self._differences(states, values)
        if not (finite := slopes.isfinite()).all():  # As for a root at zero.
            slopes = slopes.where(finite, self._differences(states, values))
        return values, slopes

    def _differences(self, states: Tensor, values: Tensor) -> Tensor:
        sizes = states.abs()
        steps = _STEP * (sizes + sizes.mean(-1, keepdim=True))
        steps = steps.where(steps > 0, _STEP)
        with np.errstate(invalid="ignore"):
            above, below = self(states + steps), self(states - steps)
        return finite_slopes((above - values) / steps, (values - below) / steps)
