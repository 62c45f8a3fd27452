"""One cross for several outputs of different sizes, such as a cost and its gradient."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import Indices, to_numpy
from torchlr.linalg.factors import Diagonal
from torchlr.linalg.truncation import Truncation
from torchlr.models.evaluator import Evaluator
from torchlr.parameters.grid import ParameterGrid
from torchlr.registry import FORMATS
from torchlr.solvers.cross.check import guides
from torchlr.solvers.cross.measure import Measure
from torchlr.solvers.cross.solver import Cross
from torchlr.solvers.cross.sources import ModelSource
from torchlr.solving.sampling import SobolPoints, grid_points
from torchlr.solving.solution import Solution
from torchlr.statements.fields import as_tensor
from torchlr.tensors.interface import LowRankTensor

_PROBES = 8
# A cost that hardly varies is taken to vary by this share, so that its noise is not chased.
_LEAST_VARIATION = 1e-4


class Group(NamedTuple):
    """Consecutive outputs, whose errors count relative to their own size or, if `centred`, to their
    variation. `weights` maps a few values to the weight of each output."""

    size: int
    weights: Callable[[Tensor], Tensor] = lambda values: torch.ones_like(values[0])
    centred: bool = False


COST = Group(1, centred=True)


class Mapped(ModelSource):
    """A function of a model's values, row by row."""

    def __init__(self, evaluator: Evaluator, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__(evaluator)
        self._function = function

    def at(self, indices: Indices) -> Tensor:
        return self._function(super().at(indices))


def measure_of(grid: ParameterGrid) -> Measure:
    return Measure([to_numpy(w) for w in grid.weights])


def on_grid(
    function: Callable[[Tensor], Tensor],
    grid: ParameterGrid,
    executor: Executor | None,
    budget: int = 10**6,
) -> Evaluator:
    nodes = [to_numpy(n) for n in grid.nodes]
    return Evaluator(
        "the model", function, grid.shape, nodes=nodes, executor=executor, max_evaluations=budget
    )


def cross_outputs(
    runs: Evaluator,
    groups: Sequence[Group],
    grid: ParameterGrid,
    cross: Cross,
    previous: LowRankTensor | None,
    guided: int = 0,
) -> Solution:
    """Each group gets the same weight. The cross starts from the `previous` result, with `guided`
    pivots at its peaks and as many at its finest detail, where rare events show."""
    measure = measure_of(grid)
    uniforms = SobolPoints(len(grid.shape), cross.seed, 4).draw(_PROBES)
    probes = runs(grid_points(measure.weights, uniforms)).split([g.size for g in groups], 1)
    parts = list(zip(groups, probes, strict=True))
    shifts = torch.cat([part.mean(0) * group.centred for group, part in parts])
    scales = torch.cat([_scales(group, part) for group, part in parts])
    offset = as_tensor(shifts, (len(shifts), *grid.shape), "tt")
    source = Mapped(runs, lambda values: (values - shifts) * scales)
    source.smooth = not guided
    pivots = None
    if previous is not None:
        means = torch.cat([torch.full((g.size,), g.centred) for g in groups]) * grid.mean(previous)
        previous = (previous - as_tensor(means, offset.shape, "tt"))._map({0: Diagonal(scales)})
        previous = rounded(previous, grid, Truncation(cross.rtol / 10))
        if guided:
            uniforms = SobolPoints(len(grid.shape), cross.seed, 8).draw(guided)
            draws = [law.draw(uniforms) for law in guides(previous, source, measure)]
            pivots = np.vstack([uniforms[:0].astype(np.int64), *draws])
    found = cross.run(source, measure, "tt", pivots, previous)
    x = found.x._map({0: Diagonal(1 / scales)})
    return replace(found, x=x + offset if shifts.any() else x)


def rows_of(x: LowRankTensor, start: int, end: int | None = None) -> LowRankTensor:
    return x._map_mode(0, lambda rows: rows[start:end])


def first_output(x: LowRankTensor) -> LowRankTensor:
    return rows_of(x, 0, 1)._squeeze([0])


def exported(train: LowRankTensor, format: str, like: Tensor) -> LowRankTensor:
    """In the format, type and device that the caller asked for."""
    cls: type[LowRankTensor] = FORMATS.get(format)
    return cls._from_train(train).to(like)


def rounded(x: LowRankTensor, grid: ParameterGrid, truncation: Truncation) -> LowRankTensor:
    """In the root mean square under the grid's weights."""
    weights = dict(enumerate(measure_of(grid).weights, start=x.ndim - len(grid.shape)))
    return x.round(
        rtol=truncation.rtol, max_rank=truncation.max_rank, weights=weights, seed=truncation.seed
    )


def _scales(group: Group, values: Tensor) -> Tensor:
    weights = group.weights(values)
    size = float((values * weights).norm())
    if group.centred:
        size = max(float(((values - values.mean(0)) * weights).norm()), _LEAST_VARIATION * size)
    return weights / (size or 1.0)
