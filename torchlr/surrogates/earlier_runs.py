"""The runs that a surrogate starts from: those of `x0`, and those that other calls have cached."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from torchlr.drivers.base import Solver
from torchlr.drivers.fingerprints import describe, digest
from torchlr.errors import ModelError
from torchlr.linalg.truncation import Truncation
from torchlr.models.cache import Cache
from torchlr.models.evaluator import Evaluator
from torchlr.parameters.joint import Parameters
from torchlr.surrogates.runs import Runs
from torchlr.surrogates.sampling import RunSampler
from torchlr.tensors.layout import Layout

_LEAST_BUDGET = 8  # A call may make so many runs for its check, whatever earlier ones have used.


def fingerprint(
    parameters: Parameters,
    solver: Solver,
    goal: Truncation,
    layout: Layout,
    given: Runs | None,
    skip: bool,
    max_evaluations: int,
    norm: Any,
) -> str:
    """Two words for what decides a call's runs. The second is its budget."""
    law = RunSampler(parameters, goal.rtol, 0).plain(8)
    options = describe("solver", solver, limits=True)
    pairs = [
        *describe("law", list(law.T)),
        *(pair for pair in options if pair[0] != "solver.max_iterations"),
        *describe("x0", given),
        *describe("goal", [goal.rtol, goal.max_rank, goal.seed, layout, skip]),
        *(() if norm is None else describe("norm", norm if isinstance(norm, str) else norm.data)),
    ]
    return f"{digest(pairs)} {max_evaluations}"


@contextmanager
def gathered(model: Evaluator, parameters: Parameters, given: Runs | None) -> Iterator[Runs | None]:
    """Give a block the runs to start from. Failed runs stay in the cache only if it is broken off,
    since the model may be mended before the next call."""
    runs = None if given is None else _usable(model, "x0", given)
    if (cache := model.cache) is None:
        yield runs
        return
    if (cached := _cached(model, parameters)) is not None:
        cached = _usable(model, "the cache", cached)
        if runs is not None and runs.values.shape[1] != cached.values.shape[1]:
            sizes = runs.values.shape[1], cached.values.shape[1]
            raise ValueError("x0 has {} outputs, and the runs in the cache {}".format(*sizes))
        runs = cached if runs is None else runs.joined(cached.without(runs))
    model.spent_before = max(0, min(_with_other_budgets(cache), model.budget - _LEAST_BUDGET))
    try:
        yield runs
    except ModelError:
        cache.forget_failures()
        raise
    cache.finish()
    cache.forget_failures()


def _usable(model: Evaluator, source: str, runs: Runs) -> Runs:
    """Those that have succeeded. A blank output is 0, as the model's will be."""
    model.blank_in[source] = runs.blank
    return runs.filled()._replace(weights=0 * runs.weights).succeeded()


def _cached(model: Evaluator, parameters: Parameters) -> Runs | None:
    """Those at points of the law, which may have changed since they were run."""
    points, values = model.data()
    impossible = parameters._outside(points) | parameters._in_gaps(points)
    inside = ~np.isnan(values).all(1) & ~impossible.any(1)
    return Runs(points, values, np.zeros(len(points))).part(inside) if inside.any() else None


def _with_other_budgets(cache: Cache) -> int:
    """The number of runs that the same call has made under other budgets."""
    same = (cache.call or "").split()[:1]
    return sum(len(e.points) for e in cache.data() if cache.fingerprint_of(e).split()[:1] == same)
