"""Against the problem on the full grid, solved by scipy."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchlr as lr
from tests.dense import array, diffusion, relative

RISKS = [lr.Expectation(), lr.MeanStd(0.8), lr.CVaR(0.8, smoothing=0.01)]


def cost(u, p):
    shifts = p @ torch.linspace(-1, 1, 3 * p.shape[1], dtype=torch.float64).reshape(-1, 3).cos()
    return ((1 + shifts / p.shape[1] / 2) * u - 1).square().sum(1) + (u[:, 0] * p[:, 0] / 2).exp()


def grid_of(parameters):
    return lr.ParameterGrid([scipy.stats.uniform(-1, 2)] * parameters, nodes=5)


def optimum(grid, risk, upper):
    points = torch.cartesian_prod(*grid.nodes)
    weights = lr.from_factors(grid.weights).to_dense().flatten()

    def objective(x):
        x = torch.tensor(x, requires_grad=True)
        j, t = cost(x[:3].expand(len(points), -1), points), x[3]
        value = weights @ j
        if isinstance(risk, lr.MeanStd):
            value = value + 0.8 * (weights @ (j - value) ** 2).sqrt()
        elif isinstance(risk, lr.CVaR):
            value = t + weights @ torch.nn.functional.softplus(j - t, beta=100) / 0.2
        value = value + 0.05 * x[:3].square().sum()
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    options = {
        "bounds": [(None, upper)] * 3 + [(None, None)],
        "options": {"ftol": 0, "gtol": 1e-10},
    }
    return scipy.optimize.minimize(objective, [0.5, 0.5, 0.5, 1.5], jac=True, **options)


def problem_of(grid, risk, function=cost, **options):
    model = lr.Model(function, grid, start=np.zeros(3), **options)
    return lr.RiskControl(model=model, risk=risk, regularization=0.1)


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize("method", ["newton", "quasi-newton", "gradient"])
@pytest.mark.parametrize("upper", [None, 0.85])
@pytest.mark.parametrize("risk", RISKS, ids=lambda risk: type(risk).__name__)
def test_three_variables_give_the_optimum_of_the_full_grid(risk, upper, method):
    exact = optimum(grid_of(3), risk, upper)
    solution = lr.minimize(
        problem_of(grid_of(3), risk, bounds=(None, upper)), method=method, tol=1e-6
    )
    assert relative(solution.x, exact.x[:3]) < 1e-5
    assert solution.objective == pytest.approx(exact.fun, rel=1e-6)
    value_at_risk = pytest.approx(exact.x[3], rel=1e-5) if isinstance(risk, lr.CVaR) else None
    assert solution.value_at_risk == value_at_risk


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize("risk", RISKS, ids=lambda risk: type(risk).__name__)
def test_a_grid_larger_than_the_samples(risk):
    exact = optimum(grid_of(7), risk, None)
    solution = lr.minimize(problem_of(grid_of(7), risk), format="ht", tol=3e-3)
    assert relative(solution.x, exact.x[:3]) < 3e-3
    assert solution.objective == pytest.approx(exact.fun, rel=3e-4)
    assert isinstance(solution.cost, lr.HT)
    assert solution.evaluations < 5**7 / 10


def in_numpy(u, p):
    return array(cost(u.detach(), p))


def with_adjoint(u, p):
    with torch.enable_grad():
        values, vjp = torch.func.vjp(lambda controls: cost(controls, p), u)
    return values, lambda weights: vjp(weights)[0]


@pytest.mark.parametrize("adjoint", ["finite-differences", with_adjoint])
def test_a_model_outside_torch(adjoint):
    solution = lr.minimize(problem_of(grid_of(3), RISKS[2], in_numpy, adjoint=adjoint), tol=1e-5)
    assert relative(solution.x, optimum(grid_of(3), RISKS[2], None).x[:3]) < 1e-4


def equation(**options):
    terms, grid = diffusion(parameters=2)
    return lr.EquationModel(
        operator=lr.KroneckerOperator(terms, (12, *grid.shape)),
        grid=grid,
        control_matrix=np.eye(12)[:, ::4],
        mass=np.full(12, 1 / 13),
        control_mass=np.ones(3),
        target=lr.from_factors([np.linspace(0, 2, 12), [1, 1.2, 1.1], [1, 1, 0.8]]),
        load=np.full(12, 0.1),
        **options,
    )


@pytest.mark.parametrize("nonlinearity", [None, lambda y: y**3 / 5], ids=["linear", "cubic"])
def test_an_equations_gradient_matches_finite_differences(nonlinearity):
    model, point = equation(nonlinearity=nonlinearity), torch.tensor([[0.3, -0.6]]).double()
    u = torch.tensor([1.0, 2.0, 3.0]).double()
    same = {"start": np.zeros(3), "adjoint": "finite-differences"}
    differences = lr.Model(model.function, model.grid, **same).with_gradients(u, point)
    assert relative(model.with_gradients(u, point), differences) < 1e-7


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize(
    ("risk", "options"),
    [
        (RISKS[0], {}),
        (RISKS[1], {"bounds": (0, 1.5)}),
        (RISKS[2], {"nonlinearity": lambda y: y**3 / 5}),
    ],
)
def test_the_full_space_method_gives_the_reduced_ones_optimum(risk, options):
    problem = lr.RiskControl(model=equation(**options), risk=risk, regularization=1e-3)
    reduced, full = (
        lr.minimize(problem, solver=name, tol=1e-6) for name in ("reduced-newton", "full-space")
    )
    assert relative(full.x, reduced.x) < 1e-4
    assert relative(full.cost, reduced.cost) < 1e-4


def test_the_matching_preconditioner_gives_the_same_optimum():
    problem = lr.RiskControl(model=equation(bounds=(0, 1.5)), risk=RISKS[0], regularization=1e-3)
    full = lr.minimize(problem, solver="full-space", preconditioner="matching", tol=1e-6)
    assert relative(full.x, lr.minimize(problem, tol=1e-6).x) < 1e-4


@given(
    st.lists(st.floats(-1e3, 1e3), min_size=2, max_size=20),
    st.floats(0.05, 0.95),
    st.floats(1e-3, 10),
)
def test_smoothing_adds_no_more_than_its_bound(values, level, smoothing):
    costs = torch.tensor(values, dtype=torch.float64)
    exact = min(t + (costs - t).relu().mean() / (1 - level) for t in costs)
    found = (
        lr.CVaR(level, smoothing).envelope(costs, 0 * costs + 1 / len(costs)).value(costs).mean()
    )
    assert -1e-9 <= found - exact <= smoothing * np.log(2) / (1 - level) + 1e-9


def test_the_iteration_limit_is_named():
    with pytest.warns(lr.ConvergenceWarning, match="max_iterations=1"):
        assert lr.minimize(problem_of(grid_of(3), RISKS[2]), max_iterations=1).iterations == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lr.CVaR(1.0, 0.1), "level must lie strictly between 0 and 1"),
        (
            lambda: lr.minimize(problem_of(grid_of(2), RISKS[0]), solver="full-space"),
            "needs an EquationModel",
        ),
        (lambda: lr.CVaR(0.5, 0), "smoothing must be finite and positive"),
        (lambda: problem_of(grid_of(2), "cvar"), "risk must be"),
        (lambda: problem_of(grid_of(2), RISKS[0], bounds=(1, 0)), "bounds are crossed"),
        (
            lambda: lr.minimize(problem_of(grid_of(2), RISKS[0], in_numpy)),
            "at the point.*no gradient",
        ),
        (lambda: lr.minimize(problem_of(grid_of(2), RISKS[0], lambda u, p: u)), "has shape"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
