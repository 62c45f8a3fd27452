"""What truncated Krylov methods share: how much to round, and when to give up."""

import math
from collections.abc import Sequence
from dataclasses import replace

from torchlr.linalg.truncation import Truncation, roundoff
from torchlr.solving.monitor import Stall
from torchlr.solving.system import LinearSystem
from torchlr.tensors.interface import LowRankTensor
from torchlr.tensors.sums import LazySum, Summand

# What rounding may take from a step: far from the tolerance, and at the last step.
_FIRST_SHARE, _LAST_SHARE = 0.02, 0.3
_LEAST_CAUTION = 1e-3


def check_symmetric(name: str, system: LinearSystem) -> None:
    if not system.A._symmetric:
        raise ValueError(f'{name} needs a symmetric operator, and A is not: use solver="amen"')


class Iterate:
    """The iterate x of one run, with its residual, and the truncations that suit it.

    Everything is rounded relative to the step, not to x. So ranks start low, the tolerance of a
    direction relative to b is relaxed as the residual falls, and x ends with the accuracy that the
    residual needs, whatever the condition number. A stall tightens all roundings.
    """

    def __init__(self, system: LinearSystem, x0: LowRankTensor | None) -> None:
        self._system, self._goal = system, system.truncation
        self._caution, self._rtol = 1.0, 1.0
        self._stall = Stall(patience=5, gain=0.9)
        self.x = system.b._ones() * 0.0 if x0 is None else x0
        self.residual = 1.0
        """An estimate of the relative residual, as of the last call of `search`."""

    def for_direction(self) -> Truncation:
        # Residuals have slowly decaying spectra, and more rank than this buys little.
        rank = self.x._max_rank() + 16
        return replace(self._goal, rtol=self._share(), max_rank=int(rank / self._caution**0.25))

    def search(self) -> LowRankTensor:
        """P (b − A x), from the true residual and rounded as a direction."""
        system = self._system
        search = system.preconditioner._of_sum(system.residual_sum(self.x), self.for_direction())
        if system.preconditioned or system.preconditioner._spatial() == {}:
            self.residual = size(search) / system.b_norm
        else:
            self.residual = system.residual(self.x)
        return search

    def move(self, lengths: Sequence[float], directions: Sequence[LowRankTensor]) -> None:
        """Add a combination of directions of norm 1."""
        step = math.hypot(*lengths)
        self._rtol = self._share() * step / ((size(self.x) + step) or 1.0)
        summands = [Summand(1.0, self.x), *map(Summand, lengths, directions)]
        self.x = LazySum(summands).round(self._goal.at(self._rtol))

    def stagnated(self) -> bool:
        """Whether the residual has stopped falling, and tighter rounding cannot help."""
        if not self._stall(self.residual):
            return False
        self._caution = max(self._caution / 4, _LEAST_CAUTION)
        capped = self.x._max_rank() >= (self._goal.max_rank or math.inf)
        return capped or self._rtol < _LEAST_CAUTION * roundoff(self.x.dtype)

    def _share(self) -> float:
        remaining = self._goal.rtol / max(self.residual, self._goal.rtol)
        return self._caution * max(_FIRST_SHARE, _LAST_SHARE * remaining)


def size(x: LowRankTensor) -> float:
    """The norm of a rounded tensor, in which nothing cancels, by the cheaper inner product."""
    return math.sqrt(max(float(x._dot(x)), 0.0))
