"""A look across the bounds of the controls, for a valley that a local search cannot see.

The runs lie on lines through the design, at one point of the parameters. If the cost is convex in
the controls, none of them is a valley of its own, however much that point differs from the law.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.solvers.optimization.stand_in.assessment import Assessment
from torchlr.solvers.optimization.stand_in.question import output_of
from torchlr.solvers.optimization.stand_in.region import Axes
from torchlr.toolkit import RunRecord, Stream

_LINES, _RUNS = 2, 8  # With more controls than lines, each line moves several.
RUNS = _LINES * _RUNS
_SIGNIFICANT = 4.0  # A hill must be this many times as high as the stand-in's residuals.


class Valley(NamedTuple):
    """A place, and by how much its cost may lie above the design's. That is negative."""

    height: float
    place: Tensor


def promising(found: Assessment, record: RunRecord, tol: float, stream: Stream) -> list[Valley]:
    """Places beyond a hill at which the constraints hold, and whose valley may be deeper."""
    question, design = found.question, found.answer.place
    point = question.samples.centre(question.samples.weights)[None]
    least = _SIGNIFICANT * float(found.residuals.scatters[0]) + tol * found.scale
    lengths, controls = _lines(question.axes, question.axes.controls(design), stream)
    results = record(controls.flatten(0, 1), point.expand(lengths.numel(), -1), skip=True)
    here, valleys = question.fit.at(design[None], point), []
    for along, tried, values in zip(lengths, controls, results.split(_RUNS), strict=True):
        rows = values.isfinite().all(1)
        order = torch.cat([0 * along[:1], along[rows]]).argsort()
        tried = torch.cat([question.axes.controls(design)[None], tried[rows]])
        values = torch.cat([here, values[rows]])
        costs = values[:, 0] + torch.stack([u @ question.control_gradient(u) / 2 for u in tried])
        for k, height in _dips((costs - costs[0])[order].tolist(), int(order.argmin()), least):
            if _holds(found, tried[order[k]], values[[0, int(order[k])]]):
                valleys.append(Valley(height, question.axes.of(tried[order[k]])))
    return sorted(valleys, key=lambda valley: valley.height)


def _lines(axes: Axes, control: Tensor, stream: Stream) -> tuple[Tensor, Tensor]:
    """For each straight line, the lengths along it and the controls there."""
    random, place, lengths, controls = stream.generator(), axes.of(control), [], []
    ends = (place + side * 2 * axes.sizes(place) for side in (-1, 1))
    low, high = (axes.controls(end) for end in ends)
    groups = torch.from_numpy(random.permutation(len(control)) % _LINES)
    for line in range(min(len(control), _LINES)):
        # Each control heads for its farther bound, so that none cuts the line short on that side.
        ahead = high.where(high - control > control - low, low) - control
        direction, behind = ahead * (groups == line), (low + high - 2 * control - ahead) / ahead
        start = float(behind[direction != 0].max()) if direction.any() else 0.0
        # Irregular steps keep a periodic cost from hiding between them.
        shares = torch.from_numpy(np.arange(_RUNS) + random.uniform(0.2, 0.8, _RUNS)) / _RUNS
        lengths.append(start + (1 - start) * shares)
        controls.append(control + lengths[-1].outer(direction))
    return torch.stack(lengths), torch.stack(controls)


def _dips(costs: list[float], design: int, least: float) -> Iterator[tuple[int, float]]:
    """The local minima beyond a hill of that height, which may reach below the design's cost of 0.
    Between the runs, a valley may be deeper by about as much as its sides rise."""
    for k, cost in enumerate(costs):
        rises = [costs[j] - cost for j in (k - 1, k + 1) if 0 <= j < len(costs)]
        hill = max(costs[min(k, design) : max(k, design) + 1]) - max(cost, 0.0)
        if hill > least and min(rises) > 0 > (height := cost - min(rises) * (len(rises) - 1)):
            yield k, height


def _holds(found: Assessment, control: Tensor, values: Tensor) -> bool:
    """Whether the constraints hold there, if each term changes as the two rows of values do."""
    question = found.question
    if any(term.value + output_of(term, values).diff() > term.unit for term in question.terms[1:]):
        return False
    pairs = ((given, given.values(control)) for given in question.on_control)
    return all(((given.lower <= g) & (g <= given.upper)).all() for given, g in pairs)
