"""`solve` on a parameter grid."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse.csgraph
import scipy.sparse.linalg
import torch

from torchlr.drivers import gradients
from torchlr.drivers.base import LinearSolver
from torchlr.drivers.linear_run import LinearRun
from torchlr.drivers.mean_square import scaled_by
from torchlr.drivers.solution import Solution
from torchlr.drivers.system import LinearSystem
from torchlr.linalg.factors import Inverse
from torchlr.linalg.sobol import SobolPoints
from torchlr.linalg.truncation import Truncation
from torchlr.operators.operator import Operator
from torchlr.operators.preconditioners import Preconditioner, as_preconditioner
from torchlr.parameters import resolution
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.measure import ProductMeasure
from torchlr.tensors.interface import LowRankTensor

_DETERMINANTS = 12  # Each takes a factorisation, and only a result with a fault needs them.


def solve_on_grid(
    solver: LinearSolver,
    A: Operator,
    b: LowRankTensor,
    grid: ParameterGrid,
    truncation: Truncation,
    x0: LowRankTensor | None,
    preconditioner: Any,
) -> Solution:
    """The solver sees x and b times the roots of the weights, which commute with A. So any solver's
    own norm is the mean square, and it spends no rank on unlikely nodes."""
    measure, none = ProductMeasure(grid.weights), Preconditioner({}, A.shape)
    given = LinearSystem(A, scaled_by(b, measure, 1), truncation, none, measure=measure)
    plain = gradients.detached(given)
    inverse = as_preconditioner(preconditioner, plain.A)
    if preconditioner is None and (mean := plain.fibres._mean_factorization) is not None:
        inverse = Preconditioner({0: Inverse(mean)}, A.shape)
    watched, callback = solver, solver.callback
    if callback is not None:
        watched = replace(
            solver, callback=lambda s: callback(replace(s, x=scaled_by(s.x, measure, -1)))
        )
    start = None if x0 is None else scaled_by(x0, measure, 1)
    found = LinearRun(watched, replace(plain, preconditioner=inverse), start).solution()
    x = found.x
    if gradients.trainable(given):
        silent = replace(solver, callback=None, progress=False)
        x = gradients.attach(replace(given, preconditioner=inverse), x, silent)
    x = scaled_by(x, measure, -1)
    cores = x.detach().to("cpu", torch.float64)._to_cores(Truncation())
    between, _ = resolution.between_nodes(cores, grid._rules)
    notes, total = [], math.hypot(*between)
    if found.converged and total > truncation.rtol:
        notes.append(resolution.too_coarse(between, grid._rules))
    if (notes or not found.converged) and _is_resonant(plain, measure):
        notes = [
            "the determinant of A changes its sign among the parameters' values, so a resonance "
            "lies inside their range, where the solution is unbounded. Narrow it, or add damping"
        ]
    stats = {**found.stats, "interpolation_error": total, "warnings": tuple(notes)}
    return replace(found, x=x, message=". But ".join([found.message, *notes]), stats=stats)


def _is_resonant(system: LinearSystem, measure: ProductMeasure) -> bool:
    """At the two far corners of the grid, and at a few other points."""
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
