"""Sweeps of regularised least squares over a network, which also adapt its ranks."""

import copy
import math

import numpy as np

from torchlr import LowRankTensor
from torchlr.solvers.approximation.als_completion import least_squares, starts
from torchlr.solvers.approximation.als_completion.network import Network
from torchlr.toolkit import KnownEntries, Stream, heartbeat
from torchlr.toolkit.linalg import Array, Indices, to_numpy

_FIRST_DIRECTIONS = 4  # What the residuals of the start add to each edge.


class Sweeps:
    """A network, and for each edge the values at the known entries of the basis on its far side.

    `noise` is the mean square error on entries that are not fitted, divided by the number of those
    that are. That is the variance with which they determine one coefficient of the network.
    """

    def __init__(self, known: KnownEntries, start: LowRankTensor, spare: int) -> None:
        self._known, self._spare = known, spare
        self._network = network = Network(start, known.tree)
        self._generator = Stream(known.truncation.seed, "spare directions").generator()
        self._slices = [
            np.split(
                np.argsort(index, kind="stable"), np.bincount(index, minlength=n).cumsum()[:-1]
            )
            for index, n in zip(known.indices.T, known.shape, strict=True)
        ]
        self._slices += [[np.arange(len(known.values))]] * (network.root + 1 - network.order)
        self._sides: dict[int, Array] = {}
        self._enrich(known.values - to_numpy(start.entries(known.indices)))

    def restart(self, x: LowRankTensor) -> None:
        self._network = network = Network(x, self._known.tree)
        for edge in (edge for edge, down in network.walk() if not down):
            network.orthogonalize(edge, edge)
            self._evaluate(edge, edge)

    def descend(self, noise: float) -> None:
        """Fit each node, from the root to the leaves."""
        network = self._network
        self._fit(network.root, noise)
        for edge, down in network.walk():
            node = network.parents[edge] if down else edge
            network.orthogonalize(node, edge)
            self._evaluate(node, edge)
            if down:
                self._fit(edge, noise)

    def _enrich(self, residuals: Array) -> None:
        """Orthogonalise towards the root, and add to each basis what the residuals suggest."""
        network, indices = self._network, self._known.indices
        # Large residuals are capped, since a few pairs of them would decide the directions.
        sizes = np.abs(residuals)
        residuals = residuals / np.hypot(sizes, np.median(sizes) + np.finfo(float).tiny)
        # Entries with equal indices outside a subtree have equal sums of these random labels.
        labels = [
            self._generator.integers(2**63, size=n)[index]
            for index, n in zip(indices.T, self._known.shape, strict=True)
        ]
        total, inside = np.sum(labels, 0), dict(enumerate(labels))
        for edge in (edge for edge, down in network.walk() if not down):
            below, length = network.children[edge], network.lengths[edge]
            inside[edge] = inside.get(edge, 0) + sum(inside.pop(child) for child in below)
            basis = np.linalg.qr(network.unfolding(edge, edge))[0]
            extra = self._affordable(edge, basis.shape[1] + _FIRST_DIRECTIONS) - basis.shape[1]
            sides = [residuals[:, None], *(self._sides[child].conj() for child in below)]
            directions = starts.spectral_directions(
                least_squares.row_products(sides, slice(None), len(indices)),
                self._index(edge),
                length,
                total - inside[edge],
                self._generator.standard_normal((len(basis), max(extra, 0))),
            )
            network.shift(edge, edge, np.linalg.qr(np.hstack([basis, directions]))[0])
            self._evaluate(edge, edge)

    def _index(self, node: int) -> Indices:
        """Each entry's index in the node's mode, which is 0 if it holds none."""
        indices = self._known.indices
        return indices[:, node] if node < indices.shape[1] else np.zeros(len(indices), np.int64)

    def _affordable(self, edge: int, rank: int) -> int:
        """The rank, or a lower one at which no node has more unknowns than there are entries."""
        network = self._network
        own, present = network.size(edge), network.ranks[edge]
        largest = max(own, network.size(network.parents[edge]))
        return min(rank, own // present, max(len(self._known.values), largest) * present // largest)

    def sweep(self, noise: float) -> None:
        """Fit each node, from the leaves to the root."""
        network = self._network
        for edge, down in network.walk():
            if down:
                network.orthogonalize(network.parents[edge], edge)
                self._evaluate(network.parents[edge], edge)
            else:
                self._fit(edge, noise)
                network.shift(edge, edge, self._adapted_basis(edge, noise))
                self._evaluate(edge, edge)
                heartbeat(network.ranks[edge])
        self._fit(network.root, noise)

    def tensor(self, noise: float) -> LowRankTensor:
        """The tensor without its spare directions."""
        network = copy.copy(self._network)
        network.arrays, network.ranks = list(network.arrays), list(network.ranks)
        for edge, down in network.walk():
            if down:
                network.orthogonalize(network.parents[edge], edge)
            else:
                basis, rank = _significant(network, edge, noise)
                network.shift(edge, edge, basis[:, : max(rank, 1)])
        return network.tensor()

    def _fit(self, node: int, noise: float) -> None:
        """Solve for one node, with each singular direction of each edge damped as it is weak."""
        network, values = self._network, self._known.values
        edges, length = network.edges(node), network.lengths[node]
        sides, rotations, penalty = [], [], np.zeros(1)
        for edge in edges:
            unfolding = network.unfolding(node, edge)
            rows, rank = unfolding.shape
            _, singular, rotation = np.linalg.svd(unfolding, full_matrices=rows < rank)
            ratios = np.zeros(rank)
            ratios[: len(singular)] = singular**2 / (rows * noise)
            penalty = np.add.outer(penalty, 1 / (1 + ratios)).ravel()
            sides.append(self._sides[edge] @ rotation.T)
            network.fold(node, edge, unfolding @ rotation.conj().T)
            rotations.append(rotation)
        penalty = (penalty / max(len(edges), 1) + 1e-14) * len(values) / length
        if length == 1 and len(penalty) > least_squares.MOST_DIRECT:
            found = least_squares.improve(sides, values, penalty, network.arrays[node])
        else:
            found = least_squares.solve_slices(sides, values, self._slices[node], penalty)
        network.arrays[node] = found.ravel() / math.sqrt(length)
        for edge, rotation in zip(edges, rotations, strict=True):
            network.fold(node, edge, network.unfolding(node, edge) @ rotation)

    def _adapted_basis(self, edge: int, noise: float) -> Array:
        """The significant directions of the edge's lower node, and some spare ones."""
        network, cap = self._network, self._known.truncation.max_rank
        basis, significant = _significant(network, edge, noise)
        rank = self._affordable(edge, min(significant, cap or significant) + self._spare)
        if rank <= basis.shape[1]:
            return basis[:, :rank]
        fresh = self._generator.standard_normal((len(basis), rank - basis.shape[1]))
        return np.asarray(np.linalg.qr(np.hstack([basis, fresh]))[0])

    def _evaluate(self, node: int, edge: int) -> None:
        """Set the side of an edge from the orthonormal node at one of its ends."""
        network, length = self._network, self._network.lengths[node]
        sides = [self._sides[other] for other in network.edges(node) if other != edge]
        blocks = network.unfolding(node, edge).reshape(length, -1, network.ranks[edge])
        blocks = blocks * math.sqrt(length)
        if not sides:
            self._sides[edge] = blocks[self._index(node), 0]
            return
        found = np.empty((len(sides[0]), network.ranks[edge]), self._known.values.dtype)
        for block, entries in zip(blocks, self._slices[node], strict=True):
            for rows in least_squares.chunks(entries, len(block)):
                found[rows] = least_squares.row_products(sides, rows, len(rows)) @ block
        self._sides[edge] = found


def _significant(network: Network, edge: int, noise: float) -> tuple[Array, int]:
    """The left singular vectors of the edge's lower node, and how many stand out from the noise."""
    basis, singular, _ = np.linalg.svd(network.unfolding(edge, edge), full_matrices=False)
    beyond = network.size(network.parents[edge]) // network.ranks[edge]
    return basis, int((singular**2 > noise * (len(basis) + beyond)).sum())
