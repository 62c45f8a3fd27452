"""The values of a surrogate at given points, with their derivatives."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import check_allocation, to_numpy
from torchlr.linalg.truncation import Truncation
from torchlr.parameters import resolution
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.quadrature import Rule
from torchlr.parameters.statistics import interpolate
from torchlr.tensors.interface import LowRankTensor


@dataclass(frozen=True, eq=False)
class Polynomial:
    """The polynomial that has the values `train` at the nodes of `grid`. Mode 0 is the outputs."""

    grid: ParameterGrid
    train: LowRankTensor

    def at(self, points: Any, means: Tensor, units: Tensor) -> Tensor:
        """Return `means` + `units` × the N × q values at a user's points, on their device."""
        given, rules = self.grid.distributions._points(points), self.grid._rules
        if self.grid._mixes:
            if given.requires_grad:
                raise ValueError(
                    "a surrogate on a grid of correlated parameters has no gradient in the points: "
                    "build it from the distributions"
                )
            given = torch.from_numpy(self.grid._latent(to_numpy(given))).to(given)
        cores, order = self._coefficients
        outputs = cores[0][0]
        check_allocation(
            "the values", (len(given), len(outputs)), outputs.dtype, "take fewer points"
        )
        columns = given.to("cpu", torch.float64)

        def polynomials(mode: int, rows: slice) -> Tensor:
            return _polynomials(rules[order[mode]], columns[rows, order[mode]])

        coordinates = interpolate(cores, polynomials, len(given))
        return (means + units * (coordinates @ outputs.T)).to(given.device)

    @cached_property
    def _coefficients(self) -> tuple[list[Tensor], list[int]]:
        """The TT cores of the coefficients, and the parameter of each core after the first."""
        grid, train, order = self.grid._in_leaf_order(self.train)
        return resolution.coefficients(train._to_cores(Truncation()), grid._rules), order


def _polynomials(rule: Rule, values: Tensor) -> Tensor:
    """`Rule.polynomials`, with a gradient."""
    if not values.requires_grad:
        return torch.from_numpy(rule.polynomials(values.numpy()))
    variable, x = rule.variable, values
    if variable.kind == "log":
        x = (values - variable.origin).clamp(min=1e-300).log()
    elif variable.kind != "value":
        x = _Mapped.apply(values, rule)  # type: ignore[no-untyped-call]
    means, couplings = rule.recurrence
    found = [0 * x, 1 + 0 * x]
    for mean, below, above in zip(means, np.r_[0, couplings], couplings, strict=False):
        found.append(((x - mean) * found[-1] - below * found[-2]) / above)
    return torch.stack(found[1:], dim=1)


class _Mapped(torch.autograd.Function):
    """A variable that scipy computes, so that only its first derivative is known."""

    @staticmethod
    def forward(context: Any, values: Tensor, rule: Rule) -> Tensor:
        context.slopes = torch.from_numpy(rule.variable.slopes(values.detach().numpy()))
        return torch.from_numpy(rule.variable.of(values.detach().numpy()))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * context.slopes, None
