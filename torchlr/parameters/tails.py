"""Quantiles, tail means and probabilities of a train's interpolant, however rare the event.

They come from Sobol points or, where too few of those would fall in the tail, from the subset
simulation of Au and Beck, "Estimation of small failure probabilities in high dimensions by subset
simulation". Each function returns the estimates and their errors, one for each physical entry.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.special
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlr.linalg.arrays import Array, to_numpy
from torchlr.linalg.streams import Stream
from torchlr.parameters.quadrature import Rule
from torchlr.parameters.residuals import Residuals
from torchlr.parameters.statistics import CHUNK_ENTRIES, interpolate
from torchlr.sampling.estimates import MARGIN, REPLICATES, replicated, standard_error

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

    def quantile(self, level: float) -> tuple[Tensor, Tensor]:
        if level < 0.5 and level * self.count < _LEAST_IN_TAIL and self._whole is None:
            residuals = self.residuals and self.residuals.mirrored()
            mirrored = replace(self, cores=[-self.cores[0], *self.cores[1:]], residuals=residuals)
            values, errors = mirrored.quantile(1 - level)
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
            drawn, weights = self._down_to(row, float(thresholds[row]), len(rare))
            values[row], errors[row] = self._probability(drawn, weights, thresholds, [row])
        return values, errors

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

    def _down_to(self, row: int, threshold: float, sharing: int) -> tuple[Tensor, Tensor]:
        """The values of all levels up to one that shows the event, and their weights. Each level
        stands for what the next leaves out."""
        values, weights = [], []
        for level, (_, found) in enumerate(self._levels(row, sharing)):
            last = level == _MOST_LEVELS or (found > threshold).mean() > _CHAIN**-2
            count = found.shape[1] if last else found.shape[1] - found.shape[1] // _CHAIN
            values.append(np.sort(found)[:, :count])
            weights.append(np.full(count, float(_CHAIN) ** -level / found.shape[1]))
            if last:
                break
        drawn, shares = (torch.from_numpy(np.hstack(a)).to(self.noise) for a in (values, weights))
        return drawn[None], shares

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
        laws = [rule.distribution for rule in self.rules if rule.variable.discrete]
        if len(laws) < len(self.rules) or self.mixed is not None:
            return None
        if math.prod(len(law.values) for law in laws) > 4 * self.count:
            return None
        indices = np.indices([len(law.values) for law in laws]).reshape(len(laws), -1)

        def lagrange(k: int, rows: slice) -> Array:
            return self.rules[k].at_values(laws[k].values[indices[k, rows]])

        masses = math.prod(law.masses[i] for law, i in zip(laws, indices, strict=True))
        coordinates = interpolate(self.cores, lagrange, indices.shape[1])
        return coordinates, torch.from_numpy(np.asarray(masses)).to(coordinates)

    def _weighted(self) -> Iterator[tuple[Tensor, Tensor]]:
        """As `_drawn`, with the weights. All values of discrete parameters are one replicate."""
        if self._whole is None:
            yield from ((d, d.new_full(d.shape[2:], 1 / d.shape[2])) for d in self._drawn())
            return
        right, masses = self._whole
        for basis in self.cores[0][0].split(max(1, CHUNK_ENTRIES // len(right))):
            yield (basis @ right.T)[:, None], masses

    def _above(self, probability: float, *, mean: bool) -> tuple[Tensor, Tensor]:
        """Return the upper quantile of this tail probability or, with `mean`, the mean above it."""
        if self._whole is not None:
            found = [_of_atoms(v[:, 0], w, probability, mean=mean) for v, w in self._weighted()]
            return torch.cat(found), self._ties
        entries, levels = self.cores[0].shape[1], 0
        if probability * self.count < _LEAST_IN_TAIL:
            levels = max(0, math.floor(-math.log(probability, _CHAIN)) - 1)
        if levels and entries > _MOST_QUANTILES:
            raise ValueError(
                f"a level this near 0 or 1 takes a simulation for each of the {entries} physical "
                f"entries: select at most {_MOST_QUANTILES} of them, or raise samples"
            )
        share = probability * _CHAIN**levels
        parts = (
            (self._conditional(row, levels) for row in range(entries)) if levels else self._drawn()
        )
        statistic = _tail_mean if mean else _upper_quantile
        values, errors = map(torch.cat, zip(*(statistic(p, share) for p in parts), strict=True))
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

    def _drawn(self) -> Iterator[Tensor]:
        """Yield sampled values of a few entries at a time, as entries × `REPLICATES` × samples."""
        right = self.coordinates()
        for basis in self.cores[0][0].split(max(1, CHUNK_ENTRIES // len(right))):
            yield (basis @ right.T).reshape(len(basis), REPLICATES, -1)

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
        return replicated(len(self.rules), count, Stream(self.seed, "tails"))


def _of_atoms(values: Tensor, masses: Tensor, probability: float, *, mean: bool) -> Tensor:
    """The upper quantile of each row, or the mean of the tail with this probability."""
    values, order = values.sort(dim=1, descending=True)
    beyond = masses[order].cumsum(1)
    if mean:
        shares = beyond.clamp(max=probability).diff(dim=1, prepend=0 * beyond[:, :1])
        return (shares * values).sum(1) / probability
    places = (beyond <= probability * (1 + 1e-9)).sum(1, keepdim=True)
    return values.gather(1, places.clamp(max=len(masses) - 1))[:, 0]


def _upper_quantile(drawn: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """The value above which lies this share of entries × replicates × samples, and its error.

    The error is that of the share above it, mapped through the quantiles (Woodruff's interval). The
    replicates' own quantiles rest on too few samples each, and their scatter would be too small.
    """
    pooled = drawn.flatten(1)
    quantiles = _quantile(pooled, 1 - share)
    shares = (drawn > quantiles[:, None, None]).to(drawn.dtype).mean(2)
    # The replicates may agree by chance, so the margin includes one sample.
    margins = MARGIN * standard_error(shares.T) + 1 / pooled.shape[1]
    margin = float(margins.max())
    below, above = (_quantile(pooled.detach(), 1 - share + m) for m in (-margin, margin))
    widths = torch.maximum(above - quantiles.detach(), quantiles.detach() - below)
    return quantiles, widths * margins / margin / MARGIN


def _tail_mean(drawn: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """The mean of the upper `share` of entries × replicates × samples, and its error."""
    least = _quantile(drawn.flatten(1), 1 - share)
    excesses = (drawn - least[:, None, None]).relu().mean(2) / share
    return least + excesses.mean(1), standard_error(excesses.detach().T)


def _quantile(samples: Tensor, level: float) -> Tensor:
    """Return the quantile along the last axis, with sample k of n placed at level (k + ½) / n."""
    count = samples.shape[-1]
    position = min(max(level * count - 0.5, 0.0), count - 1.0)
    below = min(int(position), count - 2)
    order = np.argpartition(samples.detach().cpu().numpy(), [below, below + 1], axis=-1)
    pair = samples.gather(-1, torch.from_numpy(order[..., below : below + 2]).to(samples.device))
    return torch.lerp(pair[..., 0], pair[..., 1], position - below)
