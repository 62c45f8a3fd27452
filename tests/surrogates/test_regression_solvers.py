"""Regression as a kind of solver: the built-in one by name, and a plugin."""

from dataclasses import dataclass

import numpy as np
import pytest
import scipy.stats as st
import torch

import torchlr as lr
from tests.surrogates.models import true_error

LAWS = [st.uniform(), st.norm(), st.lognorm(0.2)]


@dataclass(frozen=True, kw_only=True)
class Additive(lr.RegressionSolver):
    """Least squares on a constant and the first `degree` polynomials of each parameter."""

    degree: int = 2

    def fit(self, features, values, shares, aliased, earlier):
        order, count, most = features.shape
        matrix = torch.cat([values.new_ones(count, 1), *features[:, :, : self.degree]], dim=1)
        coefficients = torch.linalg.lstsq(matrix, values).solution
        degrees = torch.block_diag(*[torch.arange(1, self.degree + 1)[None]] * order)
        units = torch.eye(most + 1).double()
        factors = [units[[0, *row.tolist()]] for row in degrees]
        error = float((matrix @ coefficients - values).norm()) / count**0.5
        return lr.toolkit.PolynomialFit([coefficients, *factors], error)


def additive(p):
    return torch.stack([p[:, 0] ** 2 + p[:, 1], p[:, 1] ** 2 - p[:, 2].log()], dim=1)


@pytest.mark.parametrize("format", ["tt", "ht"])
def test_a_plugin_is_checked_and_named(format):
    s = lr.surrogate(additive, LAWS, solver=Additive(), format=format)
    assert (s.converged, s.method) == (True, "Additive")
    assert true_error(s, additive, LAWS) < 1e-10
    assert true_error(lr.fit(s.points, s.values, LAWS, solver=Additive()), additive, LAWS) < 1e-10


def test_a_plugin_that_cannot_fit_the_model_does_not_converge():
    with pytest.warns(lr.ConvergenceWarning, match="Additive stopped"):
        s = lr.surrogate(additive, LAWS, solver=Additive(), degree=1, max_evaluations=300)
    assert s.error == pytest.approx(true_error(s, additive, LAWS), rel=0.3)


def test_the_regression_by_name_never_turns_to_a_cross():
    laws = [st.lognorm(0.4)] * 8
    with pytest.warns(lr.ConvergenceWarning, match="Regression stopped"):
        s = lr.surrogate(
            lambda p: 5 - p.prod(1), laws, solver="regression", rtol=1e-9, max_evaluations=150
        )
    assert s.method == "regression"


def test_a_solver_of_the_wrong_kind_is_refused():
    with pytest.raises(ValueError, match="solver must be a cross solver"):
        lr.surrogate(additive, lr.ParameterGrid(LAWS), solver="regression")
    with pytest.raises(ValueError, match="solver must be a regression solver"):
        lr.fit(torch.rand(9, 1), torch.rand(9), LAWS[:1], solver="tt-cross")


@pytest.mark.parametrize("fault", [TypeError, ValueError])
def test_a_plugin_that_returns_no_fit_is_named(fault):
    class Broken(lr.solvers.Regression):
        def fit(self, *arguments):
            found = super().fit(*arguments)
            return None if fault is TypeError else found._replace(error=float("nan"))

    points = np.random.default_rng(0).random((20, 1))
    with pytest.raises(fault, match=r"Broken\.fit"):
        lr.fit(points, points[:, 0], [st.uniform()], solver=Broken())
