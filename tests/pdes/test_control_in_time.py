"""One control over time, against the dense equation of all steps at once."""

import numpy as np
import pytest
import torch

import torchlr as lr
from tests.pdes.rods import SYMMETRIC, Dense, cvar, parts, sobol, tracking, wind

LAWS, SIZE, STEPS, DURATION = [SYMMETRIC] * 3, 9, 4, 0.2
NOMINAL, TERMS = sum(parts(SIZE)) + wind(SIZE), [0.4 * part for part in parts(SIZE)]
K, STEADY = lr.Parametric(LAWS, NOMINAL, TERMS), tracking(SIZE, 2)
START, TARGET = STEADY["target"] / 2, np.outer(STEADY["target"], [0.5, 1, 2, 1])
GIVEN = STEADY | {"target": TARGET, "steps": STEPS, "duration": DURATION, "initial": START}
WEIGHTS, CARRIED = np.array([1, 2, 2, 1]) * DURATION / 8, STEADY["mass"] * STEPS / DURATION
DERIVATIVE = np.kron(np.diag(CARRIED), np.eye(STEPS) - np.eye(STEPS, k=-1))
ROOTS = np.tile(WEIGHTS, 2) ** 0.5


def dense(initial=lambda p: START, count=1024, **more):
    """Its control is multiplied by `ROOTS`, which makes its norm the plain one."""
    given = {"control_matrix": np.kron(STEADY["control_matrix"], np.eye(STEPS)) / ROOTS}
    given |= {"mass": np.kron(STEADY["mass"], WEIGHTS), "target": TARGET.ravel()} | more

    def matrix(p):
        return np.kron(K(p).toarray(), np.eye(STEPS)) + DERIVATIVE

    return Dense(
        LAWS, matrix, given, lambda p: np.kron(CARRIED * initial(p), np.eye(STEPS)[0]), count=count
    )


def scaled(solution):
    assert (solution.converged, solution.x.shape) == (True, (2, STEPS))
    return ROOTS * solution.x.flatten().numpy()


def test_the_mean_is_least_and_the_state_follows():
    shapes, uncertain = set(), lr.Parametric(LAWS, START, {2: START / 4})
    problem = lr.LinearControl(operator=K, **GIVEN | {"initial": uncertain}, regularization=1e-5)
    found, exact = lr.minimize(problem, callback=lambda s: shapes.add(s.x.shape)), dense(uncertain)
    assert (exact.gap(scaled(found), 1e-5) < 1e-5, shapes) == (True, {(2, STEPS)})
    assert found.state(sobol(LAWS, 1024)).numpy() == pytest.approx(
        exact.states(scaled(found)), abs=1e-3
    )
    # At the optimum, the control is the mean adjoint at the heaters.
    pull = STEADY["control_matrix"].T @ found.adjoint.mean().reshape(SIZE, STEPS).numpy()
    assert pull == pytest.approx(1e-5 * WEIGHTS * found.x.numpy(), abs=0.1 * np.abs(pull).max())
    assert lr.minimize(problem, x0=found).x.numpy() == pytest.approx(found.x.numpy(), abs=0.05)


@pytest.mark.parametrize("solver", [None, "reduced-newton"])
def test_a_risk_is_least_within_bounds_that_change(solver):
    upper = np.outer([1, 1], [0, 9, 3, 9])
    model = lr.EquationModel(operator=K, **GIVEN, bounds=(0, upper), start=np.zeros(2))
    found = lr.minimize(
        lr.RiskControl(model=model, risk=lr.CVaR(0.75), regularization=1e-5), solver=solver
    )
    limits = [lambda u: u, lambda u: ROOTS * upper.ravel() - u]
    assert dense().gap(scaled(found), 1e-5, lambda c: cvar(c, 0.75), constraints=limits) < 3e-4
    assert (found.x.numpy() <= upper).all()


@pytest.mark.parametrize("mass", [{"mass": None, "capacity": STEADY["mass"]}, {}])
def test_sensors_are_tracked_and_bounded_at_each_step(mass):
    sensors, limit = np.eye(SIZE)[[3, 6]], np.array([np.inf, 0.1])
    seen = {"observation": sensors, "target": TARGET[[3, 6]]}
    cool = lr.ChanceConstraint(bounds=(None, limit), probability=0.1)
    model = lr.EquationModel(operator=K, **GIVEN | seen | mass)
    found = lr.minimize(
        lr.RiskControl(model=model, risk=lr.Expectation(), regularization=1e-5, constraints=[cool])
    )
    states = dense(count=4096).states(scaled(found)).reshape(-1, SIZE, STEPS)
    assert (states[:, 6] > 0.1).mean(0).max() == pytest.approx(0.1, abs=0.02)


def test_a_nonlinear_equation_has_the_cost_and_the_gradient_of_its_steps():
    factors, point = (
        torch.linspace(10, 50, SIZE).double(),
        torch.tensor([[0.3, -0.5, 0.9]]).double(),
    )
    model = lr.EquationModel(operator=K, **GIVEN, nonlinearity=lambda y: factors * y**3)
    control = torch.linspace(1, 8, 2 * STEPS).double().requires_grad_()
    matrix, cost = torch.from_numpy(K(point[0]).toarray() + np.diag(CARRIED)), 0
    y, sources = (
        torch.from_numpy(START),
        torch.from_numpy(STEADY["control_matrix"]) @ control.view(2, -1),
    )
    for k in range(STEPS):
        load = sources[:, k] + torch.from_numpy(CARRIED) * y
        for _ in range(10):
            y = y - torch.linalg.solve(
                matrix + (3 * factors * y**2).diag(), matrix @ y + factors * y**3 - load
            )
        cost += (
            WEIGHTS[k]
            * (y - torch.from_numpy(TARGET[:, k])).square().mean()
            * SIZE
            / (SIZE + 1)
            / 2
        )
    exact = torch.cat([cost.detach()[None], *torch.autograd.grad(cost, control)])
    assert model.with_gradients(control.detach(), point)[0] == pytest.approx(exact, rel=1e-7)
    found = lr.minimize(lr.RiskControl(model=model, risk=lr.Expectation(), regularization=1e-5))
    costs = model.run_forward(found.x.flatten(), torch.from_numpy(sobol(LAWS, 128)))[0]
    assert (found.converged, found.risk) == (True, pytest.approx(float(costs.mean()), rel=1e-2))


def test_a_grid_gives_a_state_with_a_mode_for_time_and_a_checkpoint_resumes(tmp_path):
    grid = lr.ParameterGrid(LAWS, nodes=5)
    target = lr.from_dense(TARGET[..., None, None, None] * np.ones(grid.shape), rtol=1e-13)
    given = GIVEN | {"operator": grid.operator(NOMINAL, TERMS), "grid": grid, "target": target}
    problem, file = lr.LinearControl(**given, regularization=1e-5), tmp_path / "run.safetensors"
    with pytest.warns(lr.ConvergenceWarning):
        lr.minimize(problem, checkpoint=file, max_iterations=1)
    found = lr.minimize(problem, checkpoint=lr.Checkpoint(file, resume=True))
    assert found.state.shape == (SIZE, STEPS, *grid.shape)
    states = dense().states(scaled(found)).mean(0)
    assert grid.mean(found.state).flatten().numpy() == pytest.approx(states, abs=1e-4)
    longer = lr.LinearControl(**given | {"duration": 1.0}, regularization=1e-5)
    with pytest.raises(ValueError, match="duration"):
        lr.minimize(longer, checkpoint=lr.Checkpoint(file, resume=True))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"target": TARGET.T}, ValueError, r"a column for each step: shape \(9, 4\)"),
        ({"target": TARGET.ravel()}, ValueError, "a column for each step"),
        ({"bounds": (0, np.ones(3))}, ValueError, r"bounds\[1\] must be a vector of size 2"),
        ({"steps": None}, ValueError, "initial needs steps"),
        ({"steps": 0}, ValueError, "steps"),
        ({"steps": 2**24}, ValueError, "gives a trajectory of"),
        ({"duration": -1}, ValueError, "duration"),
        ({"observation": np.ones(SIZE), "mass": None, "target": 1}, TypeError, "as capacity"),
        ({"capacity": K}, TypeError, "capacity cannot be Parametric"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        lr.LinearControl(operator=K, **GIVEN | arguments, regularization=1e-5)


def test_a_solver_of_steady_equations_refuses_steps():
    with pytest.raises(ValueError, match="this one has steps"):
        lr.minimize(
            lr.LinearControl(operator=K, **GIVEN, regularization=1), solver="semismooth-newton"
        )


def test_a_misspelt_option_is_one_of_the_solver_that_would_run():
    problem = lr.RiskControl(model=lr.EquationModel(operator=K, **GIVEN), risk=lr.CVaR(0.5))
    with pytest.raises(TypeError, match=r"unknown ReducedBasis option 'rtol'.*'tol'.*checkpoint"):
        lr.minimize(problem, rtol=0.1)


def test_a_sampled_objective_is_printed_with_its_error():
    found = lr.minimize(lr.LinearControl(operator=K, **GIVEN, regularization=1e-5))
    assert f"{found.objective:.6g} ± {found.stats['objective_error']:.1e}" in str(found)
