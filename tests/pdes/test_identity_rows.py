"""Rows of the identity in time: boundary values, or decay at a unit rate."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats as st

import torchlr as lr

LAWS, EYE = [st.uniform(0.5, 1)], np.eye(11)
ENDS, MASS = np.diag(EYE[0] + EYE[-1]), np.full(11, 0.1)
INNER = 10 * (EYE - ENDS) @ (2 * EYE - np.eye(11, k=1) - np.eye(11, k=-1))
LAGS = "row 0 of the operator is one of the identity"


def evolved(factor, start=0.0, mass=MASS):
    A = lr.Parametric(LAWS, -factor * ENDS, [-INNER])
    return lr.evolve(A, start * EYE[0], [0, 0.05], mass=mass, source=factor * EYE[0])


def controlled(factor, inner=slice(None), **more):
    operator = lr.Parametric(LAWS, factor * ENDS[inner, inner], [INNER[inner, inner]])
    given = {"load": factor * EYE[0], "control_matrix": EYE[inner, [2]], "control_mass": [1.0]}
    given |= {"mass": MASS[inner], "target": 6 * MASS[inner], "steps": 5, "duration": 0.1}
    return lr.minimize(lr.LinearControl(operator=operator, **given | more, regularization=1e-3))


def test_evolve_warns_of_a_lag_and_its_remedy_is_right():
    with pytest.warns(lr.ConvergenceWarning, match=LAGS):
        assert float(evolved(1).mean()[-1, 0]) == pytest.approx(1 - np.exp(-0.5), abs=1e-3)
    steady, speeds = np.linspace(0.9, 0.1, 9), 0.5 + (np.arange(200) + 0.5) / 200
    left = np.mean([scipy.linalg.expm(-0.5 * k * INNER[1:-1, 1:-1]) @ steady for k in speeds], 0)
    assert evolved(1e12).mean()[-1, 1:-1].numpy() == pytest.approx(steady - left, abs=1e-3)
    with pytest.raises(ValueError, match="by a penalty, not by zeros in the mass"):
        evolved(1, mass=MASS * (1 - ENDS.diagonal()))


def test_a_control_warns_of_a_lag_and_its_remedy_is_right():
    with pytest.warns(lr.ConvergenceWarning, match=LAGS):
        controlled(1)
    eliminated = controlled(1, slice(1, -1), load=lr.Parametric(LAWS, None, [-INNER[1:-1, 0]]))
    for found in controlled(1e12), controlled(1, capacity=MASS * (1 - ENDS.diagonal())):
        assert not found.stats.get("warnings")
        assert found.x.numpy() == pytest.approx(eliminated.x.numpy(), abs=0.05)


def test_values_that_start_where_they_stay_get_no_warning():
    for found in evolved(1, start=1.0), controlled(1, initial=EYE[0]):
        assert found.converged
        assert not found.stats.get("warnings")


def test_a_duration_needs_steps():
    with pytest.raises(ValueError, match="duration needs steps"):
        controlled(1, steps=None)
