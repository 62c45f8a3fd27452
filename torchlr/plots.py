"""Plots of fields and of convergence. Each returns a matplotlib figure, and opens no window."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from torchlr import checks
from torchlr.calibration.posterior import Posterior
from torchlr.comparing.comparison import Comparison
from torchlr.drivers.solution import Solution
from torchlr.linalg.arrays import Array, as_list, as_real, as_vector, to_numpy
from torchlr.parameters.statistics import SobolIndices
from torchlr.surrogates.surrogate import Surrogate

__all__ = [
    "band",
    "convergence",
    "density",
    "distributions",
    "field",
    "posterior",
    "predictions",
    "sobol_indices",
    "work_precision",
]

_SAMPLES, _MOST_PARAMETERS = 20_000, 8


def field(points: Any, values: Any, *, triangles: Any = None, title: str = "") -> Figure:
    """Plot a field on a line or in the plane. If it has both signs, zero is white.

    Args:
        points: N coordinates, or N × 2.
        values: the N values there.
        triangles: M × 3 indices of points, or None.
        title: the title of the figure.

    Returns:
        A matplotlib `Figure`.

    >>> figure = lr.plots.field([[0, 0], [1, 0], [0, 1]], [0.0, 1.0, -1.0], title="control")
    >>> figure.savefig(folder / "control.png")
    """
    coordinates = to_numpy(as_real("points", points))
    if coordinates.ndim not in (1, 2) or coordinates.shape[1:] not in ((), (1,), (2,)):
        raise ValueError(f"points must have shape (N,) or (N, 2), got {coordinates.shape}")
    heights = to_numpy(as_vector("values", values, len(coordinates)))
    figure = _figure()
    axes = figure.add_subplot(title=title)
    if coordinates.shape[1:] != (2,):
        order = np.argsort(coordinates.ravel())
        axes.plot(coordinates.ravel()[order], heights[order])
        axes.set(xlabel="x")
        return figure
    mesh = Triangulation(coordinates[:, 0], coordinates[:, 1], triangles)
    image = axes.tripcolor(mesh, heights, shading="gouraud", cmap="viridis")
    if heights.min() < 0 < heights.max():
        image.set_cmap("RdBu_r")
        image.set_clim(-abs(heights).max(), abs(heights).max())
    elif not heights.any():
        image.set_clim(0, 1)
    width, height = np.ptp(coordinates, axis=0)
    if width > 2 * height:
        figure.set_size_inches(8, 1 + 6.5 * height / width)
    axes.set(aspect="equal", xlabel="$x_1$", ylabel="$x_2$", xmargin=0, ymargin=0)
    figure.colorbar(image)
    return figure


def distributions(samples: Mapping[str, Any], *, label: str = "") -> Figure:
    """Plot histograms, with a logarithmic density so that tails show.

    Args:
        samples: maps names to vectors of samples.
        label: that of the abscissa.

    Returns:
        A matplotlib `Figure`.
    """
    figure = _figure()
    axes = figure.add_subplot(xlabel=label, ylabel="density", yscale="log")
    for name, values in samples.items():
        given = to_numpy(as_real(name, values))
        axes.hist(given, "rice", density=True, histtype="step", label=name)
    axes.legend()
    return figure


def band(
    points: Any, samples: Any, *, label: str = "x", title: str = "", bound: float | None = None
) -> Figure:
    """Plot the mean of curves, within the band that holds 95% of them.

    Args:
        points: the N abscissae.
        samples: a row of N values for each curve.
        label: that of the abscissa.
        title: the title of the figure.
        bound: a value to mark by a line, or None.

    Returns:
        A matplotlib `Figure`.
    """
    curves = to_numpy(as_real("samples", samples))
    x = to_numpy(as_vector("points", points, curves.shape[-1]))
    figure = _figure()
    axes = figure.add_subplot(xlabel=label, title=title)
    axes.fill_between(x, *np.quantile(curves, [0.025, 0.975], axis=0), alpha=0.3, label="95%")
    axes.plot(x, curves.mean(0), label="mean")
    if bound is not None:
        axes.axhline(bound, color="grey", linestyle="--", label="bound")
    axes.legend()
    return figure


def sobol_indices(indices: SobolIndices, *, names: Sequence[str] | None = None) -> Figure:
    """Plot Sobol indices: as bars for one output, and as lines of the total ones for several.

    Args:
        indices: the result of `sobol_indices`.
        names: those of the parameters or groups. By default their own.

    Returns:
        A matplotlib `Figure`.

    >>> s = lr.surrogate(lambda p: p[:, 0] + p[:, 0] * p[:, 1], [scipy.stats.norm()] * 2)
    >>> lr.plots.sobol_indices(s.sobol_indices(), names=["load", "gain"]).savefig(folder / "s.png")
    """
    if not isinstance(indices, SobolIndices):
        raise TypeError(f"indices must come from sobol_indices(), got {type(indices).__name__}")
    first, total = map(to_numpy, indices)
    count = total.shape[-1]
    labels = list(names) if names is not None else list(indices.names or map(str, range(count)))
    if len(labels) != count:
        raise ValueError(f"names has {len(labels)} entries for {count} indices")
    figure = _figure()
    if total.ndim == 1:
        axes = figure.add_subplot(xlabel="share of the variance")
        axes.barh(range(count), total, color="C1", label="total", tick_label=labels)
        axes.barh(range(count), first, color="C0", label="first order")
        axes.invert_yaxis()
    else:
        axes = figure.add_subplot(xlabel="output", ylabel="total index")
        axes.plot(total.reshape(-1, count), label=labels if count > 1 else labels[0])
    axes.legend()
    return figure


def density(surrogate: Surrogate) -> Figure:
    """Plot the density of a surrogate's output, with its mean and the range that holds 95%.

    Args:
        surrogate: one of a single output, such as `s["stress"]` or `s[0]`.

    Returns:
        A matplotlib `Figure`.

    >>> s = lr.surrogate(lambda p: p.sum(1).exp(), [scipy.stats.uniform()] * 2)
    >>> lr.plots.density(s).savefig(folder / "density.png")
    """
    values = to_numpy(_checked(surrogate).sample(_SAMPLES))
    if values[0].size > 1:
        raise ValueError(f"surrogate has {values[0].size} outputs: choose one, as by s[0]")
    figure = _figure()
    axes = figure.add_subplot(xlabel="output", ylabel="density")
    _histogram(axes, values.ravel())
    axes.axvline(float(surrogate.mean()), color="C1", label="mean")
    axes.axvspan(*np.quantile(values, [0.025, 0.975]), color="0.92", zorder=0, label="95%")
    axes.legend()
    return figure


def predictions(surrogate: Surrogate, points: Any = None, values: Any = None) -> Figure:
    """Plot what a surrogate predicts against the values of runs, and its errors below.

    Args:
        surrogate: any. All its outputs share the axes, so choose among unlike ones by `s[name]`.
        points, values: N runs of the model. By default the surrogate's own, which flatter it as far
            as it was fitted to them.

    Returns:
        A matplotlib `Figure`.
    """
    own = _checked(surrogate).points, surrogate.values
    if (points is None) != (values is None):
        raise TypeError("give both points and values, or neither")
    label, (points, values) = (
        ("its own runs", own) if points is None else ("runs", (points, values))
    )
    if points is None:
        raise ValueError("surrogate keeps no runs: give points and values")
    predicted, exact = to_numpy(surrogate(points)), to_numpy(as_real("values", values))
    if exact.shape != predicted.shape:
        raise ValueError(f"values must have shape {predicted.shape}, got {exact.shape}")
    figure = _figure()
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    style: dict[str, Any] = {"marker": ".", "linestyle": "", "rasterized": exact.size > _SAMPLES}
    upper.axline((exact.min(), exact.min()), slope=1, color="grey", linewidth=0.8)
    upper.plot(exact.ravel(), predicted.ravel(), **style)
    lower.axhline(0, color="grey", linewidth=0.8)
    lower.plot(exact.ravel(), (predicted - exact).ravel(), **style)
    upper.set(ylabel="surrogate")
    lower.set(xlabel=label, ylabel="error")
    return figure


def posterior(posterior: Posterior, *, parameters: Sequence[int | str] | None = None) -> Figure:
    """Plot the density of each parameter of a posterior, and below it that of each pair.

    Args:
        posterior: the result of `calibrate`.
        parameters: the names or numbers of those to show. By default the first eight that vary.

    Returns:
        A matplotlib `Figure`.
    """
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must come from calibrate(), got {type(posterior).__name__}")
    law, points = posterior._law, to_numpy(posterior.sample(_SAMPLES))
    chosen = np.flatnonzero(np.ptp(points, axis=0))[:_MOST_PARAMETERS].tolist() or [0]
    if parameters is not None:
        chosen = [
            law._number("parameters", key)
            for key in as_list("parameters", parameters, "names or numbers")
        ]
    side = max(4.0, 1.6 * len(chosen))
    figure = Figure(figsize=(side, side), layout="constrained")
    panels = figure.subplots(len(chosen), len(chosen), sharex="col", squeeze=False)
    labels = [law.names[k] if law.names else f"parameter {k}" for k in chosen]
    for (i, j), axes in np.ndenumerate(panels):
        x, y = points[:, chosen[j]], points[:, chosen[i]]
        if j > i:
            axes.remove()
        elif j == i:
            _histogram(axes, x)
            axes.set(yticks=[])
        else:
            axes.hist2d(x, y, bins=40, range=[_bulk(x), _bulk(y)], cmap="Blues", rasterized=True)
            axes.set(ylabel="" if j else labels[i])
            axes.tick_params(labelleft=not j)
        axes.set(xlabel=labels[j] if i == len(chosen) - 1 else "")
        axes.xaxis.set_major_locator(MaxNLocator(3))
    return figure


def convergence(
    solution: Solution | Comparison,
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
    if isinstance(solution, Comparison):
        return _histories(solution, measure, tol, work)
    steps = solution.history
    iterations = [step.iteration for step in steps]
    figure = _figure()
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


def work_precision(comparison: Comparison, *, work: str | None = None) -> Figure:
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
    for k, (label, own) in enumerate(methods.items()):
        x, y = (np.array([row[key] for row in own], float) for key in (work, error))
        style, short = _style(k), np.array([row["converged"] is False for row in own])
        (lines[label],) = axes.plot(x, y, **style)
        axes.plot(x[short], y[short], **style | {"linestyle": "", "markerfacecolor": "white"})
        for row in own if work == "seconds" else ():
            times = row.get("times") or [row[work]]
            axes.hlines(row[error], min(times), max(times), style["color"], linewidth=0.8)
    axes.set(
        xlabel=work.replace("_", " "),
        ylabel=error.replace("_", " "),
        xscale="log" if lines else "linear",
    )
    return _with_legend(figure, axes, lines)


def _checked(surrogate: Any) -> Surrogate:
    if not isinstance(surrogate, Surrogate):
        raise TypeError(f"surrogate must be a Surrogate, got {type(surrogate).__name__}")
    if surrogate.x.dtype.is_complex:
        raise TypeError("surrogate is complex, and only a real one can be plotted")
    return surrogate


def _bulk(values: Array) -> tuple[float, float]:
    """A range that leaves out far tails, and is never empty."""
    low, high = np.quantile(values, [0.001, 0.999])
    margin = 0.02 * ((high - low) or abs(high) or 1.0)
    return low - margin, high + margin


def _histogram(axes: Axes, values: Array) -> None:
    counts, edges = np.histogram(values, 50, _bulk(values))
    axes.stairs(counts / (len(values) * np.diff(edges)), edges, fill=True, alpha=0.7)


def _figure() -> Figure:
    return Figure(figsize=(5.6, 4.6), layout="constrained")


def _for_print() -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.add_subplot()
    axes.grid(linewidth=0.3)
    return figure, axes


def _style(k: int) -> dict[str, Any]:
    """Lines that differ in grey too."""
    line = ("-", "--", "-.", ":")[k % 4]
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


def _distinct(comparison: Any) -> list[dict[str, Any]]:
    if not isinstance(comparison, Comparison):
        raise TypeError(f"comparison must come from compare(), got {type(comparison).__name__}")
    return [row for row in comparison.rows if not row["same_as"]]


def _histories(comparison: Comparison, measure: str, tol: float | None, work: str) -> Figure:
    (figure, axes), lines = _for_print(), dict[str, Any]()
    for row in _distinct(comparison):
        steps = [step for step in row["history"] if 0 < step["residual"] < np.inf]
        if steps:
            x, y = ([step[key] for step in steps] for key in (work, "residual"))
            style = _style(len(lines)) | {"markevery": max(1, len(steps) // 10)}
            (lines[comparison._label(row)],) = axes.plot(x, y, **style)
    if tol is not None:
        lines["tolerance"] = axes.axhline(tol, color="grey", linewidth=0.8)
    axes.set(xlabel=work, ylabel=measure)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=work == "iteration"))
    return _with_legend(figure, axes, lines)
