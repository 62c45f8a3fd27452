"""The length of a step, and the measure of how far a control is from being optimal."""

import math
from collections.abc import Callable
from typing import TypeVar

from torch import Tensor

from torchlr.drivers.verdict import Stop
from torchlr.models.model import Model
from torchlr.toolkit.sampling import Estimate

Trial = TypeVar("Trial")

# Each halving may cost a cross. Fewer would give up on a step that is only badly scaled.
_HALVINGS = 20
_ROUNDING = 1e-12  # Of an objective, relative.


def line_search(
    evaluate: Callable[[float], tuple[Trial, Estimate]],
    start: Estimate,
    slope: float,
    *,
    length: float = 1.0,
    decrease: float = 1e-4,
) -> Trial:
    """Armijo's rule: halve `length` until the objective falls by `decrease` times what its slope
    promises, with three standard errors to spare. A search that fails raises `Stop`.

    Args:
        evaluate: maps a length to anything that describes the trial, and the objective there.
        start, slope: the objective at length 0, and its derivative by the length.

    Returns:
        What `evaluate` gave for the accepted length, which is the last that it was called with.

    >>> Estimate = lr.toolkit.Estimate
    >>> lr.toolkit.line_search(lambda t: (t, Estimate((1 - 3 * t) ** 2)), Estimate(1.0), -6.0)
    0.5
    """
    before = float(start.value)
    for _ in range(_HALVINGS):
        trial, after = evaluate(length)
        noise = 3 * float(start.error + after.error) + _ROUNDING * abs(before)
        if float(after.value) - before <= decrease * length * float(slope) + noise:
            return trial
        length /= 2
    raise Stop(
        "as its line search found no lower objective",
        "check the model's derivatives, or loosen tol",
    )


def optimality(model: Model, control: Tensor, gradient: Estimate, squares: Tensor) -> Estimate:
    """The relative projected gradient, with its standard error.

    It is the norm of the entries that no bound holds, in the inner product of the lumped mass,
    relative to the same norm of the roots of `squares`.

    Args:
        gradient: of the objective, at `control`.
        squares: for each entry, the mean square over the parameters of the terms of that gradient.
    """
    weights = model.free(control, gradient.value) / model.lumped_mass
    size = float(squares @ weights) or 1.0
    return Estimate(*(math.sqrt(float((part**2 * weights).sum()) / size) for part in gradient))
