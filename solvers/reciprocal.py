"""The elementwise reciprocal of a tensor."""

import math
import warnings
from collections.abc import Callable, Iterator

import torch

from torchlr import checks
from torchlr.errors import ConvergenceWarning
from torchlr.linalg.truncation import Truncation
from torchlr.operators.preconditioners import as_preconditioner
from torchlr.operators.tensor_valued import ElementwiseOperator
from torchlr.solvers.amen import AMEn
from torchlr.solvers.cross.functions import elementwise
from torchlr.solvers.cross.solver import Cross
from torchlr.solvers.extremes import Extreme, largest, smallest
from torchlr.solving.linear import run
from torchlr.solving.monitor import Stall
from torchlr.solving.system import LinearSystem
from torchlr.tensors.interface import LowRankTensor, check_tensor

# Each takes the system x ⊙ r = 1, x, and its entries nearest to and farthest from zero.
Method = Callable[[LinearSystem, LowRankTensor, Extreme, Extreme], Iterator[LowRankTensor]]


@torch.no_grad()
def reciprocal(
    x: LowRankTensor,
    *,
    method: str = "solve",
    rtol: float = 1e-8,
    max_rank: int | None = None,
    seed: int = 0,
) -> LowRankTensor:
    """A tensor r with ‖x ⊙ r − 1‖ ≤ rtol ‖1‖: its entries have a relative error of `rtol`, in the
    root mean square.

    `method` is "solve" (AMEn), "cross" or "newton-schulz". The error is checked without sampling.
    If it is too large, the best tensor comes with a `ConvergenceWarning` that gives it. A tensor in
    which a search finds a zero or both signs is refused. The result has no gradient.

    >>> round(float(lr.reciprocal(lr.from_dense([[1.0, 2.0], [4.0, 5.0]]))[1, 1]), 9)
    0.2
    """
    if method not in _METHODS:
        raise ValueError(checks.unknown("method", method, _METHODS))
    truncation = Truncation(checks.number("rtol", rtol), max_rank, seed)
    exact = check_tensor("x", x).detach().to(torch.float64)
    low, high = smallest(exact, seed=seed), largest(exact, seed=seed)
    noise = 100 * torch.finfo(torch.float64).eps * max(-low.value, high.value)
    if low.value <= noise and high.value >= -noise:
        raise ValueError(
            f"x touches or crosses zero, so it has no reciprocal: x{list(low.index)} is "
            f"{low.value:.3g} and x{list(high.index)} is {high.value:.3g}"
        )
    A = ElementwiseOperator(exact)
    system = LinearSystem(A, exact._ones(), truncation, as_preconditioner(None, A))
    near, far = (low, high) if low.value > 0 else (high, low)
    best, error, stall = exact._ones() / far.value, math.inf, Stall(patience=3, gain=0.9)
    for found in _METHODS[method](system, exact, near, far):
        residual = system.exact_residual(found.to(x.dtype).to(torch.float64))
        best, error = (found, residual) if residual < error else (best, error)
        if error <= rtol or stall(residual):
            break
    if error > rtol:
        cap = "" if max_rank is None else f"raise max_rank={max_rank}, "
        message = (
            f"the reciprocal has an error of {error:.2e}, above rtol={rtol:.2e}: {cap}loosen "
            "rtol, or try another method"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return best.to(x.dtype)


def _by_solve(
    system: LinearSystem, x: LowRankTensor, near: Extreme, far: Extreme
) -> Iterator[LowRankTensor]:
    yield run(AMEn(), system, None).x


def _by_cross(
    system: LinearSystem, x: LowRankTensor, near: Extreme, far: Extreme
) -> Iterator[LowRankTensor]:
    goal, found = system.truncation, None
    for attempt in range(16):
        options = Cross(rtol=goal.rtol / 2 / 5**attempt, max_rank=goal.max_rank, seed=goal.seed)
        pivots = [near.index, far.index]
        found = elementwise(torch.reciprocal, [x], options, pivots=pivots, x0=found).x
        yield found


def _by_newton_schulz(
    system: LinearSystem, x: LowRankTensor, near: Extreme, far: Extreme
) -> Iterator[LowRankTensor]:
    """r ← r + r ⊙ (1 − x ⊙ r) squares the error of each entry, which starts below 1."""
    goal, ratio = system.truncation, near.value / far.value
    found, bound = system.b * (2 / (near.value + far.value)), (1 - ratio) / (1 + ratio)
    while True:
        bound = bound**2
        tolerance = max(goal.rtol / 4, min(bound, ratio) / 100) * math.sqrt(ratio)
        of_step = Truncation(min(0.01, tolerance / max(bound, tolerance) ** 0.5), seed=goal.seed)
        step = found._round_product(system.residual_sum(found).round(of_step), of_step)
        found = (found + step)._round(goal.at(tolerance))
        if bound < 1e-2:
            yield found


_METHODS: dict[str, Method] = {
    "solve": _by_solve,
    "cross": _by_cross,
    "newton-schulz": _by_newton_schulz,
}
