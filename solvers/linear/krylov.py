"""What truncated Krylov methods share: how much to round, and when to give up."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from torchlr import LowRankTensor
from torchlr.toolkit import (
    LazySum,
    LinearSystem,
    Stall,
    Summand,
    Truncation,
    max_rank,
    ones_like,
    rounded,
)
from torchlr.toolkit.linalg import roundoff

# Rounding may change a step by a share of its size. Larger shares keep ranks low, but cost
# iterations. This is the share while the residual is far from the tolerance.
_FIRST_SHARE = 0.02
_LAST_SHARE = 0.3  # The share rises to this as the residual reaches the tolerance.
# The share falls as low as this when steps reduce the residual so fast that `_FIRST_SHARE` would
# hold them back.
_LEAST_SHARE = 0.002
# Stalls scale the shares down by at most this factor, at the price of higher ranks.
_TIGHTEST = 1e-3
# The most steps between two true residuals, each of which costs as much as a step. Rarer checks
# notice later that the recurrence has drifted.
_STEPS_BETWEEN_CHECKS = 50
# Each stall divides the shares by this. A larger factor needs fewer stalls, but overshoots.
_TIGHTENING = 4
# A search direction's rank may exceed that of x by this much. The singular values of residuals
# decay slowly, so more gains little.
_SPARE_RANK = 16
# The true residual is also computed whenever that of the recurrence has fallen by this factor.
_GAIN_BETWEEN_CHECKS = 0.1
# The recurrence has drifted if the true residual exceeds its prediction by this factor. The two may
# be in different norms, so a smaller factor would restart cycles that are sound.
_DRIFT = 5


def check_hermitian(name: str, system: LinearSystem) -> None:
    if (A := system.A).hermitian:
        return
    kind = "Hermitian" if A.is_complex else "symmetric"
    fault = "equals its transpose, but not its adjoint" if A.symmetric else "is not"
    raise ValueError(f'{name} needs a {kind} operator, and A {fault}: use "gmres" or "amen"')


class KrylovState:
    """The iterate x of one run, with its residual, and the truncations that suit it.

    Everything is rounded relative to the step, not to x. So ranks start low, the tolerance of a
    direction relative to b is relaxed as the residual falls, and x ends with the accuracy that the
    residual needs, whatever the condition number. A stall tightens all roundings.
    """

    def __init__(self, system: LinearSystem, x0: LowRankTensor | None) -> None:
        self._system, self._goal = system, system.truncation
        self._tightening, self._rtol, self._gain, self._measured_to = 1.0, 1.0, 0.0, 0.0
        self._stall = Stall()
        self.x = ones_like(system.b) * 0.0 if x0 is None else x0
        self.residual = 1.0
        """The last estimate of the relative residual."""

    def for_direction(self) -> Truncation:
        rank = max_rank(self.x) + _SPARE_RANK
        return replace(self._goal, rtol=self.share(), max_rank=int(rank / self._tightening**0.25))

    def measure(self) -> LowRankTensor:
        """The true residual, as the system weighs it and rounded as a direction."""
        system, truncation, before = self._system, self.for_direction(), self.residual
        self._measured_to = min(truncation.rtol, 0.1)
        found = system.rounded_residual(self.x, truncation.at(self._measured_to))
        self.residual = size(found) / system.b_norm if system.plain else system.residual(self.x)
        self._gain = self.residual / (before or 1.0)
        return found

    def search(self, residual: LowRankTensor) -> LowRankTensor:
        """The search direction P (b − A x), from the residual that `measure` returned.

        Now that the residual's norm is known, it may be rounded more coarsely.
        """
        system, truncation = self._system, self.for_direction()
        if truncation.rtol > 2 * self._measured_to:
            residual = rounded(residual, truncation)
        if system.preconditioned:
            return residual
        return system.preconditioner.apply(residual, truncation)

    def move(self, summands: Sequence[Summand[LowRankTensor]], allowed: float) -> None:
        """Make x this sum, rounded with an absolute error of about `allowed`."""
        self._rtol = allowed / ((size(self.x) + allowed / self.share()) or 1.0)
        self.x = LazySum(summands).round(self._goal.at(self._rtol))

    def stagnated(self) -> bool:
        """Whether the residual has stopped falling, and tighter rounding cannot help."""
        if not self._stall(self.residual):
            return False
        self.tighten()
        capped = max_rank(self.x) >= (self._goal.max_rank or math.inf)
        return capped or self._rtol < _TIGHTEST * roundoff(self.x.dtype)

    def tighten(self) -> None:
        self._tightening = max(self._tightening / _TIGHTENING, _TIGHTEST)

    def share(self, least: float | None = None) -> float:
        """The relative error allowed in rounding a step. It rises near the tolerance."""
        remaining = self._goal.rtol / max(self.residual, self._goal.rtol)
        if least is None:
            least = min(max(_LAST_SHARE * self._gain, _LEAST_SHARE), _FIRST_SHARE)
        return self._tightening * max(least, _LAST_SHARE * remaining)


class Cycle:
    """A recurrence that starts from a true residual, and runs while the true residual follows it.

    What is cut from a vector of the recurrence stays in the result, so that is rounded relative to
    the tolerance: tightly at first, and ever less as the residual falls (Simoncini and Szyld,
    "Theory of inexact Krylov subspace methods and applications to scientific computing").
    """

    def __init__(self, system: LinearSystem, state: KrylovState) -> None:
        self._system, self._state = system, state
        self._scale = self._checked_residual = state.residual
        self._checked_value, self._steps = 1.0, 0
        self.ended = False

    @property
    def truncation(self) -> Truncation:
        goal = self._system.truncation
        cap = None if goal.max_rank is None else 2 * goal.max_rank + 8
        return Truncation(min(self._state.share(0.0) / 3, _FIRST_SHARE), cap, goal.seed)

    def follow(self, value: float, *, last: bool) -> None:
        """Update the estimate of the residual from `value`, the recurrence's relative residual.

        When a check is due, compute the true residual, and end the cycle on drift or stagnation.
        """
        state, predicted = self._state, value / self._checked_value
        state.residual, self._steps = self._scale * value, self._steps + 1
        due = last or predicted <= _GAIN_BETWEEN_CHECKS or self._steps >= _STEPS_BETWEEN_CHECKS
        if due or state.residual <= self._system.truncation.rtol:
            state.residual = self._system.residual(state.x)
            self._scale = state.residual / (value or 1.0)
        if due:
            drifted = state.residual > _DRIFT * predicted * self._checked_residual
            if drifted:
                state.tighten()
            self.ended = last or drifted or predicted > 0.99
            self._checked_residual, self._checked_value, self._steps = state.residual, value, 0


def restarted(
    system: LinearSystem,
    x0: LowRankTensor | None,
    run: Callable[[KrylovState, Cycle], Iterator[None]],
) -> Iterator[tuple[LowRankTensor, float]]:
    """The iterates of one cycle after another, until cycles gain no more."""
    state, stall = KrylovState(system, x0), Stall()
    state.residual = 1.0 if x0 is None else system.residual(x0)
    while not stall(state.residual):
        cycle = Cycle(system, state)
        for _ in run(state, cycle):
            yield state.x, state.residual
            if cycle.ended:
                break


def size(x: LowRankTensor) -> float:
    """The norm of a rounded tensor, in which nothing cancels, by the cheaper inner product."""
    return math.sqrt(max(float(x.dot(x).real), 0.0))
