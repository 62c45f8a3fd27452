"""What an equation M x′ = A x conserves, and how a state gets that back."""

import math

from torchlr.drivers.pencils import Pencil, image_norm, random_like
from torchlr.linalg.streams import Stream
from torchlr.linalg.truncation import Truncation
from torchlr.tensors.interface import LowRankTensor
from torchlr.tensors.sums import LazySum, Summand

# The share of a typical product with A that may be rounding errors, and the share that surely is.
# In between, a slow leak is told from those by what it loses over the whole time.
_ZERO, _SURELY, _LOST = 1e-12, 1e-14, 1e-9


class Invariants:
    """The total ⟨1, M x⟩ if the columns of A add up to zero, and ⟨x, M x⟩ if A is skew-Hermitian.

    Both are linear or homogeneous, so to restore them at the end is as good as at each step.
    """

    def __init__(self, pencil: Pencil, start: LowRankTensor, duration: float) -> None:
        A, self._M, self._ones = pencil.A, pencil.M, start._ones()
        probe = random_like(start, 1, Stream(0, "invariants"))
        typical, ones = image_norm(A, probe), self._ones / math.sqrt(start.numel())
        harmless = _LOST * image_norm(pencil.mass, probe) / duration
        noise = min(_ZERO * typical, max(_SURELY * typical, harmless))
        hermitian_part = LazySum([Summand(1.0, probe, A), Summand(1.0, probe, A.H)])
        self._total = self._sum(start) if image_norm(A.H, ones) <= noise else None
        skew = float(hermitian_part.round(Truncation(0.1)).norm()) <= noise
        self._square = self._squared(start) if skew else None
        self._volume = self._sum(self._ones).real
        # A tensor of one sign has a sum of at least its norm.
        self._has_sign = abs(self._total or 0) > image_norm(pencil.mass, start) / 2

    @property
    def names(self) -> tuple[str, ...]:
        return ("total",) * (self._total is not None) + ("norm",) * (self._square is not None)

    def restored(self, x: LowRankTensor) -> LowRankTensor:
        """x is scaled if that will do, which keeps its ranks and its small entries."""
        if self._total is None:
            return x if not self._square else x * math.sqrt(self._square / self._squared(x))
        if self._has_sign and self._square is None:
            return x * (self._total / (self._sum(x) or 1.0))
        total, factor = self._sum(x), 1.0
        if self._square:
            wanted = self._square - abs(self._total) ** 2 / self._volume
            present = self._squared(x) - abs(total) ** 2 / self._volume
            factor = (
                math.sqrt(wanted / present) if min(wanted, present) > 1e-8 * self._square else 1
            )
        lacking = self._total - factor * total
        if abs(lacking) <= _ZERO * max(abs(self._total), image_norm(self._M, x)):
            return x * factor
        return x * factor + self._ones * (lacking / self._volume)

    def _sum(self, x: LowRankTensor) -> complex:
        return self._ones._bilinear(self._M, x).item()

    def _squared(self, x: LowRankTensor) -> float:
        return float(x._bilinear(self._M, x).real)
