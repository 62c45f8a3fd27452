"""Against the penalised problem on the full grid, solved by scipy."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchlr as lr
from tests.dense import relative
from torchlr.solvers.optimization.moreau_yosida.penalty import Penalty

GRID = lr.ParameterGrid([scipy.stats.uniform(-1, 2)] * 4, nodes=5)
MIXING = torch.linspace(-2, 3, 12, dtype=torch.float64).reshape(4, 3).cos() / 10
TARGET = torch.tensor([1.0, -1.0, 0.2], dtype=torch.float64)


def run(u, p):
    y = (1 + p @ MIXING) * (u + 0.2 * u.roll(1, 1)) + 0.1 * u**3
    return (y - TARGET).square().sum(1), y


def problem_of(bounds, penalty=100.0, limits=None, function=run, **options):
    model = lr.Model(function, GRID, start=np.zeros(3), bounds=limits)
    return lr.StateConstraints(
        model=model, bounds=bounds, penalty=penalty, regularization=0.1, **options
    )


def optimum(lower, upper, penalty, limits):
    points = torch.cartesian_prod(*GRID.nodes)
    weights = lr.from_factors(GRID.weights).to_dense().flatten()

    def objective(x):
        u = torch.tensor(x, requires_grad=True)
        costs, y = run(u.expand(len(points), -1), points)
        excess = torch.nn.functional.softplus(
            torch.cat([y - upper, lower - y], 1), 2 * penalty**0.5
        )
        value = weights @ (costs + penalty / 2 * excess.square().sum(1)) + 0.05 * u @ u
        return value.item(), torch.autograd.grad(value, u)[0].numpy()

    options = {"bounds": [limits or (None, None)] * 3, "options": {"ftol": 0, "gtol": 1e-10}}
    return scipy.optimize.minimize(objective, np.zeros(3), jac=True, **options)


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize("gradients", ["model", "surrogate"])
@pytest.mark.parametrize(
    ("lower", "penalty", "limits"),
    [(None, 100.0, None), (-0.6, 1e4, None), (-0.6, 100.0, (-0.4, 1))],
)
def test_the_optimum_is_that_of_the_full_grid(lower, penalty, limits, gradients):
    exact = optimum(lower or -1e3, 0.5, penalty, limits)
    solution = lr.minimize(
        problem_of((lower, 0.5), penalty, limits), gradients=gradients, format="ht"
    )
    assert relative(solution.x, exact.x) < 1e-3
    assert solution.penalized == pytest.approx(exact.fun, rel=1e-4)
    assert solution.objective < solution.penalized
    assert isinstance(solution.cost, lr.HT)


@pytest.mark.filterwarnings("ignore:.*the penalty is too weak")
def test_the_violation_is_that_of_plain_sampling_and_falls_with_the_penalty():
    points = torch.from_numpy(np.random.default_rng(0).uniform(-1, 1, (200_000, 4)))
    found = []
    for penalty in (10.0, 100.0, 1000.0):
        solution = lr.minimize(
            problem_of((None, 0.5), penalty, smoothing=0.1 / penalty**0.5), checks=16384
        )
        sampled = (run(solution.x.expand(len(points), -1), points)[1] > 0.5).double().mean()
        assert solution.violation == pytest.approx(float(sampled), abs=3e-3)
        found.append(solution.violation)
    assert found[0] > 1.5 * found[1] > 2.25 * found[2] > 0


def test_a_bound_that_no_control_can_meet_is_named():
    with pytest.warns(lr.ConvergenceWarning, match=r"violation is 1\.00e\+00.*likely infeasible"):
        solution = lr.minimize(problem_of((None, -2.0), limits=(-1, 1)))
    assert solution.status == "infeasible"
    assert solution.x.tolist() == [-1, -1, -1]


@given(st.floats(0, 200), st.floats(-1e3, 1e3))
def test_the_softplus_does_not_overflow(exponent, state):
    penalty = Penalty.of(problem_of((None, 0.0), 10**exponent), 1)
    y = torch.tensor([[state]], dtype=torch.float64)
    value, slope = penalty.derivatives(y)
    assert torch.cat([value[None], slope, penalty.curvatures(y)]).isfinite().all()
    plus = float((2 * value / penalty.weight).sqrt())
    assert max(state, 0) * (1 - 1e-12) <= plus + 1e-150
    assert plus <= (max(state, 0) + penalty.smoothing * np.log(2)) * (1 + 1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: problem_of((1, 0)), "bounds are crossed"),
        (lambda: problem_of((0, 1), penalty=0), "penalty must be finite and positive"),
        (lambda: lr.minimize(problem_of((None, [1, 2]))), "size of bounds is 2.*size 3"),
        (lambda: lr.minimize(problem_of((0, 1), mass=np.ones(4))), "size of mass is 4"),
        (
            lambda: lr.minimize(problem_of((0, 1), function=lambda u, p: u[:, 0])),
            "must return a pair",
        ),
        (lambda: lr.minimize(problem_of((0, 1)), gradients="surogate"), "Did you mean 'surrogate'"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
