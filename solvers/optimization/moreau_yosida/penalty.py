"""The penalised cost of each sample, at one stage of the continuation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr import Model, StateConstraints


@dataclass(frozen=True, eq=False)
class Penalty:
    """½ weight · Σ masses · g(sign · (y − bound))², over the `sides` that have a finite bound."""

    model: Model
    sides: tuple[tuple[float, Tensor], ...]
    masses: Tensor
    weight: float
    smoothing: float

    @classmethod
    def of(cls, problem: StateConstraints, size: int) -> "Penalty":
        """For a state of this size."""
        pairs = ((-1.0, problem.lower), (1.0, problem.upper))
        masses = torch.ones(size) if problem.mass is None else problem.mass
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
        return cls(problem.model, sides, masses, problem.penalty, problem.smoothing)

    def relaxed(self, weight: float) -> "Penalty":
        """With a lower weight, and the smoothing that goes with it."""
        if weight >= self.weight or not self.sides:
            return self
        smoothing = self.smoothing * math.sqrt(self.weight / weight)
        return replace(self, weight=weight, smoothing=smoothing)

    def excesses(self, states: Tensor) -> list[Tensor]:
        return [sign * (states - bound) for sign, bound in self.sides]

    def derivatives(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """The penalty of each row, and its gradient."""
        values, slopes = states.new_zeros(len(states)), torch.zeros_like(states)
        for (sign, _), excess in zip(self.sides, self.excesses(states), strict=True):
            plus, step = self._softplus(excess)
            values += self.weight / 2 * (plus**2 @ self.masses)
            slopes += sign * self.weight * self.masses * plus * step
        return values, slopes

    def curvatures(self, states: Tensor) -> Tensor:
        found = torch.zeros_like(states)
        for plus, step in map(self._softplus, self.excesses(states)):
            found += self.weight * self.masses * step * (step + plus * (1 - step) / self.smoothing)
        return found

    def outputs(self, control: Tensor, points: Tensor) -> Tensor:
        """N × (2 + m): the cost, the penalised cost, and the gradient of that."""
        return self.of_run(*self.model.run_adjoint(control, points))

    def of_run(
        self, costs: Tensor, states: Tensor, vjp: Callable[[Tensor, Tensor], Tensor]
    ) -> Tensor:
        values, slopes = self.derivatives(states)
        both = torch.stack([costs, costs + values], dim=1)
        return torch.cat([both, vjp(torch.ones_like(values), slopes)], dim=1)

    def _softplus(self, excess: Tensor) -> tuple[Tensor, Tensor]:
        """g and g′, with no exponential of a positive number."""
        scaled = excess / self.smoothing
        return excess.relu() + self.smoothing * (-scaled.abs()).exp().log1p(), scaled.sigmoid()
