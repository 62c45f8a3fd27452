"""Samples of the fibres of a linear system."""

import math

import numpy as np

from torchlr.linalg.arrays import Array, Indices, to_numpy
from torchlr.linalg.sobol import SobolPoints, choose
from torchlr.linalg.square_law import SquareLaw
from torchlr.linalg.truncation import Truncation
from torchlr.operators.operator import Operator
from torchlr.tensors.interface import LowRankTensor
from torchlr.tensors.ordering import leaf_order, reordered

# A term that acts on a smaller share of the grid than this could escape uniform samples.
_RARE = 1 / 32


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
        order = leaf_order(b, 1)
        cores = reordered(b, order)._to_cores(Truncation(1e-3))
        self._load = SquareLaw([core.cpu() for core in cores], order)

    def stream(self) -> "FibreStream":
        """A sequence of samples that is independent of all earlier ones."""
        self._streams += 1
        return FibreStream(self, SobolPoints(len(self._sizes) + 1, self._seed, self._streams))

    def _place(self, points: Array) -> tuple[Indices, Array]:
        # The first coordinate chooses the law: that of b for low values, that of a rare term above
        # ¾, and the uniform one between.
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
