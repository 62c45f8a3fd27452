"""Against the problem with every point of its grid, solved by scipy."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchlr as lr
from tests.dense import array, relative
from torchlr.solvers.optimization.projected_gradient.projection import project

GRID = lr.ParameterGrid([scipy.stats.uniform(-1, 2)] * 2, nodes=3)
MASSES = np.array([1.0, 2.0, 1.0, 0.5])
MIXING = torch.tensor([[0.2, -0.1, 0.0, 0.1], [0.0, 0.1, 0.2, -0.2]]).double()


def cost(u, p):
    return 1 + (u - torch.tensor([0.9, 0.5, 0.0, 0.3]) - p @ MIXING).square().sum(1)


def problem_of(function=cost, grid=GRID, bounds=(0, 1), **options):
    model = lr.Model(function, grid, start=np.full(4, 0.5), bounds=bounds, control_mass=MASSES)
    return lr.RandomDesign(model=model, smoothing=1e-2, **options)


def optimum(sparsity_weight, std_weight, volume_fraction):
    points, weights = torch.cartesian_prod(*GRID.nodes), torch.outer(*GRID.weights).flatten()

    def objective(x):
        u = torch.tensor(x.reshape(9, 4), requires_grad=True)
        costs = cost(u, points)
        value = weights @ costs + std_weight * (weights @ (costs - weights @ costs) ** 2).sqrt()
        value = value + sparsity_weight * torch.tensor(MASSES) @ (weights @ u**2 + 1e-4).sqrt()
        return value.item(), torch.autograd.grad(value, u)[0].flatten().numpy()

    constraints = []
    if volume_fraction:
        volume = volume_fraction * MASSES.sum()
        constraints = [scipy.optimize.LinearConstraint(np.kron(np.eye(9), MASSES), volume, volume)]
    options = {"bounds": [(0, 1)] * 36, "constraints": constraints, "options": {"maxiter": 1000}}
    found = scipy.optimize.minimize(
        objective, np.full(36, 0.3), jac=True, method="SLSQP", tol=1e-14, **options
    )
    return found.fun, found.x.reshape(9, 4).T.reshape(4, 3, 3)


@pytest.mark.parametrize(
    ("weight", "std_weight", "volume"),
    [(0, 0, 0.3), (0.5, 0, 0.3), (0.3, 0, None), (0.3, 0.4, 0.3)],
)
def test_the_optimum_is_that_of_the_full_grid(weight, std_weight, volume):
    value, design = optimum(weight, std_weight, volume)
    problem = problem_of(
        sparsity_weight=weight, risk=lr.MeanStd(std_weight), volume_fraction=volume
    )
    solution = lr.minimize(problem, step_size=0.15, window=15, tol=1e-7, rtol=1e-4, format="ht")
    assert solution.objective == pytest.approx(value, rel=1e-4)
    assert relative(solution.x, design) < 1e-2
    assert not volume or np.einsum("i,ijk", MASSES, array(solution.x)) == pytest.approx(
        volume * 4.5
    )


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize("upper", [2.0, 1.0])
def test_a_cost_that_goes_to_zero_does_not_drown_the_design(upper):
    grid = lr.ParameterGrid([scipy.stats.uniform(0.5, 1), scipy.stats.uniform(0.8, 0.4)], nodes=7)
    model = lr.Model(
        lambda u, p: (u - p).square().sum(1), grid, start=[0.5, 0.5], bounds=(0, upper)
    )
    exact = torch.stack(torch.meshgrid(*grid.nodes, indexing="ij")).clamp(max=upper)
    assert (
        relative(lr.minimize(lr.RandomDesign(model=model), step_size=0.03, window=30).x, exact)
        < 1e-3
    )


def test_a_design_that_only_its_truncation_holds_has_not_converged():
    problem = problem_of(sparsity_weight=0.5, volume_fraction=0.3)
    with pytest.warns(lr.ConvergenceWarning, match="lower rtol"):
        lr.minimize(problem, step_size=0.15, window=15, tol=1e-7, max_iterations=150)


@given(st.lists(st.floats(-1e3, 1e3), min_size=4, max_size=4), st.floats(0.01, 0.99))
def test_the_projection_is_admissible_and_nearest(values, fraction):
    problem = problem_of(volume_fraction=fraction)
    rows = torch.tensor([values], dtype=torch.float64)
    found = array(project(problem, rows, problem.model.lower, problem.model.upper)[0])
    assert found @ MASSES == pytest.approx(fraction * 4.5)
    assert 0 <= found.min() <= found.max() <= 1
    # No other admissible point lies at an acute angle.
    normal = MASSES * (values - found)
    farthest = scipy.optimize.linprog(-normal, A_eq=[MASSES], b_eq=[fraction * 4.5], bounds=(0, 1))
    assert normal @ (farthest.x - found) < 1e-6 * (1 + abs(normal).max())


def test_ranks_that_outgrow_the_cap_end_the_run_with_its_iterate_saved(tmp_path):
    grid = lr.ParameterGrid([scipy.stats.uniform(-1, 2)] * 4, nodes=5)
    problem = problem_of(lambda u, p: (u - (9 * p.cumsum(1)).sin() ** 2).square().sum(1), grid)
    with pytest.warns(lr.ConvergenceWarning, match="rank cap max_rank=3"):
        capped = lr.minimize(problem, max_rank=3, step_size=0.2, checkpoint=tmp_path / "run")
    assert max(capped.x.ranks) <= 3
    again = lr.Checkpoint(tmp_path / "run", resume=True)
    with pytest.warns(lr.ConvergenceWarning, match="max_iterations"):
        raised = lr.minimize(
            problem, max_iterations=capped.iterations + 5, step_size=0.2, checkpoint=again
        )
    assert raised.objective < capped.objective


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sparsity_weight": -1}, "sparsity_weight must be finite and non-negative"),
        ({"volume_fraction": 1}, "volume_fraction must lie strictly between 0 and 1"),
        ({"volume_fraction": 0.5, "bounds": (0, None)}, "finite bounds on both sides"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        problem_of(**options)
