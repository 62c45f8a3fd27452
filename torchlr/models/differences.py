"""Gradients by central differences, with a step for each control that suits its units."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlr.models.calls import is_failed_run

Forward = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_EPSILON = torch.finfo(torch.float64).eps
# The first step, as a share of the control's size. It is optimal for a model whose scale is 1.
_FIRST_SHARE = _EPSILON ** (1 / 3)
_FACTOR = 30.0  # Each round of the search changes a step by this factor.
_ROUNDS = 8  # The most rounds. Each takes three runs for each control.
# A step is good if it errs by less than this share of the change that it measures.
_ACCURACY = 1e-8
_KEPT_ENTRIES = 2**24
# The runs for several controls are one request, up to so many numbers. Workers need large requests,
# and without them small ones stay in the processor's cache.
_REQUEST_ENTRIES, _ENTRIES_FOR_WORKERS = 2**15, 2**20
_NOISE = 100 * _EPSILON  # The relative rounding error that is assumed of a model's results.


def vjp(
    forward: Forward,
    clamp: Callable[[Tensor], Tensor],
    steps: Tensor,
    controls: Tensor,
    points: Tensor,
    results: tuple[Tensor, Tensor],
    parallel: bool,
) -> Callable[[Tensor, Tensor], Tensor]:
    """Return the function that maps weights of costs and states to their weighted gradient.

    No run leaves the bounds. Where one side has no result, the difference is from the other to the
    `results`. Further calls take no more runs if the differences fit in memory.
    """
    kept: dict[int, Tensor] = {}
    middle = torch.column_stack(results)
    entries = 2 * (controls.numel() + points.numel() + middle.numel())
    size = max(1, (_ENTRIES_FOR_WORKERS if parallel else _REQUEST_ENTRIES) // entries)

    def slopes(first: int) -> Tensor:
        """Those along `size` controls, each N × (1 + q)."""
        which = torch.arange(first, min(first + size, len(steps)), device="cpu")
        moves = steps * (torch.arange(len(steps), device="cpu") == which[:, None, None])
        ends = clamp(torch.stack([controls + moves, controls - moves]))
        values = forward(ends.flatten(0, 2), points.repeat(2 * len(which), 1))
        top, bottom = torch.column_stack(values).unflatten(0, ends.shape[:3])
        above, below = ends[:, torch.arange(len(which), device="cpu"), :, which, None].unbind(1)
        found: Tensor = (top - bottom) / (above - below).clamp(min=1e-300)
        if not found.sum().isfinite():
            here = controls.T[which, :, None]
            sides = (top - middle) / (above - here), (middle - bottom) / (here - below)
            found = found.where(found.isfinite(), finite_slopes(*sides))
        if middle.numel() * len(steps) <= _KEPT_ENTRIES:
            kept[first] = found
        return found

    def gradients(of_costs: Tensor, of_states: Tensor) -> Tensor:
        weights, firsts = torch.column_stack([of_costs, of_states]), range(0, len(steps), size)
        sums = [((kept[k] if k in kept else slopes(k)) * weights).sum(2) for k in firsts]
        return torch.cat(sums).T.contiguous()

    return gradients


def finite_slopes(ahead: Tensor, behind: Tensor) -> Tensor:
    """The mean of the differences on two sides, or the one that exists at the edge of a domain."""
    both = (ahead + behind) / 2
    return both.where(both.isfinite(), ahead.where(ahead.isfinite(), behind))


def secants(
    function: Callable[[Tensor], Tensor], control: Tensor, above: Tensor, below: Tensor, k: int
) -> Tensor:
    """The slopes of a function along entry k of its last axis, between these values of it.

    A side is left out if it has no width, as at a bound, or if the function is not finite there.
    """
    ends = [control.clone(), control.clone()]
    ends[0][..., k], ends[1][..., k] = above[..., k], below[..., k]
    top, bottom = map(function, ends)
    found = (top - bottom) / (above - below)[..., k, None].clamp(min=1e-300)
    if found.isfinite().all():
        return found
    middle = function(control)
    ahead = (top - middle) / (above - control)[..., k, None]
    return found.where(
        found.isfinite(), finite_slopes(ahead, (middle - bottom) / (control - below)[..., k, None])
    )


def roomier_side(control: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """For each entry, the distance to its farther bound, and the sign of a move towards that."""
    room = torch.maximum(upper - control, control - lower)
    return room, torch.where(upper - control == room, 1.0, -1.0)


def calibrated(
    forward: Forward, control: Tensor, lower: Tensor, upper: Tensor, point: Tensor
) -> Tensor:
    """For each control, the step of the least error that a short search finds.

    Three steps along a control show the error of a central difference: their third difference is
    its truncation error, and rounding adds to that. The step grows while rounding dominates, as it
    does after a large constant in the cost, and shrinks otherwise, for as long as that helps.
    """
    room, signs = roomier_side(control, lower, upper)
    steps = (_FIRST_SHARE * control.abs().where(control != 0, room.clamp(max=1))).minimum(room / 4)
    base = torch.column_stack(forward(control[None], point))[0]
    best: Tensor = steps.clone()
    least, factors = torch.full_like(steps, torch.inf), torch.ones_like(steps)
    searching = steps > 0
    for _ in range(_ROUNDS):
        if not len(which := searching.nonzero()[:, 0]):
            break
        moves = (signs * steps).diag()[which]
        errors, truncated = _errors(forward, control, moves, point, base)
        better = (errors < least[which]) | least[which].isinf() | (errors >= 1) & ~truncated
        improved = which[errors < least[which]]
        best[improved], least[which] = steps[improved], least[which].minimum(errors)
        wanted = torch.where(truncated, 1 / _FACTOR, _FACTOR).double()
        turned = (factors[which] != 1) & (factors[which] != wanted)
        # A step without any effect, as at a control of 1e-20, may be too short by many orders.
        leaps = (_FIRST_SHARE * room.clamp(max=1) / steps).sqrt()[which].maximum(wanted)
        factors[which] = wanted
        steps[which] *= leaps.where((errors >= 1) & ~truncated, wanted)
        inside = steps[which] <= room[which] / 4
        searching[which] = better & ~turned & (errors > _ACCURACY) & inside
    return best


def results(forward: Forward, controls: Tensor, point: Tensor) -> Tensor:
    """The cost and the state for each control at one point. If the model raises, as it may outside
    its domain, they are a column of NaN."""
    try:
        return torch.column_stack(forward(controls, point.repeat(len(controls), 1)))
    except Exception as error:
        if not is_failed_run(error):
            raise
        return controls.new_full((len(controls), 1), torch.nan)


def _errors(
    forward: Forward, control: Tensor, moves: Tensor, point: Tensor, base: Tensor
) -> tuple[Tensor, Tensor]:
    """The relative error of a difference along each move, and whether truncation dominates it."""
    line = torch.cat([control + k * moves for k in (1, 2, 3)])
    values = results(forward, line, point)
    changes = (values - base).unflatten(0, (3, -1))
    third = (changes[2] - 3 * changes[1] + 3 * changes[0]).abs()
    rise, noise = changes.abs().amax(0), _NOISE * base.abs()
    # Errors are relative to each output's own change. Outputs that do not change are ignored, and
    # if none changes the error is 1.
    moved = rise > 0
    truncation, rounding = ((part / rise).where(moved, 0.0).amax(1) for part in (third, noise))
    failed = ~changes.isfinite().all(2).all(0)
    errors = (truncation + rounding).where(moved.any(1), 1.0).clamp(max=1)
    return errors.where(~failed, torch.inf), failed | (truncation > rounding)
