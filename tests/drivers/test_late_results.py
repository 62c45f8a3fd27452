"""Fields that are computed when they are first read, against dense answers."""

import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
import scipy.stats as st
import torch

import torchlr as lr

GRID = lr.ParameterGrid([st.uniform(1, 0.01)] * 12, nodes=3)
RUNS = []


def cost(u, p):
    RUNS.append(len(p))
    return (u[:, 0] - 1) ** 2 + u[:, 0] * p.mean(1)


def solved(function, parameters=GRID, **options):
    model = lr.Model(function, parameters, start=[0.5])
    return lr.minimize(lr.RiskControl(model=model, risk=lr.Expectation()), tol=0.1, **options)


@pytest.mark.parametrize(
    "copied", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_copying_runs_no_model_and_the_copy_can_still_be_read(copied):
    with ThreadPoolExecutor(1) as executor:
        solution = solved(lambda u, p: cost(u, p), executor=executor, format="ht")
    RUNS.clear()
    other = copied(solution)
    assert not RUNS
    assert isinstance(other.cost, lr.HT)
    assert float(GRID.mean(other.cost)) == pytest.approx(solution.objective, rel=1e-3)
    assert other.stats["cost_error"] < 1
    assert "cost_error" not in solution.stats


def test_a_model_that_cannot_be_pickled_loses_only_the_late_field():
    lock = threading.Lock()

    def locked(u, p):
        with lock:
            return cost(u, p)

    solution = solved(locked)
    other = pickle.loads(pickle.dumps(solution))
    assert other.x.equal(solution.x)
    with pytest.raises(ValueError, match="read the field before you pickle"):
        _ = other.cost
    assert pickle.loads(pickle.dumps((solution.cost, solution)))[1].cost.shape == GRID.shape


def test_a_cost_of_high_rank_says_that_its_tensor_is_wrong():
    def entangled(u, p):
        return (u[:, 0] - ((p[:, :15] * p[:, 15:].flip(1)).sum(1) / 4).tanh()) ** 2

    solution = solved(entangled, [st.norm()] * 30, max_evaluations=4096)
    with pytest.warns(lr.ConvergenceWarning, match="solution.cost is not as accurate"):
        _ = solution.cost
    assert solution.converged
    assert solution.stats["cost_error"] > 0.5
    assert "solution.cost" in solution.stats["warnings"][0]


def test_a_constant_does_not_hide_the_variation_of_the_cost():
    solution = solved(lambda u, p: 1e6 + cost(u, p), tensors="never")
    exact = float(solution.x) ** 2 * 0.01**2 / 12 / 12
    assert float(GRID.variance(solution.cost)) == pytest.approx(exact, rel=0.1)


def heated_rod(variation, **options):
    """The solution for a target within reach, and the exact state, adjoint and weights."""
    grid = lr.ParameterGrid([st.uniform(-variation, 2 * variation)] * 4, nodes=5)
    D = 40**0.5 * scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(40, 39)).tocsr()
    parts = [D[10 * k : 10 * k + 10].T @ D[10 * k : 10 * k + 10] for k in range(4)]
    M, target = np.full(39, 1 / 40), np.sin(np.pi * np.arange(1, 40) / 40) / 10
    problem = lr.LinearControl(
        operator=grid.operator(sum(parts), parts), grid=grid, control_matrix=M, mass=M,
        control_mass=M, target=target, regularization=1e-6,
    )  # fmt: skip
    solution = lr.minimize(problem, **options)
    points = 1 + torch.cartesian_prod(*grid.nodes).numpy()
    inverses = np.linalg.inv(np.tensordot(points, [part.toarray() for part in parts], 1))
    state = inverses @ (M * solution.x.numpy())
    adjoint = np.einsum("nij,nj->ni", inverses, M * (target - state))
    return solution, state, adjoint, torch.cartesian_prod(*grid.weights).prod(1).numpy()


def error(x, exact, weights):
    misses = x.to_dense().numpy().reshape(39, -1).T - exact
    return np.sqrt(weights @ (misses**2).sum(1) / (weights @ (exact**2).sum(1)))


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-4}], ids=["late", "at once"])
@pytest.mark.parametrize("variation", [0.5, 0.05, 0.002])
def test_the_adjoint_is_accurate_where_the_state_nearly_cancels_the_target(variation, options):
    solution, state, adjoint, weights = heated_rod(variation, **options)
    solution = pickle.loads(pickle.dumps(solution))
    assert error(solution.state, state, weights) < 3e-4
    assert error(solution.adjoint, adjoint, weights) < 3e-4


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-4}], ids=["late", "at once"])
def test_a_state_under_a_rank_cap_says_how_far_off_it_is(options):
    solution, state, _, weights = heated_rod(0.5, max_rank=3, **options)
    with pytest.warns(lr.ConvergenceWarning, match="solution.state .* max_rank=3"):
        found = error(solution.state, state, weights)
    assert found / 3 < solution.stats["state_error"] < 3 * found
