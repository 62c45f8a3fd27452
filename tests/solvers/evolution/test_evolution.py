"""`evolve` on tensors, against exact solutions. The kit has the tests of each solver."""

import numpy as np
import pytest
import scipy.integrate
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchlr as lr
from tests.stress.dynamics import dense_course
from torchlr.drivers import evolution_run
from torchlr.linalg.propagation import Signal, SmallODE
from torchlr.problems.reaction_chain import ReactionChain
from torchlr.problems.spin_chain import SpinChain
from torchlr.testing.base import error
from torchlr.testing.pencils import SHAPE, chain, flat, mass, matrix

ONES = lr.ones(SHAPE)


@given(st.integers(0, 10**6))
def test_a_small_equation_is_solved_exactly_for_polynomials_in_pieces(seed):
    random = np.random.default_rng(seed)
    A, B, start = random.normal(size=(3, 3)), random.normal(size=(3, 2)), random.normal(size=3)
    signal = Signal([0.0, 0.4, 1.0], list(random.normal(size=(2, 4, 2))))
    times = np.sort(random.random(3))
    exact = scipy.integrate.solve_ivp(
        lambda t, y: A @ y + B @ signal.at(np.array([t]))[0], (0, 1), start, t_eval=times, rtol=1e-8
    )
    assert SmallODE(A, B, start, signal).at(times) == pytest.approx(exact.y.T, abs=1e-3)


@pytest.mark.parametrize("format", ["tt", "ht"])
def test_a_master_equation_has_its_law_and_keeps_its_probability(format):
    reactions = ReactionChain(species=5)
    path = lr.evolve(reactions.operator(), reactions.exact(0, format), [0, 0.3, 2], rtol=1e-4)
    assert (path.converged, path.computed_in, path.stats["conserved"]) == (True, format, ("total",))
    for time, x, bound in zip(path.times, path.states, path.errors, strict=True):
        assert float((x.convert("tt") - reactions.exact(time)).norm() / x.norm()) <= bound + 1e-7
        assert float(x.sum()) == pytest.approx(1, abs=1e-12)


def test_a_quench_has_the_magnetisation_of_free_fermions():
    report = SpinChain(task="quench", spins=10, duration=0.5, rtol=1e-4).run()
    assert (report.solution.converged, report.error < 1e-4) == (True, True)
    assert float(report.solution.x.norm()) == pytest.approx(1, abs=1e-12)


def test_heat_flows_on_digits():
    size = 2**8
    wave = lr.from_dense(np.sin(np.pi * np.arange(1, size + 1) / (size + 1)), format="qtt")
    path = lr.evolve(-lr.laplacian((size,), format="qtt"), wave, [0, 0.1], rtol=1e-5)
    rate = (2 * (size + 1) * np.sin(np.pi / 2 / (size + 1))) ** 2
    assert (path.converged, path.computed_in) == (True, "qtt")
    assert error(path.x, wave * np.exp(-0.1 * rate)) < 1e-5


def test_a_source_may_jump_and_the_start_be_zero():
    times = [0, 0.2, 1]
    path = lr.evolve(-chain(), 0 * ONES, times, mass=mass(), source=lambda t: float(t > 0.3) * ONES)
    rates, load = (np.linalg.solve(matrix(mass()), a) for a in (-matrix(chain()), flat(ONES)))
    exact = dense_course(rates, 0 * load, load, times, onset=0.3)
    assert (path.converged, float(path.states[1].norm())) == (True, 0)
    assert error(path.x, exact[-1].reshape(SHAPE)) < 1e-3


def test_single_precision_is_kept_and_its_limit_named():
    start = ONES.to(torch.float32)
    assert lr.evolve(-chain(), start, [0, 0.1]).x.dtype == torch.float32
    with pytest.warns(lr.ConvergenceWarning, match="use float64"):
        lr.evolve(-chain(), start, [0, 0.1], rtol=1e-9)


def test_a_solution_that_blows_up_ends_with_the_states_so_far():
    with pytest.warns(lr.ConvergenceWarning, match="blows up"):
        path = lr.evolve(chain(), ONES, [0, 1, 1000])
    assert (path.status, path.times, len(path.states)) == ("unbounded", (0, 1), 2)
    assert (
        error(path.x, dense_course(matrix(chain()), flat(ONES), 0, [0, 1])[1].reshape(SHAPE)) < 1e-3
    )


def test_ranks_that_explode_end_with_the_states_so_far(monkeypatch):
    monkeypatch.setattr(evolution_run, "_EXPLODED", 5)
    up = lr.from_factors([[1.0, 0.0]] * 8)
    with pytest.warns(lr.ConvergenceWarning, match="ranks exceed 5"):
        path = lr.evolve(-1j * SpinChain(spins=8).operator(), up, [0, 0.1, 20])
    assert (path.status, path.times) == ("max_rank", (0, 0.1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0, 2, 1]}, r"times\[2\]=1 follows 2"),
        ({"times": [1.0]}, "at least one later time"),
        ({"times": [0, np.nan]}, "times"),
        ({"mass": -mass()}, "mass must be positive definite"),
        ({"x0": lr.ones((3, 4))}, "x0"),
        ({"source": lambda t: lr.ones((3, 4))}, r"source\(0\)"),
        ({"solver": "dmrg"}, "must be an evolution solver"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        lr.evolve(**{"A": -chain(), "x0": ONES, "times": [0, 1]} | arguments)


@pytest.mark.parametrize("rates", [[-1.0, 1.0], [-3.0, -1.0]])
def test_a_small_part_that_outgrows_the_rest_is_kept(rates):
    A = lr.KroneckerOperator([{k: rates} for k in range(4)], (2,) * 4)
    first, second = (lr.from_factors([unit] * 4) for unit in np.eye(2))
    path = lr.evolve(A, first + 1e-8 * second, [0, 4])
    assert float(path.x[1, 1, 1, 1]) == pytest.approx(1e-8 * np.exp(16 * rates[1]), rel=1e-3)


def test_a_slow_leak_beside_a_fast_exchange_is_no_conservation():
    exchange = 1e6 * np.array([[-1.0, 1.0], [1.0, -1.0]])
    A = lr.KroneckerOperator([{0: exchange}, {1: [-1e-6, -1e-6]}], (2, 2))
    path = lr.evolve(A, lr.ones((2, 2)), [0, 1e6], rtol=1e-2)
    assert (path.stats["conserved"], float(path.x[0, 0])) == ((), pytest.approx(1 / np.e, rel=1e-2))
