"""What a problem returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from torchlr.drivers.solution import Solution
from torchlr.tensors.interface import LowRankTensor


@dataclass(frozen=True, kw_only=True, eq=False)
class Report:
    """The results of a problem.

    Attributes:
        solution: the `Solution`, which gives the verdict.
        figures: the problem's own numbers, by name.
        error: the figure that best shows the true error, which `compare` plots. By default that is
            the solution's residual.
        published: the source's values of any figures, if the settings are the source's.
        tensors: what `--out` saves, by file name.
        points, triangles: a mesh, as N × 2 coordinates and M × 3 indices, or of tetrahedra in 3D.
        fields: values or vectors at `points`, which `--out` saves and plots.
        plots: functions that make more matplotlib figures for `--out`, by file name.
        measure, tol: the name of the solver's residual, and its goal, for the plot.
    """

    solution: Solution
    figures: Mapping[str, float | None] = field(default_factory=dict)
    error: float | None = None
    published: Mapping[str, float] = field(default_factory=dict)
    tensors: Mapping[str, LowRankTensor] = field(default_factory=dict)
    points: Any = None
    triangles: Any = None
    fields: Mapping[str, Any] = field(default_factory=dict)
    plots: Mapping[str, Callable[[], Any]] = field(default_factory=dict)
    measure: str = "residual"
    tol: float | None = None
