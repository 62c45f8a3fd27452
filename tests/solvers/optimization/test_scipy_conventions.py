"""Constraints and bounds as scipy states them, and functions with an infinite slope."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats as st
import torch
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import torchlr as lr

GRID = lr.ParameterGrid([st.uniform(0.5, 1)], nodes=3)


def nearest(target, start, *constraints, bounds=None):
    def cost(u, p):
        return (u - torch.tensor(target)).square().sum(1) + p[:, 0]

    model = lr.Model(cost, GRID, start=start, bounds=bounds)
    found = lr.minimize(lr.RiskControl(model=model, risk=lr.Expectation(), constraints=constraints))
    assert found.converged
    return found.x.tolist()


@pytest.mark.parametrize("start", [[2.5, 0.0], [0.0, 0.0]])
@pytest.mark.parametrize("spread", [lambda u: u.std(), lambda u: u.var()], ids=["std", "var"])
def test_code_that_runs_in_both_libraries_has_numpys_meaning(spread, start):
    found = nearest([2.01, 1.99], start, NonlinearConstraint(spread, 1, np.inf))
    assert sorted(found) == pytest.approx([1, 3], abs=1e-2)


def test_code_that_holds_tensors_keeps_torchs_meaning():
    scale = torch.ones(2, dtype=torch.float64)
    spread = NonlinearConstraint(lambda u: (scale * u).std(), 1, np.inf)
    expected = [2 + 0.5**0.5, 2 - 0.5**0.5]
    assert nearest([2.01, 1.99], [2.5, 0.0], spread) == pytest.approx(expected, abs=1e-2)


@pytest.mark.parametrize("array", [np.array, torch.stack])
def test_a_given_jacobian_is_used_though_autograd_has_one(array):
    given = NonlinearConstraint(lambda u: u @ u, 0, 1, jac=lambda u: array([7 * u[0], u[1]]))
    ones = torch.ones(2, dtype=torch.float64)
    assert lr.toolkit.ControlConstraint("g", given, ones).jacobian(ones, ones).tolist() == [[7, 1]]


def test_a_transposed_jacobian_is_named():
    given = NonlinearConstraint(lambda u: u[:2], 0, 1, jac=lambda u: np.eye(3, 2))
    with pytest.raises(ValueError, match=r"constraints\[0\].jac has shape \(3, 2\), not \(2, 3\)"):
        nearest([1.0] * 3, [0.5] * 3, given)


@pytest.mark.parametrize("sqrt", [np.sqrt, torch.sqrt, lambda u: u**0.5])
def test_a_constraint_with_a_root_is_differentiated_within_the_bounds(sqrt):
    least = []

    def root(u):
        least.append(bool(u.min() >= 0))
        return sqrt(u[0]) + u[1]

    exact = scipy.optimize.minimize_scalar(lambda r: (r**2 + 1) ** 2 + (1 - r) ** 2).x
    found = nearest([-1.0, 0.0], [0.0, 2.0], NonlinearConstraint(root, 1, np.inf), bounds=(0, 2))
    assert found == pytest.approx([exact**2, 1 - exact], abs=1e-2)
    assert all(least)


def test_scipys_bounds_object_is_taken():
    found = nearest([2.0, -1.0], [0.5, 0.5], bounds=Bounds([0, 0.25], 1, keep_feasible=True))
    assert found == [1, 0.25]
    assert lr.ChanceConstraint(bounds=Bounds(ub=[1, 2]), probability=0.1).upper.tolist() == [1, 2]
    A = lr.KroneckerOperator([{}], (2, 3))
    assert lr.Obstacle(operator=A, load=[1, 1], bounds=Bounds(0, 1)).upper.tolist() == [1, 1]


def model_with(bounds, size=2):
    return lr.Model(lambda u, p: u.sum(1), GRID, start=np.zeros(size), bounds=bounds)


@pytest.mark.parametrize(
    "bounds", [((0, 1), (0, 1)), ((0, 1), (2, 3)), [[0, 1], [0, 2]], np.array([[0, 1], [0, 1]])]
)
def test_bounds_that_may_be_scipys_pairs_keep_their_meaning_and_warn(bounds):
    with pytest.warns(UserWarning, match="not as scipy's pair for each entry"):
        model = model_with(bounds)
    assert [model.lower.tolist(), model.upper.tolist()] == np.array(bounds).tolist()


@pytest.mark.parametrize("bounds", [((0, 0), (1, 2)), ([0, 1], [2, 3]), ((0, 1), (1, 2))])
def test_plain_lower_and_upper_bounds_do_not_warn(bounds):
    assert model_with(bounds).upper.tolist() == list(bounds[1])


@pytest.mark.parametrize("bounds", [((0, 1),) * 3, ((0, None), (0, None)), ((0, 5), (0, 1))])
def test_other_pairs_of_scipys_are_named(bounds):
    with pytest.raises(ValueError, match=r"not a list of pairs: give scipy\.optimize\.Bounds"):
        model_with(bounds, len(bounds))


@pytest.mark.parametrize(
    "given",
    [
        LinearConstraint([1, 1], ub=1, keep_feasible=True),
        NonlinearConstraint(np.sum, -np.inf, 1, keep_feasible=True),
    ],
)
def test_keep_feasible_is_not_ignored_in_silence(given):
    with pytest.warns(UserWarning, match=r"constraints\[0\] has keep_feasible"):
        assert nearest([1.0, 1.0], [0.0, 0.0], given) == pytest.approx([0.5, 0.5], abs=1e-2)


@pytest.mark.parametrize("solver", ["reduced-newton", "sampled-sqp"])
@pytest.mark.parametrize("bounds", [(0, None), (0, 5), None])
@pytest.mark.parametrize("law", [GRID, GRID.distributions], ids=["grid", "law"])
def test_a_start_at_an_infinite_slope_is_left(law, bounds, solver):
    model = lr.Model(lambda u, p: (u - p * u.sqrt())[:, 0], law, start=[0.0], bounds=bounds)
    found = lr.minimize(lr.RiskControl(model=model, risk=lr.Expectation()), solver=solver)
    assert found.converged
    assert float(found.x) == pytest.approx(0.25, abs=5e-3)


@pytest.mark.parametrize("solver", ["reduced-newton", "sampled-sqp"])
def test_an_optimum_at_an_infinite_slope_is_kept(solver):
    def cost(u, p):
        return u[:, 0].sqrt() + (u[:, 1] - p[:, 0]) ** 2 + (u - 3).square().sum(1).mul(0).sqrt()

    model = lr.Model(cost, GRID, start=[1.0, 0.0], bounds=(0, 2))
    found = lr.minimize(lr.RiskControl(model=model, risk=lr.Expectation()), solver=solver)
    assert found.converged
    assert found.x.tolist() == pytest.approx([0, 1], abs=5e-3)


def doubled_in_place(y):
    y *= 2
    return y


@pytest.mark.parametrize(
    ("nonlinearity", "state"),
    [
        (lambda y: y.sqrt(), 1.0),
        (np.sqrt, 1.0),
        (lambda y: y.sign() * y.abs() ** (1 / 3), 1.0),
        (lambda y: 0.1 * (y > 0) * y, 2 / 1.1),
        (doubled_in_place, 2 / 3),
    ],
    ids=["torch root", "numpy root", "odd root", "float32 in torch", "in place"],
)
def test_a_nonlinearity_is_solved_for_as_it_is_meant(nonlinearity, state):
    one = {"control_matrix": [1.0], "mass": [2.0], "control_mass": [1.0], "target": [0.0]}
    K = lr.Parametric(GRID.distributions, None, [[[1.0]]])
    model = lr.EquationModel(operator=K, nonlinearity=nonlinearity, **one)
    control, point = torch.tensor([[[2.0]], [[1.0]]], dtype=torch.float64)
    assert float(model.run_forward(control, point)[0]) == pytest.approx(state**2, rel=1e-10)
