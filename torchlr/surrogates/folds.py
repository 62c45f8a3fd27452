"""The error of a regression, from regressions that each leave some of its runs out."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchlr.linalg.arrays import Array
from torchlr.parameters.joint import Parameters
from torchlr.surrogates.checks import Check
from torchlr.surrogates.expansion import Expansion
from torchlr.surrogates.regression import Regression
from torchlr.surrogates.runs import Runs, Scales
from torchlr.surrogates.sampling import POOL, Sampler

# A fold holds this share of the points. A larger one would overstate the error of all runs, and a
# smaller one take more folds for the points that are to be held out in all.
_FOLD, _HELD_OUT, _LARGEST_FOLD = 1 / 8, 96, 4096
_LEAST_TRUST = 0.25  # The few runs that are left out cannot show that a regression knows nothing.
_PRIOR_RUNS = 1000  # More than a growing design takes, since this one is fitted only a few times.


class Validated(NamedTuple):
    """`reach` is how much larger the error is expected to be under the law than among the runs.
    The check includes that factor."""

    expansion: Expansion
    check: Check
    reach: float


def cross_validated(parameters: Parameters, runs: Runs, seed: int) -> Validated:
    """Each fold finds its own prior, and a point that was run twice is in one fold both times."""
    groups = np.unique(runs.points, axis=0, return_inverse=True)[1].ravel()
    drawn = np.random.default_rng(seed).permutation(np.unique(groups[runs.shares > 0]))
    size = min(math.ceil(_FOLD * len(drawn)), _LARGEST_FOLD)
    sampler = Sampler(parameters, 0.1, seed)
    pool, variables = sampler.pool(POOL), sampler.variables
    scales, guesses, rows, at_runs = Scales.of(runs), [], [], []
    for start in range(0, min(len(drawn), _HELD_OUT), size):
        held = np.isin(groups, drawn[start : start + size])
        fold = Regression(variables, runs.part(~held), prior_runs=_PRIOR_RUNS)
        own = fold.expansion.scales
        values = own.means + own.deviations * fold.expansion.at(runs.points[held]).numpy()
        guesses.append(scales.standard(values).numpy())
        rows.append(np.flatnonzero(held))
        under_law = pool.weights @ fold.uncertainty(pool.points)
        at_runs.append(fold.uncertainty(runs.points[held]) / under_law)
    held_out = runs.part(np.concatenate(rows))
    expected = np.concatenate(at_runs)
    found, exact = np.vstack(guesses), scales.standard(held_out.values).numpy()
    trust = _trust(found, exact, held_out.shares)
    # Each error tells by how much the expected one is off. Weights halfway between those that
    # trust the expectation wholly and not at all keep a few lonely runs from deciding.
    reach, expected = 1 / float(held_out.shares @ expected), expected ** (trust**2)
    weighted = held_out._replace(weights=held_out.shares * np.sqrt(expected))
    check = Check.of_squares((trust * found - exact) ** 2 / expected[:, None], weighted)
    earlier = fold if len(drawn) > _PRIOR_RUNS // 2 else None
    whole = Regression(variables, runs, earlier, _PRIOR_RUNS).expansion
    shrunk = replace(whole, cores=[trust * whole.cores[0], *whole.cores[1:]])
    return Validated(shrunk, check, math.sqrt(reach))


def _trust(found: Array, exact: Array, shares: Array) -> float:
    """The factor for the deviations from the mean. It is 1 unless they predict next to nothing."""
    if shares @ np.square(found - exact).sum(1) <= shares @ np.square(exact).sum(1) / 2:
        return 1.0
    best = shares @ (found * exact).sum(1) / (shares @ np.square(found).sum(1) or 1.0)
    return float(np.clip(best, _LEAST_TRUST, 1))
