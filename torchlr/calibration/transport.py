"""A map from normal variables to a density, by layers of squared tensor trains.

After Cui and Dolgov, "Deep composition of tensor-trains using squared inverse Rosenblatt
transports". Each layer is the Rosenblatt map of a train's square. The train is a cross of the root
of a power of the ratio between the density and the law of the layers so far, which is smooth and of
low rank however narrow or curved the density is.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.special
import torch

from torchlr.calibration.pool import Pool
from torchlr.calibration.tempering import largest_step, normal_fit
from torchlr.drivers.base import CrossSolver, choose_solver
from torchlr.drivers.cross_run import approximate
from torchlr.linalg.arrays import Array
from torchlr.linalg.piecewise import PiecewiseLinear
from torchlr.linalg.streams import SobolPoints, Stream, centred
from torchlr.linalg.truncation import Truncation
from torchlr.models.grid_functions import ModelOnGrid
from torchlr.sampling.grids import ProductMeasure
from torchlr.sampling.scores import FARTHEST
from torchlr.watching import Limit, limited

_REACH = 4.5  # Beyond this score, a layer's ratio is constant.
_COVERED = 2.5  # The farthest sample's score, in the law that the first layer starts from.
_MOST_NODES, _FEWEST_NODES = 161, 25
_KEPT = 1e-2  # The share of the earlier law that a layer keeps, so that no region is lost.
_STEP = 0.2  # The effective share of the samples that a layer's power of the ratio leaves.
_LARGEST_RATIO = 1e4
_SAMPLES, _PIVOTS, _MOST_LAYERS, _CHUNK = 4096, 16, 16, 2048
_RTOL, _ENTRIES, _MOST_RANK = 0.02, 60_000, 32  # Those of a cross.
_GAIN, _PATIENCE = 0.8, 2  # After so many layers that leave more than this share, none follows.


class Transport(NamedTuple):
    """The layers map normal scores, the last one first. Then follows `mean` + `root` × that."""

    mean: Array
    root: Array
    layers: Sequence[Sequence[Array]]

    def forward(self, scores: Array) -> tuple[Array, Array]:
        """The images, and the logarithm of their density."""
        scores = scores.clip(-FARTHEST, FARTHEST)
        logs = np.zeros(len(scores))
        for cores in reversed(self.layers):
            scores, ratios = _through(cores, scores, inverse=False)
            logs = logs + ratios
        return self.mean + scores @ self.root.T, logs + self._of_normal(scores)

    def backward(self, images: Array) -> tuple[Array, Array]:
        """The scores that have these images, and the logarithm of the density of those."""
        scores = np.asarray(np.linalg.solve(self.root, (images - self.mean).T).T, float)
        logs = self._of_normal(scores)
        for cores in self.layers:
            scores, ratios = _through(cores, scores, inverse=True)
            logs = logs + ratios
        return scores, logs

    def _of_normal(self, scores: Array) -> Array:
        """Like `log_prior`, it leaves out the powers of 2π."""
        return np.asarray(-np.square(scores).sum(1) / 2 - np.linalg.slogdet(self.root).logabsdet)


def built(
    log_density: Callable[[Array], Array],
    samples: Array,
    rtol: float,
    stream: Stream,
    is_late: Limit,
) -> Transport:
    """Add layers until the weights that correct the map deviate from 1 by `rtol`, or none helps.

    Args:
        samples: some of the density. They give the first, normal law, and show what the map misses.
    """
    found, of_samples = _first(samples), log_density(samples)
    best, idle, power, widened = (found, math.inf), 0, 0.0, False
    while True:
        uniforms = centred(SobolPoints(len(found.mean), stream.spawn()).draw(_SAMPLES))
        drawn = _log_ratios(log_density, found, scipy.special.ndtri(uniforms))
        own, logs = found.backward(samples)
        pool = Pool.of(drawn, of_samples - logs)
        error = pool.deviation
        idle = 0 if error < _GAIN * best[1] else idle + (power > 1 / 2)
        best = min(best, (found, error), key=lambda pair: pair[1])
        if error <= rtol or idle == _PATIENCE or len(found.layers) == _MOST_LAYERS:
            return best[0]
        if not widened:  # A layer can narrow a law by much, but cannot reach far beyond it.
            factors, widened = (np.abs(own).max(0) / _COVERED).clip(1), True
            found = found._replace(root=found.root * factors)
            continue
        power = largest_step(pool.ratios.__mul__, 1.0, _STEP, pool.shares)
        level = scipy.special.logsumexp(power * pool.ratios, b=pool.shares) + power * pool.total
        missed = np.argsort(logs - of_samples)[: _PIVOTS // 2]
        roots = partial(_roots, log_density, found, power, level)
        layer = None
        with limited(is_late):
            layer = _layer(roots, np.vstack([own[missed], own[: _PIVOTS // 2]]), stream.spawn())
        if layer is None:
            return best[0]
        found = found._replace(layers=(*found.layers, layer))


def _first(samples: Array) -> Transport:
    """The samples' normal law. Layers have low ranks if what is not normal lies along the axes, so
    those are the principal ones or the nearest to the parameters', whichever show more of that."""
    mean, principal = normal_fit(samples)
    axes = principal / np.linalg.norm(principal, axis=0)

    def shown(root: Array) -> float:
        white = np.linalg.solve(root, (samples - mean).T)
        return float(np.sum((white**3).mean(1) ** 2 / 12 + ((white**4).mean(1) - 3) ** 2 / 48))

    return Transport(mean, max(principal, principal @ axes.T, key=shown), ())


def _roots(
    log_density: Callable[[Array], Array],
    transport: Transport,
    power: float,
    level: float,
    scores: Array,
) -> Array:
    logs = power * _log_ratios(log_density, transport, scores) - level
    return np.asarray(np.exp(logs.clip(max=math.log(_LARGEST_RATIO)) / 2))


def _log_ratios(
    log_density: Callable[[Array], Array], transport: Transport, scores: Array
) -> Array:
    images, logs = transport.forward(scores)
    return log_density(images) - logs


def _layer(roots: Callable[[Array], Array], pivots: Array, stream: Stream) -> list[Array]:
    """Cores whose later ones are orthogonal under the nodes' probabilities, and whose norm is 1."""
    size = pivots.shape[1]
    scores = np.linspace(-_REACH, _REACH, count := _nodes(size))
    uniforms = scipy.special.ndtr(scores)
    masses = np.diff(np.r_[0, (uniforms[1:] + uniforms[:-1]) / 2, 1])
    function = ModelOnGrid(
        lambda indices: roots(scores[indices.numpy()]),
        (count,) * size,
        max_evaluations=3 * _ENTRIES,
    ).mapped(lambda values: values, measure=ProductMeasure([masses] * size))
    rank = max(4, min(_MOST_RANK, math.isqrt(_ENTRIES // (2 * max(size - 2, 0) * count + 1))))
    goal = Truncation(_RTOL, rank, int(stream.generator().integers(2**31)))
    solver = choose_solver("solver", "pca-cross", CrossSolver, max_iterations=2)
    nearest = np.abs(pivots[:, :, None] - scores).argmin(2)
    cores = approximate(function, solver, goal, pivots=nearest).x._to_cores(Truncation())
    weights, rest = torch.from_numpy(masses).sqrt()[:, None], cores[0].new_ones(1, 1)
    for k in reversed(range(size)):
        basis, triangle = torch.linalg.qr((cores[k] @ rest * weights).flatten(1).T)
        cores[k], rest = basis.T.unflatten(1, (count, -1)) / weights, triangle.T
    return [core.contiguous().numpy() for core in cores]


def _nodes(size: int) -> int:
    """Those of a layer. The cores at a train's ends are small, so a short one can have many."""
    return max(_FEWEST_NODES, _MOST_NODES // max(size - 1, 1))


def _through(cores: Sequence[Array], given: Array, *, inverse: bool) -> tuple[Array, Array]:
    """Map normal scores, and give the logarithm of the layer's ratio to the normal law.

    The ratio is linear in the probability between two nodes, so a constant one maps exactly.
    """
    uniforms = scipy.special.ndtr(np.linspace(-_REACH, _REACH, cores[0].shape[1]))
    nodes, found = np.r_[0, uniforms, 1], scipy.special.ndtr(given)
    padded = [np.pad(core, ((0, 0), (1, 1), (0, 0)), "edge") for core in cores]
    logs = np.zeros(len(given))
    for start in range(0, len(given), _CHUNK):
        columns = found[(rows := slice(start, start + _CHUNK))].T
        vectors, each = np.ones((columns.shape[1], 1)), np.arange(columns.shape[1])
        for core, column in zip(padded, columns, strict=True):
            options = (vectors @ core.reshape(len(core), -1)).reshape(len(vectors), len(nodes), -1)
            law = PiecewiseLinear(nodes, np.einsum("snr,snr->sn", options, options) + _KEPT)
            images = column.copy() if inverse else law.quantiles(column)
            column[:] = law.probabilities(images) if inverse else images
            logs[rows] += np.log(law.densities(images))
            cells, shares = law.located(images)
            left, right = options[each, cells], options[each, cells + 1]
            vectors = left + (right - left) * shares[:, None]
    return scipy.special.ndtri(found).clip(-FARTHEST, FARTHEST), logs
