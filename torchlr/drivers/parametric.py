"""`solve` on a parameter grid."""

import math

import torch

from torchlr.drivers import gradients, resonance
from torchlr.drivers.decay import between_nodes
from torchlr.drivers.restating import Restated
from torchlr.drivers.solution import Solution, Status
from torchlr.drivers.system import LinearSystem
from torchlr.drivers.verdict import with_caveats
from torchlr.linalg.arrays import double
from torchlr.linalg.truncation import Truncation
from torchlr.operators.balancing import unknowns
from torchlr.operators.merging import merged_tensor
from torchlr.operators.operator import Operator
from torchlr.operators.preconditioners import Preconditioner
from torchlr.parameters import resolution
from torchlr.parameters.grid import ParameterGrid, check_grid
from torchlr.sampling.grids import ProductMeasure

# An error in a coefficient field may cause this many times that in the solution.
_FIELD_GAIN = 10.0
_EXACT = 1e-12  # A smaller error is rounding noise, and hides nothing.


def check(A: Operator, grid: ParameterGrid, norm: str) -> None:
    """Check that A is a family of independent systems, one for each point of the grid."""
    physical = len(A.shape) - len(check_grid(grid).shape)
    if A.shape[physical:] != grid.shape:
        check_grid(grid, A.shape)
    if norm != "frobenius":
        raise ValueError(f"with grid, rtol bounds the error itself: leave out norm={norm!r}")
    if coupled := [mode for mode in A._coupled_modes if mode >= physical]:
        raise ValueError(
            f"with grid, A must be diagonal in the modes of the parameters, and mode {coupled[0]} "
            "has a factor that is not: leave out grid"
        )


def under_weights(
    restated: Restated, grid: ParameterGrid, truncation: Truncation
) -> tuple[Restated, LinearSystem]:
    """The system whose measure is the mean square error of each kind of unknown."""
    weights = grid.weights
    measure = ProductMeasure(
        weights if restated.order is None else [weights[k] for k in restated.order]
    )
    found = restated.with_even_unknowns(measure, truncation.seed).weighted(measure)
    none = Preconditioner({}, found.A.shape)
    return found, LinearSystem(found.A, found.b, truncation, none, "error", measure=measure)


def mean_inverse(system: LinearSystem) -> Preconditioner:
    """Precondition by the inverse of A's weighted mean, or by nothing if that is singular."""
    mean = system.fibres.mean_inverse
    return Preconditioner({} if mean is None else {0: mean}, system.A.shape)


def reviewed(found: Solution, system: LinearSystem, grid: ParameterGrid) -> Solution:
    """Add warnings of what the error at the nodes hides: a coarse grid or field, or a resonance."""
    x, rtol = found.x.detach().to("cpu", double(found.x.dtype)), system.truncation.rtol
    x = x if x.ndim == 1 + len(grid.shape) else merged_tensor(x, x.ndim - len(grid.shape))
    kinds = unknowns(system.A)
    parts = [x._scale_rows(torch.from_numpy(kinds == k).double()) for k in range(kinds.max() + 1)]
    total, size, notes = between_nodes(grid, parts, rtol if found.converged else math.inf)
    deviation = math.sqrt(float(grid.variance(x / (size or 1.0)).sum()))
    notes += hidden_variation(found.residual, deviation, rtol) if found.converged else []
    field_rtol = max((t.exact.rtol for t in system.A._tensor_terms if t.exact), default=0.0)
    if found.status is Status.STAGNATED and field_rtol > found.residual / _FIELD_GAIN:
        notes.append(f"the field in A is accurate only to rtol={field_rtol:g}: tighten that")
    elif notes or not found.converged:
        assert system.measure is not None
        systems = gradients.detached(system).fibres
        if resonance.is_resonant(systems, system.measure, system.truncation.seed):
            notes = [resonance.WARNING]
    return with_caveats(found, notes, interpolation_error=total)


def hidden_variation(error: float, deviation: float, rtol: float) -> list[str]:
    """A warning if the error is large beside the deviation. Both are relative to the whole."""
    if not (error > _EXACT and resolution.hides_variation(error, deviation, rtol)):
        return []
    return [
        "the mean hides the variation: rtol is relative to the whole solution, and the error "
        "is large beside its standard deviation. Subtract a large offset from the unknowns, or "
        f"tighten rtol to {max(rtol * deviation, rtol**2):.0e}"
    ]
