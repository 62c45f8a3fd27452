"""Quantiles, tail means and probabilities of a train's interpolant, however rare the event.

They come from Sobol points or, where too few of those would fall in the tail, from the subset
simulation of Au and Beck, "Estimation of small failure probabilities in high dimensions by subset
simulation". Each function returns the estimates and their errors, one for each physical entry.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.special
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlr.linalg.arrays import Array, to_numpy
from torchlr.linalg.streams import Stream, choose
from torchlr.parameters.joint_laws import Table
from torchlr.parameters.order_statistics import of_atoms, tail_mean, upper_quantile
from torchlr.parameters.quadrature import Rule
from torchlr.parameters.residuals import Residuals
from torchlr.parameters.statistics import CHUNK_ENTRIES, interpolate
from torchlr.parameters.strata import strata
from torchlr.sampling.estimates import REPLICATES, replicated, standard_error

# If fewer Sobol points than this fall in the tail, subset simulation is the more accurate.
_LEAST_IN_TAIL = 50
# Each level keeps the top 1 / _CHAIN of its samples, and grows a Markov chain of this length from
# each.
_CHAIN = 8
# The fewest samples of a level. The bias is inversely proportional to their number.
_LEAST_SAMPLES = 4096
# These levels reach a probability of 1e-11, and the samples of the last one 1e-15.
_MOST_LEVELS = 12
# Each entry needs its own simulation. With more rare entries than this, probabilities come from
# Sobol points alone: a field's are often zero in most entries, and those would take the longest.
_MOST_PROBABILITIES = 16
_MOST_QUANTILES = 1024  # Extreme quantiles of more entries than this are refused.
# With discrete parameters, values that differ by this share of their size are the same.
_TIE = 1e-9
_ACCEPTANCE = 0.44  # The share of accepted moves at which a chain mixes best.


@dataclass(frozen=True)
class TailSampler:
    """Samples a train's interpolant, or goes through all values of a few discrete parameters.

    The errors include the effect of the train's own, which its `residuals` show near the event.
    Without those, there is only its root mean square `noise` in each physical entry. All of that
    may lie in an event of probability p, and then moves its values by noise / √p.
    """

    cores: Sequence[Tensor]
    rules: Sequence[Rule]
    count: int
    seed: int
    noise: Tensor
    mixed: Callable[[Array], Array] | None = None
    """Makes independent normal scores into those of correlated parameters."""
    residuals: Residuals | None = None
    weights: Callable[[Array], Array] | None = None
    """Gives those that correct the law of independent scores."""
    table: Table | None = None
    """All values of the parameters, if they have those of a table."""

    def quantile(self, level: float) -> tuple[Tensor, Tensor]:
        if level < 0.5 and level * self.count < _LEAST_IN_TAIL and self._whole is None:
            values, errors = self._mirrored().quantile(1 - level)
            return -values, errors
        values, errors = self._above(1 - level, mean=False)
        if self.residuals is None:
            return values, errors.hypot(self.noise / math.sqrt(min(level, 1 - level)))
        return values, errors.hypot(self.residuals.near(values.detach(), min(level, 1 - level)))

    def cvar(self, level: float) -> tuple[Tensor, Tensor]:
        values, errors = self._above(1 - level, mean=True)
        if self.residuals is None:
            return values, errors.hypot(self.noise / math.sqrt(1 - level))
        return values, errors.hypot(self.residuals.above(values.detach(), 1 - level))

    def exceedance(self, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        thresholds, parts, done = thresholds + self._ties, [], 0
        for drawn, weights in self._weighted():
            rows = slice(done, done := done + len(drawn))
            parts.append(self._probability(drawn.detach(), weights, thresholds, rows))
        values, errors = map(torch.cat, zip(*parts, strict=True))
        rare = (values * self.count < _LEAST_IN_TAIL).nonzero()[:, 0].tolist()
        for row in rare if len(rare) <= _MOST_PROBABILITIES and self._whole is None else ():
            with torch.no_grad():
                shows = partial(_exceeds, float(thresholds[row]))
                drawn, weights = self._down_to(row, len(rare), shows)
            values[row], errors[row] = self._probability(drawn, weights, thresholds, [row])
        return values, errors

    def cdf(self, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        """The probability of at most these values, from the lower tail itself."""
        return self._mirrored().exceedance(-thresholds - 2 * self._ties)

    def _mirrored(self) -> "TailSampler":
        residuals = self.residuals and self.residuals.mirrored()
        return replace(self, cores=[-self.cores[0], *self.cores[1:]], residuals=residuals)

    def _probability(
        self, drawn: Tensor, weights: Tensor, thresholds: Tensor, rows: slice | list[int]
    ) -> tuple[Tensor, Tensor]:
        """`drawn` is entries × replicates × samples, and the samples have these `weights`."""
        excess, noise = drawn - thresholds[rows, None, None], self.noise[rows]

        def above(shifts: Tensor) -> Tensor:
            return (excess > shifts[:, None, None]).to(weights) @ weights

        shares = above(0 * noise)
        # The error is at least one sample's share, since the event may have been missed.
        least = float(weights[-1]) / REPLICATES * (self._whole is None)
        found, errors = shares.mean(1), standard_error(shares.T).clamp(min=least)
        if not noise.any():
            return found, errors
        if self.residuals is not None:
            own = self.residuals.of(rows)
            moved = own.effect(thresholds[rows], found, lambda shifts: above(shifts).mean(1))
            return found, errors.hypot(moved).clamp(max=1)
        shifts = noise / found.minimum(1 - found).clamp(min=least or 1e-300).sqrt()
        moved = torch.maximum(above(-shifts).mean(1) - found, found - above(shifts).mean(1))
        unseen = (noise / excess.abs().amin((1, 2))) ** 2  # By Chebyshev's inequality.
        moved = moved.minimum(unseen + least).where((found == 0) | (found >= 1), moved)
        return found, errors.hypot(moved.nan_to_num(0)).clamp(max=1)

    def _down_to(
        self, row: int, sharing: int, shows: Callable[[float, Array], bool]
    ) -> tuple[Tensor, Tensor]:
        """One entry's values in all levels of each stratum, and their weights. Each level stands
        for what the next leaves out.

        Args:
            shows: tells from a level's probability and values whether it is the last.
        """
        parts = []
        for mass, sampler in self._strata:
            values, weights = [], []
            for level, (scores, found) in enumerate(sampler._levels(row, sharing)):
                probability, size = mass * float(_CHAIN) ** -level, found.shape[1]
                last = level == _MOST_LEVELS or shows(probability, found)
                order = found.argsort()[:, : size if last else size - size // _CHAIN]
                if any(core.requires_grad for core in self.cores) and torch.is_grad_enabled():
                    values.append(sampler._at(row, np.take_along_axis(scores, order[..., None], 1)))
                else:
                    values.append(self.noise.new_tensor(np.take_along_axis(found, order, 1)))
                weights.append(self.noise.new_full(order.shape[1:], probability / size))
                if last:
                    break
            parts.append((torch.cat(values, 1), torch.cat(weights)))
        drawn, shares = _joined(parts)
        return drawn[None], shares

    @cached_property
    def _strata(self) -> list[tuple[float, "TailSampler"]]:
        """No chain finds a rare value of a switch while another parameter leads it uphill."""
        cases = strata(self.rules, _LEAST_IN_TAIL / self.count if self.mixed is None else 0)
        if len(cases) == 1:
            return [(1.0, self)]
        few = min(self.count, max(_LEAST_SAMPLES, self.count // len(cases)))
        return [
            (mass, replace(self, rules=rules, count=few if k else self.count))
            for k, (mass, rules) in enumerate(cases)
        ]

    @cached_property
    def _ties(self) -> Tensor:
        """The difference within which two values of each entry count as the same."""
        if not any(rule.variable.discrete for rule in self.rules):
            return torch.zeros_like(self.noise)
        # An entry may vary only at rare values, so all nodes count alike in its size.
        gram = self.cores[0].new_ones(1, 1)
        for core in self.cores[:0:-1]:
            gram = torch.einsum("aib,bc,dic->ad", core, gram, core) / core.shape[1]
        return _TIE * (self.cores[0][0] @ gram * self.cores[0][0]).sum(1).detach().relu().sqrt()

    @cached_property
    def _whole(self) -> tuple[Tensor, Tensor] | None:
        """The coordinates and probabilities of all values, if the parameters have few enough."""
        if (table := self.table) is not None:
            rows = self._at_values(table.points)
            return rows, torch.from_numpy(table.weights).to(rows)
        laws = [rule.distribution for rule in self.rules if rule.variable.discrete]
        if len(laws) < len(self.rules) or self.mixed is not None:
            return None
        if math.prod(len(law.values) for law in laws) > 4 * self.count:
            return None
        indices = np.indices([len(law.values) for law in laws]).reshape(len(laws), -1)
        pairs = list(zip(laws, indices, strict=True))
        masses = math.prod(law.masses[i] for law, i in pairs)
        coordinates = self._at_values(np.column_stack([law.values[i] for law, i in pairs]))
        return coordinates, torch.from_numpy(np.asarray(masses)).to(coordinates)

    def _at_values(self, points: Array) -> Tensor:
        def lagrange(k: int, rows: slice) -> Array:
            return self.rules[k].at_values(points[rows, k])

        return interpolate(self.cores, lagrange, len(points))

    def _weighted(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the values of a few entries at a time, as entries × replicates × samples, and the
        samples' weights. All values of discrete parameters are one replicate."""
        if self._whole is not None:
            right, masses = self._whole[0][None], self._whole[1]
        else:
            drawn = [(m, s.coordinates().unflatten(0, (REPLICATES, -1))) for m, s in self._strata]
            right, masses = _joined(
                [(x, x.new_full(x.shape[1:2], m / len(x[0]))) for m, x in drawn]
            )
        flat = right.flatten(0, 1)
        for basis in self.cores[0][0].split(max(1, CHUNK_ENTRIES // len(flat))):
            yield (basis @ flat.T).unflatten(1, right.shape[:2]), masses

    def _above(self, probability: float, *, mean: bool) -> tuple[Tensor, Tensor]:
        """Return the upper quantile of this tail probability or, with `mean`, the mean above it."""
        if self._whole is not None:
            found = [of_atoms(v[:, 0], w, probability, mean=mean) for v, w in self._weighted()]
            return torch.cat(found), self._ties
        entries, levels = self.cores[0].shape[1], 0
        if probability * self.count < _LEAST_IN_TAIL:
            levels = max(0, math.floor(-math.log(probability, _CHAIN)) - 1)
        if levels and entries > _MOST_QUANTILES:
            raise ValueError(
                f"a level this near 0 or 1 takes a simulation for each of the {entries} physical "
                f"entries: select at most {_MOST_QUANTILES} of them, or raise samples"
            )

        def part(row: int) -> tuple[Tensor, Tensor | None, float]:
            if len(self._strata) == 1:
                return self._conditional(row, levels), None, probability * _CHAIN**levels
            found = self._down_to(row, entries, lambda mass, _: mass < probability * _CHAIN**2)
            return *found, probability

        plain = ((v, w if self._strata[1:] else None, probability) for v, w in self._weighted())
        statistic = tail_mean if mean else upper_quantile
        results = (statistic(*p) for p in (map(part, range(entries)) if levels else plain))
        values, errors = map(torch.cat, zip(*results, strict=True))
        return values, errors

    def coordinates(self) -> Tensor:
        """Evaluate all cores but the physical one, at `REPLICATES` concatenated Sobol sequences."""
        uniforms = self._uniforms(self.count)
        if self.mixed is not None:
            return self.at_scores(self.mixed(scipy.special.ndtri(uniforms)))

        def lagrange(k: int, rows: slice) -> Array:
            return self.rules[k].at_probabilities(uniforms[rows, k])

        return interpolate(self.cores, lagrange, len(uniforms))

    def at_scores(self, scores: Array) -> Tensor:
        """Evaluate all cores but the physical one, at N × d normal scores of the parameters."""

        def lagrange(k: int, rows: slice) -> Array:
            return self.rules[k].at_scores(scores[rows, k])

        return interpolate(self.cores, lagrange, len(scores))

    def _conditional(self, row: int, level: int) -> Tensor:
        """1 × `REPLICATES` × samples from the top 8^−level of one entry, with their gradient."""
        levels = self._levels(row, self.cores[0].shape[1])
        scores = next(scores for k, (scores, _) in enumerate(levels) if k == level)
        return self._at(row, scores)[None]

    def _levels(self, row: int, sharing: int) -> Iterator[tuple[Array, Array]]:
        """Yield the normal scores and values of each level of a subset simulation of one entry.

        The replicates are independent, and `sharing` entries divide the samples among them. With
        discrete parameters, many samples may have the same value. Those with rarer values of the
        parameters then count as higher, which leads the chains across such a plateau.
        """
        count = max(_LEAST_SAMPLES, self.count // sharing) // (_CHAIN * REPLICATES)
        uniforms = self._uniforms(count * _CHAIN * REPLICATES)
        scores = scipy.special.ndtri(uniforms).reshape(REPLICATES, -1, len(self.rules))
        values, step = to_numpy(self._at(row, scores)), 0.6
        random = Stream(self.seed, "chains", row).generator()
        while True:
            yield scores, values
            ranks = self._ranks(row, scores, values)
            order = np.argsort(-ranks, axis=1)
            floor = np.take_along_axis(ranks, order[:, count : count + 1], 1)
            here = np.take_along_axis(scores, order[:, :count, None], 1)
            chain = [(here, np.take_along_axis(values, order[:, :count], 1))]
            for _ in range(_CHAIN - 1):
                # This move preserves the normal law, so it is accepted whenever it stays in the
                # tail.
                here, old = chain[-1]
                moved = math.sqrt(1 - step**2) * here + step * random.standard_normal(here.shape)
                new = to_numpy(self._at(row, moved))
                kept = self._ranks(row, moved, new) >= floor
                if self.weights is not None:
                    ours, theirs = (self.weights(x.reshape(kept.size, -1)) for x in (here, moved))
                    kept &= (random.random(kept.size) * ours <= theirs).reshape(kept.shape)
                chain.append((np.where(kept[..., None], moved, here), np.where(kept, new, old)))
                step = min(1.0, step * math.exp(kept.mean() - _ACCEPTANCE))
            scores, values = (np.concatenate(part, axis=1) for part in zip(*chain, strict=True))

    def _ranks(self, row: int, scores: Array, values: Array) -> NDArray[Any]:
        """What the levels are ordered by. Complex numbers compare by their real parts first."""
        if not (tie := float(self._ties[row])):
            return values
        own = scores if self.mixed is None else self.mixed(scores.reshape(-1, len(self.rules)))
        rarities = 1e-3 * np.square(scores).sum(-1)
        for rule, column in zip(self.rules, own.reshape(-1, len(self.rules)).T, strict=True):
            if rule.variable.discrete:
                law = rule.distribution
                masses = law.masses[law.values.searchsorted(rule.variable.quantiles(column))]
                rarities -= np.log(masses).reshape(values.shape)
        # The offset keeps round values away from the edges of the bins.
        return np.asarray(np.floor(values / tie + 1 / math.pi) + 1j * rarities)

    def _at(self, row: int, scores: Array) -> Tensor:
        flat = scores.reshape(-1, len(self.rules))
        right = self.at_scores(flat if self.mixed is None else self.mixed(flat))
        return (right @ self.cores[0][0, row]).reshape(scores.shape[:-1])

    def _uniforms(self, count: int) -> Array:
        count = REPLICATES * max(2, -(-count // REPLICATES))
        uniforms = replicated(len(self.rules), count, Stream(self.seed, "tails"))
        if self.weights is None:
            return uniforms
        # Weights near 1 are met by repeating a few points, and leaving out as many.
        parts = np.split(uniforms, REPLICATES)
        levels = (np.arange(len(parts[0])) + 0.5) / len(parts[0])
        return np.vstack([u[choose(self.weights(scipy.special.ndtri(u)), levels)] for u in parts])


def _joined(parts: Sequence[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Join the strata's replicates × samples and their weights. The last weight is the largest that
    any of them ends with, and so tells how much may have been missed."""
    values, weights = zip(*sorted(parts, key=lambda part: float(part[1][-1])), strict=True)
    return torch.cat(values, 1), torch.cat(weights)


def _exceeds(threshold: float, _: float, values: Array) -> bool:
    return bool((values > threshold).mean() > _CHAIN**-2)
