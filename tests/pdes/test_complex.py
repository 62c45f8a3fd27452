"""Complex parametric systems and their statistics, against dense solves."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import scipy.stats as st
import torch
from hypothesis import given
from hypothesis import strategies as some

import torchlr as lr
from tests.dense import stiffness
from tests.pdes.rods import parts, sobol, tracking, wind
from torchlr.linalg.singularities import singular_between

pytestmark = pytest.mark.filterwarnings(
    "error::numpy.exceptions.ComplexWarning", "error:.*discards the imaginary part"
)

SIZE = 23
X = np.arange(1, SIZE + 1) / (SIZE + 1)
K = sum(parts())
MASSES = [np.diag(1.0 * (half == (X < 0.5))) * K[0, 0] / 2 / 24**2 for half in (True, False)]
OUTLET = np.diag(np.eye(SIZE)[-1]) * K[0, 0] / 2
OPEN = K - OUTLET * (1 + 6j / 24)  # Waves of the number 6 leave at the right end.
SPEEDS = [st.uniform(0.9, 0.2)] * 2
LOAD = np.exp(-50 * (X - 0.3) ** 2)
WAVES = [(-36 * M, lambda p, k=k: p[:, k] ** -2) for k, M in enumerate(MASSES)]


def error(found, exact):
    return np.linalg.norm(np.asarray(found) - exact) / np.linalg.norm(exact)


def helmholtz(p):
    return OPEN - 36 * (MASSES[0] / p[0] ** 2 + MASSES[1] / p[1] ** 2)


def plane_wave(p):
    return LOAD * np.exp(6j * X / p[0])


SYSTEMS = {
    "matrices": ((OPEN, WAVES), LOAD),
    "affine": ((OPEN - 30 * MASSES[0], [-6j * MASSES[0], -36 * MASSES[1]]), LOAD),
    "functions": ((K, [(-MASSES[0], lambda p: (36 + 20j) / p.mean(1) ** 2), WAVES[1]]), LOAD),
    "real sum": ((OPEN, [((-36 - 9j) * MASSES[0], lambda p: p.mean(1) ** -2)]), LOAD),
    "assembled": ((helmholtz,), LOAD),
    "Hermitian": ((K + 2j * wind(), parts(SIZE, 2)), LOAD),
    "wind": ((OPEN + 3 * wind(), WAVES), LOAD),
    "load": ((None, parts(SIZE, 2)), LOAD * np.exp(5j * X)),
    "varying load": ((None, parts(SIZE, 2)), (plane_wave,)),
    "phase": ((OPEN, WAVES), (None, [(LOAD, lambda p: (9j * p.sum(1)).exp())])),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_values_and_moments_under_the_law_match_dense_solves(name):
    matrix, load = SYSTEMS[name]
    A, points = lr.Parametric(SPEEDS, *matrix), sobol(SPEEDS, 512)
    b = lr.Parametric(SPEEDS, *load) if isinstance(load, tuple) else load
    y = lr.solve(A, b, rtol=1e-3)
    exact = np.array([np.linalg.solve(A(p).toarray(), b(p) if callable(b) else b) for p in points])
    assert y.converged
    assert error(y(points), exact) < 1e-3
    assert error(y.mean(), exact.mean(0)) < 3e-3
    assert error(y.variance(), exact.var(0)) < 1e-2
    assert (y.mean().dtype, y.variance().dtype) == (torch.complex128, torch.float64)


@pytest.mark.parametrize("operator", [K, OPEN])
def test_a_plain_matrix_goes_with_a_complex_load(operator):
    y = lr.solve(operator, lr.Parametric(SPEEDS, plane_wave), format="ht")
    assert error(y([[0.93, 1.0]])[0], np.linalg.solve(operator, plane_wave([0.93]))) < 3e-3


@pytest.mark.parametrize("shift", [0.0, -0.5 - 0.3j])
def test_a_large_sparse_system_takes_a_complex_load(shift):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(66, 66))
    square, load = scipy.sparse.kronsum(line, line), np.exp(1j * np.arange(66**2) / 500)
    half = scipy.sparse.diags_array(0.05 * (np.arange(66**2) < 2000))
    A = lr.Parametric(SPEEDS[:1], square + shift * scipy.sparse.eye_array(66**2), [half])
    exact = scipy.sparse.linalg.spsolve(A([0.95]).astype(complex), load)
    assert error(lr.solve(A, load, rtol=1e-2)([[0.95]])[0], exact) < 1e-2


@pytest.fixture(scope="module")
def wave():
    return lr.solve(lr.Parametric(SPEEDS, OPEN, WAVES), LOAD, rtol=1e-4)


def test_sobol_indices_share_the_variance_of_the_modulus(wave):
    nodes, weights = np.polynomial.legendre.leggauss(12)
    rows = [[np.linalg.solve(helmholtz(1 + np.r_[a, b] / 10), LOAD) for b in nodes] for a in nodes]
    values, w = np.array(rows), weights / 2
    values -= np.einsum("i,j,ijn", w, w, values)
    variance = np.einsum("i,j,ijn", w, w, np.abs(values) ** 2)
    alone = [w @ np.abs(np.tensordot(w, values, (0, other))) ** 2 for other in (1, 0)]
    first = np.array(alone).T / variance[:, None]
    indices = wave.sobol_indices()
    assert indices.first.dtype == indices.total.dtype == torch.float64
    np.testing.assert_allclose(indices.first, first, atol=2e-3)
    np.testing.assert_allclose(indices.total, 1 - first[:, ::-1], atol=2e-3)
    np.testing.assert_allclose(wave.pair_indices()[:, 0, 1], 1 - first.sum(1), atol=2e-3)
    shapley = (first + 1 - first[:, ::-1]) / 2
    np.testing.assert_allclose(wave.shapley_effects(samples=8192), shapley, atol=0.02)


def test_a_complex_surrogate_prints_pickles_and_saves(wave, tmp_path):
    assert f"{complex(wave.mean()[0]):.4g}" in repr(wave)
    lr.save(tmp_path / "wave.safetensors", wave)
    for copy in (lr.load(tmp_path / "wave.safetensors"), pickle.loads(pickle.dumps(wave))):
        assert error(copy([[0.95, 1.05]]), wave([[0.95, 1.05]]).numpy()) < 1e-14
        assert error(copy.variance(), wave.variance().numpy()) < 1e-14


def test_a_complex_surrogate_has_gradients_in_the_points(wave):
    points = torch.tensor([[0.95, 1.05]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(wave, points)


@pytest.mark.parametrize("statistic", ["quantile", "cvar", "exceedance"])
def test_tails_refuse_complex_values_and_name_a_remedy(wave, statistic):
    with pytest.raises(TypeError, match=f"{statistic} needs real values.*y.x.real"):
        getattr(wave, statistic)(0.5)
    with pytest.raises(TypeError, match=f"{statistic} needs real values.*y.real"):
        getattr(wave.grid, statistic)(wave.x, 0.5)
    x = wave.x[SIZE // 2]
    for real in (x.real, x.imag, (x * x.conj()).real):
        assert (
            getattr(wave.grid, statistic)(
                real, 0.5 if statistic != "exceedance" else -1e9, samples=1024
            )
            .isfinite()
            .all()
        )


def test_a_function_that_turns_complex_is_an_error():
    def root(p):
        return np.emath.sqrt(np.asarray(p)[..., 0] - 0.95)

    for given_as in [(K, [(K, root)]), (lambda p: K * (1 + root(p)),)]:
        with pytest.raises(lr.ModelError, match="complex numbers, and real ones at the medians"):
            lr.solve(lr.Parametric(SPEEDS, *given_as), LOAD)


GRID = lr.ParameterGrid([st.uniform(0.8, 0.4)] * 2, nodes=7)
POINTS = GRID.points(np.indices(GRID.shape).reshape(2, -1).T).numpy()


def operators():
    """Each operator, and its matrix at a point."""
    masses = [-36 * M for M in MASSES]
    cells = lr.from_dense(1 + np.linspace(0, 1, 24)[:, None, None] * POINTS.prod(1).reshape(7, 7))
    shifts = lr.from_dense(2j * (X[:, None] * POINTS.sum(1)).reshape(SIZE, 7, 7))
    field = lambda p: 1 + np.linspace(0, 1, 24) * p.prod()  # noqa: E731
    lossy = lambda a: stiffness(a) * (1 + 0.5j) + np.diag(3j * a[1:])  # noqa: E731
    real = GRID.operator(None, parts(SIZE, 2))
    rod = lambda p: np.tensordot(p, parts(SIZE, 2), 1)  # noqa: E731
    return {
        "affine": (GRID.operator(OPEN, masses), lambda p: OPEN + np.tensordot(p, masses, 1)),
        "real": (real, rod),
        "elementwise": (
            real + lr.ElementwiseOperator(shifts),
            lambda p: rod(p) + np.diag(2j * X * p.sum()),
        ),
        "assemble": (lr.StiffnessOperator(lossy, cells), lambda p: lossy(field(p))),
        "field": (
            lr.StiffnessOperator(lambda a: np.diag(a[1:] + a[:-1]) + 0 * K, cells + 1j * cells**2),
            lambda p: np.diag(np.convolve(field(p) + 1j * field(p) ** 2, [1, 1], "valid")),
        ),
    }


@pytest.mark.parametrize(
    ("name", "solver", "format"),
    [
        *(("affine", s, f) for s in ("als-cross", "amen", "gmres") for f in ("tt", "ht", "tucker")),
        *((name, "als-cross", "tt") for name in ("real", "elementwise", "assemble", "field")),
        ("elementwise", "amen", "ht"),
    ],
)
def test_solutions_on_a_grid_match_dense_solves(name, solver, format):
    (A, matrix), load = operators()[name], LOAD * np.exp(3j * X)
    found = lr.solve(A, GRID.constant(load, format=format), grid=GRID, solver=solver, rtol=1e-2)
    exact = np.array([np.linalg.solve(matrix(p), load) for p in POINTS]).T
    roots = np.outer(*GRID.weights).ravel() ** 0.5
    true_error = error(found.x.to_dense().reshape(SIZE, -1).numpy() * roots, exact * roots)
    assert found.converged
    assert true_error == pytest.approx(found.residual, rel=0.05, abs=1e-4)
    assert true_error <= 1e-2


@pytest.mark.parametrize("operator", ["affine", "real"])
def test_als_cross_reaches_a_small_residual_without_a_grid(operator):
    A, b = operators()[operator][0], GRID.constant(LOAD * np.exp(3j * X))
    x = lr.solve(A, b, solver="als-cross", rtol=1e-9).x
    assert error((A @ x).to_dense(), b.to_dense().numpy()) < 1e-9


def test_assemble_must_keep_the_imaginary_part_of_its_coefficient():
    field = lr.from_dense([[1.0, 2.0 + 1j], [3.0j, 4.0]])
    with pytest.raises(ValueError, match="must be linear"):
        lr.StiffnessOperator(lambda a: np.diag(a.real), field)


@given(some.integers(0, 99), some.sampled_from(["tt", "ht", "tucker"]))
def test_statistics_on_a_grid_match_dense_sums(seed, format):
    grid, random = lr.ParameterGrid([st.norm(), st.uniform()], nodes=3), np.random.default_rng(seed)
    values, other = random.normal(size=(4, 9, 2)) @ [1, 1j], random.normal(size=(2, 9))
    y, z = (lr.from_dense(v.reshape(-1, 3, 3), format=format) for v in (values, other))
    weights = np.outer(*grid.weights).ravel()
    covariance = np.cov(np.vstack([values, other]), aweights=weights, bias=True)
    assert error(grid.mean(y), values @ weights) < 1e-10
    assert error(grid.variance(y), covariance.diagonal()[:4]) < 1e-10
    assert error(grid.mean_square(y), np.abs(values) ** 2 @ weights) < 1e-10
    assert error(grid.covariance(y), covariance[:4, :4]) < 1e-10
    assert error(grid.covariance(y, z), covariance[:4, 4:]) < 1e-10
    assert error(grid.covariance(z, y), covariance[4:, :4]) < 1e-10
    assert error(grid.evaluate(y, grid.points([[1, 2]]))[0], values[:, 5]) < 1e-10


def test_stochastic_galerkin_has_the_moments_of_a_complex_quotient():
    chaos = lr.PolynomialChaos([st.uniform(-1, 2)], degree=16)
    A = chaos.operator([[2.0]], [[[1j]]])
    y = lr.solve(A, chaos.constant([1j]), solver="gmres", rtol=1e-10).x
    mean = np.arctan(0.5)  # Of 1 / (2 + i ξ). Its mean square is half of that.
    assert complex(chaos.mean(y)) == pytest.approx(1j * mean)
    assert float(chaos.variance(y)) == pytest.approx(mean / 2 - mean**2)
    assert complex(chaos.evaluate(y, [[0.5]])) == pytest.approx(1j / (2 + 0.5j))


MASS = sum(MASSES)
FIRST_MODE = np.linalg.eigvalsh(K)[0] / MASS[0, 0]


def closed(damping):
    """A rod whose first resonance lies in the range of p, in complex units."""
    return lambda p: np.exp(1j) * (K - FIRST_MODE * (1 + 1j * damping) * (p[0] + 0.03) ** 2 * MASS)


def test_a_resonance_of_a_complex_matrix_is_named():
    with pytest.warns(lr.ConvergenceWarning, match=r"singular near the point .*0\.97.*resonance"):
        assert not lr.solve(lr.Parametric(SPEEDS[:1], closed(0.0)), LOAD).converged


def test_a_damped_peak_is_no_resonance():
    assert lr.solve(lr.Parametric(SPEEDS[:1], closed(0.03)), LOAD, rtol=1e-2).converged


@pytest.mark.parametrize("damping", [0.0, 1e-3])
def test_on_a_grid_only_an_undamped_peak_is_called_a_resonance(damping):
    grid = lr.ParameterGrid([st.uniform(0.83, 0.3)], nodes=6)
    A = grid.operator(1j * K, [(damping - 1j) * FIRST_MODE * MASS])
    with pytest.warns(lr.ConvergenceWarning, match="too coarse" if damping else "resonance"):
        lr.solve(A, grid.constant(LOAD), grid=grid)


@pytest.mark.parametrize(
    ("entry", "root"),
    [
        (lambda t: 1j * (t**2 - 0.09), 0.3),
        (lambda t: np.exp(2j * t) - np.exp(1j), 0.5),
        (lambda t: t - 0.5 + 1e-5j, None),
        (lambda t: np.exp(1j * np.pi * t), None),  # The chord between its ends passes through 0.
        (lambda t: 1j if t < 0.4 else -1j, None),
    ],
)
def test_a_singularity_counts_only_on_the_line(entry, root):
    def matrix(point):
        return scipy.sparse.diags_array([entry(point[0]), 2.0, 3.0 + point[0]])

    found = singular_between(matrix, np.zeros(1), np.ones(1))
    assert found is None if root is None else found == pytest.approx(root, abs=1e-6)


UNDER_LAW = {"operator": lr.Parametric(SPEEDS, K, parts(SIZE, 2)), "load": LOAD}
ON_GRID = {"operator": GRID.operator(K, parts(SIZE, 2)), "load": LOAD, "grid": GRID}
COMPLEX = [
    (UNDER_LAW, "operator", lr.Parametric(SPEEDS, OPEN, WAVES)),
    (UNDER_LAW, "operator", lr.Parametric(SPEEDS, K, [(K, lambda p: 1j * p[:, 0])])),
    (UNDER_LAW, "operator", lr.Parametric(SPEEDS, helmholtz)),
    (UNDER_LAW | {"load": lr.Parametric(SPEEDS, LOAD)}, "operator", OPEN),
    (UNDER_LAW, "load", lr.Parametric(SPEEDS, plane_wave)),
    (UNDER_LAW, "load", 1j * LOAD),
    (UNDER_LAW, "mass", np.full(SIZE, 1 + 0j)),
    (ON_GRID, "operator", GRID.operator(OPEN, MASSES)),
    (ON_GRID, "load", GRID.constant(1j * LOAD)),
    (ON_GRID, "target", GRID.constant(1j * LOAD)),
    (ON_GRID, "control_matrix", 1j * np.ones((SIZE, 4))),
]


@pytest.mark.parametrize(("real", "name", "value"), COMPLEX)
def test_statements_and_models_refuse_complex_data_by_name(real, name, value):
    data = tracking() | real | {name: value}
    control = data | {"regularization": 1e-3}
    calls = [
        lambda: lr.LinearControl(**control),
        lambda: lr.SparseControl(**control, sparsity_weight=1e-3),
        lambda: lr.EquationModel(**data),
    ]
    if name in ("operator", "load", "mass"):
        kept = {key: data[key] for key in ("operator", "load", "mass")}
        calls.append(lambda: lr.Obstacle(**kept, bounds=(0.0, None)))
    for call in calls:
        with pytest.raises(TypeError, match=f"^{name} is complex"):
            call()


@pytest.mark.parametrize("name", ["operator", "load", "target"])
def test_galerkin_control_refuses_complex_data_by_name(name):
    chaos = lr.PolynomialChaos(SPEEDS, degree=1)
    data = tracking() | {"operator": chaos.operator(K, MASSES), "load": chaos.constant(LOAD)}
    with pytest.raises(TypeError, match=f"^{name} is complex"):
        lr.GalerkinControl(**data | {name: 1j * data[name]}, chaos=chaos, regularization=1e-3)
