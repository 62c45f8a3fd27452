"""What `minimize` does for the statements of a PDE: it chooses a solver, and reviews the result."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchlr.drivers import resonance
from torchlr.drivers.base import option_names
from torchlr.drivers.optimizer import Optimizer
from torchlr.drivers.solution import Solution, Status
from torchlr.drivers.solve import RTOL_ON_GRID
from torchlr.drivers.verdict import amended, with_caveats
from torchlr.linalg.arrays import Array, to_numpy
from torchlr.linalg.boundaries import lag_warnings
from torchlr.models.equation import EquationModel
from torchlr.models.full_solves import FullSolves
from torchlr.models.state_equation import StateEquation
from torchlr.operators.fibres import fibre_systems
from torchlr.operators.operator import Operator
from torchlr.parameters.grid import ParameterGrid
from torchlr.registry import SOLVERS
from torchlr.sampling.grids import ProductMeasure
from torchlr.sampling.samples import Samples
from torchlr.statements.linear_control import LinearControl
from torchlr.statements.risk import RiskControl
from torchlr.statements.state_constraints import StateConstraints

_REDUCED_BASIS = "reduced-basis"
# Tensors of the state have low ranks, and the mean matrix is a good preconditioner, while no
# diagonal entry varies by more than this factor.
_MILD_CONTRAST = 10.0


def is_pde(problem: Any) -> bool:
    return hasattr(problem, "operator") or _has_equation_model(problem)


def cheaper_solver(problem: Any, options: Collection[str]) -> str | None:
    """The name of a solver that is cheaper than the statement's own, unless only that has one of
    these options."""
    if isinstance(problem, LinearControl):
        plain = problem.observation is None and problem.steps is None
        if problem.grid is not None and plain and _suits_tensors(problem):
            return None
    elif not (_has_equation_model(problem) and isinstance(problem, RiskControl | StateConstraints)):
        return None
    others = set(options) - option_names(SOLVERS.get(_REDUCED_BASIS))
    if others and others & option_names(SOLVERS.get(problem.default_solver)):
        return None
    return _REDUCED_BASIS


def over_time(problem: Any, optimizer: Optimizer) -> tuple[Optimizer, Callable[[Any], Any]]:
    """Optimisers have a control over time as one vector, and the caller has it as m × steps.
    Returns an optimiser whose callback gets it so, and the function that reshapes it."""
    holder = problem.model if _has_equation_model(problem) else problem
    if not isinstance(holder, LinearControl | EquationModel) or (steps := holder.steps) is None:
        return optimizer, lambda x: x
    if holder is problem and not optimizer._in_time:
        raise ValueError(
            f"{type(optimizer).__name__} solves a steady LinearControl, and this one has steps: "
            "leave out solver"
        )

    def shaped(x: Any) -> Any:
        return x.reshape(-1, steps)

    if (callback := optimizer.callback) is not None:
        optimizer = dataclasses.replace(
            optimizer, callback=lambda step: callback(dataclasses.replace(step, x=shaped(step.x)))
        )
    return optimizer, shaped


def reviewed(found: Solution, problem: Any, seed: int) -> Solution:
    """Add what a verdict cannot show: boundary values that lag in time, and on a grid a resonance
    or an interpolated operator."""
    holder = problem.model if _has_equation_model(problem) else problem
    if found.converged and isinstance(holder, LinearControl | EquationModel) and holder.steps:
        found = with_caveats(found, _lag_warnings(holder._equation, found.x, seed))
    operator, grid = holder.operator, getattr(holder, "grid", None)
    if not (isinstance(operator, Operator) and isinstance(grid, ParameterGrid)):
        return found
    warnings = found.stats.get("warnings", ())
    faulty = warnings or found.status in (Status.STAGNATED, Status.MAX_EVALUATIONS)
    linear = getattr(holder, "nonlinearity", None) is None and operator.coupled_mode is None
    steady = getattr(holder, "steps", None) is None
    if faulty and linear and steady and resonance.FINDING not in found.message:
        measure = ProductMeasure(grid.weights)
        if resonance.is_resonant(fibre_systems(operator, measure.weights), measure, seed):
            found = with_caveats(found, [resonance.WARNING])
    if holder is problem or (name := holder._equation.interpolated) is None:
        return found
    cause = f"the {name} is known only at the nodes of the grid, and interpolated between them"
    remedy = "give it as a Parametric"
    if isinstance(problem, RiskControl) and (problem.interpolate or not problem._ignores_state):
        message = f"{found.message}. But that is no verdict under the law, as {cause}: {remedy}"
        status = Status.STAGNATED if found.converged else found.status
        return amended(found, status=status, message=message)
    if found.violation is not None:
        return with_caveats(found, [f"the violation is not the law's, as {cause}: {remedy}"])
    return found


def _lag_warnings(equation: StateEquation, control: Tensor, seed: int) -> list[str]:
    steps = equation.steps
    assert steps is not None
    points = Samples(equation.grid, 2, seed, "boundary", continuous=equation.continuous).points
    capacity = scipy.sparse.csr_array(steps.capacity.to_scipy())
    matrices = list(map(equation.families[0].matrix, points))

    def states() -> Array:
        later = FullSolves(equation)(control.detach().cpu().double(), points).states
        parts = equation.initial_states(points)[:, :, None], later.unflatten(1, (-1, steps.count))
        return to_numpy(torch.cat(parts, 2).mT)

    times = np.linspace(0, steps.duration, steps.count + 1)
    return lag_warnings(matrices, capacity, states, times, RTOL_ON_GRID)


def _has_equation_model(problem: Any) -> bool:
    return isinstance(getattr(problem, "model", None), EquationModel)


def _suits_tensors(problem: LinearControl) -> bool:
    operator, grid = problem.operator, problem.grid
    if not operator.symmetric or operator._row_scales is not None:
        return False
    systems = fibre_systems(operator, ProductMeasure(grid.weights).weights)
    rows = systems.coefficients(Samples(grid, 32, 0, "contrast").indices)
    diagonals = np.array([systems.matrix(row).diagonal() for row in rows])
    return bool((diagonals.max(0) <= _MILD_CONTRAST * diagonals.min(0)).all()) and systems.definite
