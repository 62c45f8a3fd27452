"""An initial value problem as a time stepper sees it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchlr.drivers.pencils import Pencil, image_norm, random_like
from torchlr.drivers.system import LinearSystem
from torchlr.linalg.streams import Stream
from torchlr.linalg.truncation import Truncation
from torchlr.operators.kronecker_sums import is_kronecker_sum
from torchlr.operators.operator import Operator
from torchlr.operators.preconditioners import EXPONENTIAL_SUMS, Preconditioner, as_preconditioner
from torchlr.tensors.interface import LowRankTensor

FLOOR = 0.01  # With a source, a state's norm counts as at least this share of the largest.
TINY = 1e-150
_STIFF = 10.0  # The condition number from which a preconditioner pays.


@dataclass(frozen=True, eq=False)
class InitialValueProblem:
    """M x′ = A x + source, where x is `start` at the first of the `times`.

    Attributes:
        pencil: the `toolkit.Pencil` of A and M.
        start: a tensor like those that the solver has to yield.
        times: ascending numbers.
        source: None, such a tensor, or a function from a time to one.
        truncation: the relative error to aim at over the whole time, a cap on the ranks, and the
            seed.
    """

    pencil: Pencil
    start: LowRankTensor
    times: tuple[float, ...]
    source: LowRankTensor | Callable[[float], LowRankTensor] | None
    truncation: Truncation

    def floor(self, largest: float) -> float:
        """Tell what an error is relative to, at least. A source may take a state through zero.

        Args:
            largest: the largest norm of a state so far.

        Returns:
            Without a source, next to nothing. Else a hundredth of that norm, or of what the source
            should build up.
        """
        return TINY if self.source is None else max(FLOOR * max(largest, self._response), TINY)

    @cached_property
    def typical_mass(self) -> float:
        """‖M x‖ for a random tensor of norm 1."""
        return image_norm(self.pencil.mass, self._probe)

    def implicit_system(self, shift: float, b: LowRankTensor, rtol: float) -> LinearSystem:
        """State the system of an implicit step.

        Args:
            shift, b: it is (M − shift A) x = b.
            rtol: the residual to reach.

        Returns:
            A `LinearSystem`, with a preconditioner if it is stiff and one suits it.
        """
        if shift not in self._last:
            self._last.clear()
            S = self.pencil.M - shift * self.pencil.A
            self._last[shift] = S, self._inverse(S, shift * self._fastest > _STIFF)
        S, inverse = self._last[shift]
        return LinearSystem(S, b, self.truncation.at(rtol), inverse)

    @cached_property
    def _last(self) -> dict[float, tuple[Operator, Preconditioner]]:
        return {}

    @cached_property
    def _fastest(self) -> float:
        return self.pencil.rate(self._probe)

    @cached_property
    def _probe(self) -> LowRankTensor:
        return random_like(self.start, 1, Stream(self.truncation.seed, "probe"))

    @cached_property
    def _response(self) -> float:
        """About the norm of the state that the largest source holds up, or a lower one."""
        f, start, end = self.source, self.times[0], self.times[-1]
        assert f is not None
        times = [*np.linspace(start, end, 24).tolist(), *self.times[:: 1 + len(self.times) // 64]]
        largest = max(map(f, times), key=lambda x: float(x.norm())) if callable(f) else f
        rate = self.pencil.rate(largest) + 1 / (end - start)
        return float(largest.norm()) / self.typical_mass / rate

    def _inverse(self, S: Operator, stiff: bool) -> Preconditioner:
        with suppress(ValueError):
            if stiff and is_kronecker_sum(S) and not S.is_complex:
                return as_preconditioner(EXPONENTIAL_SUMS, S)
            if stiff or self.pencil.mass is not None:
                return as_preconditioner("mean", S)
        return as_preconditioner(None, S)
