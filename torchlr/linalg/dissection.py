"""Nested dissection of a mesh that is known only by the pattern of its matrix.

The nodes at one distance from a landmark separate the nearer from the farther. So the distances
from a few landmarks serve as coordinates, and each cut is found by counting.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph

from torchlr.linalg.arrays import Indices

_LANDMARKS = 14  # As many as a box has corners and faces.
# Parts of up to this many nodes are not cut. Smaller ones save arithmetic, but take more calls.
_LEAF = 48


class Part(NamedTuple):
    """The nodes of a separator or a leaf, and the number of parts that it separates."""

    nodes: Indices
    children: int


def widest_cut(matrix: Any) -> int:
    """About the most nodes that a cut through the mesh meets: a level of a breadth-first search.

    Rows of boundary values may be joined to nothing, so the search is of the largest piece.
    """
    pattern, piece = _largest_piece(matrix)
    start = int(np.argmax(piece))
    far = csgraph.breadth_first_order(pattern, start, return_predecessors=False)[-1]
    levels = csgraph.dijkstra(pattern, unweighted=True, indices=far)
    return int(np.bincount(levels[np.isfinite(levels)].astype(int)).max())


def first_cut(matrix: Any) -> int:
    """The size of the first separator of the largest piece, or of that piece if it has none."""
    pattern, piece = _largest_piece(matrix)
    cut = _best_cut(_coordinates(pattern)[piece])
    return int(np.sum(piece if cut is None else cut == 0))


def dissect(matrix: Any) -> list[Part]:
    """The parts of a symmetric CSR array, each after those that it separates."""
    pattern, parts = abs(matrix), []

    def divide(nodes: Indices, coordinates: Indices) -> None:
        cut = _best_cut(coordinates) if len(nodes) > _LEAF else None
        # The landmarks are too far away to separate these nodes, so choose new ones among them.
        if cut is None and len(nodes) > 4 * _LEAF:
            coordinates = _coordinates(pattern[nodes][:, nodes])
            cut = _best_cut(coordinates)
        if cut is None:
            parts.append(Part(nodes, 0))
            return
        for side in (cut < 0, cut > 0):
            divide(nodes[side], coordinates[side])
        parts.append(Part(nodes[cut == 0], 2))

    divide(np.arange(matrix.shape[0]), _coordinates(pattern))
    return parts


def _largest_piece(matrix: Any) -> tuple[Any, Any]:
    # Symmetrise, since a search could not otherwise leave the row of a boundary value.
    sizes = abs(matrix)
    pattern = sizes + sizes.T
    pattern.eliminate_zeros()
    labels = csgraph.connected_components(pattern, directed=False)[1]
    return pattern, labels == np.bincount(labels).argmax()


def _coordinates(pattern: Any) -> Indices:
    """A row of integers for each node, in which neighbours differ by at most 1.

    Each landmark is the node farthest from those before, in every connected piece at once.
    """
    count, labels = csgraph.connected_components(pattern, directed=False)
    lasts = np.cumsum(np.bincount(labels, minlength=count)) - 1
    columns, nearest = [2 * labels], np.full(len(labels), np.inf)
    for _ in range(_LANDMARKS):
        landmarks = np.lexsort((nearest, labels))[lasts]
        columns.append(csgraph.dijkstra(pattern, unweighted=True, indices=landmarks, min_only=True))
        nearest = np.minimum(nearest, columns[-1])
    return np.stack(columns, axis=1).astype(np.int64)


def _best_cut(coordinates: Indices) -> Indices | None:
    """Each node's signed distance from the cut that is smallest relative to its two sides."""
    size, count = coordinates.shape
    levels = coordinates - coordinates.min(0)
    depth = int(levels.max()) + 1
    keys = (levels + depth * np.arange(count)).ravel()
    widths = np.bincount(keys, minlength=count * depth).reshape(count, depth)
    above = size - widths.cumsum(1)
    below = size - above - widths
    # Lopsided cuts would make the recursion as deep as the mesh is long.
    allowed = np.minimum(below, above) > size // 16
    if not allowed.any():
        return None
    scores = np.where(allowed, (widths + 1) / np.maximum(below * above, 1), np.inf)
    axis, level = np.unravel_index(scores.argmin(), scores.shape)
    return np.asarray(levels[:, axis] - level)
