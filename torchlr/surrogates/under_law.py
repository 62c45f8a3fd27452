"""A `Surrogate` under a continuous law, and its verdict."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchlr.drivers.base import CrossSolver, RegressionSolver, Solver, choose_solver
from torchlr.drivers.monitor import Monitor
from torchlr.drivers.skipped_runs import MOST_FAILING
from torchlr.drivers.solution import Status
from torchlr.drivers.verdict import Goal, Stop, with_caveats
from torchlr.linalg.factors import Dense
from torchlr.linalg.truncation import Truncation
from torchlr.models.evaluator import Evaluator
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.joint import Parameters
from torchlr.parameters.marginal import MarginalGrid
from torchlr.parameters.quadrature import Rule
from torchlr.parameters.residuals import Residuals
from torchlr.registry import FORMATS, SOLVERS
from torchlr.surrogates.design import Design
from torchlr.surrogates.expansion import Expansion
from torchlr.surrogates.failures import Failures, described
from torchlr.surrogates.folds import cross_validated
from torchlr.surrogates.norms import Norm
from torchlr.surrogates.refinement import Refinement
from torchlr.surrogates.runs import Runs
from torchlr.surrogates.sampling import RunSampler
from torchlr.surrogates.strategy import Strategy
from torchlr.surrogates.surrogate import Form, Surrogate
from torchlr.surrogates.validator import Candidate
from torchlr.tensors.creation import from_cores
from torchlr.tensors.interface import LowRankTensor
from torchlr.tensors.layout import Layout
from torchlr.tensors.ordering import reordered, restored

REGRESSION = "regression"
"""The name of the default regression solver."""

_CONVERSION_SHARE = 0.01  # Conversion to another format may add this share of the error.
# Runs cover the law if the error under it is expected to be at most this multiple of the error
# among them. A larger factor is only a guess, so the verdict applies it twice.
_COVERED = 3.0


def build(
    model: Evaluator,
    parameters: Parameters,
    solver: CrossSolver | RegressionSolver,
    goal: Truncation,
    layout: Layout,
    given: Runs | None,
    norm: Any,
) -> Surrogate:
    """A cross as `solver` takes over from the default regression once it is cheaper."""
    if isinstance(solver, RegressionSolver):
        regression, cross = solver, None
    else:
        shared = {option.name: getattr(solver, option.name) for option in fields(Solver)}
        regression = choose_solver("solver", REGRESSION, RegressionSolver, **shared)
        # A cross would run the model at combinations that a joint law does not have.
        cross = None if parameters._joints else solver
    monitor, label = Monitor(regression, "error"), SOLVERS.label(type(solver))
    sampler = RunSampler(parameters, goal.rtol, goal.seed, 0 if given is None else given.count)
    design = Design(model, sampler, goal.rtol, solver.checks, norm)
    strategy = Strategy(design, regression, cross, goal, layout)

    def answer(expansion: Expansion) -> Expansion:
        return _capped(expansion, strategy.layout, goal.max_rank, bool(model.outputs))

    def record(found: Candidate) -> bool:
        monitor.solver = solver if found.method == label else regression
        x = _tensor(found.expansion, None, 0.0, bool(model.outputs)) if solver.callback else None
        # The mean takes up one more rank.
        monitor.record(x, found.check.value, found.expansion.rank + 1)
        return not monitor.exhausted

    refinement = Refinement(design, strategy, answer, record)
    with monitor.running(goal.rtol, "loosen rtol, or give max_evaluations or time_limit"):
        refinement.run(given)
        design.measure_failures()
    best, stop = refinement.best, design.stop
    assert best is not None
    monitor.solver = solver if best.method == label else regression
    advice = "loosen rtol; the model may have a kink that no single parameter shows, or a high rank"
    wanted = Goal(option="rtol", tolerance=goal.rtol, max_rank=goal.max_rank, advice=advice)
    drawn = "fresh runs" if parameters._table is None else "rows drawn from the table"
    measured = _measured(best, "all points" if best.method == "enumeration" else drawn)
    points, failed = model.known(), sorted(model.failed)
    reasons = tuple(model.failed[row].text for row in failed)
    estimate = design.draws.probability() if failed else (0.0, 0.0)
    failures = Failures(torch.from_numpy(points[failed]), reasons, *estimate)
    if (blind := _too_many(failures)) is not None:
        stop = blind
    if refinement.converged and blind is None:
        status, message = wanted.converged(monitor, measured)
    else:
        if stop is None and design.left <= 0 and not monitor.exhausted:
            stop = Stop(
                f"within max_evaluations={model.budget + model.spent_before}",
                "raise it",
                Status.MAX_EVALUATIONS,
            )
        status, message = wanted.missed(monitor, measured, stop)
    runs = Runs(points, model.values.astype(float), np.zeros(model.used)).succeeded()
    runs = runs if given is None else given.joined(runs.without(given))
    notes = [described(failures, runs.points, parameters)] if failed else []
    if not best.expansion.scales.deviations.any() and best.method != "enumeration":
        notes.append(
            f"all {runs.count} runs gave the same value, so a rare event may have escaped them"
        )
    # A tree that was found for a cross would not suit a regression.
    layout = strategy.layout if best.expansion.order else layout
    found = _surrogate(
        best, runs, parameters, monitor, layout, bool(model.outputs), status, message
    )
    found = replace(found, evaluations=model.calls, failures=failures, _names=model.output_names)
    return with_caveats(_blanked(found, model.blank), notes)


def fitted(
    solver: RegressionSolver,
    parameters: Parameters,
    given: Runs,
    goal: Truncation,
    format: str,
    *,
    vector: bool,
    norm: Norm | None,
) -> Surrogate:
    """Fit a surrogate to given runs. Those with a value that is not finite count as failed, unless
    that output is NaN in all."""
    blank, given = given.blank, given.filled()
    failed = ~np.isfinite(given.values).all(1)
    runs, share = given.succeeded(), float(failed.mean())
    failures = Failures(
        torch.from_numpy(given.points[failed]),
        ("gave a value that is not finite",) * int(failed.sum()),
        share,
        (share * (1 - share) / given.count) ** 0.5,
    )
    monitor = Monitor(solver, "error")
    best, reach, unseen = cross_validated(solver, parameters, runs, goal.seed, norm)
    check = best.check
    monitor.record(None, check.value, best.expansion.rank)
    wanted = Goal(option="rtol", tolerance=goal.rtol, max_rank=None, advice="")
    measured = _measured(best, "runs that were left out")
    if guessed := unseen.error > check.value / 2:
        measured = _measured(best, "runs that were left out, with a guess for what none can show")
        stop = Stop(f"as {unseen.cause}", "add runs there, as lr.surrogate does with x0")
    elif reach > _COVERED:
        cause = (
            f"as the points do not cover the parameters' law: that error is a guess, {reach:.2g} "
            "times the one among them"
        )
        stop = Stop(cause, "add runs where they are missing, as lr.surrogate does with x0")
    else:
        stop = Stop("as the runs are too few or too noisy", "add runs, or loosen rtol")
    blind = _too_many(failures)
    if blind is None and check.bound * (reach if reach > _COVERED else 1) <= goal.rtol:
        status, message = wanted.converged(monitor, measured)
    else:
        status, message = wanted.missed(monitor, measured, blind or stop)
    found = _surrogate(best, runs, parameters, monitor, Layout(format), vector, status, message)
    notes = [described(failures, runs.points, parameters)] if share else []
    if unseen.blind and (found.converged or not guessed):
        notes.append(unseen.cause)
    return with_caveats(_blanked(replace(found, failures=failures), blank), notes)


def _blanked(found: Surrogate, blank: NDArray[np.bool_]) -> Surrogate:
    """Make the outputs NaN that were so in every run. They were fitted as zero, and `x` keeps
    that."""
    if not blank.any():
        return found
    assert found.values is not None
    shifts = torch.from_numpy(np.where(blank, np.nan, 0.0))
    form = replace(found._form, means=found._form.means + shifts)
    return replace(found, values=found.values + shifts, _form=form)


def _too_many(failures: Failures) -> Stop | None:
    if failures.probability <= MOST_FAILING:
        return None
    return Stop(
        f"as the model fails with a probability of {failures.probability:.0%}, too much of the law "
        "to leave unchecked",
        "mend the model, or narrow the parameters",
    )


def _capped(expansion: Expansion, layout: Layout, max_rank: int | None, vector: bool) -> Expansion:
    """Truncate the expansion to meet `max_rank` in `layout`, with one rank left for its mean."""
    if max_rank is None:
        return expansion
    x = _standard(expansion, layout, 1e-14, vector)
    if x._max_rank() < max_rank:
        return expansion
    cores = reordered(x._round(Truncation(0, max_rank - 1)), expansion.order)._to_cores(
        Truncation()
    )
    return replace(expansion, cores=cores if vector else [cores[0].new_ones(1, 1, 1), *cores])


def _measured(found: Candidate, where: str) -> str:
    errors = found.check.values
    which = f" for output {errors.argmax()}, the worst" if len(errors) > 1 else ""
    which = which.replace("output", "field") if found.expansion.scales.norm else which
    return f"{found.check.value:.2e} of the standard deviation{which}, on {where}"


def _surrogate(
    best: Candidate,
    runs: Runs,
    parameters: Parameters,
    monitor: Monitor,
    layout: Layout,
    vector: bool,
    status: Status,
    message: str,
) -> Surrogate:
    expansion, check = best.expansion, best.check
    means, deviations = map(torch.from_numpy, expansion.scales[:2])
    first, *cores = expansion.at_nodes()
    train = restored(from_cores([first * (deviations > 0)[:, None], *cores]), expansion.order)
    errors, values = torch.from_numpy(check.values), torch.from_numpy(runs.values)
    kind = MarginalGrid if parameters._dependent else ParameterGrid
    grid = kind._of_rules(_rules(expansion), parameters)
    units = deviations.where(deviations > 0, 1.0)
    held, predicted, unseen = best.held_out
    both = ((torch.from_numpy(a) - means) / units for a in (predicted, held.values))
    residuals = Residuals(
        next(both), next(both), torch.from_numpy(held.shares), unseen * (deviations > 0).double()
    )
    if (norm := expansion.scales.norm) is None:
        absolute = errors * grid.variance(train).clamp(min=errors.clamp(max=1) ** 2).sqrt()
    else:  # Each output has the share in its field's error that the runs show.
        squares = held.shares @ np.square((residuals.exact - residuals.predicted).numpy())
        shares = squares / norm.means(squares[None])[0, norm.groups].clip(1e-300)
        absolute = torch.from_numpy(check.values[norm.groups] * np.sqrt(shares))
    found = Surrogate(
        x=_tensor(expansion, layout, max(_CONVERSION_SHARE * min(check.value, 1), 1e-14), vector),
        status=status,
        message=message,
        residual=check.value,
        error=check.value,
        iterations=monitor.iterations,
        history=tuple(monitor.history),
        evaluations=runs.count,
        method=best.method,
        computed_in="tt",
        stats=monitor.stats,
        grid=grid,
        failures=Failures.none(len(parameters)),
        points=torch.from_numpy(runs.points),
        values=values if vector else values[:, 0],
        _form=Form(train, means, units, absolute, torch.stack(values.aminmax(dim=0))),
        _residuals=residuals,
    )
    return with_caveats(found, [], error_bound=check.bound, errors=errors)


def _rules(expansion: Expansion) -> Sequence[Rule]:
    """Return the expansion's rules in the caller's order of the parameters."""
    return [expansion.rules[k] for k in np.argsort(expansion.order)] or expansion.rules


def _standard(
    expansion: Expansion, layout: Layout | None, rtol: float, vector: bool
) -> LowRankTensor:
    """Return the tensor of coefficients in this layout, or as a train if there is none."""
    train = from_cores(expansion.cores)
    x = restored(train if vector else train._squeeze([0]), expansion.order)
    if layout is None or type(x) is FORMATS.get(layout.format) is FORMATS.get("tt"):
        return x
    like = layout.ones(x.shape)
    return like._converted_like(x, Truncation(rtol))


def _tensor(
    expansion: Expansion, layout: Layout | None, rtol: float, vector: bool
) -> LowRankTensor:
    """Return the tensor of the values at the nodes.

    The format is converted on the standardised coefficients, where all entries matter equally.
    """
    means, deviations = map(torch.from_numpy, expansion.scales[:2])
    x, rules = _standard(expansion, layout, rtol, vector), _rules(expansion)
    x = x._map(
        {k: Dense(torch.from_numpy(r.vandermonde)) for k, r in enumerate(rules, start=vector)}
    )
    if not vector:
        return float(deviations) * x + float(means) * x._ones()
    return x._scale_rows(deviations) + x._ones()._scale_rows(means)
