"""Samples of a stand-in's posterior, by sequential Monte Carlo in the prior's normal scores."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from torchlr.calibration.stand_in import Expected, StandIn
from torchlr.linalg.arrays import Array
from torchlr.linalg.streams import SobolPoints, Stream, centred, choose
from torchlr.parameters.joint import Parameters

_PARTICLES = 1024
_KEPT = 0.5  # The effective share of the particles that each step of the temperature keeps.
_MOVES, _MOST_SWEEPS, _MOST_STEPS = 3.0, 24, 200  # Accepted moves of a particle in each step.
_OF_WIDE = 0.25  # The share of the runs that are drawn from a wider law than the posterior.
_FARTHEST = 30.0  # The largest score whose probability is no underflow.


class Cloud(NamedTuple):
    """Candidates for runs: points of the posterior, and of a wider law.

    Attributes:
        logs, doubts: what the stand-in expects there.
        drawn, weights: their probabilities under a law that explores, and under the posterior.
        scores: the prior's normal scores of those that were drawn from the posterior.
    """

    points: Array
    logs: Array
    doubts: Array
    drawn: Array
    weights: Array
    scores: Array

    @property
    def influences(self) -> Array:
        """How much each point bears on the moments, with the mean 1. A heavy tail may hold most of
        a variance."""
        squares = np.square(self.points - self.weights @ self.points)[:, np.ptp(self.points, 0) > 0]
        largest = 1 + (squares / (self.weights @ squares + 1e-300)).max(1, initial=0)
        return np.asarray(largest / (self.weights @ largest))


def log_prior(prior: Parameters, scores: Array) -> tuple[Array, Array]:
    """The points at some normal scores, and the logarithm of the scores' density up to a term."""
    points, weights = prior._weighted(scores.clip(-_FARTHEST, _FARTHEST))
    return points, np.log(weights) - np.square(scores).sum(1) / 2


def cloud_of(prior: Parameters, stand_in: StandIn, stream: Stream) -> Cloud:
    wide = 1 / (1 + 3 / math.sqrt(len(prior)))  # The power of the posterior in the wider law.
    if (table := prior._table) is not None:
        expected = stand_in(table.points)
        own, other = (
            scipy.special.softmax(np.log(table.weights) + expected.tempered(p)) for p in (1, wide)
        )
        drawn = own + _OF_WIDE * (other - own)
        return Cloud(table.points, expected.logs, expected.doubts, drawn, own, table.points[:0])
    particles = _Particles(prior, stand_in, stream, wide)
    first = particles.tempered(wide)[0]
    scores, ratio = particles.tempered(1.0)
    points, priors = log_prior(prior, np.vstack([first, scores]))
    expected = stand_in(points)
    logs, doubts = expected.logs, expected.doubts
    with np.errstate(invalid="ignore"):  # The density of the wider law, over the posterior's.
        wider = np.exp(np.fmin(ratio + expected.tempered(wide) - logs - (1 - wide) * priors, 200))
    weights = np.repeat([_OF_WIDE, 1 - _OF_WIDE], _PARTICLES) / (1 + _OF_WIDE * (wider - 1))
    # A model may fail far out in the prior, so runs go there only if the moments need them.
    usual = _OF_WIDE * scipy.special.softmax((1 - wide) * priors[:_PARTICLES])
    drawn = np.r_[usual, np.full(_PARTICLES, (1 - _OF_WIDE) / _PARTICLES)]
    return Cloud(points, logs, doubts, drawn, weights / weights.sum(), scores)


class _Particles:
    """Their law is a power of the posterior, in which that of the prior is at least `wide`."""

    def __init__(self, prior: Parameters, stand_in: StandIn, stream: Stream, wide: float) -> None:
        self._prior, self._stand_in, self._random = prior, stand_in, stream.generator()
        uniforms = centred(SobolPoints(len(prior), stream).draw(_PARTICLES))
        self._scores, self._wide = scipy.special.ndtri(uniforms) / math.sqrt(wide), wide
        self._priors, self._expected = self._at(self._scores)
        self._power, self._steps = 0.0, [0.5, 2.38 / math.sqrt(2 * len(prior))]

    def tempered(self, power: float) -> tuple[Array, float]:
        """The scores under this power, and the logarithm of the change of the law's integral."""
        change = 0.0
        for left in range(_MOST_STEPS, 0, -1):
            if (rest := power - self._power) <= 0:
                break
            step = rest if left == 1 else largest_step(self._gains, rest, _KEPT)
            gains, self._power = self._gains(step), power if step == rest else self._power + step
            change += scipy.special.logsumexp(gains) - math.log(_PARTICLES)
            offsets = (np.arange(_PARTICLES) + self._random.random()) / _PARTICLES
            rows = choose(scipy.special.softmax(gains), offsets)
            self._scores, self._priors = self._scores[rows], self._priors[rows]
            self._expected = self._expected.rows(rows)
            self._move()
        return self._scores.copy(), change

    def _at(self, scores: Array) -> tuple[Array, Expected]:
        points, priors = log_prior(self._prior, scores)
        return priors, self._stand_in(points)

    def _logs(self, priors: Array, expected: Expected, power: float) -> Array:
        """Impossible points all have one very low value, in case no particle has another."""
        own = expected.tempered(power).clip(-1e300) if power else 0.0
        return max(power, self._wide) * priors + own

    def _gains(self, step: float) -> Array:
        state = self._priors, self._expected
        return self._logs(*state, self._power + step) - self._logs(*state, self._power)

    def _move(self) -> None:
        """Two kinds of moves alternate. One keeps the particles' normal law, and so is quick where
        that is near the truth. The other goes along differences of particles, which follow a
        curved ridge and lead from mode to mode."""
        random, moved = self._random, 0.0
        mean, root = normal_fit(self._scores)
        for sweep in range(_MOST_SWEEPS):
            step, scores = self._steps[sweep % 2], self._scores
            if sweep % 2:
                gaps = (
                    scores[random.permutation(_PARTICLES)] - scores[random.permutation(_PARTICLES)]
                )
                lengths = np.where(random.random(_PARTICLES) < 0.1, 1.0, step)
                proposed, bias = scores + lengths[:, None] * gaps, 0.0
            else:
                white = np.linalg.solve(root, (scores - mean).T).T
                new = math.sqrt(1 - step**2) * white + step * random.standard_normal(white.shape)
                proposed, bias = mean + new @ root.T, (np.square(new) - np.square(white)).sum(1) / 2
            priors, expected = self._at(proposed)
            before = self._logs(self._priors, self._expected, self._power)
            gains = self._logs(priors, expected, self._power) - before + bias
            kept = gains > -random.exponential(size=_PARTICLES)
            ours = (scores, self._priors, *self._expected)
            for own, other in zip(ours, (proposed, priors, *expected), strict=True):
                own[kept] = other[kept]
            self._steps[sweep % 2] = min(1.0, step * math.exp(2 * (kept.mean() - 0.3)))
            if (moved := moved + kept.mean()) >= _MOVES:
                return


def normal_fit(rows: Array) -> tuple[Array, Array]:
    """Their mean, and a root of their covariance whose columns are its axes, the longest first."""
    mean = rows.mean(0)
    _, sizes, axes = np.linalg.svd((rows - mean) / math.sqrt(len(rows)), full_matrices=False)
    return mean, axes.T * sizes.clip(1e-13 * (1 + np.abs(mean).max()))


def largest_step(
    gains: Callable[[float], Array], most: float, share: float, masses: Array | None = None
) -> float:
    """The step, up to `most`, after which this share of the possible points still counts.

    Args:
        gains: gives the logarithms of the weights for a step.
        masses: the probabilities of the points before it. By default they are equal.
    """
    if not (possible := gains(most) > -1e299).any():
        return most
    masses = np.ones(possible.sum()) if masses is None else masses[possible]
    bases = np.log(masses / masses.sum() + 1e-300)

    def excess(exponent: float) -> float:
        logs = gains(math.exp(exponent))[possible]
        first, second = (np.exp(bases + k * (logs - logs.max())).sum() for k in (1, 2))
        return float(first * (first / second) - share)

    if excess(math.log(most)) >= 0:
        return most
    solve: Callable[..., float] = scipy.optimize.brentq
    return math.exp(solve(excess, -700, math.log(most), xtol=1e-2))
