"""Against the problem with every point of its grid, solved by scipy."""

import functools

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchlr as lr
from tests.dense import array, diffusion, fibre_matrices, relative

TERMS, GRID = diffusion(unknowns=8, parameters=2)
TARGET = lr.from_factors([np.sin(np.arange(8) / 2), [1, 1.2, 1.1], [1, 1, 0.8]])
ACTUATORS, AREAS, LOAD = np.eye(8)[:, 1:7] + 0.2, np.linspace(0.1, 0.2, 6), np.full(8, 0.1)


def problem_of(weight, smoothing=1e-2):
    return lr.SparseControl(
        operator=lr.KroneckerOperator(TERMS, (8, *GRID.shape)),
        grid=GRID,
        control_matrix=ACTUATORS,
        mass=np.full(8, 0.1),
        control_mass=AREAS,
        target=TARGET,
        load=LOAD,
        regularization=1e-3,
        sparsity_weight=weight,
        smoothing=smoothing,
    )


@functools.cache
def optimum(weight):
    _, weights, matrices = (
        torch.tensor(np.array(v)) for v in zip(*fibre_matrices(TERMS, GRID), strict=True)
    )
    B, areas, load = map(torch.tensor, (ACTUATORS, AREAS, LOAD))

    def objective(x):
        u = torch.tensor(x.reshape(9, 6), requires_grad=True)
        y = torch.linalg.solve(matrices, u @ B.T + load)
        squares = weights @ u**2
        value = 0.05 * weights @ (y - TARGET.to_dense().flatten(1).T).square().sum(1)
        value = value + areas @ (5e-4 * squares + weight * (squares + 1e-4).sqrt())
        return value.item(), torch.autograd.grad(value, u)[0].flatten().numpy()

    found = scipy.optimize.minimize(objective, np.zeros(54), jac=True, method="BFGS", tol=1e-11)
    return found.fun, found.x.reshape(9, 6).T.reshape(6, 3, 3)


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize(
    ("weight", "options"),
    [
        (0.0, {}),
        (0.02, {}),
        (0.02, {"space": "reduced"}),
        (0.02, {"method": "plain"}),
        (0.2, {"format": "tucker"}),
    ],
)
def test_the_optimum_is_that_of_the_full_grid(weight, options):
    value, control = optimum(weight)
    solution = lr.minimize(problem_of(weight), tol=1e-6, max_iterations=500, **options)
    assert solution.objective == pytest.approx(value, rel=1e-8)
    assert relative(solution.x, control) < 1e-4
    index, _, matrix = next(fibre_matrices(TERMS, GRID))
    assert (
        relative(matrix @ array(solution.state[:, *index]), ACTUATORS @ control[:, *index] + LOAD)
        < 1e-4
    )


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_the_support_is_shared_and_newton_takes_a_third_of_the_steps():
    fast = lr.minimize(problem_of(0.02, 1e-7))
    sizes = np.abs(array(fast.x)).reshape(6, 9)
    idle = sizes.max(1) < 1e-5
    assert 0 < idle.sum() < 6
    assert sizes[~idle].min() > 1e-3
    with pytest.warns(lr.ConvergenceWarning, match="max_iterations"):
        lr.minimize(problem_of(0.02, 1e-7), method="plain", max_iterations=3 * fast.iterations)


@given(st.integers(0, 100), st.floats(1e-2, 10), st.sampled_from(["tt", "ht", "tucker"]))
def test_the_penalty_has_the_derivatives_of_autograd(seed, smoothing, format):
    u, v = (lr.randn((6, 3, 3), 2, seed=seed + k, format=format) for k in (0, 1))
    penalty = lr.SharedSparsity(GRID, areas=AREAS, smoothing=smoothing)
    weights = torch.outer(*GRID.weights)

    def dense(x):
        return torch.tensor(AREAS) @ ((x**2 * weights).sum((1, 2)) + smoothing**2).sqrt()

    value, product = torch.autograd.functional.hvp(dense, u.to_dense(), v.to_dense())
    assert float(penalty.value(u)) == pytest.approx(float(value))
    assert relative(penalty.gradient(u), torch.func.grad(dense)(u.to_dense()) / weights) < 1e-10
    assert relative(penalty.hessian(u, v), product / weights) < 1e-9


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_a_smoothing_as_large_as_the_control_is_named():
    with pytest.warns(lr.ConvergenceWarning, match="smoothing=100 is not small"):
        lr.minimize(problem_of(0.02, smoothing=100.0))


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_the_iteration_limit_is_named_and_x0_goes_on():
    with pytest.warns(lr.ConvergenceWarning, match="max_iterations=2"):
        short = lr.minimize(problem_of(0.02), max_iterations=2)
    assert lr.minimize(problem_of(0.02), x0=short.x).objective == pytest.approx(optimum(0.02)[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: problem_of(-1.0), "sparsity_weight must be finite and non-negative"),
        (lambda: problem_of(1.0, 0), "smoothing must be finite and positive"),
        (lambda: lr.minimize(problem_of(1.0), space="half"), "unknown space 'half'"),
        (lambda: lr.minimize(problem_of(1.0), x0=lr.ones((6, 3))), "x0 .*shape"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
