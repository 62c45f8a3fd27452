"""The values of a surrogate at given points, with their derivatives in every mode of torch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import as_numbers, check_allocation, to_numpy
from torchlr.linalg.differentiation import first_order, in_transform, kept, varies
from torchlr.linalg.truncation import Truncation
from torchlr.parameters import resolution
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.quadrature import Rule
from torchlr.parameters.statistics import interpolate
from torchlr.parameters.variables import Variable
from torchlr.tensors.interface import LowRankTensor

_MAPPED = (
    "this surrogate is a polynomial in a parameter's normal score or probability, which scipy "
    "computes, so it has no second derivative by the points: take differences of its gradient"
)


@dataclass(frozen=True, eq=False)
class Polynomial:
    """The polynomial that has the values `train` at the nodes of `grid`. Mode 0 is the outputs."""

    grid: ParameterGrid
    train: LowRankTensor

    def at(self, points: Any, means: Tensor, units: Tensor) -> Tensor:
        """Return `means` + `units` × the N × q values at a user's points, on their device."""
        given, traced = self._checked(points)
        (cores, order), rules = self._coefficients, self.grid._rules
        outputs = cores[0][0]
        check_allocation(
            "the values", (len(given), len(outputs)), outputs.dtype, "take fewer points"
        )
        columns = given.to("cpu", torch.float64)

        def polynomials(mode: int, rows: slice) -> Tensor:
            rule, values = rules[order[mode]], columns[rows, order[mode]]
            if traced:
                return _polynomials(rule, values)
            return torch.from_numpy(rule.polynomials(values.numpy()))

        coordinates = interpolate(cores, polynomials, len(given))
        # Autograd cannot keep the units themselves, if they were made under `inference_mode`.
        return (means + units.clone() * (coordinates @ outputs.T)).to(given.device)

    @kept
    def _coefficients(self) -> tuple[list[Tensor], list[int]]:
        """The TT cores of the coefficients, and the parameter of each core after the first."""
        grid, train, order = self.grid._in_leaf_order(self.train)
        cores = resolution.coefficients(train._to_cores(Truncation()), grid._rules)
        return [core.clone() for core in cores], order  # For the same reason as the units.

    def _checked(self, points: Any) -> tuple[Tensor, bool]:
        """The N × d values of the grid's variables, and whether torch has to follow them."""
        if in_transform():
            given, latent = self._checked_in_transform(points)
        else:
            given = self.grid.distributions._points(points)
            latent = self._latent(given)
        if self.grid._mixes and varies(given):
            raise ValueError(
                "a surrogate on a grid of correlated parameters has no gradient in the points: "
                "build it from the distributions"
            )
        return latent if self.grid._mixes else given, in_transform() or varies(given)

    def _checked_in_transform(self, points: Any) -> tuple[Tensor, Tensor]:
        """The points and their latent variables, where only `_InNumpy` can read any entries."""
        names = self.grid.names or ()
        columns: dict[str, Tensor] = {}
        if names and hasattr(points, "keys") and not isinstance(points, Tensor):
            given = (name for name in names if name in points)
            columns = {k: as_numbers(f"points[{k!r}]", points[k]).double() for k in given}
            flat = torch.broadcast_tensors(*(column.reshape(-1) for column in columns.values()))
            columns, table = dict(zip(columns, flat, strict=True)), torch.stack(flat, dim=1)
        else:
            table = as_numbers("points", points)
        if table.ndim != 2:
            raise ValueError(
                f"points must have shape (N, {len(self.grid.shape)}), got {tuple(table.shape)}: "
                "for one point x, give x[None]"
            )

        def checked(rows: Tensor) -> Tensor:
            self._coefficients  # noqa: B018 (What is kept must not belong to the transform.)
            named = dict(zip(columns, rows.T, strict=True)) if columns else rows
            return self._latent(self.grid.distributions._points(named))

        latent = _in_numpy(checked, table)
        if columns:  # Those of constant parameters may be missing.
            table = torch.stack([columns.get(n, latent[:, k]) for k, n in enumerate(names)], dim=1)
        return table, latent

    def _latent(self, points: Tensor) -> Tensor:
        if not self.grid._mixes:
            return points
        return torch.from_numpy(self.grid._latent(to_numpy(points))).to(points)


def _polynomials(rule: Rule, values: Tensor) -> Tensor:
    """`Rule.polynomials`, in torch."""
    x, (means, couplings) = _variable(rule.variable, values), rule.recurrence
    found = [0 * x, 1 + 0 * x]
    for mean, below, above in zip(means, np.r_[0, couplings], couplings, strict=False):
        found.append(((x - mean) * found[-1] - below * found[-2]) / above)
    return torch.stack(found[1:], dim=1)


def _variable(variable: Variable, values: Tensor) -> Tensor:
    """`Variable.of`, in torch."""
    if variable.kind == "value":
        return values
    x = _in_numpy(lambda v: torch.from_numpy(variable.of(v.numpy())), values)
    if variable.kind == "log":
        inside = values > variable.origin
        return (values - variable.origin).where(inside, 1.0).log().where(inside, x)
    slopes = _in_numpy(lambda v: torch.from_numpy(variable.slopes(v.numpy())), values)
    # A density may be infinite at the end of its support, where the product must still be zero.
    return first_order(x + slopes.nan_to_num(0) * (values - values.detach()), _MAPPED)


def _in_numpy(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """Apply a function that works row by row and needs their entries. It has no derivative."""
    found: Tensor = _InNumpy.apply(rows.detach(), function)  # type: ignore[no-untyped-call]
    return found


class _InNumpy(torch.autograd.Function):
    @staticmethod
    def forward(rows: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        return function(rows).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(
        info: Any, axes: tuple[int, None], rows: Tensor, function: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, int]:
        batch = rows.movedim(axes[0], 0)
        return _in_numpy(function, batch.flatten(0, 1)).unflatten(0, batch.shape[:2]), 0
