"""The elementwise reciprocal of a tensor."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchlr import (
    ElementwiseOperator,
    LowRankTensor,
    largest,
    multiply,
    smallest,
)
from torchlr.solvers.approximation.pca_cross import PCACross
from torchlr.solvers.linear.amen import AMEn
from torchlr.toolkit import (
    Default,
    Elementwise,
    LinearRun,
    LinearSystem,
    Preconditioner,
    Stall,
    Truncation,
    approximate,
    checks,
    ones_like,
    rounded,
    warn,
)

_SINGLE_RTOL = 1e-5  # The default in single precision, as in `cross`.


class _HasZero(ValueError):
    pass


class _Entry(NamedTuple):
    value: float
    position: tuple[int, ...]


# Each takes the system x ⊙ r = 1, x, and its entries nearest to and farthest from zero.
Method = Callable[[LinearSystem, LowRankTensor, _Entry, _Entry], Iterator[LowRankTensor]]


@torch.no_grad()
def reciprocal(
    x: LowRankTensor,
    *,
    method: str = "solve",
    rtol: float = Default(1e-8),
    max_rank: int | None = None,
    seed: int = 0,
) -> LowRankTensor:
    """Compute 1 / x, entry by entry.

    Args:
        x: a tensor whose entries all have one sign, or a complex one without zeros.
        method: "solve" (by AMEn), "cross" or "newton-schulz".
        rtol: the relative error of the entries, in the root mean square: ‖x ⊙ r − 1‖ ≤ rtol ‖1‖. It
            is checked without sampling. The default is 1e-5 in single precision.
        max_rank: a cap on the ranks, which wins over the tolerance.
        seed: fixes the random numbers. No global generator is used.

    Returns:
        The tensor r, without a gradient. If it misses the tolerance, a `ConvergenceWarning` gives
        its error.

    Raises:
        ValueError: if a search finds a zero, or entries of both signs.

    >>> round(float(lr.reciprocal(lr.from_dense([[1.0, 2.0], [4.0, 5.0]]))[1, 1]), 9)
    0.2
    """
    checks.choice("method", method, RECIPROCAL_METHODS)
    checks.tensor("x", x, allow_complex=True)
    if isinstance(rtol, Default) and x.dtype.to_real() == torch.float32:
        rtol = _SINGLE_RTOL
    truncation = Truncation(checks.number("rtol", rtol), max_rank, seed)
    best, error = (_of_complex if x.dtype.is_complex else best_reciprocal)(x, method, truncation)
    if error > rtol:
        cap = "" if max_rank is None else f"raise max_rank={max_rank}, "
        warn(
            f"the reciprocal has an error of {error:.2e}, above rtol={rtol:.2e}: {cap}loosen "
            "rtol, or try another method"
        )
    return best


def best_reciprocal(
    x: LowRankTensor, method: str, truncation: Truncation
) -> tuple[LowRankTensor, float]:
    """The best tensor that the method finds, and its error."""
    exact, seed = x.detach().to(torch.float64), truncation.seed
    low, high = smallest(exact, seed=seed), largest(exact, seed=seed)
    noise = 100 * torch.finfo(torch.float64).eps * max(-low.value, high.value)
    if low.value <= noise and high.value >= -noise:
        raise _HasZero(
            f"x touches or crosses zero, so it has no reciprocal: x{list(low.index)} is "
            f"{low.value:.3g} and x{list(high.index)} is {high.value:.3g}"
        )
    A = ElementwiseOperator(exact)
    system = LinearSystem(A, ones_like(exact), truncation, Preconditioner({}, A.shape))
    near, far = (_Entry(*e[:2]) for e in ((low, high) if low.value > 0 else (high, low)))
    best, error, stall = ones_like(exact) / far.value, math.inf, Stall()
    for found in RECIPROCAL_METHODS[method](system, exact, near, far):
        residual = system.exact_residual(found.to(x.dtype).to(torch.float64))
        best, error = (found, residual) if residual < error else (best, error)
        if error <= truncation.rtol or stall(residual):
            break
    return best.to(x.dtype), error


def _of_complex(x: LowRankTensor, method: str, goal: Truncation) -> tuple[LowRankTensor, float]:
    """1 / x is x̄ / |x|², and has the same relative errors as the reciprocal of |x|²."""
    exact, uncapped = x.detach().to(torch.complex128), Truncation(seed=goal.seed)
    square = rounded(multiply(exact, exact.conj(), rtol=0, seed=goal.seed).real, uncapped)
    try:
        inverse, _ = best_reciprocal(square, method, uncapped.at(goal.rtol / 2))
    except _HasZero:
        nearest = list(smallest(square, seed=goal.seed).index)
        raise ValueError(
            f"x has no reciprocal: x{nearest} is zero, or too small beside the other entries"
        ) from None
    ones, stall, rtol = ones_like(exact), Stall(), goal.rtol / 4
    while True:  # A rounding counts the largest entries most, and the error counts all alike.
        found = multiply(exact.conj(), inverse, **vars(goal.at(rtol))).to(x.dtype)
        error = float((exact * found - ones).norm() / ones.norm())
        if error <= goal.rtol or stall(error):
            return found, error
        rtol /= 5


def _by_solve(
    system: LinearSystem, x: LowRankTensor, near: _Entry, far: _Entry
) -> Iterator[LowRankTensor]:
    yield LinearRun(AMEn(), system).solution().x


def _by_cross(
    system: LinearSystem, x: LowRankTensor, near: _Entry, far: _Entry
) -> Iterator[LowRankTensor]:
    """Each cross is tighter than the last, since its norm counts the largest entries most."""
    goal, found = system.truncation, None
    for attempt in itertools.count():
        function = Elementwise(torch.reciprocal, [x])
        pivots = np.array([near.position, far.position])[:, function.vector :]
        tighter = goal.at(goal.rtol / 2 / 5**attempt)
        found = approximate(function, PCACross(), tighter, like=x, x0=found, pivots=pivots).x
        yield found


def _by_newton_schulz(
    system: LinearSystem, x: LowRankTensor, near: _Entry, far: _Entry
) -> Iterator[LowRankTensor]:
    """r ← r + r ⊙ (1 − x ⊙ r) squares the error of each entry, which starts below 1."""
    goal, ratio = system.truncation, near.value / far.value
    found, bound = system.b * (2 / (near.value + far.value)), (1 - ratio) / (1 + ratio)
    while True:
        bound = bound**2
        tolerance = max(goal.rtol / 4, min(bound, ratio) / 100) * math.sqrt(ratio)
        of_step = Truncation(min(0.01, tolerance / max(bound, tolerance) ** 0.5), seed=goal.seed)
        residual = system.residual_sum(found).round(of_step)
        step = multiply(found, residual, rtol=of_step.rtol, seed=goal.seed)
        found = rounded(found + step, goal.at(tolerance))
        if bound < 1e-2:
            yield found


RECIPROCAL_METHODS: dict[str, Method] = {
    "solve": _by_solve,
    "cross": _by_cross,
    "newton-schulz": _by_newton_schulz,
}
