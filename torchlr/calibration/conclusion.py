"""From the last stand-in to a law, and to moments with their errors."""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from torchlr.calibration.law import Transported, marginal_tables, weighted
from torchlr.calibration.pool import Pool
from torchlr.calibration.posterior import Moments
from torchlr.calibration.refinement import Candidate, Fresh
from torchlr.calibration.tempering import log_prior
from torchlr.calibration.transport import built
from torchlr.linalg.arrays import Array
from torchlr.linalg.streams import Stream
from torchlr.parameters.empirical import Empirical
from torchlr.parameters.joint import Parameters
from torchlr.parameters.joint_laws import Table
from torchlr.sampling.estimates import REPLICATES, replicated
from torchlr.sampling.scores import FARTHEST
from torchlr.watching import Limit

_SAMPLES, _WIDENING = 2**15, 2.0
_FIRST_ORDER = 1.0  # With a larger error of the stand-in, nothing bounds those of the moments.
_WEIGHTS = 0.15  # The deviation of the weights at which a map is good enough.


class Conclusion(NamedTuple):
    """`map_error` and `missed` are the `deviation` and the `missed` of a `Pool`. `surprise` is the
    probability that the prior gives to points as far out as the posterior's."""

    law: Parameters
    moments: Moments
    layers: int
    map_error: float
    missed: float
    surprise: float


def concluded(prior: Parameters, found: Candidate, stream: Stream, is_late: Limit) -> Conclusion:
    stand_in, cloud = found.stand_in, found.cloud
    if (table := prior._table) is not None:
        law: Parameters = Empirical._of_joint(Table(table.points, cloud.weights), prior.names)
        total = scipy.special.logsumexp(cloud.logs, b=table.weights)
        moments = _moments(table.points[None], cloud.weights[None], total, found.fresh)
        return Conclusion(law, moments, 0, 0.0, 0.0, 1.0)

    def log_density(scores: Array) -> Array:
        points, priors = log_prior(prior, scores)
        return priors + stand_in(points).logs

    transport = built(log_density, cloud.scores, _WEIGHTS, stream.spawn(), is_late)
    latent = scipy.special.ndtri(replicated(len(prior), _SAMPLES, stream.spawn()))
    sampled, under_map = transport.backward(cloud.scores)
    of_samples = log_density(cloud.scores) - under_map
    *_, of_map = weighted(prior, transport, stand_in, latent[: _SAMPLES // REPLICATES])
    own = Pool.of(of_map, of_samples)
    # The moments come from a wider law than the map's, since a variance may rest on a far tail.
    width = math.sqrt(1 + _WIDENING / len(prior))
    latent = (width * latent).clip(-FARTHEST, FARTHEST)
    scores, _, logs = weighted(prior, transport, stand_in, latent)
    pool = Pool.of(logs + _over_wider(latent, width), of_samples + _over_wider(sampled, width))
    scores, weights = np.vstack([scores, cloud.scores]), pool.weights
    points = log_prior(prior, scores)[0]
    rows = np.hstack(
        [part.reshape(REPLICATES, -1) for part in np.split(np.arange(len(points)), [len(logs)])]
    )
    moments = _moments(points[rows], weights[rows], pool.total, found.fresh)
    tables = marginal_tables(prior, scores, points, weights)
    joint = Transported(prior, transport, stand_in, float(moments.log_evidence[0]), tables)
    surprise = float(scipy.special.chdtrc(len(prior), np.square(weights @ scores).sum()))
    law = Parameters._of_joint(joint, prior.names)
    return Conclusion(law, moments, len(transport.layers), own.deviation, own.missed, surprise)


def _over_wider(latent: Array, width: float) -> Array:
    """The logarithm of the standard normal density over that of a wider law."""
    return np.asarray(
        latent.shape[1] * math.log(width) - (1 - width**-2) * np.square(latent).sum(1) / 2
    )


def _moments(points: Array, weights: Array, total: float, fresh: Fresh) -> Moments:
    """From replicates of weighted points.

    To first order, the stand-in moves a moment by its covariance with the errors of the fresh runs.
    That is estimated, and added in squares to its own standard error and to the replicates'.
    """
    mean, count = np.einsum("rn,rnd->d", weights, points), len(weights)
    weights = count * weights
    centred, runs = points - mean, fresh.points - mean
    squares = (weights[:, :, None] * centred).mT @ centred
    covariance, masses = squares.mean(0), weights.sum(1)
    good, trusted = ~np.isnan(fresh.errors), fresh.check().value < _FIRST_ORDER
    errors, shares = np.expm1(fresh.errors[good].clip(max=5)), fresh.weights[good]
    shares = shares / (shares.sum() or 1.0)

    def pair(value: Array | float, replicates: Array, terms: Array) -> Array:
        moves = terms.T * shares
        spread = np.square(replicates).sum(0) / (count * max(count - 1, 1))
        error = np.sqrt(spread + np.square(moves.sum(-1)).T + np.square(moves).sum(-1).T)
        return np.array([value, error if trusted else error + math.inf])

    changes, runs = errors - shares @ errors, runs[good]
    products = runs[:, :, None] * runs[:, None] - covariance
    return Moments(
        pair(mean, np.einsum("rn,rnd->rd", weights, centred), changes[:, None] * runs),
        pair(
            covariance,
            squares - masses[:, None, None] * covariance,
            changes[:, None, None] * products,
        ),
        pair(total, masses - 1, errors),
    )
