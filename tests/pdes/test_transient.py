"""`evolve` under a law, against dense exponentials at Sobol points."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats as st
from hypothesis import given, strategies

import torchlr as lr
from tests.pdes.rods import SYMMETRIC, parts, sobol, wind
from tests.stress.dynamics import dense_course
from torchlr.linalg.exponential import trajectory
from torchlr.linalg.propagation import Signal
from torchlr.linalg.signals import separated

LAWS, SIZE, TIMES = [SYMMETRIC] * 3, 23, [0, 0.01, 0.3]
NOMINAL, TERMS = -sum(parts()) - 3 * wind(), [-0.4 * part for part in parts()]
A, MASS = lr.Parametric(LAWS, NOMINAL, TERMS), np.linspace(1, 2, SIZE) / SIZE
X = np.linspace(0, 1, SIZE)
START, POINTS = np.exp(-30 * (X - 0.3) ** 2), sobol(LAWS, 64)
RATES = (NOMINAL + np.tensordot(POINTS, TERMS, 1)) / MASS[:, None]


def assert_right(path, exact):
    assert path.converged, path.message
    for x, states in zip(path.states, exact, strict=True):
        missed = path.grid.evaluate(x, POINTS).numpy() - states
        assert np.linalg.norm(missed) <= 1e-3 * np.linalg.norm(states)


@pytest.mark.parametrize("format", ["tt", "ht"])
def test_the_states_and_their_moments_are_right(format):
    path = lr.evolve(A, START, TIMES, mass=MASS, format=format)
    assert_right(path, exact := dense_course(RATES, START, 0, TIMES))
    assert (type(path.x), path.method) == (type(lr.ones((2, 2), format=format)), "reduced-basis")
    assert path.mean().numpy() == pytest.approx(exact.mean(1), abs=2e-3)
    assert path.variance()[-1].numpy() == pytest.approx(exact[-1].var(0), rel=0.1)


def test_an_assembled_operator_takes_a_source_that_jumps():
    assembled = lr.Parametric(LAWS, A)
    path = lr.evolve(
        assembled, START, TIMES, mass=MASS, source=lambda t: X * np.cos(20 * t) * (t > 0.1)
    )
    assert_right(path, dense_course(RATES, START, X / MASS, TIMES, 20, 0.1))


def test_the_start_and_the_source_may_be_what_is_uncertain():
    start, source = lr.Parametric(LAWS, START, [X, None, None]), lr.Parametric(LAWS, None, {1: X})
    path = lr.evolve(NOMINAL, start, TIMES, source=source)
    each = [dense_course(NOMINAL, START + p[0] * X, p[1] * X, TIMES) for p in POINTS]
    assert_right(path, np.swapaxes(each, 0, 1))


def test_many_times_are_compressed_and_a_wave_may_be_complex():
    waves = lr.Parametric(LAWS, 1j * sum(parts()), [0.05j * part for part in parts()])
    path = lr.evolve(waves, START, times := np.linspace(0, 0.02, 201))
    rates = np.array([waves(p).toarray() for p in POINTS])
    assert path.converged
    exact = dense_course(rates, START, 0, times[[0, -1]])[1]
    assert np.linalg.norm(
        path.grid.evaluate(path.x, POINTS).numpy() - exact
    ) < 1e-3 * np.linalg.norm(exact)


def test_uncertain_rates_keep_the_probability():
    up, down = (np.eye(SIZE, k=k) - np.diag(np.eye(SIZE, k=k).sum(0)) for k in (-1, 1))
    path = lr.evolve(
        lr.Parametric([st.lognorm(0.2)] * 2, None, [up, down]), np.eye(SIZE)[5], [0, 3]
    )
    assert (path.converged, path.stats["conserved"]) == (True, ("total",))
    assert path.x.to_dense().sum(0).numpy() == pytest.approx(1, abs=1e-12)


def test_a_boundary_penalty_is_as_good_as_elimination():
    penalty, walls = np.zeros(SIZE), np.zeros(SIZE)
    penalty[0], walls[0] = 1e30, 2e30
    held = lr.Parametric(LAWS, NOMINAL - np.diag(penalty), TERMS)
    path = lr.evolve(held, START, TIMES[::2], mass=MASS, source=lambda t: walls + X)
    each = [
        dense_course(R[1:, 1:], START[1:], 2 * R[1:, 0] + (X / MASS)[1:], TIMES)[-1] for R in RATES
    ]
    found = path.grid.evaluate(path.x, POINTS).numpy()
    assert (path.converged, found) == (True, pytest.approx(np.insert(each, 0, 2, axis=1), abs=5e-3))


def test_a_solution_that_blows_up_ends_with_the_states_so_far():
    growth = lr.Parametric([st.uniform(1, 1)], None, [np.diag([1.0, 2.0])])
    with pytest.warns(lr.ConvergenceWarning, match="blows up before the time .*, at the point"):
        path = lr.evolve(growth, [1.0, 1.0], [0, 1, 500])
    assert (path.status, path.times) == ("unbounded", (0, 1))
    assert float(path.mean()[1, 0]) == pytest.approx(np.e**2 - np.e, rel=1e-3)


def test_an_exact_trajectory_follows_a_wave_equation_through_many_periods():
    size, times = 150, np.array([0, 0.4, 3.0])
    springs = size**2 * (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1))
    rates = np.block([[0 * springs, np.eye(size)], [-springs, 0 * springs]])
    start = np.append(np.exp(-300 * np.linspace(-0.3, 0.7, size) ** 2), np.zeros(size))
    none = np.zeros((0, 2 * size)), Signal(times[::2], [np.ones((1, 0))])
    matrices = scipy.sparse.csr_array(rates), scipy.sparse.eye_array(2 * size)
    found, exact = (
        trajectory(*matrices, start, *none, times, 1e-5),
        dense_course(rates, start, 0, times),
    )
    assert (np.linalg.norm(found - exact, axis=1) <= 1e-4 * np.linalg.norm(exact, axis=1)).all()


@given(strategies.floats(0.01, 0.99), strategies.floats(0.01, 0.99), strategies.floats(0, 30))
def test_a_source_is_followed_across_jumps_and_kinks(jump, kink, frequency):
    def source(t):
        return np.array([t > jump, abs(t - kink), np.sin(frequency * t), 1])

    rows, signal = separated(source, np.array([0.0, 1.0]), 1e-6)
    times = np.sort(np.random.default_rng(0).random(200))
    assert signal.at(times) @ rows == pytest.approx(np.array([*map(source, times)]), abs=1e-4)
    assert len(signal.pieces) < 40


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"mass": -MASS}, ValueError, "mass must be positive definite"),
        ({"mass": np.eye(SIZE) + wind()}, ValueError, "it is not Hermitian"),
        ({"mass": A}, TypeError, "mass cannot be Parametric"),
        ({"x0": START[1:]}, ValueError, "x0 must be a vector of size 23"),
        ({"source": lambda t: A}, TypeError, "either on the time or on the parameters"),
        ({"source": lambda t: X * np.sin(1e7 * t)}, ValueError, "source is too rough"),
        ({"solver": "sdirk"}, ValueError, "give no solver"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        lr.evolve(**{"A": A, "x0": START, "times": TIMES} | arguments)


def test_the_negative_of_a_stiffness_matrix_evolves_alike():
    def assemble(point):
        return -NOMINAL - np.tensordot(point, TERMS, 1)

    for K in lr.Parametric(LAWS, assemble), lr.Parametric(LAWS, -NOMINAL, [-T for T in TERMS]):
        K(POINTS[0])
        assert (-K)(POINTS[1]).toarray() == pytest.approx(A(POINTS[1]).toarray())
        assert K(POINTS[1]).toarray() == pytest.approx(assemble(POINTS[1]))
    path, plain = (lr.evolve(B, START, TIMES, mass=MASS) for B in (-K, A))
    assert path.std().numpy() ** 2 == pytest.approx(plain.variance().numpy(), abs=1e-9)
