"""The nonlinear term of a semilinear equation."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchlr.linalg.arrays import as_numbers, to_numpy

_STEP = 6e-6  # The relative step of central differences: the cube root of the machine epsilon.


class Nonlinearity:
    """A function of states, with the unknowns last, that works entry by entry.

    One that cannot take torch arrays, as when its factors are numpy's, gets numpy arrays, and its
    derivative is a difference.
    """

    def __init__(self, function: Callable[[Any], Any], size: int) -> None:
        if not callable(function):
            raise TypeError(f"nonlinearity must be a function, got {type(function).__name__}")
        self._function, self._in_torch = function, True
        states = torch.linspace(0.25, 0.75, 2 * size, dtype=torch.float64, device="cpu")
        states = states.reshape(2, size)
        try:
            self.linearized(states)
        except Exception:
            self._in_torch = False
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
        given = states if self._in_torch else to_numpy(states)
        return as_numbers("the result of nonlinearity", self._function(given)).to(states)

    def linearized(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Its values, and its derivative at each entry."""
        if not self._in_torch:
            sizes = states.abs()
            steps = _STEP * (sizes + sizes.mean(-1, keepdim=True))
            steps = steps.where(steps > 0, _STEP)
            values, above, below = self(states), self(states + steps), self(states - steps)
            # At the edge of its domain, only one side has a value.
            slopes = (above - below) / (2 * steps)
            return values, slopes.where(slopes.isfinite(), (above - values) / steps)
        with torch.enable_grad():
            values = self._function(states := states.detach().requires_grad_())
            slopes = torch.autograd.grad(values, states, torch.ones_like(values))[0]
            return values.detach(), slopes
