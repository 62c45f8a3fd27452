"""`minimize` counts, caps and keeps the runs of a `Model`."""

import multiprocessing
import pickle
import sqlite3
import sys
import threading
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest
import scipy.stats
import torch

import torchlr as lr
from tests.surrogates.test_simulators import served
from torchlr.toolkit import Iterate, OutOfBudget, RunRecord

LAWS = [scipy.stats.norm()] * 2
SAFE = [lr.ChanceConstraint(bounds=(None, 0), probability=0.05)]
SQP = {"solver": "sampled-sqp", "tol": 0.05}
KINDS = ["autograd", "adjoint", "batched", "single"]


class Spy:
    """A model that lists its rows, and fails where it is told to."""

    def __init__(self, fails=None, raises=False):
        self.rows, self.fails, self.raises = [], fails, raises

    def __call__(self, u, p):
        u, p = torch.as_tensor(u), torch.as_tensor(p)
        self.rows += map(bytes, torch.cat([u, p], 1).detach().numpy())
        costs = (u - 1 - 0.3 * p).square().sum(1)
        if self.fails is not None and (bad := self.fails(u, p)).any():
            if self.raises:
                raise RuntimeError("no mesh")
            costs = costs + torch.where(bad, torch.nan, 0.0)
        return costs, p[:, 0] + 0.3 * p[:, 1] ** 2 - u[:, 1]

    def adjoint(self, u, p):
        def vjp(weights):
            return weights[0][:, None] * 2 * (u - 1 - 0.3 * p) - weights[1] * torch.tensor([0, 1])

        return self(u, p), vjp

    def model(self, kind):
        def single(u, p):
            return tuple(float(part) for part in self(u[None], p[None]))

        function = {"batched": lr.Simulator(self), "single": lr.Simulator(single, batched=False)}
        adjoint = self.adjoint if kind == "adjoint" else None
        return lr.Model(function.get(kind, self), LAWS, start=[0.0, 0.0], adjoint=adjoint)

    def problem(self, kind="batched"):
        return lr.RiskControl(model=self.model(kind), risk=lr.Expectation(), constraints=SAFE)

    @property
    def repeats(self):
        return len(self.rows) - len(set(self.rows))


def short(problem, **options):
    with pytest.warns(lr.ConvergenceWarning, match="max_runs"):
        found = lr.minimize(problem, **options)
    assert found.status == "max_evaluations"
    return found


@dataclass(frozen=True, kw_only=True)
class Scatter(lr.Optimizer):
    """Each batch depends on all of its data, and the last on its budget."""

    statement: ClassVar[type] = lr.RiskControl
    _takes_gradients: ClassVar[bool] = False
    tol: float = 1e-9
    seed: int = 0
    executor: object = None

    def iterate(self, problem, *, format, x0):
        record = RunRecord.of(problem.model, self.executor)
        while True:
            values = record.data()[2]
            yield Iterate(
                x=torch.tensor([len(values), record.left]), optimality=1, provisional=True
            )
            count = max(1, min(16, record.left))
            seed = [self.seed, count, len(values), int(values.nansum().abs())]
            record(*np.random.default_rng(seed).normal(size=(2, count, 2)))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", [{}, {"max_runs": 10**6}])
def test_evaluations_are_the_rows_that_the_model_got(kind, options):
    spy = Spy()
    found = lr.minimize(spy.problem(kind), **SQP, **options)
    assert found.converged
    assert found.evaluations == len(spy.rows)
    if options or kind in ("batched", "single"):
        assert spy.repeats <= 2


@pytest.mark.parametrize("kind", ["autograd", "batched"])
@pytest.mark.parametrize("statement", ["risk", "penalty", "design"])
def test_every_optimiser_counts_and_keeps_the_cap(statement, kind, tmp_path):
    spy, grid = Spy(), lr.ParameterGrid(LAWS, nodes=4)

    def function(u, p):
        return spy(u, p) if statement == "penalty" else 1 + spy(u, p)[0]

    model = lr.Model(lr.Simulator(function) if kind == "batched" else function, grid, start=[0, 0])
    if statement == "penalty":
        problem = lr.StateConstraints(model=model, bounds=(None, 3), penalty=1e3)
    else:
        make = lr.RiskControl if statement == "risk" else lr.RandomDesign
        problem = make(model=model, risk=lr.Expectation())
    solver = {"solver": problem.default_solver, "tol": 0.01}
    solver |= {"window": 2, "step_size": 0.3} if statement == "design" else {}
    with ThreadPoolExecutor(2) as pool:
        assert lr.minimize(problem, executor=pool, **solver).evaluations == len(spy.rows)
    whole = lr.minimize(problem, max_runs=10**6, **solver)
    spy.rows, cap = [], whole.evaluations - 1
    found = short(problem, max_runs=cap, cache=tmp_path / "runs.db", **solver)
    assert found.evaluations == len(spy.rows) <= cap
    rest = lr.minimize(problem, max_runs=10**6, cache=tmp_path / "runs.db", **solver)
    assert rest.converged
    assert found.evaluations + rest.evaluations == len(spy.rows) <= whole.evaluations + 16


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_runs_in_other_processes_are_counted_and_kept(tmp_path):
    log = tmp_path / "rows"

    def function(u, p):
        with log.open("a") as file:
            file.write("." * len(u))
        return (u - p).square().sum(1)

    problem = lr.RiskControl(model=lr.Model(function, LAWS, start=[1, 1]), risk=lr.Expectation())
    method = "fork" if sys.platform == "linux" else "spawn"  # The first is far quicker.
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
        options = {"executor": pool, "tol": 0.05}
        counts = [
            lr.minimize(problem, cache=cache, **options).evaluations
            for cache in (None, tmp_path / "runs.db", tmp_path / "runs.db")
        ]
    assert sum(counts) == len(log.read_text())
    assert counts[2] == 0 < counts[1] <= counts[0]


@pytest.mark.parametrize("kind", KINDS[:3])
def test_a_larger_budget_goes_on_where_the_last_ended(kind, tmp_path):
    whole = lr.minimize(Spy().problem(kind), max_runs=10**6, **SQP)
    spy, options = Spy(), {"cache": tmp_path / "runs.db", **SQP}
    first, again = (
        short(spy.problem(kind), max_runs=whole.evaluations - 1, **options) for _ in "12"
    )
    assert again.evaluations == 0
    assert again.x.equal(first.x)
    assert (first.x - whole.x).norm() < 0.2  # It is not the start.
    rest = lr.minimize(spy.problem(kind), max_runs=whole.evaluations, **options)
    assert torch.allclose(rest.x, whole.x, rtol=1e-9)
    assert len(spy.rows) == whole.evaluations


def test_the_gradients_of_a_server_take_no_run_and_are_kept(tmp_path):
    with served() as address:
        model = lr.Model(lr.UMBridge(address, "smooth"), [scipy.stats.uniform()] * 2, start=[1.0])
        assert RunRecord.of(model).workers == 8
        problem = lr.StateConstraints(model=model, bounds=(-5, 5), penalty=1.0)
        options = {"solver": "moreau-yosida", "max_runs": 60, "cache": tmp_path / "runs.db"}
        first = short(problem, **options)
    again = short(problem, **options)  # The server is down by now.
    assert again.evaluations == 0 < first.evaluations <= 60
    assert again.x.equal(first.x)
    assert float(first.x) < 0.5


def test_a_checkpoint_with_a_cache_repeats_nothing(tmp_path):
    spy, whole = Spy(), lr.minimize(Spy().problem(), **SQP)
    options = {
        "cache": tmp_path / "runs.db",
        "checkpoint": lr.Checkpoint(tmp_path / "c", resume=True),
    }

    def interrupt(step):
        if step.iteration == whole.iterations:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        lr.minimize(spy.problem(), callback=interrupt, **options, **SQP)
    assert lr.minimize(spy.problem(), **options, **SQP).converged
    assert len(spy.rows) == whole.evaluations


def test_the_runs_of_other_calls_are_free_data_and_the_same_call_sees_what_it_saw(tmp_path):
    spy = Spy()

    def call(seed, max_runs):
        options = {"max_runs": max_runs, "cache": tmp_path / "runs.db"}
        found = short(spy.problem(), solver=Scatter(seed=seed), **options)
        return found.evaluations, int(found.x[0])

    assert [call(0, 40), call(1, 40), call(0, 40), call(1, 40)] == [
        (40, 40),
        (40, 80),
        (0, 40),
        (0, 80),
    ]
    # Its last batch was cut to the budget, so with a larger one it strays.
    assert [call(0, 80), call(0, 80), call(0, 40)] == [(40, 120), (0, 120), (0, 40)]
    assert spy.repeats == 0


def test_a_record_runs_each_row_once_and_nothing_beyond_its_budget():
    spy = Spy(lambda u, p: p[:, 0] > 1)

    class Asking(Scatter):
        def iterate(self, problem, *, format, x0):
            record, points = RunRecord.of(problem.model), [[0.0, 0.0], [2.0, 0.0], [0.0, 0.0]]
            values = record([1.0, 1.0], points)
            assert values.isnan().tolist() == [[False] * 2, [True] * 2, [False] * 2]
            assert (record.left, record.workers, len(record.data()[0])) == (1, 3, 2)
            with pytest.raises(OutOfBudget):
                record([2.0, 2.0], points)
            with pytest.raises(ValueError, match=r"points must have shape \(N, 2\)"):
                record([2.0, 2.0], [[0.0]])
            yield Iterate(x=torch.zeros(2), optimality=0.0)

    with ThreadPoolExecutor(3) as pool, pytest.warns(lr.ConvergenceWarning, match="1 runs failed"):
        lr.minimize(spy.problem(), solver=Asking(executor=pool), max_runs=3, on_failure="skip")
    assert len(spy.rows) == 2


def test_a_few_runs_fill_all_workers():
    together = threading.Barrier(24, timeout=20)
    simulator = lr.Simulator(lambda u, p: together.wait(), batched=False)
    with ThreadPoolExecutor(24) as pool:
        record = RunRecord.of(lr.Model(simulator, LAWS, start=[0.0]), pool)
        assert record([0.0], np.arange(48.0).reshape(24, 2)).shape == (24, 1)


def test_an_optimiser_with_its_own_loop_ends_with_its_best_step():
    class Walk(Scatter):
        def minimize(self, problem, *, format, x0):
            for k in range(100):
                control = torch.full((2,), k / 2, dtype=torch.float64)
                cost = float(problem.model.run_forward(control, torch.zeros(1, 2))[0])
                self.callback(lr.Step(k, 1.0, 1, 0.0, cost, control))

    found = short(Spy().problem(), solver=Walk(), max_runs=5)
    assert (found.x.tolist(), found.evaluations) == ([1, 1], 5)


def test_an_optimiser_that_calls_minimize_shares_its_record():
    class Twice(Scatter):
        def iterate(self, problem, *, format, x0):
            for seed in range(2):
                yield Iterate(x=lr.minimize(problem, seed=seed, **SQP).x, optimality=1 - seed)

    spy = Spy()
    assert lr.minimize(spy.problem(), solver=Twice()).evaluations == len(spy.rows)


def test_a_field_that_is_computed_late_keeps_the_cap():
    spy = Spy()
    needed = lr.minimize(spy.problem(), **SQP).evaluations
    spy.rows = []
    found = lr.minimize(spy.problem(), max_runs=needed + 5, **SQP)
    for solution in (found, pickle.loads(pickle.dumps(found))):
        with pytest.raises(ValueError, match=rf"solution.cost .* max_runs={needed + 5}"):
            _ = solution.cost
    assert len(spy.rows) <= needed + 5
    with ThreadPoolExecutor(2) as pool:
        found = lr.minimize(spy.problem(), max_runs=2 * needed, executor=pool, **SQP)
    assert found.cost.shape == (9, 9)


@pytest.mark.parametrize("raises", [False, True])
@pytest.mark.parametrize("kind", KINDS[:3])
def test_failed_runs_are_named_or_skipped(kind, raises):
    spy = Spy(lambda u, p: p[:, 0] * p[:, 1] > 2.1, raises)
    with pytest.raises(lr.ModelError) as raised:
        lr.minimize(spy.problem(kind), **SQP)
    assert raised.value.point.prod() > 2.1
    controls, points, values = raised.value.runs
    assert torch.allclose(values[:, 0], (controls - 1 - 0.3 * points).square().sum(1))
    spy.rows = []
    with pytest.warns(lr.ConvergenceWarning, match="runs failed and were left out"):
        found = lr.minimize(spy.problem(kind), on_failure="skip", **SQP)
    assert found.converged
    assert found.evaluations == len(spy.rows)
    assert found.x[0] == pytest.approx(1, abs=0.03)
    assert found.stats["failures"]["probability"] == pytest.approx(0.027, rel=0.5)
    assert (found.stats["failures"]["points"].prod(1) > 2.1).all()


def test_there_is_no_verdict_where_much_of_the_law_fails():
    with pytest.warns(lr.ConvergenceWarning, match="no verdict"):
        found = lr.minimize(Spy(lambda u, p: p[:, 1] > 0.8).problem(), on_failure="skip", **SQP)
    assert not found.converged
    assert found.stats["failures"]["probability"] == pytest.approx(0.21, abs=0.05)


@pytest.mark.parametrize("kind", ["autograd", "batched"])
def test_the_edge_of_the_domain_is_named_soon(kind):
    def solved(edge):
        spy = Spy(lambda u, p: u[:, 0] > edge)

        def cost(u, p):
            return spy(u, p)[0]

        model = lr.Model(lr.Simulator(cost) if kind == "batched" else cost, LAWS, start=[0, 0])
        return lr.minimize(lr.RiskControl(model=model, risk=lr.Expectation()))

    with pytest.warns(lr.ConvergenceWarning, match="steps lead to where the model fails"):
        assert solved(0.5).evaluations < 5000
    with pytest.warns(lr.ConvergenceWarning, match="at the edge of the model's domain"):
        assert solved(1.0).converged
    assert solved(1.1).converged


def test_a_resumed_call_repeats_no_failed_run_and_no_batch_that_raised(tmp_path):
    spy = Spy(lambda u, p: p[:, 0] > 1.5, raises=True)
    options = {"solver": Scatter(), "on_failure": "skip", "cache": tmp_path / "runs.db"}
    counts = [short(spy.problem(), max_runs=n, **options).evaluations for n in (64, 64, 128)]
    assert counts == [64, 0, 64]
    assert len(spy.rows) == 128


def test_a_run_that_ctrl_c_made_fail_is_made_again(tmp_path):
    errors = [KeyboardInterrupt(), RuntimeError("the program got a signal")]

    def run(u, p):
        if errors:
            raise errors.pop()
        return u.sum()

    model = lr.Model(lr.Simulator(run, batched=False), LAWS, start=[0, 0])
    problem = lr.RiskControl(model=model, risk=lr.Expectation())
    options = {"solver": Scatter(), "on_failure": "skip", "cache": tmp_path / "runs.db"}
    with pytest.raises(KeyboardInterrupt):
        lr.minimize(problem, max_runs=16, **options)
    assert short(problem, max_runs=16, **options).evaluations == 16


def test_failures_that_stopped_a_call_are_tried_again(tmp_path):
    spy, options = Spy(lambda u, p: u[:, 0] > 0.2), {"cache": tmp_path / "runs.db", **SQP}
    with pytest.warns(lr.ConvergenceWarning, match="where the model fails"):
        lr.minimize(spy.problem("autograd"), **options)
    spy.fails = None
    assert lr.minimize(spy.problem("autograd"), **options).converged


def test_a_batch_that_raised_counts_against_the_cap():
    spy = Spy(lambda u, p: p[:, 0] > 1, raises=True)
    found = short(spy.problem(), solver=Scatter(), max_runs=64, on_failure="skip")
    assert found.evaluations == len(spy.rows) == 64
    assert max(Counter(spy.rows).values()) == 2
    assert spy.repeats == 16


@pytest.mark.parametrize("on_failure", ["raise", "skip"])
@pytest.mark.parametrize("solver", ["sampled-sqp", Scatter()])
def test_a_model_that_always_fails_is_an_error_until_it_is_mended(solver, on_failure, tmp_path):
    spy = Spy(lambda u, p: p[:, 0] < np.inf, raises=True)
    options = {"solver": solver, "on_failure": on_failure, "cache": tmp_path / "runs.db"}
    with pytest.raises(lr.ModelError, match="no mesh"):
        lr.minimize(spy.problem("single"), max_runs=1500, **options)
    assert len(spy.rows) < 20
    spy.fails = None
    assert "failures" not in short(spy.problem(), max_runs=1500, **options).stats


def test_a_cache_of_another_model_is_refused_and_left_as_it_is(tmp_path):
    options = {"solver": Scatter(), "max_runs": 20, "cache": tmp_path / "runs.db"}
    short(Spy().problem(), **options)

    def problem(controls, parameters):
        model = lr.Model(lambda u, p: u.sum(1), LAWS[:1] * parameters, start=[0] * controls)
        return lr.RiskControl(model=model, risk=lr.Expectation())

    with pytest.raises(ValueError, match="of 2 controls and 2 parameters, and this has 3 controls"):
        lr.minimize(problem(3, 1), **options)
    with pytest.raises(ValueError, match="and this has 4 parameters"):
        lr.surrogate(lambda p: p.sum(1), LAWS * 2, cache=options["cache"])
    with pytest.raises(lr.ModelError, match="give another model a new file"):
        lr.minimize(problem(2, 2), **options)
    with pytest.raises(lr.ModelError, match="give another model a new file"):
        lr.minimize(problem(2, 2), cache=options["cache"])
    assert short(Spy().problem(), **options).evaluations == 0


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE calls SET seen = 'x'",
        "UPDATE calls SET fingerprint = NULL, seen = NULL",
        "UPDATE batches SET attempts = 'x', call_number = x'ff'",
        "UPDATE extras SET outputs = 'x'",
        "DROP TABLE extras",
    ],
)
def test_a_damaged_history_costs_no_run(damage, tmp_path):
    spy, options = Spy(), {"cache": tmp_path / "runs.db", **SQP}
    lr.minimize(spy.problem(), **options)
    with closing(sqlite3.connect(options["cache"])) as database, database:
        database.execute(damage)
    assert lr.minimize(spy.problem(), **options).evaluations <= 2


def test_bad_arguments_get_a_clear_error(tmp_path):
    problem = Spy().problem()
    with pytest.raises(
        ValueError, match=r"max_runs=3 does not suffice .* SampledSQP.* in the cache"
    ):
        lr.minimize(problem, max_runs=3, cache=tmp_path / "runs.db", **SQP)
    for wrong in ({"max_runs": 0}, {"max_runs": 1.5}, {"on_failure": "ignore"}, {"cache": 3}):
        with pytest.raises((TypeError, ValueError), match=next(iter(wrong))):
            lr.minimize(problem, **wrong)
    K = lr.Parametric([scipy.stats.uniform(1, 1)], None, [[[1.0]]])
    one = {"control_matrix": [1.0], "mass": [1.0], "control_mass": [1.0], "target": [1.0]}
    equation = lr.RiskControl(model=lr.EquationModel(operator=K, **one), risk=lr.Expectation())
    with pytest.raises(ValueError, match=r"max_runs is for .* an EquationModel has none"):
        lr.minimize(equation, max_runs=100)
    with pytest.raises(ValueError, match=r"cache is for .* LinearControl has none"):
        lr.minimize(lr.LinearControl(operator=K, regularization=1, **one), cache="runs.db")
    model = lr.Model(lambda u, p: u.sum(1), lr.ParameterGrid(LAWS), start=[0.0])
    with pytest.raises(ValueError, match="does not suit a RandomDesign"):
        lr.minimize(lr.RandomDesign(model=model, risk=lr.Expectation()), on_failure="skip")


@pytest.mark.parametrize("kind", ["autograd", "differences", "batched", "single"])
def test_a_model_may_write_to_its_arguments_and_reuse_its_result(kind):
    buffer = np.zeros(2**16)

    def in_torch(u, p):
        p[:, 0] *= 1000
        u -= 1
        return (u[:, 0] - p[:, 0] / 1000).square()

    def in_numpy(u, p):
        result = buffer[: p[..., 0].size]
        result[:] = (u[..., 0] - 1 - p[..., 0]) ** 2
        return result

    function = lr.Simulator(in_numpy, kind == "batched") if kind in KINDS[2:] else in_torch
    adjoint = "finite-differences" if kind == "differences" else None
    model = lr.Model(function, [scipy.stats.norm(1)], start=[0.0], adjoint=adjoint)
    points = torch.tensor([[1.0], [2.0]], dtype=torch.float64)
    assert torch.allclose(
        model.with_gradients(model.start, points), points.new_tensor([[4, -4], [9, -6]])
    )
    assert points.tolist() == [[1], [2]]
    found = lr.minimize(lr.RiskControl(model=model, risk=lr.Expectation()))
    assert float(found.x) == pytest.approx(2, abs=0.02)
