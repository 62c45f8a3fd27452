"""A tiny problem of each statement, with its objective as a dense function."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import scipy.optimize
import scipy.stats
import torch
from torch import Tensor

import torchlr as lr
from torchlr.linalg.arrays import Array
from torchlr.testing.systems import kronecker, rod, stiffnesses

_SIZE = 5
_MASS = torch.full((_SIZE,), 1 / (_SIZE + 1), dtype=torch.float64)
_TARGET = torch.linspace(0.2, 0.05, _SIZE, dtype=torch.float64)
_REGULARIZATION = 1e-2
_TRACKING: dict[str, Any] = {
    "control_matrix": _MASS,
    "mass": _MASS,
    "control_mass": _MASS,
    "target": _TARGET,
}
(_OPERATOR, _MATRIX), _GRID = rod(_SIZE, 2)
_POINTS, _WEIGHTS = torch.cartesian_prod(*_GRID.nodes), torch.kron(*_GRID.weights)
_RANDOM = (_SIZE, *_GRID.shape)


class Case(NamedTuple):
    """A problem, and its solution `x` as a dense array."""

    problem: Any
    x: Tensor


def _solved(
    problem: Any,
    objective: Callable[[Tensor], Tensor],
    shape: tuple[int, ...],
    bounds: tuple[float, float] = (-math.inf, math.inf),
) -> Case:
    def with_gradient(flat: Array) -> tuple[float, Array]:
        gradient, value = torch.func.grad_and_value(objective)(torch.tensor(flat).reshape(shape))
        return float(value), gradient.flatten().numpy()

    found = scipy.optimize.minimize(
        with_gradient,
        torch.zeros(math.prod(shape), dtype=torch.float64).numpy(),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(*bounds),
        options={"ftol": 0.0, "gtol": 1e-12},
    )
    return Case(problem, torch.from_numpy(found.x).reshape(shape))


def _misfits(u: Tensor, matrix: Tensor = _MATRIX, target: Tensor = _TARGET[:, None]) -> Tensor:
    """One for each point of the grid, of a control that is a vector or has a column for each."""
    sources = (_MASS[:, None] * u.reshape(_SIZE, -1)).expand(-1, len(matrix) // _SIZE)
    states: Tensor = torch.linalg.solve(matrix, sources.flatten()).reshape(_SIZE, -1)
    return _MASS @ (states - target).square() / 2


def _control_costs(u: Tensor) -> Tensor:
    return _REGULARIZATION / 2 * _MASS @ u.reshape(_SIZE, -1).square()


def _linear_control() -> Case:
    problem = lr.LinearControl(
        operator=_OPERATOR, grid=_GRID, regularization=_REGULARIZATION, bounds=(0, 0.8), **_TRACKING
    )
    return _solved(problem, lambda u: _WEIGHTS @ (_misfits(u) + _control_costs(u)), (5,), (0, 0.8))


def _obstacle() -> Case:
    def energy(y: Tensor) -> Tensor:
        return y.flatten() @ _MATRIX @ y.flatten() / 2 + (_MASS @ y.flatten(1)).sum()

    problem = lr.Obstacle(operator=_OPERATOR, load=-_MASS, bounds=(-0.1, None), mass=_MASS)
    return _solved(problem, energy, _RANDOM, (-0.1, math.inf))


def _galerkin_control() -> Case:
    chaos = lr.PolynomialChaos([scipy.stats.uniform(-1, 2)] * 2, degree=2)
    parts = stiffnesses(_SIZE, 2)
    couplings = [torch.tensor(chaos.matrix(k).toarray()) for k in range(2)]
    terms = [{0: K / 4, 1: G} for K, G in zip(parts, couplings, strict=True)]
    A, matrix = kronecker([{0: parts[0] + parts[1]}, *terms], (_SIZE, chaos.size))
    target = _TARGET[:, None] * torch.eye(1, chaos.size)
    problem = lr.GalerkinControl(
        operator=A, chaos=chaos, regularization=_REGULARIZATION, **_TRACKING
    )
    return _solved(
        problem, lambda u: (_misfits(u, matrix, target) + _control_costs(u)).sum(), A.shape
    )


def _sparse_control() -> Case:
    def objective(u: Tensor) -> Tensor:
        sizes = (u.flatten(1).square() @ _WEIGHTS + 1e-2**2).sqrt()
        return _WEIGHTS @ (_misfits(u) + _control_costs(u)) + 8e-3 * _MASS @ sizes

    problem = lr.SparseControl(
        operator=_OPERATOR,
        grid=_GRID,
        regularization=_REGULARIZATION,
        sparsity_weight=8e-3,
        smoothing=1e-2,
        **_TRACKING,
    )
    return _solved(problem, objective, _RANDOM)


def _risk_control() -> Case:
    def objective(u: Tensor) -> Tensor:
        costs = _misfits(u)
        mean = _WEIGHTS @ costs
        return mean + (_WEIGHTS @ (costs - mean).square() + 1e-30).sqrt() + _control_costs(u)[0]

    model = lr.EquationModel(operator=_OPERATOR, grid=_GRID, bounds=(0, 0.8), **_TRACKING)
    problem = lr.RiskControl(model=model, risk=lr.MeanStd(1.0), regularization=_REGULARIZATION)
    return _solved(problem, objective, (_SIZE,), (0, 0.8))


def _distances(u: Tensor, points: Tensor) -> Tensor:
    return (u * points - 1).square().sum(-1) + u.prod(-1) / 2


def _with_state(u: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    return _distances(u, points), u * points.flip(-1)


def _state_constraints() -> Case:
    def objective(u: Tensor) -> Tensor:
        costs, states = _with_state(u, _POINTS)
        excess = 0.05 * torch.nn.functional.softplus((states - 0.8) / 0.05)
        return _WEIGHTS @ (costs + 100 / 2 * excess.square().sum(1))

    model = lr.Model(_with_state, _GRID, start=[0.0, 0.0])
    problem = lr.StateConstraints(model=model, bounds=(None, 0.8), penalty=100, smoothing=0.05)
    return _solved(problem, objective, (2,))


def _random_design() -> Case:
    def objective(u: Tensor) -> Tensor:
        return _WEIGHTS @ _distances(u.flatten(1).T, _POINTS)

    problem = lr.RandomDesign(model=lr.Model(_distances, _GRID, start=[0.5, 0.5], bounds=(0, 1)))
    return _solved(problem, objective, (2, *_GRID.shape), (0, 1))


CASES: dict[type, Callable[[], Case]] = {
    lr.LinearControl: _linear_control,
    lr.Obstacle: _obstacle,
    lr.GalerkinControl: _galerkin_control,
    lr.SparseControl: _sparse_control,
    lr.RiskControl: _risk_control,
    lr.StateConstraints: _state_constraints,
    lr.RandomDesign: _random_design,
}
