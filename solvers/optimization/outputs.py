"""One cross for several outputs of different sizes, such as a cost and its gradient."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr import CrossSolver, LowRankTensor, Model, ParameterGrid, Solution
from torchlr.toolkit import (
    Elementwise,
    ModelOnGrid,
    ProductMeasure,
    Samples,
    SobolPoints,
    Truncation,
    approximate,
    as_tensor,
    from_cores,
    mode_products,
    rounded,
    to_cores,
)
from torchlr.toolkit.linalg import Indices

_PILOT_RUNS = 8  # The runs that estimate the size of each group of outputs. A rough size is enough.
# The least variation assumed of a cost, relative to its size, so that the cross does not fit the
# noise of a nearly constant cost.
_LEAST_VARIATION = 1e-9
# The largest weighted norm of the gradient's entries at active bounds, relative to that of the free
# entries. A larger one spends rank on entries of which only the sign matters.
_ACTIVE_SHARE = 0.1


class Cross(NamedTuple):
    """A method, and the accuracy that is asked of it."""

    solver: CrossSolver
    truncation: Truncation

    def of_entries(
        self,
        f: Callable[..., Tensor],
        tensors: Sequence[LowRankTensor],
        weights: Mapping[int, Any] | None = None,
        x0: LowRankTensor | None = None,
    ) -> LowRankTensor:
        """An elementwise function of tensors, in the first one's format."""
        function = Elementwise(f, tensors, weights=weights)
        found: LowRankTensor = approximate(function, *self, like=tensors[0], x0=x0).x
        return found


class Group(NamedTuple):
    """Consecutive outputs, whose errors count relative to their own size or, if `centred`, to their
    variation. `weights` maps a few values to the weight of each output."""

    size: int
    weights: Callable[[Tensor], Tensor] = lambda values: torch.ones_like(values[0])
    centred: bool = False


COST = Group(1, centred=True)


def gradient_group(model: Model, control: Tensor, of_control_cost: Tensor, units: Tensor) -> Group:
    """The gradient of the cost, whose entries are comparable when multiplied by `units`. One that a
    bound holds at all pilot runs may be far larger than the free ones, and must not drown them."""

    def weights(gradients: Tensor) -> Tensor:
        active = ~model.free(control, gradients + of_control_cost).any(0)
        sizes = gradients.norm(dim=0) * units
        if not (active.any() and sizes[~active].any()):
            return units
        allowed = _ACTIVE_SHARE * sizes[~active].norm() / math.sqrt(int(active.sum()))
        return torch.where(active, units * (allowed / sizes.clamp(min=allowed)), units)

    return Group(len(control), weights)


def cross_outputs(
    runs: ModelOnGrid,
    groups: Sequence[Group],
    grid: ParameterGrid,
    cross: Cross,
    previous: LowRankTensor | None,
    rare: Indices | None = None,
) -> Solution:
    """Approximate all outputs by one cross, in which each group has the same weight.

    The cross starts from the `previous` result. Its pivots include points of `rare` events, and as
    many points at the peaks and at the finest detail of the previous result.
    """
    rare_pivots = 0 if rare is None else len(rare)
    measure, seed = ProductMeasure(grid.weights), cross.truncation.seed
    pilot = measure.quantiles(SobolPoints(len(grid.shape), seed, "pilot").draw(_PILOT_RUNS))
    parts = list(zip(groups, runs.at(pilot).split([g.size for g in groups], 1), strict=True))
    shifts = torch.cat([part.mean(0) * group.centred for group, part in parts])
    scales = torch.cat([_scales(group, part) for group, part in parts])
    offset = as_tensor(shifts, (len(shifts), *grid.shape))
    scaled = runs.mapped(
        lambda values: (values - shifts) * scales, measure=measure, smooth=not rare_pivots
    )
    pivots = rare if rare_pivots else None
    if previous is not None:
        means = torch.cat(
            [torch.full((g.size,), g.centred, device="cpu") for g in groups]
        ) * grid.mean(previous)
        previous = mode_products(previous - as_tensor(means, offset.shape), {0: scales})
        previous = rounded_on(grid, previous, Truncation(cross.truncation.rtol / 10))
        if pivots is not None:
            uniforms = SobolPoints(len(grid.shape), seed, "pivots").draw(rare_pivots)
            pivots = np.vstack(
                [
                    pivots[: rare_pivots // 2],
                    *(law.draw(uniforms) for law in measure.laws(previous)),
                ]
            )
    found = approximate(scaled, *cross, x0=previous, pivots=pivots)
    x = mode_products(found.x, {0: 1 / scales})
    return replace(found, x=x + offset if shifts.any() else x)


def first_output(x: LowRankTensor) -> LowRankTensor:
    found = x[0]
    assert isinstance(found, LowRankTensor)
    return found


def rows_of(x: LowRankTensor, start: int, end: int | None = None) -> LowRankTensor:
    first, *cores = to_cores(x)
    return from_cores([first[:, start:end], *cores])


def rounded_on(grid: ParameterGrid, x: LowRankTensor, truncation: Truncation) -> LowRankTensor:
    """Round x, with the error measured in the root mean square under the grid's weights."""
    weights = ProductMeasure(grid.weights).weights
    return rounded(x, truncation, dict(enumerate(weights, start=x.ndim - len(grid.shape))))


def relative_error(samples: Samples, guesses: Tensor, values: Tensor) -> float:
    """The relative root mean square error of `guesses`, which has one number for each sample."""
    squares = float(samples.weights @ (guesses - values) ** 2)
    return math.sqrt(squares / (float(samples.weights @ values**2) or 1.0))


def _scales(group: Group, values: Tensor) -> Tensor:
    weights = group.weights(values)
    size = float((values * weights).norm())
    if group.centred:
        size = max(float(((values - values.mean(0)) * weights).norm()), _LEAST_VARIATION * size)
    return weights / (size or 1.0)
