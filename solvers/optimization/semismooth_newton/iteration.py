"""Newton's iteration, for any source of gradients."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from torch import Tensor

from torchlr import LowRankTensor
from torchlr.solvers.optimization.semismooth_newton.model import NominalModel

# A step on the nominal model cuts the optimality by this factor, down to this share of the
# tolerance. Such steps are cheap, and looser ones would cost further gradients.
_MODEL_GAIN, _MODEL_SHARE = 1e-3, 1e-2
# A change of the gradient must be this many standard errors to update the Hessian. Noise spoils it.
_SIGNIFICANT = 10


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
    current = estimate(model.optimum(_MODEL_GAIN * tol) if start is None else model.clamp(start))
    while True:
        yield current
        accuracy = max(_MODEL_GAIN * current.optimality, _MODEL_SHARE * tol)
        previous = current
        current = estimate(model.minimize(current.control, current.gradient, accuracy))
        change = current.gradient - previous.gradient
        if model.norm(change) > _SIGNIFICANT * (previous.error + current.error):
            model.learn(current.control - previous.control, change)
