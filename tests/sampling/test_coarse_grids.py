"""Every kind of result on a grid says when that is too coarse, and is silent when it is not."""

import numpy as np
import pytest
import scipy.stats
from scipy.optimize import LinearConstraint

import torchlr as lr
from torchlr.toolkit import Estimate, coarse_grid_warning

ONE = np.ones(1)


def operator(grid):
    """The 1 × 1 matrix exp(ξ)."""
    return lr.KroneckerOperator([{0: [[1.0]], 1: grid.nodes[0].exp()}], (1, *grid.shape))


def control(kind, grid, **more):
    return kind(
        operator=operator(grid), grid=grid, control_matrix=ONE, mass=ONE, control_mass=ONE,
        target=ONE, regularization=1e-2, **more,
    )  # fmt: skip


def model(grid):
    return lr.Model(lambda u, p: (u[:, 0] / p[:, 0].exp() - 1) ** 2, grid, start=[1.0])


def risk(grid, **more):
    return lr.RiskControl(model=model(grid), risk=lr.Expectation(), **more)


def design(grid):
    tracking = lr.Model(lambda u, p: 1 + (u[:, 0] - p[:, 0].exp()) ** 2, grid, start=[1.0])
    return lr.RandomDesign(model=tracking)


CALLS = {
    "solve": lambda grid: lr.solve(operator(grid), grid.constant(ONE), grid=grid),
    "surrogate": lambda grid: lr.surrogate(lambda p: p[:, 0].exp(), grid, rtol=1e-3),
    "LinearControl": lambda grid: lr.minimize(control(lr.LinearControl, grid)),
    "SparseControl": lambda grid: lr.minimize(
        control(lr.SparseControl, grid, sparsity_weight=0.01)
    ),
    "Newton": lambda grid: lr.minimize(risk(grid)),
    "SQP": lambda grid: lr.minimize(risk(grid, constraints=[LinearConstraint([1], ub=9)])),
    "RandomDesign": lambda grid: lr.minimize(design(grid), step_size=0.1, window=10),
}


@pytest.mark.parametrize("name", CALLS)
def test_three_nodes_are_too_few_for_an_exponential(name):
    with pytest.warns(lr.ConvergenceWarning, match="the grid is too coarse"):
        CALLS[name](lr.ParameterGrid([scipy.stats.uniform(-3, 6)], nodes=3))
    assert CALLS[name](lr.ParameterGrid([scipy.stats.norm(0, 0.2)], nodes=9)).converged


def test_a_cvar_that_the_nodes_put_slightly_too_low_is_named():
    """The optimum is right, and only the value is off: 1.1% here, by the closed form."""
    grid = lr.ParameterGrid([scipy.stats.uniform(-1, 2)] * 2, nodes=5)
    shifted = lr.Model(lambda u, p: (u[:, 0] - 1) ** 2 + p.sum(1), grid, start=[0.0])
    with pytest.warns(lr.ConvergenceWarning, match=r"too coarse.*objective is 1\.40"):
        found = lr.minimize(lr.RiskControl(model=shifted, risk=lr.CVaR(0.9)))
    assert 1e-3 < abs(found.risk / (2 - 2 / 3 * 0.8**0.5) - 1) < 0.03


@pytest.mark.parametrize(
    ("bias", "counts", "warns"), [(0.0, [16], False), (0.2, [16], True), (0.03, [16, 64], True)]
)
def test_runs_are_added_while_a_shift_is_suspected(bias, counts, warns):
    asked = []

    def under_law(count):
        asked.append(count)
        return Estimate(1.0), Estimate(0.0), Estimate(bias, 0.2 / count)

    assert bool(coarse_grid_warning(under_law, 1e-6, 4096)) == warns
    assert asked == counts


@pytest.mark.parametrize("seed", range(3))
def test_a_tail_beyond_the_nodes_is_found(seed):
    """The objective is −19.9 on the grid, and exp(u²/2) − 10 u = 59.3 under the law."""
    grid = lr.ParameterGrid([scipy.stats.norm()], nodes=2)
    steep = lr.Model(lambda u, p: (u * p).exp() - 10 * u, grid, start=[0.0])
    with pytest.warns(lr.ConvergenceWarning, match="the grid is too coarse"):
        lr.minimize(lr.RiskControl(model=steep, risk=lr.Expectation()), seed=seed)
