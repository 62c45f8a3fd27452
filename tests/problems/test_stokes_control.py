import dataclasses

import meshio
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats

import torchlr as lr
from tests.dense import array, relative, stiffness
from tests.problems.test_random_diffusion import optimum
from torchlr.cli.main import main
from torchlr.problems.random_diffusion import HeatControl
from torchlr.problems.stokes_control import StokesControl
from torchlr.problems.stokes_control.channel import Channel

SMALL = StokesControl(
    cells=4, steps=6, degree=2, variation=0.3, porosity=50, regularization=1e-3, tol=1e-8
)


def direct(problem):
    """Velocity, pressure and control, from the assembled KKT system."""
    channel, steps, size = problem._channel, problem.steps, problem.degree + 1
    eye, G = scipy.sparse.eye_array, problem._chaos.matrix(0)

    def kron(space, time, chaos):
        return scipy.sparse.kron(scipy.sparse.kron(space, time), chaos, "csr")

    weights = scipy.sparse.diags_array([0.5, *[1.0] * (steps - 2), 0.5]) / steps
    K = kron(channel.viscous + channel.drag, eye(steps), eye(size))
    K += kron(problem.variation * channel.viscous, eye(steps), G)
    K += kron(steps * channel.mass, eye(steps) - eye(steps, k=-1), eye(size))
    B, C = (kron(matrix, eye(steps), eye(size)) for matrix in (channel.mass, channel.divergence))
    M, Q = (kron(channel.mass, weights, np.diag([1.0, *[w] * (size - 1)])) for w in (1, 2))
    rows = [
        [Q, None, None, K.T, C.T],
        [None, None, None, C, None],
        [None, None, problem.regularization * M, -B, None],
        [K, C.T, -B, None, None],
        [C, None, None, None, None],
    ]
    mean = np.kron(np.ones(steps), np.eye(size)[0])
    load = np.kron(channel.viscous_load + channel.drag_load, mean)
    load += np.kron(problem.variation * channel.viscous_load, np.kron(np.ones(steps), array(G)[0]))
    held = np.kron(channel.divergence_load, mean)
    rhs = np.concatenate([M @ np.kron(problem._target, mean), 0 * held, 0 * load, load, held])
    found = scipy.sparse.linalg.spsolve(scipy.sparse.block_array(rows, format="csc"), rhs)
    return np.split(found, np.cumsum([len(load), len(held), len(load)]))[:3]


@pytest.mark.parametrize(
    ("changes", "format"),
    [
        ({}, "tt"),
        ({"spatial": "multigrid", "cells": 2, "steps": 2, "degree": 1}, "ht"),
        ({"dimension": 3, "cells": 2, "steps": 3}, "tucker"),
    ],
)
def test_the_solution_is_that_of_the_assembled_system(changes, format):
    problem = dataclasses.replace(SMALL, **changes)
    report = problem.run(format=format)
    for found, exact in zip(report.tensors.values(), direct(problem), strict=True):
        assert relative(array(found).ravel(), exact) < 1e-6


def test_the_block_diagonal_preconditioner_takes_more_steps_to_the_same_answer():
    triangular, diagonal = (
        dataclasses.replace(SMALL, tol=1e-5, preconditioner=name).run().figures
        for name in ("block-triangular", "block-diagonal")
    )
    assert diagonal["objective"] == pytest.approx(triangular["objective"], rel=1e-4)
    assert diagonal["inner_iterations"] > triangular["inner_iterations"]


def test_the_steady_flow_tends_to_poiseuilles():
    errors = []
    for cells in (8, 16):
        channel = Channel(2, cells, 0)
        (x, y), (velocity, pressure) = channel.mesh.p, channel.steady(1.0)
        errors.append(
            relative(channel.at_vertices(velocity, inflow=True), np.c_[y * (1 - y), 0 * y])
        )
    assert errors[1] < min(errors[0] / 3, 5e-3)
    assert relative(pressure, 2 * (1 - x)) < 0.05


def test_block_amen_solves_heat_control_too():
    problem = HeatControl(cells=4, parameters=2, degree=1, steps=8, tol=1e-8)
    assert (
        relative(problem.run(linear_solver="block-amen").solution.x, optimum(problem)[0][1]) < 1e-5
    )


def test_a_run_that_stops_short_gives_its_residual_and_the_cause():
    with pytest.warns(lr.ConvergenceWarning, match="residual of .* max_iterations=1"):
        dataclasses.replace(SMALL, max_iterations=1).run()


def test_three_dimensions_give_a_vtu_file_and_a_negative_viscosity_is_refused(tmp_path, capsys):
    run = ["run", "stokes-control", "--small", "--set"]
    assert main([*run, "dimension=3", "cells=2", "--out", str(tmp_path)]) == 0
    mesh = meshio.read(tmp_path / "fields.vtu")
    assert (mesh.cells[0].type, mesh.point_data["control_std"].shape) == ("tetra", (45, 3))
    assert main([*run, "variation=1"]) == 2
    assert "lets the viscosity turn negative" in capsys.readouterr().err


def test_a_users_own_constraint_holds_under_a_partial_control():
    chaos = lr.PolynomialChaos([scipy.stats.uniform(-1, 2)], degree=2)
    K, mass = stiffness(np.ones(8)), np.full(7, 1 / 8)
    problem = lr.GalerkinControl(
        operator=chaos.operator(K, [0.3 * K]),
        chaos=chaos,
        control_matrix=np.eye(7, 3),
        mass=mass,
        control_mass=np.ones(3),
        target=np.arange(7.0),
        regularization=1e-3,
        constraint=(np.ones((1, 7)), [2.0]),
        steps=4,
    )
    assert relative(lr.minimize(problem).state.contract({0: np.ones(7)}), [[2, 0, 0]] * 4) < 1e-5
    with pytest.raises(ValueError, match='linear_solver="block-amen"'):
        lr.minimize(problem, linear_solver="minres")
