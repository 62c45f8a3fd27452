"""Noise or ripple in a model's results, and finite differences that are wide enough for it.

A narrow difference sees only the noise, or the slope of a ripple. That shows along a line of a few
points: the narrow differences there do not predict the changes from one point to the next, although
those changes are regular. For a smooth model, however curved, they predict them better than a
parabola does. The scatter about a polynomial along the line then measures the noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlr.linalg.streams import Stream
from torchlr.models.differences import Forward, results, roomier_side

_REACH = 10.0  # The longest line moves each control by up to this many times its size.
_SPANS = (1.0, 1 / 30, 1 / 900)  # The lines' lengths. The short ones see a noise that is small.
_POINTS = 6
_MATERIAL = 1e-3  # Differences whose relative error is below this need no mending.
_TREND = 30.0  # The results must change by this many times the noise, or they have no trend.
# A width is taken if its third difference is within the first of these multiples of the noise, and
# its second within the other. Noise alone gives a third difference of √20. The second is the error
# of a difference at a bound.
_THIRD, _SECOND = 10.0, 100.0


class Noise(NamedTuple):
    """The `size` of the noise in the cost, and the `steps` of differences that suit the model."""

    size: float
    steps: Tensor


def measured(
    forward: Forward, control: Tensor, lower: Tensor, upper: Tensor, point: Tensor, steps: Tensor
) -> Noise | None:
    """The noise at one point of the parameters, if it spoils differences of these `steps`."""
    reach = _reach(forward, control, lower, upper, point)
    if not reach.any():
        return None
    # Unequal shares keep the effects of two controls from cancelling.
    line = reach * torch.linspace(1, 0.6, len(reach), device="cpu").to(reach)
    narrow = min(float((steps / line.abs())[line != 0].min()), min(_SPANS) / _POINTS / 2)
    noise = rises = control.new_zeros(1)
    for span in _SPANS:  # The shortest line that shows a noise has the least of the trend in it.
        spoilt, rise = _contradictions(forward, control, span * line, narrow * line, point)
        rises = rises.maximum(rise.nan_to_num(0))
        if spoilt.any():
            noise = _scatter(forward, control, span * line, point).where(spoilt, noise)
    rough = (noise > 0) & (_TREND * noise < rises)
    if not rough.any():
        return None
    widths = _widths(forward, control, reach / 4, point, noise.where(rough, torch.inf))
    return Noise(float(noise[0]) if rough[0] else 0.0, widths.abs().where(reach != 0, 1.0))


def _reach(
    forward: Forward, control: Tensor, lower: Tensor, upper: Tensor, point: Tensor
) -> Tensor:
    """How far to move each control. A small value tells its size only if a move by that size has
    an effect on some result. If not, it counts as zero does, whose size is 1."""
    room, signs = roomier_side(control, lower, upper)
    own, unit = (signs * room.minimum(_REACH * control.abs().clamp(min=size)) for size in (0, 1))
    if not (small := (own != unit) & (control != 0)).any():
        return unit
    moves = torch.cat([0 * own[None], 1e-6 * own[None], own.diag()[small]])
    base, jittered, *moved = results(forward, control + moves, point)
    least = (_MATERIAL * base.abs()).maximum(_TREND * (jittered - base).abs())
    small[small.clone()] = ~((torch.stack(moved) - base).abs() <= least).all(1)
    return own.where(small, unit)


def _contradictions(
    forward: Forward, control: Tensor, line: Tensor, narrow: Tensor, point: Tensor
) -> tuple[Tensor, Tensor]:
    """For each result: whether the `narrow` differences contradict its values along the line, and
    the range of those values."""
    places = (torch.arange(_POINTS, device="cpu").to(line) + 0.5) / _POINTS
    centres = control + places[:, None] * line
    controls = torch.cat([centres + share * narrow for share in (-1, 0, 1)])
    below, values, above = results(forward, controls, point).chunk(3)
    slopes = (above - below) / 2 * (line.norm() / _POINTS / narrow.norm())
    changes = values.diff(dim=0)
    misses, thirds, typical = (
        rows.abs().median(0).values
        for rows in ((slopes[1:] + slopes[:-1]) / 2 - changes, values.diff(n=3, dim=0), changes)
    )
    return misses > thirds.maximum(_MATERIAL * typical), values.amax(0) - values.amin(0)


def _scatter(forward: Forward, control: Tensor, line: Tensor, point: Tensor) -> Tensor:
    """The deviation of each result from a polynomial along the line. The points are irregular, so
    that no ripple can be in step with them."""
    places = torch.from_numpy(Stream("noise").generator().random(4 * _POINTS))
    values = results(forward, control + places[:, None] * line, point)
    basis = torch.linalg.qr(torch.vander(2 * places - 1, _POINTS)).Q
    values = values - values[0]
    scatter: Tensor = (values - basis @ (basis.T @ values)).norm(dim=0) / (3 * _POINTS) ** 0.5
    return scatter.nan_to_num(0)


def _widths(
    forward: Forward, control: Tensor, widest: Tensor, point: Tensor, noise: Tensor
) -> Tensor:
    """Halve each control's width until the model's curvature over it is near the `noise`."""
    widths, open_ = widest.clone(), widest != 0
    base = results(forward, control[None], point)
    for _ in range(40):
        if not open_.any():
            break
        moves = widths.diag()[open_]
        values = results(forward, torch.cat([control + k * moves for k in (1, 2, 3)]), point)
        values = torch.stack(torch.broadcast_tensors(base, *values.chunk(3)))
        second, third = (values.diff(n=n, dim=0)[0].abs() for n in (2, 3))
        open_[open_.clone()] = ~((second <= _SECOND * noise) & (third <= _THIRD * noise)).all(1)
        widths[open_] /= 2
    return widths
