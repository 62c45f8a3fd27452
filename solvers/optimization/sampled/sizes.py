"""The size of each control, in its own units."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchlr import ModelError
from torchlr.solvers.optimization.sampled.objective import Objective
from torchlr.toolkit import Samples

# If a control's effect on the loss is below this fraction of the largest, its starting value says
# nothing about its size.
NEGLIGIBLE = 1e-6
# Up to this many controls of unknown size are probed one by one. More are taken to be a field.
_SEPARATE = 16
# The search for a probe's length scales it by _FACTOR in each of at most _ROUNDS rounds.
_FACTOR, _ROUNDS = 1e3, 5
# The relative change of the gradient that a probe should see: above noise, and still linear.
_LEAST_CHANGE, _MOST_CHANGE = 1e-6, 0.3


def first_sizes(
    objective: Objective, control: Tensor, samples: Samples, terms: Tensor, deviation: float
) -> Tensor:
    """The size of each control: its absolute value at the start or, where that is negligible, the
    distance over which the gradient changes by its own size.

    `terms` are the mean absolute gradients of the cost at the `samples`. `deviation` is its own.
    """
    model = objective.model
    effects, room = terms * control.abs(), model.upper - model.lower
    unknown = (control == 0) | (terms > 0) & (effects < NEGLIGIBLE * (effects.max() + deviation))
    guess = room.where(room.isfinite() & (room > 0), 1.0)
    sizes = control.abs().where(~unknown, guess)
    if not (probed := unknown & (terms > 0) & (room > 0)).any():
        return sizes
    groups = probed.diag()[probed] if int(probed.sum()) <= _SEPARATE else probed[None]
    centre = samples.centre(samples.weights)[None]

    def gradient(control: Tensor) -> Tensor:
        return objective.run(partial(model.with_gradients, control), centre)[0, 1:]

    inward = torch.where(model.upper - control >= control - model.lower, 1.0, -1.0)
    for group in groups:
        direction = group * inward * guess
        most = float((room / guess)[group].min())
        length = _length(gradient, control, direction, terms, most)
        if length is None and most > 1:  # The loss is linear.
            length = deviation / float(terms @ direction.abs())
        sizes[group] = (length or 1.0) * guess[group]
    return sizes


def _length(
    gradient: Callable[[Tensor], Tensor],
    control: Tensor,
    direction: Tensor,
    terms: Tensor,
    most: float,
) -> float | None:
    """The distance over which the gradient changes by its own size, in units of `direction` and at
    most `most`. None if the gradient is constant, or jumps."""
    probe, factor, base = 1 / _FACTOR, 1.0, None
    for _ in range(_ROUNDS):
        try:
            base = gradient(control) if base is None else base
            moved = gradient(control + probe * direction)
            change = float((moved - base).abs() @ direction.abs() / (terms @ direction.abs()))
        except ModelError:
            change = torch.inf
        if _LEAST_CHANGE <= change <= _MOST_CHANGE:
            return min(probe / change, most)
        wanted = _FACTOR if change < _LEAST_CHANGE else 1 / _FACTOR
        if factor * wanted == 1:  # A kink lies between the last two probes.
            return min(probe * wanted**0.5, most)
        probe, factor = probe * wanted, wanted
        if probe > most / 2:
            break
    return None
