"""Constraints and risk measures, against published optima and closed forms."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.stats as st
import torch
from scipy.optimize import LinearConstraint, NonlinearConstraint

import torchlr as lr

RETURNS = np.array([0.0101110, 0.0043532, 0.0137058])
COVARIANCE = np.array(
    [
        [0.00324625, 0.00022983, 0.00420395],
        [0.00022983, 0.00049937, 0.00019247],
        [0.00420395, 0.00019247, 0.00764097],
    ]
)
BEAM = [st.norm(4e4, 2e3), st.norm(2.9e7, 1.45e6), st.norm(500, 100), st.norm(1000, 100)]
NORMAL = st.norm()


def solved(function, laws, start, *constraints, risk=None, bounds=None, **options):
    model = lr.Model(function, laws, start=start, bounds=bounds)
    problem = lr.RiskControl(model=model, risk=risk or lr.Expectation(), constraints=constraints)
    return lr.minimize(problem, **options)


def portfolio(level, **options):
    """Rockafellar and Uryasev, "Optimization of conditional value-at-risk"."""
    budget = LinearConstraint([np.ones(3), RETURNS], [1, 0.011], [1, np.inf])
    law, risk = st.multivariate_normal(RETURNS, COVARIANCE), lr.CVaR(level)
    return solved(
        lambda u, p: -(u * p).sum(1),
        law,
        [1 / 3] * 3,
        budget,
        risk=risk,
        bounds=(0, None),
        **options,
    )


def beam(u, p):
    (w, t), (strength, modulus, x, y) = u.T, p.T
    stress = 600 * y / (w * t**2) + 600 * x / (w**2 * t)
    deflection = 4e6 / (modulus * w * t) * ((y / t**2) ** 2 + (x / w**2) ** 2).sqrt()
    return w * t, torch.stack([stress - strength, deflection - 2.2535], dim=1)


def beam_failures(control):
    points = st.qmc.Sobol(4, rng=1).random(2**20)
    points = np.column_stack([law.ppf(column) for law, column in zip(BEAM, points.T, strict=True)])
    return beam(control.expand(len(points), 2), torch.from_numpy(points))[1] > 0


@pytest.mark.parametrize(("level", "cvar"), [(0.9, 0.096975), (0.95, 0.115908), (0.99, 0.152977)])
def test_the_portfolio_has_its_published_shares(level, cvar):
    found = portfolio(level)
    assert found.converged
    assert found.x.tolist() == pytest.approx([0.452013, 0.115573, 0.432414], abs=0.01)
    assert found.risk == pytest.approx(cvar, rel=1e-3)
    assert found.constraints[0].value.tolist() == pytest.approx([1, 0.011], abs=1e-10)


@pytest.mark.parametrize("joint", [False, True])
def test_the_cantilever_is_as_reliable_as_asked(joint):
    safe = lr.ChanceConstraint(bounds=(None, 0), probability=0.00135, joint=joint)
    found = solved(beam, BEAM, [2.0, 2.0], safe, bounds=(1, 4))
    failures = beam_failures(found.x)
    true = (failures.any(1, keepdim=True) if joint else failures).double().mean(0)
    assert found.converged
    assert 0.9 * 0.00135 < true.max() < 1.1 * 0.00135
    assert ((found.constraints[0].value - true).abs() < 4 * found.constraints[0].error + 2e-5).all()
    assert found.objective > 9.55 if joint else found.objective == pytest.approx(9.52, rel=3e-3)


@pytest.mark.parametrize(
    ("cost", "shift", "unit", "state"), [(1e-8, 0, 1, 1e7), (1, 1e6, 1e-5, 1e-9)]
)
def test_a_rare_two_sided_event_in_any_units(cost, shift, unit, state):
    """The largest u with |u p| ≤ 1 but for 1e-6, and the least v with v ≥ q but for that."""

    def function(u, p):
        u, v = u[:, 0] / unit, u[:, 1]
        return cost * (v - u) + shift, state * torch.stack([u * p[:, 0], p[:, 1] - v], dim=1)

    rare = lr.ChanceConstraint(bounds=([-state, -np.inf], [state, 0]), probability=1e-6)
    found = solved(function, [NORMAL] * 2, [unit, 0.0], rare)
    assert found.converged
    assert 2 * NORMAL.sf(unit / float(found.x[0])) == pytest.approx(1e-6, rel=0.1)
    assert NORMAL.sf(float(found.x[1])) == pytest.approx(1e-6, rel=0.1)


def test_a_discrete_demand_is_met_at_one_of_its_values():
    served = lr.ChanceConstraint(bounds=(0, None), probability=0.04)
    found = solved(lambda u, p: (u[:, 0], u - p), [st.poisson(4)], [1.0], served)
    assert found.converged
    assert st.poisson(4).isf(0.04) <= float(found.x) < st.poisson(4).isf(0.04) + 0.01


def test_a_risk_constraint_holds_beside_another_risk():
    """Both risks of u p are multiples of u, for p normal with the mean 1."""
    limit = lr.RiskConstraint(risk=lr.CVaR(0.99), upper=[1.0, np.inf])
    found = solved(
        lambda u, p: (-u[:, 0] * p[:, 0], u * p),
        [st.norm(1, 0.2)] * 2,
        [0.0],
        limit,
        risk=lr.MeanStd(2),
    )
    exact = 1 / (1 + 0.2 * NORMAL.pdf(NORMAL.isf(0.01)) / 0.01)
    assert (float(found.x), found.risk) == pytest.approx((exact, -0.6 * exact), rel=3e-3)
    assert found.constraints[0].value.tolist() == pytest.approx([1.0], abs=3e-3)


@pytest.mark.parametrize(
    "circle",
    [
        NonlinearConstraint(lambda u: u.square().sum(), 1, 1),
        NonlinearConstraint(lambda u: [float(np.hypot(*u))], 1, 1),
        {"type": "ineq", "fun": lambda u, r: r - u @ u, "args": (1.0,)},
    ],
    ids=["torch", "numpy", "dict"],
)
@pytest.mark.parametrize("on_grid", [False, True])
def test_a_nonlinear_constraint_projects_the_mean(circle, on_grid):
    laws = [st.uniform(2, 2), st.uniform(3, 2)]
    found = solved(
        lambda u, p: (u - p).square().sum(1),
        lr.ParameterGrid(laws) if on_grid else laws,
        [0.0, 0.0],
        circle,
    )
    assert found.converged
    assert found.x.tolist() == pytest.approx([0.6, 0.8], abs=3e-3)
    assert float(found.x.norm()) == pytest.approx(1, abs=1e-7)


def test_scenarios_give_the_optimum_of_their_linear_programme():
    losses = np.random.default_rng(0).normal(size=(40, 5)) * [1, 2, 1, 3, 1] + 0.1 * np.arange(5)
    rows = np.c_[losses, -np.ones(40), -np.eye(40)]
    costs = np.r_[np.zeros(5), 1, np.full(40, 1 / 8)]
    bounds = [(0, None)] * 5 + [(None, None)] + [(0, None)] * 40
    exact = scipy.optimize.linprog(costs, rows, np.zeros(40), [np.arange(46) < 5], [1], bounds)

    def loss(u, p):
        return (u * torch.from_numpy(losses)[p[:, 0].long()]).sum(1)

    grid, budget = (
        lr.ParameterGrid([st.randint(0, 40)], nodes=40),
        LinearConstraint(np.ones(5), 1, 1),
    )
    found = solved(loss, grid, [0.2] * 5, budget, risk=lr.CVaR(0.8), bounds=(0, 1))
    assert found.converged
    assert found.risk == pytest.approx(exact.fun, abs=1e-4)


class MeanVariance(lr.RiskMeasure):
    def value(self, costs, weights):
        return weights @ costs + weights @ (costs - weights @ costs) ** 2


MIXED = 0.5 * NORMAL.pdf(NORMAL.isf(0.1)) / 0.1 + 0.2 * NORMAL.pdf(NORMAL.isf(0.01)) / 0.01


@pytest.mark.parametrize("solver", ["reduced-newton", "sampled-sqp"])
@pytest.mark.parametrize(
    ("risk", "of_deviation"),
    [
        (MeanVariance(), lambda s: s**2),
        (lr.Entropic(1.5), lambda s: 0.75 * s**2),
        (lr.MeanSemideviation(0.8), lambda s: 0.8 * s / 2**0.5),
        (lr.CVaRMixture([0, 0.9, 0.99], [0.3, 0.5, 0.2]), lambda s: MIXED * s),
    ],
    ids=["own", "entropic", "semideviation", "mixture"],
)
def test_each_risk_of_a_normal_cost_has_its_closed_form(risk, of_deviation, solver):
    def exact(u):
        return (u - 2) ** 2 + of_deviation(np.hypot(u, 0.5))

    best = scipy.optimize.minimize_scalar(exact)
    found = solved(
        lambda u, p: (u[:, 0] - 2) ** 2 + u[:, 0] * p[:, 0] + p[:, 1] / 2,
        [NORMAL] * 2,
        [0.0],
        risk=risk,
        solver=solver,
    )
    assert found.converged
    assert float(found.x) == pytest.approx(best.x, abs=0.02)
    assert found.risk == pytest.approx(best.fun, abs=4 * found.stats["objective_error"] + 2e-3)


def test_what_cannot_be_met_is_told():
    def function(u, p):
        return u.sum(1), u[:, :1] - p

    safe = lr.ChanceConstraint(bounds=(None, 0), probability=0.01)
    apart = NonlinearConstraint(lambda u: u.square().sum(), 9, np.inf)
    for constraints in ([safe], [lr.RiskConstraint(risk=lr.CVaR(0.9), upper=9), apart]):
        with pytest.warns(
            lr.ConvergenceWarning, match=rf"constraints\[{len(constraints) - 1}\].*infeasible"
        ):
            assert (
                solved(function, [NORMAL], [0.5, 0.5], *constraints, bounds=(0, 1)).status
                == "infeasible"
            )
    with pytest.raises(ValueError, match=r"constraints\[1\] is infeasible"):
        solved(function, [NORMAL], [0.5, 0.5], safe, LinearConstraint([1, 1], 3), bounds=(0, 1))
    with pytest.warns(lr.ConvergenceWarning, match="unbounded"):
        solved(function, [NORMAL], [0.5, 0.5], safe)
    with pytest.warns(lr.ConvergenceWarning, match="nothing constrains it"):
        solved(function, [NORMAL], [0.5, 0.5], bounds=(0, 1))
    with pytest.raises(ValueError, match="cannot keep constraints"):
        solved(function, [NORMAL], [0.5, 0.5], safe, solver="reduced-newton")
    with pytest.raises(ValueError, match="return a pair"):
        solved(lambda u, p: u.sum(1), [NORMAL], [0.5, 0.5], safe)
    with pytest.raises(ValueError, match="probability"):
        lr.ChanceConstraint(bounds=(None, 0), probability=1.0)


def test_a_measure_that_ignores_constants_is_refused():
    class Utility(lr.RiskMeasure):
        def value(self, costs, weights):
            return weights @ costs.exp()

    with pytest.raises(ValueError, match="rise by 1"):
        lr.RiskConstraint(risk=Utility(), upper=0)


def test_a_rare_event_counts_under_a_constraint_too():
    def cost(u, p):
        return (u[:, 0] - p[:, 0] - 1e4 * p[:, 1]) ** 2

    for seed in range(2):
        laws, slack = [NORMAL, st.bernoulli(1e-4)], LinearConstraint([1], ub=50)
        assert float(solved(cost, laws, [0.0], slack, seed=seed).x) == pytest.approx(1, abs=0.1)


def test_a_start_at_the_constrained_maximum_is_left():
    laws, circle = [st.norm(2, 0.5), st.norm(0, 0.5)], NonlinearConstraint(lambda u: u @ u, 1, 1)
    found = solved(lambda u, p: (u - p).square().sum(1), laws, [-1.0, 0.0], circle)
    assert found.x.tolist() == pytest.approx([1, 0], abs=0.01)


def test_a_start_of_a_billion_times_the_solution_leaves_no_slack():
    safe = lr.ChanceConstraint(bounds=(None, 0), probability=1e-3)
    found = solved(lambda u, p: (u[:, 0], p - u), [NORMAL], [1e9], safe)
    assert float(found.x) == pytest.approx(NORMAL.isf(1e-3), abs=0.02)
    found = solved(lambda u, p: (u - p)[:, 0] ** 2, [NORMAL], [1e9], LinearConstraint([1], -5))
    assert float(found.x) == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("solver", ["reduced-newton", "sampled-sqp"])
def test_an_infinite_risk_does_not_converge(solver):
    with pytest.warns(lr.ConvergenceWarning, match="the risk may be infinite"):
        solved(lambda u, p: (u - p)[:, 0] ** 2, [NORMAL], [1.0], risk=lr.Entropic(), solver=solver)


def test_exponential_utility_far_in_a_tail():
    found = solved(lambda u, p: -(u * p)[:, 0], [st.norm(2)], [0.0], risk=lr.Entropic())
    assert float(found.x) == pytest.approx(2, abs=0.02)


class SortedCVaR(lr.RiskMeasure):
    def value(self, costs, weights):
        ordered, order = costs.sort()
        quantile = ordered[(weights[order].cumsum(0) < 0.9).sum()]
        return quantile + weights @ (costs - quantile).relu() / 0.1


class PlainMeanStd(lr.RiskMeasure):
    def value(self, costs, weights):
        return weights @ costs + (weights @ (costs - weights @ costs) ** 2).sqrt()


@pytest.mark.parametrize("solver", ["reduced-newton", "sampled-sqp"])
@pytest.mark.parametrize(
    ("risk", "optimum"),
    [(SortedCVaR(), 3 - NORMAL.pdf(NORMAL.ppf(0.9)) / 0.1), (PlainMeanStd(), 2)],
)
def test_a_formula_may_have_kinks(risk, optimum, solver):
    found = solved(
        lambda u, p: (u**2 / 2 - u * p)[:, 0], [st.norm(3)], [0.0], risk=risk, solver=solver
    )
    assert float(found.x) == pytest.approx(optimum, abs=0.02)


def test_a_clipped_state_is_not_called_infeasible():
    safe = lr.ChanceConstraint(bounds=(None, 0), probability=0.01)
    with pytest.warns(lr.ConvergenceWarning, match="return the signed margin"):
        found = solved(lambda u, p: (u[:, 0], (p - u).relu()), [NORMAL], [0.0], safe)
    assert found.status == "stagnated"


def test_a_constraint_that_takes_python_numbers_keeps_its_gradient():
    curve = NonlinearConstraint(lambda u: u[0] + math.exp(u[1]), -np.inf, 2)
    exact = scipy.optimize.minimize(lambda u: np.sum((u - [1, 2]) ** 2), [0, 0], constraints=curve)
    laws = [st.norm(1, 0.5), st.norm(2, 0.5)]
    found = solved(lambda u, p: (u - p).square().sum(1), laws, [0.0, 0.0], curve)
    assert found.x.tolist() == pytest.approx(exact.x, abs=0.01)


@pytest.mark.parametrize("start", [1e-4, 1e-12, 1e-30])
@pytest.mark.parametrize("bounds", [(0, 10), None])
def test_a_small_start_is_not_taken_for_the_size_of_the_control(start, bounds):
    safe = lr.ChanceConstraint(bounds=(None, 0), probability=0.01)
    found = solved(lambda u, p: (u[:, 0], 3 + p - u), [NORMAL], [start], safe, bounds=bounds)
    assert found.converged
    assert float(found.x) == pytest.approx(3 + NORMAL.isf(0.01), abs=0.02)


def test_as_many_chance_constraints_as_controls():
    """Each member's load is log-normal, so its least size is a quantile of that."""
    mixing = np.random.default_rng(0).uniform(0.05, 0.2, (3, 60))
    loads, safe = torch.from_numpy(mixing), lr.ChanceConstraint(bounds=(None, 0), probability=0.02)
    found = solved(lambda u, p: (u.sum(1), (p @ loads).exp() - u), [NORMAL] * 3, [9.0] * 60, safe)
    probabilities = NORMAL.sf(found.x.log().numpy() / np.linalg.norm(mixing, axis=0))
    assert found.converged
    assert probabilities == pytest.approx(0.02, rel=0.08)


def test_a_long_step_out_of_the_feasible_set_does_not_make_it_infeasible():
    """Lee, Choi and Gorsich's example, whose first constraint has no slope at x = 0."""

    def function(u, p):
        (x, y), (a, b) = (u + 0.3 * p).T, u.T
        along, across = 0.9063 * x + 0.4226 * y - 6, 0.4226 * x - 0.9063 * y
        bent = along**2 + along**3 - 0.6 * along**4 + across - 1
        margins = [1 - x**2 * y / 20, bent, 1 - 80 / (x**2 + 8 * y + 5)]
        return -((a + b - 10) ** 2) / 30 - (a - b + 10) ** 2 / 120, torch.stack(margins, dim=1)

    safe = lr.ChanceConstraint(bounds=(None, 0), probability=0.02275)
    for seed in range(4):
        found = solved(function, [NORMAL] * 2, [5.0, 5.0], safe, bounds=(0, 10), seed=seed)
        assert found.objective == pytest.approx(-1.9078, rel=2e-3)
