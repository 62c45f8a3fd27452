"""What truncated Krylov methods share: how much to round, and when to give up."""

from dataclasses import replace

from torchlr.linalg.truncation import Truncation
from torchlr.solving.monitor import Stall
from torchlr.solving.system import LinearSystem
from torchlr.tensors.interface import LowRankTensor

_COARSEST = 0.1


def check_symmetric(name: str, system: LinearSystem) -> None:
    if not system.A._symmetric:
        raise ValueError(f'{name} needs a symmetric operator, and A is not: use solver="amen"')


class Tolerances:
    """The truncations of one run.

    Iterates are rounded at the accuracy of the final answer. A direction only has to be accurate
    relative to what is left to do, so its tolerance is relaxed as the residual falls.
    """

    def __init__(self, system: LinearSystem) -> None:
        self._system, self._goal = system, system.truncation
        self._residual, self._rtol = 1.0, self._goal.rtol / 4
        self._stall = Stall(patience=4, gain=0.9)

    def for_iterate(self) -> Truncation:
        return self._goal.at(self._rtol)

    def for_direction(self, x: LowRankTensor) -> Truncation:
        # Residuals have slowly decaying spectra, and more rank than this buys little.
        rank = x._max_rank() + x._max_rank() // 2 + 16
        rtol = min(_COARSEST, max(self._rtol / self._residual, self._rtol))
        return replace(self._goal, rtol=rtol, max_rank=rank)

    def preconditioned_residual(self, x: LowRankTensor) -> tuple[LowRankTensor, float]:
        """P (b − A x), rounded as a direction, and an estimate of the relative residual."""
        system = self._system
        search = system.preconditioner._of_sum(system.residual_sum(x), self.for_direction(x))
        if system.preconditioned or system.preconditioner._spatial() == {}:
            self._residual = float(search.norm()) / system.b_norm
        else:
            self._residual = system.residual(x)
        return search, self._residual

    def stagnated(self, x: LowRankTensor, residual: float, *, gain: float) -> bool:
        """Whether to give up. If rounding is what holds the residual up, it is tightened."""
        raise NotImplementedError
