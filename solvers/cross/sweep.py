"""One pass of the cross, from the last mode to the first."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, Indices, gaussian
from torchlr.linalg.scaling import normalize, spread
from torchlr.linalg.truncation import Truncation, choose_rank, compress_rows, left_singular, tails
from torchlr.solvers.cross.measure import Measure
from torchlr.solvers.cross.pivots import choose_rows
from torchlr.solvers.cross.sources import Source
from torchlr.solving.sampling import SobolPoints

_BLOCK_ENTRIES = 2**23
_VALIDATION_SLACK = 3.0


class Right(NamedTuple):
    """The functions that the cores to the right span, at the indices where they interpolate."""

    indices: Indices
    values: Tensor  # r × r, up to the factor 2**exponent
    weights: Tensor
    exponent: int


class Sweeper:
    """Finds each core as the principal components of sampled fibres.

    The left indices are quasi-random, and are added until the last few lie in the span of the
    others (after Nouy, "Higher-order principal component analysis for the approximation of tensors
    in tree-based low-rank formats"). The right ones are pivots. Both sets are kept from pass to
    pass, so few evaluations are wasted. A model with many outputs needs few left indices, since
    each gives a row for every output.
    """

    def __init__(self, source: Source, measure: Measure, seed: int) -> None:
        order = len(source.shape)
        self._source, self._measure, self._seed = source, measure, seed
        self._sobol = SobolPoints(order, seed, 0)
        self._samples = self.pivots = np.zeros((0, order), np.int64)
        self._counts = [0] * order
        self._kept: list[list[tuple[int, ...]]] = [[] for _ in range(order)]
        self._passes, self._nodes = 0, np.zeros(0, np.int64)
        self._interpolation: Tensor | None = None
        self.outputs = 1
        self.capped = False
        """Whether the rank cap cut into the tolerance in the last pass."""

    @property
    def contexts(self) -> int:
        """The most left indices that a core has needed."""
        return max(self._counts)

    def follow(self, cores: Sequence[Tensor]) -> None:
        """Take the right indices from a train that is orthogonal from the right."""
        right = self._end()
        for mode in reversed(range(1, len(self._counts))):
            right = self._extend(mode, cores[mode + 1], right)

    def sweep(self, rtol: float, cap: int) -> list[Tensor]:
        """The cores, orthogonal in the measure, after a first one of size 1 × q × r."""
        cores, right, count, self.capped = [], self._end(), 0, False
        for mode in reversed(range(len(self._counts))):
            self._choose_nodes(mode, right, rtol)
            rows, count = self._sample(mode, right, rtol, cap, count)
            basis, error = _components(rows, rtol, cap)
            self.capped |= error > rtol
            core = basis.T.reshape(basis.shape[1], self._source.shape[mode], -1)
            cores.append(core / self._measure.roots[mode][:, None])
            if mode:
                right = self._extend(mode, cores[-1], right)
        self._passes += 1
        return spread([(rows @ basis)[None], *reversed(cores)], -right.exponent)

    def _choose_nodes(self, mode: int, right: Right, rtol: float) -> None:
        """The many outputs of a few fibres show which functions of this mode occur. If those are
        few, the other fibres are run at as few nodes. A cross that keeps failing stops trusting
        that."""
        source, roots = self._source, self._measure.roots[mode][:, None]
        self._nodes, self._interpolation = np.arange(len(roots)), None
        if source.vector and source.smooth and len(roots) >= 8 and self._passes < 3:
            probes = zip(self._lefts(2)[:, None, :mode], right.indices[[0, -1], None], strict=True)
            blocks = torch.cat([source.block(left, self._nodes, index) for left, index in probes])
            fibres = blocks.transpose(0, 2).flatten(1) * roots
            vectors, values = left_singular(normalize(fibres)[0])
            count = choose_rank(values, rtol * float(values.norm()), None) + 1
            if 1.5 * count <= min(fibres.shape) and values[count - 1] > 1e-13 * values[0]:
                self._nodes = np.array(choose_rows(vectors[:, :count], []))
                basis = vectors[:, :count] / roots
                self._interpolation = basis @ torch.linalg.inv(basis[self._nodes])

    def _sample(
        self, mode: int, right: Right, rtol: float, cap: int, before: int
    ) -> tuple[Tensor, int]:
        """Rows that span the core, and the number of left indices that it took."""
        measure, spare = self._measure, 1 if self._source.vector else 2
        fit = torch.linalg.inv(right.values * right.weights[:, None]).T * right.weights[:, None]
        count = max(self._counts[mode], before - before // 4, 2 * spare)
        pivots = np.unique(self.pivots[:, :mode], axis=0) if mode else self.pivots[:0, :0]
        blocks, extra = fit.new_zeros(0, 0, 0), None
        while math.prod(measure.shape[:mode]) > count + count // 4 + len(pivots):
            lefts = self._lefts(count)[len(blocks) :, :mode]
            added = self._rows(lefts, right, fit) * _roots(measure.importance(lefts))
            blocks = torch.cat([blocks, added]) if len(blocks) else added
            extra = self._rows(pivots, right, fit) if extra is None and len(pivots) else extra
            rows = blocks if extra is None else torch.cat([_levelled(extra, blocks), blocks])
            held = max(spare, count // 6)
            if count >= 3 * cap + 16 or _spans(rows[:-held], rows[-held:], rtol, cap):
                self._counts[mode] = count
                return rows.flatten(0, 1), count
            count += held
        lefts, weights = measure.enumerate(mode)
        self._counts[mode] = count
        return (self._rows(lefts, right, fit) * _roots(weights)).flatten(0, 1), count

    def _rows(self, lefts: Indices, right: Right, fit: Tensor) -> Tensor:
        """The coefficients of the fibres in the right basis: m × q × (n r), or fewer than q."""
        mode = lefts.shape[1]
        size = max(1, _BLOCK_ENTRIES // (self.outputs * len(self._nodes) * len(fit)))
        parts: list[Tensor] = []
        while (done := sum(map(len, parts))) < len(lefts):
            block = self._source.block(lefts[done : done + size], self._nodes, right.indices)
            _, q, n, _ = block.shape
            if mode and q > 2 * (width := 2 * fit.shape[1] + 2 * n + 32):
                # Random combinations of many outputs keep their span and, nearly, their norm.
                sketch = gaussian((width, q), Truncation(seed=self._seed + mode).generator(), fit)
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
        rows = np.array(choose_rows(values * weights[:, None], kept))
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
    vectors, values = left_singular(normalize(compress_rows(rows))[0].T)
    errors = tails(values)
    rank = choose_rank(values, rtol * errors[0], cap)
    return vectors[:, :rank], errors[rank] / (errors[0] or 1.0)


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
