"""The optimiser for costly models, against closed forms."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.stats as st
import torch
from hypothesis import given, settings
from hypothesis import strategies as draw

import torchlr as lr
from torchlr.solvers.optimization.stand_in.programme import Limits, Rows, minimized

NORMAL = st.norm()


class Counted:
    """A black box that keeps the size of each batch, and its rows."""

    def __init__(self, function):
        self.function, self.batches, self.rows = function, [], []

    def __call__(self, u, p):
        self.batches.append(len(u))
        self.rows += map(tuple, np.column_stack([u, p]))
        return self.function(u, p)


def stated(function, laws, start, *constraints, risk=None, bounds=None, **options):
    model = lr.Model(lr.Simulator(function), laws, start=start, bounds=bounds)
    risk = risk or lr.Expectation()
    return lr.RiskControl(model=model, risk=risk, constraints=constraints, **options)


def chance(probability, **options):
    return lr.ChanceConstraint(bounds=(None, 0), probability=probability, **options)


def strut(u, p):
    return u[:, 0] + 4 * u[:, 1], p.prod(1, keepdims=True) / u.prod(1, keepdims=True) - 1


def strut_problem(function=strut, probability=1e-3):
    laws = [st.lognorm(0.3), st.lognorm(0.4)]
    return stated(function, laws, [3.0, 3.0], chance(probability), bounds=(0.2, 20))


def strut_truth(u, probability=1e-3):
    """The relative gap, and the probability of a failure."""
    least = 4 * np.exp(0.5 * NORMAL.isf(probability) / 2)
    return float(u[0] + 4 * u[1]) / least - 1, NORMAL.sf(float(u.prod().log()) / 0.5)


@pytest.mark.parametrize("probability", [0.05, 1e-6])
def test_a_reliable_design_takes_few_runs(probability):
    box = Counted(strut)
    found = lr.minimize(strut_problem(box, probability), max_runs=300)
    gap, failing = strut_truth(found.x, probability)
    assert (found.method, found.converged) == ("stand-in", True)
    assert found.evaluations == len(box.rows) == len(set(box.rows)) < 250
    assert abs(gap) < 3e-3
    assert abs(found.violation - failing) < 3 * found.constraints[0].error < 0.2 * probability


@pytest.mark.parametrize(
    ("risk", "factor"),
    [
        (lr.CVaR(0.95), NORMAL.pdf(NORMAL.ppf(0.95)) / 0.05),
        (lr.MeanStd(2.0), 2.0),
    ],
)
def test_a_portfolio_meets_its_linear_constraint(risk, factor):
    means, deviations = np.array([0.05, 0.1, 0.2]), np.array([0.05, 0.1, 0.3])

    def objective(u):
        return factor * np.linalg.norm(deviations * u) - means @ u

    whole = scipy.optimize.LinearConstraint([[1, 1, 1]], 1, 1)
    best = scipy.optimize.minimize(objective, np.full(3, 1 / 3), constraints=whole, tol=1e-12)
    laws = list(map(st.norm, means, deviations))
    problem = stated(lambda u, p: -(u * p).sum(1), laws, [1, 0, 0], whole, risk=risk, bounds=(0, 1))
    found = lr.minimize(problem, max_runs=300)
    assert found.converged
    assert float(found.x.sum()) == pytest.approx(1, abs=1e-5)
    assert objective(found.x.numpy()) - best.fun < 1e-2 * np.linalg.norm(deviations * best.x)
    assert abs(found.objective - best.fun) < 3 * found.stats["objective_error"] + 1e-4


def test_a_risk_constraint_and_a_regularization():
    bounded = lr.RiskConstraint(risk=lr.Entropic(2.0), upper=0)
    problem = stated(
        lambda u, p: (u[:, 1], p - u.sum(1, keepdims=True)),
        [NORMAL],
        [0.0, 0.0],
        bounded,
        regularization=1.0,
    )
    found = lr.minimize(problem, max_runs=200)
    assert found.converged
    assert found.x.tolist() == pytest.approx([1, 0], abs=0.03)


def test_a_joint_constraint_on_a_state_of_many_entries():
    shares = np.linspace(0, 1, 20)

    def model(u, p):
        return u[:, 0], p[:, :1] * shares + p[:, 1:] * (1 - shares) - u

    problem = stated(model, [NORMAL] * 2, [1.0], chance(0.01, joint=True), bounds=(0, 5))
    found = lr.minimize(problem, max_runs=100)
    assert 1 - NORMAL.cdf(float(found.x)) ** 2 == pytest.approx(0.01, rel=0.1)


def test_the_design_stays_on_the_safe_side_of_an_atom():
    demand = st.poisson(4)
    problem = stated(lambda u, p: (u[:, 0], p - u), [demand], [1.0], chance(0.03), bounds=(0, 20))
    found = lr.minimize(problem, max_runs=200)
    assert found.converged
    assert demand.isf(0.03) <= float(found.x) < demand.isf(0.03) + 0.02


def test_a_narrow_valley_is_followed_to_its_end():
    def model(u, p):
        return 100 * (u[:, 0] - u[:, 1] + 0.02 * p[:, 0]) ** 2 + 0.01 * (u.sum(1) - 3) ** 2

    found = lr.minimize(stated(model, [NORMAL], [-1.0, 0.0], bounds=(-3, 3)), max_runs=300)
    assert found.converged
    assert found.x.tolist() == pytest.approx([1.5, 1.5], abs=0.1)


def test_a_deeper_valley_is_found():
    def model(u, p):
        return ((u + p) ** 4 - 16 * (u + p) ** 2 + 5 * (u + p))[:, 0]

    found = lr.minimize(stated(model, [st.norm(0, 0.1)], [3.0], bounds=(-5, 5)), max_runs=300)
    assert found.converged
    assert float(found.x) == pytest.approx(-2.9, abs=0.02)


def test_a_second_mode_of_failure_is_found_at_the_end_of_a_parameter():
    def model(u, p):
        return u[:, 0], np.maximum(p[:, 0] - u[:, 0], 30 * (p[:, 1] - 2.5 - u[:, 0] / 10))

    problem = stated(model, [NORMAL] * 2, [5.0], chance(1e-3), bounds=(0, 10))
    with pytest.warns(lr.ConvergenceWarning):
        u = float(lr.minimize(problem, max_runs=100, seed=2).x)
    assert 1 - NORMAL.cdf(u) * NORMAL.cdf(2.5 + u / 10) < 1.3e-3


def test_a_rare_loss_withholds_the_verdict_and_shows_in_the_error():
    def model(u, p):
        return u[:, 0] + 0.3 * p[:, 1] + 200 * (p[:, 0] - u[:, 0]).clip(0)

    problem, objectives = stated(model, [NORMAL] * 2, [5.0], bounds=(2, 8)), []
    for seed in range(3):  # Rounding sends a search along another path on another processor.
        with pytest.warns(lr.ConvergenceWarning):
            found = lr.minimize(problem, max_runs=150, seed=seed)
        u = float(found.x)
        objectives.append(u + 200 * (NORMAL.pdf(u) - u * NORMAL.sf(u)))
        assert abs(found.objective - objectives[-1]) < 3 * found.stats["objective_error"]
    assert min(objectives) < 3.1  # The least is 2.89, and at the lower bound it is 3.7.


def test_an_infinite_risk_has_no_verdict():
    problem = stated(lambda u, p: (u - p)[:, 0] ** 2, [NORMAL], [1.0], risk=lr.Entropic(1.0))
    with pytest.warns(lr.ConvergenceWarning, match="may be infinite"):
        assert not lr.minimize(problem, max_runs=200).converged


def test_the_region_stays_wider_than_a_noise():
    random = np.random.default_rng(0)

    def model(u, p):
        return ((u - p) ** 2).sum(1) + random.normal(size=len(u))

    with pytest.warns(lr.ConvergenceWarning):
        found = lr.minimize(stated(model, [st.norm(1, 0.5)] * 2, [3.0, -2.0]), max_runs=200)
    assert found.x.tolist() == pytest.approx([1, 1], abs=0.3)


def test_noise_is_averaged_and_shows_in_the_errors():
    random = np.random.default_rng(0)

    def noisy(u, p):
        return tuple(part + random.normal(0, 0.02, part.shape) for part in strut(u, p))

    with warnings.catch_warnings(action="ignore", category=lr.ConvergenceWarning):
        found = lr.minimize(strut_problem(noisy), max_runs=150)
    gap, failing = strut_truth(found.x)
    assert abs(gap) < 0.01
    assert abs(found.violation - failing) < 3 * found.constraints[0].error < 1e-3
    assert abs(found.objective - found.x[0] - 4 * found.x[1]) < 3 * found.stats["objective_error"]


@settings(max_examples=3)
@given(draw.sampled_from([1e-9, 1e7]), draw.sampled_from([0.0, 1e4]), draw.integers(0, 9))
def test_units_and_constants_change_no_verdict(unit, offset, seed):
    def model(u, p):
        return unit * (offset + (u[:, 0] / unit - np.exp(p[:, 0] / 4)) ** 2)

    problem = stated(model, [NORMAL], [3 * unit], bounds=(-unit, 5 * unit))
    found = lr.minimize(problem, max_runs=200, seed=seed)
    assert found.converged
    assert float(found.x) / unit == pytest.approx(np.exp(1 / 32), abs=0.03)


def test_a_larger_budget_goes_on_from_the_cache(tmp_path):
    def solved(box, probability=0.01, **options):
        problem = stated(box, [st.lognorm(0.3)], [3.0], chance(probability), bounds=(1, 5))
        return lr.minimize(problem, **{"max_runs": 200, "cache": tmp_path / "runs.db"} | options)

    box = Counted(lambda u, p: (u[:, 0], p / u - 1))
    with pytest.warns(lr.ConvergenceWarning, match="within max_runs=24.*probability.*±"):
        short = solved(box, max_runs=24)
    assert (short.status, short.evaluations) == ("max_evaluations", 24)
    longer, unbroken = solved(box), solved(box.function, cache=None)
    assert longer.x.equal(unbroken.x)
    assert len(box.rows) == unbroken.evaluations == 24 + longer.evaluations
    other = solved(box, 0.02)
    assert other.converged
    assert other.evaluations < unbroken.evaluations


def test_batches_fill_the_workers():
    box, counts = Counted(strut), []
    options = {"max_iterations": 2, "callback": lambda _: counts.append(len(box.rows))}
    with ThreadPoolExecutor(7) as pool, pytest.warns(lr.ConvergenceWarning):
        lr.minimize(strut_problem(box), max_runs=300, executor=pool, **options)
    assert [count % 7 for count in counts] == [0, 0, 0]


def test_a_problem_without_a_solution_says_so():
    tight = stated(lambda u, p: (u[:, 0], p - u), [NORMAL], [0.5], chance(0.01), bounds=(0, 1))
    endless = stated(lambda u, p: p[:, 0] - u[:, 0], [NORMAL], [1.0])
    for problem, status in [(tight, "infeasible"), (endless, "unbounded")]:
        with pytest.warns(lr.ConvergenceWarning, match=status):
            assert lr.minimize(problem, max_runs=300).status == status


def test_failed_runs_are_skipped_or_named():
    def model(u, p):
        return np.where(u[:, 0] > 0.5, np.nan, (u[:, 0] - 1 - p[:, 0] / 10) ** 2)

    problem = stated(model, [NORMAL], [0.0], bounds=(-1, 2))
    with pytest.raises(lr.ModelError, match="NaN"):
        lr.minimize(problem, max_runs=200)
    with pytest.warns(lr.ConvergenceWarning, match="fail"):
        found = lr.minimize(problem, max_runs=200, on_failure="skip")
    assert not found.converged
    assert 0.2 < float(found.x) <= 0.5


def test_a_budget_that_is_too_small_takes_no_run():
    with pytest.raises(ValueError, match=r"max_runs=10 does not suffice.*at least 14"):
        lr.minimize(strut_problem(box := Counted(strut)), max_runs=10)
    assert not box.rows


def test_a_budget_that_suffices_for_sampling_keeps_it():
    problem = stated(lambda u, p: ((u - p) ** 2).sum(1), [NORMAL], [1.0])
    assert lr.minimize(problem, max_runs=10**6).method == "reduced-newton"
    assert lr.minimize(problem, max_runs=100, max_evaluations=256).method == "stand-in"


def test_a_state_that_nothing_bounds_gets_a_warning():
    problem = stated(lambda u, p: (((u - p) ** 2).sum(1), p), [NORMAL], [1.0])
    with pytest.warns(lr.ConvergenceWarning, match="nothing constrains it"):
        assert abs(lr.minimize(problem, max_runs=100).x) < 0.05


def test_an_infeasible_programme_ends_at_its_least_violation():
    def rows(x):
        return Rows(
            np.array([x[1], 3 - x[0], x[1] ** 2 - 9]), np.array([[0, 1], [-1, 0], [0, 2 * x[1]]])
        )

    limits = Limits(np.eye(2), np.full(2, -0.5), np.full(2, 2.0))
    assert minimized(rows, [np.zeros(2)], limits, 1.0).x == pytest.approx([1, -0.5])


def test_a_programme_leaves_the_filters_of_warnings_alone():
    seen = []

    def rows(x):
        seen.append(list(warnings.filters))
        return Rows(np.array([(x[0] - 0.3) ** 2]), 2 * (x[None] - 0.3))

    before, limits = list(warnings.filters), Limits(np.eye(1), -np.ones(1), np.ones(1))
    assert minimized(rows, [np.zeros(1)], limits, 1.0).x == pytest.approx([0.3], abs=1e-3)
    assert all(filters == before for filters in seen)


def wells(u, p):
    return ((u + p) ** 4 - 16 * (u + p) ** 2 + 5 * (u + p)).sum(1)


def wells_problem(function=wells, **options):
    model = lr.Model(function, [st.norm(0, 0.1)] * 2, start=[3.0, 3.0], bounds=(-5, 5))
    return lr.RiskControl(model=model, risk=lr.Expectation(), **options)


def test_starts_find_the_distinct_minima():
    rows = []
    found = lr.minimize(wells_problem(lambda u, p: rows.append(len(u)) or wells(u, p)), starts=9)
    minima = found.stats["minima"]
    assert found.converged
    assert found.evaluations == sum(rows)
    assert found.x.tolist() == pytest.approx([-2.9, -2.9], abs=0.02)
    assert (len(minima), sum(m["starts"] for m in minima)) == (4, 9)
    assert [m["objective"] for m in minima] == sorted(m["objective"] for m in minima)


def test_starts_share_a_budget_and_respect_the_constraints():
    right = scipy.optimize.LinearConstraint([[1, 0]], 1, np.inf)
    problem = wells_problem(lr.Simulator(wells), constraints=[right])
    with warnings.catch_warnings(action="ignore", category=lr.ConvergenceWarning):
        found = lr.minimize(problem, starts=[[3, 3], [3, -3], [-3, -3]], max_runs=200)
    assert found.evaluations <= 200
    assert found.x.tolist() == pytest.approx([2.74, -2.9], abs=0.05)
    assert len(found.stats["minima"]) > 1


def test_a_start_at_which_the_model_fails_is_named_or_skipped():
    problem = wells_problem(lambda u, p: wells(u, p) + 0 * (u[:, 0] + 4).log())
    with pytest.raises(lr.ModelError, match=r"search from -4\.5, 0"):
        lr.minimize(problem, starts=[[3, 3], [-4.5, 0]])
    with pytest.warns(lr.ConvergenceWarning, match="1 of the searches failed"):
        assert lr.minimize(problem, starts=[[3, 3], [-4.5, 0]], on_failure="skip").converged


def test_sqp_takes_its_gradients_from_the_runs_that_gave_its_values():
    rows = []

    def function(u, p):
        rows.extend(map(tuple, torch.cat([u, p], 1).tolist()))
        return u[:, 0], p.prod(1) / u[:, 0] - 1

    model = lr.Model(function, [st.lognorm(0.2)] * 3, start=[3.0], bounds=(1, 5))
    lr.minimize(lr.RiskControl(model=model, risk=lr.Expectation(), constraints=[chance(0.05)]))
    assert len(rows) - len(set(rows)) <= 4 < 1000 < len(rows)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": 0}, "starts must be"),
        ({"starts": torch.zeros(2, 3)}, r"shape \(K, 2\)"),
        ({"starts": [[0, 0]], "x0": [1, 1]}, "x0 cannot be given"),
        ({"starts": 2, "checkpoint": "unused"}, "use cache"),
        ({"starts": 8, "max_runs": 50}, "each of 8 starts"),
    ],
)
def test_bad_starts_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        lr.minimize(wells_problem(), **options)
