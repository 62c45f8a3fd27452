"""The weights of a grid, and importance sampling on it."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

from torchlr.linalg.arrays import Array, Indices
from torchlr.linalg.factors import Diagonal
from torchlr.linalg.square_law import SquareLaw
from torchlr.linalg.streams import SobolPoints, Stream, choose, grid_points
from torchlr.linalg.truncation import Truncation
from torchlr.tensors import ordering
from torchlr.tensors.interface import LowRankTensor

# Weights are raised to this share of the largest. Cores are divided by their square roots, which
# must not amplify rounding errors too much.
_LEAST_WEIGHT = 1e-14
# A mode's weights count as nearly equal if the least is at least this share of their mean, as for
# Gauss-Legendre rules of up to 11 nodes.
_MILD = 0.3
_MARGINAL_SAMPLES = 256  # The samples that tell the marginals of a tensor's square.
_GUIDE_RTOL = 1e-3  # The tolerance for converting a tree to a train that only guides the sampling.


class IndexLaw(Protocol):
    """A law of the indices of a grid, such as a `SquareLaw`."""

    def draw(self, points: Array) -> Indices:
        """The indices that points of the unit cube stand for."""

    def logs(self, indices: Indices) -> Array:
        """The logarithm of the probability of each row of `indices`."""


class ProductLaw(NamedTuple):
    """Independent indices, with these probabilities."""

    probabilities: Sequence[Array]

    def draw(self, points: Array) -> Indices:
        return grid_points(self.probabilities, points)

    def logs(self, indices: Indices) -> Array:
        """The rows may hold only the first few modes."""
        pairs = zip(self.probabilities, indices.T, strict=False)
        return sum((np.log(p.clip(1e-300))[i] for p, i in pairs), np.zeros(len(indices)))


class ProductMeasure:
    """A product of one vector of probabilities for each mode.

    Errors gather at the nodes of little weight. So in a sample, one or two indices are drawn
    uniformly instead, and the sample is weighted to make up for that.

    Attributes:
        weights, roots: the probabilities as numpy vectors, and their square roots in torch.
    """

    def __init__(self, weights: Sequence[Any]) -> None:
        floored = [np.maximum(w, _LEAST_WEIGHT * w.max()) for w in map(np.asarray, weights)]
        self.weights = [w / w.sum() for w in floored]
        self.roots = [torch.from_numpy(np.sqrt(w)) for w in self.weights]
        self.shape, share = tuple(map(len, weights)), min(0.5, 1.5 / len(weights))
        self._widened = ProductLaw([(1 - share) * w + share / len(w) for w in self.weights])

    def draw(self, points: Array) -> Indices:
        """Draw samples that need the weights of `importance`.

        Args:
            points: N × d points of the unit cube.

        Returns:
            The N × d indices that they stand for.
        """
        return self._widened.draw(points)

    def quantiles(self, points: Array) -> Indices:
        """Draw samples from the measure itself, which need no weights.

        Args:
            points: N × d points of the unit cube.

        Returns:
            The N × d indices that they stand for.
        """
        return grid_points(self.weights, points)

    def importance(self, indices: Indices) -> Array:
        """Weigh the samples of `draw`.

        Args:
            indices: rows of indices of the first few modes.

        Returns:
            The weight of each row.
        """
        return np.exp(ProductLaw(self.weights).logs(indices) - self._widened.logs(indices))

    def probability(self, indices: Indices) -> Array:
        """Evaluate the measure.

        Args:
            indices: N × d.

        Returns:
            The probability of each row.
        """
        return np.exp(ProductLaw(self.weights).logs(indices))

    def enumerate(self, modes: int) -> tuple[Indices, Array]:
        """List all indices of the first few modes.

        Args:
            modes: the number of those modes.

        Returns:
            The indices, and weights whose mean is 1.
        """
        count = math.prod(self.shape[:modes])
        indices = np.indices(self.shape[:modes]).reshape(modes, count).T.copy()
        return indices, count * self.probability(indices)

    def weighted(self, x: LowRankTensor) -> LowRankTensor:
        """Multiply the last modes of a tensor by the roots of the weights.

        Args:
            x: a tensor.

        Returns:
            A tensor whose Frobenius norm is the root mean square of x.
        """
        return x._map(dict(enumerate(map(Diagonal, self.roots), start=x.ndim - len(self.shape))))

    def unweighted(self, x: LowRankTensor) -> LowRankTensor:
        """Undo `weighted`.

        Args:
            x: a tensor.

        Returns:
            The tensor, divided by the roots of the weights.
        """
        inverses = (Diagonal(1 / root) for root in self.roots)
        return x._map(dict(enumerate(inverses, start=x.ndim - len(self.shape))))

    def laws(self, x: LowRankTensor, *, detail: bool = True) -> list[SquareLaw]:
        """Make laws that draw indices where an approximation is likely to be wrong.

        What a low-rank tensor misses is largest where its last singular vectors are, which is often
        a part of the grid too small for plain samples to meet.

        Args:
            x: the approximation. It may have one more mode in front.
            detail: whether to add a law for those singular vectors to that for the peaks of x.

        Returns:
            The laws, each with a `draw` like that of the measure.
        """
        physical = x.ndim - len(self.shape)
        order = ordering.leaf_order(x, physical)
        x = self.weighted(x if x._on_tree() else x._train())
        found = [x]
        if detail and (rank := x._max_rank()) > 1:
            coarse = x._round(Truncation(max_rank=rank - 1 - rank // 8))
            found.append((x - coarse)._round(Truncation(0.1)))
        first = [] if physical else [torch.ones(1, 1, 1, dtype=x.dtype, device="cpu")]
        guides = (ordering.reordered(guide, order) for guide in found)
        trains = [[*first, *guide._to_cores(Truncation(_GUIDE_RTOL))] for guide in guides]
        return [SquareLaw(cores, order) for cores in trains if all(core.any() for core in cores)]

    def tilted(self, x: LowRankTensor) -> "ProductMeasure":
        """Favour the nodes that carry the mean square of a tensor, independently in each mode.

        A rare node that makes x large is then often drawn, and so are several such nodes at once,
        where x itself may be far too small.

        Args:
            x: the approximation. It may have one more mode in front.

        Returns:
            A measure on the same grid.
        """
        laws = self.laws(x, detail=False)
        if not laws:
            return self
        indices = laws[0].draw(SobolPoints(len(self.shape), "marginals").draw(_MARGINAL_SAMPLES))
        pairs = zip(indices.T, self._widened.probabilities, strict=True)
        return ProductMeasure([np.bincount(i, minlength=len(p)) / len(i) + p for i, p in pairs])

    @property
    def has_rare_nodes(self) -> bool:
        """Whether some node has so little weight that a few samples would miss it."""
        return any(len(w) * w.min() < _MILD for w in self.weights)

    def flattened(self) -> "ProductMeasure":
        """Make the weights equal in each mode where they differ only mildly.

        Returns:
            A measure under which a few samples meet the outer nodes too, and whatever shows only
            there.
        """
        return ProductMeasure([w if len(w) * w.min() < _MILD else 1 + 0 * w for w in self.weights])

    def of_modes(self, modes: Sequence[int]) -> "ProductMeasure":
        """Restrict the measure.

        Args:
            modes: those to keep.

        Returns:
            Their measure, whose samples are columns of this one's.
        """
        found = copy.copy(self)
        found.weights = [self.weights[k] for k in modes]
        found.roots = [self.roots[k] for k in modes]
        found.shape = tuple(self.shape[k] for k in modes)
        found._widened = ProductLaw([self._widened.probabilities[k] for k in modes])
        return found

    def around(
        self, laws: Sequence[IndexLaw], points: SobolPoints, count: int
    ) -> tuple[Indices, Array]:
        """Sample in equal shares from this measure and from other laws.

        Args:
            laws: as from `laws`.
            points: `SobolPoints` of one dimension more than the measure has modes.
            count: the number of samples.

        Returns:
            Their indices and their weights.
        """
        return _mixed(self, laws, np.ones(len(laws)), points.draw(count))


class GridSampler:
    """Samples from a measure and from `laws` that favour where something matters.

    `shares` tells how often each law is taken, for each time that the measure is.
    """

    def __init__(
        self,
        measure: ProductMeasure,
        laws: Sequence[IndexLaw],
        stream: Stream,
        shares: Sequence[float] | None = None,
    ) -> None:
        self._measure, self._laws, self._stream = measure, laws, stream
        self._shares = [1.0] * len(laws) if shares is None else shares
        self._points = SobolPoints(len(measure.shape) + 1, stream)

    def stream(self) -> "GridSampler":
        """A sampler that is independent of this one, and of all that it has given before."""
        return GridSampler(self._measure, self._laws, self._stream.spawn(), self._shares)

    def draw(self, count: int) -> tuple[Indices, Array]:
        """Indices, and weights that turn a mean over them into one under the measure."""
        return _mixed(self._measure, self._laws, np.array(self._shares), self._points.draw(count))


def _mixed(
    measure: ProductMeasure, laws: Sequence[IndexLaw], shares: Array, uniforms: Array
) -> tuple[Indices, Array]:
    """Sample from a mixture, whose part is chosen by the first coordinate, and weigh the result."""
    parts, shares = [*laws, measure._widened], np.append(shares, 1) / (shares.sum() + 1)
    chosen = choose(shares, uniforms[:, 0])
    indices = np.zeros((len(uniforms), len(measure.shape)), np.int64)
    for k in np.unique(chosen):
        indices[chosen == k] = parts[k].draw(uniforms[chosen == k, 1:])
    logs = np.log(shares)[:, None] + [part.logs(indices) for part in parts]
    return indices, np.exp(ProductLaw(measure.weights).logs(indices) - np.logaddexp.reduce(logs))
