"""What an expansion does in the tails of the parameters, beyond all runs."""

from dataclasses import replace

import numpy as np
import torch

from torchlr.linalg.arrays import Array
from torchlr.parameters.quadrature import Rule
from torchlr.surrogates.expansion import Expansion

# The trapezoidal rule in the normal score. It reaches as far as the mass of the highest degree.
_STEP = 0.05
SCORES: Array = np.arange(-600.0, 601.0) * _STEP
_ROOTS = np.exp(-(SCORES**2) / 4) * np.sqrt(_STEP / np.sqrt(2 * np.pi))
# A model's mean square decays in a tail, but that of a polynomial which no run constrains does not.
# Its swings count as spurious if much of their mean square lies this many normal scores beyond
# their start.
_FAR = 2.5
_FAR_SHARE = 0.1  # The share of the mean square that has to lie so far out.
_WINDOW = 10  # The number of steps over which the decay in a tail is measured.
_FALL = 0.8  # Over one window, the mean square should fall to this share.


def tamed(expansion: Expansion, limits: Array, error: float) -> Expansion:
    """Replace swings in the tails by straight lines, as far as the degrees allow.

    This applies beyond the d × 2 normal scores `limits`, to swings that matter beside `error`.
    Those swings lie where no check can see them, and would spoil the variance.
    """
    cores = list(expansion.cores)
    for k, (rule, gram) in enumerate(zip(expansion.rules, expansion.grams, strict=True)):
        if len(gram) <= 2:
            continue
        values, change = _polynomials(rule), np.zeros_like(gram)
        spread = np.convolve(variance_by_score(expansion, k), np.ones(_WINDOW), "same")
        for sign, reached in zip((-1, 1), limits[k], strict=True):
            falling = np.roll(spread, -sign * _WINDOW) <= _FALL * spread
            if not len(
                rough := np.flatnonzero(
                    (sign * (SCORES - reached) > 0) & ~falling & (np.abs(SCORES) < 10)
                )
            ):
                continue
            limit = SCORES[edge := rough[::sign][0]]
            beyond = sign * (SCORES - limit) > 0
            rise = values[edge] - values[edge - sign * _WINDOW]
            line = (
                values[edge] + (values[beyond, 1:2] - values[edge, 1]) / (rise[1] or np.inf) * rise
            )
            swings = _ROOTS[beyond, None] * (values[beyond] - line)
            masses = (swings @ gram * swings).sum(1)
            far = masses[np.abs(SCORES[beyond] - limit) > _FAR].sum()
            if masses.sum() > (error / 3) ** 2 and far > _FAR_SHARE * masses.sum():
                change += (_ROOTS[beyond, None] * values[beyond]).T @ swings
        cores[k + 1] = cores[k + 1] - torch.from_numpy(change) @ cores[k + 1]
    return replace(expansion, cores=cores)


def variance_by_score(expansion: Expansion, k: int) -> Array:
    """How the variance that parameter k causes is spread over its `SCORES`."""
    values = _ROOTS[:, None] * _polynomials(expansion.rules[k])[:, 1:]
    return np.asarray((values @ expansion.grams[k][1:, 1:] * values).sum(1))


def _polynomials(rule: Rule) -> Array:
    with np.errstate(all="ignore"):
        found = rule.recurrence.at(rule.variable.at_far_scores(SCORES))
    return np.asarray(np.nan_to_num(found, posinf=0, neginf=0))
