import os

import numpy as np
import pytest
import torch

import torchlr as lr
from tests.dense import array, relative, stencil, stiffness
from torchlr.problems.cvar_elliptic import CVaRElliptic
from torchlr.problems.epidemic import EpidemicCVaR
from torchlr.problems.epidemic.dynamics import MEANS
from torchlr.problems.epidemic.model import UPPER

LINE = CVaRElliptic(**CVaRElliptic.small).domain
MODEL = LINE.black_box()


def test_the_misfit_on_the_line_is_that_of_linear_elements():
    u, point = np.linspace(50, 200, 8), np.array([1.0, -0.5, 0.3])
    source = np.pad(u, 4)
    y = np.linalg.solve(
        array(stiffness(10 + array(LINE._field.modes) @ point)), (source[1:] + source[:-1]) / 32
    )
    mass, errors = array(stencil(17, 1.0, 4.0, 1.0)) / 96, np.pad(y, 1) - 1
    mass[[0, -1], [0, -1]] /= 2
    found = MODEL.function(torch.tensor(u)[None], torch.tensor(point)[None])
    assert float(found) == pytest.approx(errors @ mass @ errors / 2)
    solved = LINE.equation().function(torch.tensor(u)[None], torch.tensor(point)[None])
    assert float(solved) == pytest.approx(float(found))


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize("dimension", [1, 2])
def test_the_reduced_and_the_full_space_method_agree(dimension):
    problem = CVaRElliptic(dimension=dimension, cells=8, parameters=3, nodes=4)
    reduced = lr.minimize(problem.statement(), tol=1e-5)
    full = lr.minimize(problem.statement(equation=True), solver="full-space", tol=1e-5)
    assert relative(full.x, reduced.x) < 1e-3
    assert full.objective == pytest.approx(reduced.objective, rel=1e-5)
    assert problem.level == {1: 0.5, 2: 0.8}[dimension]


def test_the_corrected_cvar_and_its_gradient_agree_with_a_million_samples():
    u = torch.full((8,), 100.0, dtype=torch.float64, requires_grad=True)
    found = lr.corrected_cvar(MODEL, u, 0.8, rtol=0.05)
    points = torch.tensor(np.random.default_rng(0).uniform(-(3**0.5), 3**0.5, (10**6, 3)))
    costs = MODEL.function(u[None], points)
    excess = (costs - costs.detach().quantile(0.8)).relu() / 0.2
    sampled = float((costs.quantile(0.8) + excess.mean()).detach())
    error = float(excess.detach().std()) / 1000
    assert abs(found.value - sampled) < 3 * np.hypot(found.error, error) < 0.01 * sampled
    assert relative(found.gradient, torch.autograd.grad(excess.mean(), u)[0]) < 0.03


def test_the_smoothing_error_falls_at_least_linearly():
    def risk(smoothing):
        statement = lr.RiskControl(
            model=MODEL, risk=lr.CVaR(0.5, smoothing), regularization=2e-6, interpolate=True
        )
        return lr.minimize(statement).objective

    wide, half, fine = map(risk, (4e-3, 2e-3, 1e-4))
    assert 0 < half - fine < (wide - fine) / 2


@pytest.mark.parametrize("kind", [CVaRElliptic, EpidemicCVaR])
def test_the_small_problems_converge_and_plot(kind):
    report = kind(**kind.small).run()
    assert report.figures["objective"] > report.figures["cvar"] > report.figures["value_at_risk"]
    assert all(plot().axes for plot in report.plots.values())


def test_the_epidemics_gradient_matches_finite_differences():
    problem, control, direction = EpidemicCVaR(), 0.8 * UPPER, np.cos(np.arange(21.0))
    found = problem._adjoint(torch.tensor(control)[None], torch.tensor(MEANS)[None])[1](
        torch.ones(1)
    )
    up, down = (
        problem.loss(problem.outbreak(control + h * direction, MEANS[None])) for h in (1e-6, -1e-6)
    )
    assert found @ direction == pytest.approx((up - down) / 2e-6, rel=1e-5)


@pytest.mark.skipif(not os.getenv("TORCHLR_ENGLAND"), reason="it names the folder of the data")
def test_the_england_data_give_the_reference_values():
    problem = EpidemicCVaR(data=os.environ["TORCHLR_ENGLAND"])
    closed, free = (problem.outbreak(control, MEANS[None]) for control in (UPPER, 0 * UPPER))
    found = [closed.deaths, problem.loss(closed), closed.reproduction()[0], free.deaths]
    found += [free.reproduction()[0], free.reproduction(before=True)[0]]
    exact = [42203.988, 158215.963, 0.932655, 66849960.2, 1.494307, 2.119327]
    assert np.ravel(found) == pytest.approx(exact, rel=1e-6)
    assert EpidemicCVaR(data=problem.data, **EpidemicCVaR.small).run().solution.converged
