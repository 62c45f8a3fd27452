"""The length of a step, and the measure of how far a control is from being optimal."""

import math
from collections.abc import Callable
from typing import TypeVar

from torch import Tensor

from torchlr.drivers.verdict import Stop
from torchlr.errors import ModelError
from torchlr.models.model import Model
from torchlr.sampling.estimates import Estimate

Trial = TypeVar("Trial")

# The most trial steps, each of which may cost a cross. Fewer would give up on a step that is only
# badly scaled.
_TRIALS = 30
# The most bisections to meet the curvature condition. More would land closer behind a kink, but
# take more runs.
_BISECTIONS = 6
_FLATTENING = 0.9  # The usual constant of Wolfe's curvature condition for quasi-Newton methods.
_ROUNDING = 1e-14  # The relative rounding error of an objective.


def line_search(
    evaluate: Callable[[float], tuple[Trial, Estimate]],
    start: Estimate,
    slope: float,
    *,
    length: float = 1.0,
    decrease: float = 1e-4,
    slope_at: Callable[[Trial], float] | None = None,
) -> Trial:
    """Armijo's rule: shorten a step until the objective falls by `decrease` times what its slope
    promises. It may fall short of that by three standard errors.

    Each of up to 30 trials is 2 to 10 times shorter than the last. A step on which the model fails
    is shortened too. The search raises `Stop` once the errors would hide any gain, and the
    `ModelError` if the model fails on every step.

    Args:
        evaluate: maps a length to a pair: anything that describes the trial, and the `Estimate` of
            the objective there.
        start, slope: the `Estimate` of the objective at length 0, and its derivative by the length.
        length: that of the first trial.
        decrease: the share of the promised decrease that a step has to reach.
        slope_at: gives that derivative for a trial. A step that had to be shortened is then made
            long enough for the slope to have risen (Wolfe's rule), so that it shows any kink.

    Returns:
        The accepted trial. Without `slope_at`, it is the last that was evaluated.

    >>> Estimate = lr.toolkit.Estimate
    >>> t = lr.toolkit.line_search(lambda t: (t, Estimate((1 - 4 * t) ** 2)), Estimate(1.0), -8.0)
    >>> round(t, 6)
    0.25
    """
    before, slope = float(start.value), float(slope)
    low, high, accepted, failures = 0.0, math.inf, [], []
    for _ in range(_TRIALS):
        try:
            trial, after = evaluate(length)
            change, errors = float(after.value) - before, float(start.error + after.error)
        except ModelError as failure:
            change, errors = math.nan, 0.0
            failures.append(failure)
        noise = 3 * errors + _ROUNDING * abs(before)
        if change <= decrease * length * slope + noise:
            if slope_at is None or high == math.inf or slope_at(trial) >= _FLATTENING * slope:
                return trial
            low = length
            accepted.append(trial)
        else:
            high = length
        if accepted:
            if high - low < low / 2**_BISECTIONS or len(accepted) > _BISECTIONS:
                break
            length = (low + high) / 2
        elif math.isnan(change):
            length /= 4
        else:
            # Go to the minimum of the parabola that fits the start, its slope and this trial.
            length *= min(0.5, max(0.1, -slope * length / (change - slope * length or 1.0) / 2))
            if -slope * length <= noise:
                break
    if accepted:
        return accepted[-1]
    if len(failures) == _TRIALS:
        raise failures[0]
    raise Stop(
        "as its line search found no lower objective",
        "check the model's derivatives, or loosen tol",
    )


def optimality(model: Model, control: Tensor, gradient: Estimate, terms: Tensor) -> Estimate:
    """Measure a projected gradient in a way that depends on no units.

    The measure is the root mean square, over the entries that no bound holds, of each entry of the
    gradient relative to its `terms`. It errs on the safe side: if the terms of an entry vanish
    together, as where all samples share a minimiser, it stays large until they are zero.

    Args:
        model, control: the `Model` with its bounds, and the present control.
        gradient: the `Estimate` of the objective's gradient at `control`.
        terms: the gradients at some samples, as the rows of a matrix.

    Returns:
        The `Estimate` of the measure.
    """
    free, sizes = model.free(control, gradient.value), terms.square().mean(0).sqrt()
    scales = (free / sizes).nan_to_num(nan=0.0, posinf=0.0) / math.sqrt(int(free.sum()) or 1)
    return Estimate(*(float((part * scales).norm()) for part in gradient))
