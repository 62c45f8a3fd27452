"""Where to run the model: under the law, and more often where an error is likely."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import torch

from torchlr.linalg.arrays import Array
from torchlr.linalg.streams import SobolPoints, Stream, centred
from torchlr.parameters.frozen import family_name
from torchlr.parameters.joint import Parameters
from torchlr.parameters.variables import CLASSICAL, Variable
from torchlr.sampling.estimates import resampled
from torchlr.sampling.grids import ProductMeasure
from torchlr.sampling.scores import FARTHEST
from torchlr.surrogates.expansion import Expansion
from torchlr.surrogates.extrapolation import SCORES, variance_by_score

# In each candidate point, one or two parameters have normal scores with this standard deviation.
# Polynomials err most in the tails, which the law itself would seldom visit.
_WIDE = 2.2
POOL = 2048
# A score's range has this many cells, equally likely under that wider law.
_CELLS = 512
_LEAST_LIMIT = 3.7  # Normal scores are sampled at least this far out.
_WEIGHT_IN_TAIL = 0.02
# In the search for unseen combinations, about this many switches of each point are drawn uniformly
# instead of by their law.
_EVEN_SWITCHES = 6
BY_THE_LAW = 0.3  # The share of the runs that are drawn by the law, not by the guessed error.


class Pool(NamedTuple):
    """Candidates for runs, and the probabilities that they stand for."""

    points: Array
    weights: Array


class RunSampler:
    """Seeded points of the parameters.

    Args:
        earlier: the number of runs that exist. They may have had the same seed, and a check needs
            other points than theirs.

    Attributes:
        variables: that of each parameter, in which a model is taken to be a polynomial.
        limits: d × 2 independent normal scores beyond which nothing is drawn. At first they leave
            out so little probability that an error of a third of a deviation there would be within
            `rtol`.
    """

    def __init__(self, parameters: Parameters, rtol: float, seed: int, earlier: int = 0) -> None:
        self.parameters, variables = parameters, variables_of(parameters)
        limit = np.clip(-scipy.special.ndtri(min(10 * rtol**2, 0.1)), _LEAST_LIMIT, 5.6)
        self.limits = np.tile([-limit, limit], (len(variables), 1))
        self.variables, self._rtol = variables, rtol
        after = f" after {earlier}" if earlier else ""
        self._sobol = SobolPoints(len(variables), seed, f"plain{after}")
        self.random = Stream(seed, f"choices{after}").generator()
        self._candidates = SobolPoints(len(variables), seed, f"pool{after}")

    def plain(self, count: int) -> Array:
        """Sobol points of the law."""
        scores = scipy.special.ndtri(centred(self._sobol.draw(count))).clip(*self.limits.T)
        return self.points(scores)

    def first(self, count: int) -> tuple[Array, Array]:
        """Return Sobol points and weights, with each parameter far out in each tail once.

        A threshold there would otherwise escape the few runs that a simple model needs.
        """
        scores, weights = scipy.special.ndtri(centred(self._sobol.draw(count))), np.ones(count)
        for column, variable in zip(scores.T, self.variables, strict=True):
            ends = np.array([column.argmin(), column.argmax()])
            column[ends] = -_LEAST_LIMIT, _LEAST_LIMIT
            weights[ends[np.isinf(variable.support)]] = _WEIGHT_IN_TAIL
        return self.points(scores), weights

    def pool(self, count: int) -> Pool:
        """Candidates from a grid of cells of the scores, which widens a few of them in each."""
        if (table := self.parameters._table) is not None:
            rows, weights = resampled(table.weights, 2 * count, self.random.random())
            return Pool(table.points[rows], weights)
        least, most = scipy.special.ndtr(self.limits.T / _WIDE)
        edges = _WIDE * scipy.special.ndtri(np.linspace(least, most, _CELLS + 1, axis=1))
        measure = ProductMeasure(list(np.diff(scipy.special.ndtr(edges))))
        cells = measure.draw(self._candidates.draw(count))
        lower, upper = (np.take_along_axis(edges.T, cells + k, 0) for k in (0, 1))
        scores = lower + (upper - lower) * self.random.random(cells.shape)
        points, weights = self.parameters._weighted(scores)
        weights *= measure.importance(cells)
        return Pool(points, weights / weights.sum())

    def chosen(self, pool: Pool, squares: Array, count: int) -> tuple[Array, Array]:
        """Points whose density follows this guess of the squared error, and their weights. However
        poor the guess, the weights leave a mean over them without bias."""
        ratios = BY_THE_LAW + (1 - BY_THE_LAW) * _normalized(squares, pool)
        order = np.argsort(ratios)
        chosen, shares = resampled((pool.weights * ratios)[order], count, self.random.random(count))
        rows = order[chosen]
        return pool.points[rows], count * shares / ratios[rows]

    def combinations(self, count: int, seen: Array) -> tuple[Array, Array]:
        """Points with combinations of the switches that the points `seen` lack, and their
        probabilities, as if they were independent. Two rare cases seldom meet under the law."""
        columns, random = self.parameters._switches, self.random
        if not columns:
            return seen[:0], np.zeros(0)
        points, share = self.plain(count), min(1.0, _EVEN_SWITCHES / len(columns))
        own, drawn = np.ones(count), np.ones(count)
        for k in columns:
            law = self.parameters[k]
            mixed = (1 - share) * law.masses + share / len(law.masses)
            cases = random.choice(len(mixed), count, p=mixed)
            points[:, k] = law.values[cases]
            own, drawn = own * law.masses[cases], drawn * mixed[cases]
        first = np.unique(np.r_[seen, points][:, columns], axis=0, return_index=True)[1]
        new = first[first >= len(seen)] - len(seen)
        # Divide by the probability of being drawn at all (the Horvitz–Thompson weights).
        return points[new], own[new] / -np.expm1(count * np.log1p(-drawn[new]))

    def points(self, scores: Array) -> Array:
        return self.parameters._at_scores(scores)

    def nudged(self, points: Array, others: Array) -> Array:
        """Move points a billionth of the way to `others`, except in discrete parameters."""
        return points + 1e-9 * (others - points) * [not v.discrete for v in self.variables]

    def reach(self, scores: Array) -> None:
        """Widen the limits, so that these normal scores lie well inside."""
        ends = (scores[:, None] + [-1, 1]).clip(-FARTHEST, FARTHEST)
        self.limits[:, 0] = self.limits[:, 0].clip(max=ends[:, 0])
        self.limits[:, 1] = self.limits[:, 1].clip(min=ends[:, 1])

    def widen(self, expansion: Expansion) -> bool:
        """Widen the limits of the scores if much of the variance lies beyond them.

        That happens if an output grows fast in a tail. The expansion must be accurate. Return
        whether the limits moved.
        """
        if self.parameters._joints:  # Their latent scores are not those of single parameters.
            return False
        before, allowed = self.limits.copy(), min(0.03, 3 * self._rtol)
        for k, limits in enumerate(self.limits):
            masses = variance_by_score(expansion, k)
            for side, sign in enumerate((-1, 1)):
                beyond = masses[::-sign].cumsum()[::-sign]
                if beyond[np.abs(SCORES - limits[side]).argmin()] > allowed:
                    reach = np.abs(SCORES[(beyond > allowed / 3) & (sign * SCORES > 0)]).max()
                    limits[side] = sign * min(reach, abs(limits[side]) + 1, FARTHEST)
        return bool((np.abs(self.limits) > np.abs(before) + 0.01).any())


def variables_of(laws: Sequence[Any]) -> list[Variable]:
    """Choose the variable of each parameter's polynomials.

    It is the logarithm if the parameter spans orders of magnitude and its logarithm is less skewed.
    """
    found: dict[int, Variable] = {}
    for law in laws:
        if id(law) not in found:
            own = found[id(law)] = Variable.own(law)
            lower, upper = own.support
            plain = own.kind == "value" and not own.discrete and family_name(law) not in CLASSICAL
            if plain and 0 < 10 * lower < upper < np.inf:
                found[id(law)] = min(own, Variable(law, "log"), key=_skewness)
    return [found[id(law)] for law in laws]


def _skewness(variable: Variable) -> float:
    _, weights = variable.gauss(2)
    return abs(float(weights[0] - weights[1]))


def likely_errors(expansion: Expansion, pool: Pool) -> Array:
    """Guess the squared error at the pool's points, up to a factor.

    The guess is large where the expansion deviates most from its mean, and where the polynomials
    of its highest degrees are large.
    """
    values = expansion.coordinates(pool.points)
    outputs = torch.linalg.qr(expansion.cores[0][0], "r").R
    centred = (values - torch.from_numpy(pool.weights) @ values) @ outputs.T
    degrees = np.zeros(len(pool.points))
    columns = expansion.columns(pool.points).T
    for rule, x, energies in zip(expansion.rules, columns, expansion.energies, strict=True):
        degrees += np.square(rule.polynomials(x)[:, -2:]).sum(1) * np.sqrt(energies[-2:].sum())
    return _normalized(centred.square().sum(1).numpy(), pool) + _normalized(degrees, pool)


def _normalized(squares: Array, pool: Pool) -> Array:
    mean = pool.weights @ squares
    return np.asarray(squares / mean if 0 < mean < np.inf else np.ones_like(squares))
