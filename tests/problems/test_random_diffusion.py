"""Against direct solves of the assembled systems."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torchlr as lr
from tests.dense import array, relative
from torchlr.problems.random_diffusion import EllipticControl, HeatControl, RandomHeat
from torchlr.problems.random_diffusion.model import _mode

on_formats = pytest.mark.parametrize("format", lr.available("formats"))


def assembled(problem):
    """The Galerkin stiffness and mass matrices, and the load of the source 1."""
    chaos, identity = problem.chaos, np.eye(problem.chaos.size)
    factors = [identity, *(array(chaos.matrix(k)) for k in range(problem.parameters))]
    K = sum(np.kron(array(K), G) for K, G in zip(problem.stiffnesses, factors, strict=True))
    return K, np.kron(array(problem.mass), identity), np.kron(problem.unit_load, identity[0])


def optimum(problem, control_matrix=None, initial=None):
    """The state, the control and the cost, from the reduced normal equations."""
    (K, M, load), size = assembled(problem), problem.chaos.size
    steps = getattr(problem, "steps", None)
    B = M if control_matrix is None else np.kron(control_matrix, np.eye(size))
    Mu = M if control_matrix is None else np.eye(B.shape[1])
    target, deviation, free = np.linalg.solve(K, load), M * (np.arange(len(M)) % size > 0), 0 * load
    if steps:
        times, later = np.eye(steps), np.eye(steps, k=-1)
        weights = np.diag([0.5, *[1] * (steps - 2), 0.5]) / steps
        free = (
            np.kron(times[0], steps * M @ np.kron(initial, np.eye(size)[0]))
            if initial is not None
            else np.tile(free, steps)
        )
        K, B = np.kron(times, K) + steps * np.kron(times - later, M), np.kron(times, B)
        M, Mu, deviation = (np.kron(weights, m) for m in (M, Mu, deviation))
        target = np.tile(target, steps)
    S, free, Q = np.linalg.solve(K, B), np.linalg.solve(K, free), M + problem.std_weight * deviation
    u = np.linalg.solve(S.T @ Q @ S + problem.regularization * Mu, S.T @ (M @ target - Q @ free))
    y = S @ u + free
    tracking = (y - target) @ M @ (y - target)
    cost = (
        tracking + problem.std_weight * y @ deviation @ y + problem.regularization * u @ Mu @ u
    ) / 2
    return (
        [v.reshape(steps or 1, -1, size).swapaxes(0, 1).squeeze() for v in (y, u)],
        tracking,
        cost,
    )


def test_the_modes_are_those_of_the_covariance():
    x = (np.arange(1000) + 0.5) / 500 - 1
    field = lr.KarhunenLoeve(x, length=0.7, weights=np.full(1000, 2e-3), terms=4)
    for k in range(4):
        assert relative(np.abs(_mode(k, 0.7)[1](x)), field.modes[:, k].abs()) < 1e-4


@on_formats
def test_random_heat(format):
    problem = RandomHeat(
        **RandomHeat.small | {"cells": 6, "sigma": 0.2, "tol": 1e-8, "preconditioner": "ullmann"}
    )
    (K, M, load), y = assembled(problem), 0
    for _ in range(4):
        y = np.linalg.solve(M + K / 4, np.dot(M, y + 0 * load) + load / 4)
    assert relative(array(problem.run(format=format).solution.x).ravel(), y) < 1e-7


@on_formats
@pytest.mark.parametrize("kind", [EllipticControl, HeatControl])
def test_control(kind, format):
    problem = kind(**kind.small | {"cells": 4, "degree": 1, "tol": 1e-8})
    ((y, u), tracking, cost), report = optimum(problem), problem.run(format=format)
    assert relative(report.solution.state, y) < 1e-6
    assert relative(report.solution.x, u) < 1e-5
    assert report.figures["tracking"] == pytest.approx(tracking, rel=1e-4)
    assert report.figures["objective"] == pytest.approx(cost, rel=1e-5)


def test_a_users_own_control_matrix_and_initial_state():
    problem = HeatControl(cells=4, parameters=2, degree=1, steps=4, regularization=1e-3)
    B = np.eye(9, 4) / 5
    operator = problem.chaos.operator(problem.stiffnesses[0], problem.stiffnesses[1:])
    statement = lr.GalerkinControl(
        operator=operator,
        chaos=problem.chaos,
        control_matrix=scipy.sparse.csr_array(B),
        mass=problem.mass,
        control_mass=torch.ones(4),
        target=lr.solve(operator, problem.chaos.constant(problem.unit_load), rtol=1e-12).x,
        regularization=1e-3,
        std_weight=1,
        steps=4,
        initial=np.arange(9) / 10,
    )
    (_, u), _, cost = optimum(problem, B, np.arange(9) / 10)
    solution = lr.minimize(statement, tol=1e-8, linear_solver="gmres")
    assert relative(solution.x, u) < 1e-5
    assert solution.objective == pytest.approx(cost, rel=1e-6)
    assert lr.minimize(statement, tol=1e-7, x0=solution).iterations == 0


@pytest.mark.parametrize(
    "settings", [{}, {"sigma": 0.4, "regularization": 1e-8}, {"std_weight": 0, "regularization": 1}]
)
def test_the_projection_agrees_with_minres_in_fewer_iterations(settings):
    statement = EllipticControl(cells=14, parameters=3, degree=2, **settings).statement()
    projected = lr.minimize(statement, tol=1e-8)
    plain = lr.minimize(statement, tol=1e-8, linear_solver="minres")
    ran = [solution.stats["linear_solver"] for solution in (projected, plain)]
    assert ran == ["spatial-projection", "minres"]
    assert projected.iterations < plain.iterations
    assert relative(projected.x, plain.x) < 1e-4
    assert relative(projected.state, plain.state) < 1e-6


def test_iterations_stay_flat_and_richardson_keeps_them_so():
    def iterations(**settings):
        return (
            EllipticControl(**{"cells": 12, "parameters": 2, "degree": 3, **settings})
            .run(linear_solver="minres")
            .solution.iterations
        )

    base = iterations()
    assert max(iterations(cells=24), iterations(regularization=1e-2)) <= 1.4 * base
    assert iterations(sigma=0.4, preconditioner="richardson") <= base + 3 < iterations(sigma=0.4)


def test_a_coefficient_that_can_turn_negative_is_refused():
    with pytest.raises(
        ValueError, match=r"sigma=0.6 lets the coefficient turn negative.*below 0\.4"
    ):
        EllipticControl(sigma=0.6).run()


def test_plain_amen_takes_the_kkt_system_and_pcg_is_refused():
    problem = EllipticControl(cells=4, parameters=2, degree=1, tol=1e-8)
    assert relative(problem.run(linear_solver="amen").solution.x, optimum(problem)[0][1]) < 1e-5
    with pytest.raises(ValueError, match="saddle point"):
        problem.run(linear_solver="pcg")


def test_a_linear_solver_keeps_its_own_options():
    statement, inner, outer = EllipticControl(cells=4, parameters=2).statement(), [], []
    minres = lr.solvers.MINRES(max_iterations=2, callback=inner.append)
    with pytest.warns(lr.ConvergenceWarning, match="max_iterations=2"):
        found = lr.minimize(statement, linear_solver=minres, callback=outer.append)
    assert found.iterations == 2
    assert relative(inner[-1].x.blocks[1], outer[-1].x) == 0


@pytest.mark.parametrize("linear_solver", [None, "minres"])
@pytest.mark.parametrize("kind", [EllipticControl, HeatControl])
def test_the_state_of_a_weak_control_is_as_right_as_the_control(kind, linear_solver):
    problem = kind(**kind.small | {"cells": 6, "regularization": 1e4, "tol": 1e-5})
    (y, u), *_ = optimum(problem)
    solution = lr.minimize(problem.statement(), linear_solver=linear_solver)
    assert solution.converged
    assert relative(solution.x, u) < 1e-2  # It hardly matters to the objective.
    assert relative(solution.state, y) < relative(solution.x, u) + 1e-4
