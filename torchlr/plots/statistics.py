"""Plots of samples, surrogates and posteriors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchlr.calibration.posterior import Posterior
from torchlr.linalg.arrays import Array, as_list, as_real, to_numpy
from torchlr.parameters.statistics import SobolIndices
from torchlr.plots.figures import new_figure
from torchlr.surrogates.surrogate import Surrogate

_SAMPLES, _MOST_PARAMETERS = 20_000, 8


def distributions(samples: Mapping[str, Any], *, label: str = "") -> Figure:
    """Plot histograms, with a logarithmic density so that tails show.

    Args:
        samples: maps names to vectors of samples.
        label: that of the abscissa.

    Returns:
        A matplotlib `Figure`.
    """
    figure = new_figure()
    axes = figure.add_subplot(xlabel=label, ylabel="density", yscale="log")
    for name, values in samples.items():
        given = to_numpy(as_real(name, values))
        axes.hist(given, "rice", density=True, histtype="step", label=name)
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
    figure = new_figure()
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
    figure = new_figure()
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
    figure = new_figure()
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
