"""Named streams of random numbers, and of quasi-random points."""

import hashlib
import itertools
import operator
from collections.abc import Sequence

import numpy as np
from scipy.stats import qmc

from torchlr.linalg.arrays import Array, Indices


class Stream:
    """A source of random numbers that is independent of every source with other keys.

    Args:
        *keys: integers, names and other streams. Usually the caller's seed, and then a name for
            what the numbers are used for.

    >>> checks = lr.toolkit.Stream(0, "checks")
    >>> first, second = checks.spawn(), checks.spawn()
    >>> first.generator().random() == second.generator().random()
    False
    """

    def __init__(self, *keys: "int | str | Stream") -> None:
        self._keys: tuple[int | str, ...] = tuple(
            itertools.chain.from_iterable(map(_plain_keys, keys))
        )
        self._children = 0

    def spawn(self) -> "Stream":
        """Make a stream for one of several uses of the same kind.

        Returns:
            A `Stream` that is independent of this one, and of all that it has spawned before.
        """
        self._children += 1
        return Stream(self, "child", self._children)

    def generator(self) -> np.random.Generator:
        """Start the stream from its beginning.

        Returns:
            A numpy generator.
        """
        # numpy would pad the keys with zeros and split large ones, so that different keys collide.
        digest = hashlib.sha256(repr(self._keys).encode()).digest()
        return np.random.default_rng(int.from_bytes(digest))


def _plain_keys(key: int | str | Stream) -> tuple[int | str, ...]:
    if isinstance(key, Stream):
        return key._keys
    return (key if isinstance(key, str) else operator.index(key),)


class SobolPoints:
    """A scrambled Sobol sequence in the unit cube.

    Args:
        dimension: that of the cube.
        *keys: those of a `Stream`. Sequences with different keys are independent.
    """

    def __init__(self, dimension: int, *keys: int | str | Stream) -> None:
        if dimension > qmc.Sobol.MAXDIM:
            raise ValueError(
                f"there are too many parameters or modes to sample: Sobol points have at most "
                f"{qmc.Sobol.MAXDIM:,} dimensions, and {dimension:,} are needed"
            )
        self._engine = qmc.Sobol(dimension, rng=Stream(*keys).generator())

    def draw(self, count: int) -> Array:
        """Continue the sequence.

        Args:
            count: the number of points.

        Returns:
            A numpy array with a row for each.
        """
        if not self._engine.num_generated and count > 1:
            # scipy warns of a first draw that is no power of two, though more may follow.
            return np.vstack([self._engine.random(1), self._engine.random(count - 1)])
        return np.asarray(self._engine.random(count))


def centred(points: Array) -> Array:
    """Move Sobol points to the middle of their cells, so that no coordinate is 0."""
    return points + 2.0**-31


def choose(probabilities: Array, uniforms: Array) -> Indices:
    """Invert the distribution function: of one vector, or of one row for each uniform number."""
    cumulative = probabilities.cumsum(-1)
    if cumulative.ndim == 1:
        return np.asarray(np.searchsorted(cumulative[:-1], uniforms * cumulative[-1], "right"))
    return np.asarray((cumulative[:, :-1] <= uniforms[:, None] * cumulative[:, -1:]).sum(-1))


def grid_points(weights: Sequence[Array], points: Array) -> Indices:
    """Points of the unit cube as indices of nodes, each taken with its weight as probability."""
    return np.stack([choose(w, u) for w, u in zip(weights, points.T, strict=True)], axis=1)
