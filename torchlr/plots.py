"""Plots of fields and of convergence. Each returns a matplotlib figure, and opens no window."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from torchlr.drivers.solution import Solution
from torchlr.linalg.arrays import as_real, as_vector, to_numpy
from torchlr.parameters.statistics import SobolIndices

__all__ = ["band", "convergence", "distributions", "field", "sobol_indices"]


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


def convergence(
    solution: Solution, *, measure: str = "residual", tol: float | None = None
) -> Figure:
    """Plot the residual of each iterate, above its largest rank.

    Args:
        solution: any `Solution`.
        measure: the name of the residual, for the axis.
        tol: a tolerance to mark by a line, or None.

    Returns:
        A matplotlib `Figure`.
    """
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


def _figure() -> Figure:
    return Figure(figsize=(5.6, 4.6), layout="constrained")


def _error_against_time(points: Sequence[tuple[str, float, float]]) -> Figure:
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    axes = figure.add_subplot(xlabel="seconds", ylabel="error", title="error against time")
    for k, (label, seconds, error) in enumerate(points):
        axes.plot(seconds, error, "os^Dv"[k // 10 % 5], label=label)
    if points:
        axes.set_xscale("log")
        figure.legend(loc="outside right upper", fontsize="small", ncols=1 + len(points) // 25)
    if any(error > 0 for *_, error in points):
        axes.set_yscale("log")
    return figure
