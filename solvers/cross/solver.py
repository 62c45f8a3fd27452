"""The passes of the cross, and its verdict."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlr import checks
from torchlr.formats.tt import TT
from torchlr.formats.tt.rounding import orthogonalize
from torchlr.formats.tt.trains import Plain, flip
from torchlr.linalg.arrays import Indices
from torchlr.linalg.factors import Diagonal
from torchlr.linalg.truncation import Truncation, roundoff
from torchlr.models.evaluator import OutOfBudget
from torchlr.registry import FORMATS
from torchlr.solvers.cross.check import Check, check
from torchlr.solvers.cross.measure import Measure
from torchlr.solvers.cross.sources import Source
from torchlr.solvers.cross.sweep import Sweeper
from torchlr.solving.monitor import Monitor, Stall
from torchlr.solving.solution import Solution, Status
from torchlr.solving.solver import Solver
from torchlr.tensors.interface import LowRankTensor, check_tensor

# The shares of the tolerance for all truncations of a pass, and for the rounding of its result.
_SWEEP_SHARE, _ROUNDING_SHARE = 0.3, 0.3
_FIRST_CAP, _CAP_GROWTH = 16, 1.6


@dataclass(frozen=True, kw_only=True)
class Cross(Solver):
    """The options that `cross`, `surrogate` and `apply` share."""

    max_iterations: int = 30
    rtol: float = 1e-8
    max_rank: int | None = None
    seed: int = 0
    checks: int = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        Truncation(checks.number("rtol", self.rtol), self.max_rank, self.seed)
        checks.integer("checks", self.checks, minimum=8)

    @torch.no_grad()
    def run(
        self,
        source: Source,
        measure: Measure,
        like: str | LowRankTensor,
        pivots: Indices | None,
        x0: LowRankTensor | None,
    ) -> Solution:
        """The result has the format `like`: that of a name, or of a tensor."""
        run, monitor = _Run(self, source, measure, like), Monitor(self, "error")
        best: tuple[LowRankTensor, Check] | None = None
        status = None
        try:
            for x, found in run.iterates(pivots, x0):
                monitor.record(x, found.error, x._max_rank())
                if best is None or found.bound <= best[1].bound or best[1].only_zeros:
                    best = x, found
                status = run.verdict(found, monitor)
                if status is not None:
                    break
        except OutOfBudget:
            if best is None:
                raise ValueError(
                    f"max_evaluations={source.spending[2]} does not suffice even to check a start"
                ) from None
        assert best is not None
        (x, found), status = best, status or Status.MAX_EVALUATIONS
        if found.only_zeros:
            status = Status.ONLY_ZEROS
        return Solution(
            x=x,
            status=status,
            message=self._message(status, found, source),
            residual=found.error,
            iterations=monitor.iterations,
            history=tuple(monitor.history),
            error=found.error,
            evaluations=source.spending[0],
        )

    def _message(self, status: Status, found: Check, source: Source) -> str:
        _, used, budget = source.spending
        if status is Status.ONLY_ZEROS:
            return (
                f"the cross saw only zeros, at {used} points: if {source.name} is not zero, give "
                "an index at which it is not in pivots"
            )
        measured = f"{found.error:.2e} on held-out entries"
        if status is Status.CONVERGED:
            return f"the cross converged: the error is {measured}"
        rough = f"{source.name} may be noisy or not of low rank: loosen rtol"
        if source.dtype == torch.float32 and found.error < 1e-5:
            rough = f"the values of {source.name} are float32: compute in float64, or loosen rtol"
        causes = {
            Status.MAX_RANK: f"at the rank cap max_rank={self.max_rank}: raise it, or loosen rtol",
            Status.MAX_EVALUATIONS: f"within max_evaluations={budget}: raise it. Or {rough}",
            Status.MAX_ITERATIONS: f"after max_iterations={self.max_iterations}: raise it",
            Status.STAGNATED: f"making no more progress; {rough}",
        }
        return (
            f"the cross stopped at an error of {measured}, short of rtol={self.rtol:.2e}, "
            f"{causes[status]}"
        )


class _Run:
    def __init__(
        self, options: Cross, source: Source, measure: Measure, like: str | LowRankTensor
    ) -> None:
        self._options, self._source, self._measure, self._like = options, source, measure, like
        self._sweeper, self._stall = Sweeper(source, measure, options.seed), Stall(3, 0.8)
        self._at_limit, self._learning, self._passes = False, False, 0
        self._needed = 0

    def iterates(
        self, pivots: Indices | None, x0: LowRankTensor | None
    ) -> Iterator[tuple[LowRankTensor, Check]]:
        """The start, and then the result of each pass, with their checks."""
        options, source, sweeper = self._options, self._source, self._sweeper
        cores = self._start(x0)
        x, found = self._judged(cores, 0.0)
        if pivots is not None:
            # The start may agree with every sample, and yet know nothing of these.
            sweeper.pivots, found = pivots, found._replace(bound=math.inf)
        yield x, found
        cap = self._affordable(max(_FIRST_CAP, min(self._sweeper.outputs, 4 * _FIRST_CAP)), 1 / 4)
        if x0 is not None:
            sweeper.follow(self._orthogonal(cores))
            cap = max(cap, self._affordable(int(1.5 * x._max_rank()), 1 / 2))
        rtol = _SWEEP_SHARE * options.rtol / math.sqrt(len(source.shape))
        expected = 0 if source.vector else x._max_rank() + 2
        while True:
            if self._passes or x0 is not None or found.error >= 1:
                worst = found.worst[: 1 + (sweeper.contexts or expected) // 2]
                sweeper.pivots = np.vstack([sweeper.pivots, worst])
            limit = math.inf if options.max_rank is None else options.max_rank + 2
            cap, before = int(min(cap, limit)), source.spending[1]
            cores = sweeper.sweep(max(rtol, roundoff(source.dtype) / 2), cap)
            self._passes, rank = self._passes + 1, x._max_rank()
            x, found = self._judged(cores, _ROUNDING_SHARE * options.rtol)
            self._at_limit = x._max_rank() >= (options.max_rank or math.inf)
            # Noise fills any cap. Ranks that rise below it show features that are still being
            # found.
            rising = x._max_rank() > 1.05 * rank + 1 or found.needed > 0
            self._learning = rising and not sweeper.capped
            yield x, found
            if sweeper.capped and cap < limit:
                # The cost grows with the square of the rank. Aim to end within the budget.
                _, used, budget = source.spending
                cost, spent = (used, 0) if source.remembers else (used - before, used)
                room = math.sqrt(0.8 * (budget - spent) / cost)
                cap = max(cap + 1, int(cap * min(_CAP_GROWTH, room)))
            else:
                rtol *= max(0.1, min(0.5, options.rtol / max(found.bound, options.rtol)))

    def verdict(self, found: Check, monitor: Monitor) -> Status | None:
        if found.only_zeros:
            return Status.ONLY_ZEROS if self._passes > 1 else None
        if found.bound <= self._options.rtol:
            return Status.CONVERGED
        if self._passes and not self._learning and self._stall(found.error):
            return Status.MAX_RANK if self._at_limit else Status.STAGNATED
        return Status.MAX_ITERATIONS if monitor.exhausted else None

    def _start(self, x0: LowRankTensor | None) -> list[Tensor]:
        """The cores of x0, or else of the mean of a few values, which also show their shape."""
        source, measure = self._source, self._measure
        uniforms = np.random.default_rng(self._options.seed).random((3, len(source.shape)))
        first = measure.draw(uniforms)
        mean = source.at(first[: 3 if x0 is None else 1]).mean(0)
        self._sweeper.outputs = len(mean)
        if x0 is None:
            return [mean[None, :, None], *(mean.new_ones(1, n, 1) for n in source.shape)]
        check_tensor("x0", x0, (len(mean), *source.shape)[not source.vector :])
        cores = x0.detach().to("cpu", torch.float64)._to_cores(Truncation())
        return cores if source.vector else [mean.new_ones(1, 1, 1), *cores]

    def _orthogonal(self, cores: list[Tensor]) -> list[Tensor]:
        roots = [torch.ones(1), *self._measure.roots]
        weighted = [core * root[:, None] for core, root in zip(cores, roots, strict=True)]
        found = flip(orthogonalize(Plain(flip(weighted))).cores)
        return [core / root[:, None] for core, root in zip(found, roots, strict=True)]

    def _affordable(self, cap: int, share: float) -> int:
        """A rank of up to `cap` at which a pass takes at most this share of the budget."""
        square = share * self._source.spending[2] / (2 * sum(self._source.shape))
        # Many outputs take the place of left indices.
        rank = max(math.sqrt(square), min(square / 2, self._sweeper.outputs))
        return max(1, min(cap, int(rank) - 1))

    def _judged(self, cores: list[Tensor], rtol: float) -> tuple[LowRankTensor, Check]:
        """The tensor as the caller would get it, and its check."""
        options, source, like = self._options, self._source, self._like
        if not source.vector:
            cores = [torch.tensordot(cores[0][0], cores[1], dims=1), *cores[2:]]
        roots = dict(enumerate(self._measure.roots, start=source.vector))
        x: LowRankTensor = TT._of(cores)._map({mode: Diagonal(r) for mode, r in roots.items()})
        truncation = Truncation(rtol, options.max_rank, options.seed)
        if isinstance(like, str):
            x = FORMATS.get(like)._converted(x, truncation).to(source.dtype)
        else:
            x = like._adopt(x._round(Truncation(rtol / 4)))
            x = x._round(truncation).to(like.device, source.dtype)
        x = x._map({mode: Diagonal(1 / root) for mode, root in roots.items()})
        _, used, budget = source.spending
        count = max(options.checks, min(used // 10, 16 * options.checks), self._needed)
        count = max(8, min(count, budget // 8))
        found = check(source, self._measure, x, options.rtol, count, options.seed, 1 + self._passes)
        self._needed = max(self._needed, found.needed)
        return x, found
