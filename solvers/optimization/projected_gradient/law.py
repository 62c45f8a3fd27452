"""A design between the nodes of its grid, and finer grids."""

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr import LowRankTensor, ParameterGrid, RandomDesign, SharedSparsity
from torchlr.solvers.optimization.projected_gradient.pointwise import Pointwise
from torchlr.solvers.optimization.projected_gradient.step import GradientStep
from torchlr.toolkit import Estimate, Samples, corrected_mean, mode_products
from torchlr.toolkit.linalg import as_matrix

# With more nodes, the interpolating polynomials of an unbounded law overflow between the outer
# ones.
MOST_NODES = 65


class UnderLaw(NamedTuple):
    risk: Estimate
    gain: float
    """The decrease still possible under the continuous law, plus twice its standard error."""


def under_law(
    pointwise: Pointwise,
    design: LowRankTensor,
    step: GradientStep,
    samples: Samples,
    sizes: Tensor,
    steps: int,
) -> UnderLaw:
    """The interpolated design at samples of the continuous law."""
    at = pointwise.run(samples.values(design), samples.points)
    gains = pointwise.gain(at, samples.points, step.envelope, step.shrinkage, sizes, steps)
    gain, error = corrected_mean(0.0, gains, samples)
    many = Samples(samples.grid, 32 * len(gains), 0, 6, continuous=True)
    costs = many.values(step.cost)
    value = step.measure.envelope(costs, many.weights).value
    known = corrected_mean(0.0, value(costs), many)
    risk = corrected_mean(known, value(at.costs) - value(samples.values(step.cost)), samples)
    return UnderLaw(risk, float(gain + 2 * error))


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
