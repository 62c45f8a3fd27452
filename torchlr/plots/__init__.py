"""Plots. Each returns a matplotlib figure, and opens no window."""

from torchlr.plots.fields import band, field
from torchlr.plots.solvers import convergence, work_precision
from torchlr.plots.statistics import density, distributions, posterior, predictions, sobol_indices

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
