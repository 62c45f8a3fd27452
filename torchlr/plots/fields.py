"""Plots of functions of space or time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from torchlr.linalg.arrays import as_real, as_vector, to_numpy
from torchlr.plots.figures import new_figure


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
    figure = new_figure()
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
    figure = new_figure()
    axes = figure.add_subplot(xlabel=label, title=title)
    axes.fill_between(x, *np.quantile(curves, [0.025, 0.975], axis=0), alpha=0.3, label="95%")
    axes.plot(x, curves.mean(0), label="mean")
    if bound is not None:
        axes.axhline(bound, color="grey", linestyle="--", label="bound")
    axes.legend()
    return figure
