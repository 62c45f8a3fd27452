"""A posterior as a law: a transport, and the weights that correct it."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.special

from torchlr.calibration.pool import LARGEST_WEIGHT
from torchlr.calibration.stand_in import StandIn
from torchlr.calibration.tempering import log_prior
from torchlr.calibration.transport import Transport
from torchlr.linalg.arrays import Array
from torchlr.parameters.discrete import Discrete
from torchlr.parameters.joint import Parameters
from torchlr.parameters.joint_laws import Joint, by_quantiles
from torchlr.sampling.scores import FARTHEST


class Transported(Joint):
    """The map leads to the prior's normal scores.

    Args:
        stand_in: gives the weights, as far as it could be stored.
        total: the logarithm of the evidence.
        tables: each marginal's values, and their normal scores or else their probabilities.
    """

    kind = "posterior"

    def __init__(
        self, prior: Parameters, transport: Any, stand_in: Any, total: float, tables: Any
    ) -> None:
        if isinstance(stand_in, dict):
            stand_in = StandIn.restored(prior, stand_in)
        self._prior, self._transport, self._total = prior, Transport(*transport), total
        self._stand_in: StandIn | None = stand_in
        self._tables, self.weighted = tables, stand_in is not None

    @cached_property
    def marginals(self) -> list[Any]:
        return [
            Discrete(x, y, law.support()) if isinstance(law, Discrete) else by_quantiles(x, y)
            for law, (x, y) in zip(self._prior, self._tables, strict=True)
        ]

    def from_latent(self, latent: Array) -> Array:
        return self._inside(log_prior(self._prior, self._transport.forward(latent)[0])[0])

    def to_latent(self, points: Array) -> Array:
        return self._transport.backward(self._prior._scores_of(points))[0]

    def with_weights(self, latent: Array) -> tuple[Array, Array]:
        if self._stand_in is None:
            return super().with_weights(latent)
        _, points, logs = weighted(self._prior, self._transport, self._stand_in, latent)
        return self._inside(points), np.exp((logs - self._total).clip(-30, np.log(LARGEST_WEIGHT)))

    def data(self) -> dict[str, Any]:
        stand_in = self._stand_in and self._stand_in.data()
        found = {"prior": self._prior, "transport": self._transport, "stand_in": stand_in}
        return found | {"total": self._total, "tables": self._tables}

    def _inside(self, points: Array) -> Array:
        """The map keeps a little of the wider laws that it was made from, which has no weight."""
        lower, upper = np.array([(values[0], values[-1]) for values, _ in self._tables]).T
        return np.asarray(points.clip(lower, upper))


def weighted(
    prior: Parameters, transport: Transport, stand_in: StandIn, latent: Array
) -> tuple[Array, Array, Array]:
    """The prior's scores, the points, and the logarithms of weights whose mean is the evidence."""
    scores, logs = transport.forward(latent)
    points, priors = log_prior(prior, scores)
    return scores, points, stand_in(points).logs + priors - logs


def marginal_tables(prior: Parameters, scores: Array, points: Array, weights: Array) -> list[Any]:
    """From a weighted sample. Beyond it, the posterior's scores are linear in the prior's."""
    found, inner = [], np.linspace(-3.5, 3.5, 71)
    outer = np.linspace(4, FARTHEST + 0.5, 9)
    columns = zip(prior._variables, prior._mixed(scores).T, points.T, strict=True)
    for variable, own, values in columns:
        if variable.discrete:
            law = Discrete(values, weights)
            found.append([law.values, law.masses])
            continue
        order = own.argsort()
        below = weights[order].cumsum() - weights[order] / 2
        table = np.interp(scipy.special.ndtr(inner), below, own[order])
        low, high = table[0] - table[10], table[-1] - table[-11]
        table = np.r_[table[0] + low * (outer - 3.5)[::-1], table, table[-1] + high * (outer - 3.5)]
        found.append([variable.quantiles(table.clip(-30, 30)), np.r_[-outer[::-1], inner, outer]])
    return found
