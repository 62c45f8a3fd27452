"""Newton's iteration, for any source of gradients."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from torch import Tensor

from torchlr.solvers.semismooth_newton.model import NominalModel
from torchlr.tensors.interface import LowRankTensor


@dataclass(frozen=True)
class Estimate:
    """What is known at one control.

    `measured` is the optimality that `gradient` gives, and `error` the standard error of that.
    """

    control: Tensor
    gradient: Tensor
    objective: float
    measured: float
    error: float
    state: LowRankTensor | None = None
    adjoint: LowRankTensor | None = None

    @property
    def optimality(self) -> float:
        """A step fits the control to the gradient's noise, which then hides from `measured`."""
        return math.hypot(self.measured, self.error)

    def meets(self, tol: float) -> bool:
        return math.hypot(self.measured, 2 * self.error) <= tol


def newton(
    model: NominalModel, estimate: Callable[[Tensor], Estimate], start: Tensor | None, tol: float
) -> Iterator[Estimate]:
    """Algorithm 1 of Garreis and Ulbrich: the gradient is the true one, the Hessian the nominal.

    The paper takes one semismooth step for each gradient. Steps on the nominal model cost next to
    nothing, so here they go on until its active set has settled.
    """
    current = estimate(model.optimum(tol / 1000) if start is None else model.clamp(start))
    while True:
        yield current
        accuracy = max(current.measured / 1000, tol / 100)
        previous = current
        current = estimate(model.minimize(current.control, current.gradient, accuracy))
        change = current.gradient - previous.gradient
        if model.norm(change) > 10 * (previous.error + current.error):
            model.learn(current.control - previous.control, change)
