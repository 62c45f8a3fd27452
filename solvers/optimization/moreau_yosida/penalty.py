"""The penalised cost of each sample, at one stage of the continuation."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlr import Model, StateConstraints

_BATCH_ENTRIES = 2**17  # The states of one call of the model, which then stay in the cache.
_FLAT = 36.0  # In smoothing widths.


@dataclass(frozen=True, eq=False)
class Penalty:
    """½ weight · Σ masses · g(sign · (y − bound))², over the `sides` that have a finite bound."""

    model: Model
    sides: tuple[tuple[float, Tensor], ...]
    masses: Tensor
    weight: float
    smoothing: Tensor

    @classmethod
    def of(cls, problem: StateConstraints, size: int) -> "Penalty":
        """The penalty for a state of this size. An automatic weight or smoothing is set to 1."""
        pairs = ((-1.0, problem.lower), (1.0, problem.upper))
        masses = torch.ones(size, device="cpu") if problem.mass is None else problem.mass
        if not size and any(bound.isfinite().any() for _, bound in pairs):
            raise ValueError(
                "model must return a pair under bounds: its costs, and the values to bound"
            )
        mismatch = f"but the model's state has size {size}"
        if len(masses) != size:
            raise ValueError(f"the size of mass is {len(masses)}, {mismatch}")
        if len(problem.lower) not in (1, size):
            raise ValueError(f"the size of bounds is {len(problem.lower)}, {mismatch}")
        sides = tuple((sign, bound.expand(size)) for sign, bound in pairs if bound.isfinite().any())
        masses = masses.to(problem.lower)
        weight = 1.0 if isinstance(problem.penalty, str) else problem.penalty
        smoothing = torch.full_like(masses, problem.smoothing or 1.0)
        return cls(problem.model, sides, masses, weight, smoothing)

    def excesses(self, states: Tensor) -> list[Tensor]:
        return [sign * (states - bound) for sign, bound in self.sides]

    def derivatives(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """The penalty of each row, and its gradient."""
        values, slopes = states.new_zeros(len(states)), torch.zeros_like(states)
        for (sign, _), excess in zip(self.sides, self.excesses(states), strict=True):
            plus, step = self._softplus(excess)
            values += self.weight / 2 * (plus**2 @ self.masses)
            slopes.addcmul_(plus.mul_(step), sign * self.weight * self.masses)
        return values, slopes

    def curvatures(self, states: Tensor) -> Tensor:
        found = torch.zeros_like(states)
        for plus, step in map(self._softplus, self.excesses(states)):
            found.addcmul_(step, (1 - step).mul_(plus).div_(self.smoothing).add_(step))
        return found.mul_(self.weight * self.masses)

    def outputs(self, control: Tensor, points: Tensor) -> Tensor:
        """The penalised cost, its gradient, the cost, and the state."""
        size, width = len(self.masses), len(control) + 2
        found, count = points.new_empty(len(points), width + size), _BATCH_ENTRIES // (size or 1)
        for rows, part in zip(*(x.split(max(count, 8)) for x in (found, points)), strict=True):
            run = self.model.run_adjoint(control, part)
            rows[:, :width], rows[:, width:] = self.of_run(*run), run.states
        return found

    def of_run(
        self, costs: Tensor, states: Tensor, vjp: Callable[[Tensor, Tensor], Tensor]
    ) -> Tensor:
        values, slopes = self.derivatives(states)
        return torch.column_stack([costs + values, vjp(torch.ones_like(values), slopes), costs])

    def _softplus(self, excess: Tensor) -> tuple[Tensor, Tensor]:
        """The smoothed positive part g and its derivative. Beyond `_FLAT` widths, g is linear
        or zero to rounding error, and the exponential of more would be slow."""
        powers = (excess / self.smoothing).clamp_(-_FLAT, _FLAT).exp_()
        torch.threshold_(powers, 2 * math.exp(-_FLAT), 0.0)
        plus = powers.log1p().mul_(self.smoothing).clamp_(min=excess)
        return plus, powers.div_(powers + 1)
