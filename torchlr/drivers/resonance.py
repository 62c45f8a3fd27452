"""Whether and where a matrix turns singular inside the range of its parameters."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array
from torchlr.linalg.factorization import determinant_sign
from torchlr.linalg.singularities import singular_between
from torchlr.linalg.streams import SobolPoints
from torchlr.operators.fibres import FibreSystems
from torchlr.parameters.discrete import Discrete
from torchlr.parameters.families import Family
from torchlr.parameters.grid import ParameterGrid
from torchlr.sampling.grids import ProductMeasure

_BISECTIONS = 12  # Each takes a factorisation, and together they give a point to three digits.
_EDGE = 1e-9

# The points of `is_resonant`. Each takes a factorisation, but only a result with a fault is tested.
_DETERMINANTS = 12
REMEDY = "narrow that range, or add damping"
FINDING = "so a resonance lies inside the parameters' range, where the solution is unbounded"
WARNING = f"the determinant of A passes through zero among the nodes, {FINDING}: {REMEDY}"


def is_resonant(systems: FibreSystems, measure: ProductMeasure, seed: int) -> bool:
    """Tell whether det A vanishes between two opposite corners and a few sampled points."""
    last = np.array(measure.shape) - 1
    points = SobolPoints(len(last), seed, "resonance")
    drawn = measure.draw(points.draw(_DETERMINANTS - 2))
    # Factorising so large a matrix may be too costly.
    if systems.definite and systems.size > 30_000:
        return False
    indices = np.vstack([0 * last, last, drawn])
    if np.iscomplexobj(systems.mean):  # Its determinant has no sign.

        def matrix(place: Array) -> Any:
            return systems._between_indices(place, measure.shape)

        return any(singular_between(matrix, last / 2, far) is not None for far in indices)
    rows = systems.coefficients(indices)
    return len({determinant_sign(systems.matrix(row)) for row in rows}) > 1


def corners(grid: ParameterGrid, count: int, seed: int) -> Tensor:
    """Points at which each parameter that has bounds is at one of them."""
    uniforms = SobolPoints(len(grid.shape), seed, "corners").draw(count)
    bounded = np.isfinite(grid.distributions._latent._limits[:2]).all(0)
    uniforms = np.where(bounded, uniforms.round(), uniforms).clip(_EDGE, 1 - _EDGE)
    return torch.from_numpy(grid._quantiles(uniforms))


def singular_point(
    family: Family, grid: ParameterGrid, start: Tensor, others: Iterable[Tensor]
) -> Tensor | None:
    """A point at which the determinant passes through zero, on the way from `start` to one of the
    `others`. Discrete parameters may jump across such a place, and so are kept."""
    discrete = torch.tensor([isinstance(law, Discrete) for law in grid.distributions], device="cpu")
    if np.iscomplexobj(family.matrix(start)):  # Its determinant has no sign.
        ways = ((far.where(discrete, start).numpy(), far.numpy()) for far in others)
        found = (singular_between(lambda p: family.matrix(torch.from_numpy(p)), *w) for w in ways)
        return next((torch.from_numpy(point) for point in found if point is not None), None)
    signs: dict[bytes, int] = {}

    def sign(point: Tensor) -> int:
        if (key := point.numpy().tobytes()) not in signs:
            signs[key] = determinant_sign(family.matrix(point))
        return signs[key]

    for far in others:
        if sign(near := far.where(discrete, start)) == sign(far):
            continue
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            near, far = (middle, far) if sign(middle) == sign(near) else (near, middle)
        return (near + far) / 2
    return None


def described(grid: ParameterGrid, point: Tensor, name: str = "operator") -> str:
    return f"the {name} is singular near the point {grid.distributions._place(point)}, {FINDING}"
