"""Quantiles, tail means and probabilities of a train's interpolant, however rare the event.

They come from Sobol points or, where too few of those would fall in the tail, from the subset
simulation of Au and Beck, "Estimation of small failure probabilities in high dimensions by subset
simulation". Each function returns the estimates and their errors, one for each physical entry.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, to_numpy
from torchlr.linalg.streams import Stream
from torchlr.parameters.quadrature import Rule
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
_ACCEPTANCE = 0.44  # The share of accepted moves at which a chain mixes best.


@dataclass(frozen=True)
class TailSampler:
    """Samples a train's interpolant. `noise` is its root mean square error in each physical entry.

    All of that error may lie in an event of probability p, and then moves its values by noise / √p.
    The errors include the effect of such a shift.
    """

    cores: Sequence[Tensor]
    rules: Sequence[Rule]
    count: int
    seed: int
    noise: Tensor
    mixed: Callable[[Array], Array] | None = None
    """Makes independent normal scores into those of correlated parameters."""

    def quantile(self, level: float) -> tuple[Tensor, Tensor]:
        if level < 0.5 and level * self.count < _LEAST_IN_TAIL:
            mirrored = replace(self, cores=[-self.cores[0], *self.cores[1:]])
            values, errors = mirrored.quantile(1 - level)
            return -values, errors
        values, errors = self._above(1 - level, mean=False)
        return values, errors.hypot(self.noise / math.sqrt(min(level, 1 - level)))

    def cvar(self, level: float) -> tuple[Tensor, Tensor]:
        values, errors = self._above(1 - level, mean=True)
        return values, errors.hypot(self.noise / math.sqrt(1 - level))

    def exceedance(self, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        parts, done = [], 0
        for drawn in self._drawn():
            rows = slice(done, done := done + len(drawn))
            parts.append(_probability(drawn.detach(), 1.0, thresholds[rows], self.noise[rows]))
        values, errors = map(torch.cat, zip(*parts, strict=True))
        rare = (values * self.count < _LEAST_IN_TAIL).nonzero()[:, 0].tolist()
        for row in rare if len(rare) <= _MOST_PROBABILITIES else ():
            for level, (_, found) in enumerate(self._levels(row, len(rare))):
                if level == _MOST_LEVELS or (found > float(thresholds[row])).mean() > _CHAIN**-2:
                    break
            drawn = torch.from_numpy(found).to(values)[None]
            estimate = _probability(drawn, _CHAIN**-level, thresholds[[row]], self.noise[[row]])
            values[row], errors[row] = estimate
        return values, errors

    def _above(self, probability: float, *, mean: bool) -> tuple[Tensor, Tensor]:
        """Return the upper quantile of this tail probability or, with `mean`, the mean above it."""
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

        The replicates are independent, and `sharing` entries divide the samples among them.
        """
        count = max(_LEAST_SAMPLES, self.count // sharing) // (_CHAIN * REPLICATES)
        uniforms = self._uniforms(count * _CHAIN * REPLICATES)
        scores = scipy.special.ndtri(uniforms).reshape(REPLICATES, -1, len(self.rules))
        values, step = to_numpy(self._at(row, scores)), 0.6
        random = Stream(self.seed, "chains", row).generator()
        while True:
            yield scores, values
            order = np.argsort(-values, axis=1)
            floor = np.take_along_axis(values, order[:, count : count + 1], 1)
            here = np.take_along_axis(scores, order[:, :count, None], 1)
            chain = [(here, np.take_along_axis(values, order[:, :count], 1))]
            for _ in range(_CHAIN - 1):
                # This move preserves the normal law, so it is accepted whenever it stays in the
                # tail.
                here, old = chain[-1]
                moved = math.sqrt(1 - step**2) * here + step * random.standard_normal(here.shape)
                new = to_numpy(self._at(row, moved))
                kept = new >= floor
                chain.append((np.where(kept[..., None], moved, here), np.where(kept, new, old)))
                step = min(1.0, step * math.exp(kept.mean() - _ACCEPTANCE))
            scores, values = (np.concatenate(part, axis=1) for part in zip(*chain, strict=True))

    def _at(self, row: int, scores: Array) -> Tensor:
        flat = scores.reshape(-1, len(self.rules))
        right = self.at_scores(flat if self.mixed is None else self.mixed(flat))
        return (right @ self.cores[0][0, row]).reshape(scores.shape[:-1])

    def _uniforms(self, count: int) -> Array:
        count = REPLICATES * max(2, -(-count // REPLICATES))
        return replicated(len(self.rules), count, Stream(self.seed, "tails"))


def _probability(
    drawn: Tensor, mass: float, thresholds: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Estimate the probabilities above the thresholds, and their errors.

    `drawn` is entries × replicates × samples, from the upper tail of probability `mass`.
    """
    excess, least = drawn - thresholds[:, None, None], mass / drawn[0].numel()

    def above(shifts: Tensor) -> Tensor:
        return mass * (excess > shifts[:, None, None]).to(drawn.dtype).mean(2)

    shares = above(0 * noise)
    # The error is at least one sample's share, since the event may have been missed.
    found, errors = shares.mean(1), standard_error(shares.T).clamp(min=least)
    if not noise.any():
        return found, errors
    shifts = noise / found.minimum(1 - found).clamp(min=least).sqrt()
    moved = torch.maximum(above(-shifts).mean(1) - found, found - above(shifts).mean(1))
    # Beyond the samples, only Chebyshev's inequality bounds what the noise can do.
    depth = -excess.amin((1, 2))
    beyond = (mass + (noise / depth) ** 2).where((shifts > depth) & (mass < 1), moved)
    unseen = (noise / excess.abs().amin((1, 2))) ** 2
    moved = beyond.minimum(unseen + least).where((found == 0) | (found == 1), beyond)
    return found, errors.hypot(moved.nan_to_num(0)).clamp(max=1)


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
