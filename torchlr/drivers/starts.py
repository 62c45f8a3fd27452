"""Several local searches, and the distinct minima that they find."""

import numbers
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchlr import checks
from torchlr.drivers.optimizer import Optimizer
from torchlr.drivers.solution import Solution, Status
from torchlr.drivers.verdict import amended, with_caveats, within_limit
from torchlr.errors import ModelError
from torchlr.linalg.arrays import as_real
from torchlr.linalg.streams import SobolPoints
from torchlr.models.budget import Budget, OutOfRuns
from torchlr.models.model import Model
from torchlr.sampling.estimates import MARGIN
from torchlr.statements.constraints import ChanceConstraint
from torchlr.statements.risk import RiskControl
from torchlr.statements.state_constraints import StateConstraints
from torchlr.summaries import entries

_MOST_STARTS = 10_000
_SAME = 0.03  # Minima are one if no control differs by more than this share of the starts' range.
# A search that stopped short still counts if it misses a probability, or a risk, by these shares.
_CHANCE_SLACK, _RISK_SLACK = 0.1, 1e-3
_KEPT = 0.25  # The share of a budget that is kept for finishing the best search.


def checked_starts(
    starts: Any, problem: Any, optimizer: Optimizer, x0: Any, checkpoint: object
) -> list[Tensor]:
    """The controls to start from, or none for a single search from `x0`."""
    counted = isinstance(starts, numbers.Number)
    if counted and checks.integer("starts", starts, maximum=_MOST_STARTS) == 1:
        return []
    if not isinstance(problem, RiskControl | StateConstraints):
        raise ValueError(f"starts is for a RiskControl or StateConstraints, got {problem!r}")
    if checkpoint is not None:
        raise ValueError(
            "starts cannot be given with a checkpoint, which has one search: use cache"
        )
    model = problem.model
    if counted:
        first = model.clamp(model.as_control("x0", x0.x if isinstance(x0, Solution) else x0))
        uniforms = SobolPoints(len(first), getattr(optimizer, "seed", 0), "starts").draw(starts - 1)
        return [first, *_spread(model, first, torch.from_numpy(uniforms))]
    if x0 is not None:
        raise ValueError("x0 cannot be given with rows of starts: make it one of them")
    rows = as_real("starts", starts).detach().to(model.start)
    rows = rows.flatten(1) if rows.ndim == 3 else rows  # Controls over time.
    rows = rows[:, None] if rows.ndim == 1 and len(model.start) == 1 else rows
    if rows.ndim != 2 or rows.shape[1] != len(model.start) or not len(rows):
        raise ValueError(
            f"starts must be a number, or have shape (K, {len(model.start)}); got "
            f"{tuple(rows.shape)}"
        )
    return list(model.clamp(rows))


def _spread(model: Model, first: Tensor, uniforms: Tensor) -> Tensor:
    """Controls within the bounds, evenly in the logarithm where those span decades. A missing bound
    is taken to lie twice the first start's size away."""
    reach = 2 * first.abs().where(first != 0, 1.0)
    low = model.lower.where(model.lower.isfinite(), first - reach)
    high = model.upper.where(model.upper.isfinite(), first + reach)
    decades = (low > 0) & (high >= 100 * low)
    return model.clamp((low * (high / low) ** uniforms).where(decades, low.lerp(high, uniforms)))


def from_each(
    starts: Sequence[Tensor],
    search: Callable[[Optimizer, Any], Solution],
    optimizer: Optimizer,
    problem: Any,
    budget: Budget,
) -> Solution:
    """Each search gets an equal share of the runs and the time that are left. If the best one was
    cut short by its share, it then goes on with the rest."""
    begin, total, limit = time.perf_counter(), budget.total, optimizer.time_limit

    def within(share: float, start: Any) -> Solution:
        runs = budget.total = total if share == 1 else budget.spent + int(share * budget.left)
        # The part of the time that is not this search's counts as spent.
        left = 0.0 if limit is None else share * (limit - time.perf_counter() + begin)
        try:
            found = within_limit(
                lambda seconds: search(replace(optimizer._locally(), time_limit=seconds), start),
                limit,
                (limit or 0.0) - left,
            )
        except OutOfRuns:
            if share == 1:
                raise
            raise ValueError(
                f"max_runs={total} does not suffice for a first iterate from each of "
                f"{len(starts)} starts: raise it, or take fewer starts"
            ) from None
        finally:
            budget.total = total
        return amended(
            found, message=found.message.replace(f"max_runs={runs}", f"max_runs={total}")
        )

    spare = _KEPT / (1 - _KEPT) * len(starts) * (total < sys.maxsize or limit is not None)
    found, failed = [], []
    for k, start in enumerate(starts):
        try:
            found.append(within(1 / (len(starts) - k + spare), start))
        except ModelError as error:
            error.args = (f"{error}. That was in the search from {entries(start)}, one of starts",)
            failed.append(error)
            if not getattr(problem.model._runs, "skips", False) or len(failed) == len(starts):
                raise
    searches, ranges = list(found), torch.stack([*starts, *(s.x.to(starts[0]) for s in found)])
    widths = ranges.amax(0) - ranges.amin(0)
    first = _distinct(found, problem, widths)[0][0]
    if first.status in (Status.MAX_EVALUATIONS, Status.TIME_LIMIT):
        with suppress(OutOfRuns):
            searches.append(within(1, optimizer.start_from(first)))
            found = [searches[-1] if s is first else s for s in found]
    groups = _distinct(found, problem, widths)
    minima = tuple(
        {"x": s.x, "objective": s.objective, "status": s.status, "starts": 1 + len(others)}
        for s, *others in groups
    )
    best, counts = groups[0][0], [s.evaluations for s in searches]
    short = sum(not group[0].converged for group in groups[1:])
    note = f"{len(starts)} starts led to {len(groups)} distinct result{'s' * (len(groups) > 1)}"
    note += f", of which {short} others did not converge" * bool(short)
    if failed:
        best = with_caveats(
            best, [f"{len(failed)} of the searches failed, the first as {failed[0]}"]
        )
    return amended(
        best,
        message=f"{best.message}; {note}",
        evaluations=None if None in counts else sum(filter(None, counts)),
        stats={**best.stats, "minima": minima, "seconds": time.perf_counter() - begin},
    )


def _distinct(found: Sequence[Solution], problem: Any, widths: Tensor) -> list[list[Solution]]:
    """The solutions at each minimum, the best minimum first. One that has converged leads its
    group, since the objectives within a group differ only by their errors."""

    def rank(s: Solution) -> tuple[bool, float]:
        value = s.objective if s.penalized is None else s.penalized
        return not _is_admissible(s, problem), torch.inf if value is None else value

    groups: list[list[Solution]] = []
    for s in sorted(found, key=lambda s: (not s.converged, rank(s))):
        near = (g for g in groups if ((g[0].x - s.x).abs().cpu() <= _SAME * widths).all())
        if (group := next(near, None)) is None:
            groups.append([s])
        else:
            group.append(s)

    def safely(s: Solution) -> tuple[bool, float]:
        """A search that stopped short has to be better by more than its error."""
        excluded, value = rank(s)
        return excluded, value + MARGIN * s.stats.get("objective_error", 0.0) * (not s.converged)

    return sorted(groups, key=lambda group: safely(group[0]))


def _is_admissible(found: Solution, problem: Any) -> bool:
    if found.converged or found.status is Status.INFEASIBLE:
        return found.converged
    constraints = getattr(problem, "constraints", ())
    for given, (value, error) in zip(constraints, found.constraints, strict=False):
        if isinstance(given, ChanceConstraint):
            missed = value > (1 + _CHANCE_SLACK) * given.probability
        else:
            bounded = given.upper.isfinite() | given.lower.isfinite()
            keep = bounded if len(bounded) != len(value) else slice(None)
            excess = (value - given.upper[keep]).maximum(given.lower[keep] - value)
            missed = excess > MARGIN * error + _RISK_SLACK * (1 + value.abs())
        if missed.any():
            return False
    return len(found.constraints) == len(constraints)
