"""Newton's iteration, for any source of gradients."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from torch import Tensor

from torchlr import LowRankTensor
from torchlr.solvers.optimization.semismooth_newton.model import NominalModel


@dataclass(frozen=True)
class Assessment:
    """What is known at one control.

    `optimality` is the measure that `gradient` gives, and `error` the standard error of that.
    """

    control: Tensor
    gradient: Tensor
    objective: float
    optimality: float
    error: float
    state: LowRankTensor | None = None
    adjoint: LowRankTensor | None = None
    objective_error: float = 0.0


def newton(
    model: NominalModel, estimate: Callable[[Tensor], Assessment], start: Tensor | None, tol: float
) -> Iterator[Assessment]:
    """Algorithm 1 of Garreis and Ulbrich: the gradient is the true one, the Hessian the nominal.

    The paper takes one semismooth step for each gradient. Steps on the nominal model cost next to
    nothing, so here they go on until its active set has settled.
    """
    current = estimate(model.optimum(tol / 1000) if start is None else model.clamp(start))
    while True:
        yield current
        accuracy = max(current.optimality / 1000, tol / 100)
        previous = current
        current = estimate(model.minimize(current.control, current.gradient, accuracy))
        change = current.gradient - previous.gradient
        # A change that is mostly noise would spoil the Hessian.
        if model.norm(change) > 10 * (previous.error + current.error):
            model.learn(current.control - previous.control, change)
