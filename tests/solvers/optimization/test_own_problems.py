"""Problems that users bring, with the defaults, against closed forms and plain sampling."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats as st
import torch

import torchlr as lr
from benchmarks.gauntlet import developed
from benchmarks.gauntlet.equations import Control
from benchmarks.gauntlet.references import Sampled
from benchmarks.gauntlet.variants import GOAL, Variant, attempt
from tests.dense import relative

P = st.uniform(0.5, 1)


def minimize(cost, laws, start, risk=None, options=None, **of_model):
    model = lr.Model(cost, laws, start=start, **of_model)
    return lr.minimize(
        lr.RiskControl(model=model, risk=risk or lr.Expectation()), **(options or {})
    )


def kinks(u, p):
    return p[:, 0] * ((u[:, 0] - 1).abs() + (u.sum(1) - 3).abs()) + p[:, 1]


# The cost, its laws, the start, the optimum, and the objective as a function of the control.
CLOSED_FORMS = {
    "a minimiser that all samples share": (
        lambda u, p: p[:, 0] * (u[:, 0].exp() - 2 * u[:, 0]),
        [P],
        [0.0],
        [np.log(2)],
        lambda u: np.exp(u[0]) - 2 * u[0],
    ),
    "a start far away": (
        lambda u, p: ((u - p) ** 4).sum(1),
        [P, P],
        [100.0, 100.0],
        [1, 1],
        lambda u: sum((u - 1) ** 4 + (u - 1) ** 2 / 2 + 1 / 80),
    ),
    "a control in other units": (
        lambda u, p: (u[:, 0] / 1e4 - p[:, 0]) ** 2 + (u[:, 1] - p[:, 1]) ** 2,
        [P, P],
        [0.0, 1.0],
        [1e4, 1],
        lambda u: (u[0] / 1e4 - 1) ** 2 + (u[1] - 1) ** 2 + 1 / 6,
    ),
    "a domain that steps leave": (
        lambda u, p: u[:, 0] - p[:, 0] * u[:, 0].log(),
        [P],
        [5.0],
        [1],
        lambda u: u[0] - np.log(u[0]),
    ),
    "a domain that depends on the parameter": (
        lambda u, p: 50 * u[:, 0] - (u[:, 0] - p[:, 0]).log() + (u[:, 0] - p[:, 0]) ** -2 / 100,
        [P],
        [3.0],
        [1.5143],
        lambda u: (
            50 * u[0]
            + 1
            + np.diff([(u[0] - p) * np.log(u[0] - p) + 0.01 / (u[0] - p) for p in (0.5, 1.5)])[0]
        ),
    ),
    "kinks that all samples share": (
        kinks,
        [P, P],
        [3.0, -2.0],
        [1, 2],
        lambda u: abs(u[0] - 1) + abs(u.sum() - 3) + 1,
    ),
    "a start on a maximum": (
        lambda u, p: (u[:, 0] ** 2 - p[:, 0]) ** 2,
        [P],
        [0.0],
        [1],
        lambda u: (u[0] ** 2 - 1) ** 2 + 1 / 12,
    ),
    "a rare event": (
        lambda u, p: (u[:, 0] - 1) ** 2 + 1e4 * u[:, 0] ** 2 * (p.sum(1) > 6.6),
        [st.norm()] * 4,
        [0.5],
        [1 / (1 + 1e4 * st.norm.sf(3.3))],
        lambda u: (u[0] - 1) ** 2 + 1e4 * st.norm.sf(3.3) * u[0] ** 2,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_optimum_is_that_of_the_closed_form(name):
    cost, laws, start, optimum, objective = CLOSED_FORMS[name]
    solution, least = minimize(cost, laws, start), objective(np.array(optimum, float))
    assert objective(solution.x.numpy()) - least <= GOAL * abs(least)
    assert abs(solution.objective - least) <= GOAL * abs(least) + 3 * solution.stats.get(
        "objective_error", 0
    )


@pytest.mark.parametrize(
    ("problem", "published"),
    [
        (developed.PROBLEMS["rosenbrock"], 0.299273),
        (developed.PROBLEMS["rosenbrock-cvar"], 0.66355),
        (developed.PROBLEMS["newsvendor"], -136.521),
        (Sampled(**developed.PORTFOLIO, risk=lr.CVaR(0.9)), 0.096975),
        (developed.PROBLEMS["portfolio"], 0.152977),
    ],
    ids=["rosenbrock", "rosenbrock-cvar", "newsvendor", "portfolio-0.9", "portfolio-0.99"],
)
@pytest.mark.parametrize(
    "variant", [Variant(), Variant(shift=1e6, reverse=True)], ids=["plain", "shifted"]
)
def test_published_optima(problem, published, variant):
    solution = lr.minimize(problem.statement(variant))
    assert float(problem.objective(solution.x)) == pytest.approx(published, rel=GOAL)
    assert solution.objective - variant.shift == pytest.approx(published, rel=3 * GOAL)


@pytest.mark.parametrize(
    ("changes", "variant", "objective"),
    [
        ({"least": 0.1}, Variant(shift=1e6), None),
        ({"least": 0.01, "regularization": 1e-5}, Variant(), 2.060721e-3),
    ],
    ids=["small target", "high contrast"],
)
def test_the_heated_rod(changes, variant, objective):
    trial = attempt(
        Control(cells=40, count=4, nodes=5, target=lambda x: 0.1 + 0 * x, **changes), variant
    )
    assert trial.solution.converged
    assert trial.gap < 1e-8
    assert objective is None or trial.solution.objective == pytest.approx(objective, rel=1e-5)


def test_a_grid_that_spoils_the_result_is_named():
    grid = lr.ParameterGrid([st.norm()] * 3)
    with pytest.warns(lr.ConvergenceWarning, match="grid is too coarse.*the distributions"):
        coarse = minimize(developed.portfolio, grid, [0.2], lr.CVaR(0.99), bounds=(0, 0.28))
    assert coarse.converged
    assert abs(float(coarse.x) - 0.115573) > 0.03
    assert "warnings" not in minimize(lambda u, p: (u - p).square().sum(1), grid, [1.0] * 3).stats


def test_interpolate_asks_for_the_law():
    model = lr.Model(
        developed.newsvendor, lr.ParameterGrid([developed.log_normal(100, 30)]), start=[50]
    )
    solution = lr.minimize(lr.RiskControl(model=model, risk=lr.Expectation(), interpolate=True))
    assert float(solution.x) == pytest.approx(81.121, rel=5e-3)


@pytest.mark.parametrize(
    "cost",
    [
        lambda u, p: -p[:, 0] * u[:, 0],
        lambda u, p: -p[:, 0] * u[:, 0].log(),
        lambda u, p: -(u * p).exp(),
    ],
    ids=["linear", "logarithm", "exponential"],
)
def test_an_unbounded_problem_is_named(cost):
    with pytest.warns(lr.ConvergenceWarning, match="unbounded"):
        assert minimize(cost, [P], [1.0]).status == "unbounded"


@pytest.mark.parametrize(("unit", "shift"), [(1e6, 0.0), (1e-6, 0.0), (1.0, 1e6)])
def test_finite_differences_find_each_controls_units(unit, shift):
    def cost(u, p):
        u, p = u.numpy(), p.numpy()
        return shift + np.cosh(u[:, 0] / unit - p[:, 0]) + (u[:, 1] - p[:, 1]) ** 2

    solution = minimize(cost, [P, P], [0.0, 0.0], adjoint="finite-differences")
    assert relative(solution.x.numpy() / [unit, 1], [1, 1]) < 5e-3


def test_a_wrong_gradient_is_named():
    def adjoint(u, p):
        return (u - p).square().sum(1), lambda weights: weights[:, None] * (2 * (u - p) + 1)

    with pytest.warns(lr.ConvergenceWarning) as caught:
        solution = minimize(lambda u, p: adjoint(u, p)[0], [P], [3.0], adjoint=adjoint)
    assert "gradient does not fit its cost" in str(caught[0].message)
    assert not solution.converged


@pytest.mark.parametrize("risk", [lr.Expectation(), lr.MeanStd(0.5)], ids=["mean", "mean-std"])
def test_more_controls_than_a_dense_hessian_would_suit(risk):
    size = 1100
    weights, shape = torch.linspace(1, 30, size).double(), torch.linspace(0, 2, size).double()

    def cost(u, p):
        return (u - shape).square() @ weights * p[:, 0] / size + p[:, 1] * (u.mean(1) - 0.5) ** 2

    found = minimize(cost, [P, P], np.zeros(size), risk, bounds=(0, 1.5))
    reference = Sampled(
        cost=cost, laws=[P, P], start=[1] * size, bounds=(0, 1.5), risk=risk, samples=256
    )
    assert reference.gap(found, Variant()) < GOAL


@pytest.mark.parametrize("tensors", ["always", "never"])
def test_tensors_change_the_cost_and_not_the_answer(tensors):
    problem = developed.PROBLEMS["damper"]
    trial = attempt(problem, Variant(), tensors=tensors)
    assert trial.verdict == "right"
    assert (trial.solution.stats["max_rank"] > 1) == (tensors == "always")


def test_the_costs_tensor_is_made_when_it_is_read():
    grid, factors = lr.ParameterGrid([st.uniform(1, 0.01)] * 12, nodes=3), [1.0]

    def cost(u, p):
        return factors[0] * ((u[:, 0] - 1) ** 2 + u[:, 0] * p.mean(1))

    with ThreadPoolExecutor(1) as executor:
        first, second = (
            minimize(cost, grid, [0.0], options={"executor": executor, "tol": 0.1}) for _ in "ab"
        )
    assert float(grid.mean(first.cost)) == pytest.approx(first.objective, rel=1e-2)
    factors[0] = 2.0
    with pytest.raises(ValueError, match="the model has changed"):
        _ = second.cost


def test_a_weak_penalty_is_named_and_an_automatic_one_is_safe():
    problem = developed.PROBLEMS["cantilever"]
    model = problem.model(Variant(factor=1e3))
    with pytest.warns(lr.ConvergenceWarning, match='too weak.*penalty="auto"'):
        weak = lr.minimize(lr.StateConstraints(model=model, bounds=(None, 0)))
    assert weak.stats["any_violation"] > 0.9
    safe = lr.minimize(
        lr.StateConstraints(model=model, bounds=(None, 0), penalty="auto"), checks=2**16
    )
    failing = float((problem.losses(safe.x)[1] > 0).any(1).double().mean())
    assert 3e-4 < failing < 2.5e-3
    assert safe.stats["any_violation"] == pytest.approx(failing, rel=0.4)
    assert safe.violation < safe.stats["any_violation"]


@pytest.mark.parametrize(
    ("state", "largest"),
    [(lambda u, p: u * p, 1 / 1.5), (lambda u, p: u + 0 * p, 1.0), (lambda u, p: u * p / 10, 2.0)],
    ids=["bounded", "certain", "inactive"],
)
def test_an_automatic_penalty_keeps_a_bound_and_no_more(state, largest):
    model = lr.Model(lambda u, p: ((u[:, 0] - 2) ** 2, 1e5 * state(u, p)), [P], start=[0.0])
    solution = lr.minimize(lr.StateConstraints(model=model, bounds=(None, 1e5), penalty="auto"))
    assert 0.99 * largest < float(solution.x) < 1.002 * largest
    assert solution.violation < 3e-3


def test_an_automatic_penalty_names_bounds_that_cannot_be_met():
    model = lr.Model(lambda u, p: (u[:, 0] ** 2, p - u), [P], start=[0.0], bounds=(0, 1.2))
    with pytest.warns(lr.ConvergenceWarning, match="infeasible"):
        solution = lr.minimize(lr.StateConstraints(model=model, bounds=(None, 0), penalty="auto"))
    assert solution.violation == pytest.approx(0.3, abs=0.01)


def test_a_design_finds_its_step_and_a_step_too_short_is_not_trusted():
    grid = lr.ParameterGrid([P] * 3, nodes=3)
    model = lr.Model(
        lambda u, p: 1e-8 * (p / (u + 0.1)).sum(1), grid, start=[0.5] * 3, bounds=(0, 1)
    )
    problem, roots = (
        lr.RandomDesign(model=model, volume_fraction=0.5),
        torch.cartesian_prod(*grid.nodes).sqrt(),
    )
    exact = (1.8 * roots / roots.sum(1, keepdim=True) - 0.1).T.reshape(3, 3, 3, 3)
    solver = lr.solvers.ProjectedGradient(window=10)
    assert relative(lr.minimize(problem, solver=solver).x, exact) < 5e-3
    with pytest.warns(lr.ConvergenceWarning, match="raise step_size"):
        lr.minimize(problem, solver=replace(solver, step_size=0.01), max_iterations=30)


def test_a_design_under_the_law_gets_the_nodes_that_it_needs():
    def target(p):
        return 4 * (p - 1.03).abs()

    model = lr.Model(lambda u, p: (u - target(p)).square().sum(1), [P], start=[0.5])
    solution = lr.minimize(lr.RandomDesign(model=model), window=10)
    grid, points = solution.stats["grid"], torch.linspace(0.5, 1.5, 1000).double()[:, None]
    assert grid.shape > model.grid.shape
    assert (grid.evaluate(solution.x, points) - target(points)).square().mean() < GOAL * target(
        points
    ).var()


NORMAL = st.norm()


@pytest.mark.parametrize("level", [0.999, 0.9999])
def test_a_tail_that_the_first_sample_barely_meets(level):
    found = minimize(lambda u, p: (u - 3) ** 2 + u * p, [NORMAL], [1.0], lr.CVaR(level))
    exact = 3 - NORMAL.pdf(NORMAL.ppf(level)) / (1 - level) / 2
    assert float(found.x) == pytest.approx(exact, rel=5e-3)


@pytest.mark.parametrize("seed", range(2))
def test_the_kink_of_one_sample_is_not_taken_for_the_optimum(seed):
    found = minimize(lambda u, p: u + 1e3 * (p - u).relu(), [NORMAL], [0.0], options={"seed": seed})
    assert float(found.x) == pytest.approx(NORMAL.isf(1e-3), abs=0.03)


def test_an_optimum_where_the_cost_is_certain():
    found = minimize(lambda u, p: (u - 0.3) ** 2 + u * p, [NORMAL], [1.0], lr.CVaR(0.9))
    assert abs(float(found.x)) < 1e-6


@pytest.mark.parametrize("seed", [2, 3])
def test_a_rare_case_that_has_half_of_the_curvature(seed):
    def cost(u, p):
        return (u[:, 0] - p[:, 1]) ** 2 + (p[:, 0] > 2.5) / NORMAL.sf(2.5) * (u[:, 0] - 5) ** 2

    found = minimize(cost, [NORMAL] * 2, [0.0], options={"seed": seed})
    assert float(found.x) == pytest.approx(2.5, abs=0.05)
