"""A built-in problem reports whatever its solver has when the time is up."""

import math

import pytest

import torchlr as lr
from tests.surface import built_in
from torchlr.drivers.monitor import Monitor
from torchlr.running.settings import make_problem

pytestmark = pytest.mark.filterwarnings("ignore::torchlr.ConvergenceWarning")


# The obstacle is solved by its first iterate, which no time limit cuts off.
@pytest.mark.parametrize("name", [name for name in built_in("problems") if name != "obstacle"])
def test_a_problem_reports_a_run_that_had_no_time(name):
    report = make_problem(name, {}, small=True).run(time_limit=1e-6)
    assert report.solution.status is lr.Status.TIME_LIMIT
    assert report.figures


@pytest.fixture
def late_after_two_steps(monkeypatch):
    def is_late(monitor):
        return math.isfinite(monitor.time_limit) and monitor.iterations >= 2

    monkeypatch.setattr(Monitor, "is_late", is_late)


def test_a_design_that_is_cut_off_between_its_checks_has_its_cost(late_after_two_steps):
    figures = make_problem("topology", {}, small=True).run(time_limit=60).figures
    assert figures["compliance_error"] is None
    assert 0 < figures["compliance_std"] < figures["compliance"] <= figures["objective"]


def test_a_galerkin_control_goes_on_from_where_its_time_ended(late_after_two_steps):
    problem = make_problem("heat-control", {}, small=True).statement()
    cut = lr.minimize(problem, time_limit=60)
    assert cut.status is lr.Status.TIME_LIMIT
    continued, unbroken = lr.minimize(problem, x0=cut), lr.minimize(problem)
    assert continued.converged
    assert continued.history[0].residual < unbroken.history[0].residual
    assert continued.objective == pytest.approx(unbroken.objective, rel=1e-4)
