"""The error of a regression, from regressions that each leave some of its runs out."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchlr.drivers.base import RegressionSolver
from torchlr.linalg.arrays import Array
from torchlr.linalg.streams import Stream
from torchlr.parameters.joint import Parameters
from torchlr.registry import SOLVERS
from torchlr.sampling.check import Check
from torchlr.surrogates.aliasing import Aliasing, Unseen
from torchlr.surrogates.norms import Norm
from torchlr.surrogates.regression import Regressor
from torchlr.surrogates.runs import Runs, Scales
from torchlr.surrogates.sampling import POOL, RunSampler
from torchlr.surrogates.validator import Candidate, HeldOut

# A fold holds this share of the points. Larger folds would overstate the error of the fit to all
# runs, and smaller ones would take more fits.
_FOLD = 1 / 8
_HELD_OUT = 96  # Folds are fitted until this many points have been held out in all.
_LARGEST_FOLD = 4096
# The least factor by which predictions are shrunk towards the mean. A few held-out runs cannot
# prove that a regression is worthless.
_LEAST_TRUST = 0.25
_WARM_RUNS = 500  # With more runs, the fit to all of them starts from that of a fold.


class Validated(NamedTuple):
    """A regression with its cross-validated error.

    Attributes:
        reach: the expected ratio of the error under the law to that among the runs.
        unseen: what their design cannot show. The check includes both.
    """

    candidate: Candidate
    reach: float
    unseen: Unseen


def cross_validated(
    solver: RegressionSolver, parameters: Parameters, runs: Runs, seed: int, norm: Norm | None
) -> Validated:
    """Each fold is fitted from scratch, and a point that was run twice is in one fold both
    times."""
    groups = np.unique(runs.points, axis=0, return_inverse=True)[1].ravel()
    drawn = Stream(seed, "folds").generator().permutation(np.unique(groups[runs.shares > 0]))
    size = min(math.ceil(_FOLD * len(drawn)), _LARGEST_FOLD)
    sampler = RunSampler(parameters, 0.1, seed)
    pool, variables = sampler.pool(POOL), sampler.variables
    aliasing = Aliasing(variables, runs.distinct().points)
    scales, guesses, rows, at_runs = Scales.of(runs, norm), [], [], []
    for start in range(0, min(len(drawn), _HELD_OUT), size):
        held = np.isin(groups, drawn[start : start + size])
        others = runs.part(~held).distinct()
        fold = Regressor(solver, variables, others, None, Aliasing(variables, others.points), norm)
        values = HeldOut.of(fold.expansion, runs.part(held)).predicted
        guesses.append(scales.standard(values).numpy())
        rows.append(np.flatnonzero(held))
        under_law = pool.weights @ fold.uncertainty(pool.points)
        at_runs.append(fold.uncertainty(runs.points[held]) / under_law)
    held_out = runs.part(np.concatenate(rows))
    # What a regression expects of aliased terms is arbitrary, so `unseen` speaks for those.
    # And a law that has only the runs' own points stands for the one that they were drawn from.
    plain = len(aliasing.terms) or _has_only(parameters, runs)
    expected = np.ones(held_out.count) if plain else np.concatenate(at_runs)
    found, exact = np.vstack(guesses), scales.standard(held_out.values).numpy()
    trust = _trust(found, exact, held_out.shares)
    # Each error is divided by its predicted size. The weights are the geometric mean of those for
    # trusting that prediction fully and not at all, so that a few isolated runs do not dominate.
    reach, expected = 1 / float(held_out.shares @ expected), expected ** (trust**2)
    weights = (held_out.shares * np.sqrt(expected))[:, None]
    check = Check.of(weights * scales.squares(trust * found - exact) / expected[:, None], weights)
    earlier = fold if len(drawn) > _WARM_RUNS else None
    whole = Regressor(solver, variables, runs, earlier, aliasing, norm).expansion
    shrunk = replace(whole, cores=[trust * whole.cores[0], *whole.cores[1:]])
    unseen = Unseen() if parameters._table is not None else aliasing.unseen(whole, parameters)
    values = np.hypot(check.values, unseen.error * (scales.squares(exact).sum(0) > 0))
    bound = math.hypot(check.bound, unseen.error)
    check = check._replace(values=values, value=math.hypot(check.value, unseen.error), bound=bound)
    errors = (trust * found - exact) * max(1.0, math.sqrt(reach))
    residuals = HeldOut(held_out, held_out.values + scales.deviations * errors, unseen.error)
    candidate = Candidate(shrunk, SOLVERS.label(type(solver)), check, held_out.points, residuals)
    return Validated(candidate, math.sqrt(reach), unseen)


def _has_only(parameters: Parameters, runs: Runs) -> bool:
    """Whether the law is a table, most of whose rows are among the runs."""
    if (table := parameters._table) is None:
        return False
    rows = Runs(table.points, table.points, table.weights)
    return bool(rows.without(runs).weights.sum() < 0.5)


def _trust(found: Array, exact: Array, shares: Array) -> float:
    """Return the factor that shrinks predictions towards the mean. It is 1 unless they are poor."""
    if shares @ np.square(found - exact).sum(1) <= shares @ np.square(exact).sum(1) / 2:
        return 1.0
    best = shares @ (found * exact).sum(1) / (shares @ np.square(found).sum(1) or 1.0)
    return float(np.clip(best, _LEAST_TRUST, 1))
