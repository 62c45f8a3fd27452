"""A design between the nodes of its grid, and finer grids."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr import LowRankTensor, ParameterGrid, RandomDesign, SharedSparsity
from torchlr.solvers.optimization.projected_gradient.pointwise import Pointwise, Runs
from torchlr.solvers.optimization.projected_gradient.step import GradientStep
from torchlr.toolkit import Check, Estimate, Samples, corrected_mean, mode_products
from torchlr.toolkit.linalg import as_matrix

# With more nodes, the interpolating polynomials of an unbounded law overflow between the outer
# ones.
MOST_NODES = 65
_TENSOR_SAMPLES = 16384  # The samples of the cost's tensor, which the runs correct.


class UnderLaw(NamedTuple):
    """The risk of an interpolated design, and the root of the gain that is left at single points,
    relative to the objective's scale."""

    risk: Estimate
    optimality: Check


def under_law(
    grid: ParameterGrid,
    pointwise: Pointwise,
    design: LowRankTensor,
    step: GradientStep,
    gains_at: Callable[[Runs, Tensor], Tensor],
    count: int,
    seed: int,
) -> UnderLaw:
    """Run the design at `count` samples of the continuous law. `gains_at` gives the relative gains
    for runs and their points."""
    samples = Samples(grid, count, seed, "between the nodes", continuous=True)
    at = pointwise.run(samples.values(design), samples.points)
    gains = gains_at(at, samples.points).clamp(min=0).numpy()
    many = Samples(grid, _TENSOR_SAMPLES, seed, "cost between the nodes", continuous=True)
    costs = many.values(step.cost)
    value = step.measure.envelope(costs, many.weights).value
    known = corrected_mean(0.0, value(costs), many)
    risk = corrected_mean(known, value(at.costs) - value(samples.values(step.cost)), samples)
    return UnderLaw(risk, Check.of(gains, np.ones(count)))


def with_nodes(problem: RandomDesign, nodes: tuple[int, ...]) -> RandomDesign:
    found, model = copy.copy(problem), copy.copy(problem.model)
    model.grid = ParameterGrid(model.grid.distributions, nodes=nodes)
    found.model, sparsity = model, problem.sparsity
    found.sparsity = SharedSparsity(model.grid, areas=sparsity.areas, smoothing=sparsity.smoothing)
    return found


def regridded(design: LowRankTensor, old: ParameterGrid, new: ParameterGrid) -> LowRankTensor:
    """Move a design to the new grid by piecewise linear interpolation, which keeps its bounds."""
    matrices = (
        torch.from_numpy(
            np.column_stack([np.interp(fine, coarse, unit) for unit in np.eye(len(coarse))])
        )
        for coarse, fine in zip(old.independent.nodes, new.independent.nodes, strict=True)
    )
    return mode_products(
        design, {k: as_matrix("the interpolation", M) for k, M in enumerate(matrices, start=1)}
    )
