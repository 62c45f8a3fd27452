"""A regression of the runs near a region, over controls and parameters together.

It is a sum of products of a polynomial in the controls and one in the parameters. So at a fixed
sample of the parameters, the outputs at any control take one product of two matrices.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr import ParameterGrid, RegressionSolver
from torchlr.solvers.optimization.stand_in.inputs import polynomials, scaled_points, with_slopes
from torchlr.solvers.optimization.stand_in.region import Region
from torchlr.toolkit import PolynomialFit, heartbeat

_MOST_RUNS = 512  # The time of a fit grows with the cube of their number.
_REACH = 4.0  # Runs are fitted up to this distance from the region's centre,
_RUNS_PER_INPUT = 10  # and the nearest further ones until there are so many.
# Beyond the region, a run is left out if its output is this many times as far from the median as
# that of any run inside. It would cost accuracy where that is needed.
_WILD = 3.0
# With more outputs that vary, those of the state share one fit of so many principal components.
_MOST_FITS, _MOST_COMPONENTS = 12, 32
_ROUNDING = 1e-14
_CHUNK = 4096  # The most points whose polynomials are kept.


class Runs(NamedTuple):
    """The N × m places of the controls, the N × d points, and the N rows of cost and state."""

    places: Tensor
    points: Tensor
    values: Tensor

    def part(self, rows: Tensor) -> "Runs":
        return Runs(*(array[rows] for array in self))

    @property
    def succeeded(self) -> Tensor:
        return self.values.isfinite().all(1)


class Group:
    """The regression of some `columns` of cost and state, on some `rows` of the runs.

    Args:
        runs: with scaled points.
        earlier: the last one of these columns, from which the solver starts if its rows are kept.
    """

    def __init__(
        self,
        solver: RegressionSolver,
        runs: Runs,
        rows: Tensor,
        columns: Tensor,
        region: Region,
        earlier: "Group | None",
    ) -> None:
        self.rows, self.columns, own = rows, columns, runs.part(rows)
        around = region.at(1.5 * region.frame.sign()), region.at(-1.5 * region.frame.sign())
        low, high = torch.cat([own.places, *around]).aminmax(dim=0)
        self._middle, self._width = (low + high) / 2, (high - low).where(high > low, 1.0)
        values = own.values[:, columns]
        self._means = values.mean(0)
        self._basis, components = _components(values - self._means)
        inputs = self._features(own.places, own.points)
        shares = 1 / region.distances(own.places).clamp(min=1) ** 2
        start = earlier.fit if earlier and torch.isin(earlier.rows, rows).all() else None
        unaliased = np.zeros((0, len(inputs)), np.int64)
        self.fit: PolynomialFit = solver.fit(
            inputs, components, shares / shares.sum(), unaliased, start
        )

    def at(self, places: Tensor, scaled: Tensor) -> Tensor:
        weights, *factors = self.fit.factors
        products = _products(self._features(places, scaled), factors)
        return self._means + products.T @ weights @ self._basis

    def doubts(self, places: Tensor, scaled: Tensor) -> Tensor:
        guess, sizes = self.fit.uncertainty, self._basis.norm(dim=0)
        return sizes if guess is None else guess(self._features(places, scaled)).sqrt().outer(sizes)

    def of_parameters(self, inputs: Tensor) -> Tensor:
        """The R × S polynomials of the parameters, from their features."""
        return _products(inputs, self.fit.factors[1 + len(self._middle) :])

    def expanded(self, products: Tensor, place: Tensor) -> Tensor:
        """q × (1 + m) × S: the outputs at a place, and their gradients."""
        weights, *factors = self.fit.factors
        own = with_slopes((place - self._middle) / self._width)
        values, slopes = torch.bmm(torch.stack(factors[: len(place)]), own).unbind(2)
        ones = torch.ones_like(values[:1])
        before = torch.cat([ones, values[:-1]]).cumprod(0)
        after = torch.cat([ones, values.flip(0)[:-1]]).cumprod(0).flip(0)
        table = torch.column_stack([values.prod(0), (before * slopes * after).T / self._width])
        components = (weights[:, :, None] * table[:, None]).flatten(1).T @ products
        found: Tensor = (self._basis.T @ components.view(len(self._basis), -1)).unflatten(
            1, (table.shape[1], -1)
        )
        found[:, 0] += self._means[:, None]
        return found

    def _features(self, places: Tensor, scaled: Tensor) -> Tensor:
        return polynomials(torch.cat([(places - self._middle) / self._width, scaled], dim=1))


class Fit:
    """Each output has a regression of its own, since each may depend on other inputs."""

    def __init__(
        self,
        solver: RegressionSolver,
        grid: ParameterGrid,
        runs: Runs,
        region: Region,
        earlier: "Fit | None",
    ) -> None:
        runs, self.grid = runs.part(runs.succeeded), grid
        runs = runs._replace(points=scaled_points(grid, runs.points))
        distances, order = region.distances(runs.places).sort(stable=True)
        inputs = runs.places.shape[1] + runs.points.shape[1]
        count = min(max(int((distances <= _REACH).sum()), _RUNS_PER_INPUT * inputs), _MOST_RUNS)
        inner = order[: max(int((distances <= 1).sum()), 2 * inputs)]
        self.constants = runs.values[inner].median(0).values
        gaps, nearby = (runs.values - self.constants).abs(), order[:count].sort().values
        limits = _WILD * gaps[inner].amax(0)
        varying = gaps[nearby].amax(0) > _ROUNDING * self.constants.abs()
        tame = (gaps <= limits) | (limits <= _ROUNDING * self.constants.abs())
        starts = (
            {tuple(group.columns.tolist()): group for group in earlier.groups} if earlier else {}
        )
        self.groups: list[Group] = []
        for columns in _grouped(varying.nonzero()[:, 0]):
            heartbeat()
            rows = nearby[tame[nearby][:, columns].all(1)]
            start = starts.get(tuple(columns.tolist()))
            self.groups.append(Group(solver, runs, rows, columns, region, start))

    def at(self, places: Tensor, points: Tensor) -> Tensor:
        """The cost and the state at each pair of a place and a point."""
        found, scaled = self.constants.repeat(len(points), 1), scaled_points(self.grid, points)
        for group in self.groups:
            found[:, group.columns] = group.at(places, scaled)
        return found

    def doubts(self, places: Tensor, points: Tensor) -> Tensor:
        """The solver's guess of the errors of `at`, up to a factor for each output."""
        found, scaled = 0 * self.constants.repeat(len(points), 1), scaled_points(self.grid, points)
        for group in self.groups:
            found[:, group.columns] = group.doubts(places, scaled)
        return found


class Sampled:
    """A fit at a sample of the parameters."""

    def __init__(self, fit: Fit, points: Tensor) -> None:
        self.fit, self._chunks = fit, scaled_points(fit.grid, points).split(_CHUNK)
        self._kept = [self._products(self._chunks[0])] if len(self._chunks) == 1 else None

    def at(self, place: Tensor) -> Tensor:
        """(1 + q) × (1 + m) × S: the cost and the state, each with its gradient by the place."""
        fit, found = self.fit, []
        for chunk, products in zip(
            self._chunks, self._kept or map(self._products, self._chunks), strict=True
        ):
            table = place.new_zeros(len(fit.constants), 1 + len(place), len(chunk))
            table[:, 0] = fit.constants[:, None]
            for group, own in zip(fit.groups, products, strict=True):
                table[group.columns] = group.expanded(own, place)
            found.append(table)
        return found[0] if len(found) == 1 else torch.cat(found, dim=2)

    def _products(self, scaled: Tensor) -> list[Tensor]:
        inputs = polynomials(scaled)
        return [group.of_parameters(inputs) for group in self.fit.groups]


def _grouped(columns: Tensor) -> list[Tensor]:
    return list(columns[:, None]) if len(columns) <= _MOST_FITS else [columns[:1], columns[1:]]


def _components(changes: Tensor) -> tuple[Tensor, Tensor]:
    """A k × q basis, and N × k coordinates in it. Each output counts by its own deviation."""
    scales = changes.square().mean(0).sqrt().clamp(min=1e-300)
    _, sizes, axes = torch.linalg.svd(changes / scales, full_matrices=False)
    axes = axes[: min(_MOST_COMPONENTS, int((sizes >= _ROUNDING * sizes[0]).sum()))]
    root = len(scales) ** 0.5
    return root * axes * scales, changes / scales @ axes.T / root


def _products(inputs: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """The R × N products of polynomials, from the features of their inputs."""
    found = inputs.new_ones(len(factors[0]), inputs.shape[1])
    for values, factor in zip(inputs, factors, strict=True):
        found *= torch.addmm(factor[:, :1], factor[:, 1:], values.T)
    return found
