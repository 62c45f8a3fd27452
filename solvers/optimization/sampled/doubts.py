"""Two faults that a small optimality cannot show: a saddle point, and a coarse grid."""

import math
from contextlib import suppress

from torch import Tensor

from torchlr import ModelError
from torchlr.solvers.optimization.sampled.method import A, Method
from torchlr.solvers.optimization.sampled.sampler import Sampler
from torchlr.toolkit import Estimate, coarse_grid_warning

# The trial steps along a direction of negative curvature, relative to the controls' sizes.
_SADDLE_PROBES = (0.1, -0.1, 0.01, -0.01)
# A sample under the law may take an eighth of the runs so far, or else this many.
_RUNS_UNDER_LAW = 1024


def below_saddle(method: Method[A], point: A) -> Tensor | None:
    """A control that gains more than `tol` allows, along a direction of negative curvature."""
    direction = method.downhill(point)
    if direction is None:
        return None
    allowed = method.objective.options.tol**2 * point.reference + 1e-13 * abs(point.objective.value)
    for share in _SADDLE_PROBES:
        with suppress(ModelError):
            control, rise = method.probe(point, share * direction)
            if rise < -allowed - method.objective.model.noise:
                return control
    return None


def coarse_grid(method: Method[A], point: A, sampler: Sampler) -> list[str]:
    """A warning if runs under the continuous law contradict an optimum on the grid."""
    focus = point.samples.focus

    def under_law(count: int) -> tuple[Estimate, Estimate, Estimate] | None:
        nonlocal focus
        found = method.under_law(point, sampler.draw(count, focus, continuous=True))
        if found is None:
            return None
        # A grid errs most in tails beyond its nodes, so the next sample aims at what this one met.
        objective, optimality, focus = found.objective, found.optimality, sampler.aimed(found)
        bias = abs(objective.value - point.objective.value)
        error = math.hypot(objective.error, point.objective.error)
        return objective, optimality, Estimate(bias / point.scale, error / point.scale)

    options = method.objective.options
    most = min(max(_RUNS_UNDER_LAW, method.objective.runs // 8), options.max_evaluations)
    warning = coarse_grid_warning(under_law, options.tol**2, most)
    return [warning] if warning else []
