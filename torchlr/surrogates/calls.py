"""`surrogate` and `fit`."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr import checks
from torchlr.checks import Default
from torchlr.drivers.approximate import TT, checked_goal, checked_pivots, checked_solver
from torchlr.drivers.base import CrossSolver, RegressionSolver, Solver, choose_solver
from torchlr.drivers.cross_run import approximate
from torchlr.drivers.verdict import warn_if_short
from torchlr.linalg.arrays import as_numbers, as_real, to_numpy
from torchlr.models.evaluator import Evaluator
from torchlr.models.grid_functions import ModelOnGrid
from torchlr.models.outputs import Names, joined
from torchlr.parameters.empirical import Empirical
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.joint import Parameters, as_parameters
from torchlr.parameters.tables import named_columns, parsed, row_labels
from torchlr.registry import FORMATS
from torchlr.surrogates import earlier_runs
from torchlr.surrogates.norms import OWN, Norm
from torchlr.surrogates.on_grid import on_grid
from torchlr.surrogates.runs import FEWEST_RUNS, Runs
from torchlr.surrogates.surrogate import Surrogate
from torchlr.surrogates.under_law import REGRESSION, build, fitted
from torchlr.tensors.interface import LowRankTensor
from torchlr.tensors.layout import Layout

_RTOL = 1e-3  # The default under a law, where each run counts.


@torch.no_grad()
def surrogate(
    model: Callable[[Tensor], Any],
    grid: Any,
    *,
    solver: str | CrossSolver | RegressionSolver = "pca-cross",
    rtol: float = Default(1e-6),
    max_rank: int | None = None,
    seed: int = 0,
    format: str = TT,
    tree: Any = None,
    pivots: Any = None,
    x0: LowRankTensor | Surrogate | tuple[Any, Any] | None = None,
    executor: Executor | None = None,
    max_evaluations: int = 10**6,
    batch_size: int | None = None,
    cache: str | os.PathLike[str] | None = None,
    on_failure: str = "raise",
    norm: Any = OWN,
    **options: Any,
) -> Surrogate:
    """A polynomial stand-in for a model, from as few runs as its accuracy allows.

    With distributions, it starts by regression and turns to a cross once that is cheaper. The error
    is then relative to each output's standard deviation, under their law, on fresh runs. With a
    `ParameterGrid`, it is the `cross` on those nodes, and the error is relative to the root mean
    square there. The result warns if it estimates a far larger error between the nodes.

    Args:
        model: maps an N × d float64 tensor of parameters to N values, or to N × q. Or to a dict or
            a data frame of those, which names them. Or a `Simulator` or a `UMBridge`.
        grid: the parameters: a list or a dict of distributions and constants, or `Correlated` or
            `Empirical` ones, or a `Posterior`. Or a `ParameterGrid`.
        rtol: the error to reach. By default 1e-3 with distributions, and 1e-6 on a grid.
        max_evaluations: the most runs. If they do not suffice, the result is the best that they
            allow, with its error.
        x0: with distributions, runs to start from: a pair of points and values as `fit` takes them,
            or a `Surrogate`. On a grid, a tensor.
        tree: as in `cross`. With distributions and the default format, a better order of the
            parameters is looked for if that pays, and `x` is then in "ht".
        pivots: on a grid, indices of nodes that the cross must see.
        on_failure: "skip" leaves out the runs that raise or return NaN, and reports them as
            `failures`. It needs distributions. If more than a tenth of the law fails, the result
            does not converge. An output that is NaN in every run stays so, and fails none.
        norm: with distributions, "each" holds each output to `rtol` of its own deviation. Under
            "field" all share one norm, or those of each name do. Or the mass matrix of that norm.
        solver: the method of the cross. With distributions it may be a regression instead, such as
            "regression", and no cross then follows.
        cache: the name of a file that keeps each run. The same call resumes from it. With
            distributions, any other call takes its runs as it takes those of `x0`.
        max_rank, seed, format, executor, batch_size, **options: as in `cross`. With distributions,
            `checks` is 32 by default.

    Returns:
        A `Surrogate`. If it has not converged, a `ConvergenceWarning` gives the cause.

    Raises:
        ModelError: if the model raises, or returns NaN or a wrong shape. It names the point,
            and holds the finished runs.

    >>> s = lr.surrogate(lambda points: (points.sum(1) / 10).exp(), [scipy.stats.norm()] * 20)
    >>> s.converged, round(float(s.mean().log()), 3)
    (True, 0.1)
    """
    running: dict[str, Any] = {
        "executor": executor,
        "max_evaluations": max_evaluations,
        "batch_size": batch_size,
        "cache": cache,
    }
    skip, norm = _skips(on_failure), Norm.checked(norm)
    if isinstance(grid, ParameterGrid):
        if skip:
            raise ValueError(
                'on_failure="skip" needs the distributions in the place of the grid: a cross '
                "cannot leave out a node"
            )
        if not isinstance(norm, str | None):
            raise ValueError("on a grid all outputs share the plain norm: give the distributions")
        start: Any = x0.x if isinstance(x0, Surrogate) else x0
        method = checked_solver(solver, options, format, start)
        goal = checked_goal(rtol, max_rank, seed)
        given = checked_pivots(pivots, grid.shape)
        layout = Layout.checked(format, tree, len(grid.shape))
        function = ModelOnGrid(model, grid, name="model", **running)
        found = approximate(function, method, goal, like=layout, x0=start, pivots=given)
        result = on_grid(found, grid, function._evaluator.values.astype(float), goal.rtol)
        return warn_if_short(replace(result, _names=function._evaluator.output_names))
    parameters = as_parameters("grid", grid)
    if pivots is not None:
        raise ValueError("pivots are indices of nodes: give a ParameterGrid, or runs as x0")
    chosen = _under_law(solver, options, format)
    layout = Layout.checked(format, tree, len(parameters))
    goal = checked_goal(_RTOL if isinstance(rtol, Default) else rtol, max_rank, seed)
    checks.integer("max_rank", max_rank or 2, minimum=2)  # The mean takes up one rank.
    runs = None if x0 is None else _given(x0, parameters, skip)
    checks.integer("max_evaluations", max_evaluations, minimum=FEWEST_RUNS * (1 if runs else 2))
    call = None
    if cache is not None:
        call = earlier_runs.fingerprint(
            parameters, chosen, goal, layout, runs, skip, max_evaluations, norm
        )
    evaluator = Evaluator(
        "model", model, len(parameters), names=parameters.names, skip=skip, call=call, **running
    )
    with earlier_runs.gathered(evaluator, parameters, runs) as earlier:
        found = build(evaluator, parameters, chosen, goal, layout, earlier, norm)
    return warn_if_short(found)


@torch.no_grad()
def fit(
    points: Any,
    values: Any,
    parameters: Any = None,
    *,
    rtol: float = 0.1,
    seed: int = 0,
    format: str = "tt",
    on_failure: str = "raise",
    solver: str | RegressionSolver = REGRESSION,
    norm: Any = OWN,
) -> Surrogate:
    """A surrogate from runs that exist, by regression. They may be noisy, and of any design.

    The error comes from regressions that each leave some of the runs out, so it includes any noise.
    If the points cover the parameters' law poorly, it is raised by the factor that the regression
    expects, and the result does not converge. From a planned design it takes the simplest model
    that the runs support, and the error includes a guess of what the levels cannot show.

    Args:
        points, values: N × d values of the parameters, and the model's N or N × q values there. A
            dict or a data frame of values names the outputs.
        parameters: their distributions, as `surrogate` takes them. If they have names, `points` may
            be a dict or a table of columns. By default the law is `Empirical(points)`.
        rtol: the error, relative to each output's standard deviation, up to which the result counts
            as converged. It does not change the fit.
        seed: chooses the runs that are left out.
        format: that of the tensor `x`.
        on_failure: "skip" leaves out the runs whose values are not finite, as in `surrogate`.
        solver: the name of a regression solver, or an instance.
        norm: as in `surrogate`.

    Returns:
        A `Surrogate`. If it has not converged, a `ConvergenceWarning` gives the cause.

    Raises:
        ValueError: for fewer than four distinct points, a point outside the support, a value that
            is not finite, or shapes that do not match.

    >>> points = scipy.stats.qmc.Sobol(2, rng=0).random(64)
    >>> s = lr.fit(points, 1 / (1 + points.sum(1)), [scipy.stats.uniform()] * 2)
    >>> s.error < 1e-3, round(float(s.mean()), 4)
    (True, 0.5232)
    """
    FORMATS.get(format)
    parameters = Empirical(points) if parameters is None else parameters
    laws = parameters.distributions if isinstance(parameters, ParameterGrid) else parameters
    laws, goal = as_parameters("parameters", laws), checked_goal(rtol, None, seed)
    runs, vector, names = _checked_runs(points, values, laws, _skips(on_failure))
    norm = Norm.of(Norm.checked(norm), runs.values.shape[1], names)
    method = choose_solver("solver", solver, RegressionSolver)
    found = fitted(method, laws, runs, goal, format, vector=vector, norm=norm)
    return warn_if_short(replace(found, _names=names))


def _under_law(solver: Any, options: dict[str, Any], format: str) -> CrossSolver | RegressionSolver:
    """The caller's solver. A cross that is given by name gets the defaults of a regression."""
    if isinstance(choose_solver("solver", solver, Solver), RegressionSolver):
        return choose_solver("solver", solver, RegressionSolver, **options)
    cross = checked_solver(solver, options, format, None)
    if not isinstance(solver, str):
        return cross
    defaults = (name for name in ("checks", "max_iterations") if name not in options)
    return replace(cross, **{name: getattr(RegressionSolver, name) for name in defaults})


def _skips(on_failure: str) -> bool:
    checks.choice("on_failure", on_failure, ("raise", "skip"))
    return on_failure == "skip"


def _given(x0: Any, parameters: Parameters, skip: bool) -> Runs:
    pair = (x0.points, x0.values) if isinstance(x0, Surrogate) else x0
    if not isinstance(pair, list | tuple) or len(pair) != 2 or pair[0] is None:
        raise TypeError(
            "with distributions, x0 must be a pair (points, values), or a Surrogate that was made "
            f"under a law; got {type(x0).__name__}"
        )
    points = pair[0]
    if isinstance(x0, Surrogate) and x0.names and parameters.names:
        points = dict(zip(x0.names, points.T, strict=True))  # They may be in another order now.
    return _checked_runs(points, pair[1], parameters, skip)[0]


def _checked_runs(
    points: Any, values: Any, parameters: Parameters, skip: bool
) -> tuple[Runs, bool, Names | None]:
    """Return checked copies of the runs, whether the values have an axis for the outputs, and any
    names of those."""
    ours, theirs = row_labels(points), row_labels(values)
    if ours and theirs and ours != theirs and set(ours) == set(theirs):
        raise ValueError(
            "points and values have the same labels of rows in different orders: align them, as "
            "by values.loc[points.index]"
        )
    if len(parameters) == 1 and named_columns(points) is None:
        points = as_real("points", parsed("points", points))
        points = points[:, None] if points.ndim == 1 else points
    inside = to_numpy(parameters._points(points))
    in_gaps = parameters._in_gaps(inside)
    in_gaps[:, parameters._joined] = False  # A fit under a table's law takes other rows too.
    if in_gaps.any():
        k, row = np.argwhere(in_gaps.T)[0]
        raise ValueError(
            f"points[{row}, {parameters._label(k)}] is {inside[row, k]:g}, a value that this "
            "discrete parameter does not take"
        )
    values, names = _parsed_values(values, skip)
    found = to_numpy((as_numbers if skip else as_real)("values", values))
    if found.ndim not in (1, 2) or len(found) != len(inside) or not found.size:
        count, hint = len(inside), checks.transposed(found.shape, 0, len(inside))
        raise ValueError(
            f"values must have shape ({count},) or ({count}, q), one row for each point; got "
            f"{found.shape}{hint}"
        )
    runs = Runs(inside.copy(), found.reshape(len(found), -1).copy(), np.ones(len(found)))
    finite = np.isfinite(runs.values)
    good = finite.any(1) & (finite | runs.blank).all(1)
    if (distinct := len(np.unique(inside[good], axis=0))) < FEWEST_RUNS:
        which = "" if good.all() else " whose values are finite"
        raise ValueError(
            f"points has {distinct} distinct rows{which}, and a fit with an error needs "
            f"{FEWEST_RUNS}"
        )
    return runs, found.ndim == 2, names


def _parsed_values(values: Any, skip: bool) -> tuple[Any, Names | None]:
    try:
        values, names = (
            (values, None)
            if getattr(values, "ndim", 2) == 1 and hasattr(values, "to_numpy")
            else joined("values", values, rows=True, text_fails=skip)
        )
        return parsed("values", values, text_fails=skip), names
    except ValueError as error:
        raise ValueError(f'{error}. If that run has failed, say on_failure="skip"') from None
