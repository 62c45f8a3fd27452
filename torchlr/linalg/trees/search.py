"""A tree on which a function of indices has low ranks, from few of its values."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from torchlr.linalg.arrays import Array, Indices
from torchlr.linalg.streams import Stream
from torchlr.linalg.trees.topology import Tree, as_tree
from torchlr.watching import heartbeat

Rank = Callable[[frozenset[int]], float]
"""An estimate of the rank between some modes and the others."""

_GAIN = 0.9  # A found tree replaces a known one if it is expected to cost less than this share.
_OUTPUTS = 3  # A function with more outputs is reduced to this many random combinations of them.
_SIDE = 32  # The side of a sampled block of an unfolding, and so the largest rank that it can show.


class _Group(NamedTuple):
    """A subtree as nested pairs, its mirror image, and its leaves from left to right."""

    nested: Any
    mirrored: Any
    leaves: tuple[int, ...]

    def flipped(self) -> "_Group":
        return _Group(self.mirrored, self.nested, self.leaves[::-1])

    def joined(self, other: "_Group") -> "_Group":
        pairs = (self.nested, other.nested), (other.mirrored, self.mirrored)
        return _Group(*pairs, self.leaves + other.leaves)


def best_tree(rank: Rank, known: Tree, *, for_trains: bool = True) -> Tree:
    """Joins the two groups of modes whose union has the least rank, until one is left.

    After Ballani and Grasedyck, "Tree adaptive approximation in the hierarchical tensor format".
    `for_trains` also turns the groups so that a train of the leaves has low ranks.
    """
    rank = cache(rank)
    groups = {frozenset([mode]): _Group(mode, mode, (mode,)) for mode in range(known.order)}

    def priority(pair: tuple[frozenset[int], frozenset[int]]) -> tuple[float, int, int]:
        """Order by rank. Ties favour a chain, which is cheapest, and then the caller's order."""
        a, b = pair
        return round(rank(a | b), 2), -len(a | b), min(b) - min(a)

    def train_size(group: _Group) -> float:
        starts = (frozenset(group.leaves[:k]) for k in range(1, len(group.leaves)))
        return sum(round(rank(modes), 2) ** 2 for modes in starts)

    while len(groups) > 1:
        heartbeat()
        a, b = min(itertools.combinations(sorted(groups, key=min), 2), key=priority)
        turns = [(group, group.flipped()) for group in map(groups.pop, (a, b))]
        options = [x.joined(y) for x, y in itertools.product(*turns)]
        options += [option.flipped() for option in options]
        groups[a | b] = min(options, key=train_size) if for_trains else options[0]
    (whole,) = groups.values()
    found = as_tree("tree", whole.nested, known.order)
    return found if _size(found, rank) < _GAIN * _size(known, rank) else known


def _size(tree: Tree, rank: Rank) -> float:
    """Estimate the number of entries in the tree's inner nodes."""
    modes, total = [frozenset([mode]) for mode in range(tree.order)], 0.0
    for below in tree.inner:
        modes.append(frozenset().union(*(modes[child] for child in below)))
        total += math.prod(1 + rank(modes[node]) for node in (*below, -1))
    return total


def slice_runs(order: int) -> int:
    """The number of function values that `ranks_from_slices` needs."""
    return 2 * order**2 + 1


def ranks_from_slices(
    function: Callable[[Any], Array], centre: Any, ends: Any, rtol: float
) -> Rank:
    """Estimate ranks from the 3 × 3 slice through `centre` of each pair of modes.

    `ends` is 2 × d, and holds two more values of each mode. `function` maps N × d such values to N
    × q.

    The points at which at most one mode on each side leaves the centre are a block of the
    unfolding between those sides, whose rank is at least the block's.
    """
    order = len(centre)
    modes = np.repeat(np.arange(order), 2)  # The mode that each move changes. Move 0 is none.
    moves = np.tile(centre, (1 + 2 * order, 1))
    moves[1 + np.arange(2 * order), modes] = ends.T.ravel()
    first, second = np.nonzero(modes[:, None] < modes)
    pairs = moves[1 + first]
    pairs[np.arange(len(pairs)), modes[second]] = ends.T.ravel()[second]
    values = _few_outputs(function(np.vstack([moves, pairs])))
    table = np.zeros((len(moves), len(moves), values.shape[1]), values.dtype)
    table[0] = table[:, 0] = values[: len(moves)]
    table[1 + first, 1 + second] = table[1 + second, 1 + first] = values[len(moves) :]

    def rank(group: frozenset[int]) -> float:
        inside = np.isin(modes, list(group))
        rows, columns = (np.append(0, 1 + np.flatnonzero(side)) for side in (inside, ~inside))
        return _graded_rank(table[np.ix_(rows, columns)].reshape(len(rows), -1), rtol)

    return rank


def ranks_from_samples(
    entries: Callable[[Indices], Array], shape: Sequence[int], rtol: float, seed: int
) -> Rank:
    """Estimate ranks from a random block of each unfolding. This suits very cheap entries."""
    rows, columns = Stream(seed, "tree").generator().integers(shape, size=(2, _SIDE, len(shape)))

    def rank(group: frozenset[int]) -> float:
        inside = np.isin(np.arange(len(shape)), list(group))
        indices = np.where(inside, rows[:, None], columns).reshape(-1, len(shape))
        return _graded_rank(entries(indices).reshape(_SIDE, _SIDE), rtol)

    return rank


def _few_outputs(values: Array) -> Array:
    if values.shape[1] <= _OUTPUTS:
        return values
    return values @ np.random.default_rng(0).standard_normal((values.shape[1], _OUTPUTS))


def _graded_rank(block: Array, rtol: float) -> float:
    """A fractional rank, in which a singular value counts from 0 to 1 as it rises from `rtol` times
    the largest to the largest, on a logarithmic scale."""
    values = np.linalg.svd(block / (np.abs(block).max() or 1.0), compute_uv=False)
    level = min(max(rtol, 1e-13), 1e-2)
    return float(np.log1p((values / (level * values[0] or 1.0)) ** 2).sum() / np.log1p(level**-2))
