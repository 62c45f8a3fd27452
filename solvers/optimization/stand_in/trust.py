"""How the region follows the design, and how large it is.

A smaller region is easier to fit, until a move across it changes the runs no more than the
parameters do. Below that size the fit gains nothing, and the slopes drown in its errors.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlr.solvers.optimization.stand_in.assessment import Assessment
from torchlr.solvers.optimization.stand_in.region import Region
from torchlr.toolkit.linalg import Array

_SMALL = 16.0  # A region that should be so many times larger hides what the controls do.
_NO_EFFECT = 1e-6  # A control with less effect has a start that tells nothing of its size.
_LEAST_REACH = 0.25
_OVER_NOISE = 16.0  # A move across the region should have this many times the effect of a noise.
_TWINS_DOUBT = 10.0  # Two pairs of runs may show so many times less noise than there is.


def next_region(region: Region, found: Assessment, noises: Tensor) -> tuple[Region, float]:
    """The region after a step from its centre to the place that was assessed, and the share of it
    that the next step may use. A poor stand-in is best near the middle of its runs.

    Args:
        noises: the deviation of each term's noise. A move has to stand out from that too.
    """
    noise = min(_TWINS_DOUBT * float((found.prices * noises).norm()), found.scatter)
    answer = found.answer
    factors, axes = _wanted(found, max(1, _OVER_NOISE * noise / found.scale))
    gain, surprise, doubt = _gain(region, found)
    step = region.offsets(answer.place)
    reach = max(_LEAST_REACH, 1 / (1 + (4 * found.scatter / found.scale) ** 2))
    if step.abs().max() > 0.5 and surprise > gain:
        return _reshaped(region, axes * factors.clamp(0.5, 1) @ axes.T), reach
    if doubt < gain / 2:  # Far from the optimum, it is the gain that has to show.
        factors = factors.maximum((factors * gain / found.scale).clamp(max=1))
    change = axes * factors.where(factors > _SMALL, factors.clamp(0.5, 2)) @ axes.T
    if doubt < gain / 2 and step.any():
        # The next step may be as long as this one, or longer if the region held it back.
        growth = 1 if not answer.held_back else 4 if doubt < gain / 100 else 2
        direction, wanted = step / step.norm(), growth * step.abs().max()
        lack = (wanted - direction @ change @ direction).relu()
        change = change + lack * direction.outer(direction)
        reach = max(reach, min(1.0, float(wanted)))
    return _reshaped(replace(region, centre=answer.place), change), reach


def is_too_small(found: Assessment) -> bool:
    return bool(_wanted(found)[0].max() > _SMALL)


def _wanted(found: Assessment, surplus: float = 1.0) -> tuple[Tensor, Tensor]:
    """The factors by which the region should grow, and their directions among the offsets. Its
    effects may be `surplus` times the usual."""
    region, effects = found.region, found.effects
    sizes, room = region.axes.sizes(region.centre), region.axes.upper - region.axes.lower
    sizes = sizes.clamp(min=1).where(room.isinf() & (effects.diagonal() < _NO_EFFECT), sizes)
    # No control is to move further than its size, unless the steps have shown that it must.
    moves = (
        region.frame
        / sizes.maximum(region.radii * ~room.isfinite()).where(room > 0, region.radii)[:, None]
    )
    squares, axes = torch.linalg.eigh(effects / surplus + moves.T @ moves)
    return squares.clamp(min=1e-300).rsqrt(), axes


def _reshaped(region: Region, change: Tensor) -> Region:
    """Stretch a region. A control at a bound moves alone, so that the bound distorts no other."""
    (lower, upper), centre = (region.axes.lower, region.axes.upper), region.centre
    frame = region.frame / region.radii[:, None] @ change
    metric, inside = torch.linalg.inv(frame @ frame.T), (lower < centre) & (centre < upper)
    metric = metric.where(inside[:, None] & inside, metric.diagonal().diag())
    scales = metric.diagonal().sqrt()
    squares, axes = torch.linalg.eigh(metric / scales.outer(scales))
    frame = (region.radii / scales)[:, None] * (axes * squares.clamp(min=1e-8).rsqrt() @ axes.T)
    room = (upper - lower).where(upper > lower, 1.0)
    return replace(region, frame=frame * (room / frame.norm(dim=1)).clamp(max=1)[:, None])


def _gain(region: Region, found: Assessment) -> tuple[float, float, float]:
    """By how much the step was to lower the penalised objective, by how much the runs show that
    to be too hopeful, and how uncertain it is."""
    answer, working = found.answer, found.answer.working
    prices = np.maximum(2 * answer.multipliers, answer.scales[0] / answer.scales)

    def merit(values: Array, shifts: Tensor) -> float:
        values = values + np.pad(shifts[working].numpy(), (0, len(values) - len(working)))
        return float(values[0] + prices[1:] @ values[1:].clip(0))

    before, here = (
        answer.scouts.rows(x, region, working).values for x in (region.centre, answer.place)
    )
    biases, errors = found.fresh.biases, found.fresh.errors
    hoped = merit(here, 0 * errors)
    return (
        merit(before, 0 * errors) - hoped,
        merit(here, biases) - hoped,
        merit(here, errors) - hoped,
    )
