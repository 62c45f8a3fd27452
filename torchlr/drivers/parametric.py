"""`solve` on a parameter grid."""

import math
from typing import Any

import numpy as np
import scipy.sparse.csgraph
import scipy.sparse.linalg
import torch

from torchlr.drivers import gradients
from torchlr.drivers.restating import Restated
from torchlr.drivers.solution import Solution, Status
from torchlr.drivers.system import LinearSystem
from torchlr.drivers.verdict import with_caveats
from torchlr.linalg.sobol import SobolPoints
from torchlr.linalg.truncation import Truncation
from torchlr.operators.balancing import unknowns
from torchlr.operators.merging import merged_tensor
from torchlr.operators.operator import Operator
from torchlr.operators.preconditioners import Preconditioner
from torchlr.parameters import resolution
from torchlr.parameters.grid import ParameterGrid, check_grid
from torchlr.parameters.measure import ProductMeasure

_DETERMINANTS = 12  # Each takes a factorisation, and only a result with a fault needs them.
_FIELD_GAIN = 10.0  # A field's error may well cause one of this many times its size.


def check(A: Operator, grid: ParameterGrid, norm: str) -> None:
    """That A is a family of systems, one for each point of the grid."""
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
    """Under the weights, or none if that mean is singular."""
    mean = system.fibres.mean_inverse
    return Preconditioner({} if mean is None else {0: mean}, system.A.shape)


def reviewed(found: Solution, system: LinearSystem, grid: ParameterGrid) -> Solution:
    """With what the error at the nodes does not tell."""
    x, rtol = found.x.detach().to("cpu", torch.float64), system.truncation.rtol
    x = x if x.ndim == 1 + len(grid.shape) else merged_tensor(x, x.ndim - len(grid.shape))
    kinds, errors = unknowns(system.A), []
    for kind in range(kinds.max() + 1):
        part = x._scale_rows(torch.from_numpy(kinds == kind).double())
        errors.append(grid._between_nodes(part)[0])
    between = max(errors, key=lambda found: math.hypot(*found))
    notes, total = [], math.hypot(*between)
    if found.converged and total > rtol:
        notes.append(resolution.too_coarse(between, grid.shape, grid.distributions))
    field_rtol = max((t.exact.rtol for t in system.A._tensor_terms if t.exact), default=0.0)
    if found.status is Status.STAGNATED and field_rtol > found.residual / _FIELD_GAIN:
        notes.append(f"the field in A is accurate only to rtol={field_rtol:g}: tighten that")
    elif (notes or not found.converged) and _is_resonant(gradients.detached(system)):
        notes = [
            "the determinant of A changes its sign among the parameters' values, so a resonance "
            "lies inside their range, where the solution is unbounded. Narrow it, or add damping"
        ]
    return with_caveats(found, notes, interpolation_error=total)


def _is_resonant(system: LinearSystem) -> bool:
    """At the two far corners of the grid, and at a few other points."""
    measure = system.measure
    assert measure is not None
    systems, last = system.fibres, np.array(measure.shape) - 1
    drawn = measure.draw(SobolPoints(len(last), system.truncation.seed).draw(_DETERMINANTS - 2))
    if systems.definite and systems.size > 30_000:  # Its factors may be out of reach.
        return False
    rows = systems.coefficients(np.vstack([0 * last, last, drawn]))
    return len({_sign_of_determinant(systems.matrix(row)) for row in rows}) > 1


def _sign_of_determinant(matrix: Any) -> int:
    try:
        factors = scipy.sparse.linalg.splu(matrix.tocsc())
    except RuntimeError:
        return 0
    size, flips = matrix.shape[0], int((factors.U.diagonal() < 0).sum())
    for order in (factors.perm_r, factors.perm_c):
        permutation = scipy.sparse.csr_array((np.ones(size), (np.arange(size), order)))
        flips += size - scipy.sparse.csgraph.connected_components(permutation, directed=False)[0]
    return 1 - 2 * (flips % 2)
