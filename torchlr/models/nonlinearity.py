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

    Args:
        steps: a row holds the states of so many steps, which count fastest. The function gets each
            as a row of its own.
    """

    def __init__(self, function: Callable[[Any], Any], size: int, steps: int = 1) -> None:
        if not callable(function):
            raise TypeError(f"nonlinearity must be a function, got {type(function).__name__}")
        states = torch.linspace(0.25, 0.75, 2 * size, dtype=torch.float64, device="cpu")
        states = states.reshape(2, size)
        self._function = ArrayFunction("the result of nonlinearity", function, states)
        try:
            values = self._values(states)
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
        if not torch.allclose(
            self._values(moved)[:, 1::2], values[:, 1::2], atol=0, equal_nan=True
        ):
            raise ValueError("nonlinearity must work entry by entry, and it mixes the unknowns")
        self._steps = steps

    def __call__(self, states: Tensor) -> Tensor:
        return self._joined(self._values(self._by_step(states)))

    def linearized(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Its values, and its derivative at each entry."""
        values, slopes = self._linearized(self._by_step(states))
        return self._joined(values), self._joined(slopes)

    def _by_step(self, rows: Tensor) -> Tensor:
        return rows if self._steps == 1 else rows.unflatten(1, (-1, self._steps)).mT.flatten(0, 1)

    def _joined(self, rows: Tensor) -> Tensor:
        return rows if self._steps == 1 else rows.unflatten(0, (-1, self._steps)).mT.flatten(1)

    def _values(self, states: Tensor) -> Tensor:
        with np.errstate(over="ignore"):  # A step that goes too far is shortened.
            return self._function(states).to(states)

    def _linearized(self, states: Tensor) -> tuple[Tensor, Tensor]:
        with np.errstate(over="ignore"):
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
            above, below = self._values(states + steps), self._values(states - steps)
        return finite_slopes((above - values) / steps, (values - below) / steps)
