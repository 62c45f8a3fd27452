import numpy as np
import pytest

import torchlr as lr
from tests.dense import Enumerated, array, relative
from torchlr.problems.disk_control import DiskControl
from torchlr.problems.disk_control.discretization import Discretization


def test_a_disks_matrix_integrates_over_the_disk():
    space = Discretization(60)
    (matrix,) = space.disks(np.array([0.3, -0.2]), [0.25])
    x = space.mesh.p[0, space.interior]
    assert x @ matrix @ x == pytest.approx(np.pi * 0.25**2, rel=1e-3)


@pytest.mark.parametrize("linear_solver", ["pcg", "amen", "als-cross"])
def test_the_control_is_that_of_the_enumerated_grid(linear_solver):
    problem = DiskControl(parameters=4, cells=10, nodes=3, tol=1e-7, checks=8)
    space = Discretization(10)
    given = {
        "grid": problem._grid,
        "control_matrix": array(space.control_matrix),
        "mass": array(space.mass),
        "control_mass": space.lumped_mass,
        "target": problem._target,
        "regularization": 5e-3,
        "bounds": (-2, 2),
    }
    exact, report = Enumerated(problem._terms, given), problem.run(linear_solver=linear_solver)
    assert relative(report.fields["control"], exact.control) < 1e-6
    assert report.figures["objective"] == pytest.approx(exact.objective, rel=1e-7)
    assert report.figures["state_error_max"] < 1e-3
    start = report.fields["control"] - report.fields["control_minus_deterministic"]
    assert report.figures["initial_optimality"] == pytest.approx(exact.optimality(start), rel=0.02)
    assert report.published == {}


@pytest.fixture(scope="module")
def small_control():
    return DiskControl(**DiskControl.small).run().fields["control"]


@pytest.mark.parametrize("linear_solver", ["pcg", "amen"])
@pytest.mark.parametrize("format", ["tt", "ht", "ht-linear", "tucker", "tntorch"])
def test_every_format_gives_the_same_control(format, linear_solver, small_control):
    report = DiskControl(**DiskControl.small).run(format=format, linear_solver=linear_solver)
    assert report.solution.converged
    assert type(report.solution.state) is type(lr.ones((1,), format=format))
    assert relative(report.fields["control"], small_control) < 3e-5
