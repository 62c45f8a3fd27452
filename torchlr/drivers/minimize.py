"""`minimize`: the entry point of all optimisers."""

import copy
import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from torchlr.drivers import checkpoint as files
from torchlr.drivers import costly, finer_grids, own_loop, pde_control
from torchlr.drivers.base import choose_solver
from torchlr.drivers.checkpoint import Checkpoint
from torchlr.drivers.fingerprints import describe
from torchlr.drivers.monitor import Monitor
from torchlr.drivers.optimizer import Optimizer, drive
from torchlr.drivers.recording import Recording, RunOptions, has_user_model
from torchlr.drivers.solution import Solution, Step
from torchlr.drivers.starts import checked_starts, from_each
from torchlr.drivers.verdict import amended, warn_if_short, with_caveats, within_limit
from torchlr.linalg.differentiation import outside_inference
from torchlr.linalg.threads import torch_alone
from torchlr.models.budget import Budget
from torchlr.models.model import Model
from torchlr.models.noise import Noise
from torchlr.models.probe import Findings, probe
from torchlr.models.run_record import RunRecord
from torchlr.parameters.parametric import Parametric
from torchlr.registry import FORMATS, SOLVERS
from torchlr.statements.linear_control import LinearControl
from torchlr.watching import tallied
from torchlr.writing import check_writable

_KEYWORDS = "format", "x0", "checkpoint", "max_runs", "cache", "on_failure", "starts"
_IGNORED_STATE = (
    "the model returns a state, and nothing constrains it: give RiskControl a ChanceConstraint or "
    "a RiskConstraint, or return the costs alone"
)


def minimize(
    problem: Any,
    *,
    solver: str | Optimizer | None = None,
    format: str = "tt",
    x0: Any = None,
    checkpoint: Checkpoint | str | os.PathLike[str] | None = None,
    max_runs: int | None = None,
    cache: str | os.PathLike[str] | None = None,
    on_failure: str = "raise",
    starts: Any = 1,
    **options: Any,
) -> Solution:
    """Solve an optimisation problem under uncertainty.

    Args:
        problem: a statement: `LinearControl`, `Obstacle`, `GalerkinControl`, `SparseControl`,
            `RiskControl`, `StateConstraints` or `RandomDesign`.
        solver: the name of an optimiser, or an instance. Each statement has a default. For a PDE,
            "reduced-basis" takes its place where that is cheaper, and "stand-in" does if `max_runs`
            is too small for sampling. `solution.method` says so.
        format: the format of the tensors.
        x0: a start, or an earlier `Solution`. By default the optimiser finds its own.
        checkpoint: a `Checkpoint`, or the name of a file for a new one.
        max_runs: the most rows that a `Model`'s function may get, for any purpose. Those that the
            call finds in the `cache` count too, so it ends where an unbroken call would.
        cache: the name of a file that keeps each run of a `Model`. The same call, also with a
            larger `max_runs`, repeats none of them.
        on_failure: "skip" goes on where a run of a `Model` raises or returns NaN, and reports that
            in `stats["failures"]`. If more than a tenth of the law fails at the result, it does not
            converge.
        starts: for a `RiskControl` or `StateConstraints`, the number of local searches, or a row
            for the start of each. They share `max_runs` and `time_limit`. The result is the best,
            and `stats["minima"]` lists the distinct ones.
        **options: options of the optimiser, which replace an instance's own. All built-in ones have
            `tol`, `max_rank`, `seed`, `max_iterations`, `time_limit`, `callback` and `progress`.
            Those that run a model also have `max_evaluations`, `executor` and `cross_solver`. The
            classes in `lr.solvers` list the rest.

    Returns:
        A `Solution` with the optimal control as `x`. If the optimiser stops short, it holds the
        best iterate, and a `ConvergenceWarning` gives the cause.

    Raises:
        ModelError: if the model raises, or returns NaN or a wrong shape.
        ValueError: if a checkpoint is damaged, or is that of another problem; if a cache is
            another model's; or if `max_runs` does not suffice for a first iterate.
    """
    FORMATS.get(format)
    if checkpoint is not None and not isinstance(checkpoint, Checkpoint):
        checkpoint = Checkpoint(checkpoint)
    runs = RunOptions(max_runs, cache, on_failure)
    # A simulator of the caller's may need the threads of numpy.
    simulates = hasattr(problem, "model") and not pde_control.is_pde(problem)
    with outside_inference(), tallied() as solves, nullcontext() if simulates else torch_alone():
        runs.check(problem)
        chosen = (
            _default_solver(problem, checkpoint, max_runs, options) if solver is None else solver
        )
        if solver is None and chosen == costly.STAND_IN:
            options = {k: value for k, value in options.items() if k not in costly.OF_TENSORS}
        optimizer = choose_solver("solver", chosen, Optimizer, _KEYWORDS, **options)
        if not isinstance(problem, optimizer.statement):
            names = " or ".join(kind.__name__ for kind in optimizer._statements())
            raise TypeError(
                f"problem must be a {names} for {type(optimizer).__name__}, "
                f"got {type(problem).__name__}"
            )
        optimizer, shaped = pde_control.over_time(problem, optimizer)
        others = checked_starts(starts, problem, optimizer, x0, checkpoint)
        needs_grid = isinstance(getattr(problem, "operator", None), Parametric)
        if needs_grid and hasattr(problem, "_on") and not optimizer._under_law:
            found = _on_finer_grids(optimizer, problem, format, x0, checkpoint)
        else:
            found = _minimized(optimizer, problem, format, x0, checkpoint, runs, others)
        if pde_control.is_pde(problem):
            found = pde_control.reviewed(found, problem, getattr(optimizer, "seed", 0))
            stats = {**found.stats, "full_solves": sum(solves)}
            found = amended(found, x=shaped(found.x), stats=stats)
    return warn_if_short(found)


def _default_solver(
    problem: Any, checkpoint: Checkpoint | None, max_runs: int | None, options: dict[str, Any]
) -> Any:
    """A checkpoint goes on with the solver that wrote it, though another is cheaper now."""
    if (own := getattr(problem, "default_solver", None)) is None:
        raise TypeError(
            f"problem must be a statement such as LinearControl, got {type(problem).__name__}"
        )
    cheaper = pde_control.cheaper_solver(problem, options)
    cheaper = costly.STAND_IN if costly.needs_stand_in(problem, max_runs) else cheaper
    if checkpoint is None or not (checkpoint.resume and checkpoint.path.exists()):
        return cheaper or own
    stored = files.solver_of(checkpoint.path)
    names = [own, "full-space"] * bool(cheaper) + [costly.STAND_IN] * has_user_model(problem)
    return next((n for n in names if SOLVERS.get(n).__name__ == stored), cheaper or own)


def _on_finer_grids(
    optimizer: Optimizer, problem: Any, format: str, x0: Any, checkpoint: Checkpoint | None
) -> Solution:
    """Each grid after the first has a checkpoint of its own, whose name ends in its number."""
    if x0 is not None and not isinstance(problem, LinearControl):
        raise ValueError("x0 cannot be given with a Parametric, whose grid is yet to be chosen")
    optimizer, rtol = finer_grids.tolerances(optimizer, problem)

    def run(stated: Any, number: int, spent: float) -> Solution:
        own = copy.copy(checkpoint)
        if own is not None and number:
            own.path = own.path.with_name(f"{own.path.name}.{number}")
        return within_limit(
            lambda left: _minimized(replace(optimizer, time_limit=left), stated, format, x0, own),
            optimizer.time_limit,
            spent,
        )

    found = finer_grids.under_law(problem, run, rtol, getattr(optimizer, "seed", 0))
    caveat = (
        "a grid cannot carry the weights that correct a posterior's map, so the objective may be "
        'off by some percent: solver="reduced-basis" samples the law itself'
    )
    return with_caveats(found, [caveat] * problem.operator.parameters._is_weighted)


def _minimized(
    optimizer: Optimizer,
    problem: Any,
    format: str,
    x0: Any,
    checkpoint: Checkpoint | None,
    runs: RunOptions | None = None,
    starts: Sequence[Tensor] = (),
) -> Solution:
    if isinstance(x0, Solution):
        x0 = optimizer.start_from(x0)
    monitor, start = Monitor(optimizer, optimizer.measure), x0
    if checkpoint is not None:
        monitor, start = _with_checkpoint(checkpoint, optimizer, problem, format, x0)

    def searched(optimizer: Optimizer, problem: Any, followed: bool, budget: Budget) -> Solution:
        if not starts:
            return _driven(optimizer, problem, format, start, monitor, followed)

        def search(optimizer: Optimizer, x0: Any) -> Solution:
            own = Monitor(optimizer, optimizer.measure)
            return _driven(optimizer, problem, format, x0, own, followed)

        return from_each(starts, search, optimizer, problem, budget)

    # A model that has a record is that of an outer call, whose optimiser calls `minimize`.
    if not has_user_model(problem) or problem.model._runs is not None:
        return searched(optimizer, problem, checkpoint is not None, Budget())
    recording = Recording(
        optimizer, problem, starts or x0, runs or RunOptions(), resumes=start is not x0
    )
    if recording.replays:  # That takes no run, where a checkpoint's start needs new samples.
        monitor, start = monitor.from_the_start(), x0
    with recording.running():
        optimizer, problem = recording.optimizer, recording.problem
        followed = checkpoint is not None or (runs is not None and runs.max_runs is not None)
        return recording.reviewed(searched(optimizer, problem, followed, recording.budget))


def _driven(
    optimizer: Optimizer,
    problem: Any,
    format: str,
    x0: Any,
    monitor: Monitor,
    followed: bool,
) -> Solution:
    """An optimiser with a loop of its own is `followed` if its iterates may be needed."""
    findings = Findings()
    if type(model := getattr(problem, "model", None)) is Model and optimizer._takes_gradients:
        findings = probe(model, getattr(optimizer, "executor", None))
    caveats = []
    if findings.noise is not None:
        problem = copy.copy(problem)
        vars(problem)["model"] = problem.model._with_noise(findings.noise)
        caveats.append(_smoothed(findings.noise))
    if type(optimizer).minimize is Optimizer.minimize:
        found = drive(optimizer, problem, format, x0, monitor)
    else:
        found = own_loop.run(optimizer, problem, format, x0, monitor if followed else None)
    if getattr(problem, "_ignores_state", False) and (
        findings.states or _has_state(optimizer, problem)
    ):
        caveats.insert(0, _IGNORED_STATE)
    return with_caveats(found, caveats) if caveats else found


def _has_state(optimizer: Optimizer, problem: Any) -> bool:
    """Whether the runs of an optimiser that had no probe have shown one."""
    return not optimizer._takes_gradients and RunRecord.of(problem.model).data()[2].shape[1] > 1


def _smoothed(noise: Noise) -> str:
    where = f"of about {noise.size:.0e} in its cost" if noise.size else "in its state"
    return (
        f"the model has a noise or ripple {where}, so its finite differences are up to "
        f"{float(noise.steps.max()):.2g} wide, and the result is the optimum of its trend, only as "
        "accurate as that noise allows. To choose the width yourself, give Model a difference_step"
    )


def _with_checkpoint(
    checkpoint: Checkpoint, optimizer: Optimizer, problem: Any, format: str, x0: Any
) -> tuple[Monitor, Any]:
    """A monitor that writes the checkpoint, and the start: the file's, if the run resumes."""
    settings = files.settings_of(checkpoint, format, problem, optimizer.for_problem(problem))
    check_writable(checkpoint.path)
    history: list[Step] = []
    if checkpoint.resume and checkpoint.path.exists():
        history, start = files.read(checkpoint.path, settings, dict(describe("solver", optimizer)))
        x0 = x0 if start is None else start
    save = partial(files.write, checkpoint.path, settings)
    # The last step in the file is repeated, so it is left out of the history.
    return Monitor(optimizer, optimizer.measure, history[:-1], save), x0
