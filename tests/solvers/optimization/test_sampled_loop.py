"""The loop of the sampled optimisers, part by part, with a method that is solved by hand."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
import torch

import torchlr as lr
from torchlr.solvers.optimization.sampled.loop import Loop, State, growth_for, is_fitted
from torchlr.solvers.optimization.sampled.method import Assessment, Method
from torchlr.solvers.optimization.sampled.objective import Objective
from torchlr.solvers.optimization.sampled.sampler import Sampler
from torchlr.solvers.optimization.sampled.tails import missed_tail
from torchlr.solvers.optimization.sampled_sqp import adjoints
from torchlr.solvers.optimization.sampled_sqp.point import Point, run_for_point
from torchlr.toolkit import Estimate, Samples, Stop

NORMAL, TOL = scipy.stats.norm(), 0.02


class Distance(Assessment):
    """The distance of the control from the sample's mean of `target`."""

    scale, reference, final, shortfall, entries = 1.0, 1.0, True, 0.0, 1
    objective = Estimate(0.0)

    def __init__(self, control, samples, target):
        self.control, self.samples, self._target = control, samples, target
        self.mean = samples.weights @ target(samples.points)
        self.parts = [Estimate(float((control - self.mean).abs()), len(samples.weights) ** -0.5)]

    def tails(self):
        return []

    def risk_shares(self):
        return [self.samples.weights]

    def influences(self, points=None):
        return (self._target(self.samples.points if points is None else points) - self.mean).abs()


class Halving(Method):
    """Each step goes half the way to the sample's mean."""

    first_runs = 4

    def __init__(self, target=lambda p: 3 + p[:, 0], **options):
        model = lr.Model(lambda u, p: u[:, 0], [NORMAL], start=[0.0])
        problem = lr.RiskControl(model=model, risk=lr.Expectation())
        self.objective = Objective(lr.solvers.SampledSQP(tol=TOL, **options), problem, problem.risk)
        self.target, self.log = target, []

    def start(self, control, samples):
        return self.assess(control, samples, None)

    def assess(self, control, samples, last):
        self.log.append(("draw", len(samples.weights)))
        return Distance(control, samples, self.target)

    def step(self, point):
        self.log.append(("step", len(point.samples.weights)))
        return Distance((point.control + point.mean) / 2, point.samples, self.target)

    def steps_of_iteration(self, point):
        return 3

    def least_runs(self):
        return 256

    def downhill(self, point):
        return None

    def probe(self, point, step):
        return point.control + step, -1.0

    def under_law(self, point, samples):
        return None

    def details(self, point):
        return {}


def state_at(method, control, count, **fields):
    samples = Sampler(method.objective).draw(count)
    return State(method.start(torch.tensor([control]).double(), samples), **fields)


def loop_of(method):
    return Loop(method, None)


def test_most_steps_are_on_small_samples_and_the_last_act_is_a_fresh_one():
    method = Halving()
    result = next(iterate for iterate in loop_of(method) if not iterate.provisional)
    sizes = [count for kind, count in method.log if kind == "draw"]
    steps = [count for kind, count in method.log if kind == "step"]
    assert abs(float(result.x) - 3) < TOL
    assert result.bound <= TOL
    assert sizes == sorted(sizes)
    assert method.log[-1][0] == "draw"
    assert np.median(steps) < sizes[-1] / 100


@pytest.mark.parametrize(
    ("value", "error", "fitted"),
    [
        (0.01, 0.1, True),
        (0.09, 0.1, False),
        (0.9, 50.0, False),
        (0.019, 0.0, True),
        (0.019, 0.004, False),
    ],
)
def test_a_fit_ends_in_the_samples_error_or_within_tol(value, error, fitted):
    point = state_at(Halving(), 0.0, 4).point
    point.parts = [Estimate(0.0), Estimate(value, error)]
    assert is_fitted(point, TOL) == fitted


def test_a_start_of_the_callers_is_not_fitted_to_a_sample_that_cannot_fault_it():
    near, far, own = (Loop(Halving(), x0).begin().point for x0 in ([3.0], [30.0], None))
    assert [len(point.samples.weights) for point in (near, far, own)] == [256, 4, 4]


def test_a_fit_pauses_for_an_iterate_and_is_no_longer_fresh():
    method = Halving()
    state = loop_of(method).fit(state_at(method, -1000.0, 64))
    assert method.log.count(("step", 64)) == 3
    assert not state.fresh
    assert not state.fitted


def test_only_a_fresh_sample_that_can_tell_its_error_gives_a_verdict():
    method = Halving()
    loop, state = loop_of(method), state_at(method, 3.0, 2**15)
    assert loop.judge(state)
    assert not loop.judge(replace(state, fresh=False))
    assert not loop.judge(state_at(method, 3.0, 1024))
    assert not loop.judge(state_at(method, 3.1, 2**15))
    state.point.shortfall = 2.0
    assert not loop.judge(state)


def test_a_sample_grows_with_its_error_or_after_two_failures():
    method = Halving()
    loop, accurate = loop_of(method), state_at(method, 3.0, 2**15)
    assert [growth_for(excess) for excess in (1.1, 2, 100)] == [2, 4, 4]
    assert len(loop.draw(state_at(method, 3.0, 256)).point.samples.weights) == 1024
    again = loop.draw(accurate)
    assert len(again.point.samples.weights) == 2**15
    assert not again.point.samples.points.equal(accurate.point.samples.points)
    assert len(loop.draw(again).point.samples.weights) == 2**16


def test_a_budget_that_cannot_reach_tol_ends_the_run():
    with pytest.raises(Stop, match="held back by the sampling error of 512 runs"):
        list(loop_of(Halving(max_evaluations=512)))


def test_steps_that_fail_get_larger_samples_before_the_run_ends():
    class Stuck(Halving):
        def step(self, point):
            raise Stop("as it is stuck", "try again")

    method = Stuck()
    with pytest.raises(Stop, match="stuck"):
        list(loop_of(method))
    assert [count for _, count in method.log] == [4, 16, 64, 256, 256, 256, 256]


def test_a_saddle_is_left_and_not_confirmed():
    class OnSaddle(Halving):
        def downhill(self, point):
            return torch.ones(1)

    for method, confirmed, control in [(Halving(), True, 3.0), (OnSaddle(), False, 3.1)]:
        state = loop_of(method).confirm(state_at(method, 3.0, 2**15))
        assert (state.confirmed, float(state.point.control)) == (confirmed, pytest.approx(control))


def test_a_tail_that_the_sample_has_missed_is_found():
    method = Halving(lambda p: p[:, 0] + 1e5 * (p[:, 0] < -4.5))
    focus = missed_tail(state_at(method, 0.0, 512).point, Sampler(method.objective), TOL)
    assert focus.mean == pytest.approx([-4.7], abs=0.2)
    assert missed_tail(state_at(Halving(), 3.0, 512).point, Sampler(method.objective), TOL) is None


def test_the_control_retreats_from_where_the_model_fails():
    class Fragile(Halving):
        def assess(self, control, samples, last):
            if last is not None and control > 2.5:
                raise lr.ModelError("out of range")
            return super().assess(control, samples, last)

    method = Fragile()
    assert 2 < float(loop_of(method).draw(state_at(method, 3.0, 16)).point.control) <= 2.5


@pytest.mark.parametrize("most_entries", [2**21, 2**8], ids=["all runs", "some runs"])
@pytest.mark.parametrize("known", [0, 1, 13])
def test_the_gradients_of_many_quantiles_have_their_closed_form(monkeypatch, most_entries, known):
    """The quantile of u_k p is u_k times that of p."""
    monkeypatch.setattr(adjoints, "_MOST_ENTRIES", most_entries)
    model = lr.Model(lambda u, p: (u.sum(1), u * p), [NORMAL] * 12, start=np.ones(12))
    safe = lr.ChanceConstraint(bounds=(None, 1), probability=0.1)
    problem = lr.RiskControl(model=model, risk=lr.Expectation(), constraints=[safe])
    objective = Objective(lr.solvers.SampledSQP(), problem, problem.risk)
    samples = Samples(model.grid, 4096, continuous=True)
    runs = run_for_point(objective, model.start, samples)
    runs = runs._replace(slopes=runs.slopes[:, :known])
    point = Point(problem, objective, model.start, samples, runs, 1.0)
    assert point.gradients[0].numpy() == pytest.approx(np.ones(12))
    assert point.gradients[1:].numpy() == pytest.approx(NORMAL.isf(0.1) * np.eye(12), abs=0.05)
    assert (len(point.pairs.runs) <= 2 * 4096) == (most_entries < 4096)
    assert math.isfinite(float(point.deviations(torch.ones(12).double()).norm()))
