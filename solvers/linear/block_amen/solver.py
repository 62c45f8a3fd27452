"""The cycle of block AMEn: a spatial solve, its residual, and a sweep for better frames."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import torch
from torch import Tensor

from torchlr import BlockOperator, BlockTensor, LinearSolver, LowRankTensor, MeanPreconditioner
from torchlr.solvers.linear.block_amen import reduced
from torchlr.solvers.linear.block_amen.frames import coordinates, operator_from_right, spanning
from torchlr.toolkit import (
    LazySum,
    LinearSystem,
    Stall,
    Summand,
    Truncation,
    checks,
    converted,
    from_cores,
    ones_like,
    rounded,
    to_cores,
)
from torchlr.toolkit.linalg import gmres, roundoff, unfold_operator

# The restart length of GMRES. Longer cycles converge sooner, but store two spatial cores a step.
_RESTART = 40
# The share of the tolerance at which the frames are first truncated. Tighter frames cost rank, and
# looser ones cost sweeps.
_FRAME_SHARE = 1 / 30
# The frames' tolerance is divided by this after a sweep that does not halve the residual.
_TIGHTENING = 4
# In each sweep, the spatial solve reduces the residual by this factor. Further accuracy is lost
# when the frames change, and less costs sweeps.
_INNER_GAIN = 1e-2
_INNER_SHARE = 0.2  # The spatial solve never aims below this share of the tolerance.
# A cycle of GMRES ends once it has reduced the residual by this factor, since the scales of the
# rows may then be out of date.
_CYCLE_GAIN = 1e-4
# The share by which enrichment raises the rank in one sweep. Faster growth saves sweeps, but
# overshoots the rank.
_GROWTH = 1 / 8
# A block row of the residual below this share of the largest is not used for enrichment.
_LEAST_ROW = 1 / 30


@dataclass(frozen=True, kw_only=True)
class BlockAMEn(LinearSolver):
    """AMEn for a `BlockOperator`, whose projections keep their saddle-point structure.

    After Algorithm 5.1 of Onwunta, "Low-rank iterative solvers for large-scale stochastic Galerkin
    linear systems". All blocks share one train, with the block index in the core that is being
    solved. The spatial core takes flexible GMRES, with the preconditioner of `solve` if that acts
    on mode 0 alone, and else with the operator's mean. The residual's leading directions enrich the
    others. `solution.evaluations` counts the products of that GMRES.

    Attributes:
        max_iterations: the most steps to take.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
        enrichment: the least number of directions that each block of the residual adds.
        max_inner: the most GMRES steps for one spatial core.
    """

    format: ClassVar[str] = "tt"
    takes_blocks: ClassVar[bool] = True

    max_iterations: int = 30
    enrichment: int = 2
    max_inner: int = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("enrichment", self.enrichment, maximum=checks.MOST_ENRICHMENT)
        checks.integer("max_inner", self.max_inner)

    def check(self, system: LinearSystem) -> None:
        if not isinstance(system.A, BlockOperator) or len(system.A.shape) < 2:
            raise ValueError(
                'block-amen needs a BlockOperator of order 2 or more: use solver="amen"'
            )

    def iterate(
        self, system: LinearSystem, x0: LowRankTensor | None
    ) -> Iterator[tuple[LowRankTensor, float]]:
        A, goal, stall = system.A, system.truncation, Stall()
        assert isinstance(A, BlockOperator)
        b, load = A.split(system.b), to_cores(system.b)
        mean = cache(lambda: MeanPreconditioner(A).factors[0].__matmul__)
        x = 0 * ones_like(b) if x0 is None else A.split(x0)
        guesses, extra = _cores(x), _cores(b)
        rtol, residual = _FRAME_SHARE * goal.rtol, 1.0
        while True:
            frames = _frames(guesses, extra, goal.at(rtol))
            first = torch.cat([coordinates(cores, frames) for cores in guesses])
            precondition = system.preconditioner.projected(frames) or mean()
            inner = max(_INNER_GAIN * residual, _INNER_SHARE * goal.rtol)
            first = self._spatial_core(system, precondition, load, first, frames, inner)
            x = _blocks(A, first, frames)
            given = x if system.b is b else rounded(converted(x, system.b), Truncation())
            previous, residual = residual, system.residual(given)
            yield given, residual
            if stall(residual):
                return
            if residual > previous / 2:
                rtol = max(rtol / _TIGHTENING, roundoff(first.dtype))
            width = max(self.enrichment, int(_GROWTH * len(frames[0])))
            rows = LazySum([Summand(1.0, b), Summand(-1.0, x, A)])
            extra = _largest(rows.round(Truncation(0.1, width, goal.seed)), system.row_sizes(x))
            frames = _frames([[first[None], *frames]], extra, Truncation(), whole=True)
            first = torch.cat([coordinates(cores, frames) for cores in _cores(x)])
            # The sweep factorises sparse matrices at each mode, so all of it runs on the CPU.
            given_load, given_frames = ([core.cpu() for core in c] for c in (load, frames))
            found = reduced.sweep(A, given_load, first.cpu(), given_frames, goal.at(rtol))
            guesses = [
                [core.to(first) for core in found.get(k, cores)]
                for k, cores in enumerate(_cores(x))
            ]

    def _spatial_core(
        self,
        system: LinearSystem,
        precondition: Callable[[Tensor], Tensor],
        load: Sequence[Tensor],
        first: Tensor,
        frames: Sequence[Tensor],
        rtol: float,
    ) -> Tensor:
        A, one = system.A, first.new_ones(1, 1)
        assert isinstance(A, BlockOperator)
        right = operator_from_right(A.stages, frames)[0]
        rhs = coordinates(load, frames)

        def apply(core: Tensor) -> Tensor:
            system.tally.count += 1
            return unfold_operator(A.stages[0], one, core[None]).times(right)[0]

        def cycle(residual: Tensor, scales: Tensor, steps: int) -> Tensor:
            return gmres(
                lambda v: apply(v) / scales,
                residual,
                error=max(rtol, _CYCLE_GAIN * float(residual.norm())),
                steps=steps,
                precondition=lambda v: precondition(v * scales),
            )[0]

        # One plain step restores the multipliers and the constraints, and shows each row's scale.
        first = first + precondition(rhs - apply(first))
        limit = system.tally.count + self.max_inner
        while (left := limit - system.tally.count) > 1:
            # The scales follow the solution, which the first step may have had far too large.
            sizes = first.new_tensor(system.row_sizes(_blocks(A, first, frames)))
            scales = sizes.repeat_interleave(torch.tensor(A.sizes, device=first.device))[:, None]
            residual = (rhs - apply(first)) / scales
            if residual.norm() <= 1.5 * rtol:
                break
            first = first + cycle(residual, scales, min(_RESTART, left - 1))
        return first


def _blocks(A: BlockOperator, first: Tensor, frames: Sequence[Tensor]) -> BlockTensor:
    return BlockTensor([from_cores([part[None], *frames]) for part in first.split(list(A.sizes))])


def _cores(x: LowRankTensor) -> list[list[Tensor]]:
    assert isinstance(x, BlockTensor)
    return [to_cores(block) for block in x.blocks]


def _largest(rows: LowRankTensor, scales: Sequence[float]) -> list[list[Tensor]]:
    """The cores of those block rows of a residual that matter, relative to their `scales`."""
    assert isinstance(rows, BlockTensor)
    sizes = [float(row.norm()) / scale for row, scale in zip(rows.blocks, scales, strict=True)]
    pairs = zip(_cores(rows), sizes, strict=True)
    return [cores for cores, size in pairs if size > _LEAST_ROW * max(sizes)]


def _frames(
    trains: Sequence[Sequence[Tensor]],
    extra: Sequence[Sequence[Tensor]],
    truncation: Truncation,
    *,
    whole: bool = False,
) -> list[Tensor]:
    """Frames that represent `trains` to the tolerance, and the `extra` trains almost exactly."""
    if any(all(core.any() for core in cores) for cores in trains):
        frames = trains[0][1:] if whole else spanning(trains, truncation)
        extra = [
            [
                torch.eye(len(frames[0]), dtype=frames[0].dtype, device=frames[0].device)[None],
                *frames,
            ],
            *extra,
        ]
    return spanning(extra, Truncation(1e-6, truncation.max_rank))
