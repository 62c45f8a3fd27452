"""Control on a spatial basis, against dense solves at many points."""

import math
import pickle
import shutil
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats as st
import torch
from hypothesis import given, settings
from hypothesis import strategies as draw

import torchlr as lr
from tests.dense import relative, stiffness
from tests.pdes.rods import SYMMETRIC, Dense, controlled, cvar, parts, sobol, tracking, wind
from torchlr.operators import batches
from torchlr.pdes import reduction

LAWS, PARTS, GIVEN = [st.lognorm(0.3)] * 3, parts(), tracking()
ROD = lr.Parametric(LAWS, None, PARTS)
ONE = {"control_matrix": [1.0], "mass": [1.0], "control_mass": [1.0], "target": [1.0]}


def dense_of(K, given=GIVEN, **more):
    return Dense(list(K.parameters), lambda p: K(p).toarray(), given, **more)


DENSE = dense_of(ROD)
RISKS = {
    lr.Expectation(): np.mean,
    lr.CVaR(0.875): partial(cvar, level=0.875),
    lr.MeanStd(2.0): lambda c: c.mean() + 2 * c.std(),
    lr.MeanSemideviation(1.0): lambda c: c.mean() + np.sqrt(((c - c.mean()).clip(0) ** 2).mean()),
    lr.Entropic(30.0): lambda c: scipy.special.logsumexp(30 * c, b=1 / len(c)) / 30,
}


@pytest.mark.parametrize("risk", RISKS, ids=repr)
def test_any_risk_takes_few_full_solves(risk):
    found = lr.minimize(controlled(ROD, GIVEN, risk, bounds=(0, 2)))
    assert (found.converged, found.method) == (True, "reduced-basis")
    assert DENSE.gap(found.x, 1e-5, RISKS[risk], (0, 2)) < 2e-4
    assert found.risk == pytest.approx(RISKS[risk](DENSE.costs(found.x)), rel=1e-2)
    assert found.stats["full_solves"] <= 100


def saddle(matrix):
    rows = np.kron(np.eye(4), np.ones(5))[:, :20]
    rows = np.pad(rows * np.tile([1, -1, 0, 1, -1], 4), ((0, 0), (0, 3)))
    return np.block([[matrix, 1e3 * rows.T], [1e3 * rows, np.zeros((4, 4))]])


def padded(given):
    found = {name: np.pad(given[name], (0, 4)) for name in ("mass", "target")}
    return given | found | {"control_matrix": np.pad(given["control_matrix"], ((0, 4), (0, 0)))}


SMALL = [0.1 * K for K in PARTS]
MATRICES = {
    "convection": (sum(PARTS) + 30 * wind(), SMALL, GIVEN),
    "indefinite": (sum(PARTS) - 2.6 * np.eye(23), SMALL, GIVEN),
    "negative": (-sum(PARTS), SMALL, GIVEN),
    "saddle": (saddle(sum(PARTS)), [np.pad(5 * K, (0, 4)) for K in SMALL], padded(GIVEN)),
}


@pytest.mark.parametrize("name", MATRICES)
def test_any_kind_of_matrix(name):
    constant, terms, given = MATRICES[name]
    K = lr.Parametric([SYMMETRIC] * 3, constant, terms)
    found = lr.minimize(lr.LinearControl(operator=K, regularization=1e-6, **given))
    assert (found.converged, found.method) == (True, "reduced-basis")
    assert dense_of(K, given, count=1024).gap(found.x, 1e-6) < 2e-5


@pytest.mark.parametrize("weight", [1.0, 1e8, 1e30])
def test_uncertain_boundary_values_and_targets(weight):
    laws, ends = [st.uniform(1, 1)] * 4, np.eye(23)[0] + np.eye(23)[-1]
    terms = [(1 - ends)[:, None] * K for K in PARTS] if weight == 1 else PARTS
    K = lr.Parametric(laws, weight * np.diag(ends), [*terms, None])
    f = lr.Parametric(laws, None, [None] * 3 + [0.02 * weight * np.eye(23)[-1]])
    t = lr.Parametric(laws, lambda p: GIVEN["target"] * p[0] ** 0.5)
    found = lr.minimize(controlled(K, GIVEN, lr.CVaR(0.75), load=f, target=t))
    assert found.converged
    dense = dense_of(K, load=f, target=t, count=2048)
    assert dense.gap(found.x, 1e-5, partial(cvar, level=0.75)) < 2e-4


@settings(max_examples=6)
@given(draw.integers(-12, 12), draw.integers(-12, 12))
def test_no_result_depends_on_units(of_matrix, of_state):
    a, y = 10.0**of_matrix, 10.0**of_state
    K = lr.Parametric(LAWS, None, [a * K for K in PARTS])
    given = GIVEN | {"target": y * GIVEN["target"]}
    found = lr.minimize(lr.LinearControl(operator=K, regularization=1e-5 / a**2, **given))
    assert found.converged
    assert DENSE.gap(found.x / (a * y), 1e-5) < 2e-5


def test_an_assembly_function_is_called_once_for_each_point():
    x, calls = np.linspace(0, 1, 24), []

    def assemble(p):
        calls.append(p.tobytes())
        return stiffness(np.exp(0.4 * p @ np.cos(np.outer([1, 3, 5], x))))

    K = lr.Parametric([st.norm()] * 3, assemble)
    found = lr.minimize(controlled(K, GIVEN, lr.CVaR(0.875)))
    assert found.converged
    assert len(set(calls)) == len(calls) < 300
    assert dense_of(K).gap(found.x, 1e-5, partial(cvar, level=0.875)) < 3e-4


@pytest.mark.parametrize("assembled", [False, True])
def test_a_lognormal_coefficient_holds_in_its_tail(assembled):
    terms = (
        (lambda p: np.exp(1.5 * p),) if assembled else (None, [([1.0], lambda p: (1.5 * p).exp())])
    )
    found = lr.minimize(controlled(lr.Parametric([st.norm()], *terms), ONE, regularization=0.01))
    assert found.converged
    assert float(found.x) == pytest.approx(math.exp(1.125) / (math.exp(4.5) + 0.01), rel=0.02)


@pytest.mark.parametrize("bounds", [None, (0, 1)])
def test_a_control_on_every_node(bounds):
    size = 239
    M = stiffness(np.ones(size + 1)).toarray()
    M = np.abs(M + np.diag(M.diagonal())) / 6 / (size + 1) ** 2
    terms, target = parts(size), tracking(size)["target"]
    K = lr.Parametric([st.uniform(1, 1)] * 3, None, terms)
    given = {"control_matrix": M, "mass": M, "control_mass": M, "target": target}
    found = lr.minimize(lr.LinearControl(operator=K, regularization=1e-4, bounds=bounds, **given))
    grid = lr.ParameterGrid(K.parameters, nodes=4)
    H, g = 1e-4 * M, 0.0
    weights = torch.cartesian_prod(*grid.weights).prod(1).numpy()
    for w, p in zip(weights, torch.cartesian_prod(*grid.nodes), strict=True):
        Z = np.linalg.solve(K(p).toarray(), M)
        H, g = H + w * Z.T @ M @ Z, g + w * Z.T @ M @ target
    root = np.linalg.cholesky(H).T
    limits = bounds or (-np.inf, np.inf)
    best = scipy.optimize.lsq_linear(root, np.linalg.solve(root.T, g), limits, "bvls").x
    assert found.converged
    assert relative(root @ found.x.numpy(), root @ best) < 3e-3


def test_sensors_and_a_goal_functional():
    sensors = np.eye(23)[[5, 11, 17]]
    for C, target in [(sensors, np.array([0.1, 0.05, 0.1])), (GIVEN["mass"], 0.05)]:
        given = GIVEN | {"mass": None, "target": target, "observation": C}
        found = lr.minimize(lr.LinearControl(operator=ROD, regularization=1e-5, **given))
        C = np.atleast_2d(C)
        dense = dense_of(ROD, given | {"observation": C, "mass": np.ones(len(C))})
        assert found.converged
        assert dense.gap(found.x, 1e-5) < 2e-5
    with pytest.raises(ValueError, match="observation has shape"):
        lr.EquationModel(operator=ROD, **GIVEN, observation=sensors.T)


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor])
@pytest.mark.parametrize("solver", ["reduced-basis", "reduced-newton"])
def test_a_nonlinearity_with_nodal_factors(kind, solver):
    m = np.linspace(10, 90, 23)
    factors = kind(m)
    found = lr.minimize(
        controlled(ROD, GIVEN, nonlinearity=lambda y: factors * y**3), solver=solver
    )
    matrices = np.array([ROD(p).toarray() for p in sobol(LAWS, 256)])

    def objective(u):
        y, source = np.zeros((256, 23, 1)), (GIVEN["control_matrix"] @ u)[:, None]
        for _ in range(9):
            jacobians = matrices + 3 * m * y**2 * np.eye(23)
            y -= np.linalg.solve(jacobians, matrices @ y + m[:, None] * y**3 - source)
        return ((y[:, :, 0] - GIVEN["target"]) ** 2 @ GIVEN["mass"]).mean() / 2 + 5e-6 * u @ u

    unit = objective(found.x.numpy())
    best = scipy.optimize.minimize(lambda u: objective(u) / unit, found.x, options={"maxiter": 5})
    assert found.converged
    assert found.objective == pytest.approx(unit, rel=1e-2)
    assert best.fun > 1 - 5e-4


def test_a_nonlinearity_that_mixes_or_misfits_is_refused():
    for function, message in [
        (lambda y: y.cumsum(-1), "entry by entry"),
        (np.ones(5).__mul__, "raised"),
    ]:
        with pytest.raises(ValueError, match=message):
            lr.EquationModel(operator=ROD, **GIVEN, nonlinearity=function)


def test_a_chance_constraint_holds_on_the_true_states():
    upper = np.where(np.arange(23) % 8 == 7, 0.09, np.inf)
    limit = lr.ChanceConstraint(bounds=(None, upper), probability=0.05)
    found = lr.minimize(controlled(ROD, GIVEN, constraints=[limit]))
    assert (found.converged, found.method) == (True, "reduced-basis")
    assert (DENSE.states(found.x) > upper).mean(0).max() == pytest.approx(0.05, rel=0.1)
    margins = [lambda u: 0.09 - np.quantile(DENSE.states(u)[:, [7, 15]], 0.95, axis=0)]
    assert abs(DENSE.gap(found.x, 1e-5, constraints=margins)) < 2e-2
    assert found.stats["full_solves"] <= 100


def test_state_constraints_agree_with_the_penalised_objective():
    model = lr.EquationModel(operator=ROD, **GIVEN)
    given = {"penalty": 100.0, "smoothing": 2e-3, "mass": GIVEN["mass"], "regularization": 1e-5}
    found = lr.minimize(lr.StateConstraints(model=model, bounds=(None, 0.09), **given))

    def objective(u):
        excess = 2e-3 * np.logaddexp(0, (DENSE.states(u) - 0.09) / 2e-3)
        return (DENSE.costs(u) + 50 * excess**2 @ GIVEN["mass"]).mean() + 5e-6 * u @ u

    unit = objective(found.x.numpy())
    assert (found.converged, found.method) == (True, "reduced-basis")
    assert scipy.optimize.minimize(lambda u: objective(u) / unit, found.x).fun > 1 - 5e-4


def test_a_basis_that_does_not_suffice_gives_way_to_sampling(monkeypatch):
    given = tracking(47)
    K = lr.Parametric([st.uniform(0.8, 0.4)] * 12, None, parts(47, 12))
    monkeypatch.setattr(reduction, "_MOST_RANK", 1)
    found = lr.minimize(controlled(K, given))
    assert (found.converged, found.method) == (True, "sample-average")
    assert dense_of(K, given).gap(found.x, 1e-5) < 1e-4


def test_a_rare_change_in_an_assembly_function_is_found():
    laws, given = [st.uniform(1, 1)] * 2, tracking(7)
    A, B = parts(7, 2)
    K = lr.Parametric(laws, lambda p: (0.05 if p[0] > 1.998 else 1) * (p[0] * A + p[1] * B))
    with pytest.warns(lr.ConvergenceWarning):
        found = lr.minimize(controlled(K, given, lr.CVaR(0.9)), max_evaluations=4096)
    assert not found.converged


def test_the_basis_grows_with_a_high_contrast():
    laws, given = [st.loguniform(0.1, 10)] * 8, tracking(47)
    K = lr.Parametric(laws, None, parts(47, 8))
    found = lr.minimize(controlled(K, given))
    assert found.converged
    assert 0 < found.stats["projection_error"] <= 1e-2
    assert dense_of(K, given).gap(found.x, 1e-5) < 3e-4


def test_full_solves_are_the_matrices_that_were_factorised(monkeypatch):
    counts, banded = [], batches.MatrixBatch._banded

    def counted(batch, diagonals):
        counts.append(len(batch.entries))
        return banded(batch, diagonals)

    monkeypatch.setattr(batches.MatrixBatch, "_banded", counted)
    assert lr.minimize(controlled(ROD, GIVEN)).stats["full_solves"] == sum(counts) + 1


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_full_solves_run_on_an_executor(kind):
    alone = lr.minimize(problem := controlled(ROD, GIVEN))
    with kind(1) as executor:
        shared = lr.minimize(problem, executor=executor)
    assert relative(shared.x, alone.x) < 1e-8
    # A point that is drawn twice is factorised again if it falls into another batch.
    assert shared.stats["full_solves"] == pytest.approx(alone.stats["full_solves"], rel=0.1)


def test_a_resonance_warns_on_a_grid_and_stops_under_a_law():
    grid = lr.ParameterGrid([SYMMETRIC], nodes=4)
    given = {"operator": grid.operator([[0.5]], [[[1.0]]]), "grid": grid}
    for solver in (None, "semismooth-newton"):
        with pytest.warns(lr.ConvergenceWarning, match="resonance"):
            lr.minimize(lr.LinearControl(**given, **ONE, regularization=1e-3), solver=solver)
    K = lr.Parametric([SYMMETRIC], [[0.5]], [[[1.0]]])
    with pytest.warns(lr.ConvergenceWarning, match=r"singular near the point \(-0\.(5|499)"):
        assert not lr.minimize(controlled(K, ONE)).converged


@pytest.mark.parametrize("solver", ["reduced-basis", "semismooth-newton"])
def test_a_time_limit_does_not_wait_for_the_first_iterate(solver):
    grid = lr.ParameterGrid(LAWS)
    given = GIVEN | {"operator": grid.operator(None, PARTS), "grid": grid, "bounds": (0.5, 2)}
    with pytest.warns(lr.ConvergenceWarning, match="time_limit"):
        found = lr.minimize(
            lr.LinearControl(**given, regularization=1e-5), solver=solver, time_limit=1e-9
        )
    assert (found.status, found.x.tolist()) == ("time_limit", [0.5] * 4)
    assert found.stats["full_solves"] <= 2


def test_state_and_adjoint_are_solved_when_they_are_read():
    found = lr.minimize(lr.LinearControl(operator=ROD, regularization=1e-5, **GIVEN))
    found, points = pickle.loads(pickle.dumps(found)), sobol(LAWS, 4096)[:64]
    states = DENSE.states(found.x)[:64]
    forces = GIVEN["mass"] * (GIVEN["target"] - states)
    adjoints = np.array(
        [np.linalg.solve(ROD(p).toarray(), f) for p, f in zip(points, forces, strict=True)]
    )
    assert relative(found.state(points), states) < 1e-3
    assert relative(found.adjoint(points), adjoints) < 1e-3


def on_grid(constant, terms, nodes=5):
    grid = lr.ParameterGrid([st.uniform(1, 1)] * 3, nodes=nodes)
    return GIVEN | {"operator": grid.operator(constant, terms), "grid": grid}


@pytest.mark.parametrize(
    ("constant", "options", "method"),
    [
        (None, {}, "semismooth-newton"),
        (5 * wind(), {}, "reduced-basis"),
        (5 * wind(), {"rtol": 1e-4}, "semismooth-newton"),
    ],
)
def test_the_cheaper_solver_is_the_default_and_they_agree(constant, options, method):
    problem = lr.LinearControl(**on_grid(constant, PARTS), regularization=1e-5)
    found, other = lr.minimize(problem, **options), lr.minimize(problem, solver="reduced-basis")
    assert (found.converged, found.method) == (True, method)
    assert relative(found.x, other.x) < 1e-4
    assert relative(found.state, other.state) < 3e-4


def test_the_papers_method_takes_a_parametric_too():
    K = lr.Parametric([st.uniform(1, 1)] * 3, None, PARTS)
    problem = lr.LinearControl(operator=K, regularization=1e-5, **GIVEN)
    found = lr.minimize(problem, solver="semismooth-newton")
    assert (found.converged, found.method) == (True, "semismooth-newton")
    assert dense_of(K, count=1024).gap(found.x, 1e-5) < 1e-5


def test_a_checkpoint_of_the_former_default_resumes(tmp_path):
    stored = Path(__file__).parents[1] / "data/release-0.2-checkpoint-equation-model.safetensors"
    model = lr.EquationModel(**on_grid(None, PARTS))
    problem = lr.RiskControl(model=model, risk=lr.MeanStd(), regularization=1e-5)
    checkpoint, seen = lr.Checkpoint(shutil.copy(stored, tmp_path), resume=True), []
    found = lr.minimize(problem, checkpoint=checkpoint, callback=seen.append)
    assert (found.converged, found.method, seen[0].iteration) == (True, "reduced-newton", 1)
    assert found.objective == pytest.approx(lr.minimize(problem).objective, rel=1e-4)


def test_a_checkpoint_tells_parametric_problems_apart(tmp_path):
    checkpoint = lr.Checkpoint(tmp_path / "run.safetensors", resume=True)
    assert lr.minimize(controlled(ROD, GIVEN), checkpoint=checkpoint).converged
    assert lr.minimize(controlled(ROD, GIVEN), checkpoint=checkpoint).converged
    with pytest.raises(ValueError, match="operator differs"):
        lr.minimize(controlled(lr.Parametric(LAWS, wind(), PARTS), GIVEN), checkpoint=checkpoint)
