"""Quasi-random points of a parameter grid."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torchlr.linalg.arrays import Array, Indices, to_numpy
from torchlr.linalg.gathering import advance
from torchlr.linalg.scaling import normalize
from torchlr.linalg.truncation import Truncation
from torchlr.operators.operator import Operator
from torchlr.tensors.interface import LowRankTensor

# A term that acts on a smaller share of the grid than this could escape uniform samples.
_RARE = 1 / 32
_TINY = 1e-300

REPLICATES = 16


class SobolPoints:
    """A scrambled Sobol sequence in the unit cube. Different `keys` give independent ones."""

    def __init__(self, dimension: int, *keys: int) -> None:
        self._engine = qmc.Sobol(dimension, rng=np.random.default_rng(keys))

    def draw(self, count: int) -> Array:
        if not self._engine.num_generated and count > 1:
            # scipy warns of a first draw that is no power of two, though more may follow.
            return np.vstack([self._engine.random(1), self._engine.random(count - 1)])
        return np.asarray(self._engine.random(count))


def replicated(dimension: int, count: int, *keys: int) -> Array:
    """About `count` points inside the unit cube, as `REPLICATES` independent Sobol sequences.

    They have equal lengths, and their spread gives a standard error.
    """
    each = max(2, -(-count // REPLICATES))
    streams = [SobolPoints(dimension, *keys, k).draw(each) for k in range(REPLICATES)]
    return np.vstack(streams) + 2.0**-31  # The middle of their cells, so that none is 0.


def choose(probabilities: Array, uniforms: Array) -> Indices:
    """Invert the distribution function: of one vector, or of one row for each uniform number."""
    cumulative = probabilities.cumsum(-1)
    return np.asarray((cumulative[..., :-1] <= uniforms[:, None] * cumulative[..., -1:]).sum(-1))


def grid_points(weights: Sequence[Array], points: Array) -> Indices:
    """Points of the unit cube as indices of nodes, each taken with its weight as probability."""
    return np.stack([choose(w, u) for w, u in zip(weights, points.T, strict=True)], axis=1)


class SquareLaw:
    """The law of the indices after the first that follows the squared norm of a train's fibres."""

    def __init__(self, cores: Sequence[Tensor]) -> None:
        self._cores = [normalize(core)[0] for core in cores]
        # grams[k] gives the squared norm, summed over the modes up to k, as a quadratic form of
        # the product of the later cores. So the indices are drawn from the last to the first.
        grams = []
        gram = cores[0].new_ones(1, 1)
        self._log_total = 0.0
        for k, core in enumerate(self._cores):
            gram = core.flatten(0, 1).T @ torch.tensordot(gram, core, dims=1).flatten(0, 1)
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
            options, masses = self._options(k, vectors)
            indices[:, k] = choose(masses, points[:, k])
            vectors = torch.nn.functional.normalize(options[rows, indices[:, k]], eps=_TINY)
        return indices

    def logs(self, indices: Indices) -> Array:
        """The logarithms of their probabilities."""
        vectors = self._cores[0].new_ones(len(indices), 1)
        logs = np.zeros(len(indices))
        for core, index in zip(self._cores[:0:-1], indices.T[::-1], strict=True):
            vectors = advance(vectors, core.permute(2, 1, 0), torch.from_numpy(index.copy()))
            lengths = vectors.norm(dim=1, keepdim=True).clamp(min=_TINY)
            vectors = vectors / lengths
            logs = logs + 2 * np.log(to_numpy(lengths[:, 0]))
        squares = to_numpy((vectors @ self._grams[0] * vectors).sum(1)).clip(_TINY)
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
        return indices

    def _options(self, k: int, vectors: Tensor) -> tuple[Tensor, Array]:
        """Each vector times each slice of a core, and the mass of the indices that go on so."""
        core = self._cores[k + 1]
        rank, size, _ = core.shape
        options = (vectors @ core.permute(2, 1, 0).flatten(1)).reshape(len(vectors), size, rank)
        masses = np.einsum("snr,snr->sn", to_numpy(options @ self._grams[k]), to_numpy(options))
        return options, masses.clip(0)


class FibreSampler:
    """Picks fibres of A x = b so that none which matters is likely to be missed.

    Uniform samples never see a feature that lives on a tiny part of the grid. So only half are
    uniform. The others follow the squared size of b's fibres, and of the operator's rare terms.
    """

    def __init__(self, operator: Operator, b: LowRankTensor, seed: int) -> None:
        self._sizes = operator.shape[1:]
        self._seed = seed
        self._streams = 0
        self._rare = _rare_terms(operator)
        self._load = SquareLaw([core.cpu() for core in b._to_cores(Truncation(1e-3))])

    def stream(self) -> "FibreStream":
        """A sequence of samples that is independent of all earlier ones."""
        self._streams += 1
        return FibreStream(self, SobolPoints(len(self._sizes) + 1, self._seed, self._streams))

    def _place(self, points: Array) -> tuple[Indices, Array]:
        # The first coordinate chooses the law: b's at its low end, and a rare term's above ¾.
        source, points = points[:, 0], points[:, 1:]
        indices = (points * self._sizes).astype(np.int64)
        which = np.floor((source - 0.75) * 4 * len(self._rare))
        for t, term in enumerate(self._rare):
            for k, probabilities in term.items():
                indices[which == t, k] = choose(probabilities, points[which == t, k])
        load_share = 0.25 if self._rare else 0.5
        indices[source < load_share] = self._load.draw(points[source < load_share])
        # Densities are relative to the uniform one.
        logs = self._load.logs(indices) + np.log(self._sizes).sum()
        density = 0.5 + load_share * np.exp(logs.clip(max=700))
        for term in self._rare:
            ratios = [len(p) * p[indices[:, k]] for k, p in term.items()]
            density += 0.25 / len(self._rare) * np.prod(ratios, axis=0)
        return indices, 1 / density


class FibreStream:
    def __init__(self, sampler: FibreSampler, points: SobolPoints) -> None:
        self._sampler, self._points = sampler, points

    def draw(self, count: int) -> tuple[Indices, Array]:
        """Indices of fibres, and weights that turn a mean over them into one over the grid."""
        return self._sampler._place(self._points.draw(count))


def _rare_terms(operator: Operator) -> list[dict[int, Array]]:
    """For each rare term, the probabilities of the nodes of the parameters that it depends on."""
    rare = []
    for term in operator._terms:
        sizes = {mode - 1: np.abs(to_numpy(f.diagonal)) for mode, f in term.items() if mode}
        if all(size.any() for size in sizes.values()):
            squares = {k: (size / size.max()) ** 2 for k, size in sizes.items()}
            laws = {k: square / square.sum() for k, square in squares.items()}
            if math.prod(1 / (len(p) * (p @ p)) for p in laws.values()) < _RARE:
                rare.append(laws)
    return rare
