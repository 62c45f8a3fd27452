"""The loop that runs every optimiser, on scripted iterates."""

import math
from dataclasses import dataclass, replace

import pytest
import torch

import torchlr as lr
from torchlr.toolkit import Iterate, Stop


@dataclass(frozen=True, kw_only=True)
class Scripted(lr.Optimizer):
    """Its problem is the list of what it yields or raises."""

    statement = list
    tol: float = 1e-3

    def iterate(self, problem, *, format, x0):
        for k, entry in enumerate(problem):
            if isinstance(entry, Exception):
                raise entry
            yield Iterate(x=k, **entry)


def stopped(script, message, **options):
    with pytest.warns(lr.ConvergenceWarning, match=message):
        return lr.minimize(script, solver=Scripted, **options)


def test_only_a_judged_iterate_with_twice_its_error_converges():
    script = [
        {"optimality": 0.0, "provisional": True},
        {"optimality": 0.0, "error": 6e-4},
        {"optimality": 5e-4, "error": 4e-4, "details": lambda: {"stats": {"mine": 1}}},
        AssertionError("it went on"),
    ]
    solution = lr.minimize(script, solver=Scripted)
    assert (solution.converged, solution.x, solution.iterations) == (True, 2, 2)
    assert (solution.method, solution.stats["mine"]) == ("Scripted", 1)


def test_the_best_iterate_has_the_lowest_objective():
    script = [{"optimality": o, "objective": j} for o, j in [(0.1, 5.0), (1.0, 2.0), (0.5, 3.0)]]
    assert stopped(script, "no more progress").x == 1


def test_the_optimality_decides_between_objectives_within_their_errors():
    pairs = [(0.5, 1.0), (0.1, 1.01), (0.3, 0.99)]
    script = [{"optimality": o, "objective": j, "objective_error": 0.1} for o, j in pairs]
    assert stopped(script, "no more progress").x == 1


def test_a_falling_objective_is_progress_and_a_constant_one_is_not():
    falling = [{"optimality": 1.0, "objective": 0.5**k} for k in range(50)]
    assert stopped(falling, "max_iterations=30", max_iterations=30).x == 30
    assert stopped([falling[0]] * 50, "no more progress").iterations < 15


def test_a_stop_gives_its_cause_and_the_best_iterate():
    solution = stopped([{"optimality": 1.0}, Stop("in a fog", "wait")], "in a fog: wait")
    assert (solution.status, solution.x) == ("stagnated", 0)


def test_a_nan_ends_the_run_with_the_iterate_before_it():
    assert stopped([{"optimality": 1.0}, {"optimality": math.nan}], "on a NaN").x == 0


def test_the_faults_of_a_plugin_are_named():
    with pytest.raises(ValueError, match="stopped before its first iterate"):
        lr.minimize([], solver=Scripted)
    with pytest.raises(TypeError, match="does not implement iterate or minimize"):
        lr.minimize([], solver=type("Empty", (Scripted,), {"iterate": lr.Optimizer.iterate}))


@dataclass(frozen=True, kw_only=True)
class Heron(lr.Optimizer):
    """With a loop and a verdict of its own, as the first release asked for."""

    statement = torch.Tensor
    tol: float = 1e-12

    def minimize(self, problem, *, format, x0):
        x, steps = problem if x0 is None else x0, []
        while True:
            steps.append(lr.Step(len(steps), float((x * x / problem - 1).norm()), 1, 0.0, x=x))
            if self.callback:
                self.callback(steps[-1])
            if (done := steps[-1].residual <= self.tol) or len(steps) > self.max_iterations:
                break
            x = (x + problem / x) / 2
        return lr.Solution(
            x=x,
            status=lr.Status("converged" if done else "max_iterations"),
            message="Heron",
            residual=steps[-1].residual,
            iterations=len(steps) - 1,
            history=tuple(steps),
        )


def test_an_optimiser_with_its_own_minimize_warns_and_resumes(tmp_path):
    two, file = torch.tensor([2.0]).double(), lr.Checkpoint(tmp_path / "root", resume=True)
    with pytest.warns(lr.ConvergenceWarning, match="Heron"):
        lr.minimize(two, solver=Heron(max_iterations=2), checkpoint=file)
    resumed, unbroken = (lr.minimize(two, solver=Heron(), checkpoint=c) for c in (file, None))
    assert float(resumed.x) == pytest.approx(math.sqrt(2), rel=1e-12)
    assert (resumed.iterations, resumed.method) == (unbroken.iterations, "Heron")
    assert "resumed at iteration 2" in resumed.message


def test_a_subclass_of_a_built_in_optimiser_may_wrap_its_minimize(tmp_path):
    class Signed(lr.solvers.InteriorPoint):
        def minimize(self, problem, *, format, x0):
            return replace(super().minimize(problem, format=format, x0=x0), message="signed")

    A = lr.KroneckerOperator([{1: [1.0, 2.0, 4.0]}], (2, 3))
    problem = lr.Obstacle(operator=A, load=[-1, 1], bounds=(-0.4, None))
    solution = lr.minimize(problem, solver=Signed(), checkpoint=tmp_path / "run")
    assert (solution.converged, solution.message) == (True, "signed")
    assert (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("kind", "option"),
    [
        (lr.solvers.SemismoothNewton, "tol"),
        (lr.solvers.SemismoothNewton, "rtol"),
        (lr.solvers.ReducedNewton, "tol"),
        (lr.solvers.SampledSQP, "tol"),
        (lr.solvers.ProjectedGradient, "step_size"),
    ],
)
def test_a_default_that_depends_on_the_problem_differs_from_its_number(kind, option):
    number = float(getattr(kind(), option))
    assert kind() != kind(**{option: number})
    assert len({kind(), kind(), kind(**{option: number}), kind(**{option: number})}) == 2
    assert kind() == kind(max_iterations=kind().max_iterations)
    assert getattr(kind(), option) == number
