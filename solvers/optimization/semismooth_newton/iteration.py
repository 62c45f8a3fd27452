"""Newton's iteration, for any source of gradients."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from torch import Tensor

from torchlr import Solution
from torchlr.solvers.optimization.semismooth_newton.equations import Fields
from torchlr.solvers.optimization.semismooth_newton.model import NominalModel

# A step on the nominal model reduces that model's optimality by the factor _MODEL_GAIN, but not
# below _MODEL_SHARE · tol. Such steps are cheap, and looser ones would cost further gradients.
_MODEL_GAIN, _MODEL_SHARE = 1e-3, 1e-2
# A change of the gradient must be this many standard errors to update the Hessian. Noise spoils it.
_SIGNIFICANT = 10
_MISLED = 2.0  # A step with this many times the predicted curvature has raised the objective.
# If the best point lies beyond this fraction of a step, the step is taken whole, so that it ends on
# the bounds that it reaches.
_NEARLY_FULL = 0.9


@dataclass(frozen=True)
class Assessment:
    """What is known at one control.

    `optimality` is the measure that `gradient` gives, and `error` the standard error of that.
    Both are in multiples of `unit`. `noise` is that error for the gradient itself. `solved`
    has the verdicts on the `fields`, if those were solved to the caller's tolerance.
    """

    control: Tensor
    gradient: Tensor
    objective: float
    optimality: float
    error: float
    fields: Fields | None = None
    solved: tuple[Solution, Solution] | None = None
    objective_error: float = 0.0
    unit: float = 1.0
    noise: float = 0.0


def newton(
    model: NominalModel,
    estimate: Callable[[Tensor], Assessment],
    start: Tensor | None,
    tol: float,
    *,
    relative: bool = False,
    misled: Callable[[], None] = lambda: None,
) -> Iterator[Assessment]:
    """Algorithm 1 of Garreis and Ulbrich: the gradient is the true one, the Hessian the nominal.

    The paper takes one semismooth step for each gradient. Steps on the nominal model cost next to
    nothing, so here they go on until its active set has settled. The cost is quadratic, so the
    gradients at the two ends of a step give the best point on it, from which the next one starts.
    With BFGS updates, that is the method of conjugate gradients. `misled` is called after a step
    that the Hessian has made far too long.
    """
    if start is None:
        start = model.optimum(_MODEL_GAIN * tol, relative=relative)
    current = estimate(model.clamp(start))
    control, gradient = current.control, current.gradient
    while True:
        yield current
        accuracy = max(_MODEL_GAIN * current.optimality, _MODEL_SHARE * tol) * current.unit
        previous, current = current, estimate(model.minimize(control, gradient, accuracy))
        step, change = current.control - control, current.gradient - gradient
        length, curvature = 1.0, model.inner(change, step)
        if model.norm(change) > _SIGNIFICANT * (previous.noise + current.noise) and curvature > 0:
            if curvature > _MISLED * model.inner(model.hessian(step), step):
                misled()
            model.learn(step, change)
            length = max(0.0, -model.inner(gradient, step) / curvature)
        if length < _NEARLY_FULL:
            control, gradient = control + length * step, gradient + length * change
        else:
            control, gradient = current.control, current.gradient
