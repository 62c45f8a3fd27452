"""Indices of a train, drawn where its entries are large."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, Indices, to_numpy
from torchlr.linalg.cores import advance
from torchlr.linalg.scaling import normalize
from torchlr.linalg.streams import choose

_TINY = 1e-300


class SquareLaw:
    """The law of the indices after the first that follows the squared norm of a train's fibres.

    Core k + 1 stands for the index `order[k]`, if that is given.
    """

    def __init__(self, cores: Sequence[Tensor], order: Sequence[int] | None = None) -> None:
        self._order = np.arange(len(cores) - 1) if order is None else np.array(order, np.int64)
        self._places = np.argsort(self._order)
        self._cores = [normalize(core)[0] for core in cores]
        # grams[k] gives the squared norm, summed over the modes up to k, as a quadratic form of
        # the product of the later cores. So the indices are drawn from the last to the first.
        grams = []
        gram = cores[0].new_ones(1, 1)
        self._log_total = 0.0
        for k, core in enumerate(self._cores):
            gram = core.flatten(0, 1).mH @ torch.tensordot(gram, core, dims=1).flatten(0, 1)
            largest = max(float(gram.abs().max()), _TINY)
            gram = gram / largest
            if k > 0:  # `logs` uses the first Gram matrix as it is scaled here.
                self._log_total += math.log(largest)
            grams.append(gram)
        self._grams = grams[:-1]

    def draw(self, points: Array) -> Indices:
        """The indices that points of the unit cube stand for."""
        indices = np.zeros(points.shape, np.int64)
        rows = np.arange(len(points))
        vectors = self._cores[0].new_ones(len(points), 1)
        for k in reversed(range(len(self._grams))):
            if vectors.shape[1] == 1:  # All points have the same law here, so one row will do.
                options, masses = self._options(k, vectors.new_ones(1, 1))
                indices[:, k] = choose(masses[0], points[:, k])
                vectors = torch.nn.functional.normalize(options[0, indices[:, k]], eps=_TINY)
                continue
            options, masses = self._options(k, vectors)
            indices[:, k] = choose(masses, points[:, k])
            vectors = torch.nn.functional.normalize(options[rows, indices[:, k]], eps=_TINY)
        return indices[:, self._places]

    def logs(self, indices: Indices) -> Array:
        """The logarithm of the probability of each row of `indices`."""
        vectors = self._cores[0].new_ones(len(indices), 1)
        logs = np.zeros(len(indices))
        for core, index in zip(self._cores[:0:-1], indices.T[self._order[::-1]], strict=True):
            vectors = advance(vectors, core.permute(2, 1, 0), torch.from_numpy(index.copy()))
            lengths = vectors.norm(dim=1, keepdim=True).clamp(min=_TINY)
            vectors = vectors / lengths
            logs = logs + 2 * np.log(to_numpy(lengths[:, 0]))
        squares = to_numpy((vectors.conj() @ self._grams[0] * vectors).sum(1).real).clip(_TINY)
        return np.asarray(logs + np.log(squares) - self._log_total)

    def likeliest(self, count: int) -> Indices:
        """Up to `count` indices of high probability, by a beam search."""
        vectors = self._cores[0].new_ones(1, 1)
        indices = np.zeros((1, 0), np.int64)
        for k in reversed(range(len(self._grams))):
            options, masses = self._options(k, vectors)
            rows, nodes = np.divmod(np.argsort(-masses.ravel())[:count], masses.shape[1])
            vectors = normalize(options[rows, nodes])[0]
            indices = np.column_stack([nodes, indices[rows]])
        return indices[:, self._places]

    def _options(self, k: int, vectors: Tensor) -> tuple[Tensor, Array]:
        """Each vector times each slice of core k + 1, and the unnormalised probability of each."""
        core = self._cores[k + 1]
        rank, size, _ = core.shape
        options = (vectors @ core.permute(2, 1, 0).flatten(1)).reshape(len(vectors), size, rank)
        weighted = to_numpy(options.conj() @ self._grams[k])
        return options, np.einsum("snr,snr->sn", weighted, to_numpy(options)).real.clip(0)
