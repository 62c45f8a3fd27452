"""The cross by principal components of sampled fibres."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr import CrossSolver, LowRankTensor
from torchlr.solvers.approximation.maxvol import maxvol
from torchlr.toolkit import (
    CrossRequest,
    GridFunction,
    SobolPoints,
    Truncation,
    from_cores,
    max_rank,
    mode_products,
    to_cores,
)
from torchlr.toolkit.linalg import (
    Array,
    Indices,
    choose_rank,
    flip,
    left_singular,
    normalize,
    orthogonalize,
)

_BLOCK_ENTRIES = 2**23  # Bounds the memory of the fibres that are asked for at once.
# Left indices suffice once held-out ones are spanned to this many times the tolerance. A smaller
# slack costs runs, and a larger one failed checks.
_VALIDATION_SLACK = 3.0
# One in so many left indices is held out, and more are added if the others do not span those. A
# larger share makes that test surer, and overshoots the number that is needed.
_HELD_OUT = 6
_SAMPLES_PER_RANK = 3  # At the rank cap, more left indices than this improve the core too little.
# A mode is run at only some of its nodes if it has this many, if that saves this factor, and in so
# many sweeps. Smaller savings would not pay for the probing fibres and the risk of a failed check.
_MANY_NODES, _LEAST_SAVING, _TRUSTING_SWEEPS = 8, 1.5, 3


@dataclass(frozen=True, kw_only=True)
class PCACross(CrossSolver):
    """The default cross, which finds each core as the principal components of sampled fibres.

    After Nouy, "Higher-order principal component analysis for the approximation of tensors in
    tree-based low-rank formats". An iterate is one sweep from the last mode to the first. The right
    indices of a core are pivots, by maxvol. Its left indices are quasi-random, and are added until
    the last few lie in the span of the others, so one sweep finds the ranks. If the validation
    error is too large, the points with the largest errors become left indices of the next sweep.

    Both sets are kept from sweep to sweep, so few evaluations are wasted. A model with many outputs
    needs few left indices, since each gives a row for every output.
    """

    def iterate(
        self, function: GridFunction, x0: LowRankTensor | None, requests: Iterator[CrossRequest]
    ) -> Iterator[LowRankTensor]:
        sweeper = None
        for truncation, pivots, worst in requests:
            if sweeper is None:
                sweeper = _Sweeper(function, truncation.seed, pivots, x0)
            sweeper.add_pivots(worst)
            # The errors of the cores add in squares.
            rtol = truncation.rtol / math.sqrt(len(function.shape))
            yield sweeper.sweep(rtol, truncation.max_rank or 2**31)


class Right(NamedTuple):
    """The functions that the cores to the right span, at the indices where they interpolate."""

    indices: Indices
    values: Tensor  # r × r, up to the factor 2**exponent
    weights: Tensor
    exponent: int


class _Sweeper:
    def __init__(
        self, function: GridFunction, seed: int, pivots: Indices, x0: LowRankTensor | None
    ) -> None:
        order = len(function.shape)
        self._function, self._measure, self._seed = function, function.measure, seed
        self._sobol = SobolPoints(order, seed, 0)
        self._samples, self._pivots = np.zeros((0, order), np.int64), pivots
        self._counts = [0] * order  # Of the left indices that each core has needed.
        self._expected_count = 0 if function.vector else (1 if x0 is None else max_rank(x0)) + 2
        self._kept: list[list[tuple[int, ...]]] = [[] for _ in range(order)]
        self._sweeps, self._nodes = 0, np.zeros(0, np.int64)
        self._interpolation: Tensor | None = None
        if x0 is not None:
            self._follow(x0)

    def add_pivots(self, worst: Indices) -> None:
        """Half as many as there are left indices, so that a sweep's cost stays of one order."""
        count = 1 + (max(self._counts) or self._expected_count) // 2
        self._pivots = np.vstack([self._pivots, worst[:count]])

    def sweep(self, rtol: float, cap: int) -> LowRankTensor:
        """A train whose cores after the first are orthogonal in the measure."""
        cores, right, count = [], self._end(), 0
        for mode in reversed(range(len(self._counts))):
            self._choose_nodes(mode, right, rtol)
            rows, count = self._sample(mode, right, rtol, cap, count)
            basis, _ = _components(rows, rtol, cap)
            core = basis.T.reshape(basis.shape[1], self._function.shape[mode], -1)
            cores.append(core / self._measure.roots[mode][:, None])
            if mode:
                right = self._extend(mode, cores[-1], right)
        self._sweeps += 1
        return from_cores([(rows @ basis)[None], *reversed(cores)], -right.exponent)

    def _follow(self, x0: LowRankTensor) -> None:
        """Take the right indices from a start."""
        roots = self._measure.roots
        weighted = mode_products(x0, dict(enumerate(roots, start=1)))
        cores, right = flip(orthogonalize(flip(to_cores(weighted))))[1:], self._end()
        for mode in reversed(range(1, len(cores))):
            right = self._extend(mode, cores[mode] / roots[mode][:, None], right)

    def _choose_nodes(self, mode: int, right: Right, rtol: float) -> None:
        """The many outputs of a few fibres show which functions of this mode occur. If those are
        few, the other fibres are run at as few nodes. A cross that keeps failing stops trusting
        that."""
        function, roots = self._function, self._measure.roots[mode][:, None]
        self._nodes, self._interpolation = np.arange(len(roots)), None
        trusted = function.smooth and self._sweeps < _TRUSTING_SWEEPS
        if function.vector and trusted and len(roots) >= _MANY_NODES:
            probes = zip(self._lefts(2)[:, None, :mode], right.indices[[0, -1], None], strict=True)
            blocks = torch.cat([function.block(left, self._nodes, index) for left, index in probes])
            fibres = blocks.transpose(0, 2).flatten(1) * roots
            vectors, values = left_singular(normalize(fibres)[0])
            count = choose_rank(values, rtol * float(values.norm()), None) + 1
            if _LEAST_SAVING * count <= min(fibres.shape) and values[count - 1] > 1e-13 * values[0]:
                self._nodes = np.array(maxvol(vectors[:, :count]))
                basis = vectors[:, :count] / roots
                self._interpolation = basis @ torch.linalg.inv(basis[self._nodes])

    def _sample(
        self, mode: int, right: Right, rtol: float, cap: int, before: int
    ) -> tuple[Tensor, int]:
        """Rows that span the core, and the number of left indices that it took."""
        measure, spare = self._measure, 1 if self._function.vector else 2
        fit = torch.linalg.inv(right.values * right.weights[:, None]).T * right.weights[:, None]
        count = max(self._counts[mode], before - before // 4, 2 * spare)
        pivots = np.unique(self._pivots[:, :mode], axis=0) if mode else self._pivots[:0, :0]
        blocks, extra = fit.new_zeros(0, 0, 0), None
        while math.prod(measure.shape[:mode]) > count + count // 4 + len(pivots):
            lefts = self._lefts(count)[len(blocks) :, :mode]
            added = self._rows(lefts, right, fit) * _roots(measure.importance(lefts))
            blocks = torch.cat([blocks, added]) if len(blocks) else added
            extra = self._rows(pivots, right, fit) if extra is None and len(pivots) else extra
            rows = blocks if extra is None else torch.cat([_levelled(extra, blocks), blocks])
            held = max(spare, count // _HELD_OUT)
            enough = count >= _SAMPLES_PER_RANK * cap + 16
            tested = _has_new(self._lefts(count)[:, :mode], held)
            if enough or (tested and _spans(rows[:-held], rows[-held:], rtol, cap)):
                self._counts[mode] = count
                return rows.flatten(0, 1), count
            count += held
        lefts, weights = measure.enumerate(mode)
        self._counts[mode] = count
        return (self._rows(lefts, right, fit) * _roots(weights)).flatten(0, 1), count

    def _rows(self, lefts: Indices, right: Right, fit: Tensor) -> Tensor:
        """The coefficients of the fibres in the right basis: m × q × (n r), or fewer than q."""
        mode = lefts.shape[1]
        size = max(1, _BLOCK_ENTRIES // (self._function.outputs * len(self._nodes) * len(fit)))
        parts: list[Tensor] = []
        while (done := sum(map(len, parts))) < len(lefts):
            block = self._function.block(lefts[done : done + size], self._nodes, right.indices)
            _, q, n, _ = block.shape
            if mode and q > 2 * (width := 2 * fit.shape[1] + 2 * n + 32):
                # Random combinations of many outputs keep their span and, nearly, their norm.
                generator = Truncation(seed=self._seed + mode).generator()
                sketch = torch.randn((width, q), generator=generator, dtype=torch.float32).double()
                block = (sketch @ block.flatten(2)).unflatten(2, block.shape[2:])
            block = block if self._interpolation is None else self._interpolation @ block
            parts.append((block @ fit * self._measure.roots[mode][:, None]).flatten(2))
        return torch.cat(parts)

    def _extend(self, mode: int, core: Tensor, right: Right) -> Right:
        """Go past a core, and choose pivots among all its indices times the earlier pivots."""
        values = (core @ right.values.T).flatten(1).T
        weights = torch.outer(self._measure.roots[mode], right.weights).flatten()
        earlier = {tuple(index): j for j, index in enumerate(right.indices.tolist())}
        kept = [
            i * len(earlier) + earlier[tuple(rest)]
            for i, *rest in self._kept[mode]
            if tuple(rest) in earlier
        ]
        rows = np.array(maxvol(values * weights[:, None], kept))
        indices = np.column_stack([rows // len(earlier), right.indices[rows % len(earlier)]])
        self._kept[mode] = list(map(tuple, indices.tolist()))
        chosen, shift = normalize(values[rows])
        exponent = right.exponent + shift
        # The functions are orthonormal, so a typical row has the length √r.
        typical = math.ldexp(math.sqrt(len(core)), max(-500, min(500, -exponent)))
        lengths = chosen.norm(dim=1).clamp(min=typical / 2)
        return Right(indices, chosen, lengths.min() / lengths, exponent)

    def _lefts(self, count: int) -> Indices:
        if count > len(self._samples):
            added = self._measure.draw(self._sobol.draw(max(count, 32)))
            self._samples = np.vstack([self._samples, added])
        return self._samples[:count]

    def _end(self) -> Right:
        one = torch.ones(1, dtype=torch.float64)
        return Right(np.zeros((1, 0), np.int64), one[None], one, 0)


def _components(rows: Tensor, rtol: float, cap: int) -> tuple[Tensor, float]:
    """The leading right singular vectors, and the relative error that they leave."""
    if len(rows) > rows.shape[1]:
        rows = torch.linalg.qr(rows, mode="r").R
    vectors, values = left_singular(normalize(rows)[0].T)
    size = float(values.norm())
    rank = choose_rank(values, rtol * size, cap)
    return vectors[:, :rank], float(values[rank:].norm()) / (size or 1.0)


def _has_new(lefts: Indices, held: int) -> bool:
    """Whether the last few are not all repeats, which lie in any span of the others."""
    return not (lefts[-held:, None] == lefts[:-held]).all(2).any(1).all()


def _spans(known: Tensor, held: Tensor, rtol: float, cap: int) -> bool:
    basis, error = _components(known.flatten(0, 1), rtol, cap)
    scale = max(float(known.abs().max()), float(held.abs().max())) or 1.0
    known, held = known / scale, held / scale
    missed = float((held - held @ basis @ basis.T).square().mean())
    size = max(float(known.square().mean()), float(held.square().mean()))
    return missed <= (_VALIDATION_SLACK * max(rtol, error)) ** 2 * size


def _levelled(pivots: Tensor, samples: Tensor) -> Tensor:
    """Pivots stand for no share of the grid, so a large one must not drown the samples."""
    typical = samples.abs().max()
    sizes = pivots.abs().amax((1, 2), keepdim=True)
    return pivots * (typical / sizes.clamp(min=typical)) if typical > 0 else pivots


def _roots(weights: Array) -> Tensor:
    return torch.from_numpy(np.sqrt(weights))[:, None, None]
