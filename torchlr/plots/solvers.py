"""Plots of how solvers converge, alone or in a comparison."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from torchlr import checks
from torchlr.plots.figures import new_figure


def convergence(
    solution: Any,
    *,
    measure: str = "residual",
    tol: float | None = None,
    work: str = "iteration",
) -> Figure:
    """Plot the residual of each iterate, above its largest rank.

    Args:
        solution: any `Solution`. Or a `Comparison`, for the residuals of all its rows.
        measure: the name of the residual, for the axis.
        tol: a tolerance to mark by a line, or None.
        work: for a `Comparison`, "iteration" or "seconds".

    Returns:
        A matplotlib `Figure`.
    """
    checks.choice("work", work, ("iteration", "seconds"))
    if hasattr(solution, "rows"):
        return _histories(solution, measure, tol, work)
    steps = solution.history
    iterations = [step.iteration for step in steps]
    figure = new_figure()
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    upper.plot(iterations, [step.residual for step in steps], "o-", markersize=4)
    if tol is not None:
        upper.axhline(tol, color="grey", linestyle="--", label="tolerance")
        upper.legend()
    if any(step.residual > 0 for step in steps):
        upper.set_yscale("log", nonpositive="mask")
    upper.set(ylabel=measure, title="convergence")
    lower.plot(iterations, [step.max_rank for step in steps], "o-", markersize=4, color="C1")
    lower.set(xlabel="iteration", ylabel="largest rank")
    lower.set_ylim(0, 1.15 * max(step.max_rank for step in steps))
    lower.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def work_precision(comparison: Any, *, work: str | None = None) -> Figure:
    """Plot the error of each row against its work: the true error, if there is a reference.

    A line joins the rows of one method, such as those of several tolerances. A hollow mark has not
    converged, and a bar shows the spread of a time. A computation that is repeated is shown once.

    Args:
        comparison: the result of `compare`.
        work: a key of the rows, such as "evaluations" or "rounded_bytes". By default the time.

    Returns:
        A matplotlib `Figure`.
    """
    rows = _distinct(comparison)
    error = next(iter(comparison._filled(["true_error"])), "error")
    work = work or next(iter(comparison._filled(["solve_seconds"])), "seconds")
    checks.choice("work", work, list(comparison.to_records()[0]))
    methods: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        if row.get(work) and 0 < (row[error] or 0) < np.inf:
            methods.setdefault(comparison._label(row, settings=False), []).append(row)
    (figure, axes), lines = _for_print(), dict[str, Any]()
    for row in rows:
        if row.get(work) and row[error] == 0:  # The reference itself.
            lines[comparison._label(row)] = axes.axvline(row[work], color="grey", linewidth=1)
    for label, own in methods.items():
        x, y = (np.array([row[key] for row in own], float) for key in (work, error))
        style, short = (
            _style(comparison, own[0]),
            np.array([row["converged"] is False for row in own]),
        )
        (lines[label],) = axes.plot(x, y, **style)
        style.update(linestyle="", markerfacecolor="white")
        axes.plot(x[short], y[short], **style)
        for row in own if work == "seconds" else ():
            times = row.get("times") or [row[work]]
            axes.hlines(row[error], min(times), max(times), style["color"], linewidth=0.8)
    axes.set(
        xlabel=work.replace("_", " "),
        ylabel=error.replace("_", " "),
        xscale="log" if lines else "linear",
    )
    if lines and np.ptp(np.log10(axes.get_xlim())) < 3:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    return _with_legend(figure, axes, lines)


def _histories(comparison: Any, measure: str, tol: float | None, work: str) -> Figure:
    (figure, axes), lines = _for_print(), dict[str, Any]()
    for row in _distinct(comparison):
        steps = [
            step
            for step in row["history"]
            if 0 < step["residual"] < np.inf and step[work] is not None
        ]
        if steps:
            x, y = ([step[key] for step in steps] for key in (work, "residual"))
            style, every = _style(comparison, row, by_setting=True), max(1, len(steps) // 10)
            (lines[comparison._label(row)],) = axes.plot(x, y, markevery=every, **style)
    if tol is not None:
        lines["tolerance"] = axes.axhline(tol, color="grey", linewidth=0.8)
    axes.set(xlabel=work, ylabel=measure)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=work == "iteration"))
    return _with_legend(figure, axes, lines)


def _distinct(comparison: Any) -> list[dict[str, Any]]:
    if not hasattr(comparison, "rows"):
        raise TypeError(f"comparison must come from compare(), got {type(comparison).__name__}")
    return [row for row in comparison.rows if not row["same_as"]]


def _for_print() -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.add_subplot()
    axes.grid(linewidth=0.3)
    return figure, axes


def _style(comparison: Any, row: dict[str, Any], *, by_setting: bool = False) -> dict[str, Any]:
    """A method has one colour and one mark in all plots. Its lines differ in grey too."""
    methods: dict[str, list[str]] = {}
    for other in _distinct(comparison):
        method = comparison._label(other, settings=False)
        methods.setdefault(method, []).append(comparison._label(other))
    k = list(methods).index(method := comparison._label(row, settings=False))
    setting = methods[method].index(comparison._label(row)) * by_setting
    line = ("-", "--", "-.", ":")[(k + setting) % 4]
    return {
        "color": f"C{k % 10}",
        "marker": "os^Dv<>"[k % 7],
        "linestyle": line,
        "markersize": 4,
        "linewidth": 1.1,
    }


def _with_legend(figure: Figure, axes: Axes, lines: Mapping[str, Any]) -> Figure:
    """The names are given apart, since matplotlib would hide one that starts with an underscore."""
    if lines:
        names = [name.replace("$", r"\$") for name in lines]
        columns = 1 + len(lines) // 19
        figure.legend(
            lines.values(),
            names,
            loc="outside right upper",
            fontsize="small",
            frameon=False,
            ncols=columns,
        )
        figure.set_figwidth(figure.get_figwidth() + 1.5 * (columns - 1))
        axes.set_yscale("log", nonpositive="mask")
    return figure
