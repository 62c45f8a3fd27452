"""The samples of one node: enough indices outside it to show all functions inside."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlr.solvers.approximation.pca_cross.bases import Basis, combinations, keys, transformed
from torchlr.toolkit import GridFunction, SobolPoints, Stream, Truncation
from torchlr.toolkit.linalg import Array, Indices, choose_rank, left_singular, normalize

_BLOCK_ENTRIES = 2**23  # Bounds the memory of the fibres that are asked for at once.
# A node has enough samples once the others span the held-out ones to this many times the tolerance.
# A smaller slack costs runs of the model, and a larger one leads to failed checks.
_VALIDATION_SLACK = 3.0
# One sample in this many is held out, and more are added if the others do not span those. A larger
# held-out share makes that test more reliable, but overshoots the number needed.
_HELD_OUT = 6
# A mode with at most this many nodes, all of equal weight, is sampled so that every node comes once
# before any repeats. Otherwise a held-out sample could repeat the node of the only mode that
# matters, and pass the test without showing anything.
_FEW_NODES = 16
# More samples than this for each unit of the rank cap improve a node too little.
_SAMPLES_PER_RANK = 3


class NodeSamples:
    """One growing list of points, of which a node uses the first few, and the `pivots`.

    Attributes:
        counts: the outside indices that each node has needed, by its modes.
    """

    def __init__(self, function: GridFunction, seed: int) -> None:
        self._function, self._seed = function, seed
        self._measure = function.measure.flattened()
        weights = enumerate(self._measure.weights)
        self._latin = [k for k, w in weights if 2 < len(w) <= _FEW_NODES and not np.ptp(w)]
        self._sobol = SobolPoints(len(function.shape), seed, "outside")
        self._points = self.pivots = np.zeros((0, len(function.shape)), np.int64)
        self.counts: dict[tuple[int, ...], int] = {}

    def points(self, count: int) -> Indices:
        if count > len(self._points):
            added = self._measure.draw(self._sobol.draw(max(count, 32)))
            self._points = np.vstack([self._points, added])
            for mode in self._latin:
                size, count_now = self._function.shape[mode], len(self._points)
                rounds = (
                    Stream(self._seed, "nodes", mode)
                    .generator()
                    .random((count_now // size + 1, size))
                )
                self._points[:, mode] = rounds.argsort(1).ravel()[:count_now]
        return self._points[:count]

    def spanning(
        self, children: Sequence[Basis], rtol: float, cap: int, most: float = math.inf
    ) -> Tensor | None:
        """Rows of coefficients in the children's bases that span the node. None if that would take
        more than `most` outside indices."""
        modes = tuple(mode for child in children for mode in child.modes)
        outside = sorted(set(range(len(self._function.shape))) - set(modes))
        measure, spare = self._measure.of_modes(outside), 1 if self._function.vector else 2
        before = max(self.counts.get(child.modes, 0) for child in children)
        count = max(self.counts.get(modes, 0), before - before // 4, 2 * spare)
        pivots = _distinct(self.pivots[:, outside])
        fits = [child.fit() for child in children]

        def rows(indices: Indices) -> Tensor:
            return self._rows(outside, indices, children, fits)

        blocks, extra = fits[0].new_zeros(0, 0, 0), None
        while math.prod(measure.shape) > count + count // 4 + len(pivots):
            if count + len(pivots) > most:
                return None
            indices = self.points(count)[:, outside]
            added = rows(indices[len(blocks) :]) * _roots(
                measure.importance(indices[len(blocks) :])
            )
            blocks = torch.cat([blocks, added]) if len(blocks) else added
            extra = rows(pivots) if extra is None and len(pivots) else extra
            found = blocks if extra is None else torch.cat([_levelled(extra, blocks), blocks])
            held = max(spare, count // _HELD_OUT)
            enough = count >= _SAMPLES_PER_RANK * cap + 16
            if enough or (
                _has_new(indices, held) and _spans(found[:-held], found[-held:], rtol, cap)
            ):
                self.counts[modes] = count
                return found.flatten(0, 1)
            count += held
        indices, weights = measure.enumerate(len(outside))
        self.counts[modes] = count
        return (rows(indices) * _roots(weights)).flatten(0, 1)

    def _rows(
        self,
        outside: list[int],
        indices: Indices,
        children: Sequence[Basis],
        fits: Sequence[Tensor],
    ) -> Tensor:
        """The coefficients in the children's bases at m outside indices, as m × outputs ×
        combinations. Many outputs are compressed to fewer random combinations."""
        function, sizes = self._function, [len(fit) for fit in fits]
        size = max(1, _BLOCK_ENTRIES // (max(function.outputs, 8) * math.prod(sizes)))
        parts = []
        for start in range(0, len(indices), size):
            block = self._values(outside, indices[start : start + size], children)
            if outside and block.shape[1] > 2 * (width := 2 * sum(sizes) + 32):
                # Random combinations of many outputs keep their span and, nearly, their norm.
                generator = Truncation(seed=self._seed + len(outside)).generator()
                shape = (width, block.shape[1])
                mixing = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
                block = mixing.to(block.dtype) @ block
            parts.append(transformed(block, fits))
        return torch.cat(parts)

    def _values(self, outside: list[int], indices: Indices, children: Sequence[Basis]) -> Tensor:
        function = self._function
        if function.tree is None and len(children) == 2:
            return function.block(indices, children[0].indices[:, 0], children[1].indices).flatten(
                2
            )
        inside, order = combinations(children), len(function.shape)
        points = np.empty(
            (len(indices), len(inside), order), np.min_scalar_type(max(function.shape))
        )
        points[:, :, outside] = indices[:, None]
        points[:, :, [mode for child in children for mode in child.modes]] = inside
        return function.at(points.reshape(-1, order)).reshape(len(indices), len(inside), -1).mT


def components(rows: Tensor, rtol: float, cap: int) -> tuple[Tensor, float]:
    """Orthonormal columns that span the rows, and the relative error that they leave."""
    vectors, values = left_singular(normalize(rows)[0].T)
    size = float(values.norm())
    rank = choose_rank(values, rtol * size, cap)
    return vectors[:, :rank], float(values[rank:].norm()) / (size or 1.0)


def _distinct(indices: Indices) -> Indices:
    if not indices.size:
        return indices[:0]
    return indices[list({key: row for row, key in enumerate(keys(indices))}.values())]


def _has_new(lefts: Indices, held: int) -> bool:
    """Whether any of the last `held` rows is new. Repeated rows are spanned trivially."""
    return not (lefts[-held:, None] == lefts[:-held]).all(2).any(1).all()


def _spans(known: Tensor, held: Tensor, rtol: float, cap: int) -> bool:
    basis, error = components(known.flatten(0, 1), rtol, cap)
    scale = max(float(known.abs().max()), float(held.abs().max())) or 1.0
    known, held = known / scale, held / scale
    missed = float((held - held @ basis.conj() @ basis.T).abs().square().mean())
    size = max(float(known.abs().square().mean()), float(held.abs().square().mean()))
    return missed <= (_VALIDATION_SLACK * max(rtol, error)) ** 2 * size


def _levelled(pivots: Tensor, samples: Tensor) -> Tensor:
    """Scale the fibres at pivots down to at most the size of the sampled ones.

    Pivots carry no probability weight, so a large one must not dominate the samples.
    """
    typical = samples.abs().max()
    sizes = pivots.abs().amax((1, 2), keepdim=True)
    return pivots * (typical / sizes.clamp(min=typical)) if typical > 0 else pivots


def _roots(weights: Array) -> Tensor:
    return torch.from_numpy(np.sqrt(weights))[:, None, None]
